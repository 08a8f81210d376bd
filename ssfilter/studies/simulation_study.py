"""Simulation studies: many data sets from a known truth, and how well each method recovers it."""

import itertools
import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilter.compiler import cache
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import DEFAULT_ENGINE
from ssfilter.errors import InputError, check_count
from ssfilter.model.base import Model, model_name
from ssfilter.model.parameters import Values
from ssfilter.results.json_values import to_json
from ssfilter.studies.checkpoint import Checkpoint
from ssfilter.studies.digest import digest
from ssfilter.studies.methods import EngineMethod, Method, named_methods
from ssfilter.studies.replicates import COLUMNS, ModelSimulator, Replicates, Simulator
from ssfilter.studies.runner import Runner, Task
from ssfilter.studies.summaries import Study, summarise

_MOST_CELLS, _MOST_TASKS = 100_000, 5_000_000


def _setting_values(name: Any, given: Any) -> list[Any]:
    """A setting's values as a checked list of plain ones. A single value is a list of one."""
    if isinstance(given, range):
        values = to_json(list(given))
    elif np.iterable(given) and not isinstance(given, str):
        values = to_json(given)
    else:
        values = to_json([given])
    if not isinstance(name, str) or name in (*COLUMNS, "seed"):
        raise InputError(f"A setting cannot be named {name!r}.")
    if not isinstance(values, list) or not values or len(set(map(json.dumps, values))) < len(values):
        raise InputError(f"The setting {name} needs a list of distinct values, and has {given!r}.")
    return values


def _cells(settings: Any) -> list[dict[str, Any]]:
    """Every combination of the settings' values."""
    if not isinstance(settings, Mapping):
        raise InputError(f"settings must be a dict from name to a list of values, and is {settings!r}.")
    values = {name: _setting_values(name, given) for name, given in settings.items()}
    if math.prod(map(len, values.values())) > _MOST_CELLS:
        raise InputError(f"The settings make more than {_MOST_CELLS:,} cells.")
    return [dict(zip(values, cell, strict=True)) for cell in itertools.product(*values.values())]


def _refuse_unused_arguments(
    job: Replicates, data: Any, fix: Values, first_state: Any, engine_settings: Settings | None
) -> None:
    def unused(argument: str, need: str) -> InputError:
        return InputError(f"{argument} has no effect on this study: it is for one with {need}.")

    has_model = isinstance(job.simulator, ModelSimulator)
    has_engine = any(isinstance(method, EngineMethod) for method in job.methods.values())
    if fix is not None and not (has_model or has_engine):
        raise unused("fix", "a model, or an engine among its methods")
    if engine_settings and not has_engine:
        raise unused("engine_settings", "an engine among its methods")
    if first_state is not None and not has_model:
        raise unused("first_state", "a model")
    if isinstance(data, pd.DataFrame) and not has_model:
        raise unused("data", "a model")


def _design(job: Replicates, fix: Values, engine_settings: Settings | None) -> dict[str, Any]:
    """What must be the same for a study to resume. Checkpoints hold it, so its form cannot change."""
    methods = [x.engine if isinstance(x, EngineMethod) else x for x in job.methods.values()]
    simulator = job.simulator
    source: list[Any]
    if isinstance(simulator, ModelSimulator):
        source = [simulator.model, simulator.data, simulator.first_state]
    else:
        source = [simulator]
    return {
        "settings": job.cells,
        "seed": int(job.seed),
        "methods": [list(job.methods), digest([methods, fix, engine_settings or {}])],
        "simulator": digest(source),
    }


def _run(job: Replicates, name: str, replicates: int, runner: Runner, checkpoint: Checkpoint | None) -> Study:
    """Run the replicates that the checkpoint lacks, and summarise them all."""
    done: dict[Task, Any] = checkpoint.done if checkpoint else {}
    tasks = [(cell, k) for k in range(replicates) for cell in range(len(job.cells)) if (cell, k) not in done]
    title = f"Study {name}, after {len(done)} saved replicates" if done else f"Study {name}"
    results = done | runner.run(title, job, tasks, checkpoint.append if checkpoint else None)
    return summarise(name, list(job.cells[0]), job.table(results, replicates), int(job.seed))


