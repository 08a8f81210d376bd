"""The structure of a stock model: which ages, fleets, states and parameters it has.

As in SAM, a *key* is a whole number that says which state or parameter an age has: ages with equal keys share
one, also across fleets, and `NO_KEY` means none. A fleet without ages has its keys at the first age.
"""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ssfilter.fisheries.data.catch_fleets import CATCH
from ssfilter.io.toml import Section
from ssfilter.results.coded_warnings import CodedWarning

RANDOM_WALK, CONSTANT, AUTOREGRESSIVE = "random-walk", "constant", "ar1"
RICKER, BEVERTON_HOLT, HOCKEY_STICK = "ricker", "beverton-holt", "hockey-stick"
#: The models of recruitment that a configuration can name.
RECRUITMENT = (RANDOM_WALK, RICKER, BEVERTON_HOLT, HOCKEY_STICK, CONSTANT, AUTOREGRESSIVE)
#: That of a subclass of `StockModel` with a curve of its own.
OWN_CURVE = "own"
_CURVES = (RICKER, BEVERTON_HOLT, HOCKEY_STICK, OWN_CURVE)

MEDIAN, MEAN, MODE = "median", "mean", "mode"
#: What the expected numbers are of their log-normal distribution, in the order of SAM's codes.
CENTRES = (MEDIAN, MEAN, MODE)

INDEPENDENT, EQUAL, DECAYING, SEPARABLE, PARALLEL = "independent", "equal", "ar1", "separable", "parallel"
#: How the steps of a fleet's F states are related, in the order of SAM's codes.
F_CORRELATION = (INDEPENDENT, EQUAL, DECAYING, SEPARABLE, PARALLEL)

# The kinds of fleet.
CATCH_FLEET, SUM_OF_CATCHES, TAG_FLEET = "catch-fleet", "sum-of-catches", "tags"
#: With `EFFORT`, a fleet of the survey file also fishes. The columns of a `COMPONENT` are periods.
SURVEY, EFFORT, COMPONENT = "survey", "effort", "component"
BY_AGE = (SURVEY, EFFORT)
SSB, YIELD, TOTAL_BIOMASS, EXPLOITABLE_BIOMASS = "ssb", "catch", "total-biomass", "exploitable-biomass"
TOTAL_NUMBERS, FBAR = "total-numbers", "fbar"
REPORTED_CATCH, REPORTED_LANDINGS = "reported-catch", "reported-landings"
#: The indices that are a weight caught. They have no catchability, and take their errors from the catch's.
REPORTED = (REPORTED_CATCH, REPORTED_LANDINGS)
#: The kinds of an index without ages, by what it measures.
WITHOUT_AGES = (SSB, YIELD, TOTAL_BIOMASS, EXPLOITABLE_BIOMASS, TOTAL_NUMBERS, FBAR, *REPORTED)
#: The kinds whose observations are numbers at age.
AT_AGE = (CATCH_FLEET, SUM_OF_CATCHES, *BY_AGE)

#: The tables that may be a process.
BIOLOGY = ("stock_weight", "catch_weight", "maturity", "natural_mortality")

#: In an array of keys, an age that has no such state or parameter.
NO_KEY = -1


@dataclass(frozen=True, eq=False)
class Fishing:
    """A catch fleet's fishing mortality."""

    #: By age, the keys of its states of log F, and of the sds of their steps.
    states: np.ndarray
    sds: np.ndarray
    correlation: str

    @property
    def first_ages(self) -> np.ndarray:
        """For each state, the position of the youngest age that has it."""
        return np.array([(self.states == key).argmax() for key in np.unique(self.states[self.states >= 0])])


