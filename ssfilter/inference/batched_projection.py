"""Projecting a series beyond its data, in batches of draws that share their parameter values.

An engine finds the last states again at each batch's values. `parameter_draws.engine_at_draws` says when.
"""

import contextlib
from dataclasses import replace

import numpy as np

from ssfilter.engines.factory import engine_at_effect, make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Engine, Evaluation, States
from ssfilter.errors import EngineError
from ssfilter.inference.parameter_draws import ParameterDraws, balanced_normal, left_out_warnings
from ssfilter.inference.projection import Projection, drawn_states
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.optimise.maximum import Maximum

_PARTICLES = 2000


class BatchedProjection(Projection):
    """There is a batch for each of the `draws`. Without an `engine`, the last states are only shifted.

    A posterior gives each batch's own, as `last`.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: ParameterSet,
        maximum: Maximum,
        count: int,
        rng: np.random.Generator,
        draws: ParameterDraws,
        engine: str | None,
        last: np.ndarray | None = None,
    ) -> None:
        self._batches = np.array_split(np.arange(count), len(draws.deviations))
        self._sizes = [batch.size for batch in self._batches]
        self.warnings = list(draws.warnings)
        last = None if last is None else last.repeat(self._sizes, axis=2)
        super().__init__(
            problem, parameters, maximum, draws.deviations.repeat(self._sizes, axis=0), last=last
        )
        self._batch_values = np.ascontiguousarray(parameters.many_natural(maximum.point + draws.deviations).T)
        #: By batch and group, the effect of the group's population.
        self._effects = np.zeros((len(self._batches), problem.group_count))
        starts = np.array([group.start for group in problem.groups])
        for rows in problem.populations if self.trace.across else ():
            noise, t = rng.permutation(balanced_normal(rng, len(self._batches), 1))[:, 0], rows.start
            effects = self._smoothed.mean[t, -1] + draws.deviations @ self._sensitivity[t, -1]
            effects += noise * np.sqrt(self._smoothed.cov[t, -1, -1])
            self._effects[:, (rows.start <= starts) & (starts < rows.stop)] = effects[:, None]
        self._last = self._last_by_batch(engine, rng) if engine else None

    def _last_by_batch(self, name: str, rng: np.random.Generator) -> list[list[States]]:
        """For each batch and group, the distribution of the last state."""
        options = EngineOptions(
            particles=_PARTICLES, replicates=1, needs_only_last=True, seed=int(rng.integers(2**62))
        )
        problem, lengths = self.problem, [group.stop - group.start for group in self.problem.groups]
        engine: Engine | None = None
        lasts: dict[int, list[States]] = {}
        for k, (values, effects) in enumerate(zip(self._batch_values, self._effects, strict=True)):
            if self.trace.across:
                engine = engine_at_effect(name, problem, replace(options, key=(k,)), effects.repeat(lengths))
            engine = engine or make_engine(name, problem, replace(options, key=(0,)))
            near = Evaluation(0.0) if self.trace.processes else self._near
            with contextlib.suppress(EngineError):
                if np.isfinite(values).all() and (
                    states := engine.evaluate(values, states=True, near=near).states
                ):
                    lasts[k] = [states.at_last_row(problem, group) for group in range(len(lengths))]
        # Where no state explains the data, the parameters are impossible, and another batch takes the place.
        if not lasts:
            raise EngineError("No state explains the data at any of the parameters that were drawn.")
        chosen = [k if k in lasts else int(rng.choice(list(lasts))) for k in range(len(self._batches))]
        self.warnings += left_out_warnings(len(lasts), len(chosen))
        self._batch_values, self._effects = self._batch_values[chosen], self._effects[chosen]
        self._values = list(self._batch_values.repeat(self._sizes, axis=0).T)
        return [lasts[k] for k in chosen]

    def last_states(self, group: int, rng: np.random.Generator | None) -> np.ndarray:
        assert rng is not None
        if self._last is None:
            states = super().last_states(group, rng)
            if not self.trace.processes or self._given_last is not None:
                return states
        else:
            each = zip(self._last, self._sizes, strict=True)
            states = np.vstack([drawn_states(last[group], self.trace, size, rng) for last, size in each]).T
        if not self.trace.across:
            return states
        return np.vstack([states[: self.trace.size], self._effects[:, group].repeat(self._sizes)])
