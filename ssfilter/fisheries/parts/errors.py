"""A fleet's errors: in its logs, or in its proportions and its total. Each form has its observed columns."""

from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries.columns import columns, named
from ssfilter.fisheries.config.settings import NO_KEY, WITHOUT_AGES, Fleet
from ssfilter.fisheries.data.by_age import BIOMASS, listed
from ssfilter.fisheries.data.weights import CV, WEIGHT
from ssfilter.fisheries.parts.base import Rough, Series, Sources, noise
from ssfilter.fisheries.parts.year import Year
from ssfilter.results.coded_warnings import Code, CodedWarning


class LogErrors:
    """The errors of the logs of a fleet's table, whose columns are `ages`: those that the model uses."""

    def __init__(self, fleet: Fleet, ages: np.ndarray) -> None:
        self.fleet, self.ages = fleet, ages
        self._labels = [fleet.name] if fleet.kind in WITHOUT_AGES else [f"{fleet.name},{age}" for age in ages]
        self.series: dict[str, Series] = {
            name: (fleet.name, int(age))
            for name, age in zip(self._columns("log_observed"), ages, strict=True)
        }
        self._is_linked = bool((fleet.variance_powers >= 0).any())
        # Otherwise, no weight is the same as a weight of 1.
        self._marks_weighted = fleet.weights_are_variances or self._is_linked or bool(fleet.extra_sds)
        #: Whether every year has the same sds.
        self.is_plain = fleet.weights is None and not (self._is_linked or fleet.extra_sds)

    def _columns(self, kind: str) -> list[str]:
        return columns(kind, self._labels)

    def observed(self, sources: Sources) -> dict[str, np.ndarray]:
        return named(list(self.series), sources.logs[self.fleet.name].reindex(sources.years).to_numpy())

    def logs(self, data: pd.DataFrame | Rough) -> np.ndarray:
        """The log observations in a frame, by year and age."""
        return np.asarray(data[list(self.series)])

    def _weights(self, given: pd.DataFrame, sources: Sources) -> np.ndarray:
        variances = np.log1p(given[CV] ** 2)
        weights = given[WEIGHT].fillna(variances if self.fleet.weights_are_variances else 1 / variances)
        table = weights.set_axis(pd.MultiIndex.from_frame(given[["year", "age"]])).unstack()
        if (left_out := table.columns.difference(pd.Index(self.ages))).size:
            text = f"In {self.fleet.name}, the weights at age(s) {listed(left_out)} are not used."
            sources.warnings.append(CodedWarning(Code.DATA_DROPPED, text))
        return table.reindex(index=sources.years, columns=self.ages).to_numpy()

    def covariates(self, sources: Sources) -> dict[str, np.ndarray]:
        fleet = self.fleet
        found: dict[str, np.ndarray] = {}
        if fleet.weights is not None:
            weights = self._weights(fleet.weights, sources)
            found |= named(self._columns("weight"), np.nan_to_num(weights, nan=1.0))
            if self._marks_weighted:
                found |= named(self._columns("is_weighted"), np.isfinite(weights).astype(float))
        for age in sorted({age for _, age in fleet.extra_sds}):
            keys = [fleet.extra_sds.get((year, age), NO_KEY) for year in sources.years]
            found[f"extra_sd_key[{fleet.label(age)}]"] = np.array(keys, dtype=float)
        return found

    def _unweighted_sds(self, year: Year, means: Any, sds: Any) -> Any:
        """With any link to the prediction, or in its place an extra sd."""
        model, fleet, shared = year.model, self.fleet, year.model._parts.shared
        own = list(sds)
        if self._is_linked:
            powers = shared.variance_powers.values(model, fleet, 1.0)[fleet.covered]
            for at in np.flatnonzero(fleet.variance_powers[fleet.covered] >= 0).tolist():
                own[at] = np.sqrt(np.log1p(sds[at] * np.exp((powers[at] - 1) * means[at])))
        for age, key in sorted({(age, key) for (_, age), key in fleet.extra_sds.items()}):
            at, factor = list(self.ages).index(age), model.extra_sd[list(shared.extra_sds).index(key)]
            own[at] = sf.where(
                year.row[f"extra_sd_key[{fleet.label(age)}]"] == key, sds[at] * factor, own[at]
            )
        return np.hstack(own)

    def distributions(self, year: Year, means: Any, sds: Any, correlation: Any) -> dict[Any, Any]:
        """From the expected logs, and the sds and correlation that they have before any weighting."""
        own = self._unweighted_sds(year, means, sds)
        if self.fleet.weights is not None:
            root = np.sqrt(year.row[self._columns("weight")])
            weighted = root if self.fleet.weights_are_variances else sds / root
            own = (
                sf.where(year.row[self._columns("is_weighted")], weighted, own)
                if self._marks_weighted
                else weighted
            )
        return {tuple(self.series): noise(means, own, self.fleet.tails, correlation)}


