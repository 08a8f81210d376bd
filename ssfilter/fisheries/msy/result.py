"""What `reference_points` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as

#: How each point is written for readers.
LABELS = {
    "fmsy": "Fmsy",
    "fmsy_lower": "Fmsy lower",
    "fmsy_upper": "Fmsy upper",
    "fpa": "Fpa",
    "flim": "Flim",
    "msy_btrigger": "MSY Btrigger",
    "bpa": "Bpa",
    "blim": "Blim",
    "msy": "MSY",
    "bmsy": "Bmsy",
    "bmsy_p05": "Bmsy, 5th percentile",
    "b0": "B0",
    "fcrash": "Fcrash",
    "fp05": "Fp.05",
    "fp05_without_rule": "Fp.05 without the rule",
    "f01": "F0.1",
    "fmax": "Fmax",
    "f35spr": "F35%SPR",
}


def points_table(points: dict[str, float]) -> pd.DataFrame:
    """A row for each point, with any ends of its interval and any Monte Carlo error beside its value."""
    rows = {
        LABELS[name]: {"value": value}
        | {x: points.get(f"{name}_{x}", math.nan) for x in ("low", "high", "monte_carlo_se")}
        for name, value in points.items()
        if name in LABELS
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("point")


@saved_as("ReferencePoints")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReferencePoints(Result):
    """A stock's reference points, as `reference_points` returns them. One that does not exist is NaN.

    Attributes
    ----------
    equilibrium : dict of str to float
        From the fitted recruitment: fmsy, msy, bmsy, b0 and fcrash, each with the ends of its 95% interval
        as NAME_low and NAME_high. Per recruit: f01, fmax and f35spr.
    simulated : dict of str to float
        From the long runs: fmsy, with its range as fmsy_lower and fmsy_upper; the median msy and bmsy;
        bmsy_p05, the 5th percentile of SSB at fmsy without advice error; fp05, and fp05_without_rule; blim,
        bpa and the ssb_sd between them; and msy_btrigger. fmsy and fp05 have a NAME_monte_carlo_se, and a
        blim that is a breakpoint has blim_low and blim_high.
    for_advice : dict of str to float
        From a run with noise, the simulated points that exist,
        as `advice` takes them: fmsy and its range are cut to fp05, which
        is fpa.
    yield_as : str
        Whether the yield is the "catch" or the "landings".
    equilibrium_curve : DataFrame
        By fbar: the catch, landings, ssb and recruits. It is empty if there is no equilibrium.
    simulated_curve : DataFrame
        By the intended fbar: the median catch, landings and ssb, with their 5th and 95th percentiles; and the
        risk of an SSB below blim, at a constant fbar and, in some rows, as risk_with_rule.
    recruitment : DataFrame
        For each form of curve, its fit to all the `pairs`: its slope at the origin, its scale in SSB, and the
        sd and autocorrelation of its log residuals. Its share is that of the runs in which it was used.
    pairs : DataFrame
        By year class, the ssb and the recruits that the curves were fitted to.
    assumptions : list of str
        What was assumed, in sentences.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    equilibrium: dict[str, float]
    simulated: dict[str, float]
    for_advice: dict[str, float]
    yield_as: str
    equilibrium_curve: pd.DataFrame
    simulated_curve: pd.DataFrame
    recruitment: pd.DataFrame
    pairs: pd.DataFrame
    assumptions: list[str]

    def _tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """With their titles, and without their empty columns."""
        titled = {
            "In equilibrium": points_table(self.equilibrium),
            "By simulation": points_table(self.simulated),
            "For advice": points_table(self.for_advice),
            "Recruitment curves": self.recruitment,
        }
        for title, table in titled.items():
            if not (shown := table.dropna(axis=1, how="all")).empty:
                yield title, shown

    def _blocks(self) -> Iterator[str]:
        for title, table in self._tables():
            yield f"{title}\n{text.table_text(table, 3)}"
        yield "\n".join(map(text.paragraph, self.assumptions))
