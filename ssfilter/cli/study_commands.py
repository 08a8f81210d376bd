"""The commands that simulate and refit: study, simulate, bootstrap and influence."""

import sys
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import options
from ssfilter.cli.options import option
from ssfilter.cli.running import check_out, require, show, working, write

app = typer.Typer()


@app.command()
def study(
    name: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="mortality-variation, stock-engines, separable-selection, harvest-rules, or a TOML file.",
        ),
    ],
    replicates: Annotated[
        int | None, option("--replicates", "R", "In each cell. Default: the study's.")
    ] = None,
    seed: Annotated[int | None, option("--seed", "S", "Default: the study's, or 0.")] = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    out: Annotated[
        str | None, option("--out", "DIR", "Keep the replicates, the report and the tables here.")
    ] = None,
    extend: Annotated[bool, typer.Option("--extend", help="Let DIR's study change its replicates.")] = False,
    as_json: options.Json = False,
) -> None:
    """Run a simulation study. If it is stopped, the same command resumes.

    Example: ssfilter study mortality-variation --replicates 100
    """
    from ssfilter.cli.study_file import study_named

    given = {key: x for key, x in (("replicates", replicates), ("seed", seed)) if x is not None}
    try:
        with working():
            check_out(locals())
            result = study_named(name)(
                jobs=jobs, scheduler=scheduler, out=out or True, extend=extend, **given
            )
    except KeyboardInterrupt:
        print("Stopped. The finished replicates are saved, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    show(result, locals())
    require(not result._failed(), "Every fit failed.")


@app.command()
def simulate(
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="Where to write the stock and its truth.")],
    preset: Annotated[
        str, option("--preset", "P", "fixed-selection (the default), changing-selection or noisy.")
    ] = "fixed-selection",
    words: Annotated[
        list[str] | None, option("--option", "NAME=VALUE", "Such as years=60 or f=0.2,0.8,0.4. Repeatable.")
    ] = None,
    seed: options.Seed = 0,
) -> None:
    """Write a simulated stock as an ordinary folder.

    Example: ssfilter simulate trial --option unreported=0,0.3
    """
    from ssfilter.cli import inputs
    from ssfilter.fisheries.scenario import Scenario
    from ssfilter.results.text import printable

    with working():
        stock = sf.fisheries.simulate_stock(preset, seed=seed, **inputs.keywords(Scenario, words))
        sf.fisheries.write_stock(stock, folder)
    write(printable(f"Wrote the stock to {folder}, with its truth in truth.csv."))


def _after_fit(tool: Any, given: dict[str, Any], *names: str) -> None:
    from ssfilter.cli import inputs

    with working():
        source = inputs.Source(*(given[name] for name in inputs.SOURCE_ARGUMENTS))
        check_out(given)
        result = fit = sf.fit(*source.load(), engine=given["engine"], **inputs.starts(given))
        if fit.converged:
            result = tool(fit, **{name: given[name] for name in (*names, "jobs", "scheduler")})
    show(result, given)
    require(fit.converged)


@app.command()
def bootstrap(
    data: options.Data,
    kind: Annotated[str, option("--kind", "K", "parametric (the default), or residual.")] = "parametric",
    replicates: Annotated[int, option("--replicates", "R", "Default: 200.")] = 200,
    seed: options.Seed = 0,
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engine: options.EngineName = "laplace",
    start: options.Start = None,
    fix: options.Fix = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit, and take intervals from fits to data drawn from that.

    Example: ssfilter bootstrap nile --kind residual
    """
    _after_fit(sf.bootstrap, locals(), "kind", "replicates", "seed")


@app.command()
def influence(
    data: options.Data,
    drop: Annotated[str, option("--drop", "WHAT", "year (the default), observation or survey.")] = "year",
    model: options.ModelName = None,
    column: options.Column = None,
    sheet: options.Sheet = None,
    config: options.Config = None,
    group: options.Group = None,
    model_options: options.Options = None,
    engine: options.EngineName = "laplace",
    start: options.Start = None,
    fix: options.Fix = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit without each year, observation or survey, and see what moves.

    Example: ssfilter influence demo-stock --drop survey
    """
    _after_fit(sf.influence, locals(), "drop")
