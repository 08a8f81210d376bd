"""The files that only some stocks have: those of several catch fleets, the weights and the tags."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ssfilter.data.names import plain
from ssfilter.errors import InputError
from ssfilter.fisheries.data import lowestoft
from ssfilter.fisheries.data.catch_fleets import CATCH, FLEET_TABLES, CatchFleet
from ssfilter.fisheries.data.stock import TABLES
from ssfilter.fisheries.data.tags import has_tag_columns
from ssfilter.io.tables import read_table
from ssfilter.io.text import read_lines
from ssfilter.results.coded_warnings import CodedWarning, as_warning

#: A comment that begins so gives a catch fleet its name.
NAME_COMMENT = "# fleet:"
WEIGHTS_FILE, TAGS_FILE = "weights.csv", "tag.dat"
_FLEET_FILE = r"(?:.*[-_. ])?{code}_(\d{{1,5}}|[a-z]|sum)\.(?:dat|txt)"
_WEIGHTS_NAME, _TAGS_NAME = (rf"{stem}\.(csv|tsv|dat|txt|xlsx)" for stem in ("weights", "(.*[-_. ])?tags?"))


def only_file(files: list[Path]) -> Path | None:
    if len(files) > 1:
        raise InputError(f"{files[0].parent} has both {files[0].name} and {files[1].name}. Keep only one.")
    return files[0] if files else None


def _by_suffix(files: list[Path], kind: str) -> dict[str, Path]:
    """The files such as cn_00002.dat, by "2", in order. Others have a letter, or "sum"."""
    found: dict[str, list[Path]] = {}
    for file in files:
        if match := re.fullmatch(_FLEET_FILE.format(code=TABLES[kind].code), file.name.lower()):
            suffix = str(int(match[1])) if match[1].isdigit() else match[1]
            found.setdefault(suffix, []).append(file)
    return {suffix: only_file(found[suffix]) or Path() for suffix in sorted(found, key=lambda x: (len(x), x))}


def has_catch_fleets(files: list[Path]) -> bool:
    return bool(_by_suffix(files, "catch").keys() - {"sum"})


def _fleet_name(file: Path, suffix: str) -> str:
    names = (
        line.text.removeprefix(NAME_COMMENT)
        for line in read_lines(file)
        if line.text.startswith(NAME_COMMENT)
    )
    return next(names, f"{CATCH}_{suffix.upper()}")


class ExtraFiles:
    """Reads them as arguments of `Stock`. `read` lists the files that were used."""

    def __init__(self, files: list[Path]) -> None:
        self._files = files
        self.read: list[Path] = []
        self.warnings: list[CodedWarning] = []

    def _by_age(self, file: Path) -> pd.DataFrame:
        table, warnings = lowestoft.read_table(file)
        self.read.append(file)
        self.warnings += warnings
        return table

    def catch_fleets(self) -> dict[str, Any]:
        catches = _by_suffix(self._files, "catch")
        total = catches.pop("sum", None)
        own = {kind: _by_suffix(self._files, kind) for kind in FLEET_TABLES}
        for files in own.values():
            for suffix in files.keys() - {*catches, "sum"}:
                raise InputError(f"{files[suffix]} is of a fleet that has no file of its catch beside it.")
        fleets = []
        for suffix, file in catches.items():
            tables = {kind: self._by_age(files[suffix]) for kind, files in own.items() if suffix in files}
            fleets.append(CatchFleet(_fleet_name(file, suffix), self._by_age(file), **tables))
        return {"catch": None, "fleets": fleets, "catch_sum": total and self._by_age(total)}

    def _long_tables(self, pattern: str) -> Iterator[tuple[Path, pd.DataFrame]]:
        for file in self._files:
            if re.fullmatch(pattern, file.name.lower()) and not lowestoft.is_table_file(file):
                yield file, read_table(file)

    def _used(self, tables: dict[Path, pd.DataFrame]) -> pd.DataFrame | None:
        file = only_file(list(tables))
        if file is None:
            return None
        self.read.append(file)
        self.warnings += map(as_warning, tables[file].attrs["warnings"])
        return tables[file]

    def weights(self) -> pd.DataFrame | None:
        """A file of that name with none of their columns may hold the weights of fish, and is not read."""
        tables = dict(self._long_tables(_WEIGHTS_NAME))
        return self._used({x: table for x, table in tables.items() if {"fleet", "cv"} & {*map(plain, table)}})

    def tags(self) -> pd.DataFrame | None:
        tables = dict(self._long_tables(_TAGS_NAME))
        return self._used({file: table for file, table in tables.items() if has_tag_columns(table)})
