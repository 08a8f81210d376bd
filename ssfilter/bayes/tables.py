"""From a posterior's draws to its tables."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilter.bayes.convergence import Mixing, plain_mixing, ranked_mixing
from ssfilter.compiler.log_prior import quantiles
from ssfilter.model.parameter_set import ParameterSet

# The bins in which a report compares a prior with its posterior.
_BINS = 40
#: The name under which a posterior keeps them.
HISTOGRAMS = "prior histograms"


def _summary(draws: np.ndarray, mixing: Mixing, level: float, index: pd.Index) -> pd.DataFrame:
    """`draws` is by quantity and draw. A quantile is one of the draws, so that a count's is whole."""
    count, ordered = draws.shape[1], np.sort(draws, axis=1)
    tail = min(int(count * (1 - level) / 2), count // 2)
    low, median, high = np.where(
        np.isnan(ordered[:, -1:]), np.nan, ordered[:, [tail, count // 2, -1 - tail]]
    ).T
    with np.errstate(all="ignore"):
        moments = {"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1)}
    return pd.DataFrame(moments | {"low": low, "high": high, **mixing._asdict(), "median": median}, index)


def parameter_table(draws: pd.DataFrame, chains: int, level: float) -> pd.DataFrame:
    values = np.ascontiguousarray(draws.to_numpy().T)
    mixing = ranked_mixing(values.reshape(len(values), chains, -1))
    return _summary(values, mixing, level, draws.columns.rename("parameter"))


def time_table(draws: pd.DataFrame, chains: int, level: float) -> pd.DataFrame:
    """From a table by time and draw."""
    values = np.ascontiguousarray(draws.to_numpy())
    return _summary(values, plain_mixing(values.reshape(len(values), chains, -1)), level, draws.index)


def chance_row(outcomes: np.ndarray, chains: int) -> tuple[float, float]:
    """An event's probability, with its error. If it never or always happens, that is one draw's share."""
    (ess,) = plain_mixing(outcomes.reshape(1, chains, -1)).ess
    return float(outcomes.mean()), float(
        outcomes.std() / np.sqrt(ess) if outcomes.std() else 1 / outcomes.size
    )


def prior_table(parameters: ParameterSet, level: float) -> pd.DataFrame:
    rows: dict[str, list[Any]] = {}
    for at in np.flatnonzero(parameters.estimated).tolist():
        name, cdf = parameters.names[at], parameters.prior.marginal_cdf(at)
        description = parameters.prior.descriptions[name]
        ends = np.full(3, np.nan) if cdf is None else quantiles(cdf, 0.5 + np.array([0, -level, level]) / 2)
        rows[name] = [description, *np.where(abs(ends) < 1e-12 * (ends[2] - ends[1]), 0.0, ends)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "median", "low", "high"])
    return table.rename_axis("parameter")


def prior_histograms(parameters: ParameterSet, draws: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each parameter, the density of its `prior` and of its `posterior` in bins from `low` to `high`."""
    tables = {}
    for name, own in draws.items():
        (at,), (first, last) = parameters.positions[str(name)], np.quantile(own, [0.002, 0.998])
        margin = 0.25 * (last - first) or 1e-6 * (abs(first) or 1.0)
        low, high = max(first - margin, parameters.low[at]), min(last + margin, parameters.high[at])
        if not (np.isfinite(high - low) and np.diff(edges := np.linspace(low, high, _BINS + 1)).min() > 0):
            continue
        cdf = parameters.prior.marginal_cdf(at)
        shares = {
            "prior": np.nan if cdf is None else np.diff(cdf(edges)),
            "posterior": np.histogram(own, edges)[0] / len(own),
        }
        densities = {key: share / np.diff(edges) for key, share in shares.items()}
        tables[str(name)] = pd.DataFrame({"low": edges[:-1], "high": edges[1:], **densities})
    return tables
