"""Draws of an observation that comes round again, such as an angle, put on one turn to be ranked."""

from typing import Any

import numpy as np

from ssfilter.compiler.tape import View, inputs
from ssfilter.compiler.trace import Trace
from ssfilter.model.traced import uncompiled

# The draws among which the most central is sought, and those against which each is judged.
_CANDIDATES, _JUDGES = 30, 300


class Unwrapper:
    """For a model's observed columns, by each distribution's own `innovation`."""

    def __init__(self, trace: Trace, values: np.ndarray) -> None:
        sizes = np.cumsum([0, *(len(one.columns) for one in trace.observations)])
        value, mean = (inputs(kind, len(trace.observed)) for kind in ("value", "mean"))
        with uncompiled(), np.errstate(all="ignore"):
            innovations = [
                one.distribution.innovation(value[start:stop], mean[start:stop])
                for one, start, stop in zip(trace.observations, sizes, sizes[1:], strict=False)
            ]
        self._view, self._values = View.of({"innovation": np.hstack(innovations)}), values

    def near(self, centre: np.ndarray, draws: np.ndarray, row: Any) -> np.ndarray:
        """The draws, each on the turn that is nearest to the centre. The first axis of both is the column."""
        given = {"parameter": self._values, "column": row, "value": draws, "mean": centre}
        return centre + self._view.evaluate("innovation", given, *np.broadcast(centre, draws).shape[1:])

    def together(self, draws: np.ndarray, row: Any) -> np.ndarray:
        """One row's draws, by column and draw, on the turn around the most central of them."""
        candidates = draws[:, :_CANDIDATES, None]
        distances = abs(self.near(candidates, draws[:, None, :_JUDGES], row) - candidates)
        sums = np.where(np.isnan(candidates[:, :, 0]), np.inf, np.nansum(distances, axis=2))
        centre = np.take_along_axis(draws, sums.argmin(axis=1)[:, None], axis=1)
        return self.near(np.nanmedian(self.near(centre, draws, row), axis=1, keepdims=True), draws, row)
