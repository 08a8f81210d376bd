"""Which file of a stock's folder holds what: by a Lowestoft index file, or by the usual names."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data import file_roles, lowestoft
from ssfilter.fisheries.data.extra_files import ExtraFiles, has_catch_fleets, only_file
from ssfilter.fisheries.data.file_roles import DISCARDS, LANDINGS, in_words
from ssfilter.fisheries.data.landings import with_whole_catch
from ssfilter.fisheries.data.stock import REQUIRED_TABLES, TABLES, Stock, doubtful_codes
from ssfilter.fisheries.data.unsupported import unsupported_warnings
from ssfilter.io.tables import read_table
from ssfilter.io.text import Line, read_lines
from ssfilter.results.coded_warnings import Code, CodedWarning

#: The names of a stock's own configuration, in order of preference.
CONFIGURATIONS = ("model.toml", "model.cfg")
ADVICE_FILE, TRUTH_FILE = "advice.toml", "truth.csv"
#: The tables that an index file lists, in its order.
INDEXED_TABLES = [*REQUIRED_TABLES, "f_before_spawning", "m_before_spawning"]

#: The usual name of each kind of file, without its suffix.
_CODES = {kind: table.code for kind, table in TABLES.items()} | {"surveys": "survey"}
# Landings and discards can make these.
_OF_THE_CATCH = ("catch", "catch_weight")
_INDEX_NAME = r"index(\..*)?|.*\.(low|idx|ind)|.*(index|ind|idx)\.(dat|txt)"
# A file counts as an index if it names this many others.
_FEWEST_INDEXED_FILES = 3
# Larger files, in bytes, are not opened to see whether they are an index or a survey file.
_LARGEST_INDEX = 10_000
_LARGEST_SURVEY_FILE = 10_000_000


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a name that is too long
        return False


def _is_unused_slot(line: Line) -> bool:
    return not line.text.strip(' \t,;"*-') or line.text.strip().lower() in ("na", "none")


def _index_entries(index: Path) -> list[Line]:
    """The lines of an index file that name files: those after its title and its sex code."""
    lines = [line for line in read_lines(index) if line.text.strip(" \t,;\"'")[:1] not in ("", "#")]
    numeric = [at for at, line in enumerate(lines[:3]) if re.match(r"\W*\d+(\s|[,;]|$)", line.text)]
    return lines[numeric[-1] + 1 :] if numeric else lines[1:]


def _begins_with_landings(files: list[Path | None]) -> bool:
    """Whether an index that lists these files has the total landings before the catch, as classic ones do."""
    if len(files) <= len(INDEXED_TABLES):
        return False
    first = files[0]
    if first is None:
        return True
    return not first.stem.lower().endswith("cn") and lowestoft.is_by_year_alone(first)


def _check_slot(line: Line, file: Path, kind: str) -> None:
    """Refuse a file whose name says that it belongs in another slot of the index."""
    code = re.split("[-_. ]", file.stem.lower())[-1]
    codes = [_CODES[other] for other in INDEXED_TABLES]
    if code in codes and code != _CODES[kind]:
        raise line.refuse(f"{file.name} stands where {_CODES[kind]} belongs. The order is {', '.join(codes)}")


def _by_order(
    lines: list[Line], files: list[Path | None], surveys: list[Path], is_decisive: bool
) -> dict[str, Path]:
    """The file of each table by its place in an index. If that `is_decisive`, it must hold no fault."""
    first = 1 if _begins_with_landings(files) else 0
    slots = list(zip(INDEXED_TABLES, lines[first:], files[first:], strict=False))
    found = {kind: file for kind, _, file in slots if file and file not in surveys}
    if not is_decisive:
        return found
    for kind, line, file in slots:
        if kind in found:
            # One file may well serve for both weights, or for both shares before spawning.
            if files.count(file) == 1:
                _check_slot(line, found[kind], kind)
        elif kind in REQUIRED_TABLES or not (file or _is_unused_slot(line)):
            raise line.refuse(f"expected the file of {in_words(kind)}, and there is no {line.text.strip()!r}")
    for kind in REQUIRED_TABLES:
        if kind not in found:
            raise lines[-1].refuse(f"the index ends before the file of {in_words(kind)}")
    return found


class _Folder:
    """Finds a stock's files. Their names may be in any letter case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[CodedWarning] = []
        #: The survey files that an index lists after the first.
        self.more_surveys: list[Path] = []
        try:
            self.files = sorted(
                x for x in path.iterdir() if x.is_file() and not x.name.startswith((".", "~"))
            )
        except OSError as error:
            raise InputError(f"{path} cannot be read as a folder: {error.strerror}.") from None

    def _matching(self, pattern: str) -> list[Path]:
        return [file for file in self.files if re.fullmatch(pattern, file.name.lower())]

    def _by_usual_name(self, kind: str, prefix: str = "") -> Path | None:
        """The file such as PREFIXcn.dat: with this prefix if there is one, else with none, else with any."""
        other_prefixes = [".+[-_. ]", ".+"] if kind == "catch" else [".+[-_. ]"]
        for start in (re.escape(prefix), "", *other_prefixes):
            for suffix in ("dat", "txt"):
                file = only_file(self._matching(rf"{start}{_CODES[kind]}\.{suffix}"))
                if file is None:
                    continue
                if start in other_prefixes and kind != "catch":
                    text = f"{file} is taken as the stock's {in_words(kind)}."
                    self.warnings.append(CodedWarning(Code.READING_ASSUMED, text))
                return file
        return None

    def _named_by(self, line: Line) -> Path | None:
        """The file that a line of an index names. Its path may be from another machine, or have a remark."""
        text = line.text.strip(" \t,;\"'").replace("\\", "/")
        for name in (text, text.split()[0]):
            if "/" in name and not Path(name).is_absolute() and _is_file(self.path / name):
                return self.path / name
            in_any_case = self._matching(re.escape(name.rpartition("/")[2].lower()))
            if in_any_case:
                return next((file for file in in_any_case if file.name == name), in_any_case[0])
        return None

    def is_index(self, file: Path) -> bool:
        if file.stat().st_size >= _LARGEST_INDEX:
            return False
        try:
            lines = _index_entries(file)
        except InputError:
            return False
        return sum(self._named_by(line) is not None for line in lines) >= _FEWEST_INDEXED_FILES

    def _find_index(self) -> Path | None:
        """The folder's one index file. One with an unusual name is sought only if the catch has one too."""
        found = list(filter(self.is_index, self._matching(_INDEX_NAME)))
        if len(found) != 1 and not self._by_usual_name("catch"):
            found = found or list(filter(self.is_index, self.files))
            if len(found) > 1:
                raise InputError(
                    f"{self.path} has the index files {found[0].name} and {found[1].name}. "
                    "Give one of them in place of the folder."
                )
        if len(found) > 1:
            text = f"{self.path} has several index files, so the usual file names were used."
            self.warnings.append(CodedWarning(Code.READING_ASSUMED, text))
        return found[0] if len(found) == 1 else None

    def _by_index(self, index: Path) -> dict[str, Path]:
        lines = _index_entries(index)
        files = [self._named_by(line) for line in lines]
        listed = list(dict.fromkeys(file for file in files if file))
        surveys = list(filter(lowestoft.is_survey_file, listed))
        self.more_surveys = surveys[1:]
        evident = file_roles.by_evidence([file for file in listed if file not in surveys])
        by_order = _by_order(lines, files, surveys, is_decisive=not file_roles.separates_landings(evident))
        found = file_roles.reconcile(index, by_order, evident, self.warnings)
        for line, file in zip(lines, files, strict=True):
            if file is None and (role := file_roles.role_by_name(line.text.strip())):
                text = f"{index}, line {line.number}: there is no {line.text.strip()!r} ({in_words(role)})."
                self.warnings.append(CodedWarning(Code.DATA_MISSING, text))
        return found | ({"surveys": surveys[0]} if surveys else {})

    def locate(self, index: Path | None) -> dict[str, Path]:
        """The file of each table, and of "surveys": by the index, else by name, else by content."""
        index = index or self._find_index()
        found = self._by_index(index) if index else {}
        catch = found.get("catch") or self._by_usual_name("catch")
        is_split = catch is None and not found and has_catch_fleets(self.files)
        prefix = catch.stem.lower().removesuffix("cn") if catch else ""
        for kind in _CODES:
            if kind in _OF_THE_CATCH and file_roles.separates_landings(found):
                continue
            if kind not in found and (file := self._by_usual_name(kind, prefix)):
                found[kind] = file
        if "surveys" not in found:
            others = [
                x for x in self.files if x not in found.values() and x.stat().st_size < _LARGEST_SURVEY_FILE
            ]
            if file := only_file(list(filter(lowestoft.is_survey_file, others))):
                found["surveys"] = file
        for kind in (*REQUIRED_TABLES, "surveys"):
            is_in_parts = kind in _OF_THE_CATCH and (is_split or file_roles.separates_landings(found))
            if kind not in found and not is_in_parts:
                code = _CODES[kind]
                raise InputError(f"{self.path} has no {code}.dat or PREFIX_{code}.dat ({in_words(kind)}).")
        return found

    def truth(self) -> pd.DataFrame | None:
        for file in self._matching(re.escape(TRUTH_FILE)):
            try:
                table = read_table(file).rename(columns=str.lower).astype(float)
                return table.astype({"year": int}).set_index("year")
            except (ValueError, KeyError):
                text = f"{file} is not a table of numbers by year, and was left out."
                self.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
        return None

    def first_of(self, *names: str) -> Path | None:
        found = [only_file(self._matching(re.escape(name))) for name in names]
        return next((file for file in found if file), None)


