"""Run a model's methods once on traced numbers, check what they return, and record it."""

import copy
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ssfilter.compiler.source import call, place_of
from ssfilter.compiler.tape import Tape, inputs
from ssfilter.errors import InputError
from ssfilter.model.base import Model, OnLogScale, declared_parameters
from ssfilter.model.distributions import Diffuse, Distribution
from ssfilter.model.matrix import decompose, without_missing
from ssfilter.model.parameters import ParameterSet
from ssfilter.model.traced import Traced, as_array, where

#: The data's column 0 is ours: 1 at the first row, 0 after it.
FIRST_ROW = object()


class Row:
    """The current row's columns: `row.name`, `row["name"]`, or `row[["a", "b"]]` for a vector."""

    def __init__(self, read: Callable[[Hashable], Traced]) -> None:
        self.__read = read

    def __getattr__(self, name: str) -> Traced:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__read(name)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list | tuple | np.ndarray):
            return as_array([self.__read(name) for name in key])
        return self.__read(key)

    def __iter__(self) -> NoReturn:
        raise InputError("a row cannot be listed or searched. Name the columns that you need")


@dataclass(frozen=True)
class Part:
    """One distribution that a method returned, as positions on the tape."""

    method: str
    family: type[Distribution]
    columns: tuple[Hashable, ...]
    arguments: dict[str, np.ndarray]
    faults: dict[str, np.ndarray]
    log_density: np.ndarray


@dataclass(frozen=True)
class Trace:
    """All that is known of a model without data or parameter values.

    Its expressions read these kinds of input: `parameter`; `column` and `observed`, which both index the
    data; `previous` and `state`; and `noise`.
    """

    tape: Tape
    outputs: dict[str, np.ndarray]
    parts: list[Part]
    parameters: ParameterSet
    #: Each column's position in the data, and the line of the model that first reads it.
    columns: dict[Hashable, int]
    readers: dict[Hashable, tuple[str, int]]
    state_names: list[str]
    diffuse: np.ndarray
    #: Each derived quantity's name, and whether it is recorded as its logarithm.
    derived: dict[str, bool]
    digest: str

    @property
    def observed(self) -> list[Hashable]:
        return [column for part in self.parts for column in part.columns]


def trace(model: Model) -> Trace:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass an instance of the model: {model.__name__}(), not {model.__name__}.")
    if not isinstance(model, Model):
        raise InputError(f"The model must extend sf.Model, and is a {type(model).__name__}.")
    return _Tracer(model).run()


def _refuse(method: Callable[..., Any], cause: str) -> NoReturn:
    raise InputError(f"{place_of(method)}: {cause}.")


def _pieces(laws: list[Distribution], vector: Any) -> Iterator[tuple[Distribution, Any]]:
    ends = np.cumsum([law.size for law in laws])
    return ((law, vector[end - law.size : end]) for law, end in zip(laws, ends, strict=True))


