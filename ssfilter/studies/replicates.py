"""The replicates of a simulation study: simulating and fitting each one, and tabulating them all.

A *cell* is one combination of the study's settings.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilter.compiler.tracer import trace
from ssfilter.engines.registry import DEFAULT_ENGINE
from ssfilter.errors import InputError, check_count
from ssfilter.inference.setup import prepare
from ssfilter.inference.simulation import simulate
from ssfilter.limits import ROWS
from ssfilter.model.base import Model, declared_parameters
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Values
from ssfilter.studies.digest import digest
from ssfilter.studies.methods import Answer, EngineMethod, read_answer
from ssfilter.studies.runner import Task

#: From a seed and one cell's settings to data, and the true value of each quantity.
Simulator = Callable[..., tuple[Any, Mapping[str, float]]]

_NUMBERS = ["truth", "estimate", "se", "low", "high"]
#: The columns of the table of replicates, after those of the settings.
COLUMNS = ["replicate", "method", "quantity", *_NUMBERS, "at_bound", "failed", "message"]
_NO_ESTIMATE = [None, None, None, None, False]
# Before a study begins, so many of its cells are each given so many tries at simulating.
_CELLS_TRIED, _TRIES = 100, 3


@dataclass(frozen=True)
class ModelSimulator:
    """A model as a `Simulator`. Its settings are parameter values, and the number of "steps"."""

    model: Model
    data: pd.DataFrame | int
    fix: Values
    first_state: ArrayLike | None

    def __call__(self, seed: int, **settings: Any) -> tuple[pd.DataFrame, dict[str, float]]:
        data = settings.pop("steps", self.data)
        if not isinstance(data, pd.DataFrame):
            check_count("steps", data, 1, ROWS)
        values = settings if self.fix is None else dict(self.fix) | settings
        simulation = simulate(self.model, data, parameters=values, first_state=self.first_state, seed=seed)
        is_estimated = ParameterSet.of(declared_parameters(self.model)).updated(self.fix, fix=True).estimated
        truths = [*simulation.parameters[is_estimated].items(), *simulation.derived.iloc[-1].items()]
        return simulation.data, {str(name): truth for name, truth in truths}

    def default_engine(self, settings: dict[str, Any]) -> str:
        """The engine that `fit` would choose for data that are simulated with these settings."""
        if trace(self.model).processes is None:
            return DEFAULT_ENGINE
        return prepare(self.model, self(0, **settings)[0], None, self.fix, to_estimate=True).default_engine


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class Replicates:
    """The job of a study. A task is the position of a cell, and the number of a replicate."""

    simulator: Simulator
    cells: list[dict[str, Any]]
    methods: dict[str, Any]
    seed: int

    def __call__(self, task: Task) -> dict[str, Any]:
        """The "truth" by quantity, and the `Answer` of each of the "methods". Checkpoints hold this."""
        cell, replicate = task
        simulator_seed, engine_seed = self._seeds(self.cells[cell], replicate)
        try:
            simulated = self.simulator(simulator_seed, **self.cells[cell])
        except Exception as error:
            failure = Answer({}, f"The simulation failed: {_cause(error)}")
            return {"truth": {}, "methods": dict.fromkeys(self.methods, failure)}
        if not (isinstance(simulated, tuple) and len(simulated) == 2 and hasattr(simulated[1], "items")):
            raise InputError("A simulator must return its data, and a dict of the true values.")
        data, given_truth = simulated
        truth = {str(name): float(value) for name, value in given_truth.items()}
        answers = {}
        for name, method in self.methods.items():
            # A method may change its data, which the next must not see.
            own_data = data.copy() if isinstance(data, pd.DataFrame | np.ndarray) else data
            try:
                returned = (
                    method(own_data, engine_seed) if isinstance(method, EngineMethod) else method(own_data)
                )
                answers[name] = read_answer(returned, list(truth))
            except Exception as error:
                answers[name] = Answer({}, _cause(error))
        return {"truth": truth, "methods": answers}

    def is_result(self, result: Any) -> bool:
        """Whether this has the form of what a task returns, as a line of a damaged checkpoint may not."""
        try:
            for row in (row for method in self.methods for row in _rows(method, [result])):
                cells = dict(zip(COLUMNS, row, strict=True))
                np.array([cells[name] for name in _NUMBERS], dtype=float)
        except (KeyError, TypeError, ValueError, AttributeError):
            return False
        return True

    def _seeds(self, settings: dict[str, Any], replicate: int) -> list[int]:
        """Two 63-bit seeds. They follow from a cell's settings, and not from which other cells there are."""
        key = int(digest(settings)[:15], 16), replicate
        return (np.random.SeedSequence(self.seed, spawn_key=key).generate_state(2, np.uint64) >> 1).tolist()

    def check_simulator(self) -> None:
        """A cell that can never be simulated is one mistake to report, and not a thousand failures."""
        for settings in self.cells[:_CELLS_TRIED]:
            causes = []
            for seed in range(_TRIES):
                try:
                    self.simulator(seed, **settings)
                    break
                except Exception as error:
                    causes.append(_cause(error))
            if len(causes) == _TRIES:
                cell = f" with {settings}" if settings else ""
                raise InputError(f"The study cannot simulate{cell}: {causes[0]}")

    def table(self, results: Mapping[Task, Any], replicates: int) -> pd.DataFrame:
        """A row for each cell, method, quantity and replicate, with the settings and then the `COLUMNS`."""
        rows = []
        for cell, settings in enumerate(self.cells):
            labels = [json.dumps(x) if isinstance(x, list | dict) else x for x in settings.values()]
            of_cell = [results[cell, replicate] for replicate in range(replicates)]
            rows += [[*labels, *row] for method in self.methods for row in _rows(method, of_cell)]
        return pd.DataFrame(rows, columns=[*self.cells[0], *COLUMNS]).astype(dict.fromkeys(_NUMBERS, float))


def _rows(method: str, results: list[dict[str, Any]]) -> Iterator[list[Any]]:
    """One method's rows in one cell. So that a failure counts, it has a row for each quantity too."""
    answers = [Answer(*result["methods"][method]) for result in results]
    truths = [result["truth"] for result in results]
    estimated = dict.fromkeys(name for answer in answers for name in answer.estimates)
    simulated = dict.fromkeys(name for truth in truths for name in truth)
    for quantity in estimated or simulated or [""]:
        for replicate, (answer, truth) in enumerate(zip(answers, truths, strict=True)):
            estimate, *rest = answer.estimates.get(quantity, _NO_ESTIMATE)
            failed, message = estimate is None, answer.message  # JSON has turned NaN into None
            if failed and answer.estimates:
                message = f"The method gave no finite {quantity}."
            yield [replicate, method, quantity, truth.get(quantity), estimate, *rest, failed, message]
