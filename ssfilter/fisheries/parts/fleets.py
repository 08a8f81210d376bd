"""The observations of fleets: what they all share, and those that are numbers at age."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import ssfilter as sf
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.columns import columns, timing_column
from ssfilter.fisheries.config.settings import Fleet, Settings
from ssfilter.fisheries.parts.base import Observation, Rough, Sources
from ssfilter.fisheries.parts.errors import LogErrors, ProportionErrors
from ssfilter.fisheries.parts.keys import by_key
from ssfilter.fisheries.parts.year import Year


class FleetObservation(Observation):
    """A fleet's table, at `ages`: by default, those of the model that it covers."""

    unit = "log index"

    def __init__(self, settings: Settings, fleet: Fleet, ages: np.ndarray | None = None) -> None:
        super().__init__(settings)
        self.fleet, self.name = fleet, fleet.name
        form = ProportionErrors if fleet.as_proportions else LogErrors
        self.errors = form(fleet, settings.ages[fleet.covered] if ages is None else ages)
        self.series = self.errors.series
        if fleet.as_proportions:
            self.unit = "log ratio, or log total"

    def observed(self, sources: Sources) -> Mapping[str, Any]:
        return self.errors.observed(sources)

    def covariates(self, sources: Sources) -> Mapping[str, Any]:
        return self.errors.covariates(sources)

    def at_own_ages(self, values: Any) -> Any:
        """From values by the model's ages, one for each of the fleet's columns. One may serve for all."""
        return values[self.fleet.covered].repeat(self.errors.ages.size // self.fleet.covered.sum())

    def log_means(self, year: Year) -> Any:
        raise NotImplementedError

    def error_scales(self, year: Year) -> tuple[Any, Any]:
        """The errors' sds before any weighting, and their correlation matrix or None."""
        shared = year.model._parts.shared
        sds = shared.sds.values(year.model, self.fleet, np.nan)
        return self.at_own_ages(sds), shared.correlation(year.model, self.fleet)

    def distributions(self, year: Year) -> Mapping[Any, Any]:
        return self.errors.distributions(year, self.log_means(year), *self.error_scales(year))

    def _with_plus_group(self, logs: Any) -> Any:
        """The logs by age, with the older ages added to the fleet's plus group."""
        last = np.flatnonzero(self.fleet.covered)[-1]
        if self.fleet.plus_group and last + 1 < logs.size:
            logs = np.hstack([logs[:last], np.log(np.exp(logs[last:]).sum()), logs[last + 1 :]])
        return logs

    def _log_caught(self, year: Year, f: Any) -> Any:
        """The log catch in numbers that this F takes, by Baranov's equation."""
        return self._with_plus_group(year.log_n + np.log(f) + np.log(dynamics.mean_survival(year.z)))


class Catch(FleetObservation):
    """The catch that a catch fleet reports."""

    unit = "log catch"

    def log_means(self, year: Year) -> Any:
        settings, caught = self.settings, self._log_caught(year, year.f_by_fleet[self.name])
        if settings.scaled_years.size:
            scales = by_key(np.log(year.model.catch_scale), settings.catch_scales, 0.0)
            caught = caught - year.row[columns("scaled", settings.scaled_years)] @ scales
        return self.at_own_ages(caught)


class SumOfCatches(FleetObservation):
    """The catch of all catch fleets together. Its errors are theirs, by each one's share of each age."""

    unit = "log catch"

    def _f(self, year: Year) -> Any:
        return sum(year.f_by_fleet[fleet.name] for fleet in self.settings.catch_fleets)

    def log_means(self, year: Year) -> Any:
        return self.at_own_ages(self._log_caught(year, self._f(year)))

    def _covariance(self, year: Year) -> Any:
        model, shared = year.model, year.model._parts.shared
        total: Any = 0.0
        for fleet in self.settings.catch_fleets:
            correlation = np.eye(self.ages.size).astype(object)
            if (own := shared.correlation(model, fleet)) is not None:
                correlation[np.ix_(fleet.covered, fleet.covered)] = own
            spread = year.f_by_fleet[fleet.name] * shared.sds.values(model, fleet, 0.0) / self._f(year)
            total = total + np.outer(spread, spread) * correlation
        return total[np.ix_(self.fleet.covered, self.fleet.covered)]

    def error_scales(self, year: Year) -> tuple[Any, Any]:
        cov = self._covariance(year)
        sds = np.sqrt(np.diag(cov))
        return sds, sf.where(np.eye(len(cov)), 1.0, cov / np.outer(sds, sds))

    def distributions(self, year: Year) -> Mapping[Any, Any]:
        if self.errors.is_plain:  # this form has much shorter derivatives
            return {tuple(self.series): sf.MultivariateNormal(self.log_means(year), self._covariance(year))}
        return super().distributions(year)


class Index(FleetObservation):
    """A fleet whose observations are a catchability times what is available to it, to any power."""

    def log_available(self, year: Year) -> Any:
        """One value for each of the fleet's columns."""
        raise NotImplementedError

    def rough_log_available(self, rough: Rough) -> np.ndarray:
        """By year and column."""
        return rough.log_n[:, self.fleet.covered]

    def _catchability_and_power(self, year: Year) -> tuple[Any, Any]:
        shared = year.model._parts.shared
        catchability, power = (
            x.values(year.model, self.fleet, 1.0) for x in (shared.catchabilities, shared.powers)
        )
        return self.at_own_ages(catchability), self.at_own_ages(power)

    def log_means(self, year: Year) -> Any:
        catchability, power = self._catchability_and_power(year)
        return np.log(catchability) + power * year.model._log_available(self, year)


class Survey(Index):
    """The numbers at age in the middle of its period."""

    def log_available(self, year: Year) -> Any:
        return self.at_own_ages(
            self._with_plus_group(year.log_n - year.z * year.row[timing_column(self.name)])
        )


class CatchPerEffort(Index):
    """A fleet with effort, whose catch per unit of it follows the mean numbers over the year."""

    def log_available(self, year: Year) -> Any:
        return self.at_own_ages(self._log_caught(year, 1.0))
