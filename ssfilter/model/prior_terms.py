"""From what a user gives as `prior=` to terms: densities of one or more of a parameter's elements."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssfilter.errors import InputError, choices
from ssfilter.model.distributions import Diffuse, Distribution, Exact, Scaled, Simulated, Stationary
from ssfilter.model.distributions import Transformed as TransformedNoise
from ssfilter.model.priors import Dirichlet, Flat, InverseWishart, JointPrior, Prior, family_text
from ssfilter.model.traced import Traced

Density: TypeAlias = Distribution | Prior
#: One for the whole parameter; or for its elements, in order or by their labels.
GivenPrior: TypeAlias = "Density | Sequence[Density | None] | Mapping[Any, Density | None] | None"

# The supports that a prior can have, with their ends.
_SUPPORT_LIMITS = {"real": (-np.inf, np.inf), "positive": (0.0, np.inf), "proportion": (0.0, 1.0)}
_WITHOUT_DENSITY = (Diffuse, Exact, Simulated, Stationary, TransformedNoise)


class PriorTerm(NamedTuple):
    #: Positions among the parameter's own elements. There are several only if they are dependent.
    elements: tuple[int, ...]
    density: Density
    #: If it is for one element, which element of a vector `Distribution` that is.
    component: int = 0

    @property
    def is_joint(self) -> bool:
        return isinstance(self.density, JointPrior) or len(self.elements) > 1

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of its support."""
        return (
            self.density.limits if isinstance(self.density, Prior) else _SUPPORT_LIMITS[self.density.support]
        )

    def __str__(self) -> str:
        density = self.density
        if isinstance(density, Prior):
            return repr(density)
        is_whole = self.is_joint or isinstance(density, Scaled)
        arguments = {
            name: np.asarray(x, dtype=float)[slice(None) if is_whole else self.component % len(x)]
            for name, x in density.arguments.items()
        }
        return family_text(type(density).__name__, arguments)


def checked_density(density: Any) -> Density:
    if isinstance(density, Prior):
        return density
    if not isinstance(density, Distribution):
        raise InputError(f"a prior must be a distribution, such as sf.Normal(0, 1), and is {density!r}")
    family = type(density).__name__
    if isinstance(density, _WITHOUT_DENSITY) or density.support not in _SUPPORT_LIMITS:
        advice = ". For a flat one, use sf.Flat()" if isinstance(density, Diffuse) else ""
        raise InputError(f"a prior needs a density on the real line or a part of it, unlike {family}{advice}")
    numbers = [x for array in density.arguments.values() for x in np.ravel(array).tolist()]
    if any(isinstance(x, Traced) for x in numbers) or not np.isfinite(numbers).all():
        raise InputError(f"the arguments of the prior {family} must be finite numbers")
    for fault, is_met in density.faults().items():
        if np.asarray(is_met, dtype=float).any():
            raise InputError(f"the prior {PriorTerm((0,), density)} is not valid: {fault}")
    return density


def _joint_terms(parameter: Any, prior: JointPrior) -> list[PriorTerm]:
    family, kinds = type(prior).__name__, [kind.__name__ for kind in type(parameter).__mro__]
    if not set(prior.suits) & set(kinds):
        raise InputError(f"sf.{family} is a prior only for sf.{' and sf.'.join(prior.suits)}")
    if isinstance(prior, InverseWishart) and len(prior.arguments["scale"]) != parameter.size:
        raise InputError(f"sf.InverseWishart needs a scale of {parameter.size} by {parameter.size} here")
    if not isinstance(prior, Dirichlet):
        return [PriorTerm(tuple(range(parameter.start.size)), prior)]
    try:
        each = np.broadcast_to(prior.arguments["concentration"], parameter.start.shape).ravel()
    except ValueError:
        raise InputError(f"{prior!r} does not suit probabilities of shape {parameter.start.shape}") from None
    return [PriorTerm(tuple(simplex.tolist()), Dirichlet(each[simplex])) for simplex in parameter.simplexes]


def _by_element(parameter: Any, given: Any) -> dict[int, Any]:
    size = parameter.start.size
    if isinstance(given, Mapping):
        if unknown := [str(label) for label in given if str(label) not in parameter.labels]:
            raise InputError(
                f"there is no element {unknown[0]!r}. {choices(unknown[0], parameter.labels)[:-1]}"
            )
        return {parameter.labels.index(str(label)): one for label, one in given.items()}
    if len(given) != size:
        raise InputError(
            f"a list of priors needs one for each of the {size} element(s), and has {len(given)}"
        )
    return dict(enumerate(given))


def prior_terms(parameter: Any, given: GivenPrior) -> list[PriorTerm]:
    """The terms of a `Parameter`'s prior. An element may be in none."""
    size = parameter.start.size
    if given is None:
        return []
    if isinstance(given, JointPrior):
        return _joint_terms(parameter, given)
    if isinstance(given, Mapping | list | tuple):
        terms = [
            PriorTerm((k,), checked_density(x))
            for k, x in _by_element(parameter, given).items()
            if x is not None
        ]
        if any(x.is_joint or getattr(x.density, "size", 1) > 1 for x in terms):
            raise InputError("the prior of one element must be that of a single number")
    elif isinstance(density := checked_density(given), Prior) or density.size == 1:
        terms = [PriorTerm((k,), density) for k in range(size)]
    elif density.size != size:
        raise InputError(f"the prior has {density.size} elements, and its parameter has {size}")
    elif type(density).observed_log_density is Distribution.observed_log_density:
        terms = [PriorTerm((k,), density, k) for k in range(size)]
    else:
        terms = [PriorTerm(tuple(range(size)), density)]
    if parameter.simplexes and terms:
        if isinstance(given, Flat):
            return _joint_terms(parameter, Dirichlet())
        raise InputError("probabilities that sum to 1 need one prior for them all, such as sf.Dirichlet(1)")
    return terms


def plain_form(prior: Any) -> Any:
    """All that a prior is made of, as classes, lists and numbers."""
    if isinstance(prior, Density):
        return [type(prior), plain_form({name: x for name, x in vars(prior).items() if name != "_line"})]
    if isinstance(prior, Mapping):
        return {key: plain_form(x) for key, x in prior.items()}
    if isinstance(prior, np.ndarray):
        return prior.tolist()
    return list(map(plain_form, prior)) if isinstance(prior, list | tuple) else prior
