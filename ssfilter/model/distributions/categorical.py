"""Distributions over a few categories: the category of one individual, and the numbers in each."""

import itertools
import math
from typing import Any

import numpy as np

from ssfilter.errors import InputError
from ssfilter.model.distributions.base import Distribution
from ssfilter.model.distributions.counts import Binomial, trials_faults
from ssfilter.model.traced import as_array, elementwise, normal_cdf, where
from ssfilter.tolerances import ARGUMENT_ROUNDING


def _vector(family: str, name: str, values: Any) -> Any:
    vector = as_array(values)
    if vector.ndim != 1 or not vector.size:
        raise InputError(f"{family} takes one vector of {name}, and got shape {vector.shape}")
    return vector


def _probability_faults(probabilities: Any) -> dict[str, Any]:
    return {
        "a probability is negative": probabilities < -ARGUMENT_ROUNDING,
        "its probabilities do not sum to 1": abs(sum(probabilities.tolist()) - 1) > ARGUMENT_ROUNDING,
    }


def _without_rounding_below_zero(probabilities: Any) -> Any:
    """A last probability that is written as 1 - a - b may come out as -1e-17."""
    is_rounding = elementwise("seam", probabilities, 0.0) & elementwise(
        "seam", -ARGUMENT_ROUNDING, probabilities
    )
    return where(is_rounding, 0.0, probabilities)


class Categorical(Distribution):
    """The distribution of one category out of several, which are numbered 0, 1, 2 and so on.

    It serves for a hidden regime, and for an observed class. Its value can index a vector or a matrix, as in
    `self.mean[x]`.

    Parameters
    ----------
    probabilities : vector
        The probability of each category. They must sum to 1.

    Notes
    -----
    The numbers are only names, so there is no mean or variance. The Kalman engines therefore refuse it, and
    so does Laplace if it is a state.

    See Also
    --------
    Probabilities, TransitionMatrix : The parameters that go with it.

    Examples
    --------
    A hidden Markov model with two regimes:

    >>> import ssfilter as sf
    >>> class Regimes(sf.Model):
    ...     moves = sf.TransitionMatrix([[0.9, 0.1], [0.1, 0.9]])
    ...     mean = sf.Real([1100.0, 850.0])
    ...     sd = sf.Positive(120.0)
    ...
    ...     def initial(self, row):
    ...         return sf.Categorical(sf.stationary_distribution(self.moves))
    ...
    ...     def transition(self, x, row):
    ...         return sf.Categorical(self.moves[x])
    ...
    ...     def observation(self, x, row):
    ...         return {"volume": sf.Normal(self.mean[x], self.sd)}
    >>> fit = sf.fit(Regimes(), sf.catalog.nile())
    >>> fit.likeliest_path.loc[1897:1900, "x"].tolist()
    [0, 0, 1, 1]
    """

    support = "count"

    def __init__(self, probabilities: Any) -> None:
        super().__init__()
        self.arguments = {"probabilities": _vector("Categorical", "probabilities", probabilities)}
        self.probabilities = _without_rounding_below_zero(self.arguments["probabilities"])

    def log_density(self, value: Any) -> Any:
        chosen: Any = -math.inf
        for k, probability in enumerate(self.probabilities):
            chosen = where(value == k, np.log(probability), chosen)
        return chosen

    def quantile(self, probability: Any) -> Any:
        # A share of the sum, so that rounding cannot lead to a last category that has no probability.
        *cumulative, total = itertools.accumulate(self.probabilities.tolist())
        return sum((probability * total > below for below in cumulative), 0.0 * probability)

    def cdf(self, value: Any) -> Any:
        return sum(where(value >= k, probability, 0.0) for k, probability in enumerate(self.probabilities))

    def faults(self) -> dict[str, Any]:
        return _probability_faults(self.arguments["probabilities"])

    def observed_faults(self, value: Any) -> dict[str, Any]:
        last = self.probabilities.size - 1
        return self.faults() | {f"the observed value is not one of its categories, 0 to {last}": value > last}


