"""A ring of likely states, of which a sampler that builds on a normal approximation covers only an arc."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import ssfilter as sf


class Range(sf.Model):
    """A point that stays where it is. Only its distance from the origin is seen."""

    error_sd = sf.Positive(0.3)
    prior_mean = sf.Real(0.5, fixed=True)

    def initial(self, row):
        return sf.Normal([self.prior_mean, 0.0], 2.0)

    def transition(self, x, row):
        return sf.Exact(x)

    def observation(self, x, row):
        return {"y": sf.Normal(np.sqrt(x @ x), self.error_sd)}


RANGES = pd.DataFrame({"y": 3 + 0.3 * np.random.default_rng(0).normal(size=12)})


def exact_loglik(prior_mean=0.5, error_sd=0.3):
    """The distance has Rice's distribution."""
    r = np.linspace(1, 5, 2001)
    likelihood = stats.norm.pdf(RANGES.y.to_numpy()[:, None], r, error_sd).prod(axis=0)
    return np.log(integrate.trapezoid(stats.rice.pdf(r, prior_mean / 2, scale=2) * likelihood, r))


@pytest.mark.parametrize("engine", ["guided", "bridge"])
@pytest.mark.parametrize("prior_mean", [0.5, 4.0])
def test_a_sampler_says_that_it_cannot_cover_the_ring(engine, prior_mean):
    for seed in range(4):
        with pytest.warns(UserWarning, match="curved ridge"):
            sf.loglik(
                Range(),
                RANGES,
                engine=engine,
                parameters={"prior_mean": prior_mean},
                seed=seed,
                precision=0.2,
            )


def test_an_arc_that_is_nearly_straight_gives_no_doubt():
    far = Range(), RANGES + 300
    found = sf.loglik(*far, engine="guided", parameters={"prior_mean": 303.0})
    assert not found.warnings


def test_a_forward_filter_referees_instead():
    comparison = sf.compare(Range(), RANGES)
    fit = comparison.fits["particle"]
    assert (comparison.referee, comparison.verdicts["guided"].grade) == ("particle", "fails")
    assert fit.loglik == pytest.approx(exact_loglik(error_sd=fit.estimates["error_sd"]), abs=0.15)


def test_two_samplers_on_the_same_arc_do_not_confirm_each_other():
    comparison = sf.compare(Range(), RANGES, engines=["laplace", "guided", "bridge"], budget=5)
    assert comparison.fits["guided"].loglik < exact_loglik() - 0.5
    assert comparison.referee is None and "curved ridge" in comparison.verdicts["laplace"].reason
