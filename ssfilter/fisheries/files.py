"""Reading a stock from what a user has, and writing it back."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config.files import settings_for
from ssfilter.fisheries.config.to_toml import to_toml
from ssfilter.fisheries.data.folder import INDEXED, TRUTH, is_index, read_folder
from ssfilter.fisheries.data.long_table import from_long, to_long
from ssfilter.fisheries.data.stock import TABLES, Stock, Survey, check_stock
from ssfilter.io.numbers import is_number
from ssfilter.io.output import csv_text, write_new_files
from ssfilter.io.tables import read_table
from ssfilter.io.text import read_lines


def read_stock(source: str | os.PathLike[str] | pd.DataFrame) -> Stock:
    """From a folder of Lowestoft files, an index file, or one long table as a file or a frame."""
    if not isinstance(source, str | os.PathLike):
        return from_long(source, "stock")
    path = Path(source)
    if not path.is_file():
        return read_folder(path)
    if is_index(path):
        return read_folder(path.parent, path)
    if path.suffix.lower() in (".dat", ".cfg", ".toml"):
        raise InputError(f"For a stock, give the folder that holds {path}.")
    return from_long(read_table(path), path.stem)


def stock_table(stock: Stock) -> pd.DataFrame:
    """The long table that `read_stock` takes: table, year, age, value, and surveys' start, end and effort."""
    check_stock(stock, "stock_table")
    return to_long(stock)


def _row(values: Iterable[float]) -> str:
    return " ".join("NA" if math.isnan(x) else repr(float(x)).removesuffix(".0") for x in values)


def _spans(table: pd.DataFrame) -> list[str]:
    return [f"{labels[0]} {labels[-1]}" for labels in (table.index, table.columns)]


def _survey_lines(survey: Survey) -> list[str]:
    words = survey.name.replace(",", " ").replace(";", " ").split()
    if (
        re.search(r"^#|\s#\s", survey.name)
        or survey.name != survey.name.strip(',;"')
        or (len(words) > 1 and all(map(is_number, words)))
    ):
        raise InputError(f"A survey file cannot hold the name {survey.name!r}. Rename that survey.")
    (years, ages), index = _spans(survey.index), survey.index
    effort = pd.Series(1.0, index.index) if survey.effort is None else survey.effort
    if (lost := ~(effort > 0) & (index > 0).any(axis=1)).any():
        raise InputError(f"{survey.name!r} has an index and no effort in {lost.idxmax()}.")
    rows = [_row([used, *(row * used)]) for used, row in zip(effort, index.to_numpy(), strict=True)]
    return [survey.name, years, f"1 1 {_row(survey.period)}", ages, *rows]


def write_stock(stock: Stock, folder: str | os.PathLike[str]) -> None:
    """As Lowestoft files, with an index, its configuration and any truth. No file is ever overwritten."""
    check_stock(stock, "write_stock")
    title, files = f"Stock {' '.join(str(stock.name).split())}", {}
    for kind, (code, file_type, *_) in TABLES.items():
        if (table := getattr(stock, kind)) is not None:
            head = [f"{title}: {kind.replace('_', ' ')}", f"1 {file_type}", *_spans(table), "1"]
            files[f"{code}.dat"] = [*head, *map(_row, table.to_numpy())]
    files["survey.dat"] = [f"{title}: surveys", f"{100 + len(stock.surveys)}"]
    files["survey.dat"] += [line for survey in stock.surveys for line in _survey_lines(survey)]
    names = [name if (name := f"{TABLES[kind].code}.dat") in files else "******" for kind in INDEXED]
    files["index.low"] = [title, "1", *names, "******", "******", "survey.dat"]
    if isinstance(stock.config, Mapping):
        files["model.toml"] = to_toml(settings_for(stock, None)).splitlines()
    elif stock.config:
        files[f"model{Path(stock.config).suffix.lower()}"] = [x.text for x in read_lines(Path(stock.config))]
    if stock.truth is not None:
        files[TRUTH] = csv_text(stock.truth.rename_axis("year").reset_index()).splitlines()
    write_new_files({Path(folder, name): "\n".join(lines) + "\n" for name, lines in files.items()})
