"""Which file of a stock's folder holds what: by an index file, or by the usual names."""

import re
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data import lowestoft
from ssfilter.fisheries.data.stock import TABLES, Stock
from ssfilter.io.tables import read_table
from ssfilter.io.text import Line, read_lines

CONFIGURATIONS = ("model.toml", "model.cfg")
TRUTH = "truth.csv"
#: The tables in the order in which an index lists them.
INDEXED = list(TABLES)[:7]
_CODES = {kind: table.code for kind, table in TABLES.items()} | {"surveys": "survey"}
_NEEDED = [kind for kind, table in TABLES.items() if table.required]
_LARGEST_INDEX, _LARGEST_SURVEY_FILE = 10_000, 10_000_000


def _one(files: list[Path], folder: Path) -> Path | None:
    if len(files) > 1:
        raise InputError(f"{folder} has both {files[0].name} and {files[1].name}. Keep only one.")
    return files[0] if files else None


class _Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.warnings, self.more_surveys = path, list[str](), list[Path]()
        try:
            self.files = sorted(
                x for x in path.iterdir() if x.is_file() and not x.name.startswith((".", "~"))
            )
        except OSError as error:
            raise InputError(f"{path} cannot be read as a folder: {error.strerror}.") from None

    def named(self, pattern: str) -> list[Path]:
        return [file for file in self.files if re.fullmatch(pattern, file.name.lower())]

    def usual(self, kind: str, prefix: str = "") -> Path | None:
        """With the catch file's prefix if there is such a file, else with none, else with any."""
        for start in (re.escape(prefix), "", ".+[-_. ]", *[".+"] * (kind == "catch")):
            for end in ("dat", "txt"):
                if file := _one(self.named(rf"{start}{_CODES[kind]}\.{end}"), self.path):
                    if start.startswith(".") and kind != "catch":
                        self.warnings.append(f"{file} is taken as the stock's {kind.replace('_', ' ')}.")
                    return file
        return None

    def listed(self, line: Line) -> Path | None:
        """The file that a line of an index names. It may have been written on another machine."""
        text = line.text.strip(" \t,;\"'").replace("\\", "/")
        for name in (text, text.split()[0]):
            alike = self.named(re.escape(name.rpartition("/")[2].lower()))
            if "/" in name and not Path(name).is_absolute() and _is_file(self.path / name):
                return self.path / name
            if alike:
                return next((file for file in alike if file.name == name), alike[0])
        return None

    def indices(self, by_name: bool) -> list[Path]:
        files = (
            self.named(r"index(\..*)?|.*\.(low|idx|ind)|.*(index|ind|idx)\.(dat|txt)") if by_name else None
        )
        return [file for file in (self.files if files is None else files) if self.is_index(file)]

    def is_index(self, file: Path) -> bool:
        try:
            lines = _entries(file) if file.stat().st_size < _LARGEST_INDEX else []
        except InputError:
            return False
        return sum(self.listed(line) is not None for line in lines) >= 3

    def by_index(self, index: Path) -> dict[str, Path]:
        lines = _entries(index)
        files = [self.listed(line) for line in lines]
        surveys = [file for file in files[len(_NEEDED) :] if file and lowestoft.is_survey_file(file)]
        # A classic index has the total landings before the catch.
        is_classic = len(files) > len(INDEXED) and not (
            files[0] and (files[0].stem.lower().endswith("cn") or not lowestoft.is_by_year_alone(files[0]))
        )
        found, self.more_surveys = (
            {"surveys": surveys[0]} if surveys else {},
            list(dict.fromkeys(surveys))[1:],
        )
        for kind, line, file in zip(INDEXED, lines[is_classic:], files[is_classic:], strict=False):
            if file and file not in surveys:
                code, found[kind] = re.split("[-_. ]", file.stem.lower())[-1], file
                # One file may well serve for both weights, or for both shares before spawning.
                if code in map(_CODES.get, INDEXED) and code != _CODES[kind] and files.count(file) == 1:
                    order = ", ".join(_CODES[other] for other in INDEXED)
                    raise line.refuse(
                        f"{file.name} stands where {_CODES[kind]} belongs. The order is {order}"
                    )
            elif kind in _NEEDED or not (file or _is_unused(line)):
                name = line.text.strip()
                raise line.refuse(f"expected the file of {kind.replace('_', ' ')}, and there is no {name!r}")
        if absent := [kind for kind in _NEEDED if kind not in found]:
            raise lines[-1].refuse(f"the index ends before the file of {absent[0].replace('_', ' ')}")
        return found

    def locate(self, index: Path | None) -> dict[str, Path]:
        index = index or self._own_index()
        found = self.by_index(index) if index else {}
        catch = found.get("catch") or self.usual("catch")
        prefix = catch.stem.lower().removesuffix("cn") if catch else ""
        for kind in _CODES:
            if kind not in found and (file := self.usual(kind, prefix)):
                found[kind] = file
        if "surveys" not in found:
            others = (
                x for x in self.files if x not in found.values() and x.stat().st_size < _LARGEST_SURVEY_FILE
            )
            if file := _one(list(filter(lowestoft.is_survey_file, others)), self.path):
                found["surveys"] = file
        for kind in (kind for kind in [*_NEEDED, "surveys"] if kind not in found):
            code, content = _CODES[kind], kind.replace("_", " ")
            raise InputError(f"{self.path} has no {code}.dat or PREFIX_{code}.dat ({content}).")
        return found

    def _own_index(self) -> Path | None:
        found = self.indices(by_name=True)
        if len(found) != 1 and not self.usual("catch"):
            found = found or self.indices(by_name=False)
            if len(found) > 1:
                raise InputError(
                    f"{self.path} has the index files {found[0].name} and {found[1].name}. "
                    "Give one of them in place of the folder."
                )
        if len(found) > 1:
            self.warnings.append(f"{self.path} has several index files, so the usual file names were used.")
        return found[0] if len(found) == 1 else None

    def truth(self) -> pd.DataFrame | None:
        for file in self.named(re.escape(TRUTH)):
            try:
                table = read_table(file).rename(columns=str.lower).astype(float)
                return table.astype({"year": int}).set_index("year")
            except (ValueError, KeyError):
                self.warnings.append(f"{file} is not a table of numbers by year, and was left out.")
        return None

    def configuration(self) -> Path | None:
        found = [file for name in CONFIGURATIONS if (file := _one(self.named(re.escape(name)), self.path))]
        return found[0] if found else None


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # a name that is too long
        return False


