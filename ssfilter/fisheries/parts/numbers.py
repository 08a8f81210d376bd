"""The log numbers at age: recruits, and the survivors of last year's fish."""

from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.columns import columns, of_previous_year, previous
from ssfilter.fisheries.config.settings import MEAN, MEDIAN, MODE, Settings
from ssfilter.fisheries.parts.base import Process, Rough, Sources, noise
from ssfilter.fisheries.parts.keys import by_key, labels
from ssfilter.fisheries.parts.recruitment import Curve, Recruitment
from ssfilter.fisheries.parts.year import NUMBERS, Year

# The multiple of the variance that takes the log of each centre of a log-normal distribution to its mean log.
_SHIFTS = {MEDIAN: 0.0, MEAN: -0.5, MODE: 1.0}
_IS_FIRST = "is_first_year"


class Numbers(Process):
    name = NUMBERS

    def __init__(self, settings: Settings, recruitment: Recruitment) -> None:
        super().__init__(settings)
        self._recruitment = recruitment
        first, *others = columns("log_numbers", self.ages)
        self.state_names = ["recruit_deviation" if settings.lag == 0 else first, *others]
        self.noises = [(NUMBERS, age) for age in self.ages]
        self.begins_at_guess = not settings.estimates_first_year
        self.survival_keys = np.where(settings.number_sds == settings.number_sds[0], -1, settings.number_sds)
        # An estimated mean is that of the first year's log recruits, so the state then holds those.
        self._marks_first_year = settings.estimates_first_year and settings.lag == 0
        self.steady_columns = (_IS_FIRST, previous(_IS_FIRST))

    def parameters(self) -> dict[str, Any]:
        declared = {
            "recruit_sd": sf.Positive(0.7),
            "survival_sd": sf.Positive(0.3, labels=labels(self.survival_keys, lambda at: self.ages[at])),
        }
        if self.settings.estimates_first_year:
            return declared | {"first_numbers": sf.Positive(1e4, labels=list(self.ages))}
        return declared

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        return {"first_numbers": np.exp(rough.log_n[0])} if self.settings.estimates_first_year else {}

    def _first_year_columns(self, years: pd.Index) -> dict[str, Any]:
        is_first = {_IS_FIRST: (years == years[0]).astype(float)}
        return is_first | of_previous_year(is_first) if self._marks_first_year else {}

    def covariates(self, sources: Sources) -> dict[str, Any]:
        return self._first_year_columns(sources.years)

    def shortened(self, data: pd.DataFrame, dropped_years: int) -> dict[str, Any]:
        return self._first_year_columns(data.index)

    def same_year_curve(self, model: Any, log_ssb: Any, row: Any, is_previous: bool = False) -> Any:
        """What the log recruits at age 0 are, less the element of the state that stands for them."""
        assert isinstance(self._recruitment, Curve)
        curve = self._recruitment.log_recruits(model, log_ssb)
        if self._marks_first_year:
            return curve * (1 - row[previous(_IS_FIRST) if is_previous else _IS_FIRST])
        return curve

    def _sds(self, model: Any) -> Any:
        return by_key(model.survival_sd, self.survival_keys, model.recruit_sd)

    def guess(self, model: Any, row: Any) -> Any:
        log_n = row[columns("rough_log_numbers", self.ages)]
        if self.settings.lag == 0:
            log_ssb = np.log(np.exp(log_n) @ row[columns("spawning_weight", self.ages)])
            log_n[0] -= self.same_year_curve(model, log_ssb, row)
        return log_n

    def initial(self, model: Any, row: Any) -> list[Any]:
        if self.settings.estimates_first_year:
            return [noise(np.log(model.first_numbers), self._sds(model), self.settings.number_tails)]
        return super().initial(model, row)

    def transition(self, last: Year) -> list[Any]:
        settings, sds = self.settings, self._sds(last.model)
        survivors = dynamics.log_survivors(last.log_n, last.z, settings.plus_group)
        shifts = np.repeat([_SHIFTS[centre] for centre in settings.centres], [1, survivors.size])
        expected = np.hstack([self._recruitment.expected(last), survivors]) + shifts * sds * sds
        return [noise(expected, sds, settings.number_tails)]
