"""Reference points by long simulation, in the steps of ICES's guidelines for category 1 and 2 stocks.

1. Blim and Bpa come from the estimates of SSB and recruits.
2. Fmsy gives the highest median yield at a constant intended F, with advice error.
3. MSY Btrigger is Bpa, or the 5th percentile of SSB at Fmsy without advice error.
4. Fp.05 has a risk of 5% under the advice rule with that trigger, with advice error. It is Fpa.
5. For advice, Fmsy and its range may not exceed Fp.05.
"""

import math

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.config.settings import HOCKEY_STICK
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.dynamics import HIGHEST_F
from ssfilter.fisheries.estimates import stock_recruit_pairs
from ssfilter.fisheries.msy import long_run
from ssfilter.fisheries.msy.biomass_limits import Z_95, biomass_limits
from ssfilter.fisheries.msy.fmsy_and_fp05 import ACCEPTED_RISK, LANES, RANGE_SHARE, RiskCurve, YieldCurve
from ssfilter.fisheries.msy.long_run import LongRun
from ssfilter.fisheries.msy.recruitment_curves import (
    CURVES,
    HOCKEY_STICK_AT_BLIM,
    MODEL,
    Curves,
    bootstrap_weights,
    fit_curve,
    has_no_plateau,
    likeliest,
)
from ssfilter.fisheries.msy.result import LABELS
from ssfilter.fisheries.msy.settings import MsySettings
from ssfilter.results import text
from ssfilter.results.coded_warnings import Code, CodedWarning

POINTS = (
    *("fmsy", "fmsy_lower", "fmsy_upper", "fmsy_monte_carlo_se", "msy", "bmsy", "bmsy_p05"),
    *("fp05", "fp05_monte_carlo_se", "fp05_without_rule"),
    *("blim", "blim_low", "blim_high", "bpa", "ssb_sd", "msy_btrigger"),
)
#: The curves by fbar are dense up to this multiple of the highest point.
SHOWN_BEYOND = 1.6
_FEWEST_PAIRS = 8
# MSY Btrigger can be above Bpa only after so many years at or below Fmsy.
_YEARS_AT_FMSY = 5
# A stock has died out if its unfished median SSB is under this share of the lowest estimated.
_DIED_OUT = 1e-3
# Discards are worth a warning from this share of MSY on.
_NOTABLE_DISCARDS = 0.02
# So is a Monte Carlo error from this share of its value on.
_NOTABLE_ERROR = 0.05
# And so is this share of runs whose recruits have no plateau.
_NOTABLE_SHARE = 0.1


def _models_own_curve(stock: FittedStock, runs: int) -> Curves:
    estimates = stock.fit.estimates
    persistence = estimates.get("recruit_persistence", 0.0)
    sd = estimates["recruit_sd"] / math.sqrt(1 - persistence**2)
    return Curves(*(np.full(runs, x) for x in (CURVES.index(MODEL), math.nan, math.nan, sd, persistence)))


