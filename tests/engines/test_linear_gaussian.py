"""Every engine against statsmodels, on random linear Gaussian models with gaps."""

import numpy as np
import pytest
from support import LinearGaussian, Walk, differences, engine_for, walk_data

import ssfilter as sf

# States, observed columns, and diffuse states.
SHAPES = [(1, 1, 0), (1, 2, 1), (2, 1, 2), (3, 2, 1), (5, 3, 0)]


@pytest.mark.parametrize("name", ["ekf", "iekf", "ukf", "laplace"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(5))
def test_likelihood_and_smoothed_states_are_exact(name, shape, seed):
    model = LinearGaussian(*shape, seed)
    engine, values = engine_for(name, model, model.data)
    found, (loglik, mean, cov) = engine.evaluate(values, states=True), model.exact()
    assert found.loglik == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(found.states.mean, mean, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(found.states.cov, cov, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("seed", range(5))
def test_the_grid_is_exact_and_so_is_its_gradient(shape, seed):
    model = LinearGaussian(*shape, seed)
    engine, values = engine_for("grid", model, model.data)
    found, (loglik, mean, cov) = engine.evaluate(values, gradient=True, states=True), model.exact()
    assert abs(found.loglik - loglik) < found.quadrature_error < 1e-6
    np.testing.assert_allclose(found.states.mean, mean, atol=1e-7)
    np.testing.assert_allclose(found.states.cov, cov, atol=1e-7)
    exact = engine_for("ekf", model, model.data)[0].evaluate(values, gradient=True).gradient
    np.testing.assert_allclose(found.gradient, exact, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES[:4])
def test_the_backward_smoother_finds_the_smoothed_states(shape):
    model = LinearGaussian(*shape, seed=0)
    engine, values = engine_for("particle", model, model.data, particles=5000, resample_below=0.6)
    found, (loglik, mean, cov) = engine.evaluate(values, states=True), model.exact()
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    assert abs(found.loglik - loglik) < 4 * found.se  # Student's t on 19 degrees of freedom
    assert abs((found.states.mean - mean) / sd).max() < 0.1
    assert abs((found.states.cov - cov) / (sd[:, None] * sd[:, :, None])).max() < 0.12


@pytest.mark.parametrize("name", ["guided", "annealed"])
@pytest.mark.parametrize("shape", SHAPES)
def test_samplers_from_the_laplace_gaussian_are_exact_and_their_score_and_states_are_right(name, shape):
    model = LinearGaussian(*shape, seed=0)
    engine, values = engine_for(name, model, model.data, particles={"guided": 2000, "annealed": 96}[name])
    found, (loglik, mean, cov) = engine.evaluate(values, gradient=True, states=True), model.exact()
    assert found.loglik == pytest.approx(loglik, abs=1e-8)
    assert not found.monte_carlo.doubts
    exact, _ = engine_for("ekf", model, model.data)
    error = found.gradient - differences(lambda at: exact.evaluate(at).loglik, values)
    assert (abs(error) < 1e-6 + 5 * np.sqrt((found.monte_carlo.gradient_errors**2).sum(axis=0))).all()
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    assert abs((found.states.mean - mean) / sd).max() < 0.025
    assert abs((found.states.cov - cov) / (sd[:, None] * sd[:, :, None])).max() < 0.035


@pytest.mark.parametrize("shape", SHAPES[:4])
def test_the_bootstrap_filter_is_unbiased(shape):
    """With so few particles the mean of the logs is too low; the mean of the likelihoods is not."""
    errors = []
    for seed in range(5):
        model = LinearGaussian(*shape, seed)
        engine, values = engine_for("particle", model, model.data, particles=300, replicates=600, seed=seed)
        found = engine.evaluate(values)
        assert abs(found.loglik - model.exact()[0]) < 3.5 * found.se
        errors.append(found.se)
    assert np.median(errors) < 0.05


def test_the_kalman_filter_survives_errors_a_million_times_smaller_than_the_steps():
    model, frame = sf.catalog.LocalLevel("volume"), sf.catalog.nile()
    steps = np.diff(frame.volume)
    expected = -0.5 * ((steps / 100) ** 2 + np.log(2 * np.pi * 100**2)).sum()
    for error_sd in (1e-4, 1e-9, 0.0):
        found = sf.loglik(
            model, frame, engine="ekf", parameters={"level_sd": 100, "observation_sd": error_sd}
        )
        assert found.loglik == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["ekf", "iekf", "ukf", "laplace", "grid"])
def test_a_guess_that_is_far_off_costs_no_digits(name):
    class Unguessed(Walk):
        def initial(self, row):
            return sf.Diffuse()

    frame = walk_data()
    expected = sf.loglik(Walk(), frame, engine=name).loglik
    assert sf.loglik(Unguessed(), frame + 1e8, engine=name).loglik == pytest.approx(expected, abs=1e-6)
