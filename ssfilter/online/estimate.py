"""What a filter knows at one row."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ssfilter.data.table import missing_covariate
from ssfilter.engines.forward import GaussianMoments, WeightedPoints
from ssfilter.engines.innovations import Innovation
from ssfilter.engines.online.stepper import Position
from ssfilter.errors import InputError
from ssfilter.online.clock import Time, time_text
from ssfilter.online.recursion import Recursion
from ssfilter.results import text


class FilterEstimate:
    """The state at one row, as `Filter.update` and `Filter.predict` return it. It never changes.

    Each attribute is computed when it is read.

    Attributes
    ----------
    time : number, Timestamp or None
        The row's time.
    state_names, observed : list
        The names of the state's elements and of the observed columns, in the order of the arrays.
    mean, cov, sd : ndarray
        The state's moments. An element that is still diffuse has the mean NaN and an infinite variance.
    particles, weights : ndarray or None
        From the engines particle and grid: a row for each value of the state, and weights that sum to 1.
    expected, expected_cov : ndarray
        The mean and the covariance of the row's observations, given the earlier rows.
    innovation, innovation_cov : ndarray
        The observations less their expected values, wrapped for an angle; and the covariance of that. They
        are NaN for an observation that is missing, or whose prediction is still diffuse. In a second row of
        one step, they are for its own observations, given those of the first.
    nis : float
        The normalised innovation squared, v' S⁻¹ v. If the model holds it is about chi-squared, with a degree
        of freedom for each observation that is present. NaN if none is.
    loglik : float
        The log-likelihood of all the rows up to this one. It is 0 while the state is diffuse.
    """

    __slots__ = (
        "_after",
        "_before",
        "_earlier",
        "_innovation",
        "_is_prediction",
        "_recursion",
        "_row",
        "_state",
        "time",
    )

    def __init__(
        self,
        _recursion: Recursion,
        _time: Time,
        _before: Position,
        _row: np.ndarray,
        _after: Position,
        _is_prediction: bool = False,
        _earlier: np.ndarray | None = None,
    ) -> None:
        #: The part of the row that an earlier one in the same step gave.
        self._earlier = _earlier
        self._recursion, self.time, self._is_prediction = _recursion, _time, _is_prediction
        self._before, self._row, self._after = _before, _row, _after
        self._state: GaussianMoments | WeightedPoints | None = None
        self._innovation: Innovation | None = None

    def _distribution(self) -> GaussianMoments | WeightedPoints:
        self._state = self._state or self._recursion.distribution(self._after)
        return self._state

    def _is_earlier(self) -> np.ndarray:
        observed = self._recursion.stepper.observed
        return np.zeros(observed.size, bool) if self._earlier is None else ~np.isnan(self._earlier[observed])

    def _innovation_of(self, row: np.ndarray, is_trial: bool = False) -> Innovation:
        whole = self._recursion.innovation(self._before, row, is_trial)
        if self._earlier is None:
            return whole
        return whole.given(self._is_earlier(), ~np.isnan(row[self._recursion.stepper.observed]))

    def _own_innovation(self) -> Innovation:
        self._innovation = self._innovation or self._innovation_of(self._row)
        return self._innovation

    def _innovation_of_zeros(self) -> Innovation:
        recursion, row = self._recursion, self._row.copy()
        row[recursion.stepper.observed[~self._is_earlier()]] = 0.0
        if np.isnan(row).any() and (
            error := missing_covariate(recursion.reader.table(row), recursion.trace.likelihood_roots)
        ):
            raise InputError(f"For the expected observations: {error}")
        return self._innovation_of(row, is_trial=True)

    @property
    def state_names(self) -> list[str]:
        return list(self._recursion.trace.state_names)

    @property
    def observed(self) -> list[Hashable]:
        return self._recursion.trace.observed

    @property
    def mean(self) -> np.ndarray:
        recursion, state = self._recursion, self._after.state
        return (
            self._distribution().mean.copy()
            if state is None or recursion.has_sub_steps
            else recursion.stepper.mean(state)
        )

    @property
    def cov(self) -> np.ndarray:
        return self._distribution().cov.copy()

    @property
    def sd(self) -> np.ndarray:
        return self._distribution().sd

    @property
    def particles(self) -> np.ndarray | None:
        state = self._distribution()
        return state.points.T.copy() if isinstance(state, WeightedPoints) else None

    @property
    def weights(self) -> np.ndarray | None:
        state = self._distribution()
        return state.weights.copy() if isinstance(state, WeightedPoints) else None

    @property
    def expected(self) -> np.ndarray:
        return 0.0 - self._innovation_of_zeros().value

    @property
    def expected_cov(self) -> np.ndarray:
        return self._innovation_of_zeros().cov

    @property
    def innovation(self) -> np.ndarray:
        return self._own_innovation().value.copy()

    @property
    def innovation_cov(self) -> np.ndarray:
        return self._own_innovation().cov.copy()

    @property
    def nis(self) -> float:
        return self._own_innovation().nis

    @property
    def loglik(self) -> float:
        recursion = self._recursion
        return recursion.loglik(
            recursion.advance(self._before, self._row) if self._is_prediction else self._after
        )

    def __repr__(self) -> str:
        head = f"{'Predicted' if self._is_prediction else 'Filtered'} by {self._recursion.engine}"
        head += "" if self.time is None else f", at {time_text(self.time)}"
        table = pd.DataFrame({"mean": self.mean, "sd": self.sd}, list(map(text.printable, self.state_names)))
        return text.report(head, repr(table.map(text.number)))