def _block_diagonal(blocks: list[Any]) -> Any:
    size = sum(len(block) for block in blocks)
    matrix, start = as_array(np.zeros((size, size))), 0
    for block in blocks:
        matrix[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return matrix


class _Tracer:
    def __init__(self, model: Model) -> None:
        declared = declared_parameters(model)
        self.parameters = ParameterSet.of(declared)
        self.model = copy.copy(model)
        values = inputs("parameter", len(self.parameters.names))
        for name, parameter in declared.items():
            elements = values[self.parameters.positions[name]]
            vars(self.model)[name] = elements if parameter.start.ndim else elements[0]
        self.tape = Tape()
        self.columns: dict[Hashable, int] = {FIRST_ROW: 0}
        self.readers: dict[Hashable, tuple[str, int]] = {}
        self.parts: list[Part] = []
        self.outputs: dict[str, Any] = {}
        self.row = Row(self._read)

    def _column(self, kind: str, name: Hashable, reader: tuple[str, int]) -> Traced:
        self.readers.setdefault(name, reader)
        return Traced("input", (kind, self.columns.setdefault(name, len(self.columns))))

    def _read(self, name: Hashable) -> Traced:
        if isinstance(name, Traced):
            raise InputError("a column is chosen by its name, not by a state, parameter or column")
        frame = inspect.currentframe()
        while frame and frame.f_code.co_filename == __file__:
            frame = frame.f_back
        return self._column("column", name, (frame.f_code.co_filename, frame.f_lineno) if frame else ("", 0))

    def _given(self, kind: str) -> Any:
        """A fresh state for one call, which may change it in place."""
        state = inputs(kind, self.size)
        return state[0] if self.scalar else state

    def _state_laws(self, method: Callable[..., Any], *args: Any) -> list[Distribution]:
        returned = call(method, *args)
        laws = list(returned) if isinstance(returned, list | tuple) else [returned]
        if not laws or not all(isinstance(law, Distribution) and law.size for law in laws):
            _refuse(method, f"it must return a distribution or a list of them, and returned {returned!r}")
        for law in laws:
            if type(law).from_noise is Distribution.from_noise:
                _refuse(method, f"{type(law).__name__} is for observations only: a state is continuous")
        return laws

    def _keep(self, method: str, law: Distribution, terms: Any, columns: tuple[Hashable, ...] = ()) -> Any:
        record, total = self.tape.record, sum(terms.tolist())
        arguments = {name: record(value) for name, value in law.arguments.items()}
        faults = {text: record(condition) for text, condition in law.faults().items()}
        self.parts.append(Part(method, type(law), columns, arguments, faults, record(total)))
        return total

    def _trace_state(self, method: str, laws: list[Distribution]) -> tuple[Any, Any, Any]:
        """The log density, the mean and the covariance; the map from noise is kept as an output."""
        state, noise = inputs("state", self.size), inputs("noise", self.size)
        density = sum(self._keep(method, law, law.log_density(x)) for law, x in _pieces(laws, state))
        self.outputs[f"{method}_draw"] = np.hstack([law.from_noise(z) for law, z in _pieces(laws, noise)])
        means, covariances = zip(*(law.moments() for law in laws), strict=True)
        return density, np.hstack(means), _block_diagonal(list(covariances))

    def _observation_laws(self) -> Iterator[tuple[tuple[Hashable, ...], Distribution]]:
        method = self.model.observation
        laws = call(method, self._given("state"), self.row)
        if not isinstance(laws, Mapping) or not laws:
            _refuse(method, 'it must return a dict from column to distribution, such as {"count": ...}')
        claimed: set[Hashable] = set()
        for key, law in laws.items():
            columns = key if isinstance(key, tuple) else (key,)
            if not isinstance(law, Distribution) or isinstance(law, Diffuse):
                _refuse(method, f"{key!r} needs a proper distribution, and got {type(law).__name__}")
            if law.size != len(columns):
                _refuse(
                    method,
                    f"the shapes do not match: {key!r} names {len(columns)} column(s), and its distribution "
                    f"has {law.size} element(s). A vector takes a tuple of as many column names",
                )
            for column in columns:
                if column in claimed:
                    _refuse(method, f"column {column!r} is given two distributions")
                claimed.add(column)
            yield columns, law

    def _trace_observations(self) -> Any:
        code = getattr(self.model.observation, "__code__", None)
        reader = (code.co_filename, code.co_firstlineno) if code else ("", 0)
        density, residuals, lowers, variances = 0.0, [], [], []
        for columns, law in self._observation_laws():
            value = as_array([self._column("observed", column, reader) for column in columns])
            seen = as_array(~np.isnan(value))
            density += self._keep("observation", law, law.observed_log_density(value, seen), columns)
            mean, cov = law.moments()
            lower, variance = decompose(without_missing(cov, seen))
            residuals.append(where(seen, value - mean, 0.0))
            lowers.append(lower)
            variances.append(variance)
        self.outputs |= {
            "observation_density": density,
            "residual": np.hstack(residuals),
            "residual_lower": _block_diagonal(lowers),
            "residual_variance": np.hstack(variances),
        }
        return density

    def _trace_derived(self) -> dict[str, bool]:
        method = self.model.derived
        quantities = call(method, self._given("state"), self.row)
        if not isinstance(quantities, Mapping):
            _refuse(method, "it must return a dict from name to quantity")
        on_log_scale: dict[str, bool] = {}
        values: list[Any] = []
        for name, quantity in quantities.items():
            logged = isinstance(quantity, OnLogScale)
            try:
                array = as_array(quantity.value if logged else quantity)
            except InputError as error:
                _refuse(method, f"{name!r}: {error}")
            for index in np.ndindex(array.shape):
                on_log_scale[f"{name}[{','.join(map(str, index))}]" if index else str(name)] = logged
            values += (np.log(array.reshape(-1)) if logged else array.reshape(-1)).tolist()
        self.outputs["derived"] = values
        return on_log_scale

    def _state_names(self) -> list[str]:
        if self.model.state_names is None:
            return ["x"] if self.scalar else [f"x[{i}]" for i in range(self.size)]
        names = [str(name) for name in self.model.state_names]
        if len(names) != self.size or len(set(names)) != self.size:
            _refuse(self.model.initial, f"the state has {self.size} element(s), and state_names is {names}")
        return names

    def run(self) -> Trace:
        initial = self._state_laws(self.model.initial, self.row)
        self.size = sum(law.size for law in initial)
        self.scalar = len(initial) == 1 and initial[0].scalar
        transition = self._state_laws(self.model.transition, self._given("previous"), self.row)
        if (moved := sum(law.size for law in transition)) != self.size:
            _refuse(
                self.model.transition,
                f"the shapes do not match: it gives {moved} state element(s), and initial gives {self.size}",
            )
        if any(isinstance(law, Diffuse) for law in transition):
            _refuse(self.model.transition, "only the first state can be diffuse")
        diffuse = np.array([isinstance(law, Diffuse) for law in initial for _ in range(law.size)])
        first = Traced("input", ("column", 0))
        first_density, first_mean, first_cov = self._trace_state("initial", initial)
        later_density, later_mean, later_cov = self._trace_state("transition", transition)
        # A guess may be missing in the first row, so engines pass a filled one as the previous state.
        known_mean = where(diffuse, inputs("previous", self.size), first_mean)
        step_density = where(first, first_density, later_density) + self._trace_observations()
        self.outputs |= {
            "step_density": step_density,
            "guess": first_mean,
            "guess_variance": np.diag(first_cov),
            "predicted_mean": where(first, known_mean, later_mean),
            "predicted_cov": where(first, first_cov, later_cov),
        }
        derived = self._trace_derived()
        outputs = {name: self.tape.record(value) for name, value in self.outputs.items()}
        shape = (len(self.parameters.names), len(self.columns), self.size)
        digest = self.tape.digest(shape, {name: value.tolist() for name, value in outputs.items()})
        return Trace(
            tape=self.tape,
            outputs=outputs,
            parts=self.parts,
            parameters=self.parameters,
            columns=self.columns,
            readers=self.readers,
            state_names=self._state_names(),
            diffuse=diffuse,
            derived=derived,
            digest=digest,
        )
