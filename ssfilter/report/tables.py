"""The tables of a page, as text."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.diagnostics.residuals import Residuals
from ssfilter.fisheries.assessment.forecasts import StockForecast
from ssfilter.fisheries.assessment.per_recruit import PerRecruit
from ssfilter.fisheries.assessment.residuals import StockResiduals
from ssfilter.fisheries.assessment.retrospective import LeaveOut, Retrospective
from ssfilter.fisheries.assessment.self_test import SelfTest
from ssfilter.fisheries.assessment.tables import StockTables
from ssfilter.fisheries.classical.opinions import SecondOpinions
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.classical.screening import Screening
from ssfilter.inference.fit_result import Fit
from ssfilter.report.context import ReportContext
from ssfilter.results import text
from ssfilter.studies.bootstrap_intervals import Bootstrap
from ssfilter.studies.influence import Influence
from ssfilter.studies.summaries import Study

_MOST_ROWS, _LAST_YEARS = 100, 10
_NAMES = {"ssb": "SSB", "fbar": "Fbar", "rmse": "RMSE", "spr": "SPR", "cv": "CV"}
#: Its text, and smaller text that follows, such as an interval.
Cell = tuple[str, str]


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    head: list[str]
    rows: list[list[Cell]]
    #: How many columns name the row.
    labels: int = 1


def _number(value: Any, digits: int = 3) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "-" if value is None else str(value)
    return f"{value:,.0f}" if 10_000 <= abs(value) < 1e12 else text.number(value, digits)


def _interval(row: Any, digits: int = 3) -> Cell:
    ends = f"{_number(row['low'], digits)} to {_number(row['high'], digits)}"
    return _number(row["estimate"], digits), "" if math.isnan(row.get("low", math.nan)) else ends


def _table(title: str, caption: str, frame: pd.DataFrame, digits: int = 3) -> Table:
    """A value that is a tuple is a cell already."""
    caption += f" These are the first {_MOST_ROWS} of {len(frame):,} rows." * (len(frame) > _MOST_ROWS)
    flat, labels = frame[:_MOST_ROWS].reset_index(allow_duplicates=True), frame.index.nlevels
    rows = [
        [(str(x), "") for x in row[:labels]]
        + [x if isinstance(x, tuple) else (_number(x, digits), "") for x in row[labels:]]
        for row in flat.itertuples(index=False)
    ]
    head = [" ".join(_NAMES.get(word, word) for word in str(name).split("_")) for name in frame.columns]
    return Table(title, caption.strip(), [*map(str, flat.columns[:labels]), *head], rows, labels)


def _intervals(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    columns = {name: table.tail(_LAST_YEARS).apply(_interval, axis=1) for name, table in tables.items()}
    return pd.DataFrame(columns).tail(_LAST_YEARS)


def _estimate(fit: Fit, name: str) -> Cell:
    row: Any = fit.parameters.loc[name]
    if not fit.converged:
        return "-", "" if math.isnan(value := row["estimate"]) else f"stopped at {_number(value)}"
    value, ends = _interval(row, 4)
    if (noise := row.get("monte_carlo_se", math.nan)) > 0:
        ends += f", MC {noise:.1g}"
    return value, "fixed" if row["fixed"] else "at a limit" if row["at_limit"] else ends or "not identified"


def _of_fits(context: ReportContext) -> Iterator[tuple[str, Table]]:
    fits, names = context.fits, next(iter(context.fits.values())).parameters.index
    cells = pd.DataFrame(
        {engine: [_estimate(fit, name) for name in names] for engine, fit in fits.items()}, names
    )
    noisy = " MC is an estimate's Monte Carlo error." * any(
        fit.loglik_se for fit in context.converged.values()
    )
    yield "Estimates", _table("Parameters", f"Estimates, with 95% intervals.{noisy}", cells)
    for name, own in context.main.populations.items() if context.main else ():
        yield "Estimates", _table(f"{name}, by {own.index.name}", "Each is shrunk towards the others.", own)
    rows = pd.DataFrame(
        [{"converged": fit.converged} for fit in fits.values()], pd.Index(list(fits), name="engine")
    )
    caption = "Compiling includes loading compiled code."
    if comparison := context.comparison:
        verdicts = [comparison.verdicts[name] for name in fits]
        rows["grade"] = [
            (x.grade, "referee" * (name == comparison.referee))
            for name, x in zip(fits, verdicts, strict=True)
        ]
        rows["log-likelihood error"] = [
            ("-" if x.loglik_error is None else f"{x.loglik_error:+z.2f}", "") for x in verdicts
        ]
        rows["largest shift"] = [
            ("-" if x.largest_shift is None else f"{x.largest_shift:.2f}", "") for x in verdicts
        ]
        caption = (
            "An engine differs if its log-likelihood is over 1 from the referee's at the same values, or "
            f"if an estimate is shifted by over 0.5 standard errors, beyond Monte Carlo error. {caption}"
        )
    for name, key in (("seconds to run", "run"), ("to compile", "compile")):
        rows[name] = [(f"{fit.seconds[key]:.2f}", "") for fit in fits.values()]
    yield "Engines", _table("Verdicts and run times" if comparison else "Run time", caption, rows)
    if comparison:
        cross = {
            at if fits[at].converged else f"{at} (stopped)": {
                f"by {by}": (text.loglik_text(value, None), "" if se is None else f"± {se:.3f}")
                for by, (value, se) in row.items()
            }
            for at, row in comparison._cross().items()
        }
        caption = "Engines that agree have like values along each row. After ± stands the Monte Carlo error."
        frame = pd.DataFrame.from_dict(cross, orient="index").rename_axis("at the optimum of")
        yield "Engines", _table("Each log-likelihood at each optimum", caption, frame)


def _of_stock(context: ReportContext) -> Iterator[tuple[str, Table]]:
    last = "With 95% intervals where the method has them. The CSV tables have every year."
    if tables := context.part(StockTables):
        own = {name: getattr(tables, name) for name in ("recruits", "ssb", "fbar", "catch")}
        yield "The stock", _table("The last years", last, _intervals(own))
    if (fit := context.part(ClassicalFit)) and fit.converged:
        yield "The stock", _table("The last years", last, _intervals(fit.derived))
        for name in ("survivors", "weights", "catchability", "parameters"):
            if (table := getattr(fit, name, None)) is not None:
                yield "Estimates", _table(name.capitalize(), "", table)
    if forecast := context.part(StockForecast):
        options, year = forecast.options, forecast.advice_year
        shown = options[["fbar"]].rename_axis("scenario")
        for name, when in (("catch", year), ("ssb", year + 1)):
            ends = options[[name, f"{name}_low", f"{name}_high"]].set_axis(
                ["estimate", "low", "high"], axis=1
            )
            shown[f"{name}_{when}"] = ends.apply(_interval, axis=1)
        shown["ssb_change"], shown["risk"] = (
            options["ssb_change"].map("{:+.0%}".format),
            options["risk"].map("{:.1%}".format),
        )
        if options["shortfall"].any():
            shown["catch not supplied"] = options["shortfall"].map("{:.1%}".format)
        caption = f"Medians and 95% intervals. The risk is that of an SSB below {_number(forecast.limit)}."
        yield "Forecast", _table("Catch options", " ".join([caption, *forecast.assumptions]), shown)
    if per_recruit := context.part(PerRecruit):
        yield "Forecast", _table("Reference points", "Weights are per recruit.", per_recruit.points)
    if (opinions := context.part(SecondOpinions)) and opinions.trajectories:
        said = " ".join(f"{name} gave nothing: {cause}" for name, cause in opinions.failures.items())
        yield "Other methods", _table("SSB by each method", said, opinions.table("ssb").tail(5))
    if (
        (screening := context.part(Screening))
        and screening is context.result
        and len(screening.survey_consistency)
    ):
        yield (
            "Raw data",
            _table(
                "Survey consistency", "Each age against the next, a year later.", screening.survey_consistency
            ),
        )


def _of_checks(context: ReportContext) -> Iterator[tuple[str, Table]]:
    stock, plain = context.part(StockResiduals), context.part(Residuals)
    if stock or plain:
        tests = stock.observation_tests if stock else plain.tests.rename_axis("column")  # type: ignore[union-attr]
        shown = tests.rename(
            columns=lambda name: name.removeprefix("p_").replace("heteroskedasticity", "equal spread")
        )
        shown[shown.columns[3:]] = shown[shown.columns[3:]].map(
            lambda p: "-" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
        )
        caption = "The mean should be near 0 and the sd near 1. The last four columns are p-values."
        yield "Fit to the data", _table("Tests of the one-step residuals", caption, shown, 2)
    if peeled := context.part(Retrospective):
        caption = "Relative to the full fit, in each peel's last year. Their mean is Mohn's rho."
        yield "Refits", _table("Retrospective differences", caption, peeled.differences, 2)
    if left := context.part(LeaveOut):
        yield (
            "Refits",
            _table("Differences without each survey", "Relative to the full fit.", left.differences, 2),
        )
    if test := context.part(SelfTest):
        yield (
            "Refits",
            _table("Parameters in the self-test", "Coverage should be near 0.95.", test.parameters),
        )
    if resampled := context.part(Bootstrap):
        caption = f"With {100 * resampled.level:g}% percentile intervals."
        yield "Refits", _table("Bootstrap estimates", caption, resampled.parameters)
    if influence := context.part(Influence):
        ranked = influence.table.sort_values("largest_shift", key=abs, ascending=False, na_position="first")
        yield "Refits", _table("The largest shifts", "In standard errors.", ranked[:15])


def _of_study(study: Study) -> Table:
    keys, cells = [*study.settings, "method", "quantity"], study.cells
    varied = [name for name in keys if cells[name].astype(str).nunique() > 1] or ["quantity"]
    same = ", ".join(f"{name} is {cells[name].iloc[0]}" for name in keys if name not in varied)
    cells = cells.set_index(varied)
    shown = cells[["failed", "truth"]].dropna(axis=1, how="all")
    for name in ("mean", "bias", "rmse", "coverage", "at_bound"):
        if cells[name].fillna(0).any():
            pairs = zip(cells[name], cells[f"{name}_se"], strict=True)
            shown[name] = [(_number(x), f"± {error:.1g}" * (error > 0)) for x, error in pairs]
    caption = (
        "After ± stands the Monte Carlo error. Failed fits are left out."
        + f" Throughout, {same}." * bool(same)
    )
    return _table("Each setting and method", caption, shown)


def page_tables(context: ReportContext) -> list[tuple[str, Table]]:
    """Each with its section. They use only the evidence that is at hand."""
    found = [*(_of_fits(context) if context.is_of_fits else ()), *_of_stock(context), *_of_checks(context)]
    return found + ([("Estimates", _of_study(study))] if (study := context.part(Study)) else [])
