"""Simulation studies: a known truth, many data sets, and each method's answers."""

import itertools
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilter.compiler import cache
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.errors import InputError, check_count
from ssfilter.inference.simulation import simulate
from ssfilter.limits import ROWS
from ssfilter.model.base import Model, declared_parameters, model_name
from ssfilter.model.parameters import ParameterSet, Values
from ssfilter.results.json_values import to_json
from ssfilter.studies.checkpoint import Checkpoint
from ssfilter.studies.digest import digest
from ssfilter.studies.methods import ByEngine, Method, estimates, named_methods
from ssfilter.studies.runner import Runner, Task
from ssfilter.studies.summaries import COLUMNS, Study, summarise

#: From a seed and one cell's settings to data, and the true value of each quantity.
Simulator = Callable[..., tuple[Any, Mapping[str, float]]]
_MOST_TASKS = 5_000_000


@dataclass(frozen=True)
class _FromModel:
    model: Model
    data: pd.DataFrame | int
    fix: Values
    first_state: ArrayLike | None

    def __call__(self, seed: int, **settings: Any) -> tuple[pd.DataFrame, dict[str, float]]:
        data, values = (
            settings.pop("steps", self.data),
            dict(self.fix if self.fix is not None else {}) | settings,
        )
        if not isinstance(data, pd.DataFrame):
            check_count("steps", data, 1, ROWS)
        drawn = simulate(self.model, data, parameters=values, first_state=self.first_state, seed=seed)
        free = ParameterSet.of(declared_parameters(self.model)).updated(self.fix, fix=True).free_names
        return drawn.data, {
            str(k): x for k, x in (*drawn.parameters[free].items(), *drawn.derived.iloc[-1].items())
        }


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@dataclass(frozen=True)
class _Replicates:
    simulator: Simulator
    cells: list[dict[str, Any]]
    methods: dict[str, Any]
    seed: int

    def __call__(self, task: Task) -> dict[str, Any]:
        """The truth, and for each method its estimates and a message. Without estimates, it failed."""
        cell, replicate = task
        # A cell's numbers follow from its settings, and not from which other cells there are.
        key = (int(digest(self.cells[cell])[:15], 16), replicate)
        seed, own_seed = (
            np.random.SeedSequence(self.seed, spawn_key=key).generate_state(2, np.uint64) >> 1
        ).tolist()
        try:
            drawn = self.simulator(seed, **self.cells[cell])
        except Exception as error:
            failure = dict[str, Any](), f"The simulation failed: {_cause(error)}"
            return {"truth": {}, "methods": dict.fromkeys(self.methods, failure)}
        if not (isinstance(drawn, tuple) and len(drawn) == 2 and hasattr(drawn[1], "items")):
            raise InputError("A simulator must return its data, and a dict of the true values.")
        truth, found = {str(name): float(value) for name, value in drawn[1].items()}, {}
        for name, method in self.methods.items():
            data = drawn[0].copy() if isinstance(drawn[0], pd.DataFrame | np.ndarray) else drawn[0]
            try:
                found[name] = estimates(
                    method(data, own_seed) if isinstance(method, ByEngine) else method(data), list(truth)
                )
            except Exception as error:
                found[name] = {}, _cause(error)
        return {"truth": truth, "methods": found}


