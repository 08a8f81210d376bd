"""Reading a stock from what a user has, and writing it back."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config.files import settings_for
from ssfilter.fisheries.config.to_toml import to_toml
from ssfilter.fisheries.data.extra_files import TAGS_FILE, WEIGHTS_FILE
from ssfilter.fisheries.data.folder import ADVICE_FILE, TRUTH_FILE, is_index, read_folder
from ssfilter.fisheries.data.long_table import from_long, to_long
from ssfilter.fisheries.data.lowestoft_writer import lowestoft_files
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.fisheries.data.tags import SAM_COLUMNS
from ssfilter.fisheries.data.weights import joined
from ssfilter.io.output import csv_text, write_new_files
from ssfilter.io.tables import read_table
from ssfilter.io.text import read_lines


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
        A folder's model.toml or model.cfg is its `config`, and any advice.toml its `advice`.
        Its `warnings` say what was assumed.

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
        return read_folder(path)
    if is_index(path):
        return read_folder(path.parent, path)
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
        `Stock`, or a survey's name. A survey's rows also have its `start`, `end` and `effort`. A stock with
        several catch fleets, weights or tags has more columns for those.
    """
    check_stock(stock, "stock_table")
    return to_long(stock)


def _names_files(config: Path) -> bool:
    return any(re.search(r"\b(weights|cvs)\s*=", line.text.partition("#")[0]) for line in read_lines(config))


def write_stock(stock: Stock, folder: str | os.PathLike[str]) -> None:
    """Write a stock as Lowestoft files, with its configuration and any weights, tags, advice.toml and truth.

    Parameters
    ----------
    stock : Stock
        What to write.
    folder : str or path
        Where to write. No file is ever overwritten.
    """
    check_stock(stock, "write_stock")
    files = lowestoft_files(stock)
    weights = stock.weights
    if isinstance(stock.config, Mapping) or (stock.config and _names_files(Path(stock.config))):
        # The files that it names stay behind, so their weights join the stock's.
        settings = settings_for(stock, None)
        files["model.toml"] = to_toml(settings, folder=None).splitlines()
        named = [fleet for fleet in settings.fleets if fleet.weight_files]
        others = None if weights is None else weights[~weights["fleet"].isin([x.name for x in named])]
        weights = joined([others, *(fleet.weights for fleet in named)])
    elif stock.config:
        config = Path(stock.config)
        files[f"model{config.suffix.lower()}"] = [line.text for line in read_lines(config)]
    if isinstance(stock.advice, Mapping):
        raise InputError("The stock's advice is a dict, which cannot be written. Give it as a file, or None.")
    if stock.advice:
        files[ADVICE_FILE] = [line.text for line in read_lines(Path(stock.advice))]
    if weights is not None:
        files[WEIGHTS_FILE] = csv_text(weights.dropna(axis=1, how="all")).splitlines()
    if stock.tags is not None:
        tags = stock.tags.rename(columns=SAM_COLUMNS)
        files[TAGS_FILE] = tags.to_csv(sep="\t", index=False, na_rep="NA", float_format="%.17g").splitlines()
    if stock.truth is not None:
        files[TRUTH_FILE] = csv_text(stock.truth.rename_axis("year").reset_index()).splitlines()
    write_new_files({Path(folder, name): "\n".join(lines) + "\n" for name, lines in files.items()})
