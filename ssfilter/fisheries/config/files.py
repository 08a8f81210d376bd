"""Reading a stock's configuration in either form, and writing one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ssfilter.errors import InputError
from ssfilter.fisheries.config.from_sam import from_sam
from ssfilter.fisheries.config.from_toml import from_toml
from ssfilter.fisheries.config.settings import Settings, surprises
from ssfilter.fisheries.config.to_toml import to_toml
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.io.output import write_new_files
from ssfilter.io.text import read_lines
from ssfilter.io.toml import Section

#: A file; "none" for the defaults; a dict laid out as the TOML form is; or None for the stock's own file.
Config: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | None


def _is_toml(file: Path) -> bool:
    if file.suffix.lower() in (".toml", ".cfg"):
        return file.suffix.lower() == ".toml"
    return not any(line.text.lstrip(" \t\"'").startswith("$") for line in read_lines(file))


def settings_for(stock: Stock, config: Config) -> Settings:
    given = (
        stock.config if config is None else None if isinstance(config, str) and config == "none" else config
    )
    if isinstance(given, Mapping):
        settings = from_toml(stock, Section(given, (), {}, "The configuration"))
    elif given is None or isinstance(given, str | os.PathLike):
        file = None if given is None else Path(given)
        settings = from_toml(stock, Section.read(file)) if file and _is_toml(file) else from_sam(stock, file)
        if file and config is None and _is_toml(file) and file.with_suffix(".cfg").exists():
            settings.warnings.append(f"The configuration is {file.name}, and not the model.cfg beside it.")
    else:
        raise InputError(f'config must be a file, "none" or a dict, and is {config!r}.')
    settings.warnings.extend(surprises(stock, settings))
    return settings


def write_config(stock: Stock, file: str | os.PathLike[str], config: Config = None) -> None:
    """Write `config`, by default the stock's own, as a commented TOML file. It must not exist yet."""
    check_stock(stock, "write_config")
    write_new_files({Path(file): to_toml(settings_for(stock, config))})
