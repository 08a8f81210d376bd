"""Each way of sampling, against integration over the parameters."""

import itertools

import numpy as np
import pandas as pd
import pytest
from posterior_cases import Mean, Weather, check, codes, coin, coin_posterior
from posterior_truths import (
    calibration_p_values,
    calibration_ranks,
    filtered_on_grid,
    integrated,
    midpoints,
)
from scipy import stats

import ssfilter as sf
from ssfilter.results.coded_warnings import Code


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "seed", "method"),
    [
        *((None, seed, "corrected-nuts") for seed in range(3)),
        ("particle", 0, "particle-marginal"),
        ("grid", 0, "corrected-nuts"),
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


@pytest.mark.slow
def test_an_approximation_is_off_by_what_the_exact_posterior_says():
    exact, rough = coin_posterior(), coin_posterior(engine="laplace")
    shift = (rough.parameters["mean"] - exact.parameters["mean"]) / exact.parameters["sd"]
    assert shift["sd"] < -0.4
    assert exact.approximations["shift"]["laplace", "sd"] == pytest.approx(shift["sd"], abs=0.12)
    assert not rough.is_exact and codes(rough) == {Code.APPROXIMATION}
    assert "Approximate posterior" in rough.summary()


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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("engine", [None, "particle"])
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


@pytest.mark.slow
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
