"""Is the mortality of young fish density-dependent? A panel of cohorts, each seen at a few ages."""

import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.errors import choices
from ssfilter.fisheries.data.stock import Stock
from ssfilter.fisheries.mortality.juvenile_data import (
    JuvenileTable,
    cohort_steps,
    earlier_cohort_strength,
    surveyed_juveniles,
    youngest_ages,
)
from ssfilter.results.coded_warnings import Code, CodedWarning

_FORMS = ("beverton-holt", "ricker", "gompertz")
_COUNT_ERRORS = ("poisson", "negative-binomial")
_ERRORS = ("normal", "student-t", *_COUNT_ERRORS)
_MAY_VARY_BY_AGE = ("mortality", "density", "effect", "process_sd", "log_catchability", "observation_sd")
# A stock's surveys catch each age differently, and its mortality falls with age.
_BY_AGE_IN_A_STOCK = ("mortality", "log_catchability")
_DELAYED_COVARIATE = "earlier_cohort"
# The starts of `density` give a typical cohort a density-dependent mortality of about this much.
_STARTING_DENSITY_MORTALITY = 0.2
_STARTING_GOMPERTZ_DENSITY = 0.05


def _as_list(given: Any) -> list[Any]:
    """From one name, several, or None."""
    return [given] if isinstance(given, str) else list(given or ())


def _check_choice(option: str, value: object, known: Sequence[str]) -> None:
    if value not in known:
        raise sf.InputError(f"{option} cannot be {value!r}. {choices(str(value), known)}")


def _check_ages(ages: Any) -> None:
    is_pair = len(_as_list(ages)) == 2 and all(isinstance(age, numbers.Integral) for age in ages)
    if not (is_pair and ages[0] < ages[1]):
        raise sf.InputError(f"ages takes the first and the last, such as (1, 3), and got {ages!r}.")


def _with_earlier_cohort(
    frame: pd.DataFrame, logs: pd.DataFrame, delay: int, warnings: list[CodedWarning]
) -> pd.DataFrame:
    """The panel with the covariate of delayed density dependence, and without the cohorts that lack it."""
    if not (isinstance(delay, numbers.Integral) and delay > 0):
        raise sf.InputError(f"delay must be a whole number of years, at least 1, and is {delay!r}.")
    frame[_DELAYED_COVARIATE] = earlier_cohort_strength(logs, delay)
    if lacking := frame.index.droplevel(-1)[frame[_DELAYED_COVARIATE].isna()].nunique():
        text = f"{lacking} cohort(s) have none {delay} year(s) before them, and were left out."
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    return frame.dropna(subset=_DELAYED_COVARIATE)


