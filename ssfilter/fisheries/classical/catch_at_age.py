"""A stock as a virtual population analysis (VPA) needs it: with a catch for every year and age.

A *true age* is any but the plus group. Indices are kept only for those.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.biology import biology
from ssfilter.fisheries.classical.peels import peeled_settings, peeled_stock, peeled_years
from ssfilter.fisheries.config.files import Config
from ssfilter.fisheries.config.settings import BY_AGE, EFFORT, Settings
from ssfilter.fisheries.data.by_age import Span, consecutive_runs, in_span, listed, source_of, span
from ssfilter.fisheries.data.stock import Stock, Survey, check_stock, not_positive_warning
from ssfilter.fisheries.dynamics import spawners, spawning_weight
from ssfilter.results.coded_warnings import Code, CodedWarning, as_warning

_FEWEST_YEARS = 3
_BIOLOGY = (
    "natural_mortality",
    "maturity",
    "stock_weight",
    "f_before_spawning",
    "m_before_spawning",
    "catch_weight",
)


@dataclass(frozen=True)
class CatchAtAge:
    """The data of a VPA. `catch` and each table of `biology` are arrays by year and age, with no gaps."""

    years: pd.Index
    ages: pd.Index
    catch: np.ndarray
    biology: dict[str, np.ndarray]
    #: Whether the last age is a plus group.
    plus_group: bool
    #: By age, whether it is in the mean that is fbar.
    fbar_ages: np.ndarray
    #: Those by age, with only their true ages, and NaN for an index that is not positive.
    surveys: list[Survey]
    #: A method adds its own warnings about the data to these.
    warnings: list[CodedWarning]

    @property
    def mortality(self) -> np.ndarray:
        """Natural mortality, M."""
        return self.biology["natural_mortality"]

    @property
    def oldest(self) -> int:
        """The position of the oldest true age."""
        return _oldest_true_age(len(self.ages), self.plus_group)

    def table(self, values: np.ndarray) -> pd.DataFrame:
        """An array by year and age, with its labels."""
        return pd.DataFrame(values, self.years[0] + pd.RangeIndex(len(values), name="year"), self.ages)

    def derived(self, numbers: Any, f: Any) -> dict[str, Any]:
        """Ssb, fbar and recruits in the years with catches, from plain or traced arrays by year and age."""
        numbers, f = numbers[: len(self.years)], f[: len(self.years)]
        ssb_per_fish = spawners(0.0, f, self.biology["f_before_spawning"], spawning_weight(self.biology))
        return {
            "ssb": (ssb_per_fish * numbers).sum(axis=1),
            "fbar": f[:, self.fbar_ages].sum(axis=1) / self.fbar_ages.sum(),
            "recruits": numbers[:, 0],
        }


def _oldest_true_age(age_count: int, plus_group: bool) -> int:
    return age_count - 2 if plus_group else age_count - 1


def _total_catch(stock: Stock, settings: Settings, warnings: list[CodedWarning]) -> pd.DataFrame:
    """The catch file's, plus that of each fleet with effort. A negative catch is missing."""
    total = stock.catch.where(stock.catch >= 0)
    with_effort = [fleet.name for fleet in settings.fleets_of(EFFORT)]
    for survey in (survey for survey in stock.surveys if survey.name in with_effort):
        catch = (survey.index * np.array(survey.effort)[:, None]).clip(lower=0).reindex_like(total)
        total = total + catch.fillna(0.0)
        idle_years = catch.index[catch.isna().all(axis=1)]
        if idle_years.size:
            text = f"{survey.name} has no catch in {listed(idle_years)}, and is taken not to fish then."
            warnings.append(CodedWarning(Code.DATA_FILLED, text))
    return total


def _catch_table(
    stock: Stock, settings: Settings, years: Span | None, warnings: list[CodedWarning]
) -> pd.DataFrame:
    """The total catch in the chosen years, from the first fished age, with older fish in the plus group."""
    table, source = _total_catch(stock, settings, warnings), source_of(stock.catch, "catch")
    fished = settings.ages[settings.fished & np.isin(settings.ages, table.columns)]
    ages = np.arange(fished[0], fished[-1] + 1)
    fished_years = table.index[(table > 0).any(axis=1)]
    if settings.plus_group:
        table[ages[-1]] = table.loc[:, ages[-1] :].sum(axis=1, min_count=1)
    if not fished_years.size:
        raise InputError(f"{source} has no positive catch.")
    first, last = years or settings.years or (fished_years[0], fished_years[-1])
    if years is not None:
        in_span("years", years, table.index)
    table = table.loc[max(first, fished_years[0]) : min(last, fished_years[-1]), list(ages)]
    empty_years = table.index[~(table > 0).any(axis=1)]
    if empty_years.size:
        runs = [x for x in consecutive_runs(table.index.difference(empty_years)) if x.size >= _FEWEST_YEARS]
        advice = f"Give the years {runs[-1][0]}-{runs[-1][-1]}, or use" if runs else "Use"
        raise InputError(
            f"{source} has no catch in {listed(empty_years)}, and a cohort analysis needs every year's. "
            f"{advice} the separable model."
        )
    if gaps := int(table.isna().to_numpy().sum()):
        text = f"{gaps} catch(es) are missing or negative, and count as zero."
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    return table.fillna(0.0)


