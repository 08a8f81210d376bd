"""The modes that carry weight, and the few differences by which they are related.

Modes multiply: ten rows that can each be read in two ways make a thousand. So a set need not list them all.
Each listed mode is paired with the nearest better one, and pairs with the same difference count once. Such a
pair is a *link*, unless shorter links add up to it. Links can be combined, which leads to the modes that are
not listed.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssfilter.engines.gaussian.path_search import GaussianPath
from ssfilter.tolerances import DISTINCT_MODE_DISTANCE, SAME_LINK_DISTANCE

_ALIKE_COSINE = 0.5
# The most links that are combined to explain another, and by how much their log weights may then miss its.
_MOST_COMBINED, _ADDITIVE_WEIGHTS = 30, 0.5
# How much more log weight a part may lose than the whole; and its largest regression slope on the rest.
_LARGEST_DETOUR, _RIGHT_ANGLE_ERROR = 1.5, 0.02


class Link(NamedTuple):
    #: The positions of the two modes in their set.
    better: int
    worse: int
    #: The distance between them, in standard deviations of the best mode's Gaussian.
    length: float


def _are_combinations(products: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """For each link, whether shorter ones add up to it, both in the states and in the loss of log weight.

    `products` holds the inner products of the links' differences. The parts must be independent, and so at
    right angles. None may lose much more than the whole, or chains could not get by through them.
    """
    squares, each = products.diagonal(), np.arange(len(losses))
    may_be_part = (squares < squares[:, None]) & (losses < losses[:, None] + _LARGEST_DETOUR)
    rest_products, rest_squares, rest_losses = products.copy(), squares.copy(), losses.copy()
    for _ in range(_MOST_COMBINED):
        is_part = may_be_part & (abs(abs(rest_products) - squares) < _RIGHT_ANGLE_ERROR * squares)
        if not is_part.any():
            break
        longest = np.where(is_part, squares, 0.0).argmax(axis=1)
        signs = np.sign(rest_products[each, longest]) * is_part.any(axis=1)
        rest_squares += abs(signs) * squares[longest] - 2 * signs * rest_products[each, longest]
        rest_products -= signs[:, None] * products[longest]
        rest_losses -= signs * losses[longest]
    is_explained = (rest_squares < SAME_LINK_DISTANCE**2) & (abs(rest_losses) < _ADDITIVE_WEIGHTS)
    return is_explained & (squares > DISTINCT_MODE_DISTANCE**2)


@dataclass(frozen=True, eq=False)
class ModeSet:
    """Modes at one set of parameter values, from the best down."""

    #: The Gaussian at the first of them.
    best: GaussianPath
    #: By mode, step and variable.
    paths: np.ndarray
    #: The Laplace approximation around each, which is the log of its weight.
    logliks: np.ndarray

    @classmethod
    def single(cls, gaussian: GaussianPath) -> "ModeSet":
        return cls(gaussian, gaussian.mode[None], np.array([gaussian.loglik]))

    @cached_property
    def whitened(self) -> np.ndarray:
        """A row for each mode: the standard normal numbers that lead there from the best."""
        return self.best.whiten(self.paths).reshape(len(self.paths), -1)

    @cached_property
    def links(self) -> list[Link]:
        """In the order of their worse modes."""
        count = len(self.paths)
        if count == 1:
            return []
        products = self.whitened @ self.whitened.T
        squares = products.diagonal()[:, None] + products.diagonal() - 2 * products
        worse = np.arange(1, count)
        better = np.where(np.tri(count, k=-1, dtype=bool), squares, np.inf).argmin(axis=1)[1:]
        # The products of the differences with one another follow from those of the modes.
        by_mode = products[worse] - products[better]
        of_differences = by_mode[:, worse] - by_mode[:, better]
        lengths = np.maximum(of_differences.diagonal(), 0.0)
        is_same = lengths[:, None] + lengths - 2 * abs(of_differences) < SAME_LINK_DISTANCE**2
        new = np.flatnonzero(~np.tril(is_same, k=-1).any(axis=1))
        losses = self.logliks[better] - self.logliks[worse]
        kept = new[~_are_combinations(of_differences[np.ix_(new, new)], losses[new])]
        return [Link(int(better[k]), int(worse[k]), math.sqrt(lengths[k])) for k in kept]

    def link_weights(self) -> np.ndarray:
        """For each link, the weight of its worse mode over that of the best of all."""
        return np.exp(self.logliks[[link.worse for link in self.links]] - self.logliks[0])

    @cached_property
    def log_excess(self) -> float:
        """Roughly, what the other modes add to the best one's log-likelihood, if links combine freely.

        Links in like directions are alternatives, and do not combine. A mode that is too close to another to
        be told from it adds nothing.
        """
        lengths = np.array([link.length for link in self.links])
        links = [link for link in self.links if link.length > DISTINCT_MODE_DISTANCE]
        if not links:
            return 0.0
        directions = np.array([(self.whitened[x.worse] - self.whitened[x.better]) / x.length for x in links])
        is_alike = abs(directions @ directions.T) > _ALIKE_COSINE
        # Each link joins the first, and so the weightiest, that is like it.
        weights = np.bincount(is_alike.argmax(axis=0), self.link_weights()[lengths > DISTINCT_MODE_DISTANCE])
        return float(np.log1p(weights).sum())

    @property
    def total(self) -> float:
        """Roughly, the log-likelihood of all the modes together."""
        return float(self.logliks[0]) + self.log_excess