class JuvenileMortality(sf.Model):
    """Density-dependent mortality of young fish. x is a cohort's log abundance, on the first survey's scale.

        first age    N(initial_mean, initial_sd)
        next age     N(x - mortality - D(x) - effect · covariates, process_sd)
        log index    N(x + log_catchability[survey], observation_sd)

    N(m, s) has sd s. Cohorts are independent. Fit the model to its own table: `sf.fit(model, model.data)`.

    Parameters
    ----------
    data : Stock or DataFrame
        A stock, or a long table with the columns cohort (or year), age and index, and perhaps survey and
        population.
    form : {"beverton-holt", "ricker", "gompertz"}, default "beverton-holt"
        D(x) is log(1 + density e^x), density e^x, or density x.
    ages : (int, int), optional
        The first and last age. By default they are all of a table's, or a stock's three youngest.
    initial : str, optional
        A column, such as egg production, that is the abundance at the first age, without error.
    covariates : list of str, optional
        Columns, each with an `effect`. The value at an age acts on the step to that age. One that is
        constant within each cohort also fills the ages that have no row.
    delay : int, optional
        Adds the covariate `earlier_cohort`: the mean log index of the cohort this many years before, less
        each survey's mean at that age. Cohorts without one are left out.
    by_age : list of str, optional
        Which of "mortality", "density", "effect", "process_sd", "log_catchability" and "observation_sd"
        differ by age. By default none do, or for a stock, mortality and catchability. A step's values are
        labelled by the age that it leaves, and a forecast past the last age keeps the last.
    errors : {"normal", "student-t", "poisson", "negative-binomial"}, default "normal"
        The first two are of log indices, and the likelihood is then that of the logs. The last two are of
        counts. Student's t adds the parameter `observation_df`, and the negative binomial `dispersion`.
    correlated : bool, default False
        Whether a cohort's errors in one survey are correlated across ages, by `error_correlation`. Counts get
        a shared log-normal effect, whose sd is `observation_sd`. There is then more than one state.
    varying : str, optional
        A parameter, such as "density", that differs at random between populations.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.JuvenileMortality(sf.fisheries.demo_stock(), form="gompertz")
    >>> model.data.index.names, model.data.columns.tolist()
    (FrozenList(['cohort', 'age']), ['log_index[spring]', 'log_index[autumn]'])
    """

    name = "juvenile-mortality"

    # A checkpoint of a user's subclass hashes the names of all the attributes, private ones too.
    # See `compiler.fingerprint`.
    _read_only_when_made = ("data",)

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
        _check_choice("form", form, _FORMS)
        _check_choice("errors", errors, _ERRORS)
        self._form, self._errors, self._initial, self._correlated = form, errors, initial, correlated
        self._covariates = _as_list(covariates)
        self._counts = errors in _COUNT_ERRORS
        if isinstance(data, Stock):
            data = surveyed_juveniles(data)
            ages = ages or youngest_ages(data)
            if by_age is None:
                by_age = _BY_AGE_IN_A_STOCK
        self._by_age = _as_list(by_age)
        for name in self._by_age:
            _check_choice("by_age", name, _MAY_VARY_BY_AGE)
        table = JuvenileTable(data, [*self._covariates, initial] if initial else self._covariates)
        if ages is not None:
            _check_ages(ages)
            table.keep_ages(*ages)
        self._build_panel(table, delay)
        if "effect" in self._by_age and not self._covariates:
            raise sf.InputError("For effect to vary by age, give covariates or a delay.")
        self._declare_parameters()
        self._vary_by_population(varying)
        self.state_names = ["log_abundance"]
        if correlated:
            self.state_names += [f"survey_error[{name}]" for name in self._surveys]

    def _build_panel(self, table: JuvenileTable, delay: int | None) -> None:
        """Set `data`, with a row for each cohort and age, and a column for each survey and covariate."""
        rows = table.rows.assign(index=table.observations(self._counts)).dropna()
        if rows.empty or table.rows.age.min() == rows.age.max():
            raise sf.InputError("Mortality needs indices at two ages or more, and these data have fewer.")
        first_age = int(table.rows.age.min())
        self._ages = np.arange(first_age, rows.age.max() + 1)
        self._surveys = list(rows.survey.unique())
        #: The ages that each survey has.
        self._surveyed = [sorted(rows.age[rows.survey == name].unique()) for name in self._surveys]
        #: The name of each survey's column.
        self._columns = tuple(f"{'count' if self._counts else 'log_index'}[{name}]" for name in self._surveys)

        steps = cohort_steps(rows, table.keys, first_age)
        frame = rows.pivot(index=steps.names, columns="survey", values="index").reindex(steps)[self._surveys]
        frame = frame.set_axis(list(self._columns), axis=1)
        logs = self._log_indices(frame)
        for name in table.covariates:
            frame[name] = table.covariate(name, steps)
        if delay is not None:
            frame = _with_earlier_cohort(frame, logs, delay, table.warnings)
            self._covariates.append(_DELAYED_COVARIATE)
        if self._initial is not None:
            is_wrong = frame[self._initial].xs(first_age, level="age") <= 0
            if is_wrong.any():
                raise sf.InputError(
                    f"{self._initial} must be positive, and is not for cohort {is_wrong.idxmax()}."
                )
        if "log_catchability" in self._by_age:
            text = (
                f"Catchability by age is confounded with mortality. That of {self._surveys[0]} is taken to "
                "be the same at every age, so mortality includes any real change in it, and may be negative."
            )
            table.warnings.append(CodedWarning(Code.APPROXIMATION, text))
        self.data = frame.copy()
        self.data.attrs = {"warnings": table.warnings}

    def _log_indices(self, frame: pd.DataFrame) -> pd.DataFrame:
        values = frame[list(self._columns)]
        return (values + 0.5).apply(np.log) if self._counts else values  # a count may be 0

    def _labels(self, name: str, ages: Any, owner: object) -> list[str]:
        """Of a parameter's elements for one survey or covariate: one for each age, or one for all."""
        return [f"{owner},{age}" for age in ages] if name in self._by_age else [str(owner)]

    def _one_or_by_age(self, name: str, kind: Any, start: float, ages: Any) -> Any:
        return kind(start, labels=list(map(str, ages))) if name in self._by_age else kind(start)

    def _declare_parameters(self) -> None:
        step_ages = self._ages[:-1]  # a step's parameters are named for the age that it leaves
        if self._initial is None:
            self.initial_mean: Any = sf.Real(0.0)
            self.initial_sd: Any = sf.Positive(1.0)
        self.mortality = self._one_or_by_age("mortality", sf.Real, 0.3, step_ages)
        self.density = self._one_or_by_age("density", sf.Positive, 0.1, step_ages)
        effects = [label for name in self._covariates for label in self._labels("effect", step_ages, name)]
        self.effect: Any = sf.Real(0.0, labels=effects)
        self.process_sd = self._one_or_by_age("process_sd", sf.Positive, 0.3, step_ages)
        #: The ages that any survey has.
        self._seen_ages = sorted({age for ages in self._surveyed for age in ages})
        if not self._counts or self._correlated:
            self.observation_sd = self._one_or_by_age("observation_sd", sf.Positive, 0.3, self._seen_ages)
        if "observation_sd" in self._by_age and (self._counts or self._correlated):
            raise sf.InputError("observation_sd cannot vary by age with counts, or with correlated errors.")
        others = zip(self._surveys[1:], self._surveyed[1:], strict=True)  # the first survey's is 0
        labels = [label for name, ages in others for label in self._labels("log_catchability", ages, name)]
        self.log_catchability: Any = sf.Real(0.0, labels=labels)
        if self._errors == "student-t":
            self.observation_df: Any = sf.Between(2.0, np.inf, 6.0)
        if self._errors == "negative-binomial":
            self.dispersion: Any = sf.Positive(10.0)
        if self._correlated and not self._counts:
            self.error_correlation: Any = sf.Between(0.0, 1.0, 0.3)

    def _vary_by_population(self, name: str | None) -> None:
        has_populations = "population" in self.data.index.names
        if name is None:
            if has_populations and len(self.data.index.unique("population")) > 1:
                text = "The populations share every parameter. To let one differ, give varying."
                self.data.attrs["warnings"].append(CodedWarning(Code.DOUBTFUL_SETTING, text))
            return
        declared = [
            key
            for key, value in vars(self).items()
            if isinstance(value, sf.Real | sf.Positive | sf.Between) and value.start.size
        ]
        _check_choice("varying", name, declared)
        if not has_populations:
            raise sf.InputError(f"For {name} to vary, the table needs a column 'population'.")
        setattr(self, name, sf.Varying(getattr(self, name)))

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        # Each later survey's catchability is its mean log ratio to the first, by age.
        logs = self._log_indices(data)
        means = logs.groupby(level="age").mean()
        log_ratios = means.sub(means.iloc[:, 0].interpolate(limit_direction="both"), axis=0).iloc[:, 1:]
        catchabilities = []
        for column, ages in zip(log_ratios, self._surveyed[1:], strict=True):
            by_age = log_ratios[column].reindex(ages)
            catchabilities.append(by_age.to_numpy() if "log_catchability" in self._by_age else by_age.mean())

        # With those taken out, the surveys' mean is a rough log abundance.
        x_by_age = (logs - [0.0, *log_ratios.mean()]).mean(axis=1).groupby(level="age")
        mean_x = x_by_age.mean().reindex(self._ages).bfill().to_numpy(copy=True)
        starts: dict[str, Any] = {}
        if self._initial is None:
            starts |= {"initial_mean": mean_x[0], "initial_sd": x_by_age.std().mean()}
        else:
            mean_x[0] = np.log(data[self._initial].xs(self._ages[0], level="age")).mean()

        if self._form == "gompertz":
            density = np.full(mean_x.size - 1, _STARTING_GOMPERTZ_DENSITY)
        else:
            density = _STARTING_DENSITY_MORTALITY * np.exp(-mean_x[:-1])
        starts["density"] = density if "density" in self._by_age else density.min()
        mortality = -np.diff(mean_x) - self._density_mortality(mean_x[:-1], starts["density"])
        starts["mortality"] = mortality if "mortality" in self._by_age else mortality.mean()
        if catchabilities:
            starts["log_catchability"] = np.hstack(catchabilities)
        return starts

    def _density_mortality(self, x: Any, density: Any) -> Any:
        """D(x)."""
        if self._form == "gompertz":
            return density * x
        if self._form == "ricker":
            return density * np.exp(x)
        return np.log1p(density * np.exp(x))

    def _at_age(self, name: str, age: Any, ages: Any, values: Any = None) -> Any:
        """A parameter's value at a traced age, from its `values` at `ages`. By default those are all it has.

        An age that has no value of its own, as in a forecast, takes the last before it.
        """
        if values is None:
            values = getattr(self, name)
        if name not in self._by_age:
            return np.hstack([values])[0]  # it is a number, or an array of one
        applies = (age >= np.array([-np.inf, *ages[1:]])) & (age < np.array([*ages[1:], np.inf]))
        return applies @ values

    def _error_shares(self) -> tuple[Any, Any]:
        """The multiples of observation_sd for a cohort's lasting error in one survey, and for the rest."""
        if self._counts or not self._correlated:
            return 1.0, 1.0
        return np.sqrt(self.error_correlation), np.sqrt(1 - self.error_correlation)

    def _log_abundance(self, x: Any) -> Any:
        """With correlated errors, the state also has each survey's lasting error, standardised."""
        return x[0] if self._correlated else x

    def initial(self, row: Any) -> Any:
        first: Any
        if self._initial is None:
            first = sf.Normal(self.initial_mean, self.initial_sd)
        else:
            first = sf.Exact(np.log(row[self._initial]))
        return [first, sf.Normal(np.zeros(len(self._surveys)), 1.0)] if self._correlated else first

    def transition(self, x: Any, row: Any) -> Any:
        log_abundance, age, step_ages = self._log_abundance(x), row.age - 1, self._ages[:-1]
        mortality = self._at_age("mortality", age, step_ages)
        mortality += self._density_mortality(log_abundance, self._at_age("density", age, step_ages))
        if self._covariates:
            by_covariate = self.effect.reshape(len(self._covariates), -1)
            for name, effects in zip(self._covariates, by_covariate, strict=True):
                mortality += self._at_age("effect", age, step_ages, effects) * row[name]
        distribution = sf.Normal(log_abundance - mortality, self._at_age("process_sd", age, step_ages))
        return [distribution, sf.Exact(x[1:])] if self._correlated else distribution

    def _log_catchabilities(self, age: Any) -> Any:
        """Each survey's, at a traced age."""
        by_survey, first = [0.0], 0
        for ages in self._surveyed[1:]:
            count = len(ages) if "log_catchability" in self._by_age else 1
            values = self.log_catchability[first : first + count]
            by_survey.append(self._at_age("log_catchability", age, ages, values))
            first += count
        return np.hstack(by_survey)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        lasting_share, independent_share = self._error_shares()
        log_seen = x[0] + self.observation_sd * lasting_share * x[1:] if self._correlated else x
        mean = self._log_catchabilities(row.age) + log_seen
        if self._errors == "poisson":
            return {self._columns: sf.Poisson(np.exp(mean))}
        if self._errors == "negative-binomial":
            return {self._columns: sf.NegativeBinomial(np.exp(mean), self.dispersion)}
        sd = independent_share * self._at_age("observation_sd", row.age, self._seen_ages)
        if self._errors == "student-t":
            return {self._columns: sf.StudentT(mean, sd, self.observation_df)}
        return {self._columns: sf.Normal(mean, sd)}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"abundance": sf.OnLogScale(np.exp(self._log_abundance(x)))}
