"""The engines, and what each can do. Code above `engines/` asks an entry, and never tests an engine's name.

This module imports no engine, so that the command line can list them without waiting for Numba.
"""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto
from typing import TYPE_CHECKING

from ssfilter.errors import InputError, choices

if TYPE_CHECKING:
    from ssfilter.compiler.trace import Trace
    from ssfilter.engines.protocol import Factory


class Accuracy(IntEnum):
    """How an engine's likelihood stands to the true one, from the most reliable to the least."""

    #: Exact but for rounding.
    CLOSED_FORM = auto()
    #: Exact, up to a quadrature error that it measures.
    QUADRATURE = auto()
    #: An unbiased estimate, with a Monte Carlo error that it measures.
    MONTE_CARLO = auto()
    #: Exact only for a linear Gaussian model. It cannot measure its own error.
    APPROXIMATE = auto()


class Maximisation(Enum):
    """How an engine's likelihood is maximised."""

    #: By the optimiser that the user chose, from the starting values.
    DIRECT = auto()
    #: By the same optimiser, from the maximum of its first pilot.
    FROM_PILOT = auto()
    #: By Newton's steps on a noisy gradient; or by finite differences, for a model that gives it no gradient.
    STOCHASTIC_NEWTON = auto()
    #: By Newton's steps on differences of values that share their random numbers.
    FINITE_DIFFERENCES = auto()


class InComparison(Enum):
    """When `compare` runs an engine that the user has not named."""

    ALWAYS = auto()
    WITHOUT_REFEREE = auto()
    NEVER = auto()


SAMPLER_SETTINGS = ("particles", "replicates", "precision")


@dataclass(frozen=True, kw_only=True)
class EngineEntry:
    """What the rest of the package may know of an engine. The defaults suit a deterministic approximation."""

    #: The engine's class, or its name as "module:Class".
    factory: Factory | str
    #: What messages call it, at the start of a sentence.
    title: str
    #: Its colour in figures, as "#RRGGBB". Without one, a report gives it a spare colour and dashes.
    colour: str | None = None
    #: With a colour: the lengths of its line's dashes and gaps in turn, in line widths. Empty is solid.
    dashes: tuple[float, ...] = ()
    accuracy: Accuracy = Accuracy.APPROXIMATE
    #: Whether it is a closed form for a linear Gaussian model.
    is_exact_if_linear: bool = False
    #: An engine that gives the same answer sooner for such a model, and then computes it.
    stand_in_if_linear: str | None = None
    #: Whether it fails by itself, at a singular matrix, if the data ignore a part of a diffuse first state.
    sees_flat_directions: bool = False
    #: Whether it is also a `forward.ForwardFilter`, and so predicts each row from the earlier ones.
    runs_forward: bool = False
    #: If it can also take rows as they arrive, its subclass of `online.stepper.Stepper`, as "module:Class".
    stepper: str | None = None
    #: For a sampler that can run once for each draw of a posterior, its `single_runs.SingleRun`, likewise.
    single_run: str | None = None
    #: The engine whose normal approximation of the states it samples around, if it needs one.
    guide: str | None = None
    #: Whether it samples all the states' known modes, and checks that with chains from several starts.
    covers_modes: bool = False
    #: Whether it draws counts and sub-steps as they are. If not, it is given the model's `continuous_form`.
    simulates: bool = False
    #: Whether it takes an observation without error of a continuous state.
    takes_exact_observations: bool = False
    #: The class that takes its place for a state with discrete elements, and needs no pilot.
    discrete_factory: str | None = None
    #: The keywords of `options.Settings` that it reads, besides `seed` and `threads`.
    settings: tuple[str, ...] = ()

    maximisation: Maximisation = Maximisation.DIRECT
    #: The cheaper engines whose maximum its own search starts from, in order of preference.
    pilots: tuple[str, ...] = ()
    #: Whether it searches for the states, and can stop early at `EngineOptions.inner_tolerance`.
    has_inner_search: bool = False

    in_comparison: InComparison = InComparison.NEVER
    #: The most state elements for which it is run unasked. None is any number.
    most_states: int | None = None
    #: Whether one instance can take several of a panel's groups, even if their first states are diffuse.
    stacks_groups: bool = False

    #: For a sampler: the number of particles with which a search by finite differences begins.
    initial_particles: int = 1000
    #: For a sampler: the particles with which a report draws its likelihood. None if that is too slow.
    slice_particles: int | None = 1000
    #: For a sampler: whether each particle is a Markov chain over whole paths, so that few are needed.
    particles_are_chains: bool = False
    #: For a sampler: whether common random numbers make its likelihood continuous, for a scalar state.
    resamples_continuously: bool = False

    def __post_init__(self) -> None:
        allows_for_noise = (Maximisation.STOCHASTIC_NEWTON, Maximisation.FINITE_DIFFERENCES)
        if self.samples != (self.maximisation in allows_for_noise):
            raise ValueError("STOCHASTIC_NEWTON and FINITE_DIFFERENCES are for samplers, and only they are.")
        if self.maximisation is Maximisation.STOCHASTIC_NEWTON and not (self.guide and self.pilots):
            raise ValueError("STOCHASTIC_NEWTON needs a guide and a pilot.")

    @property
    def make(self) -> Factory:
        """The engine's class, for one series. `factory.make_engine` also handles panels."""
        return pkgutil.resolve_name(self.factory) if isinstance(self.factory, str) else self.factory

    @property
    def samples(self) -> bool:
        return self.accuracy is Accuracy.MONTE_CARLO

    @property
    def is_exact(self) -> bool:
        """Whether it is right up to an error that it measures, and so can referee."""
        return self.accuracy is not Accuracy.APPROXIMATE

    def accuracy_for(self, is_linear_gaussian: bool) -> Accuracy:
        return Accuracy.CLOSED_FORM if is_linear_gaussian and self.is_exact_if_linear else self.accuracy

    def for_model(self, trace: Trace) -> EngineEntry:
        """The entry as it applies to this model."""
        if not (self.discrete_factory and trace.discrete.any()):
            return self
        return replace(
            self,
            factory=self.discrete_factory,
            maximisation=Maximisation.DIRECT,
            pilots=(),
            most_states=None,
            simulates=True,
        )

    def suits(self, state_size: int) -> bool:
        """Whether it is worth running, unasked, on a state of this many elements."""
        return self.most_states is None or state_size <= self.most_states


