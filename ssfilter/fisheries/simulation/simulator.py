"""Simulated stocks, each with its truth."""

from typing import Any

from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.simulation.operating_model import OperatingModel
from ssfilter.fisheries.simulation.scenario import Scenario

# It follows the stock model's default structure exactly.
_DEMO = Scenario(
    recruitment="random-walk",
    recruit_sd=0.35,
    survival_sd=0.1,
    first_numbers=(200_000, 110_000, 60_000, 30_000, 15_000, 14_000),
    f=1.0,
    f_sd=0.12,
    selection=(0.08, 0.25, 0.4, 0.45, 0.45, 0.45),
)


def _simulate(scenario: Scenario, seed: int, name: str) -> Stock:
    model = OperatingModel(scenario, seed)
    model.run_history()
    return model.stock(scenario.years, name)


def simulate_stock(preset: str = "fixed-selection", *, seed: int = 0, **options: Any) -> Stock:
    """Simulate an age-structured stock with a plus group, its catches and two surveys.

    Parameters
    ----------
    preset : {"fixed-selection", "changing-selection", "noisy"}, default "fixed-selection"
        F rises and falls in each. In the second, selection moves to younger fish. The third is the same,
        with twice the errors in the data.
    seed : int, default 0
        One seed gives the same recruitment deviations and errors, whatever the preset.
    **options
        Changes to the preset. A *course* is one number, or several that are spread evenly over the years.
        The values in brackets are those of the first preset.

        - `years` (40) and `first_year` (1985).
        - `weight`, `maturity` and `natural_mortality`, by age from 1 (six ages of a cod-like fish). `weight`
          sets the number of ages.
        - `recruitment` ("beverton-holt"): or "ricker", "constant", "random-walk", or a course of multiples.
        - `recruits` (200,000), their median without fishing; and `steepness` (0.75), the share of that at a
          fifth of the unfished SSB.
        - `recruit_sd` (0.5) and `survival_sd` (0), of the log-normal process noise.
        - `first_numbers`, by age (the equilibrium at the first F).
        - `f` (0.15, 0.4, 0.7, 0.6, 0.3), the course of F where selection is 1.
        - `f_sd` (0), of a random walk around that course; and `f_correlation` (0.8), of neighbouring ages'
          steps in it.
        - `selection` (full from age 4) and `final_selection` (the same), by age in the first year and the
          last.
        - `unreported` (0), the course of the share of the catch that is not reported.
        - `catchability_drift` (0), the surveys' yearly change in log catchability.
        - `catch_sd` (0.15) and `survey_sd` (0.25 and 0.3), of the log-normal errors.
        - `noise` ("independent"): or "shared" by a fleet's ages within a year, or "autocorrelated" over
          years; with `noise_correlation` (0.5).

    Returns
    -------
    Stock
        Its `truth` has, by year, `ssb`, `fbar`, `recruits`, `catch`, `numbers[AGE]` and `f[AGE]`.

    Examples
    --------
    >>> import ssfilter as sf
    >>> stock = sf.fisheries.simulate_stock("noisy", years=20, f=[0.2, 0.6])
    >>> stock.truth["f[3]"].loc[[1985, 2004]].round(2).tolist()
    [0.18, 0.6]
    """
    return _simulate(Scenario.of(preset, options), seed, preset)


def demo_stock(seed: int = 0) -> Stock:
    """A stock to try things on: forty years of six ages, with two surveys.

    It is drawn from the stock model's default structure, and is the command line's `demo-stock`.

    Parameters
    ----------
    seed : int, default 0
        Each gives another history.

    Returns
    -------
    Stock
        With its `truth`, as `simulate_stock` gives it.
    """
    return _simulate(_DEMO, seed, "demo-stock")
