"""A mixture of Student's t distributions that is fitted to a posterior, for independence proposals."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_MOST_COMPONENTS, _EM_STEPS = 4, 15
# Each component needs this many draws for every number that it has.
_DRAWS_PER_NUMBER = 4


def log_sum_exp(terms: np.ndarray) -> np.ndarray:
    """Over the first axis."""
    largest = terms.max(axis=0)
    return largest + np.log(np.exp(terms - largest).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each array's first axis is the component."""

    shares: np.ndarray
    centres: np.ndarray
    #: Each component's scale matrix is root @ root.T.
    roots: np.ndarray

    @classmethod
    def single(cls, centre: np.ndarray, root: np.ndarray) -> "Mixture":
        return cls(np.ones(1), centre[None], root[None])

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    @property
    def df(self) -> float:
        """With many coordinates, few degrees of freedom would put most draws at the wrong distance."""
        return 5.0 + self.size

    @cached_property
    def _inverses(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    @cached_property
    def _log_factors(self) -> np.ndarray:
        df, size = self.df, self.size
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        return (np.log(self.shares) - np.linalg.slogdet(self.roots)[1] + constant)[:, None]

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """By component and point."""
        standard = self._inverses @ (points.T - self.centres[:, :, None])
        return (standard * standard).sum(axis=1)

    def log_terms(self, points: np.ndarray) -> np.ndarray:
        """Each component's part of the density, by component and point."""
        return self._log_factors - (self.df + self.size) / 2 * np.log1p(
            self.squared_distances(points) / self.df
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return log_sum_exp(self.log_terms(points))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """A row for each draw."""
        components = rng.choice(self.shares.size, count, p=self.shares)
        noise = rng.standard_normal((count, self.size)) / np.sqrt(
            rng.chisquare(self.df, (count, 1)) / self.df
        )
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            noise[components == k] = centre + noise[components == k] @ root.T
        return noise

    def widened(self, factor: float) -> "Mixture":
        return Mixture(self.shares, self.centres, factor * self.roots)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """With the other's components too, which together get this share."""
        shares = np.hstack([(1 - share) * self.shares, share * other.shares])
        return Mixture(shares, np.vstack([self.centres, other.centres]), np.vstack([self.roots, other.roots]))


def fitted_component(
    points: np.ndarray, weights: np.ndarray, earlier_root: np.ndarray, earlier_draws: float
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and a root of the covariance, in which an earlier one counts as that many draws."""
    total = weights.sum()
    centre = weights @ points / total
    standard = np.linalg.solve(earlier_root, (points - centre).T)
    cov = ((standard * weights) @ standard.T + earlier_draws * np.eye(centre.size)) / (total + earlier_draws)
    return centre, earlier_root @ np.linalg.cholesky(cov)


def _improved(mixture: Mixture, points: np.ndarray, anchors: np.ndarray) -> Mixture:
    """By expectation-maximisation. Each component's scale is drawn a little towards its anchor."""
    for _ in range(_EM_STEPS if mixture.shares.size > 1 else 1):
        terms = mixture.log_terms(points)
        responsibilities = np.exp(terms - log_sum_exp(terms)) + 1e-12
        each = [
            fitted_component(points, weights, anchor, mixture.size + 2.0)
            for weights, anchor in zip(responsibilities, anchors, strict=True)
        ]
        counts = responsibilities.sum(axis=1)
        mixture = Mixture(counts / counts.sum(), *map(np.array, zip(*each, strict=True)))
    return mixture


def _split(mixture: Mixture, points: np.ndarray) -> Mixture:
    """With its largest component cut in two, along the direction in which its points are most skewed."""
    k, terms = int(mixture.shares.argmax()), mixture.log_terms(points)
    standard = np.linalg.solve(mixture.roots[k], (points - mixture.centres[k]).T)
    direction = standard @ (np.exp(terms[k] - log_sum_exp(terms)) * (standard * standard).sum(axis=0))
    step = 0.6 * mixture.roots[k] @ direction / max(float(np.linalg.norm(direction)), 1e-300)
    chosen = np.append(np.arange(mixture.shares.size), k)
    shares, centres = mixture.shares[chosen], mixture.centres[chosen]
    shares[[k, -1]] /= 2
    centres[[k, -1]] += [step, -step]
    return Mixture(shares, centres, mixture.roots[chosen])


def fitted_mixture(points: np.ndarray, start: Mixture) -> Mixture:
    """One that describes these draws. `start` has a component for each mode that is known.

    More components are added for as long as Akaike's criterion gains. Half of the draws count, since a
    chain's are correlated.
    """
    numbers = (start.size + 1) * (start.size + 2) / 2
    best = _improved(start, points, start.roots)
    while best.shares.size < min(_MOST_COMPONENTS, len(points) / (_DRAWS_PER_NUMBER * numbers) - 1):
        split = _split(best, points)
        larger = _improved(split, points, 0.7 * split.roots)
        if (larger.log_density(points) - best.log_density(points)).sum() / 2 < numbers:
            break
        best = larger
    return best
