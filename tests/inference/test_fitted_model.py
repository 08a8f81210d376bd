"""What follows a fit, against fresh fits and the closed forms of a random walk."""

import copy
import pickle

import numpy as np
import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.inference.fitted_model import FittedModel

DATA = walk_data(60)


@pytest.fixture(scope="module")
def fit():
    return sf.fit(Walk(), DATA)


@pytest.fixture
def fitted(fit):
    return FittedModel.of(fit, "a test")


def assert_same_fit(refitted, fresh):
    assert refitted.loglik == pytest.approx(fresh.loglik, abs=1e-7)
    np.testing.assert_allclose(refitted.result().states["x"], fresh.states["x"], atol=1e-4)


def test_a_refit_equals_a_fresh_fit(fitted):
    other = walk_data(25, seed=5)
    assert_same_fit(fitted.refit(other), sf.fit(Walk(), other))
    assert_same_fit(fitted.refit(fix={"error_sd": 0.2}), sf.fit(Walk(), DATA, fix={"error_sd": 0.2}))
    dropped = (np.arange(len(DATA)) % 3 == 1)[:, None]
    fresh = sf.fit(Walk(), DATA.assign(y=DATA.y.mask(dropped[:, 0])))
    assert_same_fit(fitted.refit(fitted.problem.without(dropped)), fresh)


def test_a_refit_ignores_later_changes_to_the_users_model_and_frame():
    model, data = Walk(), DATA.copy()
    fit = sf.fit(model, data)
    model.level_sd, data["y"] = sf.Positive(9.0, fixed=True), 0.0
    fitted = FittedModel.of(fit, "a test")
    assert_same_fit(pickle.loads(pickle.dumps(fitted)).refit(fitted.data), fit)


def test_a_derived_quantity_equals_one_that_the_model_had_all_along(fitted):
    class Scaled(Walk):
        def derived(self, x, row):
            return {"scaled": sf.OnLogScale(row.weight * np.exp(x) * self.level_sd)}

    data = DATA.assign(weight=np.linspace(1, 2, len(DATA)))
    derived = fitted.derive(Scaled.derived, data)["scaled"]
    np.testing.assert_allclose(derived, sf.fit(Scaled(), data).derived["scaled"], rtol=1e-6)
    with pytest.raises(ValueError, match="rows that were fitted"):
        fitted.derive(Scaled.derived, data[1:])


@pytest.mark.parametrize("seed", range(3))
def test_drawn_paths_have_the_models_variances(fit, fitted, seed):
    rng = np.random.default_rng(seed)
    paths = [fitted.simulate(rng) for _ in range(100)]
    states = np.array([path.states[:, 0] for path in paths])
    observed = np.array([path.problem.rows[:, path.problem.observed[0]] for path in paths])
    sds = [np.diff(states).std(), (observed - states).std()]
    assert sds == pytest.approx(fit.estimates.tolist(), rel=0.04)
    assert (states[:, 0] == fitted.smoothed.mean[0, 0]).all()


@pytest.mark.parametrize("seed", range(3))
def test_a_projection_spreads_as_a_random_walk_and_keeps_what_is_held(seed):
    fitted = FittedModel.of(sf.fit(Walk(), DATA, fix={"level_sd": 0.4}), "a test")
    rng = np.random.default_rng(seed)
    projection = fitted.project(20_000, rng)
    start = states = projection.last_states(0, rng)
    row = projection.row_after_data({})
    for _ in range(9):
        states = projection.advance(states, row, rng)
    assert (states - start).std() == pytest.approx(3 * 0.4, rel=0.02)
    assert start.std() == pytest.approx(fitted.result().states["x"].se.iloc[-1], rel=0.02)
    assert (projection.advance(states, row, rng, held=[0]) == states).all()


def test_what_has_no_fitted_model_is_refused_with_the_reason(fit):
    with pytest.raises(sf.InputError, match="For a profile, fit again"):
        FittedModel.of(copy.copy(fit), "a profile")
    with pytest.raises(sf.InputError, match="and not a DataFrame"):
        FittedModel.of(DATA, "a profile")
