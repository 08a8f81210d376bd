"""The program, and its commands compare, fit and loglik."""

import atexit
import gc
import io
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import classical_commands, options, stock_commands, study_commands
from ssfilter.cli.options import option
from ssfilter.cli.running import check_out, require, show, tell, working
from ssfilter.io.inputs import forget

app = typer.Typer(
    help="Fit a state-space model with several engines, and learn which answers to trust.\n\n"
    "Try: ssfilter compare demo-stock",
    epilog="Exit status: 0 done, 1 the fit asked for did not converge, 2 bad input.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _run(function: Callable[..., Any], given: dict[str, Any], **more: Any) -> Any:
    """`given` holds a command's arguments."""
    from ssfilter.cli import inputs
    from ssfilter.engines.options import Settings

    more |= {name: given[name] for name in Settings.__annotations__ if given[name] is not False}
    more |= {name: given[name] for name in ("optimiser", "inexact", "correction") if name in given}
    with working():
        if held := given.get("first_phase"):
            more["first_phase"] = {} if held == ["none"] else inputs.assignments("--first-phase", held)
        if "parameters" in given:
            more["parameters"] = inputs.assignments("--set", given["parameters"])
        else:
            more |= inputs.starts(given)
        if given.get("engines") is not None:
            more["engines"] = inputs.names(given["engines"])
        check_out(given)
        result = function(*inputs.Source(*(given[name] for name in inputs.SOURCE_ARGUMENTS)).load(), **more)
    show(result, given)
    return result


def _compare_with(methods: str, model: Any, data: Any, **more: Any) -> Any:
    from ssfilter.cli import inputs
    from ssfilter.fisheries.classical.opinions import compare_with

    return compare_with(model, data, inputs.names(methods), **more)


@app.command()
def compare(
    data: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engines: options.Engines = None,
    others: Annotated[
        str | None, option("--with", "A,B", "For a stock: add adapt, xsa, separable or separable-walk.")
    ] = None,
    start: options.Start = None,
    start_from: options.StartFrom = None,
    fix: options.Fix = None,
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
    function = sf.compare if others is None else partial(_compare_with, others)
    result = _run(function, locals())
    require(not result._failed(), "No engine converged.")


@app.command()
def fit(
    data: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engine: options.EngineName = "laplace",
    start: options.Start = None,
    start_from: options.StartFrom = None,
    fix: options.Fix = None,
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
    """Maximise the likelihood with one engine.

    Example: ssfilter fit nile --engine ekf --fix level_sd=40
    """
    result = _run(sf.fit, locals(), engine=engine)
    require(result.converged)


@app.command()
def loglik(
    data: options.Data,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engine: options.EngineName = "laplace",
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
    from ssfilter.report.loading import result_file
    from ssfilter.report.saving import REPORT, redraw

    with working():
        check_out(locals())
        result = sf.load(file := result_file(Path(folder)))
    show(result, locals())
    if out is None:
        with working():
            tell(f"Wrote {redraw(result, file) / REPORT}, and the tables beside it.")


app.add_typer(stock_commands.app)
app.add_typer(classical_commands.app)
app.add_typer(study_commands.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ssfilter {sf.__version__}")
        raise typer.Exit


@app.callback()
def _before_commands(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Options that come before a command."""
    forget()


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    # Libraries make many objects as they load, and a short run would spend long searching them for garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    app(prog_name="ssfilter")
