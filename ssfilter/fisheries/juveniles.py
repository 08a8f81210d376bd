"""Is the mortality of young fish density-dependent? A panel of cohorts, each seen at a few ages."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.errors import choices
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.juvenile_data import (
    LongTable,
    cohort_steps,
    earlier_index,
    surveyed_juveniles,
    youngest_ages,
)

_FORMS = ("beverton-holt", "ricker", "gompertz")
_ERRORS = ("normal", "student-t", "poisson", "negative-binomial")
_BY_AGE = ("mortality", "density", "effect", "process_sd", "log_catchability", "observation_sd")
_EARLIER = "earlier_cohort"


def _names(given: Any) -> list[Any]:
    return [given] if isinstance(given, str) else list(given or ())


def _check(option: str, value: object, known: Sequence[str]) -> None:
    if value not in known:
        raise sf.InputError(f"{option} cannot be {value!r}. {choices(str(value), known)}")


class JuvenileMortality(sf.Model):
    """A cohort's log abundance x, on the scale of the first survey's index. N(m, s) has sd s.

        first age    N(initial_mean, initial_sd), or the log of the column named by `initial`
        next age     N(x - mortality - D(x) - effect · covariates, process_sd)
        log index    N(x + log_catchability[survey], observation_sd)

    By `form`, D is log(1 + density e^x), density e^x, or density x. `data` is a stock, or a long table of
    cohort, age, survey and index, and perhaps population.
    Fit it to its own table: `sf.fit(model, model.data)`.
    """

    name = "juvenile-mortality"

    def __init__(
        self,
        data: pd.DataFrame | Stock,
        *,
        form: str = "beverton-holt",
        ages: tuple[int, int] | None = None,
        initial: Hashable | None = None,
        covariates: Sequence[Hashable] = (),
        delay: int | None = None,
        by_age: Sequence[str] | None = None,
        errors: str = "normal",
        correlated: bool = False,
        varying: str | None = None,
    ) -> None:
        _check("form", form, _FORMS)
        _check("errors", errors, _ERRORS)
        self._form, self._errors, self._initial, self._correlated = form, errors, initial, correlated
        self._covariates, self._counts = _names(covariates), errors in _ERRORS[2:]
        if isinstance(data, Stock):  # its surveys catch each age differently, and mortality falls with age
            data = surveyed_juveniles(data)
            ages, by_age = (
                ages or youngest_ages(data),
                ("mortality", "log_catchability") if by_age is None else by_age,
            )
        self._by_age = _names(by_age)
        for name in self._by_age:
            _check("by_age", name, _BY_AGE)
        self._lay_out(LongTable(data, self._covariates + _names(initial and [initial])), ages, delay)
        if "effect" in self._by_age and not self._covariates:
            raise sf.InputError("For effect to vary by age, give covariates or a delay.")
        self._declare()
        self._vary(varying)
        self.state_names = [
            "log_abundance",
            *(f"survey_error[{name}]" for name in self._surveys if correlated),
        ]

    def _lay_out(self, table: LongTable, ages: tuple[int, int] | None, delay: int | None) -> None:
        if ages is not None:
            if (
                len(_names(ages)) != 2
                or not all(isinstance(age, numbers.Integral) for age in ages)
                or ages[0] >= ages[1]
            ):
                raise sf.InputError(f"ages takes the first and the last, such as (1, 3), and got {ages!r}.")
            table.keep_ages(*ages)
        rows = table.rows.assign(index=table.observations(self._counts)).dropna()
        if rows.empty or (first := int(table.rows.age.min())) == rows.age.max():
            raise sf.InputError("Mortality needs indices at two ages or more, and these data have fewer.")
        self._surveys, steps = list(rows.survey.unique()), cohort_steps(rows, table.keys, first)
        self._columns = tuple(f"{'count' if self._counts else 'log_index'}[{name}]" for name in self._surveys)
        frame = rows.pivot(index=steps.names, columns="survey", values="index").reindex(steps)[self._surveys]
        frame = frame.set_axis(list(self._columns), axis=1)
        logs = self._logs(frame)
        for name in table.extras:
            frame[name] = table.extra(name, steps)
        if delay is not None:
            if not (isinstance(delay, numbers.Integral) and delay > 0):
                raise sf.InputError(f"delay must be a whole number of years, at least 1, and is {delay!r}.")
            frame[_EARLIER] = earlier_index(logs, delay)
            self._covariates.append(_EARLIER)
            if lacking := frame.index.droplevel(-1)[frame[_EARLIER].isna()].nunique():
                table.warnings.append(
                    f"{lacking} cohort(s) have none {delay} year(s) before them, and were left out."
                )
            frame = frame.dropna(subset=_EARLIER)
        if self._initial is not None and (wrong := frame[self._initial].xs(first, level="age") <= 0).any():
            raise sf.InputError(f"{self._initial} must be positive, and is not for cohort {wrong.idxmax()}.")
        if "log_catchability" in self._by_age:
            table.warnings.append(
                f"Catchability by age is confounded with mortality. That of {self._surveys[0]} is taken "
                "to be the "
                "same at every age, so mortality includes any real change in it, and may be negative."
            )
        self._ages = np.arange(first, rows.age.max() + 1)
        self._surveyed = [sorted(rows.age[rows.survey == name].unique()) for name in self._surveys]
        self.data = frame.copy()
        self.data.attrs = {"warnings": table.warnings}

    def _logs(self, frame: pd.DataFrame) -> pd.DataFrame:
        values = frame[list(self._columns)]
        return (values + 0.5).apply(np.log) if self._counts else values

    def _labels(self, name: str, ages: Any, owner: object = None) -> list[str]:
        """One for each age, or one for all."""
        parts = [[age] for age in ages] if name in self._by_age else [[]]
        return [",".join(map(str, ([] if owner is None else [owner]) + part)) for part in parts]

    def _aged(self, name: str, kind: Any, start: float, ages: Any) -> Any:
        return kind(start, labels=self._labels(name, ages)) if name in self._by_age else kind(start)

    def _declare(self) -> None:
        left = self._ages[:-1]  # a step's parameters are named for the age that it leaves
        if self._initial is None:
            self.initial_mean: Any = sf.Real(0.0)
            self.initial_sd: Any = sf.Positive(1.0)
        self.mortality = self._aged("mortality", sf.Real, 0.3, left)
        self.density = self._aged("density", sf.Positive, 0.1, left)
        self.effect: Any = sf.Real(
            0.0, labels=[x for c in self._covariates for x in self._labels("effect", left, c)]
        )
        self.process_sd = self._aged("process_sd", sf.Positive, 0.3, left)
        self._seen_ages = sorted({age for ages in self._surveyed for age in ages})
        if not self._counts or self._correlated:
            self.observation_sd = self._aged("observation_sd", sf.Positive, 0.3, self._seen_ages)
        if "observation_sd" in self._by_age and (self._counts or self._correlated):
            raise sf.InputError("observation_sd cannot vary by age with counts, or with correlated errors.")
        others = zip(self._surveys[1:], self._surveyed[1:], strict=True)
        labels = [label for name, ages in others for label in self._labels("log_catchability", ages, name)]
        self.log_catchability: Any = sf.Real(0.0, labels=labels)
        if self._errors == "student-t":
            self.observation_df: Any = sf.Between(2.0, np.inf, 6.0)
        if self._errors == "negative-binomial":
            self.dispersion: Any = sf.Positive(10.0)
        if self._correlated and not self._counts:
            self.error_correlation: Any = sf.Between(0.0, 1.0, 0.3)

    def _vary(self, name: str | None) -> None:
        has_populations = "population" in self.data.index.names
        if name is None:
            if has_populations and len(self.data.index.unique("population")) > 1:
                self.data.attrs["warnings"].append(
                    "The populations share every parameter. To let one differ, give varying."
                )
            return
        declared = [
            key
            for key, x in vars(self).items()
            if isinstance(x, sf.Real | sf.Positive | sf.Between) and x.start.size
        ]
        _check("varying", name, declared)
        if not has_populations:
            raise sf.InputError(f"For {name} to vary, the table needs a column 'population'.")
        setattr(self, name, sf.Varying(getattr(self, name)))

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        logs = self._logs(data)
        by_age = logs.groupby(level="age").mean()
        ratios = by_age.sub(by_age.iloc[:, 0].interpolate(limit_direction="both"), axis=0).iloc[:, 1:]
        each = [ratios[column].reindex(ages) for column, ages in zip(ratios, self._surveyed[1:], strict=True)]
        x = (logs - [0.0, *ratios.mean()]).mean(axis=1)
        level = x.groupby(level="age").mean().reindex(self._ages).bfill().to_numpy(copy=True)
        starts: dict[str, Any] = {"initial_mean": level[0], "initial_sd": x.groupby(level="age").std().mean()}
        if self._initial is not None:
            starts, level[0] = {}, np.log(data[self._initial].xs(self._ages[0], level="age")).mean()
        # Each start gives a typical cohort a density-dependent mortality of about 0.2.
        density = np.full(level.size - 1, 0.05) if self._form == "gompertz" else 0.2 * np.exp(-level[:-1])
        density = density if "density" in self._by_age else density.min()
        mortality = -np.diff(level) - self._crowding(level[:-1], density)
        catchability = [q.to_numpy() if "log_catchability" in self._by_age else q.mean() for q in each]
        return starts | {
            "density": density,
            "mortality": mortality if "mortality" in self._by_age else mortality.mean(),
            **({"log_catchability": np.hstack(catchability)} if each else {}),
        }

    def _crowding(self, x: Any, density: Any) -> Any:
        if self._form == "gompertz":
            return density * x
        return density * np.exp(x) if self._form == "ricker" else np.log1p(density * np.exp(x))

    def _at(self, name: str, age: Any, ages: Any, values: Any = None) -> Any:
        """An age that has no value of its own, as in a forecast, takes the last before it."""
        values = getattr(self, name) if values is None else values
        if name not in self._by_age:
            return np.hstack([values])[0]
        return ((age >= np.array([-np.inf, *ages[1:]])) & (age < np.array([*ages[1:], np.inf]))) @ values

    def _error_shares(self) -> tuple[Any, Any]:
        """Of observation_sd: what a cohort keeps in one survey at every age, and the rest."""
        if self._counts or not self._correlated:
            return 1.0, 1.0
        return np.sqrt(self.error_correlation), np.sqrt(1 - self.error_correlation)

    def initial(self, row: Any) -> Any:
        known = self._initial is not None
        first = (
            sf.Exact(np.log(row[self._initial])) if known else sf.Normal(self.initial_mean, self.initial_sd)
        )
        return [first, sf.Normal(np.zeros(len(self._surveys)), 1.0)] if self._correlated else first

    def transition(self, x: Any, row: Any) -> Any:
        here, age, left = x[0] if self._correlated else x, row.age - 1, self._ages[:-1]
        loss = self._at("mortality", age, left) + self._crowding(here, self._at("density", age, left))
        for name, effects in zip(
            self._covariates, self.effect.reshape(len(self._covariates) or 1, -1), strict=False
        ):
            loss += self._at("effect", age, left, effects) * row[name]
        distribution = sf.Normal(here - loss, self._at("process_sd", age, left))
        return [distribution, sf.Exact(x[1:])] if self._correlated else distribution

    def _log_catchabilities(self, age: Any) -> Any:
        each, start = [0.0], 0
        for ages in self._surveyed[1:]:
            count = len(self._labels("log_catchability", ages))
            each.append(self._at("log_catchability", age, ages, self.log_catchability[start : start + count]))
            start += count
        return np.hstack(each)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        mean, (kept, fresh) = self._log_catchabilities(row.age), self._error_shares()
        mean = mean + (x[0] + self.observation_sd * kept * x[1:] if self._correlated else x)
        if self._counts:
            is_poisson = self._errors == "poisson"
            return {
                self._columns: sf.Poisson(np.exp(mean))
                if is_poisson
                else sf.NegativeBinomial(np.exp(mean), self.dispersion)
            }
        sd = fresh * self._at("observation_sd", row.age, self._seen_ages)
        return {
            self._columns: sf.Normal(mean, sd)
            if self._errors == "normal"
            else sf.StudentT(mean, sd, self.observation_df)
        }

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"abundance": sf.OnLogScale(np.exp(x[0] if self._correlated else x))}