class Multinomial(Distribution):
    """The multinomial distribution: how many of a number of individuals fall into each category.

    P(y) = n! Π p[k]^y[k] / y[k]!, for counts y that sum to n = trials.

    Parameters
    ----------
    trials : number
        The number of individuals.
    probabilities : vector
        The probability of each category. They must sum to 1.

    Notes
    -----
    As an observation, it belongs to a tuple of columns. Where some of them are missing, the others have their
    marginal distribution.

    See Also
    --------
    CompetingExits : For those that leave a compartment by several routes.
    """

    support = "count"

    def __init__(self, trials: Any, probabilities: Any) -> None:
        family = type(self).__name__
        given = _vector(family, "probabilities", probabilities)
        if as_array(trials).size != 1:
            raise InputError(f"{family} takes one number of trials, and got shape {as_array(trials).shape}")
        super().__init__(probabilities=_without_rounding_below_zero(given))
        self.trials = as_array(trials).item()
        self.arguments = {"trials": as_array([self.trials]), "probabilities": given}
        #: The probability of falling into none of the categories.
        self._rest: Any = 0.0

    def conditional(self, k: int, value: Any, seen: Any) -> Binomial:
        """The distribution of one count, given the observed ones before it.

        Parameters
        ----------
        k : int
            The count's position.
        value, seen : vector
            The counts up to that position at least, and whether each was observed.

        Returns
        -------
        Binomial
            Of the individuals that are left, and the category's share of the probability that is left.
        """
        trials, others = self.trials, self._rest + sum(self.probabilities[k + 1 :].tolist())
        for j in range(k):
            trials = trials - where(seen[j], value[j], 0.0)
            others = others + where(seen[j], 0.0, self.probabilities[j])
        own = self.probabilities[k]
        return Binomial(trials, where(own + others == 0, 0.0, own / (own + others)))

    def log_density(self, value: Any) -> Any:
        return self.observed_log_density(value, as_array(np.ones(self.size)))

    def observed_log_density(self, value: Any, seen: Any) -> Any:
        terms = [self.conditional(k, value, seen).log_density(value[k]) for k in range(self.size)]
        return where(seen, np.hstack(terms), 0.0)

    def observed_cdf(self, value: Any, seen: Any) -> Any:
        return np.hstack([self.conditional(k, value, seen).cdf(value[k]) for k in range(self.size)])

    def moments(self) -> tuple[Any, Any]:
        shares = self.probabilities
        return self.trials * shares, self.trials * (np.diag(shares) - np.outer(shares, shares))

    def from_noise(self, noise: Any) -> Any:
        counts: list[Any] = []
        for k in range(self.size):
            counts.append(self.conditional(k, counts, np.ones(k)).quantile(normal_cdf(noise[k]))[0])
        return as_array(counts)

    def faults(self) -> dict[str, Any]:
        return trials_faults(self.arguments["trials"]) | _probability_faults(self.arguments["probabilities"])

    def observed_faults(self, value: Any) -> dict[str, Any]:
        total = sum(np.nan_to_num(value).tolist())
        faults = self.faults() | {"the observed counts exceed its trials": total > self.trials}
        if type(self) is Multinomial:
            faults["the observed counts fall short of its trials"] = sum(value.tolist()) < self.trials
        return faults


class CompetingExits(Multinomial):
    """How many leave a compartment by each of several routes, in a time in which their rates are constant.

    Each individual leaves with probability 1 - exp(-dt Σ rates), and takes a route in proportion to its rate.
    So no more can leave than there are. This is the Euler-multinomial distribution, pomp's `reulermultinom`.

    Parameters
    ----------
    count : number
        How many are in the compartment.
    rates : vector
        The rate of each route, for one individual and one unit of time.
    dt : number
        The length of time.

    Examples
    --------
    In the step of a `Simulated` transition, the infected either recover or die::

        recovered, died = draw(sf.CompetingExits(infected, [self.recovery, self.mortality], dt))
    """

    def __init__(self, count: Any, rates: Any, dt: Any) -> None:
        hazards = _vector("CompetingExits", "rates", rates) * dt
        total = sum(hazards.tolist())
        super().__init__(count, hazards * where(total == 0, 1.0, -np.expm1(-total) / total))
        self._rest, self._hazards = np.exp(-total), hazards
        self.arguments = {"count": self.arguments["trials"], "rates": as_array(rates), "dt": as_array([dt])}

    def faults(self) -> dict[str, Any]:
        return trials_faults(self.arguments["count"]) | {"a rate or its dt is negative": self._hazards < 0}
