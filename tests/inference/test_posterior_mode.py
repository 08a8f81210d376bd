"""A fit with priors, and what follows one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from posterior_truths import Autoregression, autoregression
from scipy import optimize, stats

import ssfilter as sf
from ssfilter.inference.fitted_model import FittedModel
from ssfilter.results.coded_warnings import Code

NILE, PLAIN = sf.catalog.nile(), sf.catalog.LocalLevel("volume")
MODEL = PLAIN.with_priors({"level_sd": sf.LogNormal(np.log(15), 0.4)})


def log_posterior(level_sd, observation_sd):
    values = {"level_sd": level_sd, "observation_sd": observation_sd}
    return sf.loglik(PLAIN, NILE, parameters=values).loglik + stats.lognorm.logpdf(level_sd, 0.4, scale=15)


@pytest.fixture(scope="module")
def fit():
    return sf.fit(MODEL, NILE)


def test_it_is_the_mode_on_the_natural_scale_and_says_so(fit):
    best = optimize.minimize(lambda x: -log_posterior(*np.exp(x)), np.log([20, 120]), method="Nelder-Mead")
    assert np.allclose(fit.estimates, np.exp(best.x), rtol=1e-3)
    assert fit.loglik == pytest.approx(sf.loglik(MODEL, NILE, parameters=fit.estimates).loglik)
    assert fit.loglik + fit.log_prior == pytest.approx(-best.fun)
    (warning,) = fit.warnings
    assert warning.code is Code.POSTERIOR_MODE and "no prior for observation_sd" in warning
    assert "posterior mode" in fit.summary().splitlines()[1] and list(fit.to_dict()["priors"]) == ["level_sd"]


def test_priors_never_pass_between_models_that_share_a_trace(fit):
    plain = sf.fit(PLAIN, NILE)
    assert (round(plain.loglik, 2), plain.priors, plain.log_prior, plain.warnings) == (-632.55, {}, None, [])
    assert sf.fit(MODEL, NILE).estimates.equals(fit.estimates)
    assert sf.fit(MODEL, NILE, fix={"level_sd": 30}).log_prior is None


def test_aic_and_tests_do_not_apply(fit):
    for call in (lambda: sf.aic_table([fit]), lambda: sf.likelihood_ratio(fit, {"level_sd": 10})):
        with pytest.raises(sf.InputError, match="does not apply"):
            call()


def test_a_profile_includes_the_prior(fit):
    profile = sf.profile(fit, "level_sd")
    for end in (profile.low, profile.high):
        best = optimize.minimize_scalar(lambda x, end=end: -log_posterior(end, x), (100, 140))
        assert 2 * (fit.loglik + fit.log_prior + best.fun) == pytest.approx(3.841, abs=0.02)
    assert [warning.code for warning in profile.warnings] == [Code.POSTERIOR_MODE]


def test_a_refit_in_another_process_keeps_the_prior(fit):
    again = pickle.loads(pickle.dumps(FittedModel.of(fit, "a test"))).refit()
    assert np.allclose(again.values, fit.estimates, rtol=1e-4)


def test_a_narrow_prior_gives_limits_and_moves_the_models_own_start():
    narrow = PLAIN.with_priors({"level_sd": sf.Uniform(1, 10)})
    fit = sf.fit(narrow, NILE)
    assert (
        fit.converged
        and fit.parameters.at_limit["level_sd"]
        and fit.estimates["level_sd"] == pytest.approx(10, 1e-3)
    )
    with pytest.raises(sf.InputError, match="level_sd starts at 20, which is outside the support"):
        sf.fit(narrow, NILE, start={"level_sd": 20})

    class Declared(Autoregression):
        sd = sf.Positive(5.0, prior=sf.Uniform(0, 1))

    with pytest.raises(sf.InputError, match="sd starts at 5"):
        sf.fit(Declared(), pd.DataFrame({"y": [1, 2]}))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (PLAIN.with_priors({"level_sd": sf.Normal(-2, 1)}), "Only 2.3% of the prior"),
        (PLAIN.with_priors({"level_sd": sf.Gamma(10, 30)}), "infinite at a limit"),
        (
            sf.catalog.ARIMA("volume", order=(2, 0, 0)).with_priors({"ar": sf.Uniform(-1, 1)}),
            "along that edge",
        ),
    ],
)
def test_a_doubtful_prior_is_said(model, message):
    assert message in " ".join(sf.fit(model, NILE).warnings)


def test_a_bootstrap_says_that_priors_narrow_it(fit):
    assert "understates" in " ".join(sf.bootstrap(fit, replicates=10, jobs=1).warnings)


def test_every_engine_finds_the_mode_and_shows_likelihoods():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.poisson(np.exp(autoregression(rng, 40, 2.5, 0.6, 0.4)))})
    model = Autoregression().with_priors({"mean": sf.Normal(1.5, 0.2)})
    comparison = sf.compare(model, frame, engines=["laplace", "guided", "grid"])
    assert {verdict.grade for verdict in comparison.verdicts.values()} == {"agrees"}
    exact = comparison.fits["grid"]
    assert exact.estimates["mean"] < 2.1 and np.allclose(
        np.diag(comparison.cross), [x.loglik for x in comparison.fits.values()]
    )
    assert exact.loglik == pytest.approx(
        sf.loglik(model, frame, engine="grid", parameters=exact.estimates).loglik
    )
    assert abs(comparison.verdicts["laplace"].loglik_error) < 0.1


def test_a_stocks_priors_come_from_its_toml_and_are_written_back(tmp_path):
    stock, file = sf.fisheries.demo_stock(), tmp_path / "model.toml"
    sf.fisheries.write_config(stock, file, {"priors": {"recruit_sd": "lognormal(log(0.2), 0.01)"}})
    model = sf.fisheries.StockModel(stock, file)
    fit = sf.fit(model, model.data)
    assert fit.estimates["recruit_sd"] == pytest.approx(0.2, abs=0.01) and list(fit.priors) == ["recruit_sd"]
    assert sf.fisheries.jitter(fit, runs=2).runs["same"].all()
    file.write_text(file.read_text("utf-8") + 'recruits_sd = "flat"\n')
    with pytest.raises(sf.InputError, match=r"line \d+.*Did you mean 'recruit_sd'"):
        sf.fisheries.StockModel(stock, file)
