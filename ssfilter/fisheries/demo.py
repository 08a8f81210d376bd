"""A simulated stock with a known truth. It shares no code with the model, and so can test it."""

import numpy as np
import pandas as pd

from ssfilter.fisheries.config.settings import central_ages
from ssfilter.fisheries.data.stock import Stock, Survey

#: The true standard deviations and correlation, by the model's names for them.
TRUE_PARAMETERS = {
    "recruit_sd": 0.35,
    "survival_sd[2]": 0.1,
    "f_sd[1]": 0.12,
    "f_correlation": 0.8,
    "observation_sd[catch,1]": 0.15,
    "observation_sd[spring,1]": 0.25,
    "observation_sd[autumn,1]": 0.3,
}
_YEARS, _AGES = pd.Index(range(1985, 2025), name="year"), pd.Index(range(1, 7), name="age")
_MORTALITY = np.array([0.5, 0.3, 0.2, 0.2, 0.2, 0.2])
_WEIGHT = np.array([0.3, 0.9, 2.0, 3.5, 5.2, 7.5])
_MATURITY = np.array([0.0, 0.1, 0.5, 0.9, 1.0, 1.0])
_FIRST_NUMBERS = np.array([200_000, 110_000, 60_000, 30_000, 15_000, 14_000])
_FIRST_F = np.array([0.08, 0.25, 0.4, 0.45, 0.45])
# Each survey's first year, period, and catchability by age.
_SURVEYS = {
    "spring": (1990, (0.1, 0.3), [0.01, 0.03, 0.05, 0.06, 0.06]),
    "autumn": (1998, (0.7, 0.9), [0.03, 0.04, 0.04, 0.04]),
}


def _population(rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    """Numbers and F, by year and age. The last two ages share their F."""
    apart = abs(np.subtract.outer(range(_FIRST_F.size), range(_FIRST_F.size)))
    root = TRUE_PARAMETERS["f_sd[1]"] * np.linalg.cholesky(TRUE_PARAMETERS["f_correlation"] ** apart)
    steps = rng.standard_normal((len(_YEARS), _FIRST_F.size)) @ root.T
    f = (_FIRST_F * np.exp(steps.cumsum(axis=0) - steps[0]))[:, [0, 1, 2, 3, 4, 4]]
    sd = np.where(_AGES == 1, TRUE_PARAMETERS["recruit_sd"], TRUE_PARAMETERS["survival_sd[2]"])
    numbers = [_FIRST_NUMBERS.astype(float)]
    for last_f in f[:-1]:
        left = numbers[-1] * np.exp(-_MORTALITY - last_f)
        expected = np.array([numbers[-1][0], *left[:-2], left[-2] + left[-1]])
        numbers.append(expected * np.exp(sd * rng.standard_normal(sd.size)))
    return np.array(numbers), f


def demo_stock(seed: int = 0) -> Stock:
    """Forty years of six ages, with two surveys, drawn from the stock model's default structure."""
    rng = np.random.RandomState(seed)  # NumPy never changes this generator's numbers
    numbers, f = _population(rng)
    z = f + _MORTALITY

    def table(values: np.ndarray) -> pd.DataFrame:
        width = values.shape[-1]
        return pd.DataFrame(values * np.ones((len(_YEARS), width)), index=_YEARS, columns=_AGES[:width])

    def seen(values: np.ndarray, fleet: str) -> pd.DataFrame:
        return table(values * rng.lognormal(0, TRUE_PARAMETERS[f"observation_sd[{fleet},1]"], values.shape))

    catch, surveys = seen(f / z * (1 - np.exp(-z)) * numbers, "catch"), []
    for name, (first, period, catchability) in _SURVEYS.items():
        present = (numbers * np.exp(-z * np.mean(period)))[:, : len(catchability)]
        surveys.append(Survey(name, seen(present * catchability, name).loc[first:], period))
    low, high = central_ages(catch, table(_WEIGHT))
    truth = {
        "ssb": numbers @ (_WEIGHT * _MATURITY),
        "fbar": f[:, low - 1 : high].mean(axis=1),
        "recruits": numbers[:, 0],
    }
    return Stock(
        name="demo-stock",
        catch=catch,
        surveys=surveys,
        natural_mortality=table(_MORTALITY),
        maturity=table(_MATURITY),
        stock_weight=table(_WEIGHT),
        catch_weight=table(_WEIGHT),
        truth=pd.DataFrame(truth, index=_YEARS),
    )
