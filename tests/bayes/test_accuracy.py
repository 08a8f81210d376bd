"""Each way of sampling, against integration over the parameters."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from posterior_truths import (
    Autoregression,
    autoregression,
    autoregression_on_grid,
    calibration_p_values,
    calibration_ranks,
    filtered_on_grid,
    integrated,
    midpoints,
)
from scipy import special, stats

import ssfilter as sf
from ssfilter.bayes.checks import is_only_luck
from ssfilter.bayes.sampler import Sampler
from ssfilter.bayes.weights import Weights
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare
from ssfilter.model.base import declared_parameters
from ssfilter.results.coded_warnings import Code


def codes(result):
    return {warning.code for warning in result.warnings}


def check(result, log_evidence, mean, sd):
    """Within four and a half of the errors that the result itself states."""
    table = result.parameters
    assert result.converged and table.ess.min() > 400, result
    assert (abs(table["mean"] - mean) < 4.5 * sd / np.sqrt(table.ess)).all(), (result, mean)
    assert np.allclose(table.sd, sd, rtol=0.12), (result, sd)
    assert abs(result.log_evidence - log_evidence) < 4.5 * result.log_evidence_se + 0.005 < 0.3, log_evidence


@cache
def coin():
    """The data, and the truth with the mean and the persistence fixed."""
    rng = np.random.default_rng(3)
    y = rng.random(120) < special.expit(autoregression(rng, 120, 0.0, 0.7, 1.8))
    sds, width = midpoints(0, 7, 70)

    def densities(grid):
        return special.expit(np.outer(2.0 * y - 1, grid))

    loglik, last, square = np.transpose([autoregression_on_grid(densities, 0.0, 0.7, sd) for sd in sds])
    log_evidence, weights, mean, sd = integrated(sds[:, None], loglik + stats.halfnorm.logpdf(sds) + width)
    state = weights @ last, np.sqrt(weights @ square - (weights @ last) ** 2)
    return pd.DataFrame({"y": y * 1}), (log_evidence, mean, sd), state


def coin_posterior(**settings):
    return sf.posterior(Autoregression(True), coin()[0], fix={"mean": 0.0, "persistence": 0.7}, **settings)


@pytest.mark.parametrize(
    ("engine", "seed", "method"),
    [
        *((None, seed, "corrected-nuts") for seed in range(3)),
        ("particle", 0, "particle-marginal"),
        pytest.param("grid", 0, "corrected-nuts", marks=pytest.mark.slow),
    ],
)
def test_binary_data(engine, seed, method):
    _, truth, (mean, sd) = coin()
    result = coin_posterior(engine=engine, seed=seed, **({"draws": 200} if engine == "grid" else {}))
    check(result, *truth)
    assert (result.method, result.is_exact, result.warnings) == (method, True, [])
    last = result.states["x"].iloc[-1]
    assert abs(last["mean"] - mean) < 4.5 * sd / np.sqrt(last["ess"])
    assert last["sd"] == pytest.approx(sd, rel=0.08)


def test_uneven_weights_get_more_particles_before_a_slower_chain(monkeypatch):
    first = coin_posterior().sampler
    monkeypatch.setattr("ssfilter.bayes.weights.LEAST_EFFECTIVE_SHARE", first["effective_share"] + 1e-6)
    second = coin_posterior()
    check(second, *coin()[1])
    assert (second.method, second.sampler["particles"]) == ("corrected-nuts", 3 * first["particles"])


@pytest.mark.parametrize("is_luck", [True, False])
def test_a_heavy_tail_of_weights_is_put_down_to_luck_only_if_it_goes_away(is_luck):
    setup = prepare(
        Autoregression(True), coin()[0], None, {"mean": 0.0, "persistence": 0.7}, to_estimate=True
    )
    sampler = Sampler(setup, EngineOptions(), 4, 1000)
    sample = sampler.corrected(sampler.warm_chains("guided"))
    excess = np.log1p(0.1 * np.random.default_rng(0).random((4, 1000)).clip(1e-3) ** -0.95)
    # Without luck, it is the chains' own density that is too low at those draws.
    drawn = sample.drawn._replace(log_densities=sample.drawn.log_densities - (0 if is_luck else excess))
    weights = Weights.of(np.log(sample.weights.relative) + sample.weights.log_mean + excess)
    assert "heavy-tailed" in weights.doubt
    assert is_only_luck(sampler, replace(sample, drawn=drawn, weights=weights)) == is_luck


def test_an_approximation_is_off_by_what_the_exact_posterior_says():
    exact, rough = coin_posterior(), coin_posterior(engine="laplace")
    shift = (rough.parameters["mean"] - exact.parameters["mean"]) / exact.parameters["sd"]
    assert shift["sd"] < -0.4
    assert exact.approximations["shift"]["laplace", "sd"] == pytest.approx(shift["sd"], abs=0.12)
    assert not rough.is_exact and codes(rough) == {Code.APPROXIMATION}
    assert "Approximate posterior" in rough.summary()


class Mean(sf.Model):
    """Independent rows around a mean, so that everything has a closed form."""

    mean = sf.Real(0.0, prior=sf.Normal(1.0, 2.0))

    def initial(self, row):
        return sf.Normal(self.mean, 1.0)

    def transition(self, x, row):
        return sf.Normal(self.mean, 1.0)

    def observation(self, x, row):
        return {"y": sf.Normal(x, 1.0)}


@pytest.mark.parametrize("engine", [None, "particle", "ukf"])
def test_a_conjugate_model_and_its_forecast(engine):
    y = np.array([0.3, 2.9, 1.1, -0.4, 3.8])
    variance = 1 / (1 / 4 + y.size / 2)
    mean = variance * (1 / 4 + y.sum() / 2)
    log_evidence = stats.multivariate_normal.logpdf(y, np.ones(5), 4 + 2 * np.eye(5))
    result = sf.posterior(Mean(), pd.DataFrame({"y": y}), engine=engine, events="mean > 2")
    check(result, log_evidence, mean, np.sqrt(variance))
    assert result.is_exact and not result.warnings
    assert np.allclose(result.states["x"]["mean"], (mean + y) / 2, atol=0.08)
    assert np.allclose(result.states["x"]["sd"], np.sqrt(0.5 + variance / 4), rtol=0.08)
    probability, se = result.chances.iloc[0]
    assert abs(probability - stats.norm.sf(2, mean, np.sqrt(variance))) < 4.5 * se < 0.07
    ahead = sf.forecast(result, 1).observations["y"].iloc[0]
    assert (ahead["mean"], ahead["se"]) == pytest.approx((mean, np.sqrt(variance + 2)), abs=0.07)


def test_a_forecast_pairs_each_draw_with_its_own_state():
    class Offset(Mean):
        """The data tell only the sum of the state and the mean, so unpaired draws would spread far."""

        def initial(self, row):
            return sf.Normal(0.0, 10.0)

        def transition(self, x, row):
            return sf.Normal(x, 0.1)

        def observation(self, x, row):
            return {"y": sf.Normal(x + self.mean, 0.1)}

    result = sf.posterior(Offset(), pd.DataFrame({"y": [np.nan, 5.0]}), draws=300)
    assert result.parameters.sd["mean"] > 1.5
    assert sf.forecast(result, 1).observations["y"]["se"].iloc[0] == pytest.approx(0.03**0.5, rel=0.07)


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


@pytest.mark.parametrize(
    ("parameter", "peer"),
    [
        (sf.Correlation(np.eye(3), prior=sf.LKJ(2)), stats.beta(2.5, 2.5, -1, 2)),
        (sf.Covariance(np.eye(2), prior=sf.InverseWishart(9, 2 * np.eye(2))), stats.invgamma(4, scale=1)),
        (sf.Probabilities([0.2, 0.3, 0.5], prior=sf.Dirichlet([1.5, 2, 4])), stats.beta(1.5, 6)),
        (sf.Autoregressive([0.1, 0.1], prior=sf.Uniform(-2, 2)), stats.triang(0.5, -2, 4)),
    ],
    ids=["LKJ", "InverseWishart", "Dirichlet", "stationary"],
)
def test_a_joint_parameter_without_data_keeps_its_prior(parameter, peer):
    model = Mean()
    model.spare = parameter
    result = sf.posterior(model, pd.DataFrame({"y": [0.5]}), fix={"mean": 0.0})
    shares = peer.cdf(result.draws.iloc[:, 0].quantile([0.1, 0.5, 0.9]))
    assert np.allclose(shares, [0.1, 0.5, 0.9], atol=0.045)
    assert abs(result.log_evidence - stats.norm.logpdf(0.5, 0, 2**0.5)) < 4.5 * result.log_evidence_se < 0.2


class Weather(sf.Model):
    moves = sf.TransitionMatrix([[0.8, 0.2], [0.3, 0.7]], prior=sf.Dirichlet([[4, 2], [1.5, 3]]))

    def initial(self, row):
        return sf.Categorical([0.5, 0.5])

    def transition(self, x, row):
        return sf.Categorical(self.moves[x])

    def observation(self, x, row):
        return {"y": sf.Normal(2.0 * x, 1.0)}


@pytest.mark.parametrize("engine", [None, "particle"])
def test_a_hidden_markov_chain(engine):
    rng = np.random.default_rng(2)
    y = 2.0 * np.repeat([0, 1, 0, 1], [9, 5, 8, 3]) + rng.normal(size=25)
    shares, width = midpoints(0, 1, 50)
    points = np.array([[a, 1 - a, b, 1 - b] for a, b in itertools.product(shares, shares)])
    densities = stats.norm.pdf(y[:, None], [0, 2])
    each = [filtered_on_grid(np.full(2, 0.5), x.reshape(2, 2), densities) for x in points]
    priors = stats.beta.logpdf(points[:, 0], 4, 2) + stats.beta.logpdf(points[:, 2], 1.5, 3)
    log_evidence, weights, mean, sd = integrated(points, [x[0] for x in each] + priors + 2 * width)
    result = sf.posterior(Weather(), pd.DataFrame({"y": y}), engine=engine)
    check(result, log_evidence, mean, sd)
    assert result.chance("x == 1") == pytest.approx(weights @ [x[1][1] for x in each], abs=0.03)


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


def test_a_change_point_needs_no_gradient():
    class Shifted(Mean):
        change = sf.Between(0, 12, 6.0, prior=sf.Flat())

        def observation(self, x, row):
            return {"y": sf.Normal(x + sf.where(row.time > self.change, 2.5, 0.0), 1.0)}

    y = np.random.default_rng(0).normal(np.repeat([0, 2.5], [4, 8]), 2**0.5)
    terms = stats.norm.logpdf(y, 2.5 * (np.arange(12) > np.arange(12)[:, None]), 2**0.5).sum(axis=1)
    log_evidence, _, mean, sd = integrated(np.arange(12)[:, None] + 0.5, terms - np.log(12))
    result = sf.posterior(Shifted(), pd.DataFrame({"y": y}), fix={"mean": 0.0})
    check(result, log_evidence, mean, np.sqrt(sd**2 + 1 / 12))
    with pytest.raises(sf.EngineError, match="no gradient"):
        sf.posterior(Shifted(), pd.DataFrame({"y": y}), engine="laplace")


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


class Deaths(sf.Model):
    """A simulator alone: binomial survival in sub-steps, which comes to one binomial draw in a row."""

    rate = sf.Positive(0.5, prior=sf.Gamma(0.3, 0.2))

    def initial(self, row):
        return sf.Exact(40)

    def transition(self, x, row):
        def step(x, dt, draw):
            return draw(sf.Binomial(x, np.exp(-self.rate * dt)))

        return sf.Simulated(step, x, duration=1.0, steps=3)

    def observation(self, x, row):
        return {"y": sf.Poisson(0.7 * x + 0.1)}


def test_a_simulator():
    y, counts = np.array([30, 22, 20, 12, 13, 7, 8, 3]), np.arange(41)
    rates, width = midpoints(0, 0.8, 80)
    densities = stats.poisson.pmf(y[:, None], 0.7 * counts + 0.1)
    logliks = [
        filtered_on_grid(counts == 40, stats.binom.pmf(counts, counts[:, None], np.exp(-x)), densities)[0]
        for x in rates
    ]
    log_evidence, _, mean, sd = integrated(
        rates[:, None], logliks + stats.gamma.logpdf(rates, 2.25, 0, 0.4 / 3) + width
    )
    result = sf.posterior(Deaths(), pd.DataFrame({"y": y}), engine="particle")
    check(result, log_evidence, mean, sd)
    ahead = sf.forecast(result, 1).states["x"]["mean"].iloc[0]
    assert ahead == pytest.approx((result.last_draws["x"] * np.exp(-result.draws["rate"])).mean(), rel=0.02)


@pytest.mark.parametrize("engine", [None, pytest.param("particle", marks=pytest.mark.slow)])
def test_a_parameter_that_varies_between_populations(engine):
    class Sites(Mean):
        mean = sf.Varying(
            sf.Real(0.0, fixed=True), across="site", sd=sf.Positive(1.0, prior=sf.HalfNormal(2))
        )

    y = np.array([[2.0, 3.1, 1.2], [-1.5, 0.2, -2.0], [0.4, 0.9, -0.3]])
    frame = pd.DataFrame(
        {"y": y.ravel()}, pd.MultiIndex.from_product([list("abc"), range(3)], names=["site", "time"])
    )
    sds, width = midpoints(0, 10, 400)
    logliks = [stats.multivariate_normal.logpdf(y, cov=sd**2 + 2 * np.eye(3)).sum() for sd in sds]
    log_evidence, weights, mean, sd = integrated(
        sds[:, None], logliks + stats.halfnorm.logpdf(sds, 0, 2) + width
    )
    result = sf.posterior(Sites(), frame, engine=engine, chains=2, draws=500)
    assert abs(result.parameters["mean"].iloc[0] - mean[0]) < 0.25 * sd[0]
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.12)
    shrunken = weights @ (sds**2 / (sds**2 + 2 / 3)) * y.mean(axis=1)
    assert np.allclose(result.populations["mean"]["mean"], shrunken, atol=0.16)


def test_the_threads_change_nothing():
    one, two = (
        coin_posterior(engine="particle", particles=600, draws=100, chains=2, threads=k) for k in (1, 2)
    )
    assert one.draws.equals(two.draws) and one.paths.states["x"].equals(two.paths.states["x"])
    assert one.log_evidence == two.log_evidence


def test_only_some_draws_get_paths_when_they_are_long(monkeypatch):
    whole = coin_posterior(draws=200)
    monkeypatch.setattr("ssfilter.bayes.sampler._PATH_NUMBERS", 240 * 200)
    thinned = coin_posterior(draws=200)
    assert thinned.draws.equals(whole.draws) and "only 200 of the draws" in " ".join(thinned.warnings)
    assert thinned.paths.parameters["sd"].tolist() == whole.draws["sd"].iloc[3::4].tolist()
    assert thinned.chance("x[0] > 0 and sd > 0") == pytest.approx(whole.chance("x[0] > 0"), abs=0.12)


@pytest.mark.parametrize("engine", [None, "particle"])
def test_albacore(shared, engine):
    """The reference is by importance sampling with an independent particle filter."""
    model = sf.fisheries.SurplusProduction(sf.read_table(shared / "series/albacore.csv"))
    names = ["growth", "capacity", "catchability", "process_sd", "observation_sd"]
    priors = map(sf.LogNormal, np.log([0.25, 155, 0.25, 0.05, 0.1]), [0.5, 0.5, 1, 0.5, 0.5])
    result = sf.posterior(model.with_priors(dict(zip(names, priors, strict=True))), model.data, engine=engine)
    table = pd.concat([result.parameters.loc[names], result.derived["msy"].tail(1)])
    mean, sd = (
        [0.3020, 270.0, 0.2464, 0.0445, 0.1151, 19.33],
        np.array([0.0822, 56.7, 0.0549, 0.0204, 0.02, 2.14]),
    )
    assert (abs(table["mean"] - mean) < 0.1 * sd).all() and np.allclose(table["sd"], sd, rtol=0.1)
    assert result.chance("depletion < 0.3") == pytest.approx(0.267, abs=0.03)
    assert result.log_evidence == pytest.approx(7.52, abs=0.1)
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_simulation_based_calibration():
    assert calibration_p_values(calibration_ranks(150, seed=1)).min() > 0.002
