"""Simulation studies of how well each assessment method estimates a stock's last year."""

import functools
from collections.abc import Mapping
from typing import Any

from ssfilter.fisheries.classical.opinions import METHODS
from ssfilter.fisheries.model import StockModel
from ssfilter.fisheries.simulation.scenario import PRESETS
from ssfilter.fisheries.simulation.simulator import simulate_stock
from ssfilter.studies.methods import by_name
from ssfilter.studies.simulation_study import study
from ssfilter.studies.summaries import Study


# Checkpoints hash the names of this function and the next.
def _simulated_stock(seed: int, **options: Any) -> tuple[StockModel, dict[str, float]]:
    stock = simulate_stock(seed=seed, **options)
    assert stock.truth is not None
    return StockModel(stock), {name: stock.truth[name].iloc[-1] for name in ("ssb", "fbar", "recruits")}


def _of_stock(method: Any, model: StockModel) -> Any:
    """Run a classical method, or a user's function, on the stock of a simulated model."""
    function = METHODS[method] if isinstance(method, str) else method
    return function(model.stock)


def stock_study(
    settings: Mapping[str, Any] | None = None, *, methods: Any = "laplace", **options: Any
) -> Study:
    """A simulation study of the estimates of a stock's ssb, fbar and recruits in its last year.

    Parameters
    ----------
    settings : dict, optional
        Options of `simulate_stock`, or its `preset`, each with a list of values.
    methods : str, list or dict, default "laplace"
        Each is an engine of the stock model; "adapt", "xsa", "separable" or "separable-walk"; or a function
        from the stock to a fit or a dict of estimates.
    **options
        As for `sf.study`.

    Returns
    -------
    Study
        Each method's bias, error and coverage, for each combination of the settings.
    """
    named = {
        name: functools.partial(_of_stock, method) if callable(method) or method in METHODS else method
        for name, method in by_name(methods).items()
    }
    options.setdefault("name", "stock")
    return study(_simulated_stock, settings, methods=named, **options)


def separable_selection(**options: Any) -> Study:
    """A study of what changing selection does to the separable model, and how much a random walk repairs.

    It runs both separable models, ADAPT, XSA and the stock model on each of the simulator's presets.

    Parameters
    ----------
    **options
        As for `stock_study`, with 100 `replicates` by default. Any `settings` are added to its own.

    Returns
    -------
    Study
        Of the last year's ssb, fbar and recruits.
    """
    settings = {"preset": list(PRESETS)} | options.pop("settings", {})
    defaults: dict[str, Any] = {
        "methods": ["separable", "separable-walk", "adapt", "xsa", "laplace"],
        "replicates": 100,
        "name": "separable-selection",
    }
    return stock_study(settings, **(defaults | options))


def stock_engines(**options: Any) -> Study:
    """A study of the stock model's engines: ekf, iekf, laplace and guided.

    It runs them on each of the simulator's presets, with all of the catch reported, and with an unreported
    share that rises to 0.4 in the last third of the years.

    Parameters
    ----------
    **options
        As for `stock_study`, with 100 `replicates` by default. Any `settings` are added to its own.

    Returns
    -------
    Study
        Of the last year's ssb, fbar and recruits.
    """
    settings = {"preset": list(PRESETS), "unreported": [0, [0, 0, 0, 0.4]]} | options.pop("settings", {})
    defaults: dict[str, Any] = {
        "methods": ["ekf", "iekf", "laplace", "guided"],
        "engine_settings": {"particles": 500, "replicates": 8},
        "replicates": 100,
        "name": "stock-engines",
    }
    return stock_study(settings, **(defaults | options))
