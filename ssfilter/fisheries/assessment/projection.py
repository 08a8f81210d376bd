"""Many possible futures of a stock at once. Arrays have a row for each, and a column for each age."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssfilter.diagnostics.draws import last_states, parameter_shifts
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.assessment.fitted_stock import Assessment
from ssfilter.fisheries.assessment.tables import detailed
from ssfilter.fisheries.biology import spawning_weight
from ssfilter.fisheries.frame import columns
from ssfilter.fisheries.model import by_key

#: The fbar at which a fishery gives up on a catch that is not there.
HIGHEST_F = 5.0
_NUDGE = 1e-5
Biology = Mapping[str, np.ndarray]


class Target(NamedTuple):
    #: "f", "multiple" or "catch".
    kind: str
    value: float


@dataclass(frozen=True)
class Futures:
    """One year of them."""

    log_n: np.ndarray
    f: np.ndarray
    biology: Biology
    #: Those of the years before, the last one first, as far back as recruits need.
    earlier_log_ssb: tuple[np.ndarray, ...]
    #: For recruits at age 0 that still wait for their year's spawners.
    deviation: np.ndarray | None = None

    def spawners(self) -> np.ndarray:
        weight = spawning_weight(self.biology)
        return dynamics.spawners(self.log_n, self.f, self.biology["f_before_spawning"], weight)

    def weight_caught(self, kind: str = "catch_weight") -> np.ndarray:
        z = np.maximum(self.f + self.biology["natural_mortality"], 1e-9)
        return np.exp(self.log_n) * self.f * dynamics.mean_survival(z) @ self.biology[kind]


class Projection:
    """Draws of the last fitted year and of the parameters, and the steps on from there.

    Parameters act to first order. A normal log would give one that is poorly known absurd values.
    """

    def __init__(self, assessment: Assessment, count: int, rng: np.random.Generator) -> None:
        self.settings, origin = assessment.settings, assessment.origin
        parameters, point = origin.setup.parameters, origin.maximum.visit.point
        shifts, self._positions = parameter_shifts(origin, count, rng), parameters.positions
        states, centre = last_states(origin, 0, shifts, rng), origin.maximum.visit.path[-1][:, None]
        self._values = [
            parameters.natural(point)[0][:, None],
            parameters.many_natural(point + _NUDGE * shifts),
        ]
        ages = self.settings.ages.size
        problem = detailed(assessment, np.ones((len(assessment.years), ages)))
        with np.errstate(all="ignore"):
            logs = [
                problem.trace.base.evaluate(
                    "derived", {"parameter": p, "state": x, "column": problem.rows[-1]}, count
                )
                for p, x in zip(self._values, (centre, centre + _NUDGE * (states - centre)), strict=True)
            ]
            both = np.where(np.isneginf(logs[0]), -np.inf, _first_order(*logs))  # an age may be unfished
        log_n, log_f = both[:ages].T, both[ages : 2 * ages].T
        survival, (recruit,) = (self._positions[name] for name in ("survival_sd", "recruit_sd"))
        at = by_key(survival, assessment.model._survival_keys, recruit).astype(int)
        self._sds = np.sqrt(_first_order(*(values[at] ** 2 for values in self._values)).clip(0)).T
        self._last_f = np.exp(log_f)
        self._last_fbar = self._last_f[:, self.settings.fbar_ages].mean(axis=1)
        kinds = ("natural_mortality", "maturity", "stock_weight", "f_before_spawning", "m_before_spawning")
        biology = {kind: assessment.data[columns(kind, self.settings.ages)].to_numpy()[-1] for kind in kinds}
        names = enumerate(problem.trace.state_names)
        earlier = tuple(states[k] for k, name in names if name.startswith("log_ssb_years_ago"))
        self.last_year = Futures(log_n, self._last_f, biology, earlier)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A year's noise in log numbers."""
        shape = self._sds.shape
        is_heavy = rng.random(shape) < self.settings.number_tails
        return self._sds * np.where(is_heavy, rng.standard_t(3, shape), rng.standard_normal(shape))

    def _log_recruits(self, log_ssb: np.ndarray) -> np.ndarray:
        at = [self._positions[name][0] for name in ("recruits_per_spawner", "density_dependence")]
        form = self.settings.recruitment
        return _first_order(*(dynamics.log_recruits(form, x[at[0]], x[at[1]], log_ssb) for x in self._values))

    def next_year(
        self, now: Futures, biology: Biology, noise: np.ndarray, recruits: np.ndarray | None
    ) -> Futures:
        """Fished as this year is. `recruits` takes the place of the model's own."""
        lag, z = self.settings.lag, now.f + now.biology["natural_mortality"]
        earlier = (np.log(now.spawners().sum(axis=1)), *now.earlier_log_ssb) if lag else ()
        expected = self._log_recruits(earlier[-1]) if lag else now.log_n[:, 0]
        log_n = (
            np.column_stack([expected, dynamics.log_survivors(now.log_n, z, self.settings.plus_groups[0])])
            + noise
        )
        if recruits is not None:
            log_n[:, 0] = np.log(recruits)
        deviation = noise[:, 0] if lag == 0 and recruits is None else None
        return self._with_f(Futures(log_n, now.f, biology, earlier[:-1], deviation), now.f)

    def _with_f(self, now: Futures, f: np.ndarray) -> Futures:
        now = replace(now, f=f)
        if now.deviation is None:
            return now
        recruits = self._log_recruits(np.log(now.spawners()[:, 1:].sum(axis=1))) + now.deviation
        return replace(now, log_n=np.column_stack([recruits, now.log_n[:, 1:]]))

    def fished(self, now: Futures, target: Target) -> tuple[Futures, np.ndarray]:
        """With the last fitted year's selection. Also, which futures cannot supply a catch."""

        def at(fbar: np.ndarray) -> Futures:
            return self._with_f(now, self._last_f * (fbar / self._last_fbar)[:, None])

        fbar, short = np.full(len(now.f), float(target.value)), np.zeros(len(now.f), dtype=bool)
        if target.kind == "multiple":
            fbar = fbar * self._last_fbar
        elif target.kind == "catch" and target.value > 0:
            low, fbar = np.zeros(fbar.size), np.full(fbar.size, HIGHEST_F)
            short = at(fbar).weight_caught() < target.value
            for _ in range(40):
                is_enough = at(middle := (low + fbar) / 2).weight_caught() >= target.value
                low, fbar = np.where(is_enough, low, middle), np.where(is_enough, middle, fbar)
        return at(fbar), short


def _first_order(centre: np.ndarray, nudged: np.ndarray) -> np.ndarray:
    return centre + (nudged - centre) / _NUDGE
