"""ICES's MSY advice rule, and the standard options of its advice sheets."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ssfilter import tolerances
from ssfilter.fisheries.catch_advice.rounding import amount_text, rate_text
from ssfilter.fisheries.catch_advice.settings import BIOMASS_POINTS, F_POINTS, HEADLINE
from ssfilter.fisheries.forecasting.futures import Futures
from ssfilter.fisheries.forecasting.targets import Scenario, Target
from ssfilter.fisheries.msy.result import LABELS

#: What the rule cannot do without.
RULE_POINTS = ("fmsy", "msy_btrigger")


class Headline(NamedTuple):
    #: The fbar that the rule advises.
    fbar: float
    #: Why, in sentences.
    basis: str
    #: Whether Blim, and not the trigger, set it.
    is_for_blim: bool = False


class AdviceRule:
    """F is Fmsy, and falls in proportion to SSB below MSY Btrigger; and it must leave SSB above Blim.

    It reads the SSB of `ssb_year`. Unless that `ssb` is given, it is the median of the advice `year`.
    """

    def __init__(
        self, futures: Futures, points: Mapping[str, float], year: int, ssb_year: int, ssb: float | None
    ) -> None:
        self._futures, self._points, self._year = futures, points, year
        self._ssb_year, self._given_ssb = ssb_year, ssb

    def _ssb(self, fbar: float) -> float:
        return self._futures.median_at(fbar, "ssb") if self._given_ssb is None else self._given_ssb

    def reduced(self, fbar: float) -> float:
        """This fbar times SSB / MSY Btrigger, if that is under 1. Fishing before spawning lowers that SSB."""
        from scipy import optimize

        trigger = self._points["msy_btrigger"]
        if not self._ssb(fbar) < trigger:
            return fbar
        return optimize.brentq(
            lambda f: f - fbar * self._ssb(f) / trigger, 0.0, fbar, rtol=tolerances.TARGET_F_TOLERANCE
        )

    def headline(self) -> Headline:
        from scipy import optimize

        fmsy, trigger = (self._points[name] for name in RULE_POINTS)
        fbar, blim = self.reduced(fmsy), self._points.get("blim", -math.inf)
        ssb = f"The SSB of {self._ssb_year}, {amount_text(self._ssb(fbar))},"
        if fbar == fmsy:
            basis = f"{ssb} is at or above MSY Btrigger, {amount_text(trigger)}, so F is Fmsy"
        else:
            basis = f"{ssb} is below MSY Btrigger, {amount_text(trigger)}, so F is Fmsy x SSB / MSY Btrigger"
        basis += f", {rate_text(fbar)}."

        def excess_ssb(fbar: float) -> float:
            return self._futures.median_at(fbar, "next_ssb") - blim

        if not excess_ssb(fbar) < 0:
            return Headline(fbar, basis)
        basis += f" But that would leave the SSB of {self._year + 1} below Blim, {amount_text(blim)}"
        if excess_ssb(0.0) <= 0:
            return Headline(
                0.0, f"{basis}, and so would no fishing. The advice is therefore zero catch.", True
            )
        fbar = optimize.brentq(excess_ssb, 0.0, fbar, rtol=tolerances.TARGET_F_TOLERANCE)
        return Headline(fbar, f"{basis}. F is therefore {rate_text(fbar)}, which brings it to Blim.", True)


def present_f_name(year: int) -> str:
    """That of the option at the F of the year before the advice `year`."""
    return f"F = F{year - 1}"


def _standard_targets(
    rule: AdviceRule, headline: Headline | None, points: Mapping[str, float], year: int, present_f: float
) -> Iterator[tuple[str, Target]]:
    if headline:
        yield HEADLINE, Target("f", headline.fbar)
    yield "F = 0", Target("f", 0.0)
    # Fmsy reduced by the trigger is the headline, unless Blim has set that.
    reduced = ["fmsy"] if headline and headline.is_for_blim else []
    for name in (*reduced, "fmsy_lower", "fmsy_upper"):
        if {name, "msy_btrigger"} <= points.keys() and (fbar := rule.reduced(points[name])) < points[name]:
            yield f"F = {LABELS[name]} x SSB / MSY Btrigger", Target("f", fbar)
    yield from ((f"F = {LABELS[x]}", Target("f", points[x])) for x in F_POINTS if x in points)
    yield present_f_name(year), Target("f", present_f)
    yield from (
        (f"SSB = {LABELS[x]}", Target("next_ssb", points[x])) for x in BIOMASS_POINTS[::-1] if x in points
    )


def standard_options(
    rule: AdviceRule, headline: Headline | None, points: Mapping[str, float], year: int, present_f: float
) -> dict[str, Scenario]:
    """By name, those whose reference points are known."""
    return {name: (target,) for name, target in _standard_targets(rule, headline, points, year, present_f)}
