"""A `Trace`: a model's formulas, as `tracer` records them. Everything else in the compiler starts from it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssfilter.compiler.latent import Layout, Stage, lay_out
from ssfilter.compiler.look_ahead import ComputedColumn, LookAhead
from ssfilter.compiler.process import Process
from ssfilter.compiler.tape import View
from ssfilter.model.distributions import Diffuse, Distribution
from ssfilter.model.faults import Fault
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.traced import JUMPS, Traced, as_array, where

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
    #: Each index that may be out of range, and the condition under which it is.
    index_faults: list[tuple[Fault, np.ndarray]]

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
        outputs = self.base.outputs
        return np.hstack(
            [outputs[name].ravel() for name in ("density", "mapped", "drawn") if name in outputs]
        )

    @property
    def has_counts(self) -> bool:
        """Whether a count or a category is drawn for the state."""
        return any(process.has_counts for process in self.processes or ())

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

    def with_states(self, initial: list[Distribution], transition: list[Distribution]) -> "Trace":
        """The model with other continuous distributions of its states."""
        layout, first, later = lay_out(initial, transition)
        mapped = where(FIRST, first.state, later.state)[layout.order[: layout.mapped]]
        changed = {
            "density": where(FIRST, first.log_density(), later.log_density())
            + self.observation_log_density(),
            "mapped": mapped,
            "latent_guess": where(FIRST, first.guess, later.guess),
        }
        tape = self.base.tape.copy()
        return replace(
            self,
            views={"base": View(tape, self.base.outputs | View.of(changed, tape).outputs)},
            initial=initial,
            transition=transition,
            layout=layout,
            stages=(first, later),
            mapped=mapped,
        )

    def jumps_with(self, kind: str) -> bool:
        """Whether a mapped element reads a comparison or a rounding of this kind of input."""
        tape = self.base.tape
        order = tape.reachable(self.base.outputs["mapped"])
        kinds = tape.input_kinds(order)
        return any(tape.instructions[at][0] in JUMPS and kind in kinds[at] for at in order)
