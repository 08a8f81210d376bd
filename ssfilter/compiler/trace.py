"""Tracing: run a model's methods once on symbolic numbers, check what they return, and record it.

The result, a `Trace`, holds the model's formulas. Everything else in the compiler starts from it.
"""

import copy
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from types import MethodType
from typing import Any, NoReturn

import numpy as np

from ssfilter.compiler.latent import Layout, Stage, lay_out
from ssfilter.compiler.source import call, explained, place_of
from ssfilter.compiler.tape import Tape, View, inputs
from ssfilter.errors import InputError
from ssfilter.limits import STATES
from ssfilter.model.base import Model, OnLogScale, declared_parameters
from ssfilter.model.distributions import Diffuse, Distribution, Exact, Normal, Transformed
from ssfilter.model.distributions.base import centre
from ssfilter.model.parameters import ParameterSet, Varying
from ssfilter.model.traced import JUMPS, Traced, as_array, where

# The package adds up to three columns to the data. Their keys are objects, so no user's name can clash.
#: A column that is 1 at the first row of each group, and 0 after it. `FIRST` is its traced value.
FIRST_ROW, FIRST_ROW_COLUMN = object(), 0
FIRST = Traced("input", ("column", FIRST_ROW_COLUMN))
#: If a parameter varies between populations, this column holds the population's standard normal effect.
EFFECT, EFFECT_COLUMN = object(), 1
#: A column that is 1 at each group's second row. It is added if a state is positive only from there on.
SECOND_ROW = object()
OUR_COLUMNS = (FIRST_ROW, SECOND_ROW, EFFECT)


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
    """One distribution that a method returned, with the tape positions that explain why it has no density."""

    #: "initial", "transition" or "observation".
    method: str
    distribution: Distribution
    #: The columns that it is the distribution of, if it is observed.
    columns: tuple[Hashable, ...]
    arguments: dict[str, np.ndarray]
    #: What can be wrong with its arguments or values, in words, and the condition under which it is.
    faults: dict[str, np.ndarray]
    #: For a `Transformed` distribution, the condition under which its inverse is wrong.
    wrong_inverse: np.ndarray
    log_density: np.ndarray


