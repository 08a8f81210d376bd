"""Screening a stock's raw data before any model: catch curves, log catch ratios and survey consistency."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.fisheries.classical.plain_settings import plain_settings
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.config.settings import COMPONENT, Settings
from ssfilter.fisheries.data.by_age import Span, in_span
from ssfilter.fisheries.data.stock import Stock, check_stock, not_positive_warning
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import as_warning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

# The fewest cohorts for a survey's consistency, and the fewest ages for the slope of a catch curve.
_FEWEST_COHORTS = 4
_FEWEST_AGES = 3
_ROWS_SHOWN = 10


@saved_as("Screening")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Screening(Result):
    """What `screen` returns. Plus groups are left out.

    Attributes
    ----------
    catch_curves : DataFrame
        Log catch, by year class and age.
    log_catch_ratios : DataFrame
        log(C[year, age] / C[year + 1, age + 1]).
    year_classes : DataFrame
        Each one's `strength`, its geometric mean catch relative to all of theirs; and the total mortality `z`
        that the slope of its catch curve implies.
    survey_consistency : DataFrame
        By survey and age, the `correlation` of its log index with the same cohort's a year later, the `slope`
        of the later on the earlier, and the number of `cohorts`.
    strength_ages, slope_ages : (int, int)
        The first and last age behind `strength`, and behind `z`.
    """

    catch_curves: pd.DataFrame
    log_catch_ratios: pd.DataFrame
    year_classes: pd.DataFrame
    survey_consistency: pd.DataFrame
    strength_ages: Span
    slope_ages: Span

    def _blocks(self) -> Iterator[str]:
        ratios, year_classes = self.log_catch_ratios, self.year_classes.dropna(how="all")
        yield f"Log catch ratios, from each age to the next\n{table_text(ratios.tail(_ROWS_SHOWN), 2)}"
        yield (
            f"Year classes: strength over ages {self.strength_ages[0]}-{self.strength_ages[1]}, "
            f"and Z over ages {self.slope_ages[0]}-{self.slope_ages[1]}\n"
            f"{table_text(year_classes.tail(_ROWS_SHOWN), 3)}"
        )
        yield f"Each survey against itself, a year and an age later\n{table_text(self.survey_consistency, 2)}"


def _logs(table: pd.DataFrame) -> pd.DataFrame:
    return table.where(table > 0).apply(np.log)


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    """Of the least-squares line of y on x. NaN if x does not vary."""
    if x.size < 2 or not np.ptp(x):
        return math.nan
    return float(np.cov(x, y)[0, 1] / x.var(ddof=1))


def _survey_consistency(stock: Stock, settings: Settings) -> pd.DataFrame:
    rows = {}
    for survey, fleet in zip(stock.surveys, settings.fleets[1:], strict=True):
        if fleet.kind == COMPONENT:  # its columns are no ages
            continue
        logs = _logs(survey.index).to_numpy()
        true_ages = survey.index.columns[:-1] if fleet.plus_group else survey.index.columns
        for column, age in enumerate(true_ages[:-1]):
            earlier, later = logs[:-1, column], logs[1:, column + 1]
            has_both = ~np.isnan(earlier + later)
            earlier, later = earlier[has_both], later[has_both]
            slope = _slope(earlier, later) if later.size >= _FEWEST_COHORTS and np.ptp(later) else math.nan
            correlation = math.nan if math.isnan(slope) else slope * earlier.std() / later.std()
            rows[survey.name, age] = later.size, correlation, slope
    labels = pd.MultiIndex.from_tuples(list(rows), names=["survey", "age"])
    return pd.DataFrame(list(rows.values()), labels, ["cohorts", "correlation", "slope"])


def _first_fully_selected(log_catch: pd.DataFrame) -> int:
    """The position of the age after the one that is caught most, but leaving two ages for a slope."""
    peak = int(np.nan_to_num(log_catch.mean(), nan=-np.inf).argmax())
    return min(peak + 1, max(log_catch.shape[1] - 2, 0))


def _total_mortality(catch_curve: pd.Series) -> float:
    """Z, as the yearly fall in one year class's log catch over its fully selected ages."""
    known = catch_curve.dropna()
    if len(known) < min(_FEWEST_AGES, len(catch_curve)):
        return math.nan
    return -_slope(known.index.to_numpy(dtype=float), known.to_numpy())


def screen(stock: Stock, *, ages: Span | None = None, config: Config = None) -> Screening:
    """Show what a stock's raw catches and surveys say, before any model is fitted.

    Parameters
    ----------
    stock : Stock
        The data.
    ages : (int, int), optional
        The first and last of the ages over which a year class's catches give its strength. By default they
        are those of fbar.
    config : str, path or dict, optional
        As for `StockModel`. It gives the ages, the plus groups and the ages of fbar.

    Returns
    -------
    Screening
        With the tables `catch_curves`, `log_catch_ratios`, `year_classes` and `survey_consistency`.
    """
    check_stock(stock, "screen")
    settings = plain_settings(stock, config)
    true_ages = settings.ages[:-1] if settings.plus_group else settings.ages
    catch = stock.catch.loc[:, stock.catch.columns.isin(true_ages)]
    logs, warnings = _logs(catch), list(map(as_warning, stock.warnings))
    if not_positive := int((catch <= 0).to_numpy().sum()):
        warnings.append(not_positive_warning("catch", not_positive))
    by_year_class = {age: column.set_axis(column.index - int(str(age))) for age, column in logs.items()}
    curves = pd.DataFrame(by_year_class).rename_axis(index="year_class", columns="age")

    if ages is None:
        in_strength = logs.columns.isin(settings.ages[settings.fbar_ages])
    else:
        in_strength = in_span("ages", ages, logs.columns)
    if not in_strength.any():  # fbar is of the plus group alone
        in_strength[-1] = True
    log_strength = curves.loc[:, in_strength].mean(axis=1, skipna=False)
    fully_selected = curves.iloc[:, _first_fully_selected(logs) :]
    z = [_total_mortality(curve) for _, curve in fully_selected.iterrows()]
    return Screening(
        catch_curves=curves,
        log_catch_ratios=(logs - logs.shift(-1).shift(-1, axis=1)).iloc[:-1, :-1],
        year_classes=pd.DataFrame({"strength": np.exp(log_strength - log_strength.mean()), "z": z}),
        survey_consistency=_survey_consistency(stock, settings),
        strength_ages=(int(logs.columns[in_strength][0]), int(logs.columns[in_strength][-1])),
        slope_ages=(int(fully_selected.columns[0]), int(fully_selected.columns[-1])),
        warnings=warnings,
    )
