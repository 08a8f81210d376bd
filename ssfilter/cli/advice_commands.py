"""The commands from a fitted stock to its advice: the forecast, the reference points and the advice."""

from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import flag_values, forecast_flags, options, series_forecast
from ssfilter.cli.after_stock_fit import Folder, after_fit, fit_stock
from ssfilter.cli.options import option
from ssfilter.cli.running import command_context, print_message
from ssfilter.engines.registry import DEFAULT_ENGINE

app = typer.Typer()


def _fit_for_forecast(model: Any, arguments: dict[str, Any]) -> Any:
    if model.stock.advice:
        print_message(f"{model.stock.advice} steers advice and assess. This forecast follows only its flags.")
    from ssfilter.cli.data_source import with_flags

    model = with_flags(model, arguments["prior"], arguments["priors"])
    return series_forecast.estimate(model, model.data, arguments)


@app.command()
def forecast(
    folder: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    model_options: options.Options = None,
    steps: series_forecast.Steps = None,
    future: series_forecast.Future = None,
    level: series_forecast.Level = None,
    known_parameters: series_forecast.KnownParameters = False,
    sheet: options.Sheet = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    time_step: options.TimeStep = None,
    missing: options.Missing = None,
    group: options.Group = None,
    f: forecast_flags.F = None,
    multiple: forecast_flags.Multiple = None,
    catch: forecast_flags.Catch = None,
    year: forecast_flags.Year = None,
    interim: forecast_flags.Interim = None,
    years: forecast_flags.YearsHeld = None,
    met_by: forecast_flags.MetBy = None,
    limit: forecast_flags.Limit = None,
    recruitment: forecast_flags.Recruitment = None,
    recruit_years: forecast_flags.RecruitYears = None,
    average_years: forecast_flags.AverageYears = None,
    selection_years: forecast_flags.SelectionYears = None,
    no_noise: forecast_flags.NoNoise = False,
    f_noise: forecast_flags.FNoise = False,
    draws: forecast_flags.Draws = None,
    seed: options.Seed = 0,
    config: options.Config = None,
    engine: options.AnyEngineName = None,
    start: options.Start = None,
    fix: options.Fix = None,
    prior: options.Prior = None,
    priors: options.Priors = None,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Forecast from the whole posterior, and not from a fit.")
    ] = False,
    chain_draws: Annotated[
        int | None, option("--chain-draws", "N", "With --posterior: each chain's draws. Default: 1000.")
    ] = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Forecast a series; or a stock, with its catch options.

    Example: ssfilter forecast nile --steps 5

    Example: ssfilter forecast demo-stock --f 0 --f 0.3 --catch 50000 --limit 100000
    """
    arguments = dict(locals())
    with command_context():
        is_series = series_forecast.is_series(arguments)
        keywords = forecast_flags.forecast_keywords(arguments)
    if is_series:
        series_forecast.forecast_series(arguments)
    else:
        after_fit("forecast", arguments, _fit_for_forecast, limit=limit, seed=seed, **keywords)


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@app.command()
def reference_points(
    folder: Folder,
    average_years: Annotated[
        str | None, option("--average-years", "A-B", "For biology; or a number of last years. Default: 10.")
    ] = None,
    selection_years: Annotated[
        str | None, option("--selection-years", "A-B", "Default: the last 10.")
    ] = None,
    yield_as: Annotated[
        str | None, option("--yield", "WHAT", "catch (the default), or landings, which ICES takes.")
    ] = None,
    curves: Annotated[
        str | None,
        option(
            "--curves",
            "A,B",
            "Of hockey-stick, ricker, beverton-holt (the default is these three) and hockey-stick-at-blim; "
            "or model, for the fitted one.",
        ),
    ] = None,
    recruit_years: Annotated[
        str | None, option("--recruit-years", "A-B", "Whose recruits the curves are fitted to. Default: all.")
    ] = None,
    recruit_autocorrelation: Annotated[
        bool, typer.Option(help="Whether the recruits' noise is autocorrelated.")
    ] = True,
    blim: Annotated[
        str | None, option("--blim", "SSB", "A number, lowest, or breakpoint (the default).")
    ] = None,
    ssb_sd: Annotated[
        float | None,
        option("--ssb-sd", "SD", "For Bpa. Default: that of the last log SSB, and at least 0.2."),
    ] = None,
    advice_sd: Annotated[
        float | None, option("--advice-sd", "SD", "Of the advice error in log F (Fcv). Default: 0.212.")
    ] = None,
    advice_autocorrelation: Annotated[
        float | None, option("--advice-autocorrelation", "R", "Of that error (Fphi). Default: 0.423.")
    ] = None,
    no_noise: forecast_flags.NoNoise = False,
    runs: Annotated[int | None, option("--runs", "N", "Of the simulation. Default: 2000.")] = None,
    seed: options.Seed = 0,
    config: options.Config = None,
    engine: options.EngineName = DEFAULT_ENGINE,
    start: options.Start = None,
    fix: options.Fix = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Give Fmsy, Blim and the like, in equilibrium and by simulation.

    Example: ssfilter reference-points demo-stock --blim lowest
    """
    with command_context():
        keywords = flag_values.chosen_years(locals())
    after_fit(
        "reference_points",
        locals(),
        yield_as=yield_as,
        curves=None if curves is None else flag_values.comma_separated(curves),
        recruit_autocorrelation=recruit_autocorrelation,
        blim=_number_or_word(blim),
        ssb_sd=ssb_sd,
        advice_sd=advice_sd,
        advice_autocorrelation=advice_autocorrelation,
        noise=not no_noise,
        runs=runs,
        seed=seed,
        **keywords,
    )


def _estimate_for_advice(model: Any, arguments: dict[str, Any]) -> Any:
    from ssfilter.cli import data_source
    from ssfilter.fisheries.assessment.fitted_stock import ModelledStock
    from ssfilter.fisheries.catch_advice.settings import read_advice_settings

    # A fault in the file is said before the work.
    read_advice_settings(ModelledStock.of(model), arguments["settings"])
    if not arguments["compare"]:
        return fit_stock(model, arguments)
    if arguments["engine"] != DEFAULT_ENGINE:
        raise sf.InputError("With --compare the verdict chooses the engine, so leave out --engine.")
    starts = data_source.start_and_fix(arguments["start"], arguments["fix"])
    settings = {name: arguments[name] for name in ("seed", "precision", "threads")}
    return sf.compare(model, model.data, **settings, **starts)


@app.command()
def advice(
    folder: Folder,
    settings: options.AdviceFile = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Compare the engines first, and say if that changes the advice.")
    ] = False,
    draws: Annotated[int | None, option("--draws", "N", "Futures to simulate. Default: 20000.")] = None,
    seed: options.Seed = 0,
    config: options.Config = None,
    engine: options.EngineName = DEFAULT_ENGINE,
    start: options.Start = None,
    fix: options.Fix = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Give a stock's catch advice, as on an ICES advice sheet.

    It is steered by the folder's advice.toml, which `ssfilter init FOLDER --advice` drafts.

    Example: ssfilter advice demo-stock --out sheet
    """
    after_fit("advice", locals(), _estimate_for_advice, settings=settings, draws=draws, seed=seed)
