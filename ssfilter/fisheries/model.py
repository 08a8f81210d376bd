"""The state-space assessment model of Nielsen and Berg (2014), known as SAM.

A configuration says which ages or fleets share a parameter by *keys*, as SAM's does: those with the same key
share one, and -1 means that there is none.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.fisheries import dynamics
from ssfilter.fisheries.config import settings as options
from ssfilter.fisheries.config.files import Config, settings_for
from ssfilter.fisheries.data.stock import Stock, check_stock
from ssfilter.fisheries.frame import columns, effort_column, observed_columns, stock_frame
from ssfilter.fisheries.starts import starting_values


def _renumbered(keys: np.ndarray) -> np.ndarray:
    """The same keys as 0, 1, 2 and so on, in their order."""
    return np.where(keys < 0, -1, np.searchsorted(np.unique(keys[keys >= 0]), keys))


def _labels(keys: np.ndarray, label: Callable[..., object]) -> list[object]:
    """For each key, a label made from the first position that has it."""
    return [label(*np.argwhere(keys == key)[0]) for key in np.unique(keys[keys >= 0])]


def by_key(values: Any, keys: np.ndarray, absent: float) -> Any:
    """The value of each key, from one value for each distinct key. A key of -1 gets `absent`."""
    return np.hstack([values, absent])[_renumbered(keys)]


def _noise(mean: Any, sd: Any, tails: Any, correlation: Any = None) -> Any:
    """A normal distribution; or with heavy tails, a mixture with the share `tails` of Student's t.

    With a correlation too, the mixture is that of the decorrelated, standardised errors.
    """

    def mixture(centre: Any, scale: Any) -> Any:
        return sf.Mixture([sf.Normal(centre, scale), sf.StudentT(centre, scale, 3.0)], [1 - tails, tails])

    if correlation is None:
        return mixture(mean, sd) if np.any(tails) else sf.Normal(mean, sd)
    if np.any(tails):
        return sf.Scaled(mixture(0.0, 1.0), mean, sd=sd, correlation=correlation)
    return sf.MultivariateNormal(mean, sd=sd, correlation=correlation)


class Year(NamedTuple):
    """The population in one year. Each field is by age."""

    #: The log numbers on 1 January.
    log_n: Any
    #: The fishing mortality of all fleets; and that of the catch file alone, without any fleet with effort.
    f: Any
    own_f: Any
    #: The total mortality.
    z: Any
    #: The spawning biomass.
    spawners: Any


class StockModel(sf.Model):
    """The age-structured state-space assessment model known as SAM (Nielsen and Berg 2014).

    The states are the log numbers N and the log fishing mortalities F at age, which are seen through
    catches and survey indices. With M the natural mortality and Z = M + F::

        log N[first age]           a random walk; or from the spawners, by Ricker or by Beverton and Holt
        log N[a + 1] next year     log N[a] - Z[a], with noise; a plus group keeps its own survivors
        log F                      a random walk with correlated steps; fleets add effort times catchability
        log catch                  log(F / Z (1 - exp(-Z)) N) - log catch_scale, with error
        log index                  log catchability + power (log N - Z timing), with error

    Its derived quantities are "ssb", "fbar" and "recruits".

    Parameters
    ----------
    stock : Stock
        From `read_stock`, or made from frames.
    config : str, path or dict, optional
        A configuration file, in SAM's form or in TOML; a dict like the TOML form; or "none" for the
        defaults. Without it the stock's own is used.

    Attributes
    ----------
    data : DataFrame
        The frame to fit the model to, with a row for each year.
    stock : Stock
        As it was given.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> fit = sf.fit(model, model.data)
    >>> fit.converged, list(fit.derived)
    (True, ['ssb', 'fbar', 'recruits'])
    """

    name = "stock"

    def __init__(self, stock: Stock, config: Config = None) -> None:
        check_stock(stock, "StockModel")
        self._config = config
        self._set_up(stock, settings_for(stock, config))

    def _set_up(self, stock: Stock, settings: options.Settings) -> None:
        # A study's checkpoint hashes a subclass's attributes by name, so none may be added or renamed here.
        self.stock, self._settings = stock, settings
        self.data, ages = stock_frame(stock, settings), settings.ages
        # Ages may share one F. These are the positions of the youngest age of each state of log F.
        self._first_ages = np.array(_labels(settings.f_states, int))
        self._survival_keys = np.where(settings.number_sds == settings.number_sds[0], -1, settings.number_sds)
        self._f_keys = settings.f_sds[self._first_ages]
        # Recruits at age 0 depend on their own year's spawners, so the state holds only their deviation.
        # Those from age 2 on depend on years before the last, whose spawners the state carries along.
        self.state_names = [
            "recruit_deviation" if settings.lag == 0 else f"log_numbers[{ages[0]}]",
            *columns("log_numbers", ages[1:]),
            *columns("log_f", ages[self._first_ages]),
        ]
        if settings.lag and settings.lag > 1:
            self.state_names += [*columns("log_ssb_years_ago", np.arange(1, settings.lag)), "is_first_year"]
        used = np.flatnonzero(settings.covered.any(axis=1)).tolist()
        self.survey_columns = {settings.fleets[k]: observed_columns(settings, k) for k in used}
        self._declare_parameters()

    @property
    def _log_f_elements(self) -> list[int]:
        """Their positions in the state."""
        first = self._settings.ages.size
        return list(range(first, first + self._first_ages.size))

    def _declare_parameters(self) -> None:
        settings, ages = self._settings, self._settings.ages

        def by_fleet(start: float, keys: np.ndarray) -> Any:
            return sf.Positive(start, labels=_labels(keys, settings.label))

        def scale_label(year: int, age: int) -> str:
            is_same_for_all_ages = len(set(settings.catch_scales[year]) - {-1}) == 1
            label = str(settings.scaled_years[year])
            return label if is_same_for_all_ages else f"{label},{ages[age]}"

        self.catchability = by_fleet(0.01, settings.catchabilities)
        self.catchability_power = by_fleet(1.0, settings.powers)
        self.f_sd: Any = sf.Positive(0.3, labels=_labels(self._f_keys, lambda k: ages[self._first_ages[k]]))
        self.recruit_sd: Any = sf.Positive(0.7)
        self.survival_sd: Any = sf.Positive(0.3, labels=_labels(self._survival_keys, lambda a: ages[a]))
        self.observation_sd = by_fleet(0.5, settings.observation_sds)
        pairs = _labels(settings.error_correlations, lambda f, a: f"{settings.label(f, a)}-{ages[a + 1]}")
        self.error_correlation: Any = sf.Between(0.0, 1.0, 0.5, labels=pairs)
        if settings.lag is not None:
            self.recruits_per_spawner: Any = sf.Positive(1.0)
            self.density_dependence: Any = sf.Positive(1e-6)
        self.f_correlation: Any = 0.0
        f_states = self._first_ages.size
        if settings.f_correlation != options.INDEPENDENT and f_states > 1:
            lowest = -1 / (f_states - 1) if settings.f_correlation == options.EQUAL else -1.0
            self.f_correlation = sf.Between(lowest, 1.0, 0.5)
        self.catch_scale: Any = sf.Positive(1.0, labels=_labels(settings.catch_scales, scale_label))

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        return starting_values(self._settings, _renumbered(self._settings.catchabilities), data)

    def _at_age(self, row: Any, kind: str) -> Any:
        return row[columns(kind, self._settings.ages)]

    def _log_recruits(self, log_ssb: Any) -> Any:
        form = self._settings.recruitment
        return dynamics.log_recruits(form, self.recruits_per_spawner, self.density_dependence, log_ssb)

    def _year(self, x: Any, row: Any, when: str = "") -> Year:
        """The population that a state describes. `when` is "previous_" if that is last year's."""
        settings, count = self._settings, self._settings.ages.size
        log_n, own_f = x[:count], by_key(np.exp(x[count:]), settings.f_states, 0.0)
        catchability, f = by_key(self.catchability, settings.catchabilities, 0.0), own_f
        for fleet in settings.fleets_of(options.EFFORT):
            fished = self._for_older_ages(catchability[fleet], fleet)
            f = f + row[when + effort_column(settings, fleet)] * fished
        spawning = [self._at_age(row, when + kind) for kind in ("f_before_spawning", "spawning_weight")]
        if settings.lag == 0:
            parents = dynamics.spawners(log_n, f, *spawning)[1:].sum()
            log_n = np.hstack([self._log_recruits(np.log(parents)) + x[0], log_n[1:]])
        z = f + self._at_age(row, f"{when}natural_mortality")
        return Year(log_n, f, own_f, z, dynamics.spawners(log_n, f, *spawning))

    def _last_age(self, fleet: int) -> int:
        return np.flatnonzero(self._settings.covered[fleet])[-1]

    def _for_older_ages(self, values: Any, fleet: int) -> Any:
        """The values by age, with that of a fleet's plus group repeated for the older ages in it."""
        if not self._settings.plus_groups[fleet]:
            return values
        return values[np.minimum(np.arange(values.size), self._last_age(fleet))]

    def _with_plus_group(self, logs: Any, fleet: int) -> Any:
        """The logs by age, with the older ages added to a fleet's plus group."""
        last = self._last_age(fleet)
        if self._settings.plus_groups[fleet] and last + 1 < logs.size:
            logs = np.hstack([logs[:last], np.log(np.exp(logs[last:]).sum()), logs[last + 1 :]])
        return logs

    def initial(self, row: Any) -> Any:
        lag, log_n = self._settings.lag, self._at_age(row, "rough_log_numbers")
        log_f = self._at_age(row, "rough_log_f")[self._first_ages]
        if lag == 0:
            log_n[0] -= self._log_recruits(np.log(np.exp(log_n) @ self._at_age(row, "spawning_weight")))
        diffuse = sf.Diffuse(guess=np.hstack([log_n, log_f]))
        return [diffuse, sf.Exact([0.0] * (lag - 1) + [1.0])] if lag and lag > 1 else diffuse

    def transition(self, x: Any, row: Any) -> Any:
        settings, year = self._settings, self._year(x, row, "previous_")
        log_f, lagged = np.split(x[settings.ages.size :], [self._first_ages.size])
        recruits, next_lagged = self._recruitment(x[0], year, lagged)
        expected = np.hstack([recruits, dynamics.log_survivors(year.log_n, year.z, settings.plus_groups[0])])
        return [
            _noise(expected, self._number_sds(), settings.number_tails),
            _noise(log_f, by_key(self.f_sd, self._f_keys, np.nan), settings.f_tails, self._f_correlations()),
            *map(sf.Exact, next_lagged),
        ]

    def _recruitment(self, first_element: Any, year: Year, lagged: Any) -> tuple[Any, list[Any]]:
        """The mean of next year's first element, and the next values of the elements that follow log F."""
        lag = self._settings.lag
        if lag is None:  # a random walk
            return first_element, []
        if lag == 0:  # a deviation from the curve, which `_year` adds
            return 0.0, []
        log_ssb = np.log(year.spawners.sum())
        if lag == 1:
            return self._log_recruits(log_ssb), []
        # The first year's spawners stand in for those before the data, which the state has as 0.
        *earlier, is_first_year = lagged
        *still_needed, parents = [log_ssb, *(older + is_first_year * log_ssb for older in earlier)]
        return self._log_recruits(parents), [*still_needed, 0.0]

    def _f_correlations(self) -> Any:
        """Between the yearly steps of log F: the same for every pair, or falling as a power with distance."""
        positions = np.arange(self._first_ages.size)
        distance = abs(positions[:, None] - positions)
        is_equal = self._settings.f_correlation == options.EQUAL
        return self.f_correlation ** (np.sign(distance) if is_equal else distance)

    def _number_sds(self) -> Any:
        return by_key(self.survival_sd, self._survival_keys, self.recruit_sd)

    def _errors(self, mean: Any, fleet: int) -> Any:
        """The distribution of a fleet's log observations, from their means at every age."""
        settings, covered = self._settings, self._settings.covered[fleet]
        sd = by_key(self.observation_sd, settings.observation_sds, np.nan)[fleet, covered]
        if (settings.error_correlations[fleet] < 0).all():
            return _noise(mean[covered], sd, settings.error_tails[fleet])
        # The correlation of two ages is the product of those of the neighbouring pairs between them.
        of_neighbours = by_key(self.error_correlation, settings.error_correlations, 0.0)[fleet]
        ages = np.flatnonzero(covered)
        correlation = [[np.prod(of_neighbours[min(i, j) : max(i, j)]) for j in ages] for i in ages]
        return _noise(mean[covered], sd, settings.error_tails[fleet], correlation)

    def _log_catch(self, year: Year, row: Any) -> Any:
        """The log of the catch in numbers that would be reported, by Baranov's equation."""
        settings = self._settings
        caught = year.log_n + np.log(year.own_f) + np.log(dynamics.mean_survival(year.z))
        caught = self._with_plus_group(caught, 0)
        if settings.scaled_years.size:
            scales = by_key(np.log(self.catch_scale), settings.catch_scales, 0.0)
            caught = caught - row[columns("scaled", settings.scaled_years)] @ scales
        return caught

    def _yield(self, year: Year, row: Any) -> Any:
        """The catch of all fleets, in weight."""
        caught = np.exp(year.log_n) * year.f * dynamics.mean_survival(year.z)
        return caught @ self._at_age(row, "catch_weight")

    def _log_available(self, year: Year, row: Any, fleet: int) -> Any:
        """The log of the abundance to which a fleet's index is proportional."""
        kind = self._settings.kinds[fleet]
        if kind in (options.SSB, options.YIELD):
            return np.log(year.spawners.sum() if kind == options.SSB else self._yield(year, row))
        if kind == options.EFFORT:
            return self._with_plus_group(year.log_n + np.log(dynamics.mean_survival(year.z)), fleet)
        present = year.log_n - year.z * row[f"timing[{self._settings.fleets[fleet]}]"]
        if kind == options.TOTAL_BIOMASS:
            return np.log(np.exp(present) @ self._at_age(row, "stock_weight"))
        return self._with_plus_group(present, fleet)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        settings, year = self._settings, self._year(x, row)
        log_catchability = by_key(np.log(self.catchability), settings.catchabilities, 0.0)
        power = by_key(self.catchability_power, settings.powers, 1.0)
        means = {0: self._log_catch(year, row)}
        for fleet in settings.fleets_of(*options.BY_AGE, *options.OF_BIOMASS):
            means[fleet] = log_catchability[fleet] + power[fleet] * self._log_available(year, row, fleet)
        return {tuple(observed_columns(settings, k)): self._errors(mean, k) for k, mean in means.items()}

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        year = self._year(x, row)
        return {
            "ssb": sf.OnLogScale(year.spawners.sum()),
            "fbar": sf.OnLogScale(year.f[self._settings.fbar_ages].mean()),
            "recruits": sf.OnLogScale(np.exp(year.log_n[0])),
        }


def at_age(model: StockModel, fit: sf.Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimated numbers and F, by year and age, without errors."""
    settings, states = model._settings, np.column_stack([table["estimate"] for table in fit.states.values()])
    years, ages = fit.derived["recruits"].index, pd.Index(settings.ages, name="age")
    numbers = np.column_stack([fit.derived["recruits"]["estimate"], np.exp(states[:, 1 : ages.size])])
    f = np.where(settings.f_states < 0, 0.0, np.exp(states[:, ages.size + _renumbered(settings.f_states)]))
    for fleet in settings.fleets_of(options.EFFORT):
        catchability = fit.estimates[fit.estimates.index.str.startswith("catchability[")].to_numpy()
        fished = model._for_older_ages(by_key(catchability, settings.catchabilities, 0.0)[fleet], fleet)
        f += np.outer(model.data[effort_column(settings, fleet)][years], fished)
    return pd.DataFrame(numbers, years, ages), pd.DataFrame(f, years, ages)