def _cells(settings: Any) -> list[dict[str, Any]]:
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must be a dict from name to a list of values, and is {settings!r}.")
    axes = {}
    for name, given in settings.items():
        axes[name] = values = to_json(
            list(given)
            if isinstance(given, range)
            else given
            if np.iterable(given) and not isinstance(given, str)
            else [given]
        )
        if not isinstance(name, str) or name in (*COLUMNS, "seed"):
            raise InputError(f"A setting cannot be named {name!r}.")
        if not isinstance(values, list) or not values or len(set(map(json.dumps, values))) < len(values):
            raise InputError(f"The setting {name} needs a list of distinct values, and has {given!r}.")
    if math.prod(map(len, axes.values())) > 100_000:
        raise InputError("The settings make more than 100,000 cells.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _rows(job: _Replicates, results: dict[Task, Any], replicates: int) -> Iterator[list[Any]]:
    """A failure has a row for each quantity that the method estimates in that cell, so that it counts."""
    for cell, settings in enumerate(job.cells):
        labels = [json.dumps(x) if isinstance(x, list | dict) else x for x in settings.values()]
        own = [results[cell, replicate] for replicate in range(replicates)]
        for method in job.methods:
            names = dict.fromkeys(name for one in own for name in one["methods"][method][0])
            for name in names or dict.fromkeys(name for one in own for name in one["truth"]) or [""]:
                for replicate, one in enumerate(own):
                    found, message = one["methods"][method]
                    row = found.get(name, [None] * 4 + [False])
                    if (failed := row[0] is None) and found:
                        message = f"The method gave no finite {name}."
                    yield [*labels, replicate, method, name, one["truth"].get(name), *row, failed, message]


def study(
    source: Model | Simulator,
    settings: Mapping[str, Any] | None = None,
    *,
    methods: str | Sequence[str | Method] | Mapping[str, str | Method] = "laplace",
    replicates: int = 200,
    data: pd.DataFrame | int = 100,
    fix: Values = None,
    first_state: ArrayLike | None = None,
    engine_settings: Settings | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | bool = False,
    extend: bool = False,
    name: str | None = None,
) -> Study:
    """Simulate `replicates` data sets for each combination of the `settings`, and try each method on them.

    `source` is a model, whose settings are its parameters and `steps`; or a function of a seed and the
    settings that returns data and a dict of true values. A method is an engine's name, or a function of the
    data that returns a fit or a dict of estimates. With a folder as `out`, or True for the cache, the same
    call resumes.
    """
    runner, cells = Runner(jobs, scheduler), _cells({} if settings is None else settings)
    check_count("replicates", replicates, 1, _MOST_TASKS // len(cells))
    check_count("seed", seed, 0, 2**63)
    model = source if isinstance(source, Model) else None
    if model is None and (isinstance(source, type) or not callable(source)):
        raise InputError(
            f"A study needs a model, such as Ricker(), or a simulator function, and got {source!r}."
        )
    simulator = source if not isinstance(source, Model) else _FromModel(source, data, fix, first_state)
    name = name or (model_name(model) if model else getattr(source, "__name__", type(source).__name__))
    job = _Replicates(
        simulator, cells, named_methods(methods, model, fix, EngineOptions.of(engine_settings or {})), seed
    )
    has_engine = any(isinstance(method, ByEngine) for method in job.methods.values())
    for option, is_unread, need in (
        ("fix", fix is not None and not (model or has_engine), "a model, or an engine among its methods"),
        ("engine_settings", engine_settings and not has_engine, "an engine among its methods"),
        ("first_state", first_state is not None and not model, "a model"),
        ("data", isinstance(data, pd.DataFrame) and not model, "a model"),
    ):
        if is_unread:
            raise InputError(f"{option} has no effect on this study: it is for one with {need}.")
    _check(job)
    checkpoint = None
    if out is not False and out is not None:
        own = [x.engine if isinstance(x, ByEngine) else x for x in job.methods.values()]
        design = {
            "settings": cells,
            "seed": int(seed),
            "methods": [list(job.methods), digest([own, fix, engine_settings or {}])],
            "simulator": digest([source, *([data, first_state] if model else [])]),
        }
        folder = cache.folder() / "studies" / digest([design, replicates])[:24] if out is True else Path(out)
        checkpoint = Checkpoint(folder, design, int(replicates), extend)
    done = checkpoint.done if checkpoint else {}
    tasks = [(cell, k) for k in range(replicates) for cell in range(len(cells)) if (cell, k) not in done]
    title = f"Study {name}" + f", after {len(done)} saved replicates" * bool(done)
    results = done | runner.run(title, job, tasks, checkpoint.keep if checkpoint else None)
    table = pd.DataFrame(_rows(job, results, replicates), columns=[*cells[0], *COLUMNS])
    found = summarise(name, list(cells[0]), table.astype(dict.fromkeys(COLUMNS[3:8], float)))
    found._evidence["seed"] = int(seed)
    if checkpoint and out is True:
        checkpoint.remove()
    return found


def _check(job: _Replicates) -> None:
    """A cell that can never be simulated is a mistake, and not a thousand failures."""
    for settings in job.cells[:100]:
        errors = []
        for seed in range(3):
            try:
                job.simulator(seed, **settings)
                break
            except Exception as error:
                errors.append(_cause(error))
        else:
            raise InputError(f"The study cannot simulate{f' with {settings}' * bool(settings)}: {errors[0]}")
