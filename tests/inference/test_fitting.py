import json
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import DisguisedWalk, Walk, differences, walk_data

import ssfilter as sf

DETERMINISTIC = pytest.mark.parametrize("engine", ["ekf", "laplace"])


class Regression(sf.Model):
    """The state plays no part, so least squares gives the answer."""

    intercept = sf.Real(0.0)
    slope = sf.Real(0.0)
    sd = sf.Positive(1.0)

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(0.0, 1.0)

    def observation(self, x, row):
        return {"y": sf.Normal(self.intercept + self.slope * row.size, self.sd)}

    def derived(self, x, row):
        return {"line": self.intercept + self.slope * row.size}


@DETERMINISTIC
@pytest.mark.parametrize(
    ("centre", "unit", "level"), [(0, 1, 1), (2000, 10, 1), (0, 1e6, 1), (0, 1e-5, 1), (0, 1, 1e5)]
)
def test_estimates_and_errors_do_not_depend_on_units(engine, centre, unit, level):
    rng = np.random.default_rng(0)
    size = rng.normal(size=50)
    frame = pd.DataFrame({"size": centre + unit * size, "y": level * (3 + 2 * size + rng.normal(size=50))})
    fit, peer = (
        sf.fit(Regression(), frame, engine=engine),
        sm.OLS(frame.y, sm.add_constant(frame["size"])).fit(),
    )
    assert fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-7)
    shrink = np.sqrt(48 / 50)
    np.testing.assert_allclose(fit.estimates[:2], peer.params, rtol=1e-4)
    np.testing.assert_allclose(fit.parameters.se[:2], shrink * peer.bse, rtol=2e-3)
    np.testing.assert_allclose(fit.derived["line"].se, shrink * peer.get_prediction().se_mean, rtol=2e-3)


@DETERMINISTIC
def test_state_errors_include_the_parameters_uncertainty(engine):
    frame = walk_data()
    fit, peer = (
        sf.fit(Walk(), frame, engine=engine),
        sm.tsa.UnobservedComponents(frame.y, "llevel", use_exact_diffuse=True),
    )

    def smooth(sds):
        return peer.smooth(sds[::-1] ** 2)

    best = fit.estimates.to_numpy()
    cov = np.linalg.inv(-differences(lambda a: differences(lambda b: smooth(b).llf, a, 1e-4), best, 1e-4))
    slopes = differences(lambda sds: smooth(sds).smoothed_state[0], best)
    variance = smooth(best).smoothed_state_cov[0, 0] + np.einsum("ti,ij,tj->t", slopes, cov, slopes)
    np.testing.assert_allclose(fit.covariance, cov, rtol=2e-3)
    np.testing.assert_allclose(fit.states["x"].se, np.sqrt(variance), rtol=1e-3)
    assert fit.states["x"].index.tolist() == frame.year.tolist()


@DETERMINISTIC
@pytest.mark.parametrize("start", [(1e-5, 1.0), (1.0, 1e-5), (1e3, 1e3), (1e-3, 1e-3)])
def test_poor_starts_reach_the_same_maximum(engine, start):
    fit = sf.fit(
        Walk(), walk_data(), engine=engine, start=dict(zip(("level_sd", "error_sd"), start, strict=True))
    )
    assert fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(sf.fit(Walk(), walk_data()).loglik, abs=1e-7)


def test_a_start_on_a_saddle_is_left():
    class Squared(Regression):
        def observation(self, x, row):
            return {"y": sf.Normal(self.intercept * self.slope, self.sd)}

    frame = pd.DataFrame({"size": 0.0, "y": [4.0, 5.0, 7.0, 3.0]})
    fit = sf.fit(Squared(), frame)
    assert fit.loglik == pytest.approx(stats.norm.logpdf(frame.y, frame.y.mean(), frame.y.std(ddof=0)).sum())


@DETERMINISTIC
def test_a_parameter_at_its_limit_is_named_and_the_other_keeps_its_error(engine):
    frame = pd.DataFrame({"y": np.tile([1.0, -1.0], 20)})
    fit, sd = sf.fit(Walk(), frame, engine=engine), frame.y.std()
    assert fit.converged
    assert ["level_sd is at its lower limit (0)" in warning for warning in fit.warnings] == [True]
    assert np.isnan(fit.parameters.se["level_sd"])
    assert fit.parameters.loc["error_sd", ["estimate", "se"]].tolist() == pytest.approx(
        [sd, sd / 78**0.5], rel=1e-3
    )


