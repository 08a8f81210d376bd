"""Figures of residuals: over time, as bubbles by age and year, and against what chance would give."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ssfilter.diagnostics.residuals import Residuals
from ssfilter.fisheries.assessment.residuals import StockResiduals
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.report.canvas import Canvas, Chart, Panel, Times
from ssfilter.report.context import ReportContext
from ssfilter.report.style import GREY, Look, look

_MOST_LAGS, _FEWEST_PAIRS, _UNIT = 20, 5, "standard deviations"


def found_in(context: ReportContext) -> Residuals | StockResiduals | None:
    return context.part(StockResiduals) or context.part(Residuals) or context.evidence("residuals")


def _look(context: ReportContext) -> Look:
    engine = getattr(found_in(context), "engine", context.main.engine if context.main else "")
    return Look(look(engine).colour)


def _by_group(residuals: pd.Series, level: str | int) -> dict[str, pd.DataFrame]:
    """For each fleet or state, a table by year and age."""
    parts = {
        str(name): own.droplevel(level) for name, own in residuals.dropna().groupby(level=level, sort=False)
    }
    tables = {name: own.groupby(level=["year", "age"]).mean().unstack("age") for name, own in parts.items()}
    return {
        name: x.reindex(pd.RangeIndex(x.index[0], x.index[-1] + 1, name="year")) for name, x in tables.items()
    }


def _classical(fit: ClassicalFit) -> dict[str, pd.DataFrame]:
    if (table := getattr(fit, "residuals", None)) is None or not fit.converged:
        return {}
    if "residual" not in table:  # a column for each fleet and age
        labels = [
            (fleet, int(age)) if age.isdigit() else (name, BIOMASS)
            for name in table
            for fleet, _, age in [name.rpartition(",")]
        ]
        table = table.set_axis(pd.MultiIndex.from_tuples(labels, names=["fleet", "age"]), axis=1)
        return _by_group(table.stack(["fleet", "age"], future_stack=True), "fleet")
    return _by_group(table["residual"], 0)


def _bubbles(table: pd.DataFrame, years: tuple[int, int], canvas: Canvas) -> None:
    (rows, columns), ages = np.nonzero(table.notna().to_numpy()), table.columns.to_numpy(dtype=float)
    room = min(72 * (canvas.width - 1) / (years[1] - years[0] + 2) * 1.25, 17.0)
    canvas.bubbles(table.index.to_numpy()[rows], ages[columns], table.to_numpy()[rows, columns], room)
    canvas.axes.set(xlim=(years[0] - 1.2, years[1] + 1.2), ylim=(ages[0] - 0.7, ages[-1] + 0.7))
    canvas.whole_numbers(canvas.axes.xaxis)
    canvas.axes.set_yticks(ages, ["all" if age == BIOMASS else f"{age:.0f}" for age in ages])


def _bubble_panels(tables: dict[str, pd.DataFrame]) -> list[Panel]:
    years = (
        min((x.index[0] for x in tables.values()), default=0),
        max((x.index[-1] for x in tables.values()), default=0),
    )
    return [
        Panel(
            name,
            "year",
            "age",
            partial(_bubbles, table, years),
            0.75 + 0.22 * max(np.ptp(table.columns) + 1, 2),
        )
        for name, table in tables.items()
    ]


def _series(context: ReportContext) -> dict[str, pd.DataFrame]:
    """For each column or fleet, series side by side."""
    if isinstance(found := found_in(context), StockResiduals):
        return _by_group(found.observations["residual"], "fleet")
    columns = () if found is None else found.table.items()
    return {str(name): own.to_frame() for name, own in columns if own.notna().any()}


def residuals(context: ReportContext) -> Chart | None:
    patterns = (
        "Look for rows, columns or diagonals of one sign: an age, a year or a cohort that the model misses."
    )
    if fit := context.part(ClassicalFit):
        tables = {name: x / np.sqrt(np.nanmean(x**2)) for name, x in _classical(fit).items()}
        caption = (
            f"Observed less fitted. Areas are in proportion to size, on each panel's own scale. {patterns}"
        )
        return Chart("Residuals", caption, _bubble_panels(tables), 1)
    if isinstance(found := found_in(context), StockResiduals):
        caption = (
            f"Each observation against its prediction from the earlier ones; areas show size. {patterns}"
        )
        return Chart("One-step residuals", caption, _bubble_panels(_series(context)), 1)

    def one(table: pd.DataFrame, canvas: Canvas) -> None:
        times = canvas.over_time(table.index)
        for level in (-2, 0, 2):
            canvas.level(level, Look(GREY, dashes=(3, 3) if level else ()))
        canvas.points(times.x, times.spread(table.iloc[:, 0]), _look(context))

    caption = (
        f"Each observation against its prediction from the earlier ones, by {found and found.engine}. If "
        "the model is right they are independent, and 19 in 20 lie between the dashed lines."
    )
    panels = [
        Panel(name, Times.name(x.index), _UNIT, partial(one, x), 2.3) for name, x in _series(context).items()
    ]
    return Chart("One-step residuals", caption, panels, 1 if len(panels) < 3 else 2)


def process_residuals(context: ReportContext) -> Chart | None:
    if not isinstance(found := found_in(context), StockResiduals):
        return None
    caption = (
        "The steps of log numbers and of log F, in one draw of the states. Blocks of one sign mean "
        "survival or fishing that changes in a way that the model does not expect."
    )
    return Chart(
        "Process residuals", caption, _bubble_panels(_by_group(found.process["residual"], "state")), 1
    )


def _correlations(table: pd.DataFrame) -> pd.DataFrame:
    """By lag, over the pairs that lie within one series and one group."""
    z = table.to_numpy() - np.nanmean(table.to_numpy())
    index = table.index
    groups = pd.factorize(index.droplevel(-1))[0] if isinstance(index, pd.MultiIndex) else np.zeros(len(z))
    rows = {}
    for lag in range(1, min(_MOST_LAGS, max(len(z) // 4, 1)) + 1):
        products = (z[lag:] * z[:-lag])[groups[lag:] == groups[:-lag]]
        if (pairs := np.isfinite(products).sum()) >= _FEWEST_PAIRS:
            rows[lag] = np.nanmean(products) / np.nanmean(z**2), 2 / np.sqrt(pairs)
    return pd.DataFrame(list(rows.values()), list(rows), ["correlation", "bound"])


def autocorrelation(context: ReportContext) -> Chart | None:
    def one(table: pd.DataFrame, canvas: Canvas) -> None:
        lags, bound = (
            np.repeat(table.index, 2) + np.tile([-0.5, 0.5], len(table)),
            np.repeat(table["bound"], 2),
        )
        canvas.band(lags, -bound, bound, Look(GREY))
        canvas.level(0)
        canvas.spans(table.index, 0 * table["bound"], table["correlation"], _look(context), 3, upright=True)
        canvas.whole_numbers(canvas.axes.xaxis)

    tables = {name: _correlations(table) for name, table in _series(context).items()}
    panels = [
        Panel(name, "lag, in steps", "correlation", partial(one, x)) for name, x in tables.items() if len(x)
    ]
    caption = (
        "Of the one-step residuals. Bars well outside the grey band mean that the model misses some memory."
    )
    return Chart("Autocorrelation", caption, panels, 3)


def normality(context: ReportContext) -> Chart | None:
    def one(table: pd.DataFrame, canvas: Canvas) -> None:
        z = np.sort(table.to_numpy()[np.isfinite(table.to_numpy())])
        ranks = np.unique(np.linspace(1, z.size, 200).round())
        ends = (
            special.ndtri(special.betaincinv(ranks, z.size + 1 - ranks, share)) for share in (0.025, 0.975)
        )
        expected = special.ndtri((np.arange(z.size) + 0.5) / z.size)
        canvas.band(expected[ranks.astype(int) - 1], next(ends), next(ends), Look(GREY))
        canvas.points(expected, z, _look(context), size=3)

    panels = [
        Panel(name, "normal quantile", "residual", partial(one, x)) for name, x in _series(context).items()
    ]
    caption = (
        "Sorted residuals against a normal sample's. Ends that leave the grey band mean outliers or heavy "
        "tails."
    )
    return Chart("Normal probability plot", caption, panels, 3)