class ProportionErrors(LogErrors):
    """The additive logistic-normal form: the log of each age's ratio to the last, and the log of the total.

    Those are the observed columns, and their Jacobian to the logs is 1. In a year that lacks some ages, the
    ratios are to the last that it has, and the total is of those that it has.
    """

    def __init__(self, fleet: Fleet, ages: np.ndarray) -> None:
        super().__init__(fleet, ages)
        self._ratios, self._total = self._columns("log_ratio")[:-1], f"log_total[{fleet.name}]"
        of_ratios = dict(zip(self._ratios, self.series.values(), strict=False))
        self.series = of_ratios | {self._total: (fleet.name, BIOMASS)}

    @staticmethod
    def _references(is_seen: np.ndarray) -> np.ndarray:
        """By year and age, whether it is the last that was observed; or the last of all, if none was."""
        last = is_seen.shape[1] - 1 - is_seen[:, ::-1].argmax(axis=1)
        return np.arange(is_seen.shape[1]) == last[:, None]

    def observed(self, sources: Sources) -> dict[str, np.ndarray]:
        logs = sources.logs[self.fleet.name].reindex(sources.years).to_numpy()
        is_seen = ~np.isnan(logs)
        is_reference = self._references(is_seen)
        ratios = np.where(is_reference, np.nan, logs - logs[is_reference][:, None])
        totals = np.log(np.where(is_seen.any(axis=1), np.nansum(np.exp(logs), axis=1), np.nan))
        return named(self._ratios, ratios[:, :-1]) | {self._total: totals}

    def logs(self, data: pd.DataFrame | Rough) -> np.ndarray:
        given = np.asarray(data[list(self.series)])
        ratios = np.column_stack([given[:, :-1], np.full(len(given), np.nan)])
        ratios[np.asarray(data[self._columns("is_reference")]) == 1] = 0.0
        return ratios - np.log(np.nansum(np.exp(ratios), axis=1, keepdims=True)) + given[:, -1:]

    def covariates(self, sources: Sources) -> dict[str, np.ndarray]:
        is_seen = sources.logs[self.fleet.name].reindex(sources.years).notna().to_numpy()
        is_empty = ~np.any(is_seen, axis=1)
        if (is_partial := ~is_empty & ~np.all(is_seen, axis=1)).any():
            text = (
                f"{self.fleet.name} lacks some ages in {listed(sources.years[is_partial])}. Its total is "
                "then that of the others, where SAM would estimate the missing ones."
            )
            sources.warnings.append(CodedWarning(Code.APPROXIMATION, text))
        marks = {"is_in_total": is_seen | is_empty[:, None], "is_reference": self._references(is_seen)}
        return {
            name: x
            for kind, mark in marks.items()
            for name, x in named(self._columns(kind), mark * 1.0).items()
        }

    def distributions(self, year: Year, means: Any, sds: Any, correlation: Any) -> dict[Any, Any]:
        model, count = year.model, len(self._ratios)
        is_reference, is_in_total = (
            year.row[self._columns(kind)] for kind in ("is_reference", "is_in_total")
        )
        cov = np.outer(sds[:count], sds[:count]) * np.array(
            np.eye(count) if correlation is None else correlation
        )
        # A ratio to another age is a difference of two ratios to the last. That age's own is missing,
        # and gets a variance of 1 in the place of 0.
        other = is_reference[:count]
        with_other = cov @ other
        cov = cov - (with_other[:, None] + with_other) + other @ with_other + np.diag(other)
        ratio_sds = np.sqrt(np.diag(cov))
        ratios = means[:count] - is_reference @ means
        total_sd = model.total_sd[model._parts.shared.with_totals.index(self.fleet.name)]
        return {
            tuple(self._ratios): noise(
                ratios, ratio_sds, self.fleet.tails, cov / np.outer(ratio_sds, ratio_sds)
            ),
            self._total: sf.Normal(np.log(is_in_total @ np.exp(means)), total_sd),
        }
