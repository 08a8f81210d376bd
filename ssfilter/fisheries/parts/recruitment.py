"""The models of recruitment: each gives the expected log of next year's recruits."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

import ssfilter as sf
from ssfilter.errors import InputError
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.columns import columns
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.settings import Settings
from ssfilter.fisheries.parts.base import Part, Process, Rough, Sources
from ssfilter.fisheries.parts.year import NUMBERS, Year


class Recruitment(Part):
    """The base of every model of recruitment. By itself, it is the random walk."""

    #: The model's `fallback_fix`.
    fallback_fix: Mapping[str, float] | None = None

    def expected(self, last: Year) -> Any:
        """The mean of the first element of the numbers, in the year after `last`."""
        return last.state[NUMBERS][0]

    def log_recruits(self, model: Any, log_ssb: Any) -> Any:
        """Where log recruits settle in the long run, at this SSB. A random walk settles nowhere."""
        raise NotImplementedError


class Levels(Recruitment):
    """Around a constant, with a new one from the year after each break."""

    def _periods(self, years: Any) -> np.ndarray:
        return np.searchsorted(self.settings.recruit_breaks, years)

    def parameters(self) -> dict[str, Any]:
        breaks = self.settings.recruit_breaks
        periods = [f"to {breaks[0]}", *(f"from {year + 1}" for year in breaks)] if breaks else None
        return {"recruit_level": sf.Positive(1e5, labels=periods)}

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        breaks, periods = self.settings.recruit_breaks, self._periods(rough.years)
        totals = np.bincount(periods, rough.log_n[:, 0], len(breaks) + 1)
        levels = np.exp(totals / np.bincount(periods, minlength=len(breaks) + 1))
        return {"recruit_level": levels if breaks else levels[0]}

    def covariates(self, sources: Sources) -> dict[str, Any]:
        first, last = sources.years[0], sources.years[-1]
        for year in self.settings.recruit_breaks:
            if not first < year < last:
                raise InputError(
                    f"A break in recruitment after {year} leaves a level without recruits to estimate it: "
                    f"the model's years are {first}-{last}."
                )
        return {}

    def expected(self, last: Year) -> Any:
        levels = np.hstack([np.log(last.model.recruit_level)])
        steps = zip(self.settings.recruit_breaks, levels[1:] - levels[:-1], strict=True)
        return levels[0] + sum((last.row["year"] > year) * step for year, step in steps)

    def log_recruits(self, model: Any, log_ssb: Any) -> Any:
        return np.hstack([np.log(model.recruit_level)])[-1]


class Autoregressive(Recruitment):
    """Log recruits are an AR(1) around a constant."""

    def parameters(self) -> dict[str, Any]:
        return {"recruit_level": sf.Positive(1e5), "recruit_persistence": sf.Between(-1.0, 1.0, 0.5)}

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        return {"recruit_level": np.exp(rough.log_n[:, 0].mean())}

    def expected(self, last: Year) -> Any:
        level = np.log(last.model.recruit_level)
        return level + last.model.recruit_persistence * (last.log_n[0] - level)

    def log_recruits(self, model: Any, log_ssb: Any) -> Any:
        return np.log(model.recruit_level)


class Curve(Recruitment):
    """Recruits from the spawners of as many years earlier as the first age.

    By itself, it is the user's own curve, `StockModel.recruitment_curve`.
    """

    def log_recruits(self, model: Any, log_ssb: Any) -> Any:
        return np.log(model.recruitment_curve(np.exp(log_ssb)))

    def _rough_parents(self, rough: Rough) -> np.ndarray:
        """The log SSB behind each year's recruits."""
        log_ssb = rough.log_biomass(rough.at_age("spawning_weight"))
        return log_ssb[np.maximum(np.arange(log_ssb.size) - self.ages[0], 0)]

    def expected(self, last: Year) -> Any:
        lag = self.ages[0]
        if lag == 0:  # a deviation from the curve, which `Year` adds
            return 0.0
        log_ssb = np.log(last.ssb) if lag == 1 else EarlierSpawners.log_ssbs(last)[-1]
        return self.log_recruits(last.model, log_ssb)


