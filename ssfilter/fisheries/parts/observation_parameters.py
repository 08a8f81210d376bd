"""The parameters of the observations, which fleets may share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import ssfilter as sf
from ssfilter.fisheries.config.settings import AT_AGE, Fleet, Settings
from ssfilter.fisheries.parts.base import Part
from ssfilter.fisheries.parts.keys import FleetKeys, labels


def _pairs(fleet: Fleet, ages: np.ndarray) -> list[str]:
    """The labels of an unstructured correlation's pairs of ages, row by row of its lower triangle."""
    own = ages[fleet.covered][: -1 if fleet.as_proportions else None]
    return [f"{fleet.name},{younger}-{older}" for at, older in enumerate(own) for younger in own[:at]]


def _from_partial_correlations(partial: Any, size: int) -> Any:
    """A correlation matrix, from those of each pair given all that come before both.

    Any values between -1 and 1 give a positive definite matrix, and every such matrix has one set of them.
    """
    values, factor = iter(partial), []
    for i in range(size):
        row, unexplained = [], 1.0
        for _ in range(i):
            value = next(values)
            row.append(value * np.sqrt(unexplained))
            unexplained = unexplained * (1 - value * value)
        factor.append([*row, np.sqrt(unexplained)])
    return [
        [
            1.0 if i == j else sum(a * b for a, b in zip(one, other, strict=False))
            for j, other in enumerate(factor)
        ]
        for i, one in enumerate(factor)
    ]


class SharedParameters(Part):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.catchabilities = FleetKeys(settings, "catchabilities", "catchability")
        self.powers = FleetKeys(settings, "powers", "catchability_power")
        self.sds = FleetKeys(settings, "sds", "observation_sd")
        self.variance_powers = FleetKeys(settings, "variance_powers", "variance_power")
        self._correlations = FleetKeys(settings, "correlations", "error_correlation")
        by_age = settings.fleets_of(*AT_AGE)
        self._pairs = [pair for fleet in by_age if fleet.is_unstructured for pair in _pairs(fleet, self.ages)]
        #: The fleets that are observed as proportions, in the order of `total_sd`.
        self.with_totals = [fleet.name for fleet in by_age if fleet.as_proportions]
        first_cells: dict[int, str] = {}
        for fleet in by_age:
            for (year, age), key in fleet.extra_sds.items():
                first_cells.setdefault(key, f"{fleet.name},{year},{age}")
        #: By key, in the order of `extra_sd`, the first observation that has it.
        self.extra_sds = dict(sorted(first_cells.items()))

    def _scale_label(self, year: int, age: int) -> str:
        settings = self.settings
        is_same_for_all_ages = len(set(settings.catch_scales[year]) - {-1}) == 1
        label = str(settings.scaled_years[year])
        return label if is_same_for_all_ages else f"{label},{self.ages[age]}"

    def parameters(self) -> dict[str, Any]:
        declared = {
            "catchability": sf.Positive(0.01, labels=self.catchabilities.labels()),
            "catchability_power": sf.Positive(1.0, labels=self.powers.labels()),
            "observation_sd": sf.Positive(0.5, labels=self.sds.labels()),
            "error_correlation": sf.Between(0.0, 1.0, 0.5, labels=self._correlations.labels(of_pairs=True)),
            "catch_scale": sf.Positive(1.0, labels=labels(self.settings.catch_scales, self._scale_label)),
        }
        if_any = {
            "partial_correlation": sf.Between(-1.0, 1.0, 0.0, labels=self._pairs),
            "variance_power": sf.Positive(1.0, labels=self.variance_powers.labels()),
            "extra_sd": sf.Positive(1.0, labels=list(self.extra_sds.values())),
            "total_sd": sf.Positive(0.3, labels=self.with_totals),
        }
        return declared | {name: parameter for name, parameter in if_any.items() if parameter.labels}

    def correlation(self, model: Any, fleet: Fleet) -> Sequence[Sequence[Any]] | None:
        """Between a fleet's errors at age, less the last for proportions. None if they are independent."""
        ages = np.flatnonzero(fleet.covered)[: -1 if fleet.as_proportions else None]
        if fleet.is_unstructured and ages.size > 1:
            own = [self._pairs.index(pair) for pair in _pairs(fleet, self.ages)]
            return _from_partial_correlations(model.partial_correlation[own], ages.size)
        if (fleet.correlations < 0).all():
            return None
        # The correlation of two ages is the product of those of the neighbouring pairs between them.
        of_neighbours = self._correlations.values(model, fleet, 0.0)
        return [[np.prod(of_neighbours[min(i, j) : max(i, j)]) for j in ages] for i in ages]
