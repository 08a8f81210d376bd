"""What the commands that begin by fitting a stock share."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

import ssfilter as sf
from ssfilter.cli import flag_values
from ssfilter.cli.running import check_out_folder, command_context, exit_unless, show_result

Folder = Annotated[
    str,
    typer.Argument(metavar="FOLDER", help="A stock's folder, its index file, a long table, or demo-stock."),
]


def fit_stock(model: Any, arguments: dict[str, Any]) -> Any:
    """With the engine and the starts of a command, all of whose `arguments` are given by name."""
    from ssfilter.cli import data_source

    starts = data_source.start_and_fix(arguments["start"], arguments["fix"])
    settings = {name: arguments[name] for name in ("engine", "precision", "threads")}
    return sf.fit(model, model.data, **settings, **starts)


def after_fit(
    function_name: str,
    arguments: dict[str, Any],
    estimate: Callable[[Any, dict[str, Any]], Any] = fit_stock,
    **keywords: Any,
) -> None:
    """Fit the stock, pass the fit to a function of `sf.fisheries`, and show the result.

    `arguments` holds all of the command's arguments by name. `keywords` go to the function, except that one
    which is None leaves its default. If the fit does not converge, it is shown instead.
    """
    from ssfilter.cli import data_source

    with command_context():
        model = sf.fisheries.StockModel(data_source.load_stock(arguments["folder"]), arguments["config"])
        check_out_folder(arguments["out"])
        result = fit = estimate(model, arguments)
        if not fit._failed():
            function = getattr(sf.fisheries, function_name)
            result = function(fit, **flag_values.without_none(keywords))
    show_result(result, arguments["out"], arguments["as_json"])
    exit_unless(not fit._failed())