def study(
    source: Model | Simulator,
    settings: Mapping[str, Any] | None = None,
    *,
    methods: str | Sequence[str | Method] | Mapping[str, str | Method] | None = None,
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
    """Run a simulation study: simulate many data sets from a known truth, and try each method on them all.

    Parameters
    ----------
    source : Model or function
        A model to simulate from. Or a function ``(seed, **settings)`` that returns the data, and a dict of
        the true values by quantity.
    settings : dict, optional
        A list of values for each name. Each combination of them is a cell of the study. A model's settings
        are its parameters, and "steps".
    methods : str, list or dict, optional
        Engines' names, or functions of the data. A function returns a fit; or a dict from quantity to an
        estimate, to (estimate, low, high), or to a dict with any of estimate, se, low, high and at_bound.
        By default it is the engine that `fit` would choose.
        For an engine, a simulator function's data must be a model and its frame.
    replicates : int, default 200
        The number of data sets in each cell.
    data : int or DataFrame, default 100
        For a model: the number of steps, or a frame of times and covariates, as in `simulate`.
    fix : dict, optional
        Parameters that the engines hold, with their values.
    first_state : array_like, optional
        For a model whose first state is diffuse, as in `simulate`.
    engine_settings : dict, optional
        The samplers' settings, as in `fit`.
    seed : int, default 0
        The result depends on this, and not on the number of workers or on which other cells there are.
    jobs : int, optional
        The number of processes. By default there is one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then take the place of `jobs`.
    out : str, path or bool, default False
        A folder for a checkpoint, with which the same call resumes a study that was stopped. True keeps
        one in the cache until the study ends.
    extend : bool, default False
        Whether to resume a checkpoint that was made for another number of replicates.
    name : str, optional
        The study's title. By default it is the name of `source`.

    Returns
    -------
    Study
        Every estimate in `replicates`; and in `cells` the bias, RMSE and coverage, with Monte Carlo errors.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.catalog.LocalLevel("y")
    >>> result = sf.study(model, {"level_sd": [0.5, 2.0]}, first_state=0, replicates=5, jobs=1)
    >>> cells = result.cells.query("quantity == 'level_sd'")
    >>> cells["truth"].tolist(), cells["replicates"].tolist()
    ([0.5, 2.0], [5, 5])
    """
    runner = Runner(jobs, scheduler)
    cells = _cells({} if settings is None else settings)
    check_count("replicates", replicates, 1, _MOST_TASKS // len(cells))
    check_count("seed", seed, 0, 2**63)
    simulator: Simulator
    if isinstance(source, Model):
        model, simulator = source, ModelSimulator(source, data, fix, first_state)
        name = name or model_name(source)
    elif callable(source) and not isinstance(source, type):
        model, simulator = None, source
        name = name or getattr(source, "__name__", type(source).__name__)
    else:
        raise InputError(
            f"A study needs a model, such as Ricker(), or a simulator function, and got {source!r}."
        )
    options = EngineOptions.of(engine_settings or {})
    if methods is None:
        methods = (
            simulator.default_engine(cells[0]) if isinstance(simulator, ModelSimulator) else DEFAULT_ENGINE
        )
    job = Replicates(simulator, cells, named_methods(methods, model, fix, options), seed)
    _refuse_unused_arguments(job, data, fix, first_state, engine_settings)
    job.check_simulator()

    checkpoint = None
    if out is not False and out is not None:
        design = _design(job, fix, engine_settings)
        folder = cache.folder() / "studies" / digest([design, replicates])[:24] if out is True else Path(out)
        checkpoint = Checkpoint(folder, design, int(replicates), extend, job.is_result)
    result = _run(job, str(name), replicates, runner, checkpoint)
    if checkpoint and out is True:
        checkpoint.remove()
    return result