@dataclass(frozen=True, eq=False)
class Fleet:
    """One source of observations. Its arrays are by the model's ages, and hold keys unless they say not."""

    name: str
    kind: str
    #: Whether the model uses its observations.
    covered: np.ndarray
    catchabilities: np.ndarray
    #: The powers of what it measures, in a density-dependent catchability.
    powers: np.ndarray
    sds: np.ndarray
    #: The powers of the prediction, where the variance is linked to that.
    variance_powers: np.ndarray
    #: By pair of neighbouring ages.
    correlations: np.ndarray
    #: Of a `COMPONENT` after the first, the sd of the steps in its log ratio to the first.
    share_sds: np.ndarray
    #: Whether its last age stands for all older fish too.
    plus_group: bool = False
    #: The share of Student's t in its errors.
    tails: float = 0.0
    #: Whether its errors have any correlation matrix.
    is_unstructured: bool = False
    #: Whether its errors are those of its proportions at age and of its total.
    as_proportions: bool = False
    #: By year and age, the key of a factor on that one observation's sd.
    extra_sds: dict[tuple[int, int], int] = field(default_factory=dict)
    #: Its rows of weights, as `data.weights` lays them out; and any files of them, by "weight" or "cv".
    weights: pd.DataFrame | None = None
    weight_files: dict[str, Path] = field(default_factory=dict)
    weights_are_variances: bool = False
    fishing: Fishing | None = None

    @classmethod
    def without_keys(cls, name: str, kind: str, covered: np.ndarray) -> "Fleet":
        none = np.full(covered.size, NO_KEY)
        return cls(name, kind, covered, none, none, none, none, correlations=none[1:], share_sds=none)

    def unused(self) -> "Fleet":
        return replace(
            Fleet.without_keys(self.name, self.kind, self.covered & False), plus_group=self.plus_group
        )

    @property
    def is_used(self) -> bool:
        return bool(self.covered.any())

    @property
    def owner(self) -> str | None:
        """Its name, if it is one of several catch fleets, which have their own weights. Else None."""
        return self.name if self.kind == CATCH_FLEET and self.name != CATCH else None

    @property
    def fished(self) -> np.ndarray:
        """By age, whether it catches any."""
        if self.fishing:
            return self.fishing.states >= 0
        if self.kind != EFFORT:
            return self.covered & False
        return np.maximum.accumulate(self.covered) if self.plus_group else self.covered

    def label(self, age: int | np.integer) -> str:
        """The label "FLEET,AGE". A fleet without ages has only its name."""
        return f"{self.name},{age}" if self.kind in AT_AGE else self.name


@dataclass(frozen=True, eq=False)
class BiologyProcess:
    """A table of `BIOLOGY` that is taken as observations of a Gaussian field."""

    kind: str
    #: `Fleet.owner`, for the catch weights of one of several fleets.
    owner: str | None
    #: By age, the keys of the field's levels, and of the sds of the table's errors. Maturity has no sds.
    levels: np.ndarray
    sds: np.ndarray
    #: Whether the oldest age has a link of its own between years.
    links_oldest_age: bool


@dataclass(frozen=True, eq=False)
class Settings:
    """A stock's configuration, checked against its data."""

    #: The model's ages, which are consecutive.
    ages: np.ndarray
    #: In SAM's order: catch fleets, surveys, any sum of catches, and any tags.
    fleets: list[Fleet]
    #: Whether the oldest age holds all older fish too.
    plus_group: bool
    recruitment: str
    #: By age, the keys of the sds of the noise in log numbers, and the share of Student's t in it.
    number_sds: np.ndarray
    number_tails: np.ndarray
    #: That share in the steps of F.
    f_tails: float
    #: The years whose catch is misreported by a factor to estimate, and its keys by such year and age.
    scaled_years: np.ndarray
    catch_scales: np.ndarray
    #: By age, whether it is in the mean that is fbar.
    fbar_ages: np.ndarray
    warnings: list[CodedWarning]
    #: The first and the last year. None leaves them to the data.
    years: tuple[int, int] | None = None
    #: With `CONSTANT` recruitment, the years after which a new level begins.
    recruit_breaks: tuple[int, ...] = ()
    #: One of `CENTRES` for recruits, and one for older fish.
    centres: tuple[str, str] = (MEDIAN, MEDIAN)
    #: Whether the first year's states have estimated means. If not, they are diffuse.
    estimates_first_year: bool = False
    processes: tuple[BiologyProcess, ...] = ()
    #: The table of priors, as it was given. Only the model knows the parameters that it may name.
    priors: Section | None = None

    def fleets_of(self, *kinds: str) -> list[Fleet]:
        """The fleets of these kinds that the model uses."""
        return [fleet for fleet in self.fleets if fleet.kind in kinds and fleet.is_used]

    @property
    def catch_fleets(self) -> list[Fleet]:
        return [fleet for fleet in self.fleets if fleet.kind == CATCH_FLEET]

    @property
    def fishing_fleets(self) -> list[Fleet]:
        """Those with F states, and then those with effort."""
        return [*self.catch_fleets, *self.fleets_of(EFFORT)]

    @property
    def fished(self) -> np.ndarray:
        """By age, whether any fleet catches it."""
        return np.logical_or.reduce([fleet.fished for fleet in self.fishing_fleets])

    def fished_by_owner(self) -> dict[str | None, np.ndarray]:
        """For each `Fleet.owner` of catch weights, the ages at which they are needed."""
        fished: dict[str | None, np.ndarray] = {}
        for fleet in self.fishing_fleets:
            fished[fleet.owner] = fished.get(fleet.owner, False) | fleet.fished
        return fished

    def process_of(self, kind: str, owner: str | None = None) -> BiologyProcess | None:
        return next((one for one in self.processes if (one.kind, one.owner) == (kind, owner)), None)

    @property
    def lag(self) -> int | None:
        """The years from spawning to recruitment. None if recruits do not depend on spawners."""
        return int(self.ages[0]) if self.recruitment in _CURVES else None
