"""Spawning components: each one's share of the SSB, and the surveys that see it in periods of the season."""

from typing import Any

import numpy as np

import ssfilter as sf
from ssfilter.fisheries.columns import columns, named
from ssfilter.fisheries.config.settings import COMPONENT, Fleet, Settings
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.fisheries.parts.base import Part, Process, Rough, Sources
from ssfilter.fisheries.parts.fleets import Index
from ssfilter.fisheries.parts.keys import FleetKeys
from ssfilter.fisheries.parts.year import Year

_BLOCK = "components"


def _log_shares(log_ratios: Any) -> Any:
    """The logs of shares that sum to 1, from those of their ratios to the first."""
    logs = np.hstack([0.0, log_ratios])
    return logs - np.log(np.exp(logs).sum())


def log_component_shares(year: Year) -> Any:
    return _log_shares(year.state.get(_BLOCK, []))


class ComponentShares(Process):
    """The log ratio of each later component to the first: a random walk, with equal correlations."""

    name = _BLOCK

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._first, *self._later = settings.fleets_of(COMPONENT)
        names = [fleet.name for fleet in self._later]
        self.state_names = columns("log_component_ratio", names)
        self.noises = [(name, BIOMASS) for name in columns("component", names)]
        self._rough_columns = columns("rough_log_component_ratio", names)
        self._sds = FleetKeys(settings, "share_sds", "component_sd")

    def parameters(self) -> dict[str, Any]:
        declared: dict[str, Any] = {"component_sd": sf.Positive(0.5, labels=self._sds.labels())}
        if len(self._later) > 1:
            declared["component_correlation"] = sf.Between(-1 / (len(self._later) - 1), 1.0, 0.2)
        return declared

    def covariates(self, sources: Sources) -> dict[str, np.ndarray]:
        def log_size(fleet: Fleet) -> np.ndarray:
            logs = sources.logs[fleet.name]
            size = (logs - logs.mean()).mean(axis=1) + np.log(np.exp(logs.mean()).sum())
            return size.reindex(sources.years).interpolate(limit_direction="both").to_numpy()

        ratios = np.column_stack([log_size(fleet) - log_size(self._first) for fleet in self._later])
        return named(self._rough_columns, np.nan_to_num(ratios))

    def guess(self, model: Any, row: Any) -> Any:
        return row[self._rough_columns]

    def transition(self, last: Year) -> list[Any]:
        sds = np.hstack([self._sds.values(last.model, fleet, np.nan)[0] for fleet in self._later])
        correlation = last.model.component_correlation if len(self._later) > 1 else 0.0
        return [sf.MultivariateNormal(last.state[self.name], sd=sds, correlation=correlation)]


class ComponentSurvey(Index):
    """Its columns are `periods`, each of which sees its own share of the component."""

    unit = "log index of spawning"

    def __init__(self, settings: Settings, fleet: Fleet, periods: np.ndarray) -> None:
        super().__init__(settings, fleet, periods)
        self._position = [other.name for other in settings.fleets_of(COMPONENT)].index(fleet.name)
        #: The labels of its elements of `period_ratio`.
        self.later_periods = [f"{fleet.name},{period}" for period in periods[1:]]

    def log_available(self, year: Year) -> Any:
        ratios = year.model._parts.periods.ratios(year.model, self)
        return np.log(year.ssb) + log_component_shares(year)[self._position] + _log_shares(np.log(ratios))

    def rough_log_available(self, rough: Rough) -> np.ndarray:
        parts = self.errors.ages.size * len(self.settings.fleets_of(COMPONENT))
        return rough.log_biomass(rough.at_age("spawning_weight") / parts)[:, None]

    def log_means(self, year: Year) -> Any:
        """As in SAM, a power here is that of the catchability too."""
        catchability, power = self._catchability_and_power(year)
        return power * (np.log(catchability) + year.model._log_available(self, year))


class Periods(Part):
    """Each later period's share of its component, as a ratio to the first period's."""

    def __init__(self, settings: Settings, surveys: list[ComponentSurvey]) -> None:
        super().__init__(settings)
        self._surveys = surveys
        self._labels = [label for survey in surveys for label in survey.later_periods]

    def parameters(self) -> dict[str, Any]:
        return {"period_ratio": sf.Positive(1.0, labels=self._labels)} if self._labels else {}

    def starting_values(self, rough: Rough) -> dict[str, Any]:
        logs = (survey.errors.logs(rough) for survey in self._surveys)
        means = [np.nansum(x, axis=0) / np.isfinite(x).sum(axis=0) for x in logs]
        return {"period_ratio": np.exp(np.concatenate([x[1:] - x[0] for x in means]))} if self._labels else {}

    def ratios(self, model: Any, survey: ComponentSurvey) -> Any:
        own = [self._labels.index(label) for label in survey.later_periods]
        return model.period_ratio[own] if own else np.ones(0)
