"""Counts at the ends of their range: certain zeros, and counts so large that rounding matters."""

import math
from decimal import Decimal, getcontext

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ssfilter as sf
from ssfilter.engines.registry import ENGINES

FAMILIES = {
    "poisson": lambda model, x, effort: sf.Poisson(effort * np.exp(x)),
    "offset": lambda model, x, effort: sf.Poisson(np.exp(x + model.power * np.log(effort))),
    "power": lambda model, x, effort: sf.NegativeBinomial(effort**model.power * np.exp(x) / 2, 5.0),
    "binomial": lambda model, x, effort: sf.Binomial(effort, special.expit(x)),
    "removal": lambda model, x, effort: sf.Binomial(50, 1 - np.exp(-effort * np.exp(x) / 50)),
    "dispersed": lambda model, x, effort: sf.NegativeBinomial(effort * np.exp(x), 500 * model.power),
    "background": lambda model, x, effort: sf.Poisson(effort * np.exp(x) + model.power),
}


class Counts(sf.Model):
    sd = sf.Positive(0.3)
    power = sf.Real(1.0, fixed=True)

    def __init__(self, family):
        self.family = family

    def initial(self, row):
        return sf.Diffuse(guess=np.log((row.y + 0.5) / row.effort))

    def transition(self, x, row):
        return sf.Normal(x, self.sd)

    def observation(self, x, row):
        return {"y": FAMILIES[self.family](self, x, row.effort)}


EFFORT = np.where(np.isin(np.arange(20), [4, 5, 17]), 0, 20)
ZEROS = pd.DataFrame({"y": np.random.default_rng(0).binomial(EFFORT, 0.4), "effort": EFFORT})
ZEROS.loc[9, "y"] = 0  # this one is an observation
GAPS = ZEROS.assign(y=ZEROS.y.mask(EFFORT == 0))


@pytest.mark.parametrize(
    ("family", "engine"),
    [*(("poisson", x) for x in ENGINES), *((x, "ekf") for x in ("offset", "power", "binomial", "removal"))],
)
def test_a_zero_without_exposure_is_no_observation(family, engine):
    ours, theirs = (sf.loglik(Counts(family), data, engine=engine).loglik for data in (ZEROS, GAPS))
    assert ours == theirs


def test_such_a_zero_has_no_residual_and_still_allows_a_comparison():
    without, background = (sf.fit(Counts(family), ZEROS) for family in ("poisson", "background"))
    assert (without.observations, background.observations) == (17, 20)
    assert sf.residuals(without).table.y.isna().to_numpy().nonzero()[0].tolist() == [0, 4, 5, 17]
    assert len(sf.aic_table({"without": without, "background": background})) == 2


def test_a_count_without_exposure_is_still_impossible():
    with pytest.raises(sf.InputError, match="row 4"):
        sf.loglik(Counts("poisson"), ZEROS.assign(y=ZEROS.y + 1))


def exact_log_probability(count, rate):
    getcontext().prec = 50
    y, mean = Decimal(count), Decimal(rate)
    if count < 100:
        log_factorial = Decimal(math.factorial(count)).ln()
    else:
        series = 1 / (12 * y) - 1 / (360 * y**3) + 1 / (1260 * y**5)
        log_factorial = y * y.ln() - y + (2 * Decimal(math.pi) * y).ln() / 2 + series
    return float(y * mean.ln() - mean - log_factorial)


@pytest.mark.parametrize("count", [0, 1, 9, 10, 11, 300, 10**5, 10**8, 10**10, 10**12])
def test_a_poisson_probability_keeps_its_digits(count):
    sd = math.sqrt(count)
    for rate in (
        count + 0.5,
        count + 2 * sd + 0.1,
        1.0049 * count + 1e-9,
        1.0051 * count + 1e-9,
        count / 3 + 1,
    ):
        found = sf.Poisson(rate).log_density(np.array([float(count)]))[0]
        assert found == pytest.approx(exact_log_probability(count, rate), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("family", ["poisson", "binomial", "dispersed"])
@pytest.mark.parametrize("size", [1e8, 1e10, 1e12])
def test_vast_counts_converge(family, size):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.normal(0, 0.1, 60).cumsum()
        counts = {
            "poisson": rng.poisson(size * np.exp(x)),
            "binomial": rng.binomial(int(size), special.expit(x)),
            "dispersed": rng.poisson(size * np.exp(x) * rng.gamma(500, 1 / 500, 60)),
        }
        fit = sf.fit(Counts(family), pd.DataFrame({"y": counts[family], "effort": size}))
        assert fit.converged
        # Without overdispersion, the counts show the states almost exactly.
        tolerance = 0.25 if family == "dispersed" else 2e-3
        assert fit.estimates["sd"] == pytest.approx(np.sqrt(np.mean(np.diff(x) ** 2)), rel=tolerance)
