"""What the raw data say, before any model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.fisheries.classical.data import Span, checked_span
from ssfilter.fisheries.config.files import Config, settings_for
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import table_text

_FEWEST_PAIRS, _ROWS_SHOWN = 4, 10


@saved_as("Screening")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Screening(Result):
    """`catch_curves` has log catches by year class and age, and `log_catch_ratios` is by year and age.

    `year_classes` has each one's relative `strength`, and the `z` that the slope of its catch curve implies.
    `survey_consistency` relates each survey's log index at an age to the same cohort's a year later.
    """

    catch_curves: pd.DataFrame
    log_catch_ratios: pd.DataFrame
    year_classes: pd.DataFrame
    survey_consistency: pd.DataFrame
    strength_ages: Span
    slope_ages: Span

    def _blocks(self) -> Iterator[str]:
        yield (
            "Log catch ratios, from each age to the "
            f"next\n{table_text(self.log_catch_ratios.tail(_ROWS_SHOWN), 2)}"
        )
        head = "Year classes: strength over ages {}-{}, and Z over ages {}-{}".format(
            *self.strength_ages, *self.slope_ages
        )
        yield f"{head}\n{table_text(self.year_classes.dropna(how='all').tail(_ROWS_SHOWN), 3)}"
        yield f"Each survey against itself, a year and an age later\n{table_text(self.survey_consistency, 2)}"


def _logs(table: pd.DataFrame) -> pd.DataFrame:
    return table.where(table > 0).apply(np.log)


def _slope(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.cov(x, y)[0, 1] / x.var(ddof=1)) if x.size > 1 and np.ptp(x) else math.nan


def _consistency(stock: Stock, plus_groups: np.ndarray) -> pd.DataFrame:
    rows = {}
    for survey, is_summed in zip(stock.surveys, plus_groups[1:], strict=True):
        logs = _logs(survey.index).to_numpy()
        for k, age in enumerate(survey.index.columns[: -1 - is_summed]):
            x, y = logs[:-1, k], logs[1:, k + 1]
            x, y = x[known := ~np.isnan(x + y)], y[known]
            slope = _slope(x, y) if x.size >= _FEWEST_PAIRS and np.ptp(y) else math.nan
            rows[survey.name, age] = x.size, slope * x.std() / y.std() if slope == slope else slope, slope
    labels = pd.MultiIndex.from_tuples(list(rows), names=["survey", "age"])
    return pd.DataFrame(list(rows.values()), labels, ["cohorts", "correlation", "slope"])


def screen(stock: Stock, *, ages: Span | None = None, config: Config = None) -> Screening:
    """A year class's strength is the geometric mean of its catches over `ages`, by default those of fbar."""
    check_stock(stock, "screen")
    settings = settings_for(stock, config)
    is_true = stock.catch.columns.isin(settings.ages[: settings.ages.size - settings.plus_groups[0]])
    logs, warnings = _logs(stock.catch.loc[:, is_true]), list(stock.warnings)
    if dropped := int((stock.catch.loc[:, is_true] <= 0).to_numpy().sum()):
        warnings.append(f"In catch, {dropped} value(s) are zero or negative, and count as missing.")
    by_class = {age: column.set_axis(column.index - int(str(age))) for age, column in logs.items()}
    curves = pd.DataFrame(by_class).rename_axis(index="year_class", columns="age")
    fixed = (
        logs.columns.isin(settings.ages[settings.fbar_ages])
        if ages is None
        else checked_span("ages", ages, logs.columns)
    )
    fixed[-1] |= not fixed.any()
    strength = curves.loc[:, fixed].mean(axis=1, skipna=False)
    # Fish are taken to be fully selected from the age after the one that is caught most.
    falling = curves.iloc[
        :, min(int(np.nan_to_num(logs.mean(), nan=-np.inf).argmax()) + 1, max(logs.shape[1] - 2, 0)) :
    ]
    z = [
        -_slope(own.index.to_numpy(dtype=float), own.to_numpy())
        if len(own := row.dropna()) >= min(3, len(row))
        else math.nan
        for _, row in falling.iterrows()
    ]
    return Screening(
        catch_curves=curves,
        log_catch_ratios=(logs - logs.shift(-1).shift(-1, axis=1)).iloc[:-1, :-1],
        year_classes=pd.DataFrame({"strength": np.exp(strength - strength.mean()), "z": z}),
        survey_consistency=_consistency(stock, settings.plus_groups),
        strength_ages=(int(logs.columns[fixed][0]), int(logs.columns[fixed][-1])),
        slope_ages=(int(falling.columns[0]), int(falling.columns[-1])),
        warnings=warnings,
    )