#: In the order in which `compare` runs and shows them.
ENGINES: dict[str, EngineEntry] = {
    "ekf": EngineEntry(
        factory="ssfilter.engines.gaussian.extended_kalman:ExtendedKalmanFilter",
        title="The extended Kalman filter",
        takes_exact_observations=True,
        colour="#E69F00",
        sees_flat_directions=True,
        dashes=(4, 2),
        is_exact_if_linear=True,
        runs_forward=True,
        stepper="ssfilter.engines.online.kalman:KalmanStepper",
        stacks_groups=True,
        in_comparison=InComparison.ALWAYS,
    ),
    "iekf": EngineEntry(
        factory="ssfilter.engines.gaussian.iterated_kalman:IteratedKalmanFilter",
        title="The iterated Kalman filter",
        colour="#D55E00",
        sees_flat_directions=True,
        dashes=(6, 2, 1, 2),
        is_exact_if_linear=True,
        stacks_groups=True,
    ),
    "ukf": EngineEntry(
        factory="ssfilter.engines.gaussian.unscented_kalman:UnscentedKalmanFilter",
        title="The unscented Kalman filter",
        takes_exact_observations=True,
        colour="#882255",
        dashes=(2, 2),
        is_exact_if_linear=True,
        runs_forward=True,
        stepper="ssfilter.engines.online.kalman:KalmanStepper",
        stacks_groups=True,
    ),
    "laplace": EngineEntry(
        factory="ssfilter.engines.gaussian.sparse_laplace:quickest_laplace",
        title="The Laplace approximation",
        takes_exact_observations=True,
        colour="#0072B2",
        sees_flat_directions=True,
        is_exact_if_linear=True,
        stand_in_if_linear="ekf",
        has_inner_search=True,
        in_comparison=InComparison.ALWAYS,
        stacks_groups=True,
    ),
    "guided": EngineEntry(
        factory="ssfilter.engines.sampling.guided:GuidedFilter",
        title="The guided filter",
        takes_exact_observations=True,
        colour="#009E73",
        sees_flat_directions=True,
        dashes=(2.5, 3),
        accuracy=Accuracy.MONTE_CARLO,
        guide="laplace",
        settings=SAMPLER_SETTINGS,
        maximisation=Maximisation.STOCHASTIC_NEWTON,
        pilots=("laplace", "ekf"),
        in_comparison=InComparison.ALWAYS,
        single_run="ssfilter.engines.sampling.single_runs:GuidedRun",
        slice_particles=250,
    ),
    "bridge": EngineEntry(
        factory="ssfilter.engines.sampling.bridge:BridgeSampler",
        title="Bridge sampling",
        takes_exact_observations=True,
        colour="#332288",
        sees_flat_directions=True,
        dashes=(9, 2),
        accuracy=Accuracy.MONTE_CARLO,
        guide="laplace",
        covers_modes=True,
        settings=("precision",),
        maximisation=Maximisation.STOCHASTIC_NEWTON,
        pilots=("laplace", "ekf"),
        in_comparison=InComparison.WITHOUT_REFEREE,
        initial_particles=32,
        slice_particles=None,
        particles_are_chains=True,
    ),
    "annealed": EngineEntry(
        factory="ssfilter.engines.sampling.annealed:AnnealedSampler",
        title="Annealed sampling",
        takes_exact_observations=True,
        colour="#56B4E9",
        sees_flat_directions=True,
        dashes=(5, 2, 2, 2),
        accuracy=Accuracy.MONTE_CARLO,
        guide="laplace",
        settings=SAMPLER_SETTINGS,
        maximisation=Maximisation.STOCHASTIC_NEWTON,
        pilots=("laplace", "ekf"),
        initial_particles=32,
        slice_particles=None,
        particles_are_chains=True,
    ),
    "particle": EngineEntry(
        factory="ssfilter.engines.sampling.bootstrap:BootstrapFilter",
        title="The bootstrap filter",
        colour="#CC79A7",
        dashes=(7, 3),
        accuracy=Accuracy.MONTE_CARLO,
        runs_forward=True,
        stepper="ssfilter.engines.online.particle:ParticleStepper",
        single_run="ssfilter.engines.sampling.single_runs:BootstrapRun",
        settings=(*SAMPLER_SETTINGS, "resampling", "resample_below", "redraw"),
        maximisation=Maximisation.FINITE_DIFFERENCES,
        pilots=("laplace",),
        simulates=True,
        in_comparison=InComparison.WITHOUT_REFEREE,
        most_states=8,
        slice_particles=4000,
        resamples_continuously=True,
    ),
    "grid": EngineEntry(
        factory="ssfilter.engines.grid.engine:GridIntegration",
        discrete_factory="ssfilter.engines.discrete_grid.engine:DiscreteGrid",
        title="The grid",
        colour="#000000",
        dashes=(1.2, 1.8),
        accuracy=Accuracy.QUADRATURE,
        runs_forward=True,
        stepper="ssfilter.engines.online.grid:GridStepper",
        maximisation=Maximisation.FROM_PILOT,
        pilots=("laplace",),
        in_comparison=InComparison.ALWAYS,
        most_states=1,
        stacks_groups=True,
    ),
}
#: Not an engine that users can name. The exact ones begin from its maximum, if the states have several modes.
BEST_MODE = EngineEntry(
    factory="ssfilter.engines.modes.best_mode:BestModeLaplace",
    title="The Laplace approximation",
    takes_exact_observations=True,
)
#: The engine of a fit when none is named, if the states are continuous. It is fast, and has an exact
#: gradient.
DEFAULT_ENGINE = "laplace"
#: The same where that has no density to work with, since an observation without error fixes no noise.
KALMAN_ENGINE = "ekf"
#: The same for discrete states, if they are few enough. `choice.default_engine` decides.
DISCRETE_ENGINE = "grid"
#: The engine that corrects a posterior by `DEFAULT_ENGINE`.
CORRECTING_ENGINE = "guided"
#: The engine of a forward pass when none is named. It takes any model whose states can be drawn.
DEFAULT_FILTER = "particle"


def engine_entry(name: str) -> EngineEntry:
    """The entry of this name. Any other name is an `InputError` that lists the engines."""
    if not isinstance(name, str) or name not in ENGINES:
        raise InputError(f"There is no engine {name!r}. {choices(str(name), ENGINES)}")
    return ENGINES[name]


def compared_engines(when: InComparison, state_size: int) -> list[str]:
    """The engines that `compare` runs at this stage, for a state of this many elements."""
    return [
        name for name, entry in ENGINES.items() if entry.in_comparison is when and entry.suits(state_size)
    ]


def forward_filters() -> list[str]:
    """The engines that run forward, with the exact ones first."""
    names = [name for name, entry in ENGINES.items() if entry.runs_forward]
    return sorted(names, key=lambda name: not ENGINES[name].is_exact)


def best_deterministic_filter(state_size: int) -> str:
    """Of the forward filters that do not sample, the most accurate for a state of this many elements."""
    names = [x for x in forward_filters() if not ENGINES[x].samples and ENGINES[x].suits(state_size)]
    return names[0]
