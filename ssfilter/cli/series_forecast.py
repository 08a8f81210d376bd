"""The command `forecast`, for a series and not a stock."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli.options import option
from ssfilter.cli.running import check_out_folder, command_context, exit_unless, show_result
from ssfilter.errors import InputError, check_count, check_level
from ssfilter.limits import FORECAST_STEPS

_DEFAULT_STEPS = 10
Steps = Annotated[
    int | None, option("--steps", "N", f"For a series: how far ahead. Default: {_DEFAULT_STEPS}.")
]
Future = Annotated[
    str | None, option("--future", "FILE", "For a series: a table of the times ahead, with any covariates.")
]
Level = Annotated[float | None, option("--level", "P", "For a series: what intervals cover. Default: 0.95.")]
KnownParameters = Annotated[
    bool, typer.Option("--known-parameters", help="For a series: take the estimates as the true values.")
]

_OF_SERIES = (
    "column",
    "sheet",
    "time",
    "time_format",
    "time_step",
    "missing",
    "group",
    "model_options",
    "steps",
    "future",
    "level",
    "known_parameters",
)
_OF_BOTH = (
    "folder",
    "model",
    "config",
    "engine",
    "start",
    "fix",
    "prior",
    "priors",
    "posterior",
    "chain_draws",
    "precision",
    "threads",
    "seed",
    "out",
    "as_json",
)


def is_series(arguments: dict[str, Any]) -> bool:
    """From all the command's arguments, by name. It refuses a flag that is for the other kind of data."""
    is_built_in = arguments["folder"] == "nile" and not os.path.exists("nile")
    of_series = is_built_in or arguments["model"] not in (None, "stock")
    for name, value in arguments.items():
        if (
            name not in _OF_BOTH
            and value is not None
            and value is not False
            and (name in _OF_SERIES) != of_series
        ):
            flag = "--option" if name == "model_options" else f"--{name.replace('_', '-')}"
            applies_to = (
                "a stock. For a series, give --steps or --future"
                if of_series
                else "a series, which needs --model"
            )
            raise InputError(f"{flag} applies only to {applies_to}.")
    return of_series


def _future(arguments: dict[str, Any]) -> Any:
    steps, file = arguments["steps"], arguments["future"]
    if file is None:
        check_count("--steps", steps := _DEFAULT_STEPS if steps is None else steps, 1, FORECAST_STEPS)
        return steps
    if steps is not None:
        raise InputError("Give --steps or --future, and not both.")
    return sf.read_table(Path(file), labels=arguments["group"] or (), missing=arguments["missing"] or ())


def estimate(model: Any, data: Any, arguments: dict[str, Any], **fit_settings: Any) -> Any:
    """The fit to forecast from; or with `--posterior`, the posterior."""
    from ssfilter.cli import data_source

    settings = data_source.start_and_fix(arguments["start"], arguments["fix"])
    settings |= {name: arguments[name] for name in ("engine", "threads")}
    if arguments["chain_draws"] is not None:
        if not arguments["posterior"]:
            raise InputError("--chain-draws applies only with --posterior.")
        settings["draws"] = arguments["chain_draws"]
    if not arguments["posterior"]:
        return sf.fit(model, data, precision=arguments["precision"], **settings, **fit_settings)
    if arguments["precision"] is not None:
        raise InputError("--precision applies to a fit, and not with --posterior.")
    return sf.posterior(model, data, seed=arguments["seed"], **settings)


def forecast_series(arguments: dict[str, Any]) -> None:
    """If the fit does not converge, it is shown instead."""
    from ssfilter.cli import data_source

    with command_context():
        check_level(level := 0.95 if arguments["level"] is None else arguments["level"])
        check_out_folder(arguments["out"])
        model, data = data_source.DataSource.of(arguments | {"data": arguments["folder"]}).load()
        future = _future(arguments)
        if arguments["posterior"] and arguments["known_parameters"]:
            raise InputError("Give --posterior or --known-parameters, and not both.")
        fit = estimate(model, data, arguments, seed=arguments["seed"])
        result: Any = fit
        if fit.converged:
            result = sf.forecast(
                fit,
                future,
                level=level,
                known_parameters=arguments["known_parameters"],
                seed=arguments["seed"],
            )
            result.warnings[:0] = [warning for warning in fit.warnings if warning not in result.warnings]
    show_result(result, arguments["out"], arguments["as_json"])
    exit_unless(fit.converged)
