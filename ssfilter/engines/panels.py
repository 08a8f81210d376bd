"""Any engine over a panel. The groups are independent, so the likelihood is the product of theirs."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.engines.interrupts import in_parallel
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import LocatedError, Problem
from ssfilter.engines.protocol import Engine, Evaluation, ModeSummary, MonteCarloError, States
from ssfilter.engines.registry import EngineEntry
from ssfilter.engines.sampling.pooling import AllParticlesLost
from ssfilter.errors import EngineError, ModelFault, TooLarge
from ssfilter.results.coded_warnings import Code, CodedWarning, prefixed
from ssfilter.tolerances import LARGEST_SE

# How many rows an engine that can take several groups at once is given. It must not depend on the threads.
_STACKED_ROWS = 2000
# A part with no more state values than this is mostly Python's work, on which threads gain nothing.
_LIGHT_PART = 100
_MOST_WARNINGS = 3


def _stacked(problem: Problem) -> list[slice]:
    """Consecutive groups, joined into runs of at least `_STACKED_ROWS` rows, apart from the last."""
    ends, stacks, start = np.append(problem.first_rows, problem.steps), [], 0
    while start < problem.steps:
        stop = int(ends[min(int(np.searchsorted(ends, start + _STACKED_ROWS)), ends.size - 1)])
        stacks.append(slice(start, stop))
        start = stop
    return stacks


def first_few(doubts: Sequence[CodedWarning]) -> tuple[CodedWarning, ...]:
    """The first two distinct doubts, and a count of the rest."""
    distinct = tuple(dict.fromkeys(doubts))
    if len(distinct) <= 2:
        return distinct
    return (*distinct[:2], CodedWarning(distinct[2].code, f"and likewise {len(distinct) - 2} more time(s)"))


def add_errors(
    each: Sequence[MonteCarloError], shares: Sequence[float], places: Sequence[str]
) -> MonteCarloError:
    """The error of a sum of independent estimates, weighted by `shares`. `places` begin each one's doubts."""
    weighted = list(zip(each, shares, strict=True))
    errors = np.concatenate([share * one.errors for one, share in weighted])
    gradient_errors = [
        share * one.gradient_errors for one, share in weighted if one.gradient_errors is not None
    ]
    se = None if each[0].se is None else float(np.linalg.norm(errors))
    doubts = first_few(
        [prefixed(place, doubt) for one, place in zip(each, places, strict=True) for doubt in one.doubts]
    )
    if not se:  # with one replicate, every part has the same doubt
        doubts = doubts[:1]
    elif not doubts and se >= LARGEST_SE:
        doubts = (CodedWarning(Code.MONTE_CARLO_ERROR, f"its standard error is {se:.2f}"),)
    return MonteCarloError(
        particles=max(one.particles for one in each),
        replicates=each[0].replicates,
        se=se,
        sd=None if se is None else max(one.sd or 0.0 for one in each),
        doubts=doubts,
        collapsed=any(one.collapsed for one in each),
        errors=errors,
        gradient_errors=np.vstack(gradient_errors) if gradient_errors else None,
        undefined=max(one.undefined for one in each),
    )


def _of_every(parts: Sequence[Any], name: str) -> list:
    """That field of every part, or nothing if any part lacks it."""
    values = [getattr(part, name) for part in parts]
    return [] if any(value is None for value in values) else values


def _draws(each: Sequence[States]) -> np.ndarray | None:
    """The parts' draws one after another, thinned evenly to the fewest that any has."""
    draws = [one.draws for one in each if one.draws is not None]
    if len(draws) < len(each):
        return None
    shares = (np.arange(count := min(one.shape[2] for one in draws)) + 0.5) / count
    return np.vstack([one[:, :, (shares * one.shape[2]).astype(int)] for one in draws])


def _join_states(each: Sequence[States]) -> States:
    every = partial(_of_every, each)
    lasts, tables, paths = every("last"), every("probabilities"), every("likeliest")
    probabilities = {
        element: pd.concat([one[element] for one in tables], ignore_index=True).fillna(0.0).sort_index(axis=1)
        for element in (tables[0] if tables else ())
    }
    return States(
        np.vstack(every("mean")),
        np.vstack(every("cov")),
        [last for own in lasts for last in own] or None,
        _draws(each),
        probabilities or None,
        np.vstack(paths) if paths else None,
        any(every("is_partial")),
    )


