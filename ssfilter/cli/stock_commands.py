"""The commands for a stock: its configuration, its tables, its diagnostics and the whole round."""

from pathlib import Path
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import flag_values, forecast_flags, options
from ssfilter.cli.after_stock_fit import Folder, after_fit
from ssfilter.cli.options import option
from ssfilter.cli.running import check_out_folder, command_context, exit_unless, print_output, show_result
from ssfilter.engines.registry import DEFAULT_ENGINE

app = typer.Typer()


@app.command()
def assess(
    folder: Folder,
    config: options.Config = None,
    engines: options.Engines = None,
    others: Annotated[
        str | None, option("--with", "A,B", "Classical methods, or none. Default: adapt, xsa and separable.")
    ] = None,
    peels: Annotated[int, option("--peels", "N", "Of the retrospective. Default: 5.")] = 5,
    advice: options.AdviceFile = None,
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
    start: options.Start = None,
    start_from: options.StartFrom = None,
    fix: options.Fix = None,
    budget: options.Budget = None,
    precision: options.Precision = None,
    seed: options.Seed = 0,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Run a stock's whole round: engines, checks, forecast and advice.

    The advice needs an advice.toml, which then also gives the forecast's flags their defaults.

    Example: ssfilter assess demo-stock --out results
    """
    from ssfilter.cli import data_source

    with command_context():
        stock = data_source.load_stock(folder)
        keywords = data_source.start_and_fix(start, fix, start_from)
        if engines is not None:
            keywords["engines"] = flag_values.comma_separated(engines)
        if others is not None:
            keywords["methods"] = [] if others == "none" else flag_values.comma_separated(others)
        keywords |= {"budget": budget, "precision": precision, "advice": advice}
        keywords["forecast"] = forecast_flags.forecast_keywords(locals())
        check_out_folder(out)
        result = sf.fisheries.assess(
            stock, config=config, peels=peels, limit=limit, seed=seed, threads=threads, **keywords
        )
    show_result(result, out, as_json)
    exit_unless(not result._failed(), "No engine converged.")


def _drafted_advice(stock: Any, config: str | None, fix: list[str] | None) -> str:
    from ssfilter.fisheries.catch_advice.draft import draft_advice

    model = sf.fisheries.StockModel(stock, config)
    return draft_advice(sf.fit(model, model.data, fix=flag_values.assignments("--fix", fix)))


@app.command()
def init(
    folder: Folder,
    config: options.Config = None,
    advice: Annotated[
        bool, typer.Option("--advice", help="Fit the stock, and draft its advice.toml instead.")
    ] = False,
    fix: options.Fix = None,
    out: Annotated[
        str | None,
        option("--out", "FILE", "Where to write it, or - to print it. Default: in FOLDER."),
    ] = None,
) -> None:
    """Write a stock's model.toml, or its advice.toml, to edit.

    The configuration is that of the folder's model.cfg, of --config, or the defaults.

    Example: ssfilter init cod
    """
    from ssfilter.cli import data_source
    from ssfilter.fisheries.config.files import settings_for
    from ssfilter.fisheries.config.to_toml import to_toml
    from ssfilter.fisheries.data.folder import ADVICE_FILE, CONFIGURATIONS, is_index
    from ssfilter.io.output import check_new, write_new_files
    from ssfilter.results.text import printable

    with command_context():
        if fix and not advice:
            raise sf.InputError("--fix is for the fit that --advice makes. A configuration needs none.")
        stock = data_source.load_stock(folder)
        path = Path(folder)
        if path.is_dir():
            stock_folder = path
        elif is_index(path):
            stock_folder = path.parent
        else:  # a long table and demo-stock have no folder of their own
            stock_folder = None
        file = Path(out) if out else Path(stock_folder or ".", ADVICE_FILE if advice else CONFIGURATIONS[0])
        if out != "-":
            check_new(file)
        if advice:
            text = _drafted_advice(stock, config, fix)
        else:
            text = to_toml(
                settings_for(stock, config), Path(stock_folder or ".") if out == "-" else file.parent
            )
        if out != "-":
            write_new_files({file: text})
            use = f"Give it as {'--advice' if advice else '--config'}"
            text = printable(
                f"Wrote {file}. {'The folder now uses it' if stock_folder and not out else use}."
            )
    print_output(text.rstrip())


@app.command()
def tables(
    folder: Folder,
    config: options.Config = None,
    engine: options.EngineName = DEFAULT_ENGINE,
    start: options.Start = None,
    fix: options.Fix = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Print a stock's N, F, SSB, Fbar, recruits and catch.

    Example: ssfilter tables demo-stock
    """
    after_fit("tables", locals())


@app.command()
def residuals(
    folder: Folder,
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
    """Test a stock's one-step and process residuals.

    Example: ssfilter residuals demo-stock --json
    """
    after_fit("residuals", locals(), seed=seed)


@app.command()
def retro(
    folder: Folder,
    peels: Annotated[
        int | None, option("--peels", "N", "How many years to drop at most. Default: 5.")
    ] = None,
    config: options.Config = None,
    engine: options.EngineName = DEFAULT_ENGINE,
    start: options.Start = None,
    fix: options.Fix = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit a stock without its last years, and give Mohn's rho.

    Example: ssfilter retro demo-stock --peels 7
    """
    after_fit("retrospective", locals(), peels=peels)


@app.command()
def leave_out(
    folder: Folder,
    config: options.Config = None,
    engine: options.EngineName = DEFAULT_ENGINE,
    start: options.Start = None,
    fix: options.Fix = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Fit a stock without each survey in turn.

    Example: ssfilter leave-out demo-stock
    """
    after_fit("leave_out", locals())


@app.command()
def jitter(
    folder: Folder,
    runs: Annotated[int | None, option("--runs", "N", "Default: 20.")] = None,
    sd: Annotated[
        float | None, option("--sd", "SD", "Of the noise in the starts, on their log scales. Default: 0.5.")
    ] = None,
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
    """Fit a stock again from random starts.

    Example: ssfilter jitter demo-stock --runs 50
    """
    after_fit("jitter", locals(), runs=runs, sd=sd, seed=seed)


@app.command()
def self_test(
    folder: Folder,
    runs: Annotated[int | None, option("--runs", "N", "Default: 50.")] = None,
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
    """Fit data simulated from a stock's fit, against their truth.

    Example: ssfilter self-test demo-stock --runs 100
    """
    after_fit("self_test", locals(), runs=runs, seed=seed)


@app.command()
def per_recruit(
    folder: Folder,
    spr: Annotated[
        list[float] | None, option("--spr", "SHARE", "Of the unfished spawners. Repeatable. Default: 0.35.")
    ] = None,
    average_years: Annotated[
        str | None, option("--average-years", "A-B", "For biology; or a number of last years. Default: 15.")
    ] = None,
    selection_years: Annotated[str | None, option("--selection-years", "A-B", "Default: the same.")] = None,
    config: options.Config = None,
    engine: options.EngineName = DEFAULT_ENGINE,
    start: options.Start = None,
    fix: options.Fix = None,
    precision: options.Precision = None,
    threads: options.Threads = None,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Give yield per recruit, with F0.1, Fmax and F%SPR.

    Example: ssfilter per-recruit demo-stock --spr 0.3 --spr 0.4
    """
    with command_context():
        years = flag_values.chosen_years(locals())
    after_fit("per_recruit", locals(), spr=spr, **years)
