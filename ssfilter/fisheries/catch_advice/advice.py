"""Catch advice: the headline by the MSY rule, the standard options, and the tables that go with them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from ssfilter.comparison.result import Comparison, best_fit
from ssfilter.errors import InputError
from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.catch_advice import notes, sheet_tables
from ssfilter.fisheries.catch_advice.advice_rule import (
    RULE_POINTS,
    AdviceRule,
    Headline,
    present_f_name,
    standard_options,
)
from ssfilter.fisheries.catch_advice.by_engine import advice_by_engine, verdict_on_advice
from ssfilter.fisheries.catch_advice.result import Advice
from ssfilter.fisheries.catch_advice.settings import (
    HEADLINE,
    YEAR_BEFORE,
    AdviceSettings,
    AdviceSource,
    read_advice_settings,
)
from ssfilter.fisheries.columns import columns
from ssfilter.fisheries.forecasting.catch_options import catch_options
from ssfilter.fisheries.forecasting.futures import Futures, check_draws
from ssfilter.fisheries.forecasting.targets import Scenario
from ssfilter.fisheries.msy.reference_points import simulated_for_advice
from ssfilter.fisheries.msy.result import LABELS
from ssfilter.inference.fit_result import Fit
from ssfilter.results.coded_warnings import Code, CodedWarning, prefixed

#: Twice a forecast's, since the advice is quoted to the tonne.
DRAWS = 20_000


class _AppliedRule(NamedTuple):
    """A fit's futures, with the headline and the standard options that the advice rule gives for them."""

    futures: Futures
    headline: Headline | None
    options: dict[str, Scenario]


def _apply_rule(
    stock: FittedStock, settings: AdviceSettings, points: Mapping[str, float], draws: int, seed: int
) -> _AppliedRule:
    year, reported = settings.assumptions.advice_year, ["recruits", "ssb", *sheet_tables.FISHERY]
    reported += [x for name in sheet_tables.FISHERY for x in columns(name, stock.separate_fleets)]
    futures = Futures(stock, settings.assumptions, reported, points.get("blim"), draws, seed)
    estimated = stock.fit.derived["fbar"]["estimate"]
    present_f = futures.interim[year - 1]["fbar"] if futures.interim else estimated[year - 1]
    ssb_year = year - 1 if settings.trigger_ssb == YEAR_BEFORE else year
    ssb = sheet_tables.estimated_ssb(stock, ssb_year) or futures.interim.get(ssb_year, {}).get("ssb")
    rule = AdviceRule(futures, points, year, ssb_year, ssb)
    headline = rule.headline() if set(RULE_POINTS) <= points.keys() else None
    return _AppliedRule(futures, headline, standard_options(rule, headline, points, year, present_f))


def _estimated_points(fit: Fit, seed: int, warnings: list[CodedWarning]) -> dict[str, float]:
    found = simulated_for_advice(fit, seed)
    sentence = (
        "No reference points were given, so they were simulated from this fit, for the landings and "
        "otherwise with the defaults. They are not agreed points: look at them, and give your own."
    )
    warnings.append(CodedWarning(Code.APPROXIMATION, sentence))
    warnings += [prefixed("(reference points) ", warning) for warning in found.warnings]
    return found.for_advice


