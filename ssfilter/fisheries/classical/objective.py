"""ADAPT's residuals as a function of a point: the population's coordinates, and then the blocks' own."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilter.compiler.tape import inputs
from ssfilter.errors import InputError
from ssfilter.fisheries.classical.blocks import CatchBlock, Population, evaluated
from ssfilter.fisheries.classical.data import CatchData, Span
from ssfilter.fisheries.classical.formulations import FromSurvivors, FromYearClasses
from ssfilter.fisheries.classical.least_squares import Differentiated, Sloped
from ssfilter.fisheries.data.by_age import listed
from ssfilter.model.parameters import Positive

_EARLIER_YEARS = 3


class _Traced(NamedTuple):
    population: Population
    residuals: Any
    #: The block, year and age of each.
    labels: pd.DataFrame


class Objective:
    def __init__(
        self,
        data: CatchData,
        blocks: Sequence[Any],
        oldest_f_ages: Span | None,
        bounds: np.ndarray,
        peel: int,
    ) -> None:
        kind = FromYearClasses if any(isinstance(block, CatchBlock) for block in blocks) else FromSurvivors
        self.data, self.form, self.blocks, self.peel = data, kind(data, oldest_f_ages), blocks, peel
        self.bounds, self.notes = bounds, list[str]()

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("traced", "residuals", "outputs")}

    @cached_property
    def traced(self) -> _Traced:
        form, data = self.form, self.data
        numbers, f = form.population(inputs("parameter", form.size))
        f, rough = np.vstack([f, f[-1:]]), form.population(form.leaves(form.start)[0])[0]
        z = f + np.vstack([data.mortality, data.mortality[-1:]])
        population = Population(numbers, f, z, data, rough, self.peel, form.size)
        with np.errstate(all="ignore"):
            return _Traced(population, *evaluated(self.blocks, population))

    def _differentiated(self, expressions: Any) -> Differentiated:
        return Differentiated(expressions, self.form.size + len(self.traced.population._declared))

    @cached_property
    def residuals(self) -> Differentiated:
        """The blocks'. With exact catches, a last cohort that no block sees gets one that sets its F."""
        data, function = self.data, self._differentiated(self.traced.residuals)
        if isinstance(self.form, FromYearClasses):
            return function
        by_numbers, by_f = np.split(
            function.reads[: self.form.size].reshape(-1, len(data.ages)), [len(data.years) + 1]
        )
        backwards = np.vstack([by_numbers[:-1] | by_f, by_numbers[-1:]])[::-1]
        if not (blind := [a for a in range(data.oldest) if not backwards[:, a + 1 :: -1].diagonal().any()]):
            return function
        f, catch = self.traced.population.f[:-1][-1 - _EARLIER_YEARS :], data.catch[-1 - _EARLIER_YEARS :]
        settable = [age for age in blind if catch[-1, age] and catch[:-1, age].any()]
        rules = [np.log(f[-1, age] * (len(f) - 1) / f[:-1, age].sum()) for age in settable]
        self.notes = [
            f"No index sees the cohorts of age {listed(data.ages[blind])} in {data.years[-1]}. "
            "Their F is taken "
            f"as that age's mean over the {_EARLIER_YEARS} years before, and their errors mean little."
        ]
        if len(settable) < len(blind):
            self.notes.append("Where such a cohort has no recent catch either, its numbers are arbitrary.")
        return self._differentiated(np.hstack([self.traced.residuals, rules]))

    @cached_property
    def outputs(self) -> Differentiated:
        """The logs of ssb, fbar and recruits, and then of the survivors."""
        population = self.traced.population
        summaries = self.data.summaries(population.numbers, population.f)
        return self._differentiated(np.log(np.hstack([*summaries.values(), population.numbers[-1]])))

    def evaluate(self, function: Differentiated, point: np.ndarray) -> Sloped:
        own, others = np.split(point, [self.form.start.size])
        leaves, slopes = self.form.leaves(own)
        values, jacobian = function(np.append(leaves, others))
        if slopes is None:
            return values, jacobian.toarray()
        return values, np.hstack([jacobian[:, : leaves.size] @ slopes, jacobian[:, leaves.size :].toarray()])

    def coordinates(self) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
        """Their names, whether each is a logarithm, their starts, and their bounds."""
        form, declared, free = self.form, self.traced.population._declared, (-np.inf, np.inf)
        with np.errstate(divide="ignore"):
            low, high = np.log(self.bounds)
        rows = [
            (True, min(max(start, low + 1e-3), high - 1e-3), low, high)
            if is_numbers
            else (True, start, *free)
            for start, is_numbers in zip(form.start, form.is_numbers, strict=True)
        ]
        rows += [
            (True, np.log(x.start), *free) if isinstance(x, Positive) else (False, x.start, x.low, x.high)
            for x in declared.values()
        ]
        logged, start, *limits = np.array(rows, dtype=float).T
        return [*form.names, *declared], logged > 0, start.copy(), np.array(limits)

    def coordinates_read(self, start: np.ndarray) -> np.ndarray:
        """Which of them the residuals depend on."""
        (residuals, jacobian), labels = self.evaluate(self.residuals, start), self.traced.labels
        if not (finite := np.isfinite(residuals) & np.isfinite(jacobian).all(axis=1))[: len(labels)].all():
            place = ", ".join(f"{key} {x}" for key, x in labels.iloc[int(finite.argmin())].dropna().items())
            raise InputError(f"ADAPT cannot start: a residual is undefined, in {place}.")
        read = np.asarray(jacobian.any(axis=0))
        if len(labels) <= read.sum() or not read.any():
            raise InputError(
                f"ADAPT has {len(labels)} observations that overlap the catch, too few for its parameters."
            )
        return read
