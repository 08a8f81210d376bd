"""What a stock's folder may hold that would change an assessment in SAM, and that no model here reads."""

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
# What files hold, by their names in lower case and without the suffix.
_BY_NAME = {
    r"(.*[-_. ])?cn_sum.*": "the catch of several fleets together",
    r"(.*[-_. ])?(cn|cw|dw|lw|lf)_(\d{5}|\d\d?|[a-z]|fleet.*)": "data of one of several catch fleets",
    r"(.*[-_. ])?(tags?|tagging|recaptures?)([-_. \d].*)?": "tags",
    r"((obs|observation|survey|index)s?[-_. ])?weights|(.*[-_. ])?cvs?([-_. ].*)?": (
        "weights of single observations"
    ),
}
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
        return "tags"
    if lowestoft.is_survey_file(file):
        return "more surveys, which an index file can list"
    if not has_whole_catch and holds_more_catch(file):
        return "the whole catch or the discards, which an index file can list"
    return None


def find_unsupported(files: Collection[Path], read: Collection[Path], has_whole_catch: bool) -> Iterator[str]:
    """A phrase for each such thing among a folder's files, and within those that are read."""
    for file in read:
        for line in _lines(file):
            if found := _BLOCK.match(line.text):
                yield f"{file}, line {line.number}: the block @{found[1]}, which is R code and is never run"
    for file in files:
        is_small = file not in read and file.stat().st_size < _LARGEST_FILE
        content = _content(file, has_whole_catch) if is_small else None
        if content and not any(filecmp.cmp(file, other, shallow=False) for other in read):  # not a backup
            yield f"{file}: {content}"


def has_several_fleets(files: Collection[Path]) -> bool:
    return any(re.fullmatch(r"(.*[-_. ])?cn_(\d{5}|[a-z])\.(dat|txt)", file.name.lower()) for file in files)


def unsupported_warning(unsupported: list[str]) -> CodedWarning:
    text = (
        "The folder holds what is not supported, and without it a result may differ from that of an "
        f"assessment which uses it: {'; '.join(unsupported)}."
    )
    return CodedWarning(Code.UNSUPPORTED, text)
