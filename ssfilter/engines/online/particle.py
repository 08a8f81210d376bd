"""The bootstrap filter row by row."""

import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ssfilter.engines.forward import WeightedPoints
from ssfilter.engines.online.stepper import Stepper
from ssfilter.engines.problem import Problem
from ssfilter.engines.sampling.bootstrap import EXTRA_OBSERVED_ROWS, BootstrapFilter
from ssfilter.engines.sampling.particle_rows import WeightedParticles
from ssfilter.engines.sampling.weights import WeightSummary
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.tolerances import LEAST_FILTER_ESS

# Distinct values are counted once in this many rows, since that needs a sort.
_COUNTING_INTERVAL = 16


class ParticleStepper(Stepper[WeightedParticles]):
    samples, checking_interval = True, 8
    engine: BootstrapFilter

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        # A simulator notes its faults in arrays that copies of a filter share.
        self._lock = threading.Lock()
        is_random = [one.noise_count > 0 for one in self.trace.initial for _ in range(one.size)]
        self._is_spread = np.array(is_random) & ~self.trace.discrete

    def start(self, problem: Problem) -> tuple[WeightedParticles | None, bool]:
        """The proposal for a diffuse first state improves with each of the first few observed rows."""
        diffuse = self.engine.diffuse_count
        if problem.seen.sum() < diffuse:
            return None, False
        engine = self.make(problem, self.options)
        (state,) = deque(engine.run_by_rows(self.values), maxlen=1)
        is_settled = not diffuse or problem.seen.any(axis=1).sum() >= problem.size + EXTRA_OBSERVED_ROWS
        setup = state.setup._replace(draws=self.engine.draws, rows=state.setup.rows[-1:].copy())
        return state._replace(setup=setup), bool(is_settled)

    def step(self, state: WeightedParticles, row: np.ndarray) -> WeightedParticles:
        with self._lock:
            return self.engine.checked(state.next(row), 0)

    def loglik(self, state: WeightedParticles) -> float:
        return state.filtered()[1]

    def distribution(self, state: WeightedParticles) -> WeightedPoints:
        return WeightedPoints(state.points.copy(), state.filtered()[0], discrete=self.trace.discrete)

    def _doubts(self, state: WeightedParticles) -> Iterator[tuple[Code, str]]:
        count, summary = state.setup.particle_count, state.summary
        if summary.ess < min(LEAST_FILTER_ESS, count):
            yield (
                Code.PARTICLES_COLLAPSED,
                f"The particles collapsed to {summary.ess:.1f}. What is shown here and soon after is "
                "unreliable.",
            )
        elif state.t % _COUNTING_INTERVAL == _COUNTING_INTERVAL - 1:
            for i in np.flatnonzero(self._is_spread):
                if (distinct := np.unique(state.points[i]).size) < min(LEAST_FILTER_ESS, count / 2):
                    yield (
                        Code.SAMPLER_UNRELIABLE,
                        f"The particles have only {distinct} value(s) of {self.trace.state_names[i]}. Unless "
                        "it is known exactly, its noise is too small for a particle filter, and it is "
                        "unreliable.",
                    )
        if summary.undefined:
            share = f"{100 * summary.undefined / count:.2g}%"
            yield Code.UNDEFINED_VALUES, f"The density was undefined (NaN) for {share} of the particles."

    def warnings(self, state: WeightedParticles) -> Sequence[CodedWarning]:
        return [CodedWarning(*doubt) for doubt in self._doubts(state)]

    def _parts(self, state: WeightedParticles) -> dict[str, np.ndarray]:
        particles, count = state.particles, state.setup.particle_count
        return {
            "points": state.points,
            "log_weights": particles.drawn[state.setup.draws.log_density, :count],
            "weights": particles.weights[:count],
        }

    def stored(self, state: WeightedParticles) -> dict[str, Any]:
        particles, count = state.particles, state.setup.particle_count
        return self._parts(state) | {
            "step": state.t,
            "earlier_loglik": state.earlier_loglik,
            "summary": state.summary._asdict(),
            "initial_weight_at": state.setup.initial_weight_at,
            "initial_log_weights": particles.initial_log_weight[:count]
            if state.t < state.setup.initial_weight_at
            else [],
            # As text, since other readers of JSON would round them.
            "random_positions": [str(particles.counter[0]), str(particles.blocks_position)],
        }

    def restored(self, stored: Mapping[str, Any]) -> WeightedParticles:
        setup, particles = self.engine.new_run(self.values, with_proposal=False)
        setup, t = setup._replace(initial_weight_at=int(stored["initial_weight_at"])), int(stored["step"])
        counter, blocks_position = np.array(list(map(int, stored["random_positions"])), dtype=np.uint64)
        initial = np.zeros_like(particles.weights)
        if t < setup.initial_weight_at:
            initial[: setup.particle_count] = stored["initial_log_weights"]
        particles = particles._replace(
            counter=np.array([counter]), blocks_position=blocks_position, initial_log_weight=initial
        )
        summary = WeightSummary(**stored["summary"])
        state = WeightedParticles(setup, t, particles, summary, float(stored["earlier_loglik"]))
        for name, part in self._parts(state).items():
            part[:] = np.reshape(stored[name], part.shape)
        # Resampling trusts these, and would write beyond its arrays.
        if (
            t < 0
            or particles.weights.min() < 0
            or not np.isclose(particles.weights.sum(), summary.total, 1e-9, 0)
        ):
            raise ValueError("its weights do not add up")
        return state
