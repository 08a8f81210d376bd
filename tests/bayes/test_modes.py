"""Posteriors with several modes, of the parameters or of the states."""

import numpy as np
import pandas as pd
import pytest
from posterior_cases import Mean, Weather, check, codes
from posterior_truths import (
    autoregression,
    filtered_on_grid,
    integrated,
    midpoints,
)
from scipy import special, stats

import ssfilter as sf
from ssfilter.bayes.sampler import Sampler
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare
from ssfilter.model.base import declared_parameters
from ssfilter.results.coded_warnings import Code


class Squared(Mean):
    """Two modes of the parameter, whose prior makes them unequal."""

    mean = sf.Real(1.0, prior=sf.Normal(0.5, 2.0))

    def observation(self, x, row):
        return {"y": sf.Normal(x - self.mean + self.mean**2, 0.5)}


@pytest.mark.parametrize("seed", range(3))
def test_two_modes_of_a_parameter_get_their_shares(seed):
    y = np.random.default_rng(0).normal(2.0, 1.1, 40)
    means, width = midpoints(-3, 3, 600)
    terms = stats.norm.logpdf(y, means[:, None] ** 2, 1.25**0.5).sum(axis=1) + stats.norm.logpdf(
        means, 0.5, 2
    )
    log_evidence, weights, mean, sd = integrated(means[:, None], terms + width)
    result = sf.posterior(Squared(), pd.DataFrame({"y": y}), seed=seed)
    check(result, log_evidence, mean, sd)
    assert result.chance("mean > 0") == pytest.approx(weights @ (means > 0), abs=0.04)
    assert codes(result) == {Code.OTHER_MAXIMA}


class Mirror(sf.Model):
    """The data cannot tell a state from its negative, so Laplace sees a small part of the likelihood."""

    sd = sf.Positive(1.5, prior=sf.LogNormal(0.3, 0.4))

    def initial(self, row):
        return sf.Normal(0.3, self.sd)

    def transition(self, x, row):
        return sf.Normal(0.3 + 0.5 * x, self.sd)

    def observation(self, x, row):
        return {"y": sf.Normal(x**2, 1.0)}


@pytest.mark.slow
def test_several_modes_of_the_states_bring_in_the_bootstrap_filter():
    rng, grid = np.random.default_rng(1), np.linspace(-7, 7, 561)
    y = autoregression(rng, 12, 0.6, 0.5, 1.5) ** 2 + rng.normal(size=12)
    sds, width = midpoints(0.3, 4.5, 60)
    step, densities = grid[1] - grid[0], stats.norm.pdf(y[:, None], grid**2)
    logliks = [
        filtered_on_grid(
            step * stats.norm.pdf(grid, 0.3, sd),
            step * stats.norm.pdf(grid, 0.3 + 0.5 * grid[:, None], sd),
            densities,
        )[0]
        for sd in sds
    ]
    log_evidence, _, mean, sd = integrated(
        sds[:, None], logliks + stats.lognorm.logpdf(sds, 0.4, 0, np.e**0.3) + width
    )
    result = sf.posterior(Mirror(), pd.DataFrame({"y": y}))
    check(result, log_evidence, mean, sd)
    assert (result.engine, codes(result)) == ("particle", {Code.FELL_BACK})
    with pytest.warns(UserWarning, match="cannot be trusted"):
        named = sf.posterior(Mirror(), pd.DataFrame({"y": y}), engine="guided", draws=200)
    assert not named.converged


class LateSign(sf.Model):
    """The guess and the first rows put the state above 0, and only the last rows show that it is below."""

    sd = sf.Positive(0.1, prior=sf.LogNormal(np.log(0.1), 0.3))

    def initial(self, row):
        return sf.Normal(3.0, 0.6)

    def transition(self, x, row):
        return sf.Normal(x, self.sd)

    def observation(self, x, row):
        return {"square": sf.Normal(x**2, 0.3), "plain": sf.Normal(x, 1.0)}


