"""Reading a stock's configuration in either form, and writing one."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.config.from_sam import from_sam, unsupported_in
from ssfilter.fisheries.config.from_toml import from_toml
from ssfilter.fisheries.config.sam_file import SamFile
from ssfilter.fisheries.config.settings import DECAYING, Settings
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


def unsupported_settings(file: Path | None) -> list[str]:
    """A phrase for each setting in a file of SAM's that the stock model lacks, whatever the stock."""
    return [] if file is None or _is_toml(file) else unsupported_in(SamFile(file), None)


def _read(stock: Stock, config: Config) -> Settings:
    if isinstance(config, str) and config == "none":
        return from_sam(stock, None)
    given = stock.config if config is None else config
    if given is None:
        return from_sam(stock, None)
    if isinstance(given, Mapping):
        return from_toml(stock, Section(given, (), {}, "The configuration"))
    if not isinstance(given, str | os.PathLike):
        raise InputError(f'config must be a file, "none" or a dict, and is {config!r}.')
    file = Path(given)
    if not _is_toml(file):
        return from_sam(stock, file)
    settings = from_toml(stock, Section.read(file))
    if config is None and file.with_suffix(".cfg").exists():
        text = f"The configuration is {file.name}, and not the model.cfg beside it."
        settings.warnings.append(CodedWarning(Code.READING_ASSUMED, text))
    return settings


def _doubtful_settings(stock: Stock, settings: Settings) -> Iterator[CodedWarning]:
    """Warnings about what is allowed, but may not be meant."""
    for fleet, age in np.argwhere(settings.covered & (settings.catchabilities < 0)):
        if fleet > 0:
            text = f"The configuration has no catchability[{settings.label(fleet, age)}], so that is 1."
            yield CodedWarning(Code.DOUBTFUL_SETTING, text)
    states = settings.f_states[settings.f_states >= 0]
    if settings.f_correlation == DECAYING and (np.diff(pd.unique(states)) < 0).any():
        text = (
            "The F states are not in order of age, and their correlation falls with distance in that order."
        )
        yield CodedWarning(Code.DOUBTFUL_SETTING, text)
    for state in np.unique(states):
        has_state = settings.f_states == state
        ages = settings.ages[has_state]
        if len(set(settings.f_sds[has_state])) > 1:
            text = f"Ages with one F state are given different sds. That of age {ages[0]} is used."
            yield CodedWarning(Code.DOUBTFUL_SETTING, text)
        if not (stock.catch.reindex(columns=ages) > 0).any(axis=None):
            text = (
                f"Age {ages[0]} has an F state, and no catches to estimate it. "
                "Configure it to share another age's, or to have no fishing."
            )
            yield CodedWarning(Code.F_WITHOUT_CATCH, text)


def settings_for(stock: Stock, config: Config) -> Settings:
    """Read a configuration in any form, and check it against the stock."""
    try:
        settings = _read(stock, config)
    except InputError as error:
        # What the folder holds beyond the model may be the cause, as when the configuration counts its tags.
        unsupported = [x for x in map(as_warning, stock.warnings) if x.code is Code.UNSUPPORTED]
        raise InputError(" ".join([str(error), *unsupported])) from None
    settings.warnings.extend(_doubtful_settings(stock, settings))
    return settings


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
    write_new_files({Path(file): to_toml(settings_for(stock, config))})
