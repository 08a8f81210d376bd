"""The joint prior of a model's estimated parameters: its log density and gradient, and its marginals.

A prior is a density on the natural scale. One that reaches beyond its parameter's limits is cut there, and
scaled to a total probability of 1. One that stops short of them becomes the parameter's limits.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from ssfilter.compiler.symbolic import to_plain_casadi
from ssfilter.compiler.tape import View, inputs
from ssfilter.errors import InputError
from ssfilter.model.distributions.base import Unavailable
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.model.parameters import Parameter
from ssfilter.model.prior_terms import PriorTerm, prior_terms
from ssfilter.model.priors import LKJ, Dirichlet, Flat, Prior
from ssfilter.model.traced import as_array, uncompiled
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.text import limits_text

Cdf = Callable[[np.ndarray], np.ndarray]

# A prior with less of its probability than this within its parameter's limits is refused; and is doubted.
_LEAST_MASS, _DOUBTFUL_MASS = 1e-3, 0.2
_NATURAL_SCALE = "A prior is for the parameter itself, and not for its logarithm."
# The draws that measure how much of a prior is valid for a joint parameter, such as a stationary one.
_VALIDITY_DRAWS = 20_000


def _plain_cdf(term: PriorTerm, component: int) -> Cdf | None:
    """The marginal distribution function of one element, before any limits cut it."""
    density = term.density
    if isinstance(density, Prior):
        with np.errstate(all="ignore"):
            return None if density._cdf(np.ones(1)) is None else density._cdf  # type: ignore[return-value]
    with contextlib.suppress(Unavailable), uncompiled():
        value, is_seen = inputs("value", 1).repeat(density.size), np.arange(density.size) == component
        view = View.of({"cdf": density.observed_cdf(value, as_array(is_seen))[component : component + 1]})
        return lambda values: view.evaluate("cdf", {"value": [values]}, values.size)[0]
    return None


def quantiles(cdf: Cdf, probabilities: np.ndarray) -> np.ndarray:
    """By bisection, on a scale that is logarithmic at every size of value."""
    tiny = 1e-150
    low, high = np.full((2, probabilities.size), [[-700.0], [700.0]])
    for _ in range(56):
        middle = (low + high) / 2
        is_below = cdf(tiny * np.sinh(middle)) < probabilities
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return tiny * np.sinh(high)


class LogPrior:
    """The prior of the elements that `parameters` estimates, from the priors that are `declared`.

    Attributes
    ----------
    terms : list of PriorTerm
        With their elements as positions among all the parameters.
    low, high : ndarray
        For each element, the limits of the values that both it and its prior allow.
    descriptions : dict of str to str
        By the name of each estimated element that has a prior.
    lacking : list of str
        The estimated parameters, or elements, that have none.
    """

    def __init__(self, declared: Mapping[str, Parameter], parameters: ParameterSet) -> None:
        self._declared, self._parameters = declared, parameters
        self.low, self.high = parameters.low.copy(), parameters.high.copy()
        self.terms: list[PriorTerm] = []
        self.descriptions: dict[str, str] = {}
        self.lacking: list[str] = []
        #: The elements whose priors have no total probability; and those for which it is not known.
        self.improper: list[str] = []
        self.unnormalised: list[str] = []
        self.warnings: list[CodedWarning] = []
        self._cdfs: dict[int, Cdf] = {}
        self._values, self._total = inputs("parameter", parameters.values.size), as_array([0.0])[0]
        for name, parameter in declared.items():
            self._add_parameter(np.array(parameters.positions[name], dtype=int), name, parameter)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return LogPrior, (self._declared, self._parameters)

    def _add_parameter(self, positions: np.ndarray, name: str, parameter: Parameter) -> None:
        names, estimated = self._parameters.names, self._parameters.estimated
        for own in prior_terms(parameter, parameter.prior):
            term = own._replace(elements=tuple(positions[list(own.elements)].tolist()))
            if chosen := [at for at in term.elements if estimated[at]]:
                self.terms.append(term)
                self.descriptions |= {names[at]: str(term) for at in chosen}
                self._total += self._joint(term, parameter) if term.is_joint else self._single(term)
        lacking = [names[at] for at in positions if estimated[at] and names[at] not in self.descriptions]
        self.lacking += [name] if len(lacking) > 1 and len(lacking) == estimated[positions].sum() else lacking

    def _single(self, term: PriorTerm) -> Any:
        (at,), density, (first, last) = term.elements, term.density, term.limits
        name, own_limits = self._parameters.names[at], limits_text(self.low[at], self.high[at])
        low, high = max(self.low[at], first), min(self.high[at], last)
        self.low[at], self.high[at] = low, high
        if isinstance(density, Flat):
            if math.isinf(high - low):
                is_bounded = any(
                    at in x.positions and x.parameter.is_bounded for x in self._parameters.joints
                )
                (self.unnormalised if is_bounded else self.improper).append(name)
                return 0.0
            self._cdfs[at] = lambda values: ((values - low) / (high - low)).clip(0, 1)
            return -math.log(high - low)
        cdf, below, mass = _plain_cdf(term, term.component), 0.0, float(low < high)
        if low < high and (low, high) != (first, last):
            self.descriptions[name] += f", cut to values {limits_text(low, high)}"
            if cdf is None:
                self.unnormalised.append(name)
            else:
                below = float(cdf(np.array([low]))[0]) if low > first else 0.0
                mass = (float(cdf(np.array([high]))[0]) if high < last else 1.0) - below
        if not mass > _LEAST_MASS:
            raise InputError(
                f"Parameter {name} must be {own_limits}, and its prior {term} has {max(mass, 0.0):.2g} of "
                f"its probability there. {_NATURAL_SCALE}"
            )
        if mass < _DOUBTFUL_MASS:
            text = f"Only {mass:.1%} of the prior {term} of {name} is {own_limits}. {_NATURAL_SCALE}"
            self.warnings.append(CodedWarning(Code.DOUBTFUL_SETTING, text, name))
        if cdf:

            def cut_cdf(values: np.ndarray) -> np.ndarray:
                with np.errstate(all="ignore"):
                    within = (cdf(values.clip(low, high)) - below) / mass
                return np.where(values <= low, 0.0, np.where(values >= high, 1.0, within))

            self._cdfs[at] = cut_cdf
        if isinstance(density, Prior):
            return density._log_density(self._values[at]) - math.log(mass)
        return density.log_density(self._values[[at] * density.size])[term.component] - math.log(mass)

    def _joint(self, term: PriorTerm, parameter: Parameter) -> Any:
        density, at, parameters = term.density, np.array(term.elements), self._parameters
        is_estimated = parameters.estimated[at]
        if isinstance(density, Dirichlet):
            return self._dirichlet(
                np.array(density.arguments["concentration"])[is_estimated], at[is_estimated]
            )
        is_cut = not isinstance(density, Prior) and (
            bool(parameter.requirement) or np.isfinite([self.low[at], self.high[at]]).any()
        )
        if is_cut or not is_estimated.all():
            self.unnormalised += [parameters.names[k] for k in at[is_estimated]]
        elif isinstance(density, LKJ):
            shape = density.arguments["shape"] - 1 + len(parameter.shaped(parameter.start)) / 2
            for k in at.tolist():
                self._cdfs[k] = lambda values: special.betainc(shape, shape, (1 + values.clip(-1, 1)) / 2)
        else:
            cdfs = {k: _plain_cdf(term, component) for component, k in enumerate(at.tolist())}
            self._cdfs |= {k: cdf for k, cdf in cdfs.items() if cdf}
        if isinstance(density, Prior):
            return density._log_density(parameter.shaped(self._values[at]))
        return density.log_density(self._values[at]).sum()

    def _dirichlet(self, concentration: np.ndarray, at: np.ndarray) -> Any:
        """These elements share what the fixed ones leave."""
        share, total = self._parameters.values[at].sum(), concentration.sum()
        for k, own in zip(at.tolist(), concentration, strict=True):
            self._cdfs[k] = lambda x, own=own: special.betainc(own, total - own, (x / share).clip(0, 1))  # type: ignore[misc]
        constant = (
            special.gammaln(total) - special.gammaln(concentration).sum() - (total - 1) * math.log(share)
        )
        matters = concentration != 1
        return sum(np.log(self._values[at[matters]]) * (concentration[matters] - 1), float(constant))

    @cached_property
    def _evaluator(self) -> tuple[Callable[[], None], np.ndarray, np.ndarray, Any]:
        """What computes the density, its input, its output, and the buffer that must outlive them."""
        view, values = View.of({"total": [self._total]}), ca.SX.sym("values", self.low.size)
        total = to_plain_casadi(view.tape, view.outputs["total"], {"parameter": values})
        function = ca.Function(
            "log_prior", [values], [ca.densify(ca.vertcat(total, ca.gradient(total, values)))]
        )
        given, out = np.zeros(self.low.size), np.zeros(1 + self.low.size)
        buffer, run = function.buffer()
        buffer.set_arg(0, given.data)
        buffer.set_res(0, out.data)
        return run, given, out, buffer

    @cached_property
    def _walls(self) -> list[int]:
        """The elements of joint parameters with narrower priors, which their working scales ignore."""
        parameters = self._parameters
        is_narrowed = (self.low > parameters.low) | (self.high < parameters.high)
        return [at for x in parameters.joints for at in x.positions.tolist() if is_narrowed[at]]

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient, at every parameter's value. Outside the support it is -inf."""
        with self._lock:
            run, given, out, _ = self._evaluator
            given[:] = values
            run()
            log_density, gradient = float(out[0]), out[1:].copy()
        is_outside = any(not self.low[at] <= values[at] <= self.high[at] for at in self._walls)
        return -math.inf if is_outside or not math.isfinite(log_density) else log_density, gradient

    def _cut_jointly(self) -> list[Any]:
        """The joint parameters whose elements have separate priors, of which only a part is valid."""
        separate = {at for term in self.terms if not term.is_joint for at in term.elements}
        return [x for x in self._parameters.joints if x.positions.size > 1 and separate & set(x.positions)]

    def marginal_cdf(self, position: int) -> Cdf | None:
        """That of one element, if it is known."""
        return None if any(position in x.positions for x in self._cut_jointly()) else self._cdfs.get(position)

    def log_total(self, rng: np.random.Generator) -> tuple[float, float] | None:
        """The log of the density's integral, with its Monte Carlo error. None if it is not known."""
        if self.improper or self.unnormalised or self.lacking:
            return None
        log_total = variance = 0.0
        for joint in self._cut_jointly():
            draws = np.tile(self._parameters.values, (_VALIDITY_DRAWS, 1))
            for at in joint.positions[self._parameters.estimated[joint.positions]].tolist():
                if at not in self._cdfs:
                    return None
                draws[:, at] = quantiles(self._cdfs[at], rng.random(_VALIDITY_DRAWS))
            valid = sum(joint.margin(values) > 0 for values in draws)
            if not valid:
                return None
            log_total += math.log(valid / _VALIDITY_DRAWS)
            variance += 1 / valid - 1 / _VALIDITY_DRAWS
        return log_total, math.sqrt(variance)

    def _rises_without_bound(self, at: int, values: np.ndarray) -> bool:
        """Whether the density is still rising as an element goes its last digits to its parameter's limit."""
        moved, parameters = np.tile(values, (2, 1)), self._parameters
        for limit in {self.low[at], self.high[at]} & {parameters.low[at], parameters.high[at], 0.0}:
            if math.isfinite(limit):
                moved[:, at] = limit + (values[at] - limit) * np.array([1e-12, 1e-9])
                if self(moved[0])[0] > self(moved[1])[0] + 0.01 > -math.inf:
                    return True
        return False

    def mode_warnings(self, values: np.ndarray) -> list[CodedWarning]:
        """About what may keep a search from the posterior mode. `values` are any inside the limits."""
        names, texts = self._parameters.names, []
        if self._walls:
            texts.append(
                f"The prior of {', '.join(names[at] for at in self._walls)} ends among the values that are "
                "valid. A search cannot move along that edge, so it would miss a higher mode there."
            )
        for name in (names[at] for at in self._cdfs if self._rises_without_bound(at, values)):
            texts.append(
                f"The prior of {name} is infinite at a limit, so the posterior may have no mode. Its draws, "
                "from posterior, do not need one."
            )
        return [CodedWarning(Code.DOUBTFUL_SETTING, text) for text in texts]

    def excludes(self, values: np.ndarray) -> np.ndarray:
        """For each element, whether its prior alone rules out its value as a start."""
        parameters = self._parameters
        return ((values <= self.low) & (self.low > parameters.low)) | (
            (values >= self.high) & (self.high < parameters.high)
        )

    def check_start(self, values: np.ndarray) -> None:
        """Raise an `InputError` unless the prior has a density at these values."""
        names = self._parameters.names
        for at in np.flatnonzero(self.excludes(values)).tolist():
            raise InputError(
                f"Parameter {names[at]} starts at {values[at]:g}, which is outside the support of its prior, "
                f"{self.descriptions[names[at]]}. Give it a start {limits_text(self.low[at], self.high[at])}."
            )
        log_density, gradient = self(values)
        is_faulty = ~np.isfinite(gradient) & self._parameters.estimated
        if math.isinf(log_density) or is_faulty.any():
            suspects = [names[at] for at in np.flatnonzero(is_faulty)] or list(self.descriptions)
            raise InputError(
                f"The prior has no finite density at the start. Check that of {', '.join(suspects)}."
            )

    def applied_to(self, parameters: ParameterSet) -> ParameterSet:
        """The same parameters with this prior, and within its limits."""
        is_narrowed = (self.low > parameters.low) | (self.high < parameters.high)
        # A joint parameter of one element has no constraint but its limits.
        joints = tuple(
            x for x in parameters.joints if x.positions.size > 1 or not is_narrowed[x.positions[0]]
        )
        for joint in joints:
            is_narrowed[joint.positions] = False
        low, high = np.where(is_narrowed, (self.low, self.high), (parameters.low, parameters.high))
        return replace(parameters, low=low, high=high, joints=joints, prior=self)
