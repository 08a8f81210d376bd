"""What a stock's folder may hold that would change an assessment in SAM, and that is not read."""

import contextlib
import filecmp
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from ssfilter.errors import InputError
from ssfilter.fisheries.data import lowestoft
from ssfilter.fisheries.data.file_roles import holds_more_catch
from ssfilter.io.text import Line, read_lines
from ssfilter.results.coded_warnings import Code, CodedWarning

# SAM runs the R code in the comments after such a line. Here it is only noticed, and never run.
_BLOCK = re.compile(r"\s*#+'\s*@(weight|cov-weight|cov|cor|part|time|sumof)\b")
_TAGS = "tags, which are read only from a tag.dat with SAM's columns"
# What files hold, by their names in lower case and without the suffix.
_BY_NAME = {
    r"(.*[-_. ])?cn_sum.*": "the catch of several fleets together, which is read only with theirs",
    r"(.*[-_. ])?(cn|cw|dw|lw|lf)_(\d{5}|\d\d?|[a-z]|fleet.*)": (
        "data of one of several catch fleets, which are read from cn_00001.dat and so on, without a cn.dat"
    ),
    r"(.*[-_. ])?(tags?|tagging|recaptures?)([-_. \d].*)?": _TAGS,
}
_WEIGHTS_NAME = r"((obs|observation|survey|index)s?[-_. ])?weights|(.*[-_. ])?cvs?([-_. ].*)?|.*[a-z\d]CVs?"
_DATA_SUFFIXES = (".dat", ".txt", ".csv", ".tsv", ".tun", ".xlsx", ".rds", ".rdata")
# An R script that gives observations weights or correlations, or changes the configuration.
_CHANGE_IN_SCRIPT = re.compile(
    r"""[^#]*(attr\(.*["'](weight|cov|cov-weight|cor)["']\s*\)|\bconf\$\w+(\[.*\])?)\s*(<-|=(?!=))"""
)
# Larger files, in bytes, are not opened.
_LARGEST_FILE = 10_000_000


def _lines(file: Path) -> list[Line]:
    with contextlib.suppress(InputError):
        return read_lines(file, is_input=False)
    return []


def _content(file: Path, has_whole_catch: bool) -> str | None:
    """What an unread file holds, if that would change the assessment."""
    if file.suffix.lower() == ".r":
        changes = (line.number for line in _lines(file) if _CHANGE_IN_SCRIPT.match(line.text))
        return next((f"an R script that changes the model, first at line {at}" for at in changes), None)
    if file.suffix.lower() not in _DATA_SUFFIXES:
        return None
    for name, content in _BY_NAME.items():
        if re.fullmatch(name, file.stem.lower()):
            return content
    if any("RecaptureY" in line.text for line in _lines(file)[:5]):
        return _TAGS
    if lowestoft.is_survey_file(file):
        return "more surveys, which an index file can list"
    if not has_whole_catch and holds_more_catch(file):
        return "the whole catch or the discards, which an index file can list"
    return None


def unnamed_table_warning(file: Path) -> CodedWarning:
    """For a file that may hold weights or CVs. A model whose configuration names the file drops it."""
    text = (
        f"{file.name} may hold weights of single observations, and is not used. To use it, name it as a "
        "fleet's cvs or weights in the TOML configuration."
    )
    return CodedWarning(Code.UNSUPPORTED, text)


def _may_hold_weights(file: Path) -> bool:
    is_named_so = any(re.fullmatch(_WEIGHTS_NAME, stem) for stem in (file.stem, file.stem.lower()))
    return is_named_so and file.suffix.lower() in _DATA_SUFFIXES


def unsupported_warnings(
    files: Collection[Path], read: Collection[Path], has_whole_catch: bool
) -> Iterator[CodedWarning]:
    """About each such thing among a folder's files, and within those that are read."""
    phrases = [
        f"{file}, line {line.number}: the block @{found[1]}, which is R code and is never run"
        for file in read
        for line in _lines(file)
        if (found := _BLOCK.match(line.text))
    ]
    tables = []
    for file in files:
        if file in read or file.stat().st_size >= _LARGEST_FILE:
            continue
        content = _content(file, has_whole_catch)
        is_notable = content or _may_hold_weights(file)
        if is_notable and not any(filecmp.cmp(file, other, shallow=False) for other in read):  # not a backup
            if _may_hold_weights(file):
                tables.append(file)
            else:
                phrases.append(f"{file}: {content}")
    if phrases:
        text = (
            "The folder holds what is not used, and without it a result may differ from that of an "
            f"assessment which uses it: {'; '.join(phrases)}."
        )
        yield CodedWarning(Code.UNSUPPORTED, text)
    yield from map(unnamed_table_warning, tables)
