"""The forward filter: what is known at each row from the data so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd

from ssfilter.engines.factory import forward_steps
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.problem import Problem
from ssfilter.engines.registry import engine_entry
from ssfilter.errors import InputError
from ssfilter.inference.faults import explained
from ssfilter.inference.setup import prepare, unused_settings
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values
from ssfilter.results import text

FORWARD_ENGINES = ("particle", "grid", "ekf", "ukf")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Filtered:
    """`steps` has each row's log-likelihood given the earlier rows, and a sampler's effective sample size.

    `states` has a table for each element: its mean, sd and quantiles, which are NaN while it is diffuse.
    """

    engine: str
    loglik: float
    steps: pd.DataFrame
    states: dict[str, pd.DataFrame]
    warnings: list[str]

    def __repr__(self) -> str:
        head = f"Filtered by {self.engine}\nLog-likelihood {text.loglik_text(self.loglik, None)}"
        both = pd.concat({"steps": self.steps, **self.states}, axis=1)
        return text.report(head, repr(both), text.warning_lines(self.warnings))


def collapse_notes(problem: Problem, sizes: np.ndarray) -> list[str]:
    if not (few := sizes < 50).any():
        return []
    step = int(np.nanargmin(sizes))
    return [
        f"The particles collapsed in {few.sum()} row(s), at worst to {sizes[step]:.1f} at "
        f"{problem.place(step)}. "
        "What is shown there and soon after is unreliable."
    ]


def filtered(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str = "particle",
    parameters: Values = None,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    **settings: Unpack[Settings],
) -> Filtered:
    """One forward pass at `parameters`, by the engine particle, grid, ekf or ukf."""
    engine_entry(engine)
    if engine not in FORWARD_ENGINES:
        raise InputError(
            f"The engine {engine} uses all the data at once. To filter, use {', '.join(FORWARD_ENGINES)}."
        )
    shares, options = np.array(quantiles, dtype=float).ravel(), EngineOptions.of(settings)
    if not ((shares > 0) & (shares < 1)).all():
        raise InputError(f"quantiles must lie between 0 and 1, and are {quantiles!r}.")
    setup = prepare(model, data, parameters, None, to_estimate=False)
    problem, values = setup.problem, setup.parameters.values
    if problem.trace.across:
        raise InputError(f"{problem.trace.varying[0]} varies, and a forward filter cannot integrate it out.")
    steps, states = (
        np.full((problem.steps, 2), np.nan),
        np.full((problem.size, problem.steps, 2 + shares.size), np.nan),
    )
    with explained(problem, values, setup.warnings):
        for t, step in enumerate(forward_steps(engine, problem, options, values)):
            steps[t] = step.loglik, step.effective_size
            if known := step.filtered:
                states[:, t] = np.column_stack([known.mean, known.sd, known.quantiles(shares)])
    columns, notes = ["mean", "sd", *shares.tolist()], [*setup.warnings, *unused_settings([engine], options)]
    if engine == "particle" and (options.replicates or options.precision):
        notes.append("This is one run, so replicates and precision have no effect. Give particles.")
    return Filtered(
        engine=engine,
        loglik=float(steps[:, 0].sum()),
        steps=pd.DataFrame(steps, problem.time, ["loglik", "effective_size"]),
        states={
            name: pd.DataFrame(x, problem.time, columns)
            for name, x in zip(problem.trace.state_names, states, strict=True)
        },
        warnings=notes + collapse_notes(problem, steps[:, 1]),
    )