@DETERMINISTIC
def test_parameters_that_the_data_cannot_tell_apart_are_named(engine):
    class Confounded(Walk):
        offset = sf.Real(1.0)
        unused = sf.Positive(1.0)

        def observation(self, x, row):
            return {"y": sf.Normal(x + self.offset, self.error_sd * self.factor)}

        def derived(self, x, row):
            return {"seen": x + self.offset}

    Confounded.factor = sf.Positive(1.3)
    fit, plain = sf.fit(Confounded(), walk_data(), engine=engine), sf.fit(Walk(), walk_data())
    assert fit.converged
    assert "do not identify error_sd, offset, unused, factor" in fit.warnings[0]
    assert fit.parameters.se.dropna().to_dict() == pytest.approx(
        {"level_sd": plain.parameters.se.iloc[0]}, rel=1e-3
    )
    assert fit.states["x"].se.isna().all()
    np.testing.assert_allclose(fit.derived["seen"].se, plain.states["x"].se, rtol=1e-3)


@pytest.mark.parametrize("engine", ["ekf", "laplace", "guided"])
def test_a_likelihood_without_a_maximum_never_looks_converged(engine):
    with pytest.warns(UserWarning, match="did not converge"):
        fit = sf.fit(Walk(), pd.DataFrame({"y": [2.0] * 10}), engine=engine)
    assert not fit.converged
    assert "DID NOT CONVERGE" in fit.summary()
    assert fit.parameters.se.isna().all()
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["converged"] is False


@pytest.mark.parametrize("engine", ["ekf", "laplace", "guided"])
@pytest.mark.parametrize("fix", [{"error_sd": 0.3}, {"error_sd": 0.3, "level_sd": 1.0}])
def test_fixed_parameters_stay_and_have_no_error(engine, fix):
    fit = sf.fit(Walk(), walk_data(), engine=engine, fix=fix)
    assert fit.converged
    assert fit.estimates[fit.parameters.fixed].to_dict() == fix
    assert fit.parameters.se.isna().tolist() == fit.parameters.fixed.tolist()
    assert fit.loglik == pytest.approx(sf.loglik(Walk(), walk_data(), parameters=fit.estimates).loglik)


def test_the_guided_fit_is_within_its_monte_carlo_error_of_the_exact_one():
    exact = sf.fit(Walk(), walk_data()).estimates
    fits = [sf.fit(Walk(), walk_data(), engine="guided", particles=500, seed=seed) for seed in range(25)]
    scores = np.array([(fit.estimates - exact) / fit.parameters.monte_carlo_se for fit in fits])
    assert all(fit.converged for fit in fits)
    assert 0.6 < np.sqrt((scores**2).mean()) < 1.5


def test_an_impossible_start_names_the_distribution_and_the_row():
    class Logged(Walk):
        shift = sf.Real(-1.0)

        def observation(self, x, row):
            return {"y": sf.Normal(x + np.log(self.shift), self.error_sd)}

    for engine in ("ekf", "laplace", "guided"):
        with pytest.raises(
            sf.InputError, match=r"year 1980, the Normal that observation\(\) gives for 'y' has mean nan"
        ):
            sf.fit(Logged(), walk_data(), engine=engine)


@pytest.mark.parametrize("engine", ["ekf", "laplace", "guided", "particle"])
def test_a_negative_sd_is_refused_by_every_engine(engine):
    class Signed(Walk):
        level_sd = sf.Real(-0.5)

    with pytest.raises(sf.InputError, match=r"transition\(\) gives has .* sd -0.5, and its sd is negative"):
        sf.loglik(Signed(), walk_data(), engine=engine)


def test_settings_without_effect_are_said():
    assert sf.fit(Walk(), walk_data(), particles=100).warnings == [
        "The setting of particles has no effect on laplace."
    ]


@DETERMINISTIC
def test_a_quadratic_in_uncentred_years_is_identified(engine):
    class Curved(Regression):
        bend = sf.Real(0.0)

        def observation(self, x, row):
            return {"y": sf.Normal(self.intercept + self.slope * row.size + self.bend * row.size**2, self.sd)}

    years = np.arange(1960.0, 2020)
    frame = pd.DataFrame({"size": years, "y": 0.01 * (years - 1990) ** 2 + walk_data(60).y})
    fit, peer = sf.fit(Curved(), frame, engine=engine), sm.OLS(frame.y, np.vander(years - 1990, 3)).fit()
    assert fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-5)
    assert fit.parameters.se["bend"] == pytest.approx(peer.bse.iloc[0] * np.sqrt(57 / 60), rel=0.01)


