"""A stock's reference points for MSY and the precautionary approach."""

from collections.abc import Sequence

from ssfilter.engines.options import random_generator
from ssfilter.fisheries.assessment.chosen_years import Years, in_words
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.per_recruit import inputs_at_age, per_recruit_points
from ssfilter.fisheries.assessment.recent_biology import RecentBiology
from ssfilter.fisheries.data.by_age import listed
from ssfilter.fisheries.msy.equilibrium import equilibrium_points
from ssfilter.fisheries.msy.result import ReferencePoints
from ssfilter.fisheries.msy.settings import (
    ADVICE_AUTOCORRELATION,
    ADVICE_SD,
    RUNS,
    USUAL_YEARS,
    read_settings,
)
from ssfilter.fisheries.msy.simulated_points import SimulatedPoints
from ssfilter.inference.fit_result import Fit

_PER_RECRUIT = {"f01": "F0.1", "fmax": "Fmax", "f35spr": "F35%SPR"}


def reference_points(
    fit: Fit,
    *,
    average_years: Years = USUAL_YEARS,
    selection_years: Years = USUAL_YEARS,
    yield_as: str = "catch",
    curves: str | Sequence[str] | None = None,
    recruit_years: Years | None = None,
    recruit_autocorrelation: bool = True,
    blim: str | float = "breakpoint",
    ssb_sd: float | None = None,
    advice_sd: float = ADVICE_SD,
    advice_autocorrelation: float = ADVICE_AUTOCORRELATION,
    noise: bool = True,
    runs: int = RUNS,
    seed: int = 0,
) -> ReferencePoints:
    """Find a stock's reference points: in equilibrium, and by long simulation as ICES does.

    The equilibrium is that of the fitted model's own recruitment. The simulation fits curves to the
    estimates of SSB and recruits, so it serves any model. Years are chosen as for `forecast`.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.
    average_years, selection_years : years, default 10
        Those whose biology, and whose selection, are averaged for the equilibrium and resampled in the
        simulation. A number of years is counted back from the last with catch data.
    yield_as : {"catch", "landings"}, default "catch"
        What Fmsy maximises. ICES takes the landings.
    curves : str or list of str, optional
        Any of "hockey-stick", "ricker", "beverton-holt" and "hockey-stick-at-blim". Each run takes the one
        that best fits its own bootstrap sample. Or "model", for the fitted model's own recruitment. By
        default they are the first three; but without `noise`, the model's own unless that is a random walk.
    recruit_years : years, optional
        Those whose recruits the curves, and any breakpoint, are fitted to.
        By default they are all, up to the last catch data.
    recruit_autocorrelation : bool, default True
        Whether the noise in log recruits has the autocorrelation of the residuals.
    blim : {"breakpoint", "lowest"} or float, default "breakpoint"
        The breakpoint of a hockey stick, the lowest SSB, or your own value.
    ssb_sd : float, optional
        In Bpa = Blim exp(1.645 sd). By default it is the standard error of the last log SSB, or 0.2 if that
        is more.
    advice_sd, advice_autocorrelation : float, default 0.212 and 0.423
        The realised log F is the intended one plus an AR(1) error, whose steps have this sd. They are Fcv
        and Fphi in ICES's eqsim, and the defaults are ICES's.
    noise : bool, default True
        With False there is one run, with the mean biology and selection, and without advice error. It
        gives no points for advice.
    runs : int, default 2000
        Of the simulation, for each fbar.
    seed : int, default 0
        For the runs, and the intervals.

    Returns
    -------
    ReferencePoints
        The `equilibrium` and the `simulated` points, and those to use `for_advice`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> points = sf.fisheries.reference_points(sf.fit(model, model.data), blim="lowest", runs=200)
    >>> list(points.for_advice)
    ['fmsy', 'fmsy_lower', 'fmsy_upper', 'fpa', 'msy_btrigger', 'bpa', 'blim']
    """
    arguments = {name: value for name, value in locals().items() if name != "fit"}
    stock = FittedStock(fit, "reference points")
    settings, (for_intervals, for_runs) = read_settings(stock, arguments), random_generator(seed).spawn(2)
    at_age = inputs_at_age(
        stock, RecentBiology(stock, settings.average_years).means, settings.selection_years
    )
    per_recruit = per_recruit_points(at_age, stock.settings.plus_group, [0.35], settings.yield_as)
    equilibrium = equilibrium_points(
        stock, at_age, settings.selection_years, settings.yield_as, for_intervals
    )
    simulated = SimulatedPoints(stock, settings, for_runs)
    conditions = (
        f"The yield is the {settings.yield_as}. Biology is that of {in_words(settings.average_years)}, and "
        f"selection that of {listed(settings.selection_years)}. The equilibrium takes their means, and its "
        "intervals take the biology as known."
    )
    return ReferencePoints(
        equilibrium=equilibrium.points | {key: per_recruit[name] for key, name in _PER_RECRUIT.items()},
        simulated=simulated.points,
        for_advice=simulated.for_advice,
        yield_as=settings.yield_as,
        equilibrium_curve=equilibrium.curve,
        simulated_curve=simulated.by_fbar,
        recruitment=simulated.curves,
        pairs=simulated.pairs,
        assumptions=[conditions, *simulated.assumptions],
        warnings=[*equilibrium.warnings, *simulated.warnings, *stock.warnings],
        _evidence={"fit": fit, "seed": seed},
    )


def simulated_for_advice(fit: Fit, seed: int) -> SimulatedPoints:
    """The simulation of `reference_points` alone, for the landings and otherwise with its defaults."""
    stock = FittedStock(fit, "reference points")
    settings = read_settings(stock, {"yield_as": "landings"})
    return SimulatedPoints(stock, settings, random_generator(seed).spawn(2)[1])
