"""A `Trace`: a model's formulas, as `tracer` records them. Everything else in the compiler starts from it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssfilter.compiler.exact_observations import Conditioned, ExactObservation, conditioned
from ssfilter.compiler.latent import Layout, Stage, lay_out
from ssfilter.compiler.look_ahead import ComputedColumn, LookAhead
from ssfilter.compiler.process import Process
from ssfilter.compiler.tape import View
from ssfilter.model.calculus import inputs_read
from ssfilter.model.distributions import Diffuse, Distribution, Exact
from ssfilter.model.distributions.base import has_own_innovation
from ssfilter.model.faults import Fault
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.traced import JUMPS, Traced, as_array, where
from ssfilter.tolerances import ARGUMENT_ROUNDING

# The package adds columns to the data. Their keys are objects, so no user's name can clash.
#: A column that is 1 at the first row of each group, and 0 after it. `FIRST` is its traced value.
FIRST_ROW, FIRST_ROW_COLUMN = object(), 0
FIRST = Traced("input", ("column", FIRST_ROW_COLUMN))
#: If a parameter varies between populations, this column holds the population's standard normal effect.
EFFECT, EFFECT_COLUMN = object(), 1
#: A column that is 1 at each group's second row. It is added if a state is positive only from there on.
SECOND_ROW = object()
#: Where each sub-step has a row of its own: 1 at the first and the last for a row of the data, and its
#: number.
FIRST_SUB_STEP, LAST_SUB_STEP, SUB_STEP_NUMBER = object(), object(), object()
#: The name by which a model reads the time since the row before.
ELAPSED = "elapsed"


def is_our_column(key: Hashable) -> bool:
    """Whether the package adds this column, which the user's data then do not hold."""
    return key in (FIRST_ROW, SECOND_ROW, EFFECT) or isinstance(key, ComputedColumn)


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


@dataclass(frozen=True, eq=False)
class Observation:
    """One entry of what `Model.observation` returns."""

    columns: tuple[Hashable, ...]
    distribution: Distribution
    #: The traced value of each column, and whether it is present.
    value: Any
    seen: Any

    @property
    def is_exact(self) -> bool:
        return isinstance(self.distribution, Exact)

    @cached_property
    def log_densities(self) -> Any:
        """A term for each column. Their sum is the log density of the values that are present."""
        if self.is_exact:  # as a probability, which it is only for a discrete state
            misfit = abs(self.value - self.distribution.result) - ARGUMENT_ROUNDING * abs(self.value)
            return where(self.seen, where(misfit <= 0, 0.0, -np.inf), 0.0)
        return as_array(self.distribution.observed_log_density(self.value, self.seen)).reshape(
            len(self.columns)
        )


class PathForm(NamedTuple):
    """The model as the engines that integrate over a path take it."""

    layout: Layout
    stages: tuple[Stage, Stage]
    #: The base view's outputs "density", "mapped" and "latent_guess".
    outputs: dict[str, Any]
    #: False if an observation without error cannot be solved for a noise. Those engines then refuse it.
    has_density: bool


def _exact(observations: list[Observation]) -> list[ExactObservation]:
    return [
        ExactObservation(*each)
        for one in observations
        if one.is_exact
        for each in zip(one.distribution.result, one.value, one.seen, strict=True)
    ]


def exactly_observed(observations: list[Observation]) -> set[int]:
    """The elements of the state that observations without error read."""
    return inputs_read([one.expression for one in _exact(observations)], "state")


