"""The commands of the classical methods: xsa, adapt, separable and screen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import flag_values, options
from ssfilter.cli.options import option
from ssfilter.cli.running import check_out_folder, command_context, exit_unless, show_result
from ssfilter.cli.stock_commands import Folder

app = typer.Typer()

Years = Annotated[str | None, option("--years", "A-B", "Use only these years of catches.")]
Retro = Annotated[int | None, option("--retro", "N", "Add a retrospective with this many peels.")]
Bootstrap = Annotated[int | None, option("--bootstrap", "R", "Add intervals from this many replicates.")]


def _run(method: Callable[..., Any], arguments: dict[str, Any], **keywords: Any) -> None:
    """Assess the stock by a classical method, add any retrospective and bootstrap, and show the result.

    `arguments` holds all of the command's arguments by name. `keywords` go to the method, except that one
    which is None leaves its default.
    """
    from ssfilter.cli import data_source

    with command_context():
        check_out_folder(arguments["out"])
        jobs = flag_values.processes(arguments["jobs"], arguments["threads"], None)
        stock = data_source.load_stock(arguments["folder"])
        years = flag_values.integer_range("--years", arguments["years"])
        fit = method(stock, years=years, config=arguments["config"], **flag_values.without_none(keywords))
        extras: dict[str, Any] = {}
        if fit.converged and arguments["retro"] is not None:
            extras["retrospective"] = sf.fisheries.retrospective(fit, peels=arguments["retro"])
        if fit.converged and arguments["bootstrap"] is not None:
            extras["bootstrap"] = sf.fisheries.bootstrap(
                fit, replicates=arguments["bootstrap"], seed=arguments["seed"], jobs=jobs
            )
    for extra in extras.values():  # each repeats the fit's warnings, which are to be shown once
        extra.warnings[:] = [warning for warning in extra.warnings if warning not in fit.warnings]
    show_result(replace(fit, _evidence=extras), arguments["out"], arguments["as_json"])
    exit_unless(fit.converged)


@app.command()
def xsa(
    folder: Folder,
    taper_years: Annotated[int | None, option("--taper-years", "N", "0 for none. Default: 20.")] = 20,
    taper_power: Annotated[float | None, option("--taper-power", "P", "Default: 3.")] = None,
    shrinkage_se: Annotated[float | None, option("--shrinkage-se", "SE", "Default: 0.5.")] = None,
    shrinkage_years: Annotated[int | None, option("--shrinkage-years", "N", "Default: 5.")] = None,
    shrinkage_ages: Annotated[int | None, option("--shrinkage-ages", "N", "Default: 5, or fewer.")] = None,
    constant_from: Annotated[
        int | None, option("--constant-from", "AGE", "Older ages have its catchability.")
    ] = None,
    least_se: Annotated[float | None, option("--least-se", "SE", "Of an index. Default: 0.3.")] = None,
    years: Years = None,
    config: options.Config = None,
    retro: Retro = None,
    bootstrap: Bootstrap = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Assess a stock by extended survivors analysis.

    Example: ssfilter xsa demo-stock --retro 5
    """
    # Here None means no taper, and not the default, so `_run` must not drop it.
    method = partial(sf.fisheries.xsa, taper_years=taper_years or None)
    _run(
        method,
        locals(),
        taper_power=taper_power,
        shrinkage_se=shrinkage_se,
        shrinkage_years=shrinkage_years,
        shrinkage_ages=shrinkage_ages,
        constant_from=constant_from,
        least_se=least_se,
    )


def _adapt(stock: Any, survey: str | None = None, oldest_f_ages: str | None = None, **keywords: Any) -> Any:
    """`sf.fisheries.adapt`, with the text of `--survey` and `--oldest-f-ages` turned into its arguments."""
    from ssfilter.fisheries.classical.adapt.index_table import index_blocks

    blocks = None if survey is None else index_blocks(sf.read_table(survey))
    return sf.fisheries.adapt(
        stock, blocks, oldest_f_ages=flag_values.integer_range("--oldest-f-ages", oldest_f_ages), **keywords
    )


@app.command()
def adapt(
    folder: Folder,
    survey: Annotated[
        str | None,
        option("--survey", "FILE", "A table of year, age and index, in place of the stock's surveys."),
    ] = None,
    oldest_f_ages: Annotated[
        str | None,
        option("--oldest-f-ages", "A-B", "Their mean F is the oldest's. Default: up to four below it."),
    ] = None,
    years: Years = None,
    config: options.Config = None,
    retro: Retro = None,
    bootstrap: Bootstrap = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Assess a stock by ADAPT, with its catch taken as exact.

    Example: ssfilter adapt demo-stock --oldest-f-ages 3-4 --bootstrap 200
    """
    _run(_adapt, locals(), survey=survey, oldest_f_ages=oldest_f_ages)


@app.command()
def separable(
    folder: Folder,
    random_walk: Annotated[bool, typer.Option("--random-walk", help="Let selection change.")] = False,
    power: Annotated[
        list[str] | None, option("--power", "SURVEY", "At its youngest age. Repeatable.")
    ] = None,
    drift: Annotated[
        list[str] | None, option("--drift", "SURVEY", "In its catchability. Repeatable.")
    ] = None,
    plus_group: Annotated[
        bool | None, typer.Option(help="Default: as configured.", show_default=False)
    ] = None,
    years: Years = None,
    config: options.Config = None,
    retro: Retro = None,
    bootstrap: Bootstrap = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Assess a stock by separable catch-at-age analysis.

    Example: ssfilter separable demo-stock --random-walk
    """
    _run(
        sf.fisheries.separable,
        locals(),
        random_walk=random_walk,
        power=power,
        drift=drift,
        plus_group=plus_group,
    )


@app.command()
def screen(
    folder: Folder,
    ages: Annotated[str | None, option("--ages", "A-B", "For year-class strength. Default: fbar's.")] = None,
    config: options.Config = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Show what a stock's raw catches and surveys say.

    Example: ssfilter screen demo-stock --out screening
    """
    from ssfilter.cli import data_source

    with command_context():
        check_out_folder(out)
        result = sf.fisheries.screen(
            data_source.load_stock(folder), ages=flag_values.integer_range("--ages", ages), config=config
        )
    show_result(result, out, as_json)
