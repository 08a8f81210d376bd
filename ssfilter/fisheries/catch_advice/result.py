"""What `advice` returns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ssfilter.fisheries.catch_advice import display
from ssfilter.fisheries.catch_advice.rounding import amount_text
from ssfilter.results import text
from ssfilter.results.base import Result
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import to_json


@saved_as("Advice")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Advice(Result):
    """Catch advice, as `advice` returns it. Forecast values are medians, and intervals are of 95%.

    Attributes
    ----------
    year : int
        The advice year.
    catch : float
        The advised catch, which is that of the option "MSY approach". NaN if the rule lacks its points.
    basis : str
        How the rule gave that, in sentences.
    unit : str
        That of the weights, if the settings give it.
    options : DataFrame
        A row for each option. It has the catch, landings and discards of `year`, with their fbar; the ssb of
        the year after, and the risk that it is below Blim; and as shares, the ssb_change from `year`, the
        advice_change and the tac_change. An option that is not feasible has no values. If several fleets
        fish, each has columns such as catch[NAME]. In JSON it is a mapping from options to their rows.
    by_year : DataFrame
        The same by option and year, with recruits, from any interim year on.
    assumptions : DataFrame
        By quantity and year, each value that the options rest on, and its basis.
    notes : list of str
        What else was assumed, in sentences.
    reference_points : dict of str to float
        Those that were used.
    status : DataFrame
        For each point and each of the last three years: the estimate of F or SSB, the point's value, the
        status "above" or "below", and whether that is_within_limit.
    stock_summary : DataFrame
        By year: the recruits, ssb, total_biomass and fbar; the reported catch, with its landings and
        discards; and the estimated_catch. The rows after the fit are marked is_forecast.
    engine : str
        The one whose fit the advice rests on.
    engines : DataFrame or None
        If engines were compared: each one's grade, and the catch, fbar and ssb that its fit would advise,
        with the catch_change from the advice as a share.
    verdict : str
        Whether that comparison changes the advice, in sentences.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    year: int
    catch: float
    basis: str
    unit: str
    options: pd.DataFrame
    by_year: pd.DataFrame
    assumptions: pd.DataFrame
    notes: list[str]
    reference_points: dict[str, float]
    status: pd.DataFrame
    stock_summary: pd.DataFrame
    engine: str
    engines: pd.DataFrame | None
    verdict: str

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns
        -------
        dict
            What ``ssfilter advice --json`` prints. A number that is not finite is None.
        """
        return super().to_dict() | {"options": to_json(self.options.to_dict("index"))}

    def _headline(self) -> str:
        if math.isnan(self.catch):
            return f"The MSY approach gives no advice for {self.year}."
        if self.catch == 0:
            return f"By the MSY approach, there should be zero catch in {self.year}."
        amount = f"{amount_text(self.catch)} {self.unit}".strip()
        return f"By the MSY approach, the catch in {self.year} should be no more than {amount}."

    def _blocks(self) -> Iterator[str]:
        yield text.paragraph(f"{self._headline()} {self.basis}")
        tables = (
            display.shown_options(self.options, self.year),
            display.shown_by_fleet(self.options),
            display.shown_by_year(self.by_year, self.year),
            display.shown_assumptions(self.assumptions),
            display.shown_status(self.status) if len(self.status) else None,
            None if self.engines is None else display.shown_engines(self.engines),
        )
        yield from (text.table_text(table) for table in tables if table is not None)
        yield "\n".join(map(text.paragraph, [*self.notes, self.verdict]))