def advice(
    fit: Fit | Comparison, settings: AdviceSource = None, *, draws: int = DRAWS, seed: int = 0
) -> Advice:
    """Give a stock's catch advice by ICES's MSY approach, with the options and tables of an advice sheet.

    F is Fmsy, and falls in proportion to SSB below MSY Btrigger. If that would leave the next SSB below
    Blim, F is cut until it does not, or to 0. Every target is met by the median of the futures.

    Parameters
    ----------
    fit : Fit or Comparison
        A converged fit of a `StockModel`. With a comparison, the advice rests on its best graded fit, and
        says what each engine would advise.
    settings : str, path or dict, optional
        An advice.toml, or a dict laid out as that is. By default it is the stock's own, and "none" leaves
        that out. If no reference points are given, they are simulated, with a warning.
    draws : int, default 20000
        The number of futures. Every option meets the same ones.
    seed : int, default 0
        For the draws.

    Returns
    -------
    Advice
        The advised `catch`, the `options`, their `assumptions`, and the stock's `status` and summary.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> settings = {
    ...     "year": 2026,
    ...     "reference_points": {"fmsy": 0.3, "msy_btrigger": 14000, "blim": 10000},
    ...     "options": {"Same catch": {"catch": 5000}},
    ... }
    >>> result = sf.fisheries.advice(sf.fit(model, model.data), settings)
    >>> result.options["fbar"].round(2)["MSY approach"].item(), result.options.index[-1]
    (0.3, 'Same catch')
    """
    comparison = fit if isinstance(fit, Comparison) else None
    used = best_fit(fit) if isinstance(fit, Comparison) else fit
    if used is None:
        raise InputError("No engine converged, so there can be no advice.")
    stock = FittedStock(used, "advice")
    read = read_advice_settings(stock, settings)
    check_draws(draws, stock, max(map(len, read.options.values()), default=1))
    year, warnings = read.assumptions.advice_year, list(read.warnings)
    points = read.points or _estimated_points(used, seed, warnings)

    futures, headline, standard = _apply_rule(stock, read, points, draws, seed)
    scenarios = {name: one for name, one in standard.items() if name not in read.options} | read.options
    by_year = sheet_tables.with_discards(futures.run(scenarios), stock.separate_fleets).rename_axis(
        ["option", "year"]
    )
    options = sheet_tables.options_table(by_year, read)
    if not options["feasible"].any():
        raise InputError(f"No option can be forecast. {next(futures.warnings())}")
    # The summary and the assumptions show one option's stock. They differ only if fished before spawning.
    feasible = options.index[options["feasible"]]
    shown = next(name for name in (HEADLINE, present_f_name(year), *feasible) if name in feasible)
    forecast = pd.DataFrame(by_year.xs(shown, level="option"))
    summary = sheet_tables.summary_table(stock, forecast.loc[:year])

    def advised_by(other: Fit) -> pd.Series:
        if other is used:
            return options.loc[[HEADLINE]].iloc[0]
        futures, _, standard = _apply_rule(FittedStock(other, "advice"), read, points, draws, seed)
        return catch_options(futures.run({HEADLINE: standard[HEADLINE]}), year).iloc[0]

    engines = advice_by_engine(comparison, used.engine, advised_by) if comparison and headline else None
    lacking = " or ".join(LABELS[name] for name in RULE_POINTS if name not in points)
    warnings += [*notes.missing_point_warnings(points), *notes.unit_warnings(read, summary)]
    warnings += [
        *notes.replaced_option_warnings(standard, read.options),
        *futures.warnings(),
        *stock.warnings,
    ]
    return Advice(
        year=year,
        catch=float(options["catch"].get(HEADLINE, math.nan)),
        basis=headline.basis if headline else f"There is no {lacking}.",
        unit=read.unit,
        options=options,
        by_year=by_year.drop(columns="shortfall"),
        assumptions=sheet_tables.assumptions_table(stock, read.assumptions, summary, forecast),
        notes=[
            *futures.sentences(),
            *notes.last_ssb_note(stock, forecast),
            *notes.monte_carlo_note(forecast.loc[year:].iloc[0], headline, points, draws),
        ],
        reference_points=dict(points),
        status=sheet_tables.status_table(stock, summary, forecast, points),
        stock_summary=summary,
        engine=used.engine,
        engines=engines,
        verdict=verdict_on_advice(comparison, used.engine, engines),
        warnings=list(dict.fromkeys([*warnings, *(comparison.warnings if comparison else ())])),
        _evidence={"fit": fit, "seed": seed},
    )