def is_index(file: Path) -> bool:
    """Whether this is the index file of a stock. A table is never one, whatever files it names."""
    if not file.is_file() or file.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        return False
    try:
        return file.stat().st_size < _LARGEST_INDEX and _Folder(file.parent).is_index(file)
    except InputError:
        return False


def read_folder(path: Path, index: Path | None = None) -> Stock:
    """The stock in a folder of Lowestoft files. Without an `index` file, the folder's own is used, if any."""
    folder = _Folder(path)
    files = folder.locate(index)
    survey_files = [files.pop("surveys"), *folder.more_surveys]
    surveys, warnings = lowestoft.read_surveys(*survey_files)
    warnings += file_roles.conflict_warnings(files)
    others = ExtraFiles([file for file in folder.files if file not in (*files.values(), *survey_files)])
    extras: dict[str, Any] = {"weights": others.weights(), "tags": others.tags()}
    is_split = "catch" not in files and LANDINGS not in files
    if is_split:
        extras |= {"catch_weight": None} | others.catch_fleets()
    read = list(dict.fromkeys([*files.values(), *survey_files, *others.read]))
    has_whole_catch = is_split or DISCARDS in files or file_roles.is_whole_catch(files.get("catch"))
    warnings = [*unsupported_warnings(folder.files, read, has_whole_catch), *warnings, *others.warnings]
    tables = {}
    for kind, file in files.items():
        try:
            tables[kind], table_warnings = lowestoft.read_table(file)
            warnings += table_warnings
        except InputError as error:
            if kind in INDEXED_TABLES or (kind in (LANDINGS, DISCARDS) and "catch" not in files):
                raise
            text = f"{error} No fit needs that file, so it was left out."
            warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    if LANDINGS in files or DISCARDS in files:
        tables = with_whole_catch(tables, warnings)
    if absent := [f"{_CODES[kind]}.dat" for kind in INDEXED_TABLES if kind not in extras | tables]:
        text = f"There is no {' or '.join(absent)}, so that mortality comes wholly after spawning."
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    config, truth = folder.first_of(*CONFIGURATIONS), folder.truth()
    extras |= tables
    stock = Stock(
        name=path.resolve().name,
        surveys=surveys,
        config=config,
        advice=folder.first_of(ADVICE_FILE),
        truth=truth,
        warnings=folder.warnings + warnings,
        **extras,
    )
    stock.warnings.extend(doubtful_codes(stock))
    return stock
