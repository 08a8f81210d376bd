"""The commands compare, fit and loglik."""

import contextlib
import io
import json
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

import ssfilter as sf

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


def _option(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help, show_default=False)


Data = Annotated[
    str,
    typer.Argument(metavar="DATA", help="A table (CSV or similar), a stock folder, or nile or demo-stock."),
]
ModelName = Annotated[
    str | None,
    _option(
        "--model",
        "M",
        "For a table: local-level, ricker-poisson, theta-logistic, stochastic-volatility, bimodal-growth, "
        "juvenile-mortality, or your own as file.py:Class.",
    ),
]
Column = Annotated[str | None, _option("--column", "NAME", "The observed column, if the table has several.")]
Config = Annotated[
    str | None,
    _option(
        "--config", "FILE", "For a stock: a SAM configuration, or none. Default: the folder's model.cfg."
    ),
]
Group = Annotated[
    list[str] | None,
    _option("--group", "COLUMN", "Fit a panel, with a series for each value here. Repeatable."),
]
Options = Annotated[
    list[str] | None,
    _option("--option", "NAME=VALUE", "For juvenile-mortality, such as form=ricker or ages=1-3. Repeatable."),
]
EngineName = Annotated[
    str,
    _option("--engine", "E", "laplace (the default), ekf, iekf, ukf, grid, particle, guided or annealed."),
]
Start = Annotated[
    list[str] | None,
    _option("--set", "NAME=VALUE", "Start a parameter, or one element such as f_sd[1], here. Repeatable."),
]
Fix = Annotated[
    list[str] | None, _option("--fix", "NAME=VALUE", "Hold a parameter at this value. Repeatable.")
]
Particles = Annotated[
    int | None, _option("--particles", "N", "Particles in each run. Default: as --precision needs.")
]
Precision = Annotated[
    float | None,
    _option("--precision", "SE", "The Monte Carlo error to aim for. Default: 0.05, within an effort limit."),
]
Resampling = Annotated[
    str | None,
    _option("--resampling", "SCHEME", "systematic (the default), stratified, residual or multinomial."),
]
ResampleBelow = Annotated[
    float | None,
    _option("--resample-below", "SHARE", "Resample only when at most this share of particles is effective."),
]
Redraw = Annotated[
    bool, typer.Option("--redraw", help="Redraw each ancestor with probability 1/N, as Tanizaki does.")
]
Replicates = Annotated[int | None, _option("--replicates", "R", "Independent runs of it. Default: 20.")]
Seed = Annotated[int, _option("--seed", "S", "The seed of the particle filters. Default: 0.")]
Threads = Annotated[
    int | None, _option("--threads", "N", "Threads for replicates. Default: the cores, up to 8.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the report.")]


def _write(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
        if not isinstance(error, BrokenPipeError):  # a reader that has seen enough is no fault
            print(f"Error: The result cannot be written: {error.strerror}.", file=sys.stderr)
            raise typer.Exit(2) from None


def _run(function: Callable[..., Any], given: dict[str, Any], flags: dict[str, str], **options: Any) -> Any:
    """`given` holds a command's arguments, and `flags` names those that are lists of NAME=VALUE."""
    from ssfilter.cli import display, inputs
    from ssfilter.engines.protocol import Settings
    from ssfilter.inference.text import printable

    source = inputs.Source(
        *(given[name] for name in ("data", "model", "config", "column", "group", "option"))
    )
    options |= {name: given[name] for name in Settings.__annotations__ if given[name] is not False}
    try:
        # Results carry their own warnings, and what a user's model prints must not spoil the JSON.
        with display.showing_progress(), warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.filterwarnings("ignore", category=UserWarning, module=__name__)
            options |= {name: inputs.assignments(flag, given[name]) for name, flag in flags.items()}
            result = function(*source.load(), **options)
    except sf.InputError as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        raise typer.Exit(2) from None
    _write(json.dumps(result.to_dict(), allow_nan=False) if given["as_json"] else result.summary())
    return result


@app.command()
def compare(
    data: Data,
    model: ModelName = None,
    column: Column = None,
    config: Config = None,
    group: Group = None,
    option: Options = None,
    engines: Annotated[
        str | None,
        _option(
            "--engines",
            "A,B",
            "Default: ekf, laplace, guided and, for one state, grid; and more if none can referee.",
        ),
    ] = None,
    start: Start = None,
    fix: Fix = None,
    particles: Particles = None,
    replicates: Replicates = None,
    precision: Precision = None,
    resampling: Resampling = None,
    resample_below: ResampleBelow = None,
    redraw: Redraw = False,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Fit with several engines, and grade each against a referee.

    Example: ssfilter compare counts.csv --model ricker-poisson
    """
    names = None if engines is None else [name.strip() for name in engines.split(",") if name.strip()]
    result = _run(sf.compare, locals(), {"start": "--set", "fix": "--fix"}, engines=names)
    if not any(fit.converged for fit in result.fits.values()):
        print("No engine converged.", file=sys.stderr)
        raise typer.Exit(1)


@app.command()
def fit(
    data: Data,
    model: ModelName = None,
    column: Column = None,
    config: Config = None,
    group: Group = None,
    option: Options = None,
    engine: EngineName = "laplace",
    start: Start = None,
    fix: Fix = None,
    particles: Particles = None,
    replicates: Replicates = None,
    precision: Precision = None,
    resampling: Resampling = None,
    resample_below: ResampleBelow = None,
    redraw: Redraw = False,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Maximise the likelihood with one engine.

    Example: ssfilter fit nile --engine ekf --fix level_sd=40
    """
    result = _run(sf.fit, locals(), {"start": "--set", "fix": "--fix"}, engine=engine)
    if not result.converged:
        print("The fit did not converge.", file=sys.stderr)
        raise typer.Exit(1)


@app.command()
def loglik(
    data: Data,
    model: ModelName = None,
    column: Column = None,
    config: Config = None,
    group: Group = None,
    option: Options = None,
    engine: EngineName = "laplace",
    parameters: Annotated[
        list[str] | None,
        _option(
            "--set", "NAME=VALUE", "A parameter's value. Repeatable. The others take their starting values."
        ),
    ] = None,
    particles: Particles = None,
    replicates: Replicates = None,
    precision: Precision = None,
    resampling: Resampling = None,
    resample_below: ResampleBelow = None,
    redraw: Redraw = False,
    seed: Seed = 0,
    threads: Threads = None,
    as_json: Json = False,
) -> None:
    """Compute the log-likelihood at given parameter values.

    Example: ssfilter loglik nile --engine particle --set level_sd=38 --set observation_sd=123
    """
    _run(sf.loglik, locals(), {"parameters": "--set"}, engine=engine)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ssfilter {sf.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Options that come before a command."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="ssfilter")
