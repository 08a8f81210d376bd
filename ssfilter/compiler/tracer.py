"""Tracing: run a model's methods once on symbolic numbers, check what they return, and record a `Trace`."""

import copy
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from operator import methodcaller
from types import MethodType
from typing import Any, NoReturn
from weakref import WeakSet

import numpy as np

from ssfilter.compiler import stand_ins
from ssfilter.compiler.latent import Layout, Stage, lay_out
from ssfilter.compiler.look_ahead import LookAheads
from ssfilter.compiler.method_checks import RANDOM_ADVICE, check_methods, is_users_model
from ssfilter.compiler.process import Process, category_counts, discrete_elements
from ssfilter.compiler.source import call, explained, place, place_of
from ssfilter.compiler.stationary import with_least_size, with_stationary_laws
from ssfilter.compiler.tape import Tape, View, inputs, operands
from ssfilter.compiler.trace import (
    EFFECT,
    EFFECT_COLUMN,
    ELAPSED,
    FIRST,
    FIRST_ROW,
    FIRST_ROW_COLUMN,
    SECOND_ROW,
    Observation,
    Part,
    PathForm,
    Trace,
    exactly_observed,
    path_form,
)
from ssfilter.compiler.trace_cache import cached_trace
from ssfilter.errors import InputError
from ssfilter.limits import STATES
from ssfilter.model import calculus
from ssfilter.model.base import Model, OnLogScale, declared_parameters
from ssfilter.model.distributions import (
    Diffuse,
    Distribution,
    Exact,
    Normal,
    Simulated,
    Stationary,
    Transformed,
)
from ssfilter.model.distributions.base import CONTINUOUS_SUPPORTS, centre, has_own_innovation
from ssfilter.model.distributions.sampling import drawn_faults
from ssfilter.model.faults import Fault
from ssfilter.model.labels import ComparedLabels, comparing_labels
from ssfilter.model.look_ahead import providing
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Varying
from ssfilter.model.traced import Traced, as_array, faults_made, where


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


#: A function of a model, a state and a row, which returns what `Model.derived` does.
Derived = Callable[[Any, Any, Any], Mapping[str, Any]]


# The classes of model that have given the same formulas twice, and so are run only once from then on.
_repeatable: WeakSet[type] = WeakSet()


def trace(model: Model, derived: Derived | None = None) -> Trace:
    """Record a model's formulas. `derived` takes the place of the model's own method."""
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"Pass an instance of the model: {model.__name__}(), not {model.__name__}.")
    if not isinstance(model, Model):
        raise InputError(f"The model must extend sf.Model, and is a {type(model).__name__}.")
    if derived:
        return _checked_trace(model, derived)
    return cached_trace(model, lambda: _checked_trace(model, None))


def _checked_trace(model: Model, derived: Derived | None) -> Trace:
    check_methods(model)
    traced = _run(model, derived)
    # Code can reach a generator in more ways than a reading of it shows. A second run shows them all.
    if is_users_model(model) and type(model) not in _repeatable:
        if _run(model, derived).base.digest != traced.base.digest:
            raise InputError(
                f"The methods of {type(model).__name__} give other formulas each time, as they do if they "
                f"draw random numbers. {RANDOM_ADVICE}."
            )
        _repeatable.add(type(model))
    return traced


def _run(model: Model, derived: Derived | None, has_stand_ins: bool = False) -> Trace:
    try:
        with comparing_labels() as compared:
            return _Tracer(model, derived, has_stand_ins).run(compared)
    except InputError as error:
        if has_stand_ins or not stand_ins.may_help(error.__cause__):
            raise
    return _run(model, derived, has_stand_ins=True)


def _refuse(method: Callable[..., Any], cause: str) -> NoReturn:
    raise InputError(f"{place_of(method)}: {cause}.")


