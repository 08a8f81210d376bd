"""Parameters whose elements are probabilities that sum to 1."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ssfilter.errors import InputError
from ssfilter.model.parameters import Parameter
from ssfilter.model.prior_terms import GivenPrior
from ssfilter.tolerances import TYPED_PROBABILITIES


def _checked_rows(family: str, start: ArrayLike, dimensions: int) -> np.ndarray:
    try:
        rows = np.array(start, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"sf.{family} needs numbers to start from, not {start!r}") from None
    if rows.ndim != dimensions or len(set(rows.shape)) != 1 or not rows.size:
        wanted = "a vector" if dimensions == 1 else "a square matrix"
        raise InputError(f"sf.{family} needs {wanted} to start from, and got shape {rows.shape}")
    for number, row in enumerate(np.atleast_2d(rows)):
        if not ((row >= 0).all() and abs(row.sum() - 1) <= TYPED_PROBABILITIES):
            subject = "its start" if dimensions == 1 else f"row {number} of its start"
            raise InputError(
                f"sf.{family} needs probabilities that sum to 1, and {subject} is {row.tolist()}"
            )
    return rows / rows.sum(axis=-1, keepdims=True)


class Probabilities(Parameter):
    """A vector of probabilities that sum to 1, as `Categorical`, `Multinomial` and `Mixture` take.

    Each element is shown with its own standard error. Giving or fixing some of them scales the others to keep
    the sum.

    Parameters
    ----------
    start : sequence of float
        The starting values. One that is 0 stays 0.
    labels : sequence, optional
        Distinct labels for the elements, which results call `name[label]`. By default they are numbered.
    fixed : bool, default False
        Whether to hold the parameter at `start`, and not estimate it.
    prior : Dirichlet, optional
        Its prior.

    Notes
    -----
    It is estimated by stick-breaking: each element in turn is a share, on the logit scale, of what the
    earlier ones leave. The one with the largest start takes the remainder, so it has no row in
    `Fit.covariance`.
    """

    def __init__(
        self,
        start: ArrayLike,
        *,
        labels: Sequence[object] | None = None,
        fixed: bool = False,
        prior: GivenPrior = None,
    ) -> None:
        super().__init__(0.0, 1.0, _checked_rows("Probabilities", start, 1), labels, fixed)
        self._set_prior(prior)

    @property
    def simplexes(self) -> list[np.ndarray]:
        return [np.arange(self.start.size)]


class TransitionMatrix(Parameter):
    """The transition matrix of a Markov chain. Row i holds the probabilities of moving from category i.

    In a model's methods it is a matrix, so a transition is `sf.Categorical(self.moves[x])`. Each row is
    estimated as `Probabilities` are, and results call an element `name[from,to]`.

    Parameters
    ----------
    start : matrix
        The starting values. Each row must sum to 1. A move whose start is 0 stays impossible.
    labels : sequence, optional
        Distinct labels for the categories. By default they are numbered from 0.
    fixed : bool, default False
        Whether to hold the parameter at `start`, and not estimate it.
    prior : Dirichlet, optional
        Its prior.

    See Also
    --------
    stationary_distribution : For the first state.
    """

    def __init__(
        self,
        start: ArrayLike,
        *,
        labels: Sequence[object] | None = None,
        fixed: bool = False,
        prior: GivenPrior = None,
    ) -> None:
        rows = _checked_rows("TransitionMatrix", start, 2)
        super().__init__(0.0, 1.0, rows, None if labels is None else (labels, labels), fixed)
        self._set_prior(prior)

    @property
    def simplexes(self) -> list[np.ndarray]:
        return list(np.arange(self.start.size).reshape(self.start.shape))