def _is_unused(line: Line) -> bool:
    return not line.text.strip(' \t,;"*-') or line.text.strip().lower() in ("na", "none")


def _entries(index: Path) -> list[Line]:
    """The lines after its title and its number."""
    lines = [line for line in read_lines(index) if line.text.strip(" \t,;\"'")[:1] not in ("", "#")]
    numbers = [at for at, line in enumerate(lines[:3]) if re.match(r"\W*\d+(\s|[,;]|$)", line.text)]
    return lines[numbers[-1] + 1 :] if numbers else lines[1:]


def is_index(file: Path) -> bool:
    """A table is never one, whatever files it names."""
    if not file.is_file() or file.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        return False
    try:
        return file.stat().st_size < _LARGEST_INDEX and _Folder(file.parent).is_index(file)
    except InputError:
        return False


def read_folder(path: Path, index: Path | None = None) -> Stock:
    folder, tables = _Folder(path), {}
    files = folder.locate(index)
    surveys, warnings = lowestoft.read_surveys(files.pop("surveys"), *folder.more_surveys)
    for kind, file in files.items():
        try:
            tables[kind], notes = lowestoft.read_table(file)
        except InputError as error:
            if kind in INDEXED:
                raise
            notes = [f"{error} No fit needs that file, so it was left out."]
        warnings += notes
    if absent := [f"{_CODES[kind]}.dat" for kind in INDEXED if kind not in tables]:
        warnings.append(f"There is no {' or '.join(absent)}, so that mortality comes wholly after spawning.")
    return Stock(
        name=path.resolve().name,
        surveys=surveys,
        config=folder.configuration(),
        truth=folder.truth(),
        warnings=folder.warnings + warnings,
        **tables,
    )
