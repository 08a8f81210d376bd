"""A simulated stock with a known truth. It shares no equations with the model, and so can test it."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import check_count
from ssfilter.fisheries.data.by_age import span
from ssfilter.fisheries.data.stock import Stock, Survey
from ssfilter.fisheries.scenario import Scenario

#: The demonstration stock follows the stock model's default structure exactly.
DEMO: dict[str, Any] = {
    "recruitment": "random-walk",
    "recruit_sd": 0.35,
    "survival_sd": 0.1,
    "first_numbers": (200_000, 110_000, 60_000, 30_000, 15_000, 14_000),
    "f": 1.0,
    "f_sd": 0.12,
    "selection": (0.08, 0.25, 0.4, 0.45, 0.45, 0.45),
}
# Each survey's start as a share of the series, its period, and its catchability from the first age on.
_SURVEYS = {
    "spring": (1 / 8, (0.1, 0.3), [0.01, 0.03, 0.05, 0.06]),
    "autumn": (1 / 3, (0.7, 0.9), [0.03, 0.04]),
}


class Population:
    """One history. Its noise is drawn first, so that it is the same whatever the options and the fishing."""

    def __init__(self, scenario: Scenario, seed: int, more: int = 0) -> None:
        """There is room for `more` years, in which each course keeps its last value."""
        check_count("seed", seed, 0, 2**63)
        # NumPy never changes this generator's numbers.
        rng = np.random.RandomState(seed if seed < 2**32 else divmod(seed, 2**32))
        self.scenario, self.more, years, ages = scenario, more, scenario.years + more, scenario.ages
        self.mortality, self.weight = scenario.by_age("natural_mortality"), scenario.by_age("weight")
        self.spawning_weight = self.weight * scenario.by_age("maturity")
        self.unfished_ssb = scenario.recruits * self._per_recruit(0.0) @ self.spawning_weight
        self.fbar_ages = slice(ages // 3, ages - 1)
        self.f = self._planned_f(rng.standard_normal((years, ages - 1)))
        sds = np.where(np.arange(ages) == 0, scenario.recruit_sd, scenario.survival_sd)
        self._luck = np.exp(sds * rng.standard_normal((years - 1, ages)))
        own = [rng.standard_normal((years, ages - fleet)) for fleet in range(3)]
        sds = np.append(scenario.catch_sd, np.broadcast_to(scenario.survey_sd, 2))
        self._errors = [
            sd * self._correlated(x, rng.standard_normal((years, 1))) for sd, x in zip(sds, own, strict=True)
        ]
        self.numbers = np.full((years, ages), np.nan)
        self.numbers[0] = self._first_numbers()

    def _planned_f(self, noise: np.ndarray) -> np.ndarray:
        """The last two ages share their random walk."""
        scenario, states = self.scenario, np.arange(noise.shape[1])
        root = np.linalg.cholesky(scenario.f_correlation ** abs(states[:, None] - states))
        steps = scenario.f_sd * noise @ root.T
        first = scenario.by_age("selection")
        last = first if scenario.final_selection is None else scenario.by_age("final_selection")
        self.selection = np.pad(np.linspace(first, last, scenario.years), [(0, self.more), (0, 0)], "edge")
        planned = scenario.course("f", self.more)[:, None] * self.selection
        return planned * np.exp(steps.cumsum(axis=0) - steps[0])[:, [*states, -1]]

    def _correlated(self, own: np.ndarray, common: np.ndarray) -> np.ndarray:
        """Still with a variance of 1."""
        link = self.scenario.noise_correlation
        if self.scenario.noise == "shared":
            return math.sqrt(1 - link) * own + math.sqrt(link) * common
        for year in range(1, len(own)) if self.scenario.noise == "autocorrelated" else ():
            own[year] = link * own[year - 1] + math.sqrt(1 - link**2) * own[year]
        return own

    def _per_recruit(self, f: np.ndarray | float) -> np.ndarray:
        z = f + self.mortality
        alive = np.exp(z - z.cumsum())
        alive[-1] /= 1 - np.exp(-z[-1])
        return alive

    def _spawned(self, ssb: float) -> float:
        """Median recruits. Steepness is their share of the unfished at a fifth of the unfished SSB."""
        scenario, steepness = self.scenario, self.scenario.steepness
        depletion = ssb / self.unfished_ssb
        if scenario.recruitment == "ricker":
            return scenario.recruits * depletion * (5 * steepness) ** (1.25 * (1 - depletion))
        return (
            scenario.recruits * 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)
        )

    def _recruits(self, year: int, before: np.ndarray) -> float:
        scenario = self.scenario
        if not isinstance(scenario.recruitment, str):
            return scenario.recruits * scenario.course("recruitment", self.more)[year]
        if scenario.recruitment in ("constant", "random-walk"):
            return scenario.recruits if scenario.recruitment == "constant" else before[0]
        return self._spawned(before @ self.spawning_weight)

    def _first_numbers(self) -> np.ndarray:
        if self.scenario.first_numbers is not None:
            return self.scenario.by_age("first_numbers")
        alive, recruits = self._per_recruit(self.f[0]), self.scenario.recruits
        for _ in range(300):
            recruits = (recruits + self._recruits(0, recruits * alive)) / 2
        return recruits * alive

    def advance(self, year: int) -> None:
        """Fill in this year's numbers, from those and the F of the year before."""
        left = self.numbers[year - 1] * np.exp(-self.mortality - self.f[year - 1])
        expected = [self._recruits(year, self.numbers[year - 1]), *left[:-2], left[-2] + left[-1]]
        self.numbers[year] = expected * self._luck[year - 1]

    def caught(self, numbers: np.ndarray, f: np.ndarray) -> np.ndarray:
        return f / (f + self.mortality) * (1 - np.exp(-f - self.mortality)) * numbers

    def stock(self, count: int, name: str) -> Stock:
        """The data of the first `count` years, with their truth."""
        scenario, numbers, f = self.scenario, self.numbers[:count], self.f[:count]
        years = span(scenario.first_year, scenario.first_year + count - 1, "year")

        def seen(values: np.ndarray, fleet: int) -> pd.DataFrame:
            errors = self._errors[fleet][:count]
            width = errors.shape[1]
            return pd.DataFrame(values[:, :width] * np.exp(errors), years, span(1, width, "age"))

        caught, surveys = self.caught(numbers, f), []
        for fleet, (survey, (start, period, rising)) in enumerate(_SURVEYS.items(), 1):
            first = min(int(start * scenario.years), int(start * 40))
            catchability = np.array(rising)[np.minimum(np.arange(scenario.ages), len(rising) - 1)]
            drift = np.exp(scenario.catchability_drift * (np.arange(count) - first))[:, None]
            present = numbers * np.exp(-(f + self.mortality) * np.mean(period))
            surveys.append(Survey(survey, seen(present * catchability * drift, fleet).iloc[first:], period))
        truth = {
            "ssb": numbers @ self.spawning_weight,
            "fbar": f[:, self.fbar_ages].mean(axis=1),
            "recruits": numbers[:, 0],
            "catch": caught @ self.weight,
        }
        for kind, table in (("numbers", numbers), ("f", f)):
            truth |= {f"{kind}[{age}]": column for age, column in enumerate(table.T, 1)}
        biology: dict[str, Any] = {
            "natural_mortality": self.mortality,
            "maturity": scenario.by_age("maturity"),
        }
        biology |= {"stock_weight": self.weight, "catch_weight": self.weight}
        biology |= {"f_before_spawning": 0.0, "m_before_spawning": 0.0}
        return Stock(
            name=name,
            catch=seen(caught * (1 - scenario.course("unreported", self.more)[:count, None]), 0),
            surveys=surveys,
            config={"fbar_ages": f"{self.fbar_ages.start + 1}-{self.fbar_ages.stop}"},
            truth=pd.DataFrame(truth, years),
            **biology,
        )


def _whole_history(scenario: Scenario, seed: int, name: str) -> Stock:
    population = Population(scenario, seed)
    for year in range(1, scenario.years):
        population.advance(year)
    return population.stock(scenario.years, name)


def simulate_stock(preset: str = "fixed-selection", *, seed: int = 0, **options: Any) -> Stock:
    """An age-structured stock with two surveys, and its `truth`. The options change the preset's.

    The presets are fixed-selection, changing-selection and noisy. With one seed they have the same luck.
    """
    return _whole_history(Scenario.of(preset, options), seed, preset)


def demo_stock(seed: int = 0) -> Stock:
    """Forty years of six ages, with two surveys, drawn from the stock model's default structure."""
    return _whole_history(Scenario(**DEMO), seed, "demo-stock")
