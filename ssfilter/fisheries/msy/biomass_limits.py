"""Blim and Bpa, from a stock's estimates of SSB and recruits."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.config.settings import HOCKEY_STICK
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.msy.recruitment_curves import bootstrap_weights, fit_curve, has_no_plateau
from ssfilter.fisheries.msy.settings import BREAKPOINT, LOWEST, MsySettings
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning

#: The normal distribution's 95th percentile, as ICES writes it.
Z_95 = 1.645
#: ICES's default for the sd of the last log SSB. A model's own standard error is often too small.
_LEAST_SSB_SD = 0.2
_SAMPLES = 1000
# A breakpoint is said to be poorly known if the ends of its interval differ by more than this factor.
_WIDE = 2.0


class BiomassLimits(NamedTuple):
    #: blim, with blim_low and blim_high if it is a breakpoint; bpa; and the ssb_sd between them.
    points: dict[str, float]
    assumptions: list[str]
    warnings: list[CodedWarning]


def _breakpoint(pairs: pd.DataFrame, lowest: float, rng: np.random.Generator) -> BiomassLimits:
    fitted = fit_curve(HOCKEY_STICK, pairs, math.nan)
    ssb, blim = pairs["ssb"], float(fitted.scale[0])
    if has_no_plateau(fitted, ssb).all():
        sentence = (
            "Recruits rise with SSB up to the highest estimated, so there is no breakpoint to take as Blim, "
            f"and no Bpa, MSY Btrigger or Fp.05. Give blim as a number, or as {LOWEST!r}."
        )
        return BiomassLimits({}, [], [CodedWarning(Code.INCOMPLETE, sentence)])
    drawn = fit_curve(HOCKEY_STICK, pairs, math.nan, bootstrap_weights(pairs, _SAMPLES, rng)).scale
    low, high = np.quantile(drawn, [0.025, 0.975]).tolist()
    basis, warnings = (
        f"Blim is the breakpoint of a hockey stick for the year classes {listed(ssb.index)}.",
        [],
    )
    if math.isclose(blim, ssb.min(), rel_tol=1e-3):
        basis += " That is at their lowest SSB, so they show no fall in recruits."
        if lowest < ssb.min():
            sentence = (
                "Blim is only the lowest SSB of the chosen year classes, which show no fall in recruits. The "
                f"stock has been down to {text.number(lowest)}."
            )
            warnings.append(CodedWarning(Code.NOT_IDENTIFIED, sentence))
    if high > _WIDE * low:
        sentence = (
            f"The breakpoint is poorly known: its interval is {text.number(low)} to {text.number(high)}. "
            "Look at the recruits against SSB before taking it as Blim."
        )
        warnings.append(CodedWarning(Code.NOT_IDENTIFIED, sentence))
    return BiomassLimits({"blim": blim, "blim_low": low, "blim_high": high}, [basis], warnings)


def biomass_limits(
    stock: FittedStock,
    pairs: pd.DataFrame,
    every_ssb: pd.Series,
    settings: MsySettings,
    rng: np.random.Generator,
) -> BiomassLimits:
    """`pairs` has the chosen year classes, and `every_ssb` the SSB of all that are known."""
    if settings.blim == BREAKPOINT:
        limits = _breakpoint(pairs, every_ssb.min(), rng)
    elif settings.blim == LOWEST:
        basis = f"Blim is the lowest SSB with a known year class, that of {every_ssb.idxmin()}."
        limits = BiomassLimits({"blim": float(every_ssb.min())}, [basis], [])
    else:
        limits = BiomassLimits({"blim": float(settings.blim)}, ["Blim is as given."], [])
    if not limits.points:
        return limits
    last = stock.fit.derived["ssb"].iloc[-1]
    own_sd, sd, basis = last["se"] / last["estimate"], settings.ssb_sd, "as given"
    if sd is None and own_sd >= _LEAST_SSB_SD:
        sd, basis = float(own_sd), "the standard error of the last log SSB"
    elif sd is None:
        sd, basis = _LEAST_SSB_SD, f"ICES's default; the standard error of the last log SSB is {own_sd:.2g}"
    limits.points.update(bpa=limits.points["blim"] * math.exp(Z_95 * sd), ssb_sd=sd)
    limits.assumptions.append(f"Bpa is Blim x exp({Z_95} sd), where sd is {sd:.2g}, which is {basis}.")
    return limits
