"""How any kind of one-step residuals is checked: its tests, its autocorrelation and its normality."""

import math
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ssfilter.report import sections
from ssfilter.report.canvas import Canvas, Chart, Panel
from ssfilter.report.style import GREY, Style
from ssfilter.report.tables import Table, page_table

_MOST_LAGS = 20
#: A lag with fewer pairs of residuals than this is not shown.
_FEWEST_PAIRS = 5
#: The band of a normal probability plot is computed at this many ranks.
_BAND_POINTS = 200


def failed_tests_finding(tests: pd.DataFrame) -> Iterator[str]:
    """`tests` is a table like `Residuals.tests`."""
    p_values = tests.filter(regex="^p_").stack().dropna()
    if p_values.size:
        failed = (p_values < 0.01).to_numpy().sum()
        yield (
            f"{failed} of {p_values.size} tests of the one-step residuals fail at the 1% level; chance alone "
            f"gives {0.01 * p_values.size:.2g} on average."
        )


def _p_value_text(p: float) -> str:
    if math.isnan(p):
        return "-"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def table_of_tests(tests: pd.DataFrame) -> Table:
    shown = tests.copy()
    p_values = tests.filter(regex="^p_").columns
    shown[p_values] = tests[p_values].map(_p_value_text)
    shown.columns = [
        name.removeprefix("p_").replace("heteroskedasticity", "equal spread") for name in shown.columns
    ]
    caption = "The mean should be near 0 and the sd near 1. The last four columns are p-values."
    return page_table(sections.FIT_TO_DATA, "Tests of the one-step residuals", caption, shown, digits=2)


def _autocorrelations(table: pd.DataFrame) -> pd.DataFrame:
    """By lag, with the bound 2 / sqrt(pairs). It pools the pairs that lie within one column and one group."""
    z = table.to_numpy() - np.nanmean(table.to_numpy())
    index = table.index
    groups = pd.factorize(index.droplevel(-1))[0] if isinstance(index, pd.MultiIndex) else np.zeros(len(z))
    rows = {}
    for lag in range(1, min(_MOST_LAGS, max(len(z) // 4, 1)) + 1):
        products = (z[lag:] * z[:-lag])[groups[lag:] == groups[:-lag]]
        pairs = np.isfinite(products).sum()
        if pairs >= _FEWEST_PAIRS:
            rows[lag] = np.nanmean(products) / np.nanmean(z**2), 2 / np.sqrt(pairs)
    return pd.DataFrame(list(rows.values()), list(rows), ["correlation", "bound"])


def _draw_autocorrelations(table: pd.DataFrame, style: Style, canvas: Canvas) -> None:
    # The band is a step function, with a step for each lag.
    edges = np.repeat(table.index, 2) + np.tile([-0.5, 0.5], len(table))
    bound = np.repeat(table["bound"], 2)
    canvas.band(edges, -bound, bound, Style(GREY))
    canvas.reference_line(0)
    canvas.intervals(table.index, np.zeros(len(table)), table["correlation"], style, width=3, vertical=True)
    canvas.whole_numbers(canvas.axes.xaxis)


def autocorrelation_chart(residuals: Mapping[str, pd.DataFrame], style: Style) -> Chart:
    """A panel for each table, whose columns are series of residuals over time."""
    panels = []
    for name, table in residuals.items():
        by_lag = _autocorrelations(table)
        if len(by_lag):
            draw = partial(_draw_autocorrelations, by_lag, style)
            panels.append(Panel(name, "lag, in steps", "correlation", draw))
    caption = (
        "Of the one-step residuals. Bars well outside the grey band mean that the model misses some memory."
    )
    return Chart("Autocorrelation", caption, panels, columns=3)


def _draw_normal_quantiles(table: pd.DataFrame, style: Style, canvas: Canvas) -> None:
    values = table.to_numpy()
    z = np.sort(values[np.isfinite(values)])
    expected = special.ndtri((np.arange(z.size) + 0.5) / z.size)
    # The k-th smallest of n uniform numbers has the distribution Beta(k, n + 1 - k).
    ranks = np.unique(np.linspace(1, z.size, _BAND_POINTS).round())
    low, high = (special.ndtri(special.betaincinv(ranks, z.size + 1 - ranks, p)) for p in (0.025, 0.975))
    canvas.band(expected[ranks.astype(int) - 1], low, high, Style(GREY))
    canvas.points(expected, z, style, size=3)


def normality_chart(residuals: Mapping[str, pd.DataFrame], style: Style) -> Chart:
    """A normal probability plot of all the values in each table."""
    panels = [
        Panel(name, "normal quantile", "residual", partial(_draw_normal_quantiles, table, style))
        for name, table in residuals.items()
    ]
    caption = (
        "Sorted residuals against a normal sample's. Ends that leave the grey band mean outliers or heavy "
        "tails."
    )
    return Chart("Normal probability plot", caption, panels, columns=3)
