"""The compiled loop that fishes a stock for many years, at many values of fbar side by side.

All those values meet the same random numbers. They are the last axis of every array, so that the loops over
them, and their exponentials, run on the processor's vectors.
"""

import math
from typing import NamedTuple

import numpy as np

from ssfilter.compiler.definitions.exponential import exponential
from ssfilter.engines.kernel_calls import kernel_caller
from ssfilter.engines.native import jit, jit_without_allocation
from ssfilter.fisheries.config.settings import BEVERTON_HOLT, RICKER
from ssfilter.fisheries.dynamics import LEAST_Z
from ssfilter.fisheries.msy.recruitment_curves import CURVES, MODEL, Curves

_RICKER, _BEVERTON_HOLT, _MODEL = (CURVES.index(form) for form in (RICKER, BEVERTON_HOLT, MODEL))
# A collapsed stock stays above this, since arithmetic on subnormal numbers is slow.
_FEWEST_RECRUITS = 1e-100
# A kernel may read and write a whole vector beyond its last lane.
_PADDING = 64

_call_exponential = kernel_caller(exponential)


class Population(NamedTuple):
    """What does not change between runs. Ages are the last axis."""

    #: By year of biology.
    natural_mortality: np.ndarray
    spawning_weight: np.ndarray
    f_before_spawning: np.ndarray
    #: By year of selection: F over fbar.
    selection: np.ndarray
    #: By both: the weight caught, and landed, for each fish caught.
    catch_weight: np.ndarray
    landed_weight: np.ndarray
    first_numbers: np.ndarray
    recruit_age: int
    plus_group: bool
    #: The fitted model's own curve, as log recruits at evenly spaced values of log SSB.
    curve_log_ssb: np.ndarray
    curve_log_recruits: np.ndarray


class Noise(NamedTuple):
    """By run and year."""

    #: Factors on the curve's recruits, and on the intended F.
    recruits: np.ndarray
    advice: np.ndarray
    #: Which of the population's years are drawn.
    biology_year: np.ndarray
    selection_year: np.ndarray


class Outcomes(NamedTuple):
    """By fbar, run and kept year. The kept years are the last."""

    ssb: np.ndarray
    catch: np.ndarray
    landings: np.ndarray


@jit_without_allocation
def _model_recruits(population: Population, ssb: float) -> float:
    """By linear interpolation, which goes on beyond the table's ends."""
    grid, logs = population.curve_log_ssb, population.curve_log_recruits
    place = (math.log(max(ssb, _FEWEST_RECRUITS)) - grid[0]) / (grid[1] - grid[0])
    below = min(max(int(place), 0), grid.size - 2)
    return math.exp(logs[below] + (place - below) * (logs[below + 1] - logs[below]))


@jit_without_allocation
def _recruit(
    population: Population, curves: Curves, run: int, factor: float, ssb: np.ndarray, recruits: np.ndarray
) -> None:
    form, slope, scale = curves.form[run], curves.slope[run], curves.scale[run]
    for lane in range(ssb.size):
        if form == _RICKER:
            expected = slope * ssb[lane] * math.exp(-ssb[lane] / scale)
        elif form == _BEVERTON_HOLT:
            expected = slope * ssb[lane] / (1 + ssb[lane] / scale)
        elif form == _MODEL:
            expected = _model_recruits(population, ssb[lane])
        else:
            expected = slope * min(ssb[lane], scale)
        recruits[lane] = max(factor * expected, _FEWEST_RECRUITS)


@jit_without_allocation
def _survive(
    kernel: int, rates: np.ndarray, fbar: np.ndarray, scratch: np.ndarray, survival: np.ndarray
) -> None:
    """Fill `survival`, which is flat by age and lane, with exp(-fbar rates[0] - rates[1])."""
    lanes, ages = fbar.size, rates.shape[1]
    for age in range(ages):
        exponents, per_fbar, constant = scratch[age * lanes :], rates[0, age], rates[1, age]
        for lane in range(lanes):
            exponents[lane] = -fbar[lane] * per_fbar - constant
    scratch[-1] = 0.0
    _call_exponential(
        kernel, ages * lanes, survival.size, largest=scratch[-1:], log_weight=scratch, out=survival
    )


@jit_without_allocation
def _spawn(numbers: np.ndarray, weight: np.ndarray, survival: np.ndarray, ssb: np.ndarray) -> None:
    lanes = ssb.size
    for lane in range(lanes):
        ssb[lane] = 0.0
    for age in range(weight.size):
        alive, surviving, each = numbers[age], survival[age * lanes :], weight[age]
        for lane in range(lanes):
            ssb[lane] += alive[lane] * surviving[lane] * each


