"""The engines' objectives for one setup. They share a budget of work, and their searches for modes."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssfilter.engines.factory import engine_of, make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import EngineEntry
from ssfilter.errors import EngineError, OverBudget
from ssfilter.inference.setup import Setup
from ssfilter.optimise.budget import Budget
from ssfilter.optimise.objective import Objective


class Objectives:
    """A sampler may have two: its own, and a *rough* one for values that need less precision."""

    def __init__(self, setup: Setup, options: EngineOptions, budget: Budget) -> None:
        self.setup, self.options, self.budget = setup, options, budget
        self._own_options: dict[tuple[str, bool], EngineOptions] = {}
        self._objectives: dict[tuple[str, bool], Objective] = {}
        self._values: dict[tuple[str, bool, bytes], Evaluation | EngineError] = {}
        self._mode_finders: dict[Any, Any] = {}

    def options_of(self, engine: str, is_rough: bool = False) -> EngineOptions:
        return self._own_options.get((engine, is_rough), self.options)

    def set_options(self, engine: str, options: EngineOptions, rough: EngineOptions) -> None:
        """Give a sampler other options than the usual ones, and still others for its rough values."""
        self._own_options[engine, False], self._own_options[engine, True] = options, rough
        self._objectives = {key: one for key, one in self._objectives.items() if key[0] != engine}
        self._values = {key: value for key, value in self._values.items() if key[0] != engine}

    def new(self, engine: str | EngineEntry, options: EngineOptions) -> Objective:
        """Its engine shares its searches for modes with the others."""
        problem, options = self.setup.problem, replace(options, mode_finders=self._mode_finders)
        made = (
            make_engine(engine, problem, options)
            if isinstance(engine, str)
            else engine_of(engine, problem, options)
        )
        return Objective(made, self.setup.parameters, self.budget)

    def _is_distinct(self, engine: str, is_rough: bool) -> bool:
        return is_rough and self.options_of(engine, is_rough) != self.options_of(engine)

    def of(self, engine: str, is_rough: bool = False) -> Objective:
        """The engine's objective, which is made once."""
        key = engine, self._is_distinct(engine, is_rough)
        if key not in self._objectives:
            self._objectives[key] = self.new(engine, self.options_of(*key))
        return self._objectives[key]

    def value(
        self, engine: str, point: np.ndarray, near: Evaluation | None, is_rough: bool = False
    ) -> Evaluation:
        """As `Objective.value`, but computed only once for a point."""
        key = engine, self._is_distinct(engine, is_rough), point.tobytes()
        if key not in self._values:
            try:
                self._values[key] = self.of(engine, is_rough).value(point, near)
            except OverBudget:
                raise
            except EngineError as error:
                self._values[key] = error
        if isinstance(value := self._values[key], EngineError):
            raise value
        return value
