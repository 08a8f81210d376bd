"""Profiles, tests, AIC and cross-validation, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import Walk, walk_data

import ssfilter as sf


class Sample(sf.Model):
    """Independent rows with variance 1 + sd²."""

    mean = sf.Real(0.0)
    sd = sf.Positive(1.0)

    def initial(self, row):
        return sf.Normal(self.mean, self.sd)

    def transition(self, x, row):
        return self.initial(row)

    def observation(self, x, row):
        return {"y": sf.Normal(x, 1.0)}


def sample(sd, count=30, seed=0):
    return pd.DataFrame({"y": np.random.default_rng(seed).normal(2, sd, count)})


def exact_profile(y, sd):
    return stats.norm.logpdf(y, y.mean(), np.hypot(1, sd)).sum()


@pytest.mark.parametrize(
    "engine",
    [
        "ekf",
        "iekf",
        "ukf",
        "laplace",
        "grid",
        "guided",
        pytest.param("annealed", marks=pytest.mark.slow),
        pytest.param("particle", marks=pytest.mark.slow),
    ],
)
def test_a_profile_interval_is_the_exact_one(engine):
    y = sample(2.5).y
    fit = sf.fit(Sample(), y, engine=engine)
    top, found = np.sqrt(y.var(ddof=0) - 1), sf.profile(fit, "sd")

    def drop(sd):
        return 2 * (exact_profile(y, top) - exact_profile(y, sd)) - stats.chi2.ppf(0.95, 1)

    expected = optimize.brentq(drop, 0.01, top), optimize.brentq(drop, top, 20)
    assert (found.low, found.high) == pytest.approx(expected, rel=2e-4 if fit.loglik_se is None else 0.02)
    exact = [exact_profile(y, sd) for sd in found.table.index]
    np.testing.assert_allclose(
        found.table.loglik,
        exact,
        atol=1e-4 + 4 * found.table.loglik_se.fillna(0).max() + 0.01 * bool(fit.loglik_se),
    )


@pytest.mark.parametrize("sd", [0.8, 1.3])
def test_a_profile_that_stays_high_ends_at_the_limit(sd):
    y = sample(sd).y
    found = sf.profile(sf.fit(Sample(), y), "sd")
    assert (found.low, found.warnings) == (0, [])
    assert 2 * (found.table.loglik.max() - exact_profile(y, found.high)) == pytest.approx(3.841, abs=0.01)


@pytest.mark.parametrize("engine", ["ekf", "laplace"])
def test_a_test_on_a_boundary_halves_the_p_value(engine):
    y = sample(1.5).y
    fit, statistic = (
        sf.fit(Sample(), y, engine=engine),
        2 * (exact_profile(y, np.sqrt(y.var(ddof=0) - 1)) - exact_profile(y, 0)),
    )
    test = sf.likelihood_ratio(fit, {"sd": 0})
    assert (test.statistic, test.df, test.boundary) == (pytest.approx(statistic, abs=1e-3), 1, 1)
    assert test.p_value == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=1e-3)
    inside = sf.likelihood_ratio(fit, sf.fit(Sample(), y, engine=engine, fix={"mean": 2.5}))
    assert (inside.boundary, inside.p_value) == (0, pytest.approx(stats.chi2.sf(inside.statistic, 1)))
    both = sf.likelihood_ratio(fit, {"sd": 0, "mean": 2})
    assert both.p_value == pytest.approx(stats.chi2.sf(both.statistic, [1, 2]).mean())


@pytest.mark.slow
def test_the_boundary_test_has_its_stated_size():
    fits = (sf.fit(Sample(), sample(1.0, 200, seed), engine="ekf") for seed in range(200))
    p_values = np.array([sf.likelihood_ratio(fit, {"sd": 0}).p_value for fit in fits])
    assert 0.05 < (p_values < 0.1).mean() < 0.14
    assert 0.45 < (p_values == 1).mean() < 0.65


def test_an_aic_table_ranks_fits_and_refuses_different_data():
    y = sample(2.0).y
    fits = {"fixed": sf.fit(Sample(), y, fix={"mean": 0}), "free": sf.fit(Sample(), y)}
    table = sf.aic_table(fits)
    assert list(table.index) == ["free", "fixed"]
    assert table.aic.tolist() == pytest.approx([4 - 2 * fits["free"].loglik, 2 - 2 * fits["fixed"].loglik])
    assert table.weight["fixed"] == pytest.approx(1 / (1 + np.exp(table.delta["fixed"] / 2)))
    with pytest.raises(sf.InputError, match="different observations"):
        sf.aic_table([fits["free"], sf.fit(Sample(), 2 * y)])
    with pytest.warns(UserWarning, match="different engines"):
        sf.aic_table([fits["free"], sf.fit(Sample(), y, engine="ekf")])


@pytest.mark.parametrize("engine", ["ekf", "laplace", "grid", "guided", "particle"])
@pytest.mark.parametrize("hold_out", ["blocks", "groups"])
def test_cross_validation_scores_the_predictive_density(engine, hold_out):
    frame = sample(2.5, 24)
    parts = np.split(frame.y.to_numpy(), 3)
    rests = [np.concatenate(parts[:k] + parts[k + 1 :]) for k in range(3)]
    expected = sum(
        stats.norm.logpdf(x, rest.mean(), rest.std()).sum() for x, rest in zip(parts, rests, strict=True)
    )
    if hold_out == "groups":
        frame.index = pd.MultiIndex.from_product([list("abc"), range(8)], names=["site", "year"])
    found = sf.cross_validate(sf.fit(Sample(), frame, engine=engine), hold_out=hold_out, folds=3)
    assert found.score == pytest.approx(
        expected, abs=1e-4 if found.score_se is None else 0.15 + 3 * found.score_se
    )
    assert found.folds.observations.tolist() == [8, 8, 8]


def test_leaving_one_out_scores_the_smoothers_prediction():
    frame, values = walk_data(12), {"level_sd": 0.5, "error_sd": 0.5}
    expected = 0.0
    for t in range(12):
        level = sf.fit(Walk(), frame.assign(y=frame.y.drop(t)), fix=values).states["x"].iloc[t]
        expected += stats.norm.logpdf(frame.y[t], level.estimate, np.hypot(level.se, 0.5))
    assert sf.cross_validate(sf.fit(Walk(), frame, fix=values), folds=12).score == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: sf.profile(fit, "level"), "no parameter 'level'"),
        (lambda fit: sf.profile(fit, "error_sd"), "was fixed"),
        (lambda fit: sf.profile(fit, "level_sd", level=95), "between 0 and 1"),
        (lambda fit: sf.likelihood_ratio(fit, fit), "fewer free parameters"),
        (lambda fit: sf.cross_validate(fit, hold_out="groups"), "no groups"),
        (lambda fit: sf.cross_validate(fit, folds=41), "from 2 to 40"),
        (lambda fit: sf.residuals(pickle.loads(pickle.dumps(fit))), "fit again"),
        (lambda fit: sf.forecast(fit.estimates, 3), "what sf.fit returned"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(sf.InputError, match=message):
        call(sf.fit(Walk(), walk_data(), fix={"error_sd": 0.5}))
