"""The quadratic that is fitted to a sampled log-likelihood knows the error of its standard errors."""

from types import SimpleNamespace

import numpy as np
import pytest
from discrete_models import Flu

import ssfilter as sf
from ssfilter.optimise.quadratic import fit_quadratic

HESSIAN = np.array([[2.0, 0.9], [0.9, 1.0]])


def noisy_parabola(sd, rng, replicates=10):
    def value(point, near=None):
        noise = rng.normal(0, sd * replicates**0.5, replicates)
        errors = (noise - noise.mean()) / (replicates * (replicates - 1)) ** 0.5
        loglik = noise.mean() - 0.5 * point @ HESSIAN @ point
        return SimpleNamespace(loglik=loglik, monte_carlo=SimpleNamespace(errors=errors))

    return SimpleNamespace(value=value, scale=lambda point: np.full(2, 10.0))


@pytest.mark.parametrize("step", [0.75, 1.5])
def test_the_stated_error_of_a_standard_error_is_its_scatter(step):
    objective, top = noisy_parabola(0.005, np.random.default_rng(0)), np.zeros(2)
    fitted = [fit_quadratic(objective, top, objective.value(top), np.eye(2), step) for _ in range(500)]
    ratios = [np.linalg.norm(one.root, axis=1) / np.diag(np.linalg.inv(HESSIAN)) ** 0.5 for one in fitted]
    stated = np.mean([one.standard_error_noise for one in fitted])
    assert stated == pytest.approx(np.std(ratios, axis=0).max(), rel=0.15)


@pytest.mark.slow
def test_a_fit_with_few_particles_says_that_its_standard_errors_are_rough():
    data = sf.simulate(Flu(), 12, seed=1).data

    def is_rough(particles, seed):
        fit = sf.fit(Flu(), data, fix={"reporting": 0.95}, particles=particles, seed=seed)
        return any("standard errors are rough" in text for text in fit.warnings)

    assert any(is_rough(25, seed) for seed in range(40))
    assert not any(is_rough(300, seed) for seed in range(8))
