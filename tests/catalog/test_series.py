import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

import ssfilter as sf
from ssfilter.catalog import BimodalGrowth, LocalLevel, RickerPoisson, StochasticVolatility, ThetaLogistic

MODELS = {
    "great-tit.csv": RickerPoisson("pop"),
    "theta-logistic.csv": ThetaLogistic("log_abundance"),
    "gbp-usd.csv": StochasticVolatility("return"),
}


@pytest.mark.parametrize("engine", ["ekf", "laplace"])
def test_nile_equals_statsmodels(engine):
    frame = sf.catalog.nile()
    peer = sm.tsa.UnobservedComponents(frame.volume, "llevel", use_exact_diffuse=True)
    best = optimize.minimize(lambda sds: -peer.loglike(sds**2), [100, 50], method="Nelder-Mead", tol=1e-9)
    fit = sf.fit(LocalLevel("volume"), frame, engine=engine)
    assert fit.loglik == pytest.approx(-best.fun + np.log(2 * np.pi) / 2, abs=1e-8)
    np.testing.assert_allclose(fit.estimates[["observation_sd", "level_sd"]], best.x, rtol=1e-5)
    np.testing.assert_allclose(
        fit.states["level"].estimate, peer.smooth(best.x**2).smoothed_state[0], rtol=1e-6
    )


@pytest.mark.parametrize("name", MODELS)
def test_laplace_maxima_from_default_starts(series, name):
    frame, expected = series(name)
    fit, expected = sf.fit(MODELS[name], frame), expected["laplace_maximum"]
    assert fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert fit.estimates.to_dict() == pytest.approx(expected["parameters"], rel=1e-3)


@pytest.mark.parametrize("engine", ["guided", "particle"])
@pytest.mark.parametrize("name", MODELS)
def test_samplers_give_the_exact_likelihood(series, name, engine):
    frame, expected = series(name)
    point = expected["laplace_maximum"]
    found = sf.loglik(MODELS[name], frame, engine=engine, parameters=point["parameters"], replicates=50)
    assert abs(found.loglik - point["exact_loglik_here"]) < 3 * found.loglik_se < 0.15


def test_the_guided_fit_finds_the_true_maximum_that_laplace_misses(series):
    frame, expected = series("gbp-usd.csv")
    comparison, exact = sf.compare(MODELS["gbp-usd.csv"], frame), expected["exact_maximum"]
    fit = comparison.fits["guided"]
    for name, row in fit.parameters.iterrows():
        assert abs(row.estimate - exact["parameters"][name]) < 3 * row.monte_carlo_se < 0.15 * row.se
    assert abs(fit.loglik - exact["loglik"]) < 3 * fit.loglik_se
    assert [verdict.grade for verdict in comparison.verdicts.values()] == ["differs", "differs", "agrees"]


def test_nothing_agrees_on_bimodal_growth(series):
    frame, expected = series("bimodal-growth.csv")
    comparison, truth = sf.compare(BimodalGrowth(), frame), expected["truth"]
    assert comparison.referee is None
    assert "agrees" not in [verdict.grade for verdict in comparison.verdicts.values()]
    with pytest.warns(UserWarning, match="at time 71"):
        found = sf.loglik(
            BimodalGrowth(), frame, engine="particle", parameters=truth["parameters"], particles=200_000
        )
    assert abs(found.loglik - truth["exact_loglik_here"]) < 3 * found.loglik_se < 1
