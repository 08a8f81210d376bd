"""The state-space assessment model of Nielsen and Berg (2014), known as SAM."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.frame import columns, stock_frame
from ssfilter.fisheries.settings import EQUAL, INDEPENDENT, fleet_tables, settings_for
from ssfilter.fisheries.stock import Stock


def _renumbered(keys: np.ndarray) -> np.ndarray:
    """The same keys as 0, 1, 2 and so on, in their order."""
    return np.where(keys < 0, -1, np.searchsorted(np.unique(keys[keys >= 0]), keys))


def _labels(keys: np.ndarray, label: Callable[..., object]) -> list[object]:
    """For each key, a label made from the first position that has it."""
    return [label(*np.argwhere(keys == key)[0]) for key in np.unique(keys[keys >= 0])]


def _by_key(values: Any, keys: np.ndarray, absent: float) -> Any:
    """The value for each key. Position -1 picks the stand-in."""
    return np.hstack([values, absent])[_renumbered(keys)]


def _noise(mean: Any, sd: Any, tails: Any, correlation: Any = None) -> Any:
    """Normal noise, or after whitening a mixture with this share of Student's t on 3 degrees of freedom."""
    if not np.any(tails):
        return (
            sf.Normal(mean, sd)
            if correlation is None
            else sf.MultivariateNormal(mean, sd=sd, correlation=correlation)
        )
    centre, scale = (mean, sd) if correlation is None else (0.0, 1.0)
    mixture = sf.Mixture([sf.Normal(centre, scale), sf.StudentT(centre, scale, 3.0)], [1 - tails, tails])
    return mixture if correlation is None else sf.Scaled(mixture, mean, sd=sd, correlation=correlation)


