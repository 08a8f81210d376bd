"""Reading a stock from what a user has, and writing it back."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config.files import settings_for, unsupported_settings
from ssfilter.fisheries.config.to_toml import to_toml
from ssfilter.fisheries.data.folder import TRUTH_FILE, SeveralCatchFleets, is_index, read_folder
from ssfilter.fisheries.data.long_table import from_long, to_long
from ssfilter.fisheries.data.lowestoft_writer import lowestoft_files
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.io.output import csv_text, write_new_files
from ssfilter.io.tables import read_table
from ssfilter.io.text import read_lines


def _read_folder(path: Path, index: Path | None = None) -> Stock:
    try:
        return read_folder(path, index)
    except SeveralCatchFleets as found:
        unsupported = "; ".join([*found.unsupported, *unsupported_settings(found.config)])
        raise InputError(
            f"{path} has no cn.dat with the whole catch, and these are not supported: {unsupported}."
        ) from None


def read_stock(source: str | os.PathLike[str] | pd.DataFrame) -> Stock:
    """Read a stock from Lowestoft files, or from one long table.

    Parameters
    ----------
    source : str, path or DataFrame
        A folder of Lowestoft files (cn.dat, survey.dat and so on), or the index file in one. Or else a file
        or a frame with the columns that `stock_table` gives.

    Returns
    -------
    Stock
        A folder's model.toml or model.cfg is its `config`. Its `warnings` say what was assumed.

    Examples
    --------
    >>> import ssfilter as sf
    >>> sf.fisheries.write_stock(sf.fisheries.demo_stock(), "cod")
    >>> sf.fisheries.read_stock("cod")
    Stock 'cod'
      'catch': 1985-2024, ages 1-6
      'spring': 1990-2024, ages 1-5
      'autumn': 1998-2024, ages 1-4
    """
    if not isinstance(source, str | os.PathLike):
        return from_long(source, "stock")
    path = Path(source)
    if not path.is_file():
        return _read_folder(path)
    if is_index(path):
        return _read_folder(path.parent, path)
    if path.suffix.lower() in (".dat", ".cfg", ".toml"):
        raise InputError(f"For a stock, give the folder that holds {path}.")
    return from_long(read_table(path), path.stem)


def stock_table(stock: Stock) -> pd.DataFrame:
    """A stock's data as one long table, which `read_stock` reads back.

    Parameters
    ----------
    stock : Stock
        Its configuration and any truth are left out.

    Returns
    -------
    DataFrame
        A row for each value, with the columns `table`, `year`, `age` and `value`. `table` is an attribute of
        `Stock`, or a survey's name. A survey's rows also have its `start`, `end` and `effort`.
    """
    check_stock(stock, "stock_table")
    return to_long(stock)


def write_stock(stock: Stock, folder: str | os.PathLike[str]) -> None:
    """Write a stock as Lowestoft files, with an index file, its configuration and any truth.

    Parameters
    ----------
    stock : Stock
        What to write.
    folder : str or path
        Where to write. No file is ever overwritten.
    """
    check_stock(stock, "write_stock")
    files = lowestoft_files(stock)
    if isinstance(stock.config, Mapping):
        files["model.toml"] = to_toml(settings_for(stock, None)).splitlines()
    elif stock.config:
        config = Path(stock.config)
        files[f"model{config.suffix.lower()}"] = [line.text for line in read_lines(config)]
    if stock.truth is not None:
        files[TRUTH_FILE] = csv_text(stock.truth.rename_axis("year").reset_index()).splitlines()
    write_new_files({Path(folder, name): "\n".join(lines) + "\n" for name, lines in files.items()})
