"""The structure of a stock model: which ages, states and parameters it has."""

from dataclasses import dataclass

import numpy as np

from ssfilter.results.coded_warnings import CodedWarning

RANDOM_WALK, RICKER, BEVERTON_HOLT = "random-walk", "ricker", "beverton-holt"
#: The models of recruitment, in the order of SAM's codes.
RECRUITMENT = (RANDOM_WALK, RICKER, BEVERTON_HOLT)

INDEPENDENT, EQUAL, DECAYING = "independent", "equal", "ar1"
#: The correlations between the steps of the F states, in the order of SAM's codes.
F_CORRELATION = (INDEPENDENT, EQUAL, DECAYING)

#: The kind of fleet 0, the catch file.
CATCH_FLEET = ""
SURVEY, EFFORT = "survey", "effort"
#: The kinds of a fleet of the survey file that is by age. With `EFFORT`, it also fishes.
BY_AGE = (SURVEY, EFFORT)
SSB, YIELD, TOTAL_BIOMASS = "ssb", "catch", "total-biomass"
#: The kinds of an index of biomass, by what it measures.
OF_BIOMASS = (SSB, YIELD, TOTAL_BIOMASS)

#: In an array of keys, an age that has no such state or parameter.
NO_KEY = -1


# Checkpoints hash the names of this class and of its fields.
@dataclass(frozen=True, eq=False)
class Settings:
    """A stock's configuration, checked against its data.

    As in SAM, a *key* is a whole number that says which state or parameter an age has: ages with equal keys
    share one, and `NO_KEY` means none. Fleet 0 is the catch, and the surveys follow in their order. An index
    of biomass has its keys at the first age.
    """

    #: The model's ages, which are consecutive.
    ages: np.ndarray
    #: Each fleet's name, and its kind.
    fleets: list[str]
    kinds: list[str]
    #: By fleet and age, whether the model uses its observations.
    covered: np.ndarray
    #: By fleet, whether its last age stands for all older fish too. The catch's is the population's.
    plus_groups: np.ndarray
    recruitment: str
    #: By age, the keys of the random walks in log F.
    f_states: np.ndarray
    f_correlation: str
    #: By age, the keys of the sds of the steps in log F, and of the noise in log numbers.
    f_sds: np.ndarray
    number_sds: np.ndarray
    #: Keys by fleet and age. `powers` are those of the numbers, in a density-dependent catchability.
    catchabilities: np.ndarray
    powers: np.ndarray
    observation_sds: np.ndarray
    #: Keys by fleet and pair of neighbouring ages.
    error_correlations: np.ndarray
    #: The years whose catch is misreported by a factor to estimate, and its keys by such year and age.
    scaled_years: np.ndarray
    catch_scales: np.ndarray
    #: By age, whether it is in the mean that is fbar.
    fbar_ages: np.ndarray
    #: The share of Student's t in the steps of F, the noise of each age's numbers, and each fleet's errors.
    f_tails: float
    number_tails: np.ndarray
    error_tails: np.ndarray
    warnings: list[CodedWarning]
    #: The first and the last year. None leaves them to the data.
    years: tuple[int, int] | None = None

    @property
    def fished(self) -> np.ndarray:
        """By age, whether any fleet catches it."""
        fished = self.f_states >= 0
        for fleet in self.fleets_of(EFFORT):
            covered = self.covered[fleet]
            if self.plus_groups[fleet]:  # it catches all older fish too
                covered = np.maximum.accumulate(covered)
            fished = fished | covered
        return fished

    def fleets_of(self, *kinds: str) -> list[int]:
        """The numbers of the fleets of these kinds that the model uses."""
        return [fleet for fleet, kind in enumerate(self.kinds) if kind in kinds and self.covered[fleet].any()]

    @property
    def lag(self) -> int | None:
        """The years from spawning to recruitment. None if recruits do not depend on spawners."""
        return None if self.recruitment == RANDOM_WALK else int(self.ages[0])

    def label(self, fleet: int, age: int | np.integer) -> str:
        """The label "FLEET,AGE" for the age at this position. An index of biomass has only its name."""
        if self.kinds[fleet] in OF_BIOMASS:
            return self.fleets[fleet]
        return f"{self.fleets[fleet]},{self.ages[age]}"