class StockModel(sf.Model):
    """Log numbers N at age and log fishing mortalities F, seen through catches and surveys. Z = M + F.

        log N[first age], log F    random walks, with correlated steps in F
        log N[a + 1] next year     log N[a] - Z[a], with noise; a plus group keeps its own survivors
        log catch                  log(F / Z (1 - exp(-Z)) N) - log catch_scale, with error
        log index                  log catchability + power (log N - Z timing), with error

    `config` is a SAM configuration file, or "none" for the defaults; otherwise the stock's own is used.
    Fit it to its own table: `sf.fit(model, model.data)`.
    """

    name = "stock"

    def __init__(self, stock: Stock, config: str | os.PathLike[str] | None = None) -> None:
        if not isinstance(stock, Stock):
            raise sf.InputError(
                f"StockModel takes a stock, as read_stock(folder) returns, and got {stock!r}."
            )
        file = stock.config if config is None else None if config == "none" else Path(config)
        self._settings = settings = settings_for(stock, file)
        self.data = stock_frame(stock, settings)
        self._fleets, ages = list(fleet_tables(stock)), settings.ages
        self._first_ages = np.array(_labels(settings.f_states, int))
        self.state_names = columns("log_numbers", ages) + columns("log_f", ages[self._first_ages])
        self._survival_keys = np.where(settings.number_sds == settings.number_sds[0], -1, settings.number_sds)
        self._f_keys = settings.f_sds[self._first_ages]

        def by_fleet(start: float, keys: np.ndarray) -> Any:
            return sf.Positive(start, labels=_labels(keys, lambda f, a: f"{self._fleets[f]},{ages[a]}"))

        def scaled(year: int, age: int) -> str:
            one_for_all_ages = len(set(settings.catch_scales[year]) - {-1}) == 1
            return f"{settings.scaled_years[year]}" + f",{ages[age]}" * (not one_for_all_ages)

        self.catchability = by_fleet(0.01, settings.catchabilities)
        self.catchability_power = by_fleet(1.0, settings.powers)
        self.f_sd: Any = sf.Positive(0.3, labels=_labels(self._f_keys, lambda k: ages[self._first_ages[k]]))
        self.recruit_sd: Any = sf.Positive(0.7)
        self.survival_sd: Any = sf.Positive(0.3, labels=_labels(self._survival_keys, lambda a: ages[a]))
        self.observation_sd = by_fleet(0.5, settings.observation_sds)
        pairs = _labels(
            settings.error_correlations, lambda f, a: f"{self._fleets[f]},{ages[a]}-{ages[a + 1]}"
        )
        self.error_correlation: Any = sf.Between(0.0, 1.0, 0.5, labels=pairs)
        self.f_correlation: Any = 0.0
        if settings.f_correlation != INDEPENDENT and (count := self._first_ages.size) > 1:
            lowest = -1 / (count - 1) if settings.f_correlation == EQUAL else -1.0
            self.f_correlation = sf.Between(lowest, 1.0, 0.5)
        self.catch_scale: Any = sf.Positive(1.0, labels=_labels(settings.catch_scales, scaled))

    def _observed(self, fleet: int) -> list[str]:
        return columns(
            "log_observed", self._settings.ages[self._settings.covered[fleet]], self._fleets[fleet]
        )

    def _at_age(self, row: Any, kind: str) -> Any:
        return row[columns(kind, self._settings.ages)]

    def _numbers_and_f(self, x: Any) -> tuple[Any, Any]:
        """Log N, and F itself, by age."""
        count = self._settings.ages.size
        return x[:count], _by_key(np.exp(x[count:]), self._settings.f_states, 0.0)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        settings = self._settings
        numbers = self._at_age(data, "rough_log_numbers").to_numpy()
        ratios = np.full((len(data), *settings.covered.shape), np.nan)
        for fleet, has in enumerate(settings.covered):
            ratios[:, fleet, has] = data[self._observed(fleet)].to_numpy() - numbers[:, has]
        keys = _renumbered(settings.catchabilities)
        seen = [ratios[(keys == key) & ~np.isnan(ratios)] for key in range(keys.max() + 1)]
        return {"catchability": [np.exp(logs.mean()) if logs.size else np.nan for logs in seen]}

    def initial(self, row: Any) -> Any:
        log_f = self._at_age(row, "rough_log_f")[self._first_ages]
        return sf.Diffuse(guess=np.hstack([self._at_age(row, "rough_log_numbers"), log_f]))

    def transition(self, x: Any, row: Any) -> Any:
        settings = self._settings
        log_n, f = self._numbers_and_f(x)
        left = log_n - f - self._at_age(row, "previous_natural_mortality")
        oldest = np.logaddexp(left[-2], left[-1]) if settings.plus_groups[0] else left[-2]
        sd = _by_key(self.survival_sd, self._survival_keys, self.recruit_sd)
        states = np.arange(self._first_ages.size)
        apart = abs(states[:, None] - states)
        correlation = self.f_correlation ** (np.sign(apart) if settings.f_correlation == EQUAL else apart)
        f_sd = _by_key(self.f_sd, self._f_keys, np.nan)
        return [
            _noise(np.hstack([log_n[0], left[:-2], oldest]), sd, settings.number_tails),
            _noise(x[log_n.size :], f_sd, settings.f_tails, correlation),
        ]

    def _with_plus_group(self, logs: Any, fleet: int) -> Any:
        has = self._settings.covered[fleet]
        last = np.flatnonzero(has)[-1]
        if self._settings.plus_groups[fleet] and last + 1 < has.size:
            logs = np.hstack([logs[:last], np.log(np.exp(logs[last:]).sum()), logs[last + 1 :]])
        return logs

    def _errors(self, mean: Any, fleet: int) -> Any:
        settings, has = self._settings, self._settings.covered[fleet]
        sd = _by_key(self.observation_sd, settings.observation_sds, np.nan)[fleet, has]
        if (settings.error_correlations[fleet] < 0).all():
            return _noise(mean[has], sd, settings.error_tails[fleet])
        links, at = (
            _by_key(self.error_correlation, settings.error_correlations, 0.0)[fleet],
            np.flatnonzero(has),
        )
        correlation = [[np.prod(links[min(i, j) : max(i, j)]) for j in at] for i in at]
        return _noise(mean[has], sd, settings.error_tails[fleet], correlation)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        settings = self._settings
        log_n, f = self._numbers_and_f(x)
        z = f + self._at_age(row, "natural_mortality")
        caught = self._with_plus_group(log_n + np.log(f) + np.log((1 - np.exp(-z)) / z), 0)
        if settings.scaled_years.size:
            scales = _by_key(np.log(self.catch_scale), settings.catch_scales, 0.0)
            caught = caught - row[columns("scaled", settings.scaled_years)] @ scales
        laws = {tuple(self._observed(0)): self._errors(caught, 0)}
        log_catchability = _by_key(np.log(self.catchability), settings.catchabilities, 0.0)
        power = _by_key(self.catchability_power, settings.powers, 1.0)
        for fleet, name in enumerate(self._fleets):
            if fleet > 0 and settings.covered[fleet].any():
                present = self._with_plus_group(log_n - z * row[f"timing[{name}]"], fleet)
                index = log_catchability[fleet] + power[fleet] * present
                laws[tuple(self._observed(fleet))] = self._errors(index, fleet)
        return laws

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        log_n, f = self._numbers_and_f(x)
        lost = f * self._at_age(row, "f_before_spawning")
        lost += self._at_age(row, "natural_mortality") * self._at_age(row, "m_before_spawning")
        spawners = np.exp(log_n - lost) * self._at_age(row, "maturity") * self._at_age(row, "stock_weight")
        return {
            "ssb": sf.OnLogScale(spawners.sum()),
            "fbar": sf.OnLogScale(f[self._settings.fbar_ages].mean()),
            "recruits": sf.OnLogScale(np.exp(log_n[0])),
        }