@pytest.mark.slow
def test_the_states_are_sampled_in_their_best_mode():
    rng, grid = np.random.default_rng(0), np.linspace(-4.5, 4.5, 601)
    path = -3 + rng.normal(0, 0.1, 24).cumsum()
    plain = np.where(np.arange(24) < 12, np.nan, path + rng.normal(size=24))
    frame = pd.DataFrame({"square": path**2 + rng.normal(0, 0.3, 24), "plain": plain})
    densities = stats.norm.pdf(frame[["square"]], grid**2, 0.3)
    densities *= np.nan_to_num(stats.norm.pdf(plain[:, None], grid), nan=1)
    (sds, width), step = midpoints(0.03, 0.25, 30), grid[1] - grid[0]
    first = step * stats.norm.pdf(grid, 3, 0.6)
    logliks = [
        filtered_on_grid(first, step * stats.norm.pdf(grid, grid[:, None], sd), densities)[0] for sd in sds
    ]
    log_evidence, _, mean, sd = integrated(
        sds[:, None], logliks + stats.lognorm.logpdf(sds, 0.3, 0, 0.1) + width
    )
    result = sf.posterior(LateSign(), frame)
    check(result, log_evidence, mean, sd)
    assert result.chance("x < 0") == 1 and not result.warnings
    with pytest.warns(UserWarning, match="particles do not reach"):
        sf.posterior(LateSign(), frame, engine="particle", particles=300, draws=100, chains=2)


def test_a_priors_distant_mode_is_found_and_a_heavy_tail_is_said():
    class Spare(Mean):
        far = sf.Real(0.0, prior=sf.Mixture([sf.Normal(0, 0.1), sf.Normal(20, 0.1)], [0.2, 0.8]))
        wild = sf.Positive(1.0, prior=sf.HalfCauchy(1))

    result = sf.posterior(Spare(), pd.DataFrame({"y": [0.5, 1.0]}))
    assert result.chance("far > 10") == pytest.approx(0.8, abs=0.05)
    assert "wild has so heavy a tail" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_particle_chain_finds_a_mode_that_is_far_from_its_start():
    class Signed(Weather):
        moves = sf.TransitionMatrix([[0.8, 0.2], [0.2, 0.8]], fixed=True)
        size = sf.Real(1.0, prior=sf.Normal(-1.0, 2.0))

        def observation(self, x, row):
            return {"y": sf.Normal(self.size * (2 * x - 1), 1.0)}

    y = 3.0 * np.repeat([1, -1, 1], 8) + np.random.default_rng(0).normal(size=24)
    result = sf.posterior(Signed(), pd.DataFrame({"y": y}), engine="particle", draws=500)
    # The likelihood is the same for both signs, so the prior alone divides the posterior.
    size = result.draws["size"].abs().mean()
    assert result.chance("size < 0") == pytest.approx(special.expit(size / 2), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_every_sign_of_two_factors_is_found(seed):
    rng = np.random.default_rng(0)
    factors = np.array([autoregression(rng, 60, 0, persistence, 1) for persistence in (0.8, 0.2)]).T
    frame = pd.DataFrame(
        factors @ [[1, 0.7, -0.8, 0.3], [0, 1, 0.6, -1]] + rng.normal(0, 0.4, (60, 4))
    ).add_prefix("y")
    model = sf.catalog.DynamicFactor(list(frame), factors=2)
    priors = {
        name: sf.LogNormal(-1, 0.3) if own.low == 0 else sf.Normal(0, 1)
        for name, own in declared_parameters(model).items()
    }
    sampler = Sampler(
        prepare(model.with_priors(priors), frame, None, None, True), EngineOptions(seed=seed), 4, 1000
    )
    assert sampler.modes("laplace").mixture.shares == pytest.approx([0.25] * 4, abs=0.01)


@pytest.mark.slow
def test_an_effect_with_two_modes_is_not_trusted():
    class Sites(Mean):
        mean = sf.Real(0.0, fixed=True)
        root = sf.Varying(sf.Real(0.3, fixed=True), "site", sf.Positive(2.0, prior=sf.LogNormal(0.7, 0.2)))

        def observation(self, x, row):
            return {"y": sf.Normal(x + self.root**2, 0.4)}

    index = pd.MultiIndex.from_product([["a", "b"], range(10)], names=["site", "time"])
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(np.repeat([4, 9], 10))}, index)
    with pytest.warns(UserWarning, match="more than one mode"):
        assert not sf.posterior(Sites(), frame, draws=100, chains=2).converged
