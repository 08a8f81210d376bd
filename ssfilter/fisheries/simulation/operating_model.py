"""The operating model: a simulated stock's true dynamics, and the data that are collected from it.

It shares no equations with the assessment methods, and so can test them. Years are positions from 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.errors import check_count
from ssfilter.fisheries.data.by_age import span
from ssfilter.fisheries.data.stock import Stock, Survey
from ssfilter.fisheries.simulation.scenario import Scenario


class _SurveyDesign(NamedTuple):
    name: str
    #: The share of the series that passes before it begins.
    delay: float
    period: tuple[float, float]
    #: From the first age on. Older ages have the last.
    catchability: list[float]


# The first lacks the oldest age, and the second the two oldest.
_SURVEYS = (
    _SurveyDesign("spring", delay=1 / 8, period=(0.1, 0.3), catchability=[0.01, 0.03, 0.05, 0.06]),
    _SurveyDesign("autumn", delay=1 / 3, period=(0.7, 0.9), catchability=[0.03, 0.04]),
)
# In a longer series than this, the surveys begin no later than they do in one of this length.
_USUAL_YEARS = 40
_EQUILIBRIUM_ITERATIONS = 300


class OperatingModel:
    """One stock's history, with room for `future_years` after it, in which each course keeps its last value.

    All the noise is drawn first, so one seed gives the same deviations whatever the options and the fishing.
    `numbers`, `f` and `selection` are by year and age. `advance` fills in the numbers, a year at a time, and
    until then that year's planned F may be replaced.
    """

    def __init__(self, scenario: Scenario, seed: int, future_years: int = 0) -> None:
        check_count("seed", seed, 0, 2**63)
        # NumPy never changes this generator's numbers. It takes a large seed as two 32-bit words.
        rng = np.random.RandomState(seed if seed < 2**32 else divmod(seed, 2**32))
        self.scenario, self._future_years = scenario, future_years
        years, ages = scenario.years + future_years, scenario.ages
        self.mortality = scenario.by_age("natural_mortality")
        self.weight = scenario.by_age("weight")
        self.spawning_weight = self.weight * scenario.by_age("maturity")
        self.unfished_ssb = scenario.recruits * self._numbers_per_recruit(0.0) @ self.spawning_weight
        self.fbar_ages = slice(ages // 3, ages - 1)
        #: By year, the share of the catch that is reported.
        self.reported_share = 1 - scenario.course("unreported", future_years)
        self.selection = self._selection()
        self.f = self._planned_f(rng.standard_normal((years, ages - 1)))
        process_sds = np.where(np.arange(ages) == 0, scenario.recruit_sd, scenario.survival_sd)
        self._process_errors = np.exp(process_sds * rng.standard_normal((years - 1, ages)))
        self._log_observation_errors = self._draw_observation_errors(rng, years)
        self.numbers = np.full((years, ages), np.nan)
        self.numbers[0] = self._first_numbers()

    def _selection(self) -> np.ndarray:
        scenario = self.scenario
        first = scenario.by_age("selection")
        last = first if scenario.final_selection is None else scenario.by_age("final_selection")
        return np.pad(np.linspace(first, last, scenario.years), [(0, self._future_years), (0, 0)], "edge")

    def _planned_f(self, noise: np.ndarray) -> np.ndarray:
        """The course of F times selection, with random walks in log F. The last two ages share theirs."""
        scenario, walks = self.scenario, np.arange(noise.shape[1])
        correlation_root = np.linalg.cholesky(scenario.f_correlation ** abs(walks[:, None] - walks))
        steps = scenario.f_sd * noise @ correlation_root.T
        deviations = np.exp(steps.cumsum(axis=0) - steps[0])
        return (
            scenario.course("f", self._future_years)[:, None] * self.selection * deviations[:, [*walks, -1]]
        )

    def _draw_observation_errors(self, rng: np.random.RandomState, years: int) -> list[np.ndarray]:
        """By year and age: for the catch, and then for each survey."""
        scenario = self.scenario
        sds = np.append(scenario.catch_sd, np.broadcast_to(scenario.survey_sd, len(_SURVEYS)))
        independent = [rng.standard_normal((years, scenario.ages - fleet)) for fleet in range(sds.size)]
        shared = [rng.standard_normal((years, 1)) for _ in sds]
        return [
            sd * self._correlated(own, common)
            for sd, own, common in zip(sds, independent, shared, strict=True)
        ]

    def _correlated(self, own: np.ndarray, common: np.ndarray) -> np.ndarray:
        """Standard normal noise with the scenario's correlation. `common` has one number for each year."""
        rho = self.scenario.noise_correlation
        if self.scenario.noise == "shared":
            return math.sqrt(1 - rho) * own + math.sqrt(rho) * common
        if self.scenario.noise == "autocorrelated":
            for year in range(1, len(own)):
                own[year] = rho * own[year - 1] + math.sqrt(1 - rho**2) * own[year]
        return own

    def _numbers_per_recruit(self, f: np.ndarray | float) -> np.ndarray:
        """By age, at equilibrium."""
        z = f + self.mortality
        numbers = np.exp(z - z.cumsum())
        numbers[-1] /= 1 - np.exp(-z[-1])
        return numbers

    def _median_recruits(self, year: int, numbers_before: np.ndarray) -> float:
        scenario, steepness = self.scenario, self.scenario.steepness
        if not isinstance(scenario.recruitment, str):
            return scenario.recruits * scenario.course("recruitment", self._future_years)[year]
        if scenario.recruitment == "constant":
            return scenario.recruits
        if scenario.recruitment == "random-walk":
            return numbers_before[0]
        depletion = numbers_before @ self.spawning_weight / self.unfished_ssb
        if scenario.recruitment == "ricker":
            return scenario.recruits * depletion * (5 * steepness) ** (1.25 * (1 - depletion))
        return (
            scenario.recruits * 4 * steepness * depletion / (1 - steepness + (5 * steepness - 1) * depletion)
        )

    def _first_numbers(self) -> np.ndarray:
        """Those of the scenario, or else the equilibrium at the first year's F, by damped iteration."""
        if self.scenario.first_numbers is not None:
            return self.scenario.by_age("first_numbers")
        per_recruit, recruits = self._numbers_per_recruit(self.f[0]), self.scenario.recruits
        for _ in range(_EQUILIBRIUM_ITERATIONS):
            recruits = (recruits + self._median_recruits(0, recruits * per_recruit)) / 2
        return recruits * per_recruit

    def advance(self, year: int) -> None:
        """Fill in this year's numbers, from those and the F of the year before."""
        before = self.numbers[year - 1]
        survivors = before * np.exp(-self.mortality - self.f[year - 1])
        median = [self._median_recruits(year, before), *survivors[:-2], survivors[-2] + survivors[-1]]
        self.numbers[year] = median * self._process_errors[year - 1]

    def run_history(self) -> None:
        """Fill in the numbers of all the scenario's years."""
        for year in range(1, self.scenario.years):
            self.advance(year)

    def catch(self, numbers: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The catch in numbers, by Baranov's equation."""
        return f / (f + self.mortality) * (1 - np.exp(-f - self.mortality)) * numbers

    def _observed(self, values: np.ndarray, fleet: int, years: pd.Index) -> pd.DataFrame:
        """These values by year and age, at the fleet's own ages and with its errors."""
        errors = self._log_observation_errors[fleet][: len(years)]
        ages = errors.shape[1]
        return pd.DataFrame(values[:, :ages] * np.exp(errors), years, span(1, ages, "age"))

    def _survey(self, design: _SurveyDesign, fleet: int, years: pd.Index) -> Survey:
        scenario, numbers, f = self.scenario, self.numbers[: len(years)], self.f[: len(years)]
        first_year = int(design.delay * min(scenario.years, _USUAL_YEARS))
        last_own_age = len(design.catchability) - 1
        catchability = np.array(design.catchability)[np.minimum(np.arange(scenario.ages), last_own_age)]
        drift = np.exp(scenario.catchability_drift * (np.arange(len(years)) - first_year))[:, None]
        present = numbers * np.exp(-(f + self.mortality) * np.mean(design.period))
        index = self._observed(present * catchability * drift, fleet, years)
        return Survey(design.name, index.iloc[first_year:], design.period)

    def stock(self, year_count: int, name: str) -> Stock:
        """The data of this many first years, with their truth."""
        scenario, numbers, f = self.scenario, self.numbers[:year_count], self.f[:year_count]
        years = span(scenario.first_year, scenario.first_year + year_count - 1, "year")
        catch = self.catch(numbers, f)
        surveys = [self._survey(design, fleet, years) for fleet, design in enumerate(_SURVEYS, 1)]
        truth = {
            "ssb": numbers @ self.spawning_weight,
            "fbar": f[:, self.fbar_ages].mean(axis=1),
            "recruits": numbers[:, 0],
            "catch": catch @ self.weight,
        }
        for kind, table in (("numbers", numbers), ("f", f)):
            truth |= {f"{kind}[{age}]": column for age, column in enumerate(table.T, 1)}
        biology: dict[str, Any] = {
            "natural_mortality": self.mortality,
            "maturity": scenario.by_age("maturity"),
            "stock_weight": self.weight,
            "catch_weight": self.weight,
            "f_before_spawning": 0.0,
            "m_before_spawning": 0.0,
        }
        return Stock(
            name=name,
            catch=self._observed(catch * self.reported_share[:year_count, None], 0, years),
            surveys=surveys,
            config={"fbar_ages": f"{self.fbar_ages.start + 1}-{self.fbar_ages.stop}"},
            truth=pd.DataFrame(truth, years),
            **biology,
        )
