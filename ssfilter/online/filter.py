"""A filter that takes rows one at a time."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import Trace
from ssfilter.compiler.tracer import trace
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.registry import DEFAULT_FILTER, DISCRETE_ENGINE, KALMAN_ENGINE, engine_entry
from ssfilter.errors import InputError, check_count
from ssfilter.inference.engine_warnings import diffusion_warnings, one_run_warnings, unused_settings
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.inference.starts import Start, with_start
from ssfilter.limits import ROWS
from ssfilter.model.base import Model
from ssfilter.online import files
from ssfilter.online.clock import Clock, is_date
from ssfilter.online.estimate import FilterEstimate
from ssfilter.online.from_fit import after_fit
from ssfilter.online.next_row import Progress, next_row
from ssfilter.online.recursion import Recursion, shared_recursion
from ssfilter.online.rows import time_advice
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning


def _default_engine(traced: Trace) -> str:
    if not traced.has_counts:
        return KALMAN_ENGINE
    return DISCRETE_ENGINE if len(traced.categories) == traced.size else DEFAULT_FILTER


def _unset_warnings(model: Model, traced: Trace, given: Start) -> list[CodedWarning]:
    """One if the model would take some parameter's value from the data, of which there are none yet."""
    if type(model).starting_values is Model.starting_values or not isinstance(
        given, Mapping | pd.Series | None
    ):
        return []
    parameters = traced.parameters.updated(given, fix=True)
    if not parameters.free_names:
        return []
    note = (
        f"No value was given for {', '.join(parameters.free_names)}, so the model's declared one is used, "
        "which may not suit the data. Give parameters, such as a fit's estimates."
    )
    return [CodedWarning(Code.DOUBTFUL_SETTING, note)]


