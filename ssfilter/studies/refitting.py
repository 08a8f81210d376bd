"""A fit in a form that other processes can take up, to fit it again to other data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.diagnostics.refit import restart_from, try_fit, without_lost_parameters
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.problem import Problem
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitting import Fitted
from ssfilter.inference.setup import Setup, prepare
from ssfilter.model.base import Model
from ssfilter.optimise.options import OptimiserOptions


@dataclass(frozen=True)
class Refitter:
    model: Model
    data: pd.DataFrame
    start: dict[str, float]
    fix: dict[str, float]
    strategy: OptimiserOptions
    engine: str
    options: EngineOptions

    @classmethod
    def of(cls, fit: Fit, origin: Fitted) -> "Refitter":
        setup = origin.setup
        start = dict(zip(setup.parameters.names, restart_from(setup.parameters, origin.maximum), strict=True))
        fix = {name: value for name, value in start.items() if name not in setup.parameters.free_names}
        return cls(*setup.given, start, fix, setup.strategy, fit.engine, replace(origin.options, threads=1))

    @cached_property
    def setup(self) -> Setup:
        return replace(prepare(self.model, self.data, self.start, self.fix, True, self.strategy), warnings=())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "setup"}

    def fit(self, problem: Problem, seed: int = 0) -> Fit:
        """A parameter that has lost its data is fixed."""
        setup = replace(self.setup, problem=problem)
        if not np.array_equal(problem.seen, self.setup.problem.seen):
            setup = without_lost_parameters(setup)
        return try_fit(setup, self.engine, replace(self.options, seed=seed))
