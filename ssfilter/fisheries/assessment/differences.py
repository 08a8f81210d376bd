"""How far a stock's estimates move when it is fitted to less of its data."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.inference.fit_result import Fit

QUANTITIES = ["ssb", "fbar", "recruits"]


def relative_differences(
    full: Fit | ClassicalFit, fits: Mapping[Any, Fit | ClassicalFit], label: str
) -> pd.DataFrame:
    """For each of the fits, its estimate over the full fit's, less 1, in its own last year.

    The columns are that year, the `QUANTITIES`, and whether the fit converged. `label` names the index.
    """
    years: list[int | None] = []
    rows = []
    for fit in fits.values():
        if fit.converged:
            year = int(fit.derived["ssb"].index[-1])
            ratios = [
                fit.derived[x]["estimate"][year] / full.derived[x]["estimate"][year] for x in QUANTITIES
            ]
            years.append(year)
            rows.append([ratio - 1 for ratio in ratios])
        else:
            years.append(None)
            rows.append([math.nan] * len(QUANTITIES))
    table = pd.DataFrame(rows, pd.Index(list(fits), name=label), QUANTITIES)
    table.insert(0, "year", pd.Series(years, table.index, dtype=object))
    return table.assign(converged=[fit.converged for fit in fits.values()])
