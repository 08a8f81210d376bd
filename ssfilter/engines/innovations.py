"""How far a row's observations lie from their prediction, and the sign that a filter has lost the state."""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.trace import Trace
from ssfilter.compiler.views import view
from ssfilter.engines.forward import WeightedPoints
from ssfilter.results.coded_warnings import Code, CodedWarning

# A row is far from its prediction if its `nis` is this many of its own sds above its mean: for one
# observation, 3 sds off. So many such rows in turn are no outliers.
_FAR_NIS, _FAR_ROWS = 5.7, 5


class Innovation(NamedTuple):
    """The observations less their predicted means. Each array has NaN for one that is missing."""

    value: np.ndarray
    cov: np.ndarray
    #: value' cov⁻¹ value.
    nis: float

    @classmethod
    def unknown(cls, observed: int) -> "Innovation":
        return cls(np.full(observed, np.nan), np.full((observed, observed), np.nan), np.nan)

    @classmethod
    def of(
        cls, value: np.ndarray, cov: np.ndarray, is_known: np.ndarray, is_seen: np.ndarray
    ) -> "Innovation":
        """From arrays that are right where it `is_known`. Others that are seen need a diffuse element."""
        value, cov = np.where(is_known, value, np.nan), np.where(np.outer(is_known, is_known), cov, np.nan)
        if not is_seen.any() or (is_seen != is_known).any() or not np.isfinite(cov.diagonal()[is_seen]).all():
            return cls(value, cov, np.nan)
        return cls(value, cov, float(value[is_seen] @ _inverse(cov, is_seen) @ value[is_seen]))

    @classmethod
    def from_points(
        cls, trace: Trace, values: np.ndarray, row: np.ndarray, predicted: WeightedPoints
    ) -> "Innovation":
        """The row's innovation, by averaging over the points of the predicted state."""
        alive = predicted.weights > 0
        points, weights = predicted.points[:, alive], predicted.weights[alive]
        centre = points[:, np.argmin(((points.T - predicted.mean) ** 2).sum(axis=1))]
        given = {"parameter": values, "column": row, "observed": row, "state": points, "centre": centre}
        errors, is_seen = view(trace, "errors"), ~np.isnan(row[[trace.columns[x] for x in trace.observed]])
        with np.errstate(all="ignore"):
            residuals = WeightedPoints(errors.evaluate("residual", given, weights.size), weights)
            cov = residuals.cov + errors.evaluate("error_cov", given, weights.size) @ weights
        return cls.of(residuals.mean, cov, is_seen, is_seen)

    def given(self, is_earlier: np.ndarray, is_seen: np.ndarray) -> "Innovation":
        """The innovation of a row's other observations, given its earlier ones, as if all were normal."""
        is_new, is_known = is_seen & ~is_earlier, np.isfinite(self.value + self.cov.diagonal())
        if not is_known[is_earlier].all():  # those have determined a diffuse state, which this cannot see
            return Innovation.of(self.value, self.cov, is_new & is_known, is_new)
        gain = self.cov[:, is_earlier] @ _inverse(self.cov, is_earlier)
        value, cov = self.value - gain @ self.value[is_earlier], self.cov - gain @ self.cov[is_earlier]
        return Innovation.of(value, cov, is_new & is_known, is_new)

    def far_rows(self, before: int) -> int:
        """How many rows in turn have been far from their prediction, given the count `before` this row."""
        if math.isnan(self.nis):
            return before
        count = sum(not math.isnan(x) for x in self.value.tolist())
        return before + 1 if self.nis > count + _FAR_NIS * math.sqrt(2 * count) else 0


def _inverse(cov: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """The inverse of a part of a covariance matrix, which may be singular and have any units."""
    sd = np.sqrt(cov.diagonal()[is_chosen].clip(1e-300))
    scales = np.outer(sd, sd)
    return np.linalg.pinv(cov[np.ix_(is_chosen, is_chosen)] / scales) / scales


def lost_state_warnings(far_rows: int) -> list[CodedWarning]:
    """One when the count of `Innovation.far_rows` gets too high."""
    text = (
        f"For {_FAR_ROWS} rows in turn, the observations have been far outside their prediction. "
        "The filter has lost the state, or the model does not suit these data."
    )
    return [CodedWarning(Code.LOST_STATE, text)] if far_rows >= _FAR_ROWS else []