@jit_without_allocation
def _weight_caught(
    numbers: np.ndarray,
    rates: np.ndarray,
    fbar: np.ndarray,
    survival: np.ndarray,
    weight: np.ndarray,
    total: np.ndarray,
) -> None:
    """By Baranov's equation, with `rates` and `survival` as `_survive` has them for the whole year."""
    lanes = fbar.size
    for lane in range(lanes):
        total[lane] = 0.0
    for age in range(weight.size):
        alive, surviving, each = numbers[age], survival[age * lanes :], weight[age]
        selection, mortality = rates[0, age], rates[1, age]
        for lane in range(lanes):
            f = fbar[lane] * selection
            total[lane] += each * alive[lane] * (1 - surviving[lane]) * f / max(f + mortality, LEAST_Z)


@jit_without_allocation
def _grow_older(numbers: np.ndarray, survival: np.ndarray, plus_group: bool) -> None:
    """The first age is left empty."""
    ages, lanes = numbers.shape
    oldest, surviving = numbers[ages - 1], survival[(ages - 1) * lanes :]
    for lane in range(lanes):
        oldest[lane] = oldest[lane] * surviving[lane] if plus_group else 0.0
    for age in range(ages - 2, -1, -1):
        younger, older, surviving = numbers[age], numbers[age + 1], survival[age * lanes :]
        for lane in range(lanes):
            older[lane] += younger[lane] * surviving[lane]
            younger[lane] = 0.0


@jit
def fish(
    kernel: int,
    population: Population,
    curves: Curves,
    noise: Noise,
    intended: np.ndarray,
    trigger: float,
    runs: tuple[int, int],
    outcomes: Outcomes,
) -> None:
    """Fill the outcomes of the `runs` from the first until the second. `kernel` is the exponential's address.

    Below any `trigger`, the `intended` fbar falls in proportion to the SSB that last year's F would leave.
    """
    ages, lanes, lag = population.first_numbers.size, intended.size, population.recruit_age
    years, kept = noise.recruits.shape[1], outcomes.ssb.shape[2]
    numbers, earlier_ssb = np.empty((ages, lanes)), np.empty((lag + 1, lanes))
    fbar, caught = np.empty(lanes), np.empty(lanes)
    size = ages * lanes + _PADDING
    scratch, survival, until_spawning = np.zeros(size), np.zeros(size), np.ones(size)
    whole_year, before_spawning = np.zeros((2, ages)), np.zeros((2, ages))
    is_fished_before_spawning = population.f_before_spawning.any()
    for run in range(runs[0], runs[1]):
        for lane in range(lanes):
            fbar[lane] = intended[lane]
            for age in range(ages):
                numbers[age, lane] = population.first_numbers[age]
        for year in range(years):
            of_biology, of_selection = noise.biology_year[run, year], noise.selection_year[run, year]
            weight, ssb = population.spawning_weight[of_biology], earlier_ssb[year % (lag + 1)]
            for age in range(ages):
                whole_year[0, age] = population.selection[of_selection, age]
                whole_year[1, age] = population.natural_mortality[of_biology, age]
                before_spawning[0, age] = whole_year[0, age] * population.f_before_spawning[of_biology, age]
            if lag > 0 and year > 0:
                parents = earlier_ssb[max(year - lag, 0) % (lag + 1)]
                _recruit(population, curves, run, noise.recruits[run, year], parents, numbers[0])
            if trigger > 0:
                if is_fished_before_spawning:
                    _survive(kernel, before_spawning, fbar, scratch, until_spawning)
                _spawn(numbers, weight, until_spawning, ssb)
            for lane in range(lanes):
                share = min(ssb[lane] / trigger, 1.0) if trigger > 0 else 1.0
                fbar[lane] = intended[lane] * share * noise.advice[run, year]
            if is_fished_before_spawning:
                _survive(kernel, before_spawning, fbar, scratch, until_spawning)
            _spawn(numbers, weight, until_spawning, ssb)
            if lag == 0 and year > 0:  # the first age was empty, so it is not among its own parents
                _recruit(population, curves, run, noise.recruits[run, year], ssb, numbers[0])
                for lane in range(lanes):
                    ssb[lane] += numbers[0, lane] * until_spawning[lane] * weight[0]
            _survive(kernel, whole_year, fbar, scratch, survival)
            at = year - (years - kept)
            if at >= 0:
                weight = population.catch_weight[of_biology, of_selection]
                _weight_caught(numbers, whole_year, fbar, survival, weight, caught)
                for lane in range(lanes):
                    outcomes.ssb[lane, run, at], outcomes.catch[lane, run, at] = ssb[lane], caught[lane]
                weight = population.landed_weight[of_biology, of_selection]
                _weight_caught(numbers, whole_year, fbar, survival, weight, caught)
                for lane in range(lanes):
                    outcomes.landings[lane, run, at] = caught[lane]
            _grow_older(numbers, survival, population.plus_group)