@dataclass(frozen=True)
class Observation:
    """One entry of what `Model.observation` returns."""

    columns: tuple[Hashable, ...]
    distribution: Distribution
    #: The traced value of each column, and whether it is present.
    value: Any
    seen: Any

    def log_densities(self) -> Any:
        """A term for each column. Their sum is the log density of the values that are present."""
        return as_array(self.distribution.observed_log_density(self.value, self.seen)).reshape(
            len(self.columns)
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """All that is known of a model without data or parameter values.

    Its expressions read these kinds of input:

    - `parameter`: the parameters, on their natural scale;
    - `column` and `observed`: a row of the data, read as a covariate or as an observation;
    - `previous` and `state`: the state at the step before, and at this one;
    - `latent`: the latent variables that `compiler.latent` describes;
    - `noise`: the standard normal numbers from which a state is drawn.

    The base view has these outputs:

    - "density": the joint log density of a step's free variables and its observations;
    - "mapped": the values of the state's mapped elements;
    - "guess" and "spread": a typical first state, and for a diffuse element how far off that may be;
    - "latent_guess": values of the latents that give a state near the input `state`;
    - "derived": the derived quantities, each on the log scale if the model says so.
    """

    #: The view "base" has what every engine needs, and `views.view` adds the others.
    views: dict[str, View]
    initial: list[Distribution]
    transition: list[Distribution]
    observations: list[Observation]
    layout: Layout
    #: That of a group's first row, and that of the later rows.
    stages: tuple[Stage, Stage]
    #: The values of the state's mapped elements.
    mapped: Any
    parts: list[Part]
    parameters: ParameterSet
    #: Each column's position in the data, and the line of the model that first reads it.
    columns: dict[Hashable, int]
    readers: dict[Hashable, tuple[str, int]]
    state_names: list[str]
    #: Each derived quantity's name, and whether it is recorded as its logarithm.
    derived: dict[str, bool]
    #: What tells populations apart, and the derived quantities that are their own parameter values.
    across: str | None
    varying: list[str]

    @property
    def base(self) -> View:
        return self.views["base"]

    @property
    def size(self) -> int:
        """The number of elements in the state."""
        return len(self.state_names)

    @property
    def observed(self) -> list[Hashable]:
        """The names of the observed columns, in the order in which the model gives them."""
        return [column for part in self.observations for column in part.columns]

    @property
    def likelihood_roots(self) -> np.ndarray:
        """The positions of everything that the likelihood reads."""
        return np.append(self.base.outputs["density"], self.base.outputs["mapped"])

    @property
    def diffuse(self) -> np.ndarray:
        """Whether each element of the first state is diffuse."""
        return np.array(
            [
                isinstance(distribution, Diffuse)
                for distribution in self.initial
                for _ in range(distribution.size)
            ]
        )

    @property
    def first_is_random(self) -> bool:
        """False if the first state is known exactly, given the parameters and the data."""
        return any(distribution.noise_count for distribution in self.initial)

    @property
    def first_reads_parameters(self) -> bool:
        """Whether the typical first state depends on a parameter."""
        tape = self.base.tape
        return any(
            tape.instructions[at][:2] == ("input", "parameter")
            for at in tape.reachable(self.base.outputs["guess"])
        )

    @property
    def noises(self) -> int:
        """How many standard normal numbers a step draws its state with."""
        return max(
            sum(distribution.noise_count for distribution in distributions)
            for distributions in (self.initial, self.transition)
        )

    @property
    def diffuse_noises(self) -> np.ndarray:
        """The positions among those numbers that, at a first row, hold the values of diffuse elements."""
        return np.flatnonzero(
            [
                isinstance(distribution, Diffuse)
                for distribution in self.initial
                for _ in range(distribution.noise_count)
            ]
        )

    def observation_log_density(self) -> Any:
        """The log density of all of a row's observations, given the state."""
        return sum(term for observed in self.observations for term in observed.log_densities().tolist())

    def positive(self, first: bool) -> np.ndarray:
        """Which elements can only be positive, at the first row or after it."""
        distributions = self.initial if first else self.transition
        return np.array(
            [
                distribution.support == "positive"
                for distribution in distributions
                for _ in range(distribution.size)
            ]
        )

    def jumps_with(self, kind: str) -> bool:
        """Whether a mapped element reads a comparison or a rounding of this kind of input."""
        tape = self.base.tape
        order = tape.reachable(self.base.outputs["mapped"])
        kinds = tape.input_kinds(order)
        return any(tape.instructions[at][0] in JUMPS and kind in kinds[at] for at in order)


#: A function of a model, a state and a row, which returns what `Model.derived` does.
Derived = Callable[[Any, Any, Any], Mapping[str, Any]]


def trace(model: Model, derived: Derived | None = None) -> Trace:
    """Record a model's formulas. `derived` takes the place of the model's own method."""
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass an instance of the model: {model.__name__}(), not {model.__name__}.")
    if not isinstance(model, Model):
        raise InputError(f"The model must extend sf.Model, and is a {type(model).__name__}.")
    return _Tracer(model, derived).run()


def _refuse(method: Callable[..., Any], cause: str) -> NoReturn:
    raise InputError(f"{place_of(method)}: {cause}.")


def _split_off_exact(distribution: Distribution) -> list[Distribution]:
    """The distribution as a list, in which a normal element whose sd is the constant 0 is `Exact`."""
    if type(distribution) is not Normal or not any(type(sd) is float and sd == 0 for sd in distribution.sd):
        return [distribution]
    pairs = zip(distribution.mean, distribution.sd, strict=True)
    return [Exact(mean) if type(sd) is float and sd == 0 else Normal(mean, sd) for mean, sd in pairs]


class _Tracer:
    """Calls the methods of a copy of the model, whose parameters have been replaced by traced numbers."""

    def __init__(self, model: Model, derived: Derived | None) -> None:
        self.declared = declared_parameters(model)
        self.parameters = ParameterSet.of(self.declared)
        self.model = copy.copy(model)
        values = inputs("parameter", len(self.parameters.names))
        for name, parameter in self.declared.items():
            elements = values[self.parameters.positions[name]]
            vars(self.model)[name] = elements if parameter.start.ndim else elements[0]
        self.derived = MethodType(derived, self.model) if derived else self.model.derived
        self.tape = Tape()
        self.columns: dict[Hashable, int] = {FIRST_ROW: FIRST_ROW_COLUMN}
        self.readers: dict[Hashable, tuple[str, int]] = {}
        self.parts: list[Part] = []
        self.row = Row(self._read)

    def _vary(self) -> tuple[str | None, dict[str, Any]]:
        """Give a varying parameter its population's value.

        Returns what tells populations apart, and that value as derived quantities by name.
        """
        varying = {name: one for name, one in self.declared.items() if isinstance(one, Varying)}
        if not varying:
            return None, {}
        if len(varying) > 1:
            raise InputError(
                f"Only one parameter can vary between populations, and {' and '.join(varying)} do."
            )
        name, parameter = varying.popitem()
        attributes = vars(self.model)
        self.columns[EFFECT] = EFFECT_COLUMN
        shift = attributes[f"{name}_{parameter.across}_sd"] * Traced("input", ("column", EFFECT_COLUMN))
        attributes[name] = parameter.shifted(attributes[name], shift)
        names = [self.parameters.names[position] for position in self.parameters.positions[name]]
        logged = (parameter.low, parameter.high) == (0, np.inf)
        values = (OnLogScale(x) if logged else x for x in as_array(attributes[name]).ravel())
        return parameter.across, dict(zip(names, values, strict=True))

    def _column(self, kind: str, name: Hashable, reader: tuple[str, int]) -> Traced:
        self.readers.setdefault(name, reader)
        return Traced("input", (kind, self.columns.setdefault(name, len(self.columns))))

    def _read(self, name: Hashable) -> Traced:
        """A column that the model reads from its row. The line that reads it is noted, for messages."""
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

    def _state_distributions(self, method: Callable[..., Any], *args: Any) -> tuple[list[Distribution], bool]:
        """Call `initial` or `transition`. Returns its distributions, and whether the state is a scalar."""
        returned = call(method, *args)
        distributions = list(returned) if isinstance(returned, list | tuple) else [returned]
        if not distributions or not all(
            isinstance(distribution, Distribution) and distribution.size for distribution in distributions
        ):
            _refuse(method, f"it must return a distribution or a list of them, and returned {returned!r}")
        for distribution in distributions:
            if distribution.support == "count":
                _refuse(
                    method, f"{type(distribution).__name__} is for observations only: a state is continuous"
                )
        is_scalar = len(distributions) == 1 and distributions[0].scalar
        parts = [part for distribution in distributions for part in _split_off_exact(distribution)]
        return parts, is_scalar

    def _record_part(
        self, method: str, distribution: Distribution, total: Any, observed: Observation | None = None
    ) -> Any:
        """Record a distribution as a `Part`. Returns `total`, which is its log density."""
        record = self.tape.record
        faults = distribution.observed_faults(observed.value) if observed else distribution.faults()
        part = Part(
            method,
            distribution,
            columns=observed.columns if observed else (),
            arguments={name: record(value) for name, value in distribution.arguments.items()},
            faults={text: record(condition) for text, condition in faults.items()},
            wrong_inverse=record(
                distribution.wrong_inverse() if isinstance(distribution, Transformed) else []
            ),
            log_density=record(total),
        )
        self.parts.append(part)
        return total

    def _state_density(self, method: str, distributions: list[Distribution], stage: Stage) -> Any:
        with explained(getattr(self.model, method)):
            totals = [sum(source.log_density() for source in sources) for sources in stage.sources]
            for distribution, total in zip(distributions, totals, strict=False):
                self._record_part(method, distribution, total)
        return sum(totals)

    def _observations(self) -> Iterator[Observation]:
        method = self.model.observation
        code = getattr(method, "__code__", None)
        reader = (code.co_filename, code.co_firstlineno) if code else ("", 0)
        distributions = call(method, self._given("state"), self.row)
        if not isinstance(distributions, Mapping) or not distributions:
            _refuse(method, 'it must return a dict from column to distribution, such as {"count": ...}')
        claimed: set[Hashable] = set()
        for key, distribution in distributions.items():
            columns = key if isinstance(key, tuple) else (key,)
            if not isinstance(distribution, Distribution) or isinstance(distribution, Diffuse | Exact):
                _refuse(method, f"{key!r} needs a proper distribution, and got {type(distribution).__name__}")
            if distribution.size != len(columns):
                _refuse(
                    method,
                    f"the shapes do not match: {key!r} names {len(columns)} column(s), and its distribution "
                    f"has {distribution.size} element(s). A vector takes a tuple of as many column names",
                )
            for column in columns:
                if column in claimed:
                    _refuse(method, f"column {column!r} is given two distributions")
                claimed.add(column)
            value = as_array([self._column("observed", column, reader) for column in columns])
            yield Observation(columns, distribution, value, as_array(~np.isnan(value)))

    def _derived(self, varying: Mapping[str, Any]) -> tuple[dict[str, bool], list[Any]]:
        method = self.derived
        quantities = call(method, self._given("state"), self.row)
        if not isinstance(quantities, Mapping):
            _refuse(method, "it must return a dict from name to quantity")
        on_log_scale: dict[str, bool] = {}
        values: list[Any] = []
        for name, quantity in (dict(quantities) | dict(varying)).items():
            logged = isinstance(quantity, OnLogScale)
            try:
                array = as_array(quantity.value if logged else quantity)
            except InputError as error:
                _refuse(method, f"{name!r}: {error}")
            for index in np.ndindex(array.shape):
                on_log_scale[f"{name}[{','.join(map(str, index))}]" if index else str(name)] = logged
            values += (np.log(array.reshape(-1)) if logged else array.reshape(-1)).tolist()
        return on_log_scale, values

    def _state_names(self) -> list[str]:
        if self.model.state_names is None:
            return ["x"] if self.scalar else [f"x[{i}]" for i in range(self.size)]
        names = [str(name) for name in self.model.state_names]
        if len(names) != self.size or len(set(names)) != self.size:
            _refuse(self.model.initial, f"the state has {self.size} element(s), and state_names is {names}")
        return names

    def _transition(self) -> list[Distribution]:
        distributions, _ = self._state_distributions(self.model.transition, self._given("previous"), self.row)
        size = sum(distribution.size for distribution in distributions)
        if size != self.size:
            _refuse(
                self.model.transition,
                f"the shapes do not match: it gives {size} state element(s), and initial gives {self.size}",
            )
        if any(isinstance(distribution, Diffuse) for distribution in distributions):
            _refuse(self.model.transition, "only the first state can be diffuse")
        return distributions

    def run(self) -> Trace:
        across, varying = self._vary()
        initial, self.scalar = self._state_distributions(self.model.initial, self.row)
        self.size = sum(distribution.size for distribution in initial)
        if self.size > STATES:
            _refuse(self.model.initial, f"the state has {self.size:,} elements, and the limit is {STATES}")
        transition = self._transition()
        with explained(self.model.transition):
            layout, first, later = lay_out(initial, transition)
        if not all(from_first for *_, from_first in layout.logs):
            self.columns[SECOND_ROW] = len(self.columns)
        density = where(
            FIRST,
            self._state_density("initial", initial, first),
            self._state_density("transition", transition, later),
        )
        observations = list(self._observations())
        with explained(self.model.observation):
            for one in observations:
                density += self._record_part(
                    "observation", one.distribution, sum(one.log_densities().tolist()), one
                )
        derived, derived_values = self._derived(varying)
        mapped = where(FIRST, first.state, later.state)[layout.order[: layout.mapped]]
        with explained(self.model.initial):
            guess = np.hstack([centre(distribution) for distribution in initial])
        outputs = {
            "density": density,
            "mapped": mapped,
            "guess": guess,
            "spread": np.hstack([x.spread if isinstance(x, Diffuse) else np.zeros(x.size) for x in initial]),
            "latent_guess": where(FIRST, first.guess, later.guess),
            "derived": derived_values,
        }
        return Trace(
            views={"base": View.of(outputs, self.tape)},
            initial=initial,
            transition=transition,
            observations=observations,
            layout=layout,
            stages=(first, later),
            mapped=mapped,
            parts=self.parts,
            parameters=self.parameters,
            columns=self.columns,
            readers=self.readers,
            state_names=self._state_names(),
            derived=derived,
            across=across,
            varying=list(varying),
        )