def _add_modes(each: Sequence[ModeSummary]) -> ModeSummary:
    """Each part's modes beyond its first are counted, and not their combinations."""
    return ModeSummary(
        starts=sum(one.starts for one in each),
        found=1 + sum(one.found - 1 for one in each),
        notable=1 + sum(one.notable - 1 for one in each),
        total=sum(one.total for one in each),
        doubts=first_few([doubt for one in each for doubt in one.doubts]),
    )


def product(parts: Sequence[Evaluation], places: Sequence[str]) -> Evaluation:
    """The evaluation of independent parts together. `places` begin the doubts about each part."""

    every = partial(_of_every, parts)
    states = monte_carlo = None
    if each := every("states"):
        states = _join_states(each)
    if errors := every("monte_carlo"):
        monte_carlo = add_errors(errors, [1.0] * len(parts), places)
        if all(error.effective is not None for error in errors):
            monte_carlo = replace(
                monte_carlo, effective=np.concatenate([error.effective for error in errors])
            )
    gradients, modes, nodes = every("gradient"), every("mode"), every("nodes")
    quadrature_errors = every("quadrature_error")
    return Evaluation(
        loglik=math.fsum(every("loglik")),
        gradient=np.sum(gradients, axis=0) if gradients else None,
        mode=np.vstack(modes) if modes else None,
        states=states,
        monte_carlo=monte_carlo,
        quadrature_error=sum(quadrature_errors) if quadrature_errors else None,
        nodes=np.vstack(nodes) if nodes else None,
        iterations=sum(every("iterations")),
        modes=_add_modes(every("modes")) if every("modes") else None,
        work=sum(every("work")),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))[
            :_MOST_WARNINGS
        ],
    )


def near_part(near: Evaluation | None, rows: slice) -> Evaluation | None:
    """What an engine for these rows alone can use of an earlier evaluation of the whole."""
    if near is None:
        return None
    return Evaluation(near.loglik, mode=None if near.mode is None else near.mode[rows])


def group_name(problem: Problem, step: int) -> str:
    """What messages call the group of this step, such as "site north"."""
    return problem.place(step).rpartition(f", {problem.time.names[-1]} ")[0]


class Panel:
    """An engine for each *part*: one group, or for speed a run of groups, if the engine can take that."""

    def __init__(self, entry: EngineEntry, problem: Problem, options: EngineOptions) -> None:
        self.problem = problem
        stacks = entry.stacks_groups or not (entry.samples or problem.trace.diffuse.any())
        self.parts = _stacked(problem) if stacks else problem.groups
        workers, make = options.workers, entry.make
        options = replace(options, parts=options.parts * len(self.parts))
        if len(self.parts) >= 2 * workers:  # the threads then share out the parts, and not each part's work
            options = replace(options, threads=1)
        self.engines: list[Engine] = [
            make(problem.part(rows), replace(options, key=(*options.key, k)))
            for k, rows in enumerate(self.parts)
        ]
        self.has_gradient = self.engines[0].has_gradient
        is_heavy = entry.samples or problem.steps * problem.size > _LIGHT_PART * len(self.parts)
        self.workers = workers if stacks or (is_heavy and options.threads == 1) else 1

    def _in_group(self, error: EngineError, rows: slice) -> EngineError:
        """The error with its group's name in front, unless it names its row, or the group is not known."""
        if isinstance(error, ModelFault | TooLarge):
            return error
        if isinstance(error, LocatedError) or len(self.parts) < self.problem.group_count:
            return type(error)(str(error)) if isinstance(error, AllParticlesLost) else EngineError(str(error))
        return EngineError(f"In {group_name(self.problem, rows.start)}: {error}")

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        def evaluate_part(k: int) -> Evaluation:
            rows = self.parts[k]
            try:
                return self.engines[k].evaluate(
                    values, gradient=gradient, states=states, near=near_part(near, rows)
                )
            except EngineError as error:
                raise self._in_group(error, rows) from None

        # The first part goes alone, so that whatever must be compiled is compiled once, on this thread.
        evaluations = [evaluate_part(0), *in_parallel(evaluate_part, range(1, len(self.parts)), self.workers)]
        places = [
            f"in {group_name(self.problem, rows.start)}, "
            if part.monte_carlo and part.monte_carlo.doubts
            else ""
            for rows, part in zip(self.parts, evaluations, strict=True)
        ]
        return product(evaluations, places)
