"""Tests of whether residuals are independent standard normal numbers."""

import math

import numpy as np
import pandas as pd
from scipy import special

TESTS = ["count", "mean", "sd", "p_bias", "p_autocorrelation", "p_normality", "p_heteroskedasticity"]
_FEWEST_TESTED, _MOST_LAGS, _FEWEST_PAIRS = 8, 10, 5


def _ljung_box(residuals: np.ndarray, groups: list[slice]) -> float:
    """The p-value of Ljung and Box's test, from the pairs that lie within one group and have no gap."""
    from statsmodels.tsa.stattools import acf

    count = int(np.isfinite(residuals).sum())
    lags = min(_MOST_LAGS, count // 5)
    boundaries = np.repeat([group.start for group in groups[1:]], lags).astype(int)
    separated = np.insert(residuals, boundaries, np.nan)
    pairs = np.array([np.isfinite(separated[lag:] * separated[:-lag]).sum() for lag in range(1, lags + 1)])
    usable = pairs >= _FEWEST_PAIRS
    correlations = acf(separated, nlags=lags, missing="conservative", fft=False)[1:][usable]
    if not correlations.size:
        return math.nan
    return special.chdtrc(correlations.size, count * (count + 2) * (correlations**2 / pairs[usable]).sum())


def _tests(residuals: np.ndarray, groups: list[slice]) -> dict[str, float]:
    from statsmodels.stats.stattools import jarque_bera
    from statsmodels.stats.weightstats import DescrStatsW
    from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

    known = residuals[np.isfinite(residuals)]
    tests = dict.fromkeys(TESTS, math.nan) | {"count": known.size}
    if known.size > 1:
        tests |= {"mean": known.mean(), "sd": known.std(ddof=1)}
    if known.size >= _FEWEST_TESTED:
        tests |= {
            "p_bias": DescrStatsW(known).ttest_mean()[1],
            "p_autocorrelation": _ljung_box(residuals, groups),
            "p_normality": jarque_bera(known)[1],
            "p_heteroskedasticity": breakvar_heteroskedasticity_test(known)[1],
        }
    return tests


def residual_tests(table: pd.DataFrame, groups: list[slice]) -> pd.DataFrame:
    """A row of `TESTS` for each column of residuals. `groups` has the rows of each independent series."""
    rows = [_tests(residuals, groups) for residuals in table.to_numpy().T]
    return pd.DataFrame(rows, table.columns, TESTS).astype({"count": int})