def path_form(layout: Layout, stages: tuple[Stage, Stage], observations: list[Observation]) -> PathForm:
    """From what `lay_out` gives, with the `exactly_observed` elements mapped."""
    exact = _exact(observations)
    solved = [conditioned(stage, exact) for stage in stages]
    # Without a solution, the density still shows what the likelihood reads.
    unsolved = sum(where(one.seen, one.value - one.expression, 0.0) for one in exact)
    first, later = (
        own or Conditioned(stage.state, stage.log_density() + unsolved)
        for own, stage in zip(solved, stages, strict=True)
    )
    terms = (sum(one.log_densities.tolist()) for one in observations if not one.is_exact)
    outputs = {
        "density": sum(terms, where(FIRST, first.log_density, later.log_density)),
        "mapped": where(FIRST, first.state, later.state)[layout.order[: layout.mapped]],
        "latent_guess": where(FIRST, stages[0].guess, stages[1].guess),
    }
    return PathForm(layout, stages, outputs, has_density=None not in solved)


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
    - "path_guess": a rough value of the state at any row;
    - "latent_guess": values of the latents that give a state near the input `state`;
    - "derived": the derived quantities, each on the log scale if the model says so.

    A model that has `processes` has no variables of its own to integrate over. Its "density" is that of the
    observations alone, and the output "drawn" has all the arithmetic by which its states are drawn.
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
    #: For each column of text, the labels that the model compares it with. `model.labels` numbers them.
    labels: dict[Hashable, list[str]]
    state_names: list[str]
    #: Each derived quantity's name, and whether it is recorded as its logarithm.
    derived: dict[str, bool]
    #: What tells populations apart, and the derived quantities that are their own parameter values.
    across: str | None
    varying: list[str]
    #: For each distinct `MarkovField`, the columns that depend on the parameters.
    look_aheads: list[LookAhead]
    #: How the first state and the later ones are drawn, if they have counts or a simulator, or are an index.
    processes: tuple[Process, Process] | None
    #: Whether each element is a whole number; and for one that is a category, how many there are.
    discrete: np.ndarray
    categories: dict[int, int]
    #: What can go wrong in its arithmetic, such as an index out of range, with the condition for each.
    faults: list[tuple[Fault, np.ndarray]]
    #: See `PathForm`.
    has_density: bool

    @property
    def base(self) -> View:
        return self.views["base"]

    @property
    def size(self) -> int:
        """The number of elements in the state."""
        return len(self.state_names)

    @cached_property
    def observed(self) -> list[Hashable]:
        """The names of the observed columns, in the order in which the model gives them."""
        return [column for part in self.observations for column in part.columns]

    @property
    def angles(self) -> list[Hashable]:
        """Those that are angles."""
        return [x for one in self.observations if one.distribution.support == "angle" for x in one.columns]

    @property
    def likelihood_roots(self) -> np.ndarray:
        """The positions of everything that the likelihood reads."""
        outputs = self.base.outputs
        return np.hstack(
            [outputs[name].ravel() for name in ("density", "mapped", "drawn") if name in outputs]
        )

    @cached_property
    def without_density(self) -> list[Observation]:
        """The observations without error of a continuous state. Given the state, they have no density."""
        return [
            one
            for one in self.observations
            if one.is_exact
            and not (self.discrete.any() and self.discrete[list(exactly_observed([one]))].all())
        ]

    @cached_property
    def has_own_innovations(self) -> bool:
        """Whether an observation comes round again, as an angle does. The states then have many modes."""
        return any(has_own_innovation(observation.distribution) for observation in self.observations)

    @property
    def has_counts(self) -> bool:
        """Whether a count or a category is drawn for the state."""
        return any(process.has_counts for process in self.processes or ())

    @cached_property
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

    @cached_property
    def noises(self) -> int:
        """How many standard normal numbers a step draws its state with. A simulator needs one, as a seed."""
        if self.processes:
            return int(self.diffuse.sum()) + 1
        return max(
            sum(distribution.noise_count for distribution in distributions)
            for distributions in (self.initial, self.transition)
        )

    @property
    def diffuse_noises(self) -> np.ndarray:
        """The positions among those numbers that, at a first row, hold the values of diffuse elements."""
        if self.processes:
            return np.arange(self.diffuse.sum())
        return np.flatnonzero(
            [
                isinstance(distribution, Diffuse)
                for distribution in self.initial
                for _ in range(distribution.noise_count)
            ]
        )

    def observation_log_density(self) -> Any:
        """The log density of a row's observations given the state, apart from those `without_density`."""
        kept = (one for one in self.observations if one not in self.without_density)
        return sum((term for observed in kept for term in observed.log_densities.tolist()), 0.0)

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

    def with_distributions(
        self,
        initial: list[Distribution],
        transition: list[Distribution],
        observations: list[Observation] | None = None,
    ) -> "Trace":
        """The model with other continuous distributions of its states, and perhaps of its observations."""
        observations = observations or self.observations
        layout, first, later = lay_out(initial, transition, exactly_observed(observations))
        form, tape = path_form(layout, (first, later), observations), self.base.tape.copy()
        return replace(
            self,
            views={"base": View(tape, self.base.outputs | View.of(form.outputs, tape).outputs)},
            initial=initial,
            transition=transition,
            observations=observations,
            layout=form.layout,
            stages=form.stages,
            mapped=form.outputs["mapped"],
            has_density=form.has_density,
        )

    def jumps_with(self, kind: str) -> bool:
        """Whether a mapped element reads a comparison or a rounding of this kind of input."""
        tape = self.base.tape
        order = tape.reachable(self.base.outputs["mapped"])
        kinds = tape.input_kinds(order)
        return any(tape.instructions[at][0] in JUMPS and kind in kinds[at] for at in order)
