"""Reading a stock's configuration in either form, and writing one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ssfilter.errors import InputError
from ssfilter.fisheries.config.checks import checked
from ssfilter.fisheries.config.from_sam import from_sam
from ssfilter.fisheries.config.from_toml import from_toml
from ssfilter.fisheries.config.settings import Settings
from ssfilter.fisheries.config.to_toml import to_toml
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.io.output import write_new_files
from ssfilter.io.text import read_lines
from ssfilter.io.toml import Section
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning

#: A file; "none" for the defaults; a dict laid out as the TOML form is; or None for the stock's own.
Config: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | None


def _is_toml(file: Path) -> bool:
    """By its suffix, or else by its having none of SAM's `$name` lines."""
    if file.suffix.lower() in (".toml", ".cfg"):
        return file.suffix.lower() == ".toml"
    return not any(line.text.lstrip(" \t\"'").startswith("$") for line in read_lines(file))


def _read(stock: Stock, config: Config) -> Settings:
    if isinstance(config, str) and config == "none":
        return from_sam(stock, None)
    given = stock.config if config is None else config
    if given is None:
        return from_sam(stock, None)
    if isinstance(given, Mapping):
        return from_toml(stock, Section(given, (), {}, "The configuration"), Path())
    if not isinstance(given, str | os.PathLike):
        raise InputError(f'config must be a file, "none" or a dict, and is {config!r}.')
    file = Path(given)
    if not _is_toml(file):
        return from_sam(stock, file)
    settings = from_toml(stock, Section.read(file), file.parent)
    if config is None and file.with_suffix(".cfg").exists():
        text = f"The configuration is {file.name}, and not the model.cfg beside it."
        settings.warnings.append(CodedWarning(Code.READING_ASSUMED, text))
    return settings


def settings_for(stock: Stock, config: Config) -> Settings:
    """Read a configuration in any form, and check it against the stock."""
    try:
        settings = _read(stock, config)
    except InputError as error:
        # What the folder holds beyond the model may be the cause, as when the configuration counts its tags.
        unsupported = [x for x in map(as_warning, stock.warnings) if x.code is Code.UNSUPPORTED]
        raise InputError(" ".join([str(error), *unsupported])) from None
    return checked(stock, settings)


def write_config(stock: Stock, file: str | os.PathLike[str], config: Config = None) -> None:
    """Write a stock's configuration as a commented TOML file to edit, with every default spelt out.

    Parameters
    ----------
    stock : Stock
        The stock whose ages and fleets it is for.
    file : str or path
        Where to write. It must not exist yet.
    config : str, path or dict, optional
        The configuration to write, as for `StockModel`. By default it is the stock's own.
    """
    check_stock(stock, "write_config")
    write_new_files({Path(file): to_toml(settings_for(stock, config), Path(file).parent)})
