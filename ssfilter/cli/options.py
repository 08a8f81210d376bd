"""The arguments and flags that several commands have."""

from typing import Annotated, Any

import typer

from ssfilter.engines.registry import DEFAULT_ENGINE, ENGINES, InComparison


def option(name: str, metavar: str, help: str) -> Any:
    """A flag that takes a value. Its default is not shown automatically, so `help` should state it."""
    return typer.Option(name, metavar=metavar, help=help, show_default=False)


def _engine_help() -> str:
    """Every engine's name, with the default first."""
    others = [name for name in ENGINES if name != DEFAULT_ENGINE]
    names = [f"{DEFAULT_ENGINE} (the default)", *others]
    return f"{', '.join(names[:-1])} or {names[-1]}."


def _compared_engines_help() -> str:
    """The engines that `compare` runs when none are named: first those that suit a state of any size."""
    usual = {name: entry for name, entry in ENGINES.items() if entry.in_comparison is InComparison.ALWAYS}
    text = ", ".join(name for name, entry in usual.items() if entry.most_states is None)
    for name, entry in usual.items():
        if entry.most_states is not None:
            states = "one state" if entry.most_states == 1 else f"up to {entry.most_states} states"
            text += f" and, for {states}, {name}"
    return f"Default: {text}; and more if none can referee."


Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA", help="A table (CSV, xlsx or similar), a stock folder, or nile or demo-stock."
    ),
]
ModelName = Annotated[
    str | None,
    option(
        "--model",
        "M",
        "For a table: local-level, structural, arima, dynamic-factor, ricker-poisson, theta-logistic, "
        "stochastic-volatility, bimodal-growth, markov-switching, sir, n-mixture, juvenile-mortality, "
        "cohort-mortality, surplus-production, stock, or your own as file.py:Class.",
    ),
]
Column = Annotated[
    list[str] | None, option("--column", "NAME", "The observed column, if the table has several.")
]
Sheet = Annotated[str | None, option("--sheet", "NAME", "For xlsx. Default: the first with a table.")]
Time = Annotated[
    str | None, option("--time", "COLUMN", "The time. Default: the one named year, date, month or the like.")
]
TimeFormat = Annotated[
    str | None, option("--time-format", "FORMAT", "How times are written, such as %d/%m/%y, %Y%q or number.")
]
TimeStep = Annotated[
    str | None,
    option("--time-step", "STEP", "Such as month, '2 weeks', 5 or row. Default: the one the times follow."),
]
Missing = Annotated[
    list[str] | None, option("--missing", "CODE", "Read this, such as -999, as a missing value. Repeatable.")
]
Config = Annotated[
    str | None,
    option("--config", "FILE", "For a stock: a model.cfg, a TOML file, or none. Default: the folder's own."),
]
AdviceFile = Annotated[
    str | None, option("--advice", "FILE", "An advice.toml, or none. Default: the folder's own.")
]
Group = Annotated[
    list[str] | None,
    option("--group", "COLUMN", "Fit a panel, with a series for each value here. Repeatable."),
]
Options = Annotated[
    list[str] | None,
    option(
        "--option", "NAME=VALUE", "For a ready-made model, such as seasonal=12 or order=2,0,1. Repeatable."
    ),
]
EngineName = Annotated[str, option("--engine", "E", _engine_help())]
AnyEngineName = Annotated[
    str | None,
    option("--engine", "E", f"{_engine_help()} For counts and regimes, the default is an exact one."),
]
Start = Annotated[
    list[str] | None,
    option("--set", "NAME=VALUE", "Start a parameter, or one element such as f_sd[1], here. Repeatable."),
]
Fix = Annotated[
    list[str] | None, option("--fix", "NAME=VALUE", "Hold a parameter at this value. Repeatable.")
]
Prior = Annotated[
    list[str] | None,
    option("--prior", "NAME=PRIOR", "Such as 'growth=lognormal(median=0.3, log_sd=0.5)'. Repeatable."),
]
Priors = Annotated[
    list[str] | None,
    option("--priors", "FILE", 'A TOML file of lines such as sd = "half-normal(1)". Repeatable.'),
]
Particles = Annotated[
    int | None, option("--particles", "N", "Particles in each run. Default: as --precision needs.")
]
Precision = Annotated[
    float | None,
    option("--precision", "SE", "The Monte Carlo error to aim for. Default: 0.05, within an effort limit."),
]
Budget = Annotated[
    float | None, option("--budget", "SECONDS", "The most work to compare with, on one thread. Default: 60.")
]
Resampling = Annotated[
    str | None,
    option("--resampling", "SCHEME", "systematic (the default), stratified, residual or multinomial."),
]
ResampleBelow = Annotated[
    float | None,
    option("--resample-below", "SHARE", "Resample only when at most this share of particles is effective."),
]
Redraw = Annotated[
    bool, typer.Option("--redraw", help="Redraw each ancestor with probability 1/N, as Tanizaki does.")
]
Replicates = Annotated[int | None, option("--replicates", "R", "Independent runs of it. Default: 20.")]
Seed = Annotated[int, option("--seed", "S", "The seed of the random numbers. Default: 0.")]
Threads = Annotated[
    int | None,
    option("--threads", "N", "For a sampler, and in place of an absent --jobs. Default: the cores, up to 8."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the report.")]
Out = Annotated[str | None, option("--out", "DIR", "Write report.html, result.json and CSV tables here.")]
StartFrom = Annotated[
    str | None, option("--start-from", "DIR", "Start from the estimates that --out saved there.")
]
Engines = Annotated[str | None, option("--engines", "A,B", _compared_engines_help())]
FirstPhase = Annotated[
    list[str] | None,
    option("--first-phase", "NAME=VALUE", "Hold a parameter here while the others find starts; or none."),
]
Optimiser = Annotated[str, option("--optimiser", "O", "quasi-newton (the default), or pattern.")]
Inexact = Annotated[
    bool,
    typer.Option("--inexact/--exact", help="Whether a pattern search finds the states roughly at first."),
]
Correction = Annotated[bool, typer.Option(help="Whether it then corrects the log-likelihood.")]
Jobs = Annotated[int | None, option("--jobs", "N", "Local processes. Default: one for each core.")]
Scheduler = Annotated[str | None, option("--scheduler", "ADDRESS", "Run on this Dask cluster instead.")]
