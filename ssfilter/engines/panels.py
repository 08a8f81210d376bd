"""Any engine over a panel: the likelihood is the product over its groups."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssfilter.engines.interrupts import in_parallel
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation, MonteCarloError, States
from ssfilter.engines.registry import EngineEntry
from ssfilter.engines.sampling.replicates import LARGEST_SE
from ssfilter.errors import EngineError
from ssfilter.results.coded_warnings import Code, CodedWarning, prefixed

# How many rows an engine that can take several groups at once is given. It must not depend on the threads.
_STACKED_ROWS = 1000


def _stacked(groups: list[slice]) -> list[slice]:
    stacks = groups[:1]
    for group in groups[1:]:
        if stacks[-1].stop - stacks[-1].start < _STACKED_ROWS:
            stacks[-1] = slice(stacks[-1].start, group.stop)
        else:
            stacks.append(group)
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
    """Of a weighted sum of independent estimates."""
    errors = np.concatenate([share * one.errors for one, share in zip(each, shares, strict=True)])
    slopes = [
        share * x for one, share in zip(each, shares, strict=True) if (x := one.gradient_errors) is not None
    ]
    se = None if each[0].se is None else float(np.linalg.norm(errors))
    doubts = first_few(
        [prefixed(place, doubt) for one, place in zip(each, places, strict=True) for doubt in one.doubts]
    )
    return MonteCarloError(
        particles=max(one.particles for one in each),
        replicates=each[0].replicates,
        se=se,
        sd=None if se is None else max(one.sd or 0.0 for one in each),
        doubts=doubts
        or (CodedWarning(Code.MONTE_CARLO_ERROR, f"its standard error is {se:.2f}"),)
        * ((se or 0.0) >= LARGEST_SE)
        if se
        else doubts[:1],
        collapsed=any(one.collapsed for one in each),
        errors=errors,
        gradient_errors=np.vstack(slopes) if slopes else None,
        undefined=max(one.undefined for one in each),
    )


def product(parts: Sequence[Evaluation], places: Sequence[str]) -> Evaluation:
    """`places` begin the doubts about each part."""

    def every(name: str) -> list:
        values = [getattr(part, name) for part in parts]
        return [] if any(value is None for value in values) else values

    states = None
    if each := every("states"):
        last = None if any(one.last is None for one in each) else [x for one in each for x in one.last]
        states = States(np.vstack([one.mean for one in each]), np.vstack([one.cov for one in each]), last)
    monte_carlo = add_errors(errors, [1.0] * len(parts), places) if (errors := every("monte_carlo")) else None
    if monte_carlo and all(error.effective is not None for error in errors):
        monte_carlo = replace(monte_carlo, effective=np.concatenate([error.effective for error in errors]))
    return Evaluation(
        loglik=math.fsum(every("loglik")),
        gradient=np.sum(slopes, axis=0) if (slopes := every("gradient")) else None,
        mode=np.vstack(modes) if (modes := every("mode")) else None,
        states=states,
        monte_carlo=monte_carlo,
        quadrature_error=sum(tolerances) if (tolerances := every("quadrature_error")) else None,
        nodes=np.vstack(nodes) if (nodes := every("nodes")) else None,
        iterations=sum(every("iterations")),
        warnings=tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))[:3],
    )


def near_part(near: Evaluation | None, rows: slice) -> Evaluation | None:
    return near and Evaluation(near.loglik, mode=None if near.mode is None else near.mode[rows])


def group_name(problem: Problem, step: int) -> str:
    return problem.place(step).rpartition(f", {problem.time.names[-1]} ")[0]


class Panel:
    """An engine for each group, or for each run of groups if it can take several at once, which is faster."""

    def __init__(self, entry: EngineEntry, problem: Problem, options: EngineOptions) -> None:
        make, stacks = entry.make, entry.stacks_groups or not (entry.samples or problem.trace.diffuse.any())
        self.problem, self.workers = problem, options.workers
        self.parts = _stacked(problem.groups) if stacks else problem.groups
        own = replace(options, parts=options.parts * len(self.parts))
        if len(self.parts) >= 2 * self.workers:
            own = replace(own, threads=1)
        self.engines: list[Engine] = [
            make(problem.part(rows), replace(own, key=(*own.key, k))) for k, rows in enumerate(self.parts)
        ]
        self.has_gradient = self.engines[0].has_gradient
        # Threads gain nothing on work that is mostly Python's.
        is_heavy = entry.samples or problem.steps * problem.size > 100 * len(self.parts)
        self.workers = self.workers if (is_heavy and own.threads == 1) or stacks else 1

    def evaluate(
        self,
        values: np.ndarray,
        *,
        gradient: bool = False,
        states: bool = False,
        near: Evaluation | None = None,
    ) -> Evaluation:
        def one(k: int) -> Evaluation:
            rows = self.parts[k]
            try:
                return self.engines[k].evaluate(
                    values, gradient=gradient, states=states, near=near_part(near, rows)
                )
            except EngineError as error:
                name = group_name(self.problem, rows.start)
                is_placed = f"{self.problem.time.names[0]} " in str(error) or len(self.parts) < len(
                    self.problem.groups
                )
                raise EngineError(str(error) if is_placed else f"In {name}: {error}") from None

        # The first part goes alone, so that whatever must be compiled is compiled once, on this thread.
        found = [
            one(0),
            *in_parallel(one, range(1, len(self.parts)), self.workers if len(self.parts) > 2 else 1),
        ]
        places = [
            f"in {group_name(self.problem, rows.start)}, "
            if part.monte_carlo and part.monte_carlo.doubts
            else ""
            for rows, part in zip(self.parts, found, strict=True)
        ]
        return product(found, places)
