"""What a fit reports of counts and categories: probabilities, whole intervals, and the likeliest path."""

import numpy as np
import pandas as pd

from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import States
from ssfilter.inference.derived_averages import TAIL
from ssfilter.optimise.maximum import Maximum

# A count's table of probabilities leaves out the values at its ends that never have this much.
_LEAST_SHOWN = 1e-9


def whole_intervals(
    states: States, element: int, variance: np.ndarray, is_category: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """An element's quantiles, moved outwards for the part of its `variance` that the parameters add.

    An engine that takes the state as normal has no quantiles, and its intervals are only rounded. The result
    is None if the element is not whole after all, as when a column of fractions is added to it.
    """
    mean, conditional = states.mean[:, element], states.cov[:, element, element]
    least, most = np.where(mean > -0.5, 0.0, -np.inf), np.full(mean.size, np.inf)
    if states.probabilities:
        table = states.probabilities[element]
        values, mass = table.columns.to_numpy(), table.to_numpy()
        cumulative, is_possible = mass.cumsum(axis=1), mass > 0
        low, high = (values[(cumulative >= share).argmax(axis=1)] for share in (TAIL, 1 - TAIL))
        least, most = values[is_possible.argmax(axis=1)], values[::-1][is_possible[:, ::-1].argmax(axis=1)]
    elif states.draws is not None:
        draws = states.draws[:, element]
        if (draws != np.round(draws)).any():
            return None
        low, high = np.quantile(draws, [TAIL, 1 - TAIL], axis=1, method="inverted_cdf")
        least = np.full(mean.size, 0.0 if draws.min() >= 0 else -np.inf)
    else:
        low, high, conditional = mean, mean, 0 * conditional
    added = 0 * variance if is_category else 4 * np.maximum(variance - conditional, 0.0)
    below, above = np.maximum(mean - low, 0.0), np.maximum(high - mean, 0.0)
    low, high = low + below - np.sqrt(below**2 + added), high - above + np.sqrt(above**2 + added)
    return np.round(low).clip(least, most) + 0.0, np.round(high).clip(least, most) + 0.0


def probability_tables(problem: Problem, maximum: Maximum) -> dict[str, pd.DataFrame]:
    """`Fit.probabilities`."""
    states, trace, tables = maximum.evaluation.states, problem.trace, {}
    for element in np.flatnonzero(trace.discrete).tolist() if states else ():
        assert states is not None
        values = np.arange(trace.categories.get(element, 0))
        if states.probabilities:
            table = states.probabilities[element]
            if not values.size:
                shown = table.columns.to_numpy()[(table.to_numpy() > _LEAST_SHOWN).any(axis=0)]
                values = np.arange(shown.min(), shown.max() + 1)
            mass = (
                table
                if np.array_equal(table.columns, values)
                else table.reindex(columns=values, fill_value=0.0)
            ).to_numpy()
        elif values.size and states.draws is not None:
            mass = np.column_stack([(states.draws[:, element] == value).mean(axis=1) for value in values])
        else:
            continue
        tables[trace.state_names[element]] = pd.DataFrame(mass, problem.time, values)
    return tables


def likeliest_path(problem: Problem, maximum: Maximum) -> pd.DataFrame | None:
    """`Fit.likeliest_path`."""
    states, trace = maximum.evaluation.states, problem.trace
    if states is None or states.likeliest is None:
        return None
    columns = zip(trace.state_names, states.likeliest.T, trace.discrete, strict=True)
    return pd.DataFrame(
        {name: x.astype(np.int64) if is_whole else x for name, x, is_whole in columns}, problem.time
    )
