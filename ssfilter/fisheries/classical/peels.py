"""A stock without its last years, for one *peel* of a classical method's retrospective analysis."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter.fisheries.classical.plain_settings import plain_settings
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.config.settings import Settings
from ssfilter.fisheries.data.by_age import Span
from ssfilter.fisheries.data.stock import Stock


def peeled_table(table: pd.DataFrame, peel: int) -> pd.DataFrame:
    """A fleet's table up to `peel` years before its own last observation."""
    observed = table.index[(table > 0).any(axis=1)]
    return table.loc[: observed[-1] - peel] if observed.size else table


def peeled_stock(stock: Stock, peel: int, peel_surveys: bool = True) -> Stock:
    """The stock with one catch, less each fleet's own last `peel` years. Its settings keep the weights."""
    surveys = []
    for survey in stock.surveys:
        index = peeled_table(survey.index, peel) if peel_surveys else survey.index
        # A survey with no years left stays, without values, so that the configuration still fits the stock.
        surveys.append(replace(survey, index=index if len(index) else survey.index * np.nan))
    catch = peeled_table(stock.catch, peel)
    return replace(stock, catch=catch, surveys=surveys, fleets=[], catch_sum=None, weights=None, tags=None)


def peeled_years(years: Span | None, peel: int) -> Span | None:
    return years and (years[0], years[1] - peel)


def peeled_settings(stock: Stock, config: Config, peel: int) -> Settings:
    """The settings of the whole stock, so that every peel has the same ages of fbar, with fewer years."""
    settings = plain_settings(stock, config)
    return replace(settings, years=peeled_years(settings.years, peel))
