"""The commands for any model: compare, fit, posterior, loglik and report."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import flag_values, options
from ssfilter.cli.options import option
from ssfilter.cli.running import (
    check_out_folder,
    command_context,
    exit_unless,
    print_message,
    show_result,
    using_second_core,
)

app = typer.Typer()


def _run(function: Callable[..., Any], arguments: dict[str, Any], **keywords: Any) -> Any:
    """Call `sf.fit` or one of its kin, and show and return its result.

    `arguments` holds all of the command's arguments by name. Each becomes the keyword of the same meaning.
    """
    from ssfilter.cli import data_source
    from ssfilter.engines.options import Settings

    # A switch that is off, such as --redraw, was not given, so it must not count as an unused setting.
    keywords |= {
        name: arguments[name] for name in Settings.__annotations__ if arguments.get(name, False) is not False
    }
    keywords |= {
        name: arguments[name]
        for name in ("optimiser", "inexact", "correction", "budget")
        if name in arguments
    }
    with command_context():
        first_phase = arguments.get("first_phase")
        if first_phase == ["none"]:
            keywords["first_phase"] = {}
        elif first_phase:
            keywords["first_phase"] = flag_values.assignments("--first-phase", first_phase)
        if "parameters" in arguments:
            keywords["parameters"] = flag_values.assignments("--set", arguments["parameters"])
        else:
            keywords |= data_source.start_and_fix(
                arguments["start"], arguments["fix"], arguments["start_from"]
            )
        if arguments.get("engines") is not None:
            keywords["engines"] = flag_values.comma_separated(arguments["engines"])
        check_out_folder(arguments.get("out"))
        model, data = data_source.DataSource.of(arguments).load()
        result = function(model, data, **keywords)
    show_result(result, arguments.get("out"), arguments["as_json"])
    return result


def _compare_with(methods: str, model: Any, data: Any, **keywords: Any) -> Any:
    """`sf.compare` for a stock, with the classical methods that `--with` lists."""
    from ssfilter.fisheries.classical.opinions import compare_with

    return compare_with(model, data, flag_values.comma_separated(methods), **keywords)


@app.command()
def compare(
    data: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    time_step: options.TimeStep = None,
    missing: options.Missing = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engines: options.Engines = None,
    others: Annotated[
        str | None, option("--with", "A,B", "For a stock: add adapt, xsa, separable or separable-walk.")
    ] = None,
    budget: options.Budget = None,
    start: options.Start = None,
    start_from: options.StartFrom = None,
    fix: options.Fix = None,
    prior: options.Prior = None,
    priors: options.Priors = None,
    first_phase: options.FirstPhase = None,
    optimiser: options.Optimiser = "quasi-newton",
    inexact: options.Inexact = True,
    correction: options.Correction = True,
    particles: options.Particles = None,
    replicates: options.Replicates = None,
    precision: options.Precision = None,
    resampling: options.Resampling = None,
    resample_below: options.ResampleBelow = None,
    redraw: options.Redraw = False,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit with several engines, and grade each against a referee.

    Example: ssfilter compare counts.csv --model ricker-poisson
    """
    arguments = locals()
    function = sf.compare if others is None else partial(_compare_with, others)
    with using_second_core(threads):
        result = _run(function, arguments)
    exit_unless(not result._failed(), "No engine converged.")


@app.command()
def fit(
    data: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    time_step: options.TimeStep = None,
    missing: options.Missing = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engine: options.AnyEngineName = None,
    start: options.Start = None,
    start_from: options.StartFrom = None,
    fix: options.Fix = None,
    prior: options.Prior = None,
    priors: options.Priors = None,
    first_phase: options.FirstPhase = None,
    optimiser: options.Optimiser = "quasi-newton",
    inexact: options.Inexact = True,
    correction: options.Correction = True,
    particles: options.Particles = None,
    replicates: options.Replicates = None,
    precision: options.Precision = None,
    resampling: options.Resampling = None,
    resample_below: options.ResampleBelow = None,
    redraw: options.Redraw = False,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Maximise the likelihood with one engine. With priors, it finds the posterior mode.

    Example: ssfilter fit nile --engine ekf --fix level_sd=40
    """
    result = _run(sf.fit, locals(), engine=engine)
    exit_unless(result.converged)


@app.command()
def posterior(
    data: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    time_step: options.TimeStep = None,
    missing: options.Missing = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    prior: options.Prior = None,
    priors: options.Priors = None,
    engine: Annotated[
        str | None,
        option(
            "--engine",
            "E",
            "particle, guided or grid; or laplace, ekf, iekf or ukf, uncorrected. Default: an exact one.",
        ),
    ] = None,
    events: Annotated[
        list[str] | None,
        option("--chance", "EVENT", "Give the chance of this, such as 'depletion < 0.3'. Repeatable."),
    ] = None,
    start: options.Start = None,
    start_from: options.StartFrom = None,
    fix: options.Fix = None,
    level: Annotated[float, option("--level", "P", "What intervals cover. Default: 0.95.")] = 0.95,
    chains: Annotated[int, option("--chains", "N", "Default: 4.")] = 4,
    draws: Annotated[int, option("--draws", "N", "The draws that each chain keeps. Default: 1000.")] = 1000,
    particles: Annotated[int | None, option("--particles", "N", "In each run. Default: tuned.")] = None,
    seed: options.Seed = 0,
    threads: Annotated[int | None, option("--threads", "N", "Default: the cores, up to 8.")] = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Sample the posterior of the parameters and the states. Each parameter needs a prior.

    Example: ssfilter posterior nile --prior 'level_sd=half-normal(100)' --fix observation_sd=123
    """
    keywords = {"engine": engine, "events": events or (), "level": level, "chains": chains, "draws": draws}
    result = _run(sf.posterior, locals(), **keywords)
    exit_unless(result.converged, "The posterior did not converge.")


@app.command()
def loglik(
    data: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    time: options.Time = None,
    time_format: options.TimeFormat = None,
    time_step: options.TimeStep = None,
    missing: options.Missing = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engine: options.AnyEngineName = None,
    parameters: Annotated[
        list[str] | None,
        option(
            "--set", "NAME=VALUE", "A parameter's value. Repeatable. The others take their starting values."
        ),
    ] = None,
    particles: options.Particles = None,
    replicates: options.Replicates = None,
    precision: options.Precision = None,
    resampling: options.Resampling = None,
    resample_below: options.ResampleBelow = None,
    redraw: options.Redraw = False,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    as_json: options.Json = False,
) -> None:
    """Compute the log-likelihood at given parameter values.

    Example: ssfilter loglik nile --engine particle --set level_sd=38 --set observation_sd=123
    """
    _run(sf.loglik, locals(), engine=engine)


@app.command()
def report(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="Where --out saved a result.")],
    out: Annotated[str | None, option("--out", "DIR", "Write a copy here instead.")] = None,
    as_json: options.Json = False,
) -> None:
    """Print a saved result, and write its report and tables again.

    Example: ssfilter report results
    """
    from ssfilter.io.replacing import finish_killed_writes
    from ssfilter.report.loading import result_file
    from ssfilter.report.saving import REPORT, redraw

    with command_context():
        check_out_folder(out)
        finish_killed_writes(Path(folder) if Path(folder).is_dir() else Path(folder).parent)
        file = result_file(Path(folder))
        result = sf.load(file)
    show_result(result, out, as_json)
    if out is None:
        with command_context():
            print_message(f"Wrote {redraw(result, file) / REPORT}, and the tables beside it.")
