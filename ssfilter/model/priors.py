"""The families that serve only as priors. Any continuous `Distribution` can be one too."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ssfilter.errors import InputError
from ssfilter.model.linear_algebra import cholesky, solve
from ssfilter.model.traced import as_array


def family_text(family: str, arguments: dict[str, Any]) -> str:
    """Such as "Normal(mean=0, sd=1)"."""

    def shown(value: Any) -> str:
        return f"{value:.6g}" if np.ndim(value) == 0 else f"[{', '.join(map(shown, value))}]"

    return f"{family}({', '.join(f'{name}={shown(value)}' for name, value in arguments.items())})"


class Prior:
    """A density for one number, unless it is a `JointPrior`. Its arguments are plain numbers."""

    #: The ends of its support.
    limits = (-math.inf, math.inf)

    def __init__(self, **arguments: Any) -> None:
        self.arguments = arguments

    def _number(self, name: str, value: Any, above: float = -math.inf) -> float:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and above < float(value) < math.inf):
            rule = f"a finite number above {above:g}" if above > -math.inf else "a finite number"
            raise InputError(f"sf.{type(self).__name__}: {name} must be {rule}, and is {value!r}")
        return float(value)

    def __repr__(self) -> str:
        return family_text(type(self).__name__, self.arguments)

    def _log_density(self, value: Any) -> Any:
        """Within `limits`, of a traced value."""
        raise NotImplementedError

    def _cdf(self, values: np.ndarray) -> np.ndarray | None:
        """Within `limits`, of plain numbers. None if it is not known."""
        return None


class Flat(Prior):
    """A prior with the same density at every value that its parameter can take.

    Between two limits it is uniform. Otherwise it is improper: it has no total probability, so there is no
    evidence, and the posterior may be improper too.
    """

    def __init__(self) -> None:
        super().__init__()

    def _log_density(self, value: Any) -> Any:
        return 0.0


class Uniform(Prior):
    """A prior that is uniform between two limits.

    Parameters
    ----------
    low, high : float
        The limits.
    """

    def __init__(self, low: float, high: float) -> None:
        self.limits = low, high = (
            self._number("low", low),
            self._number("high", high, self._number("low", low)),
        )
        super().__init__(low=low, high=high)

    def _log_density(self, value: Any) -> Any:
        return -math.log(self.limits[1] - self.limits[0])

    def _cdf(self, values: np.ndarray) -> np.ndarray:
        return (values - self.limits[0]) / (self.limits[1] - self.limits[0])


class LogUniform(Prior):
    """A prior that is uniform in the logarithm, between two limits. Its density is proportional to 1 / value.

    Parameters
    ----------
    low, high : float
        The limits of the value itself, which are above 0.
    """

    def __init__(self, low: float, high: float) -> None:
        low = self._number("low", low, 0.0)
        self.limits = low, self._number("high", high, low)
        self._width = math.log(high / low)
        super().__init__(low=low, high=self.limits[1])

    def _log_density(self, value: Any) -> Any:
        return -np.log(value) - math.log(self._width)

    def _cdf(self, values: np.ndarray) -> np.ndarray:
        return np.log(values / self.limits[0]) / self._width


class HalfNormal(Prior):
    """A prior for a positive number: the upper half of a normal distribution around 0.

    Parameters
    ----------
    scale : float
        The standard deviation of the whole normal distribution.
    """

    limits = (0.0, math.inf)

    def __init__(self, scale: float) -> None:
        self._scale = self._number("scale", scale, 0.0)
        super().__init__(scale=self._scale)

    def _log_density(self, value: Any) -> Any:
        return math.log(math.sqrt(2 / math.pi) / self._scale) - 0.5 * (value / self._scale) ** 2

    def _cdf(self, values: np.ndarray) -> np.ndarray:
        return special.erf(values / (self._scale * math.sqrt(2)))


class Cauchy(Prior):
    """A prior with very heavy tails: Student's t with one degree of freedom.

    Parameters
    ----------
    location : float
        The median.
    scale : float
        The distance from there to each quartile.
    """

    def __init__(self, location: float, scale: float) -> None:
        self._location, self._scale = self._number("location", location), self._number("scale", scale, 0.0)
        super().__init__(location=self._location, scale=self._scale)

    def _log_density(self, value: Any) -> Any:
        return -np.log1p(((value - self._location) / self._scale) ** 2) - math.log(math.pi * self._scale)

    def _cdf(self, values: np.ndarray) -> np.ndarray:
        return np.arctan2(self._scale, self._location - values) / math.pi


class HalfCauchy(Prior):
    """A prior for a positive number, with a very heavy tail: the upper half of a `Cauchy` around 0.

    Parameters
    ----------
    scale : float
        The median.
    """

    limits = (0.0, math.inf)

    def __init__(self, scale: float) -> None:
        self._scale = self._number("scale", scale, 0.0)
        super().__init__(scale=self._scale)

    def _log_density(self, value: Any) -> Any:
        return math.log(2 / (math.pi * self._scale)) - np.log1p((value / self._scale) ** 2)

    def _cdf(self, values: np.ndarray) -> np.ndarray:
        return 2 / math.pi * np.arctan(values / self._scale)


class Exponential(Prior):
    """The exponential prior for a positive number, by its mean.

    Parameters
    ----------
    mean : float
        The mean, which is 1 / rate. It must be given by name, since other programs take the rate.
    """

    limits = (0.0, math.inf)

    def __init__(self, *, mean: float) -> None:
        self._mean = self._number("mean", mean, 0.0)
        super().__init__(mean=self._mean)

    def _log_density(self, value: Any) -> Any:
        return -value / self._mean - math.log(self._mean)

    def _cdf(self, values: np.ndarray) -> np.ndarray:
        return -np.expm1(-values / self._mean)


class InverseGamma(Prior):
    """The inverse gamma prior, whose density is proportional to value^(-shape - 1) exp(-scale / value).

    It is a density of the parameter itself. So for the usual prior on a variance, declare the variance.

    Parameters
    ----------
    shape, scale : float
        The shape and the rate of the gamma distribution that 1 / value has.
    """

    limits = (0.0, math.inf)

    def __init__(self, shape: float, scale: float) -> None:
        self._shape, self._scale = self._number("shape", shape, 0.0), self._number("scale", scale, 0.0)
        super().__init__(shape=self._shape, scale=self._scale)

    def _log_density(self, value: Any) -> Any:
        constant = self._shape * math.log(self._scale) - math.lgamma(self._shape)
        return constant - (self._shape + 1) * np.log(value) - self._scale / value

    def _cdf(self, values: np.ndarray) -> np.ndarray:
        return special.gammaincc(self._shape, self._scale / values)


class JointPrior(Prior):
    """A density for all the elements of one kind of parameter together."""

    #: The names of the classes of parameter that it is for.
    suits: tuple[str, ...] = ()

    def _array(self, name: str, value: ArrayLike) -> np.ndarray:
        try:
            array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            array = np.array(math.nan)
        if not (array.size and np.isfinite(array).all()):
            raise InputError(f"sf.{type(self).__name__}: {name} must hold finite numbers, and is {value!r}")
        return array


class Dirichlet(JointPrior):
    """A prior for `Probabilities`, or for each row of a `TransitionMatrix`.

    Its density is proportional to the product of p^(concentration - 1). Where some probabilities are fixed,
    it is for the shares of the others.

    Parameters
    ----------
    concentration : float, vector or matrix, default 1.0
        Numbers above 0, which broadcast to the parameter's shape. With 1 the density is uniform.
    """

    suits = ("Probabilities", "TransitionMatrix")

    def __init__(self, concentration: ArrayLike = 1.0) -> None:
        self._concentration = self._array("concentration", concentration)
        if (self._concentration <= 0).any():
            raise InputError(f"sf.Dirichlet: concentration must be above 0, and is {concentration!r}")
        super().__init__(concentration=self._concentration.tolist())


def _log_determinant(matrix: Any) -> Any:
    return 2 * np.log(np.diag(cholesky(matrix))).sum()


class LKJ(JointPrior):
    """The prior of Lewandowski, Kurowicka and Joe (2009) for a `Correlation` matrix.

    Its density is proportional to det(matrix)^(shape - 1).

    Parameters
    ----------
    shape : float, default 1.0
        With 1 it is uniform over all correlation matrices. Larger values favour small correlations.
    """

    suits = ("Correlation",)

    def __init__(self, shape: float = 1.0) -> None:
        self._shape = self._number("shape", shape, 0.0)
        super().__init__(shape=self._shape)

    def _log_density(self, value: Any) -> Any:
        # The partial correlations are independent and beta, and those given k others have these shapes.
        counts = np.arange(len(value) - 1, 0, -1)
        shapes = self._shape + (counts - 1) / 2
        constant = counts @ ((2 * shapes - 1) * math.log(2) + special.betaln(shapes, shapes))
        return (self._shape - 1) * _log_determinant(value) - float(constant)


class InverseWishart(JointPrior):
    """The inverse Wishart prior for a `Covariance` matrix.

    For a matrix of size n, its mean is scale / (df - n - 1).

    Parameters
    ----------
    df : float
        The degrees of freedom, above n - 1.
    scale : matrix
        A positive definite matrix of the same size.
    """

    suits = ("Covariance",)

    def __init__(self, df: float, scale: ArrayLike) -> None:
        self._scale = matrix = np.atleast_2d(self._array("scale", scale))
        is_symmetric = matrix.shape == matrix.T.shape and matrix.ndim == 2 and np.allclose(matrix, matrix.T)
        if not (is_symmetric and np.linalg.eigvalsh(matrix).min() > 0):
            raise InputError(f"sf.InverseWishart: scale must be a positive definite matrix, and is {scale!r}")
        self._df = self._number("df", df, len(matrix) - 1)
        super().__init__(df=self._df, scale=matrix.tolist())

    def _log_density(self, value: Any) -> Any:
        df, size = self._df, len(self._scale)
        constant = df / 2 * np.linalg.slogdet(self._scale / 2)[1] - special.multigammaln(df / 2, size)
        trace = np.diag(solve(value, as_array(self._scale))).sum()
        return float(constant) - (df + size + 1) / 2 * _log_determinant(value) - trace / 2