class SimulatedPoints:
    """The points that those steps give. The simulation runs when this is made.

    A point that does not exist stays NaN, and a warning says why.
    """

    def __init__(self, stock: FittedStock, settings: MsySettings, rng: np.random.Generator) -> None:
        self._stock, self._settings = stock, settings
        self.points = dict.fromkeys(POINTS, math.nan)
        #: Under the names that advice.toml has, those that exist.
        self.for_advice: dict[str, float] = {}
        #: By form of curve; and by fbar.
        self.curves, self.by_fbar = pd.DataFrame(), pd.DataFrame()
        self.assumptions: list[str] = []
        self.warnings: list[CodedWarning] = []
        age = int(stock.settings.ages[0])
        pairs = stock_recruit_pairs(stock.fit.derived, age)
        pairs = pairs[(pairs > 0).all(axis=1)]
        self.pairs = pairs[(pairs.index + age).isin(settings.recruit_years)]
        if len(self.pairs) < _FEWEST_PAIRS:
            self._lacks(
                f"Nothing is simulated: {len(self.pairs)} year class(es) have both an SSB and recruits, and "
                f"a curve needs {_FEWEST_PAIRS}."
            )
            return
        limits = biomass_limits(stock, self.pairs, pairs["ssb"], settings, rng)
        self.points |= limits.points
        self.warnings += limits.warnings
        curves = self._draw_curves(rng)
        self.assumptions += limits.assumptions
        if curves is not None:
            with progress.task("Simulating the long run"):
                self._simulate(LongRun(stock, curves, settings, rng))
        if settings.noise:
            every = self.for_advice | {name: self.points[name] for name in ("msy_btrigger", "bpa", "blim")}
            self.for_advice = {name: value for name, value in every.items() if not math.isnan(value)}

    def _lacks(self, sentence: str) -> None:
        self.warnings.append(CodedWarning(Code.INCOMPLETE, sentence))

    def _doubt(self, sentence: str) -> None:
        self.warnings.append(CodedWarning(Code.APPROXIMATION, sentence))

    def _draw_curves(self, rng: np.random.Generator) -> Curves | None:
        """One for each run. None if there is nothing to simulate."""
        settings, pairs, blim = self._settings, self.pairs, self.points["blim"]
        if HOCKEY_STICK_AT_BLIM in settings.curves and math.isnan(blim):
            self._lacks(f"Nothing is simulated, since the curve {HOCKEY_STICK_AT_BLIM} needs a Blim.")
            return None
        if MODEL in settings.curves:
            fits, drawn = [_models_own_curve(self._stock, 1)], _models_own_curve(self._stock, settings.runs)
            source = "the fitted model's own recruitment, whose parameters are taken as known"
        else:
            fits = [fit_curve(form, pairs, blim) for form in settings.curves]
            weights = bootstrap_weights(pairs, settings.runs, rng) if settings.noise else None
            drawn = likeliest([fit_curve(form, pairs, blim, weights) for form in settings.curves])
            sample = "its own bootstrap sample of " if settings.noise else ""
            source = f"the likeliest curve for {sample}the year classes {listed(pairs.index)}"
        self.assumptions.append(f"Each run has {source}.")
        rows = [{name: values[0] for name, values in one._asdict().items()} for one in fits]
        table = pd.DataFrame(rows, pd.Index(settings.curves, name="curve"))
        table["share"] = [(drawn.form == form).mean() for form in table.pop("form")]
        is_endless = np.concatenate([has_no_plateau(one, pairs["ssb"]) for one in fits])
        # At its limit, a hockey stick is flat from the highest SSB on, and the others are straight lines.
        self.curves = table.assign(
            scale=table["scale"].mask(is_endless & (table.index != HOCKEY_STICK), np.inf)
        )
        if is_endless.all():
            self._lacks(
                "Recruits rise in proportion to SSB over all the estimates, so the curves do not show how "
                f"large the stock can be, and there is no simulated Fmsy. The curve {HOCKEY_STICK_AT_BLIM}, "
                "with a blim of your choice, would give one."
            )
            return None
        if (share := has_no_plateau(drawn, pairs["ssb"]).mean()) > _NOTABLE_SHARE:
            self._doubt(
                f"In {share:.0%} of the runs, recruits rise in proportion to SSB over all the estimates. The "
                "data then do not show how large the stock can be, nor so its MSY."
            )
        return drawn

    def _simulate(self, runs: LongRun) -> None:
        settings, points = self._settings, self.points
        curve = YieldCurve(runs, points["blim"] if settings.noise else math.nan, settings.noise)
        self._describe_runs()
        if not curve.table["ssb"].iloc[0] > _DIED_OUT * self.pairs["ssb"].min():
            self._lacks("The simulated stock dies out even without fishing, so it has no Fmsy or Fp.05.")
            return
        self._find_fmsy(curve)
        with_rule = None
        if settings.noise and not math.isnan(points["blim"]):
            self._choose_trigger(runs)
            with_rule = self._find_fp05(runs)
            if with_rule.risks.iloc[0] < ACCEPTED_RISK:
                self._cap_for_advice(curve)
        self._tabulate(curve, with_rule)
        for name in ("fmsy", "fp05"):
            if (se := points[f"{name}_monte_carlo_se"]) > _NOTABLE_ERROR * points[name]:
                sentence = f"{LABELS[name]} has a Monte Carlo error of {se:.2g}. More runs would lower it."
                self.warnings.append(CodedWarning(Code.MONTE_CARLO_ERROR, sentence))

    def _tabulate(self, curve: YieldCurve, with_rule: RiskCurve | None) -> None:
        """The searches leave gaps, so evenly spaced fbars are added, until well beyond the points."""
        known = [self.points[name] for name in ("fmsy", "fmsy_upper", "fp05")]
        highest = min(SHOWN_BEYOND * max(filter(math.isfinite, known), default=1.0), HIGHEST_F)
        even = np.linspace(0, highest, LANES)
        curve.add(even)
        self.by_fbar = curve.table
        if with_rule:
            with_rule.add(even)
            self.by_fbar = curve.table.join(with_rule.risks.rename("risk_with_rule"), how="left")

    def _describe_runs(self) -> None:
        settings = self._settings
        if not settings.noise:
            self.assumptions.append(
                "There is one run, without noise or advice error. So there is no Fp.05 or MSY Btrigger, and "
                "there are no points for advice."
            )
            return
        self.assumptions += [
            f"There are {settings.runs} runs of {long_run.YEARS} years, whose last {long_run.KEPT_YEARS} are "
            "kept. Each year draws one year's biology, and one year's selection.",
            f"Log recruits have {'autocorrelated' if settings.recruit_autocorrelation else 'independent'} "
            f"noise, cut off at {long_run.TRIMMED_AT:g} sds. The advice error in log F is an AR(1), with a "
            f"coefficient of {settings.advice_autocorrelation:g} and steps of sd {settings.advice_sd:g}.",
        ]

    def _find_fmsy(self, curve: YieldCurve) -> None:
        name, ssb = self._settings.yield_as, self.pairs["ssb"]
        fmsy, se = curve.fmsy(name)
        if math.isnan(fmsy):
            self._lacks(f"The simulated yield still rises at an fbar of {HIGHEST_F:g}, so it has no Fmsy.")
            return
        at_fmsy, (lower, upper) = curve.at(fmsy), curve.range_around(fmsy, name)
        self.points |= {"fmsy": fmsy, "fmsy_lower": lower, "fmsy_upper": upper, "fmsy_monte_carlo_se": se}
        self.points |= {"msy": float(at_fmsy[name]), "bmsy": float(at_fmsy["ssb"])}
        if math.isnan(upper):
            self._lacks(
                f"The simulated yield stays above {RANGE_SHARE:.0%} of MSY up to an fbar of {HIGHEST_F:g}, "
                "so Fmsy is poorly defined, and its range has no upper end."
            )
        if not ssb.min() <= at_fmsy["ssb"] <= ssb.max():
            self._doubt(
                f"The simulated Bmsy lies outside the SSBs of the year classes {listed(ssb.index)}, "
                f"{text.number(ssb.min())} to {text.number(ssb.max())}, so it rests on the curves' forms "
                "where there are no data."
            )
        if name == "catch" and at_fmsy["landings"] < (1 - _NOTABLE_DISCARDS) * at_fmsy["catch"]:
            self._doubt(
                "The yield is the whole catch, discards included. ICES takes the landings, and for those the "
                f"simulated Fmsy is {text.number(curve.fmsy('landings').value, 3)}."
            )

    def _choose_trigger(self, runs: LongRun) -> None:
        points, derived = self.points, self._stock.fit.derived
        if not math.isnan(points["fmsy"]):
            without_error = runs.at(np.array([points["fmsy"]]), advice_error=False)
            points["bmsy_p05"] = float(np.quantile(without_error.ssb, 0.05))
        recent = derived["fbar"]["estimate"].loc[: self._stock.catch_years[-1]].tail(_YEARS_AT_FMSY)
        if not (recent <= points["fmsy"]).all():
            points["msy_btrigger"] = points["bpa"]
            basis = f"Bpa, since F has not been at or below Fmsy for the last {_YEARS_AT_FMSY} years"
        else:
            last_p05 = float(derived["ssb"]["estimate"].iloc[-1]) * math.exp(-Z_95 * points["ssb_sd"])
            points["msy_btrigger"] = max(points["bpa"], min(points["bmsy_p05"], last_p05))
            basis = "the 5th percentile of SSB at Fmsy, but at most that of the last SSB, and at least Bpa"
        self.assumptions.append(f"MSY Btrigger is {basis}.")

    def _find_fp05(self, runs: LongRun) -> RiskCurve:
        """Returns the risks under the advice rule."""
        points = self.points
        with_rule = RiskCurve(runs, points["blim"], points["msy_btrigger"])
        points["fp05"], points["fp05_monte_carlo_se"] = with_rule.fp05()
        points["fp05_without_rule"] = RiskCurve(runs, points["blim"], 0.0).fp05().value
        if (unfished_risk := with_rule.risks.iloc[0]) >= ACCEPTED_RISK:
            self._lacks(
                f"Even without fishing, the risk of an SSB below Blim is {unfished_risk:.1%}. So there is no "
                "Fp.05, and no Fmsy that is precautionary enough for advice."
            )
        elif math.isnan(points["fp05"]):
            self._lacks(f"The risk stays under 5% up to an fbar of {HIGHEST_F:g}, so there is no Fp.05.")
        return with_rule

    def _cap_for_advice(self, curve: YieldCurve) -> None:
        points = self.points
        fmsy, lower, upper, fp05 = (points[x] for x in ("fmsy", "fmsy_lower", "fmsy_upper", "fp05"))
        if math.isnan(fmsy):
            self.for_advice = {"fpa": fp05}
            return
        if fp05 < fmsy:
            self._doubt(
                f"The simulated Fmsy, {fmsy:.3g}, is above Fp.05, so for advice it is cut to {fp05:.3g}."
            )
            fmsy, (lower, _) = fp05, curve.range_around(fp05, self._settings.yield_as)
        upper = float(np.fmin(upper, fp05))
        self.for_advice = {"fmsy": fmsy, "fmsy_lower": lower, "fmsy_upper": upper, "fpa": fp05}
