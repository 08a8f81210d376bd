"""The commands that simulate and refit: study, simulate, bootstrap and influence."""

import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import flag_values, options
from ssfilter.cli.options import option
from ssfilter.cli.running import check_out_folder, command_context, exit_unless, print_output, show_result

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
    threads: options.Threads = None,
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

    overrides = flag_values.without_none({"replicates": replicates, "seed": seed})
    try:
        with command_context():
            check_out_folder(out)
            run_study = study_named(name)
            jobs = flag_values.processes(jobs, threads, scheduler)
            result = run_study(jobs=jobs, scheduler=scheduler, out=out or True, extend=extend, **overrides)
    except KeyboardInterrupt:
        print("Stopped. The finished replicates are saved, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    show_result(result, out, as_json)
    exit_unless(not result._failed(), "Every fit failed.")


@app.command()
def simulate(
    folder: Annotated[str, typer.Argument(metavar="FOLDER", help="Where to write the stock and its truth.")],
    preset: Annotated[
        str, option("--preset", "P", "fixed-selection (the default), changing-selection or noisy.")
    ] = "fixed-selection",
    scenario_options: Annotated[
        list[str] | None, option("--option", "NAME=VALUE", "Such as years=60 or f=0.2,0.8,0.4. Repeatable.")
    ] = None,
    seed: options.Seed = 0,
) -> None:
    """Write a simulated stock as an ordinary folder.

    Example: ssfilter simulate trial --option unreported=0,0.3
    """
    from ssfilter.fisheries.simulation.scenario import Scenario
    from ssfilter.results.text import printable

    with command_context():
        stock = sf.fisheries.simulate_stock(
            preset, seed=seed, **flag_values.option_keywords(Scenario, scenario_options)
        )
        sf.fisheries.write_stock(stock, folder)
    print_output(printable(f"Wrote the stock to {folder}, with its truth in truth.csv."))


def _after_fit(function: Callable[..., Any], arguments: dict[str, Any], **keywords: Any) -> None:
    """Fit the model, pass the fit and `keywords` to a function that refits it, and show the result.

    `arguments` holds all of the command's arguments by name. If the fit does not converge, it is shown
    instead.
    """
    from ssfilter.cli import data_source

    with command_context():
        check_out_folder(arguments["out"])
        model, data = data_source.DataSource.of(arguments).load()
        starts = data_source.start_and_fix(arguments["start"], arguments["fix"])
        settings = {name: arguments[name] for name in ("engine", "precision", "threads")}
        result = fit = sf.fit(model, data, **settings, **starts)
        if fit.converged:
            jobs = flag_values.processes(arguments["jobs"], arguments["threads"], arguments["scheduler"])
            result = function(fit, jobs=jobs, scheduler=arguments["scheduler"], **keywords)
    show_result(result, arguments["out"], arguments["as_json"])
    exit_unless(fit.converged)


@app.command()
def bootstrap(
    data: options.Data,
    kind: Annotated[str, option("--kind", "K", "parametric (the default), or residual.")] = "parametric",
    replicates: Annotated[int, option("--replicates", "R", "Default: 200.")] = 200,
    seed: options.Seed = 0,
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
    fix: options.Fix = None,
    prior: options.Prior = None,
    priors: options.Priors = None,
    precision: options.Precision = None,
    jobs: options.Jobs = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit, and take intervals from fits to data drawn from that.

    Example: ssfilter bootstrap nile --kind residual
    """
    _after_fit(sf.bootstrap, locals(), kind=kind, replicates=replicates, seed=seed)


@app.command()
def influence(
    data: options.Data,
    drop: Annotated[str, option("--drop", "WHAT", "year (the default), observation or survey.")] = "year",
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
    fix: options.Fix = None,
    prior: options.Prior = None,
    priors: options.Priors = None,
    precision: options.Precision = None,
    jobs: options.Jobs = None,
    threads: options.Threads = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit without each year, observation or survey, and see what moves.

    Example: ssfilter influence demo-stock --drop survey
    """
    _after_fit(sf.influence, locals(), drop=drop)