def _without_final_zeros(table: pd.DataFrame, plus_group: bool, warnings: list[CodedWarning]) -> np.ndarray:
    """The catch, with a small one for a zero at the oldest true age or in the plus group.

    A VPA derives the numbers there from the catch, so a zero would mean that there were no fish.
    """
    catch, oldest = table.to_numpy(copy=True), _oldest_true_age(table.shape[1], plus_group)
    is_zero = catch[:, oldest] == 0
    if is_zero.all():
        raise InputError(f"The oldest true age, {table.columns[oldest]}, has no catch. Configure fewer ages.")
    if is_zero.any():
        catch[is_zero, oldest] = catch[~is_zero, oldest].min() / 2
        text = (
            f"Cohorts end at age {table.columns[oldest]}, whose catch is zero in "
            f"{listed(table.index[is_zero])}. Half of that age's smallest catch stands in."
        )
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    is_zero = catch[:, -1] == 0
    if plus_group and is_zero.any():
        last_two = catch[:, -2:]
        catch[is_zero, -1] = last_two[last_two > 0].min() / 2
        text = (
            "The plus group's numbers follow from its catch, which is zero in "
            f"{listed(table.index[is_zero])}. A small catch stands in, so SSB may be too low there."
        )
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    return catch


def _tuning_surveys(
    stock: Stock, settings: Settings, true_ages: np.ndarray
) -> tuple[list[Survey], list[CodedWarning]]:
    """The surveys by age, with only these ages and without their own plus groups; and what was left out."""
    surveys, unused, warnings = [], [], []
    for fleet, survey in zip(settings.fleets[1:], stock.surveys, strict=True):
        ages = survey.index.columns.to_numpy()
        ends_in_plus_group = fleet.plus_group and ages[-1] <= settings.ages[-1]
        kept = np.intersect1d(ages[:-1] if ends_in_plus_group else ages, true_ages)
        if fleet not in settings.fleets_of(*BY_AGE) or not kept.size:
            unused.append(survey.name)
            continue
        index = survey.index[kept]
        if not_positive := int((index <= 0).to_numpy().sum()):
            warnings.append(not_positive_warning(survey.name, not_positive))
        if left_out := listed(np.setdiff1d(ages, kept)):
            unused.append(f"{survey.name} at age(s) {left_out}")
        surveys.append(replace(survey, index=index.where(index > 0)))
    if unused:
        text = f"Only indices of true ages in the catch are used, and not {' or '.join(unused)}."
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    return surveys, warnings


def catch_at_age(
    stock: Stock,
    config: Config,
    years: Span | None,
    caller: str,
    peel: int = 0,
    *,
    peel_surveys: bool = True,
    warn_of_surveys: bool = True,
) -> CatchAtAge:
    """Prepare a stock for a VPA. The configuration gives the ages, the plus groups and the ages of fbar.

    `caller` is the function that errors name. `peel` last years are left out of the catch, and with
    `peel_surveys` out of each survey. Without `warn_of_surveys`, nothing is said of indices that are dropped.
    """
    check_stock(stock, caller)
    settings = peeled_settings(stock, config, peel)
    if peel:
        years = peeled_years(years, peel)
        stock = peeled_stock(stock, peel, peel_surveys)

    warnings = list(map(as_warning, stock.warnings))
    # The configuration's other warnings are about parts of the state-space model.
    warnings += [
        warning
        for warning in settings.warnings
        if warning.code in (Code.DEFAULT_FBAR_AGES, Code.NOT_COMPARABLE)
    ]
    table, plus_group = _catch_table(stock, settings, years, warnings), settings.plus_group
    ages = table.columns.to_numpy()
    true_ages = ages[:-1] if plus_group else ages
    if true_ages.size < 2 or len(table) < _FEWEST_YEARS:
        raise InputError("A cohort analysis needs catches of two true ages or more, in three years or more.")
    catch = _without_final_zeros(table, plus_group, warnings)
    if settings.scaled_years.size:
        text = "The catch is taken as reported: this method does not scale it."
        warnings.append(CodedWarning(Code.UNUSED_SETTING, text))
    if warn_of_surveys and any(fleet.weights is not None for fleet in settings.fleets):
        text = "This method does not use the weights of single observations."
        warnings.append(CodedWarning(Code.UNUSED_SETTING, text))
    if (ages != settings.ages[: ages.size]).any():
        text = f"Recruits are of age {ages[0]}, the first that is caught."
        warnings.append(CodedWarning(Code.NOT_COMPARABLE, text))
    tables = {kind: biology(stock, kind, table.index, ages, warnings) for kind in _BIOLOGY}
    surveys, survey_warnings = _tuning_surveys(stock, settings, true_ages)
    if warn_of_surveys:
        warnings += survey_warnings
    return CatchAtAge(
        years=span(table.index[0], table.index[-1], "year"),
        ages=span(ages[0], ages[-1], "age"),
        catch=catch,
        biology=tables,
        plus_group=plus_group,
        fbar_ages=np.isin(ages, settings.ages[settings.fbar_ages]),
        surveys=surveys,
        warnings=warnings,
    )
