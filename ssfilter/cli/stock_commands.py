"""The commands for a stock: its configuration, its tables, its diagnostics and its forecast."""

from pathlib import Path
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import flag_values, options
from ssfilter.cli.options import option
from ssfilter.cli.running import check_out_folder, command_context, exit_unless, print_output, show_result
from ssfilter.engines.registry import DEFAULT_ENGINE

app = typer.Typer()

Folder = Annotated[
    str,
    typer.Argument(metavar="FOLDER", help="A stock's folder, its index file, a long table, or demo-stock."),
]
Limit = Annotated[float | None, option("--limit", "SSB", "For the risk. Default: the lowest estimated SSB.")]


def _after_fit(function_name: str, arguments: dict[str, Any], **keywords: Any) -> None:
    """Fit the stock, pass the fit to a function of `sf.fisheries`, and show the result.

    `arguments` holds all of the command's arguments by name. `keywords` go to the function, except that one
    which is None leaves its default. If the fit does not converge, it is shown instead.
    """
    from ssfilter.cli import data_source

    with command_context():
        model = sf.fisheries.StockModel(data_source.load_stock(arguments["folder"]), arguments["config"])
        check_out_folder(arguments["out"])
        starts = data_source.start_and_fix(arguments["start"], arguments["fix"])
        settings = {name: arguments[name] for name in ("engine", "precision", "threads")}
        result = fit = sf.fit(model, model.data, **settings, **starts)
        if fit.converged:
            function = getattr(sf.fisheries, function_name)
            result = function(fit, **flag_values.without_none(keywords))
    show_result(result, arguments["out"], arguments["as_json"])
    exit_unless(fit.converged)


@app.command()
def assess(
    folder: Folder,
    config: options.Config = None,
    engines: options.Engines = None,
    others: Annotated[
        str | None, option("--with", "A,B", "Classical methods, or none. Default: adapt, xsa and separable.")
    ] = None,
    peels: Annotated[int, option("--peels", "N", "Of the retrospective. Default: 5.")] = 5,
    limit: Limit = None,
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
    """Run a stock's whole round: engines, checks and forecast.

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
        keywords |= {"budget": budget, "precision": precision}
        check_out_folder(out)
        result = sf.fisheries.assess(
            stock, config=config, peels=peels, limit=limit, seed=seed, threads=threads, **keywords
        )
    show_result(result, out, as_json)
    exit_unless(not result._failed(), "No engine converged.")


@app.command()
def init(
    folder: Folder,
    config: options.Config = None,
    out: Annotated[
        str | None,
        option("--out", "FILE", "Where to write it, or - to print it. Default: FOLDER/model.toml."),
    ] = None,
) -> None:
    """Write a stock's configuration as a TOML file to edit.

    It is that of the folder's model.cfg, of --config, or the defaults.

    Example: ssfilter init cod
    """
    from ssfilter.cli import data_source
    from ssfilter.fisheries.config.files import settings_for
    from ssfilter.fisheries.config.to_toml import to_toml
    from ssfilter.fisheries.data.folder import CONFIGURATIONS, is_index
    from ssfilter.results.text import printable

    with command_context():
        stock = data_source.load_stock(folder)
        path = Path(folder)
        if path.is_dir():
            stock_folder = path
        elif is_index(path):
            stock_folder = path.parent
        else:  # a long table and demo-stock have no folder of their own
            stock_folder = None
        file = Path(out) if out else Path(stock_folder or ".", CONFIGURATIONS[0])
        if out == "-":
            text = to_toml(settings_for(stock, config), Path(stock_folder or ".")).rstrip()
        else:
            sf.fisheries.write_config(stock, file, config)
            use = "The folder now uses it" if stock_folder and not out else "Give it as --config"
            text = printable(f"Wrote {file}. {use}.")
    print_output(text)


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
    _after_fit("tables", locals())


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
    _after_fit("residuals", locals(), seed=seed)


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
    _after_fit("retrospective", locals(), peels=peels)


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
    _after_fit("leave_out", locals())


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
    _after_fit("jitter", locals(), runs=runs, sd=sd, seed=seed)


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
    _after_fit("self_test", locals(), runs=runs, seed=seed)


@app.command()
def per_recruit(
    folder: Folder,
    spr: Annotated[
        list[float] | None, option("--spr", "SHARE", "Of the unfished spawners. Repeatable. Default: 0.35.")
    ] = None,
    average_years: Annotated[
        int | None, option("--average-years", "N", "For selection and biology. Default: 15.")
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
    """Give yield per recruit, with F0.1, Fmax and F%SPR.

    Example: ssfilter per-recruit demo-stock --spr 0.3 --spr 0.4
    """
    _after_fit("per_recruit", locals(), spr=spr, average_years=average_years)


def _interim(text: str | None) -> bool | dict[str, float]:
    """The forecast's argument `interim`: a target, True for the default one, or False for no such year."""
    if text is None:
        return True
    if text.lower() == "none":
        return False
    if text.partition("=")[0].strip().lower() not in ("f", "multiple", "catch"):
        raise sf.InputError(f"--interim takes f=F, multiple=X, catch=WEIGHT or none, and got {text!r}.")
    return flag_values.assignments("--interim", [text.lower()])


@app.command()
def forecast(
    folder: Folder,
    f: Annotated[
        list[float] | None, option("--f", "F", "A scenario at this fbar. Repeatable, as the next two are.")
    ] = None,
    multiple: Annotated[
        list[float] | None, option("--multiple", "X", "A scenario at this multiple of the last F.")
    ] = None,
    catch: Annotated[list[float] | None, option("--catch", "WEIGHT", "A scenario with this catch.")] = None,
    interim: Annotated[
        str | None,
        option(
            "--interim",
            "TARGET",
            "For the year before them: f=F, multiple=X (by default 1), catch=WEIGHT or none.",
        ),
    ] = None,
    years: Annotated[
        int | None, option("--years", "N", "How long each scenario is held. Default: 1.")
    ] = None,
    limit: Limit = None,
    recruit_years: Annotated[
        str | None,
        option("--recruit-years", "A-B", "Resample these years' recruits. Default: the model's own."),
    ] = None,
    average_years: Annotated[int | None, option("--average-years", "N", "For biology. Default: 5.")] = None,
    draws: Annotated[int | None, option("--draws", "N", "Default: 10000.")] = None,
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
    """Forecast a stock, and give its catch options.

    Example: ssfilter forecast demo-stock --f 0 --f 0.3 --catch 50000 --limit 100000
    """

    with command_context():
        interim_target = _interim(interim)
        recruit_range = flag_values.integer_range("--recruit-years", recruit_years)
    _after_fit(
        "forecast",
        locals(),
        f=f,
        multiple=multiple,
        catch=catch,
        interim=interim_target,
        years=years,
        limit=limit,
        recruit_years=recruit_range,
        average_years=average_years,
        draws=draws,
        seed=seed,
    )
