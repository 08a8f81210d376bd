"""Maximum likelihood with one engine."""

import contextlib
import math
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.engines import engine_named
from ssfilter.engines.protocol import Evaluation, Sampling
from ssfilter.errors import EngineError
from ssfilter.inference import uncertainty
from ssfilter.inference.clock import timed
from ssfilter.inference.diagnosis import explained
from ssfilter.inference.maximum import Maximum, maximise
from ssfilter.inference.results import Fit
from ssfilter.inference.sampled_maximum import maximise_by_score
from ssfilter.inference.setup import Setup, prepare, unused_settings
from ssfilter.inference.surface import Surface, Visit
from ssfilter.model.base import Model
from ssfilter.model.parameters import Values


def _other_mode(surface: Surface, maximum: Maximum) -> list[str]:
    """A search follows one mode of the states. Say so if a fresh start at its end finds another."""
    visit = maximum.visit
    if visit.evaluation.mode is None:
        return []
    try:
        fresh = surface.engine.evaluate(surface.parameters.natural(visit.point)[0]).loglik
    except EngineError:
        return []
    if abs(fresh - visit.loglik) < 0.01:
        return []
    return [
        "The states have more than one mode, and this approximation sees only one. From the first guess of "
        f"the states, the same parameters give a log-likelihood of {fresh:.2f}."
    ]


class Fitter:
    """Fits one setup with any engines, each at most once."""

    def __init__(self, setup: Setup, sampling: Sampling) -> None:
        self.setup, self.sampling = setup, sampling
        self._surfaces: dict[str, Surface] = {}
        self._maxima: dict[str, Maximum] = {}

    def surface(self, engine: str) -> Surface:
        if engine not in self._surfaces:
            made = engine_named(engine)(self.setup.problem, self.sampling)
            self._surfaces[engine] = Surface(made, self.setup.parameters)
        return self._surfaces[engine]

    def maximum(self, engine: str) -> Maximum:
        """Raises `EngineError` if the engine cannot even start."""
        if engine not in self._maxima:
            with progress.task(f"Fitting with {engine}"):
                self._maxima[engine] = self._search(self.surface(engine))
        return self._maxima[engine]

    def _search(self, surface: Surface) -> Maximum:
        if not surface.engine.has_gradient:
            raise EngineError(
                "This engine evaluates a likelihood but cannot maximise it. To fit by particles, use guided."
            )
        if surface.engine.samples:
            return maximise_by_score(surface, self.surface("laplace"), self._pilot())
        with explained(self.setup.problem, self.setup.parameters.values, self.setup.warnings):
            start = surface.visit(self.setup.parameters.point())
        maximum = maximise(surface, start)
        return replace(maximum, warnings=(*maximum.warnings, *_other_mode(surface, maximum)))

    def improve(self, engine: str, other: str) -> bool:
        """Search again from another engine's estimates if they are higher here, and say whether they were."""
        surface, own, theirs = self.surface(engine), self._maxima.get(engine), self._maxima.get(other)
        if not (own and theirs and own.curvature and theirs.curvature):
            return False
        start = surface.attempt(theirs.visit.point, theirs.visit)
        if start is None or start.loglik < own.visit.loglik + 0.01:
            return False
        if (found := maximise(surface, start)).curvature is None:
            note = f"This is a local maximum: the likelihood is higher at the {other} estimates."
            self._maxima[engine] = replace(own, warnings=(note, *own.warnings))
        else:
            note = (
                f"The given start led to a lower maximum ({own.visit.loglik:.2f}). "
                f"This one was found from the {other} estimates."
            )
            self._maxima[engine] = replace(found, warnings=(note, *found.warnings))
        return True

    def _pilot(self) -> Maximum:
        laplace = self.maximum("laplace")
        with contextlib.suppress(EngineError):
            if laplace.curvature is None and self.maximum("ekf").curvature:
                return self.maximum("ekf")
        return laplace

    def failure(self, reason: str) -> Maximum:
        nowhere = np.full(len(self.setup.parameters.free_names), np.nan)
        return Maximum(Visit(nowhere, Evaluation(math.nan), nowhere), None, (reason,))

    def result(self, engine: str, maximum: Maximum, seconds: dict[str, float]) -> Fit:
        setup, found = self.setup, maximum.visit.evaluation
        derived = uncertainty.derived_tables(setup.problem, setup.parameters, maximum)
        undefined = [
            f"The derived quantity {name} is undefined or has no log in {gaps.sum()} row(s), "
            f"first at {setup.problem.place(int(gaps.argmax()))}."
            for name, table in derived.items()
            if (gaps := uncertainty.undefined(table, setup.problem.trace.derived[name])).any()
        ]
        return Fit(
            model=setup.model,
            engine=engine,
            loglik=found.loglik,
            loglik_se=found.se,
            converged=maximum.curvature is not None,
            max_gradient=float(abs(maximum.visit.gradient).max(initial=0.0)),
            observations=int(setup.problem.seen.sum()),
            parameters=uncertainty.parameter_table(setup.parameters, maximum),
            covariance=uncertainty.covariance_table(setup.parameters, maximum),
            states=uncertainty.state_tables(setup.problem, maximum),
            derived=derived,
            warnings=[*maximum.warnings, *found.warnings, *undefined, *setup.warnings],
            seconds=seconds,
        )


def fit(
    model: Model,
    data: pd.DataFrame,
    *,
    engine: str = "laplace",
    start: Values = None,
    fix: Values = None,
    particles: int | None = None,
    replicates: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> Fit:
    """Maximise the likelihood with `engine`: "laplace", "ekf" or "guided".

    `start` and `fix` map names of parameters, or of single elements such as "sd[catch]", to values.
    The last four arguments are for the particle engines.
    """
    engine_named(engine)
    sampling = Sampling(particles, replicates, seed, threads)
    with timed() as seconds:
        fitter = Fitter(prepare(model, data, start, fix, to_estimate=True), sampling)
        result = fitter.result(engine, fitter.maximum(engine), seconds)
    result.warnings.extend(unused_settings([engine], sampling))
    if not result.converged:
        warnings.warn(result.warnings[0], stacklevel=2)
    return result
