"""Ready-made models whose states are regimes or counts. They are written as a user would write them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import ssfilter as sf
from ssfilter.catalog.arguments import true_or_false, whole
from ssfilter.catalog.series import SeriesModel

_MOST_REGIMES, _LLOYD_STEPS = 20, 10
# Keeps a report possible where no one is infected, as a false one is.
_FALSE_REPORTS = 1e-6


def _clusters(values: np.ndarray, count: int) -> np.ndarray:
    """Each value's cluster, numbered from the lowest, by Lloyd's k-means from groups of equal size."""
    clusters = values.argsort().argsort() * count // values.size
    for _ in range(_LLOYD_STEPS):
        means = np.bincount(clusters, values) / np.bincount(clusters)
        nearest = np.searchsorted((means[1:] + means[:-1]) / 2, values)
        if np.bincount(nearest, minlength=count).min() < 2 or np.array_equal(nearest, clusters):
            break
        clusters = nearest
    return clusters


class MarkovSwitching(SeriesModel):
    """A hidden Markov model: the series has a mean for each of a few regimes, between which it switches.

        x[t] ~ Categorical(transition_matrix[x[t - 1]])
        y[t] ~ Normal(mean[x[t]], sd)

    The first regime has the chain's stationary distribution. A fit gives each regime's `probabilities` and
    the `likeliest_path`. The regimes start in order of their means.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the observed column.
    regimes : int, default 2
        Their number.
    switching_sd : bool, default False
        Whether each regime has its own sd.

    Attributes
    ----------
    transition_matrix : TransitionMatrix
        The probability of each regime, by the regime before.
    mean : Real
        The mean in each regime.
    sd : Positive
        The standard deviation around it.

    Examples
    --------
    >>> import ssfilter as sf
    >>> fit = sf.fit(sf.catalog.MarkovSwitching("volume"), sf.catalog.nile())
    >>> fit.probabilities["regime"].loc[1897:1900, 0].round(1).tolist()
    [0.1, 0.2, 1.0, 1.0]
    """

    name = "markov-switching"
    state_names = ("regime",)

    def __init__(self, column: Hashable = "y", *, regimes: int = 2, switching_sd: bool = False) -> None:
        super().__init__(column)
        self.regimes = whole("regimes", regimes, 2, _MOST_REGIMES)
        self.switching_sd = true_or_false("switching_sd", switching_sd)
        count = self.regimes
        self.transition_matrix: Any = sf.TransitionMatrix(np.where(np.eye(count), 0.9, 0.1 / (count - 1)))
        self.mean: Any = sf.Real(np.arange(count))
        self.sd: Any = sf.Positive(np.full(count, 0.5) if switching_sd else 0.5)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        # From a clustering of the values: the clusters' means and spread, and the moves between them.
        values, count = data[self.column].to_numpy(), self.regimes
        values = values[~np.isnan(values)]
        if values.size < 2 * count:
            return {}
        clusters = _clusters(values, count)
        sizes = np.bincount(clusters, minlength=count)
        means = np.bincount(clusters, values) / sizes
        if self.switching_sd:
            # Regimes may then differ in spread alone, so the start leans less on their levels.
            return {"mean": (means + values.mean()) / 2, "sd": values.std() * np.geomspace(0.5, 1.2, count)}
        moves = (
            np.bincount(clusters[:-1] * count + clusters[1:], minlength=count**2).reshape(count, count) + 0.5
        )
        matrix = moves / moves.sum(axis=1, keepdims=True)
        return {"mean": means, "sd": (values - means[clusters]).std(), "transition_matrix": matrix}

    def initial(self, row: Any) -> Any:
        return sf.Categorical(sf.stationary_distribution(self.transition_matrix))

    def transition(self, x: Any, row: Any) -> Any:
        return sf.Categorical(self.transition_matrix[x])

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {self.column: sf.Normal(self.mean[x], self.sd[x] if self.switching_sd else self.sd)}


class SIR(SeriesModel):
    """An epidemic in a closed population of whole people, who are susceptible, infected or recovered.

    In each sub-step of length dt, with S susceptible and I infected:

        infections ~ Binomial(S, 1 - exp(-contact I dt / population))
        recoveries ~ Binomial(I, 1 - exp(-recovery dt))

    The reports are Poisson, with the mean `reporting` times I. The epidemic begins at the first row, so add
    an empty row if it began before the first report. The rows may be at any times. A fit reports contact /
    recovery as the derived quantity `reproduction_number`.

    Parameters
    ----------
    column : hashable, default "y"
        The name of the column of reports.
    population : int
        The number of people. It must be given.
    infected : int, default 1
        How many of them are infected at the first row. The rest are susceptible.
    steps : int, default 12
        The sub-steps in one unit of time, which for dates is a day.
    incidence : bool, default False
        Whether the reports are of the new cases since the row before, and not of all who are infected. The
        state then has `cases` as a third element.
    overdispersed : bool, default False
        Whether the reports are negative binomial, with a parameter `dispersion`.

    Attributes
    ----------
    contact, recovery : Positive
        The rates, for one unit of time, at which an infected person infects others and recovers.
    reporting : Between
        The share that is reported.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.catalog.SIR(population=500, infected=5)
    >>> states = sf.simulate(model, 30, seed=1).states
    >>> states.iloc[0].to_dict(), bool(states["susceptible"].is_monotonic_decreasing)
    ({'susceptible': 495.0, 'infected': 5.0}, True)
    """

    name = "sir"
    contact = sf.Positive(1.5)
    recovery = sf.Positive(0.5)
    reporting = sf.Between(0.0, 1.0, 0.8)

    def __init__(
        self,
        column: Hashable = "y",
        *,
        population: int | None = None,
        infected: int = 1,
        steps: int = 12,
        incidence: bool = False,
        overdispersed: bool = False,
    ) -> None:
        super().__init__(column)
        if population is None:
            raise sf.InputError(
                "The model sir needs the number of people, such as population=763. On the command line, "
                "that is --option population=763."
            )
        self.population = whole("population", population, 1, 1e12)
        self.infected = whole("infected", infected, 1, self.population)
        self.steps = whole("steps", steps, 1, 10_000)
        self.incidence = true_or_false("incidence", incidence)
        self.overdispersed = true_or_false("overdispersed", overdispersed)
        self.state_names = ("susceptible", "infected", "cases")[: 3 if incidence else 2]
        if overdispersed:
            self.dispersion: Any = sf.Positive(10.0)

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        # The rates with which an epidemic of reproduction number 3 peaks when the reports do.
        if data.index.nlevels > 1:
            data = pd.DataFrame(data.xs(data.index[0][:-1]))
        reports, times = data[self.column].to_numpy(), data.index
        if isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        peak = int(np.nan_to_num(reports).argmax())
        to_peak = data["elapsed"].iloc[1 : peak + 1].sum() if "elapsed" in data else times[peak] - times[0]
        to_peak = to_peak / pd.Timedelta(days=1) if isinstance(to_peak, pd.Timedelta) else to_peak
        if not to_peak > 0:
            return {}
        growth = np.log(1 + self.population / self.infected) / to_peak
        ill = np.nansum(reports) / 0.94 if self.incidence else reports[peak] / 0.3
        return {
            "contact": 1.5 * growth,
            "recovery": 0.5 * growth,
            "reporting": min(ill / self.population, 0.9),
        }

    def initial(self, row: Any) -> Any:
        return sf.Exact(
            [self.population - self.infected, self.infected, self.infected][: 3 if self.incidence else 2]
        )

    def transition(self, x: Any, row: Any) -> Any:
        def step(x: Any, dt: Any, draw: Any) -> Any:
            infections = draw(sf.Binomial(x[0], -np.expm1(-self.contact * dt / self.population * x[1])))
            recoveries = draw(sf.Binomial(x[1], -np.expm1(-self.recovery * dt)))
            return [
                x[0] - infections,
                x[1] + infections - recoveries,
                *(cases + infections for cases in x[2:]),
            ]

        steps = np.ceil(row.elapsed * self.steps - 1e-6)  # times such as 0.1 and 0.3 are rounded
        return sf.Simulated(step, x, row.elapsed, steps, accumulators=[2] if self.incidence else [])

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        mean = self.reporting * x[-1] + _FALSE_REPORTS
        return {
            self.column: sf.NegativeBinomial(mean, self.dispersion)
            if self.overdispersed
            else sf.Poisson(mean)
        }

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        return {"reproduction_number": sf.OnLogScale(self.contact / self.recovery)}


class NMixture(SeriesModel):
    """An open population that is counted with imperfect detection (Dail and Madsen 2011).

        x[0] ~ Poisson(initial_abundance)
        x[t] = Binomial(x[t - 1], survival) + Poisson(recruitment)
        y[t] ~ Binomial(x[t], detection)

    It is meant for a panel of sites. Several counts of one population, in as many columns, tell detection
    from abundance far better than one does.

    Parameters
    ----------
    column : hashable or list, default "y"
        The name of the column of counts, or a list of those of repeated visits.

    Attributes
    ----------
    initial_abundance, recruitment : Positive
        The mean number at the first row, and the mean number of arrivals in a step.
    survival, detection : Between
        The probabilities that an individual stays for another step, and that a visit counts it.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.catalog.NMixture(["first", "second"])
    >>> counts = sf.simulate(model, 60, seed=1).data
    >>> fit = sf.fit(model, counts)
    >>> fit.engine, bool((fit.states["abundance"]["low"] >= counts.max(axis=1)).all())
    ('grid', True)
    """

    name = "n-mixture"
    state_names = ("abundance",)
    takes_several_columns = True
    initial_abundance = sf.Positive(10.0)
    survival = sf.Between(0.0, 1.0, 0.6)
    recruitment = sf.Positive(4.0)
    detection = sf.Between(0.0, 1.0, 0.5)

    def __init__(self, column: Hashable | Sequence[Hashable] = "y") -> None:
        self.columns = list(column) if isinstance(column, list | tuple) else [column]
        if not self.columns:
            raise sf.InputError("The model n-mixture needs at least one column of counts.")
        super().__init__(self.columns[0])

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        abundance = data[self.columns].stack().mean() / 0.5
        return {"initial_abundance": abundance, "recruitment": 0.4 * abundance}

    def initial(self, row: Any) -> Any:
        return sf.Poisson(self.initial_abundance)

    def transition(self, x: Any, row: Any) -> Any:
        def step(x: Any, dt: Any, draw: Any) -> Any:
            return draw(sf.Binomial(x, self.survival)) + draw(sf.Poisson(self.recruitment))

        return sf.Simulated(step, x)

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        return {column: sf.Binomial(x, self.detection) for column in self.columns}
