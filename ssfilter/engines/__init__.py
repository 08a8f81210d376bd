"""Ways to compute a likelihood. Each follows `protocol.Engine`, and none knows any model."""

from dataclasses import dataclass

from ssfilter.engines.gaussian.iterated import IteratedKalmanFilter
from ssfilter.engines.gaussian.kalman import ExtendedKalmanFilter, UnscentedKalmanFilter
from ssfilter.engines.gaussian.laplace import Laplace
from ssfilter.engines.grid.engine import GridIntegration
from ssfilter.engines.panels import Panel
from ssfilter.engines.populations import Populations
from ssfilter.engines.protocol import Engine, Factory, Problem, Sampling
from ssfilter.engines.sampling.annealed import AnnealedSampler
from ssfilter.engines.sampling.bootstrap import BootstrapFilter
from ssfilter.engines.sampling.guided import GuidedFilter
from ssfilter.errors import InputError, choices


@dataclass(frozen=True)
class Kind:
    make: Factory
    #: What messages call it.
    title: str
    #: Whether it samples; and if not, whether it is exact up to a tolerance that it checks.
    samples: bool = False
    integrates: bool = False
    #: Whether it can take several of a panel's groups at once, even if their first states are diffuse.
    stacks: bool = False
    #: For a sampler, a number of particles with which to begin.
    few_particles: int = 1000


ENGINES = {
    "ekf": Kind(ExtendedKalmanFilter, "The extended Kalman filter"),
    "iekf": Kind(IteratedKalmanFilter, "The iterated Kalman filter", stacks=True),
    "ukf": Kind(UnscentedKalmanFilter, "The unscented Kalman filter"),
    "laplace": Kind(Laplace, "The Laplace approximation", stacks=True),
    "particle": Kind(BootstrapFilter, "The bootstrap filter", samples=True),
    "guided": Kind(GuidedFilter, "The guided filter", samples=True),
    "annealed": Kind(AnnealedSampler, "Annealed sampling", samples=True, few_particles=32),
    "grid": Kind(GridIntegration, "The grid", integrates=True, stacks=True),
}


def engine_named(name: str) -> Kind:
    if not isinstance(name, str) or name not in ENGINES:
        raise InputError(f"There is no engine {name!r}. {choices(str(name), ENGINES)}")
    return ENGINES[name]


def make_engine(name: str, problem: Problem, sampling: Sampling) -> Engine:
    """For one series, a panel, or a panel of populations."""
    kind = engine_named(name)
    stacks = kind.stacks or not (kind.samples or problem.trace.diffuse.any())

    def over_groups(part: Problem, own: Sampling) -> Engine:
        return kind.make(part, own) if len(part.groups) == 1 else Panel(kind.make, stacks, part, own)

    return (
        Populations(over_groups, problem, sampling)
        if problem.trace.across
        else over_groups(problem, sampling)
    )
