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


@pytest.mark.parametrize("engine", ["grid", "guided", "annealed", "particle"])
@pytest.mark.parametrize("name", MODELS)
def test_exact_engines_give_the_exact_likelihoods(series, name, engine):
    frame, expected = series(name)
    for point in (point for key, point in expected.items() if key != "model"):
        found = sf.loglik(MODELS[name], frame, engine=engine, parameters=point["parameters"])
        exact = point.get("exact_loglik_here", point.get("loglik"))
        assert abs(found.loglik - exact) < 1e-5 + 3.5 * (found.loglik_se or 0) < 0.2


@pytest.mark.slow
def test_laplace_differs_on_volatility_and_sampled_fits_find_the_exact_maximum(series):
    frame, expected = series("gbp-usd.csv")
    comparison, exact = sf.compare(MODELS["gbp-usd.csv"], frame), expected["exact_maximum"]
    assert comparison.referee == "grid"
    assert comparison.fits["grid"].estimates.to_dict() == pytest.approx(exact["parameters"], rel=1e-4)
    assert [verdict.grade for verdict in comparison.verdicts.values()] == [
        "differs",
        "differs",
        "agrees",
        "agrees",
    ]
    assert comparison.verdicts["laplace"].loglik_error == pytest.approx(2.89, abs=0.005)
    for engine in ("guided", "particle"):  # on their own, since a comparison asks only for rough estimates
        fit = sf.fit(MODELS["gbp-usd.csv"], frame, engine=engine)
        for name, row in fit.parameters.iterrows():
            assert abs(row.estimate - exact["parameters"][name]) < 4 * row.monte_carlo_se < 0.2 * row.se
        assert fit.parameters.se.tolist() == pytest.approx(
            comparison.fits["grid"].parameters.se.tolist(), rel=0.15
        )
        assert abs(fit.loglik - exact["loglik"]) < 3.5 * fit.loglik_se


@pytest.mark.slow
def test_only_the_grid_is_right_on_bimodal_growth(series):
    frame, expected = series("bimodal-growth.csv")
    comparison, truth = sf.compare(BimodalGrowth(), frame, particles=1000), expected["truth"]
    assert [name for name, verdict in comparison.verdicts.items() if verdict.grade == "agrees"] == ["grid"]
    exact = sf.loglik(BimodalGrowth(), frame, engine="grid", parameters=truth["parameters"]).loglik
    assert exact == pytest.approx(truth["exact_loglik_here"], abs=1e-4)
    with pytest.warns(UserWarning, match="at time 71"):
        found = sf.loglik(
            BimodalGrowth(), frame, engine="particle", parameters=truth["parameters"], particles=200_000
        )
    assert abs(found.loglik - exact) < 3 * found.loglik_se < 1