class Filter:
    """A filter that takes one row at a time, as measurements arrive. Its memory and time per row do not grow.

    Its steps are those of `filtered`, and so are its results.

    Parameters
    ----------
    model : Model or Fit
        A model. Or a fit, whose estimates it takes, and whose data it continues.
    engine : {"ekf", "ukf", "particle", "grid"}, optional
        By default it is the fit's, if that is one of these; and otherwise "ekf", unless the state has counts.
    parameters : dict or Fit, optional
        Values by name, or a fit to take them from. The others keep their declared values.
    time_step : number or str, optional
        For a model that does not read `row.elapsed`: the time from one step to the next, such as 1 or
        "month". Skipped steps count as missing values. By default it is the fit's, or else the time between
        the first two rows. With "row", each row is one step.
    **settings
        For "particle": particles (20,000 by default), seed, and the resampling options of `fit`.

    Attributes
    ----------
    mean, cov, sd, particles, weights, expected, expected_cov, innovation, innovation_cov, nis
        Those of the latest row's `FilterEstimate`.
    loglik : float
        The log-likelihood of all the rows so far.
    time : number, Timestamp or None
        That of the latest row.
    engine : str
        The filter.
    parameters : Series
        The values that it uses.
    state_names, observed : list
        The names of the state's elements and of the observed columns, in the order of the arrays.
    warnings : list of str
        Everything that limits the results, with the row at which each kind first arose.

    Examples
    --------
    >>> import ssfilter as sf
    >>> tracker = sf.Filter(sf.fit(sf.catalog.LocalLevel("volume"), sf.catalog.nile()))
    >>> tracker.time, tracker.mean.round()
    (1970, array([798.]))
    >>> round(tracker.predict(time=1971, volume=1300).nis, 1)  # too surprising to take?
    12.2
    >>> tracker.update(time=1971, volume=850).mean.round()
    array([812.])
    """

    __slots__ = ("_model", "_progress", "_recursion")

    def __init__(
        self,
        model: Model | Fit,
        engine: str | None = None,
        *,
        parameters: Start = None,
        time_step: float | str | None = None,
        **settings: Unpack[Settings],
    ) -> None:
        fitted = FittedModel.of(model, "a filter") if isinstance(model, Fit) else None
        self._model: Model = copy.copy(fitted.model if fitted else cast(Model, model))
        traced, options = trace(self._model), EngineOptions.of(settings)
        declared = traced.parameters.updated(model.estimates) if isinstance(model, Fit) else traced.parameters
        chosen, notes = with_start(declared, parameters, to_estimate=False)
        chosen.check(to_estimate=False)
        if engine is None:
            engine = (
                fitted.engine if fitted and engine_entry(fitted.engine).stepper else _default_engine(traced)
            )
        time_name = fitted.problem.time.names[-1] if fitted else None
        self._recursion = shared_recursion(traced, chosen.values, engine, options, time_name)
        notes += diffusion_warnings(engine, self._recursion.blank) + unused_settings([engine], options)
        notes += one_run_warnings(engine, options)
        if fitted:
            progress = after_fit(fitted, self._recursion, time_step)
        else:
            progress = Progress(None, 0, Clock(named=time_step), ())
            notes += _unset_warnings(self._model, traced, parameters)
        self._progress = progress._replace(warnings=(*notes, *progress.warnings))

    def _columns(self, row: Any, columns: dict[str, Any]) -> tuple[Progress, Mapping[Any, Any]]:
        """A whole row of a table may have other columns than the model's. A keyword may not."""
        label = row.name if isinstance(row, pd.Series) else None
        if isinstance(row, tuple) and hasattr(row, "_asdict"):
            row = row._asdict()
            label = row.pop("Index", None)
        if not isinstance(row, Mapping | pd.Series):
            raise InputError(f"Give a row's values by name, as keywords or in a dict, and not as {row!r}.")
        reader, notes = self._recursion.reader, []
        read: dict[Any, Any] = {name: value for name, value in row.items() if reader.is_read(name)}
        if others := [name for name in row.keys() if name not in read]:  # noqa: SIM118
            note = f"The model reads no column {', '.join(map(repr, others))}, which is ignored."
            advice = "" if reader.has_time(read | columns) else time_advice(others)
            notes.append(CodedWarning(Code.DATA_DROPPED, note + advice))
        read |= columns
        if label is not None and not reader.has_time(read):
            if is_date(label):
                read[reader.time_name] = label
            elif label not in (self._progress.rows, *self._progress.clock.later(1)):
                note = f"The row's label {label!r} is not taken as its time. If it is that, give it as time=."
                notes.append(CodedWarning(Code.UNCLEAR_TIME, note))
        return self._progress.with_warnings(notes), read

    def _announce(self, progress: Progress) -> None:
        for warning in progress.warnings[len(self._progress.warnings) :]:
            warnings.warn(warning, stacklevel=3)

    def update(self, row: Any = None, /, **columns: Any) -> FilterEstimate:
        """Move on to a row, and take in its observations.

        Parameters
        ----------
        row : dict or Series, optional
            The row's values. Any that the model does not read are ignored. A date as its label is its time.
        **columns
            The same as keywords: `time`, the observations that there are, and the covariates. Without a time,
            the row is the next step. A second row in one step adds its observations to the first.

        Returns
        -------
        FilterEstimate
            The state given the rows so far. A warning of a new kind is also issued as a `UserWarning`.

        Raises
        ------
        InputError
            If the row is bad, or the engine cannot take it. The filter is then as it was.
        """
        progress, given = (self._progress, columns) if row is None else self._columns(row, columns)
        progress = next_row(self._recursion, progress, given)
        if progress.warnings is not self._progress.warnings:
            self._announce(progress)
        self._progress = progress
        return progress.latest  # type: ignore[return-value]

    def predict(self, row: Any = None, /, **columns: Any) -> FilterEstimate:
        """Look ahead, without changing the filter.

        Parameters
        ----------
        row : dict or Series, optional
            As for `update`.
        **columns
            As for `update`; or `steps`, to go that many ahead with the same covariates. Observations are not
            taken in, but give the `innovation`, `nis` and `loglik` that they would have, which serves a gate.

        Returns
        -------
        FilterEstimate
            The state at that time, and the `expected` observations.
        """
        recursion = self._recursion
        steps = 1 if recursion.reader.is_read("steps") else columns.pop("steps", 1)
        progress, given = (self._progress, columns) if row is None else self._columns(row, columns)
        if steps != 1:
            check_count("steps", steps, 1, ROWS)
            if recursion.reader.read(given)[0] is not None:
                raise InputError("Give either steps or a time.")
            covariates = {name: value for name, value in given.items() if name not in self.observed}
            for _ in range(steps - 1):
                progress = next_row(recursion, progress, covariates)
        progress = next_row(recursion, progress, given, is_prediction=True)
        if progress.warnings is not self._progress.warnings:
            self._announce(progress)
        return progress.latest  # type: ignore[return-value]

    def copy(self) -> Filter:
        """Another filter in the same state, which then goes its own way.

        Returns
        -------
        Filter
            With the same rows, a particle filter's copy draws the same particles.
        """
        return self._of(self._model, self._recursion, self._progress)

    def save(self, file: str | os.PathLike[str]) -> Path:
        """Write the filter's state as JSON, from which `load` resumes.

        Parameters
        ----------
        file : str or path
            Where to write. An existing file is replaced only if it is a saved filter, and only as a whole.

        Returns
        -------
        pathlib.Path
            The file.
        """
        files.save(Path(file), self._recursion, self._progress)
        return Path(file)

    @classmethod
    def load(cls, file: str | os.PathLike[str], model: Model) -> Filter:
        """Resume a saved filter.

        Parameters
        ----------
        file : str or path
            What `save` wrote. It has the engine, its settings and the parameters' values.
        model : Model
            The same model, since the file holds no code.

        Returns
        -------
        Filter
            It goes on just as the saved one would have.
        """
        recursion, progress, changes = files.load(Path(file), trace(model))
        for warning in changes:
            warnings.warn(warning, stacklevel=2)
        return cls._of(copy.copy(model), recursion, progress.with_warnings(changes))

    @classmethod
    def _of(cls, model: Model, recursion: Recursion, progress: Progress) -> Filter:
        new = cls.__new__(cls)
        new._model, new._recursion, new._progress = model, recursion, progress
        return new

    @classmethod
    def _unpickled(cls, model: Model, content: dict[str, Any]) -> Filter:
        return cls._of(model, *files.restored(trace(model), content)[:2])

    def __reduce__(self) -> tuple[Any, ...]:
        return self._unpickled, (self._model, files.stored(self._recursion, self._progress))

    def __copy__(self) -> Filter:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Filter:
        return self.copy()

    def _latest(self) -> FilterEstimate:
        """Before any row, it is the model's first state."""
        if self._progress.latest:
            return self._progress.latest
        try:
            return self.predict()
        except InputError as error:
            raise InputError(f"The filter has had no row, and its first state needs one. {error}") from None

    @property
    def mean(self) -> np.ndarray:
        return self._latest().mean

    @property
    def cov(self) -> np.ndarray:
        return self._latest().cov

    @property
    def sd(self) -> np.ndarray:
        return self._latest().sd

    @property
    def particles(self) -> np.ndarray | None:
        return self._latest().particles

    @property
    def weights(self) -> np.ndarray | None:
        return self._latest().weights

    @property
    def expected(self) -> np.ndarray:
        return self._latest().expected

    @property
    def expected_cov(self) -> np.ndarray:
        return self._latest().expected_cov

    @property
    def innovation(self) -> np.ndarray:
        return self._latest().innovation

    @property
    def innovation_cov(self) -> np.ndarray:
        return self._latest().innovation_cov

    @property
    def nis(self) -> float:
        return self._latest().nis

    @property
    def loglik(self) -> float:
        return self._recursion.loglik(self._progress.position)

    @property
    def time(self) -> Any:
        return self._progress.clock.time

    @property
    def engine(self) -> str:
        return self._recursion.engine

    @property
    def parameters(self) -> pd.Series:
        return pd.Series(self._recursion.values, self._recursion.trace.parameters.names, float, copy=True)

    @property
    def state_names(self) -> list[str]:
        return list(self._recursion.trace.state_names)

    @property
    def observed(self) -> list[Hashable]:
        return self._recursion.trace.observed

    @property
    def warnings(self) -> list[CodedWarning]:
        return list(self._progress.warnings)

    def __repr__(self) -> str:
        latest, rows = self._progress.latest, self._progress.rows
        total = f"{rows:,} row(s), with the log-likelihood {text.loglik_text(self.loglik, None)}"
        head = repr(latest) if latest else f"A filter by {self.engine}"
        return text.report(head, total, text.warning_lines(self.warnings))