def _split_off_exact(distribution: Distribution) -> list[Distribution]:
    """The distribution as a list, in which a normal element whose sd is the constant 0 is `Exact`."""
    if type(distribution) is not Normal or not any(type(sd) is float and sd == 0 for sd in distribution.sd):
        return [distribution]
    pairs = zip(distribution.mean, distribution.sd, strict=True)
    return [Exact(mean) if type(sd) is float and sd == 0 else Normal(mean, sd) for mean, sd in pairs]


def _expressions(distribution: Distribution) -> list[Any]:
    return [
        *distribution.arguments.values(),
        *([distribution.result] if isinstance(distribution, Transformed) else []),
    ]


def _drawn(first: Process, later: Process) -> Any:
    return np.hstack([where(FIRST, first.arithmetic, 0.0), where(FIRST, 0.0, later.arithmetic)])


class _Tracer:
    """Calls the methods of a copy of the model, whose parameters have been replaced by traced numbers."""

    def __init__(self, model: Model, derived: Derived | None, has_stand_ins: bool) -> None:
        self.declared = declared_parameters(model)
        self.parameters = ParameterSet.of(self.declared)
        self.model = copy.copy(model)
        values = inputs("parameter", len(self.parameters.names))
        for name, parameter in self.declared.items():
            vars(self.model)[name] = parameter.shaped(values[self.parameters.positions[name]])
        if has_stand_ins:
            stand_ins.give_stand_ins(self.model)
        self.derived = MethodType(derived, self.model) if derived else self.model.derived
        self.tape = Tape()
        self.columns: dict[Hashable, int] = {FIRST_ROW: FIRST_ROW_COLUMN}
        self.readers: dict[Hashable, tuple[str, int]] = {}
        self.parts: list[Part] = []
        self.row = Row(self._read)
        self.look_aheads = LookAheads(values, self.columns)
        self._faults_before = faults_made()

    @property
    def may_fault(self) -> bool:
        """False if nothing that can fail, such as a traced index, was used. It saves searching for one."""
        return faults_made() > self._faults_before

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
        with providing(self.look_aheads.matrix):
            returned = call(method, *args)
        distributions = list(returned) if isinstance(returned, list | tuple) else [returned]
        if not distributions or not all(
            isinstance(distribution, Distribution) and distribution.size for distribution in distributions
        ):
            _refuse(method, f"it must return a distribution or a list of them, and returned {returned!r}")
        for distribution in distributions:
            if distribution.support not in (*CONTINUOUS_SUPPORTS, "count"):
                family = type(distribution).__name__
                _refuse(method, f"{family} is for observations only: a state is real, positive or a count")
        if sum(isinstance(distribution, Simulated) for distribution in distributions) > 1:
            _refuse(method, "it may return only one Simulated. Join their steps in one function")
        is_scalar = len(distributions) == 1 and distributions[0].scalar
        parts = [part for distribution in distributions for part in _split_off_exact(distribution)]
        return parts, is_scalar

    def _record_part(
        self,
        method: str,
        distribution: Distribution,
        total: Any,
        observed: Observation | None = None,
        faults_of: Callable[[Distribution], dict[str, Any]] = methodcaller("faults"),
    ) -> None:
        """Record a distribution as a `Part`. `total` is its log density."""
        record = self.tape.record
        faults = distribution.observed_faults(observed.value) if observed else faults_of(distribution)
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

    def _record_states(self, method: str, distributions: list[Distribution], stage: Stage) -> None:
        with explained(getattr(self.model, method)):
            totals = [sum(source.log_density() for source in sources) for sources in stage.sources]
            for distribution, total in zip(distributions, totals, strict=False):
                self._record_part(method, distribution, total)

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
            is_for_states = isinstance(distribution, Diffuse | Simulated | Stationary)
            if is_for_states or not isinstance(distribution, Distribution):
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
            seen, start = as_array(~np.isnan(value)), 0
            for part in _split_off_exact(distribution):
                own = slice(start, start := start + part.size)
                yield Observation(columns[own], part, value[own], seen[own])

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
        for kind in (Diffuse, Stationary):
            if any(isinstance(distribution, kind) for distribution in distributions):
                _refuse(self.model.transition, f"only the first state can be {kind.__name__.lower()}")
        return distributions

    def _sized_transition(self, initial: list[Distribution]) -> list[Distribution]:
        """The transition. It sets the size of the state, and that of a `Stationary` which has none."""
        unsized = [x for x in initial if isinstance(x, Stationary) and x.is_open]
        self.size = sum(distribution.size for distribution in initial)
        if self.size > STATES:
            _refuse(self.model.initial, f"the state has {self.size:,} elements, and the limit is {STATES}")
        if not unsized:
            return self._transition()
        if len(unsized) > 1:
            _refuse(self.model.initial, "only one sf.Stationary can leave out its size")
        others, names = self.size - 1, self.model.state_names

        def at_size(size: int, is_scalar: bool) -> list[Distribution]:
            unsized[0].size, self.size, self.scalar = size, others + size, is_scalar
            return self._transition()

        return with_least_size(at_size, None if names is None else len(names) - others, self.scalar)

    def _path_guess(self, first_guess: Any) -> Any:
        method = self.model.state_guess
        # A model may use the name for a parameter or a constant of its own.
        given = call(method, self.row) if inspect.ismethod(method) else None
        if given is None:
            return first_guess
        try:
            guess = as_array(given).reshape(-1)
        except InputError as error:
            _refuse(method, str(error))
        if guess.size != self.size:
            _refuse(
                method, f"the shapes do not match: it gives {guess.size} value(s) for {self.size} state(s)"
            )
        return guess

    def _labels(self, compared: ComparedLabels, base: View) -> dict[Hashable, list[str]]:
        """The labels by column. A column that is compared with text must not serve as a number too."""
        if not compared.by_column:
            return {}
        comparisons = set(self.tape.record(compared.comparisons).tolist())
        as_numbers = {at for positions in base.outputs.values() for at in positions.flat}
        for at, instruction in enumerate(self.tape.instructions):
            if at not in comparisons and instruction[0] != "isnan":
                as_numbers.update(operands(instruction))
        names = list(self.columns)
        for at, (op, *args) in enumerate(self.tape.instructions):
            is_column = op == "input" and args[0] in ("column", "observed")
            if is_column and args[1] in compared.by_column and at in as_numbers:
                name = names[args[1]]
                raise InputError(
                    f"{place(*self.readers[name])}: the model compares column {name!r} with text, and also "
                    "uses it as a number. It can be only one of them."
                )
        return {names[column]: labels for column, labels in compared.by_column.items()}

    def _processes(
        self, initial: list[Distribution], transition: list[Distribution], observations: list[Observation]
    ) -> tuple[Process, Process] | None:
        """None for a model whose states are continuous, take one step for each row, and are no index."""
        distributions = [*initial, *transition, *(one.distribution for one in observations)]
        needs_them = any(isinstance(x, Simulated) or x.support == "count" for x in (*initial, *transition))
        if not needs_them and self.may_fault:
            arguments = np.hstack([x.ravel() for one in distributions for x in _expressions(one)])
            needs_them = not calculus.kinds_read(*calculus.indices(arguments)).isdisjoint(
                ["previous", "state"]
            )
        if not needs_them:
            return None
        first, later = Process.of(initial), Process.of(transition)
        if first.has_sub_steps:
            _refuse(self.model.initial, "no time passes before the first row, so its Simulated has one step")
        if self.look_aheads.fields:
            _refuse(
                self.model.transition, "a MarkovField cannot stand beside counts, a Simulated or an index"
            )
        for method, process in (("initial", first), ("transition", later)):
            simulated = [process.simulated.distribution] if process.simulated else []
            with explained(getattr(self.model, method)):
                for distribution in (*simulated, *(draw.distribution for draw in process.draws)):
                    self._record_part(method, distribution, 0.0, faults_of=drawn_faults)
        return first, later

    def _faults(self, *expressions: Any) -> list[tuple[Fault, np.ndarray]]:
        faults: list[Fault] = []
        number = calculus.fault_number(np.hstack(expressions), faults) if self.may_fault else 0.0
        return [(fault, self.tape.record([number == k])) for k, fault in enumerate(faults, 1)]

    def _record_observations(self, observations: list[Observation]) -> None:
        with explained(self.model.observation):
            for one in observations:
                total = 0.0 if one.is_exact else sum(one.log_densities.tolist())
                has_own_innovation(one.distribution)  # this checks the method
                self._record_part("observation", one.distribution, total, one)

    def _path_form(
        self, initial: list[Distribution], transition: list[Distribution], observations: list[Observation]
    ) -> PathForm:
        with explained(self.model.transition):
            layout, first, later = lay_out(initial, transition, exactly_observed(observations))
        if not all(from_first for *_, from_first in layout.logs):
            self.columns[SECOND_ROW] = len(self.columns)
        self._record_states("initial", initial, first)
        self._record_states("transition", transition, later)
        self._record_observations(observations)
        with np.errstate(all="ignore"):
            return path_form(layout, (first, later), observations)

    @np.errstate(all="ignore")
    def _drawn_form(self, processes: tuple[Process, Process], observations: list[Observation]) -> PathForm:
        """What stands in its place for a model that has processes; see `Trace`."""
        self._record_observations(observations)
        density = sum((sum(one.log_densities.tolist()) for one in observations), 0.0)
        outputs = {"density": density, "mapped": [], "latent_guess": [], "drawn": _drawn(*processes)}
        stage = Stage([], inputs("state", self.size), [])
        return PathForm(Layout(np.arange(self.size), 0, 0, ()), (stage, stage), outputs, has_density=True)

    def run(self, compared: ComparedLabels) -> Trace:
        across, varying = self._vary()
        initial, self.scalar = self._state_distributions(self.model.initial, self.row)
        transition = self._sized_transition(initial)
        if any(isinstance(distribution, Stationary) for distribution in initial):
            names, elapsed = self._state_names(), self.columns.get(ELAPSED)
            with explained(self.model.initial):
                initial = with_stationary_laws(initial, transition, names, len(self.columns), elapsed)
        observations = list(self._observations())
        processes = self._processes(initial, transition, observations)
        form = (
            self._drawn_form(processes, observations)
            if processes
            else self._path_form(initial, transition, observations)
        )
        derived, derived_values = self._derived(varying)
        with explained(self.model.initial):
            guess = processes[0].centre() if processes else np.hstack([centre(one) for one in initial])
        outputs = {
            **form.outputs,
            "guess": guess,
            "path_guess": self._path_guess(guess),
            "spread": np.hstack([x.spread if isinstance(x, Diffuse) else np.zeros(x.size) for x in initial]),
            "derived": derived_values,
        }
        discrete = discrete_elements(*processes) if processes else np.zeros(self.size, dtype=bool)
        faults = self._faults(*form.outputs.values(), derived_values)
        base = View.of(outputs, self.tape)
        return Trace(
            views={"base": base},
            initial=initial,
            transition=transition,
            observations=observations,
            layout=form.layout,
            stages=form.stages,
            mapped=form.outputs["mapped"],
            parts=self.parts,
            parameters=self.parameters,
            columns=self.columns,
            readers=self.readers,
            labels=self._labels(compared, base),
            state_names=self._state_names(),
            derived=derived,
            across=across,
            varying=list(varying),
            look_aheads=self.look_aheads.fields,
            processes=processes,
            discrete=discrete,
            categories=category_counts(*processes, discrete) if processes else {},
            faults=faults,
            has_density=form.has_density,
        )