class DensityDependent(Curve):
    """Ricker's, or Beverton and Holt's."""

    def parameters(self) -> dict[str, Any]:
        return {"recruits_per_spawner": sf.Positive(1.0), "density_dependence": sf.Positive(1e-6)}

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        """Moderate density dependence at the mean SSB, on a curve through the mean recruits."""
        parents = self._rough_parents(rough)
        density = 0.5 / np.exp(parents.mean())
        shape = dynamics.log_recruits(self.settings.recruitment, 1.0, density, parents)
        per_spawner = np.exp(np.mean(rough.log_n[:, 0] - shape))
        return {"recruits_per_spawner": per_spawner, "density_dependence": density}

    def log_recruits(self, model: Any, log_ssb: Any) -> Any:
        form = self.settings.recruitment
        return dynamics.log_recruits(form, model.recruits_per_spawner, model.density_dependence, log_ssb)


class HockeyStick(Curve):
    """In proportion to the SSB up to a breakpoint, and constant above it.

    Its corner is sharp, as in SAM. The likelihood then jumps as each SSB passes the breakpoint, and may have
    no maximum. `recruit_bend` rounds the corner over that distance in log SSB, to each side.
    """

    # This lowers the curve by 3% at most. With half of it, some simulated stocks still have no maximum.
    fallback_fix = MappingProxyType({"recruit_bend": 0.2})

    def parameters(self) -> dict[str, Any]:
        return {
            "recruit_plateau": sf.Positive(1e5),
            "recruit_breakpoint": sf.Positive(1e5),
            "recruit_bend": sf.Positive(0.0, fixed=True),
        }

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        """By least squares. The likelihood may have a maximum between any two SSBs, so the start matters."""
        parents = self._rough_parents(rough)
        in_order = np.sort(parents)
        breakpoints = (in_order[1:] + in_order[:-1]) / 2
        plateaus = rough.log_n[:, 0] - np.minimum(parents - breakpoints[:, None], 0.0)
        best = plateaus.var(axis=1).argmin()
        return {
            "recruit_plateau": np.exp(plateaus[best].mean()),
            "recruit_breakpoint": np.exp(breakpoints[best]),
        }

    def log_recruits(self, model: Any, log_ssb: Any) -> Any:
        excess, bend = log_ssb - np.log(model.recruit_breakpoint), model.recruit_bend
        # Over the bend, |u| becomes the polynomial that meets it with three derivatives at -1 and 1.
        square = (excess / sf.where(bend > 0, bend, 1.0)) ** 2
        rounded = bend * (5 + square * (15 + square * (square - 5))) / 16
        distance = sf.where(abs(excess) < bend, rounded, abs(excess))
        return np.log(model.recruit_plateau) + (excess - distance) / 2


RECRUITMENT_PARTS: dict[str, type[Recruitment]] = {
    options.RANDOM_WALK: Recruitment,
    options.CONSTANT: Levels,
    options.AUTOREGRESSIVE: Autoregressive,
    options.RICKER: DensityDependent,
    options.BEVERTON_HOLT: DensityDependent,
    options.HOCKEY_STICK: HockeyStick,
    options.OWN_CURVE: Curve,
}


class EarlierSpawners(Process):
    """Recruits from age 2 on depend on years before the last, whose log SSB the state carries along."""

    name = "earlier_spawners"

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.state_names = [*columns("log_ssb_years_ago", range(1, self.ages[0])), "is_first_year"]
        self.noises = []

    @classmethod
    def log_ssbs(cls, last: Year) -> list[Any]:
        """From that year's own backwards. The first year's stands in for earlier ones, held as 0."""
        *earlier, is_first_year = last.state[cls.name]
        log_ssb = np.log(last.ssb)
        return [log_ssb, *(older + is_first_year * log_ssb for older in earlier)]

    def guess(self, model: Any, row: Any) -> Any:
        return [0.0] * (self.ages[0] - 1) + [1.0]

    def initial(self, model: Any, row: Any) -> list[Any]:
        return [sf.Exact(self.guess(model, row))]

    def transition(self, last: Year) -> list[Any]:
        return [*map(sf.Exact, self.log_ssbs(last)[:-1]), sf.Exact(0.0)]