def test_a_precise_positive_parameter_has_the_right_error():
    class Raised(Regression):
        intercept = sf.Positive(15_000.0)

    frame = pd.DataFrame({"size": 0.0, "y": 15_000 + walk_data().y})
    fit = sf.fit(Raised(), frame, fix={"slope": 0})
    assert fit.parameters.se["intercept"] == pytest.approx(frame.y.std(ddof=0) / np.sqrt(40), rel=2e-3)


@pytest.mark.parametrize("seed", [*range(8), 111, 136, 252])  # in the last three, a factor is almost 0
def test_a_product_does_not_identify_its_factors(seed):
    class Drifting(Walk):
        factors = sf.Real([0.2, 0.5])

        def transition(self, x, row):
            return sf.Normal(x + self.factors.prod(), self.level_sd)

    fit = sf.fit(Drifting(), walk_data(seed=seed))
    assert "do not identify factors[0], factors[1]:" in fit.warnings[-1]


def test_a_likelihood_at_a_fit_takes_its_fixed_values_and_those_at_a_limit():
    frame = pd.DataFrame({"y": np.tile([1.0, -1.0], 20)})
    for fix in (None, {"error_sd": 3.0}):
        fit = sf.fit(Walk(), frame, fix=fix)
        assert fit.parameters.at_limit["level_sd"]
        assert sf.loglik(Walk(), frame, parameters=fit).loglik == pytest.approx(fit.loglik, abs=1e-6)


class Cornered(Walk):
    """With a sharp corner, the most probable states lie on it, and Newton's method finds no mode."""

    rounding = sf.Positive(0.0, fixed=True)
    fallback_fix = MappingProxyType({"rounding": 0.5})

    def observation(self, x, row):
        return {"y": sf.Normal(np.sqrt((x - 0.1) ** 2 + self.rounding**2), self.error_sd)}


def test_a_models_fallback_is_used_and_said_only_if_there_is_no_maximum_without_it():
    frame = pd.DataFrame({"y": 3 * np.sin(np.linspace(0.3, 3.7, 40)) + np.tile([0.2, -0.2], 20)})
    fit, rounded = sf.fit(Cornered(), frame), sf.fit(Cornered(), frame, fix={"rounding": 0.5})
    assert fit.converged and fit.loglik == rounded.loglik
    assert "this is the fit with rounding = 0.5" in fit.warnings[-1]
    assert "rounding = 0.5" in sf.compare(Cornered(), frame, engines=["laplace"]).warnings[0]
    with pytest.raises(sf.EngineError):
        sf.fit(Cornered(), frame, fix={"rounding": 0.0})
    assert sf.fit(Cornered(), frame + 20).estimates["rounding"] == 0


@DETERMINISTIC
@pytest.mark.parametrize("unit", [1e-4, 1e3, 1e5])
def test_starts_on_the_wrong_scale_give_no_false_limit(engine, unit):
    frame = walk_data(100)
    fit = sf.fit(Walk(), frame.assign(y=frame.y * unit), engine=engine)
    np.testing.assert_allclose(fit.estimates / unit, sf.fit(Walk(), frame).estimates, rtol=1e-3)


def test_a_threshold_must_be_fixed():
    class Broken(Walk):
        moment = sf.Real(1990.5)

        def observation(self, x, row):
            return {"y": sf.Normal(x + (row.year > self.moment), self.error_sd)}

    with pytest.raises(sf.InputError, match="moment enters only through comparisons"):
        sf.fit(Broken(), walk_data())
    assert sf.fit(Broken(), walk_data(), fix={"moment": 1990.5}).converged


@pytest.mark.parametrize(("model", "engine"), [(DisguisedWalk(), None), (Walk(), "ekf")])
def test_a_state_may_have_its_noise_fixed_at_zero(model, engine):
    fit = sf.fit(model, walk_data(), fix={"level_sd": 0}, engine=engine)
    assert fit.estimates["error_sd"] == pytest.approx(walk_data().y.std())
