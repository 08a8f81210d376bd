"""The samplers' parts, each against something independent."""

import numpy as np
import pandas as pd
import pytest
from posterior_truths import Autoregression
from scipy import special, stats
from support import differences

import ssfilter as sf
from ssfilter.bayes import nuts
from ssfilter.bayes.convergence import plain_mixing, ranked_mixing
from ssfilter.bayes.density import LogJacobian
from ssfilter.bayes.mixture import Mixture, fitted_mixture
from ssfilter.bayes.tilt import fitted_tilt
from ssfilter.bayes.weights import Weights
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.sampling.single_runs import RunSize, single_run
from ssfilter.inference.setup import prepare
from ssfilter.model.parameter_set import ParameterSet


@pytest.mark.parametrize(
    "parameter",
    [
        sf.Real([1.0, 2.0]),
        sf.Positive([1.0, 2.0], fixed=[True, False]),
        sf.Between(-2, 5, [1.0, 2.0]),
        sf.Between(-np.inf, 5, 1.0),
        sf.Probabilities([0.2, 0.4, 0.0, 0.1, 0.3]),
        sf.TransitionMatrix(np.full((3, 3), 1 / 3)),
        sf.Correlation(np.eye(4)),
        sf.Covariance(np.diag([1.0, 2, 3, 4])),
        sf.Autoregressive([0.1] * 5),
        sf.MovingAverage([0.1] * 4),
    ],
    ids=lambda parameter: type(parameter).__name__,
)
def test_the_jacobian_is_the_determinant_of_differences(parameter):
    parameters = ParameterSet.of({"first": sf.Positive(2.0), "own": parameter})
    log_jacobian, rng = LogJacobian(parameters), np.random.default_rng(0)
    for point in rng.normal(size=(3, parameters.free.sum())):
        matrix = differences(lambda x: parameters.natural(x)[0][parameters.free], point)
        assert log_jacobian(point) == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
        assert np.allclose(log_jacobian.gradient(point), differences(log_jacobian, point), atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_nuts_keeps_a_skewed_distribution(seed):
    """The logs of gamma numbers, with a step and a shape that suit them badly."""
    shapes, rng = np.array([1.0, 8.0]), np.random.default_rng(seed)

    def at(point):
        return nuts.Position(point, shapes @ point - np.exp(point).sum(), shapes - np.exp(point))

    here, draws = at(np.zeros(2)), []
    for _ in range(6000):
        here = nuts.transition(at, here, np.array([[1.0, 0.0], [0.2, 0.5]]), 0.5, rng).end
        draws.append(here.point)
    errors = np.sqrt(special.polygamma(1, shapes) / plain_mixing(np.transpose(draws)[:, None]).ess)
    assert (abs(np.mean(draws, axis=0) - special.digamma(shapes)) < 4 * errors).all()
    assert np.allclose(np.var(draws, axis=0), special.polygamma(1, shapes), rtol=0.16)


def test_a_wall_is_a_divergence():
    def at(point):
        return nuts.Position(point, 0.0, np.zeros(1)) if abs(point[0]) < 1 else nuts.Position(point, -np.inf)

    move = nuts.transition(at, at(np.zeros(1)), np.eye(1), 0.5, np.random.default_rng(0))
    assert move.has_diverged and abs(move.end.point[0]) < 1


def test_the_shape_of_a_normal_posterior_comes_from_few_draws():
    rng, cov = np.random.default_rng(0), np.array([[4.0, 1.8], [1.8, 1.0]])
    points = rng.multivariate_normal([1, 2], cov, 300)
    root = nuts.fitted_root(points, -(points - [1, 2]) @ np.linalg.inv(cov), np.eye(2))
    assert np.allclose(root @ root.T, cov, rtol=0.04)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("persistence", "shift"), [(0.0, 0.0), (0.9, 0.0), (-0.4, 0.0), (0.5, 0.6)])
def test_mixing_is_arvizs(persistence, shift):
    arviz = pytest.importorskip("arviz")
    draws = np.random.default_rng(0).standard_t(3, (4, 801))
    for t in range(1, draws.shape[1]):
        draws[:, t] += persistence * draws[:, t - 1]
    draws[0] += shift
    draws = draws.round(1)  # ties, as rejections give
    mixing = ranked_mixing(draws[None])
    assert mixing.ess[0] == pytest.approx(arviz.ess(draws), rel=0.03)
    assert mixing.r_hat[0] == pytest.approx(arviz.rhat(draws), abs=5e-4)


def test_a_constant_has_no_effective_size():
    assert np.isnan(plain_mixing(np.full((1, 4, 100), 0.1))).all()


def test_a_mixture_has_scipys_density_and_draws_from_it():
    rng = np.random.default_rng(0)
    mixture = Mixture(np.array([0.3, 0.7]), np.array([[0.0, 0], [5, 1]]), rng.normal(size=(2, 2, 2)))
    points = mixture.draw(rng, 40_000)
    each = zip(mixture.shares, mixture.centres, mixture.roots, strict=True)
    density = sum(w * stats.multivariate_t.pdf(points, m, root @ root.T, mixture.df) for w, m, root in each)
    assert np.allclose(mixture.log_density(points), np.log(density))
    inner = stats.multivariate_normal.pdf(points, [5, 1], 0.1 * mixture.roots[1] @ mixture.roots[1].T)
    assert np.mean(inner / density) == pytest.approx(1, abs=0.05)


def test_a_skewed_sample_gets_more_components():
    points, start = np.random.default_rng(0).gamma(1.5, size=(600, 2)), Mixture.single(np.ones(2), np.eye(2))
    assert fitted_mixture(points, start).shares.size > 1


def test_a_tilt_finds_a_smooth_error_and_ignores_noise():
    rng = np.random.default_rng(0)
    points, noise = rng.normal(size=(400, 3)), 0.3 * rng.normal(size=400)
    errors = points[:, 0] - 0.3 * points[:, 1] * points[:, 2]
    tilt = fitted_tilt(points, errors + noise, np.eye(3))
    assert np.std(tilt(points) - errors) < 0.12
    assert np.allclose(tilt.gradient(points[0]), differences(tilt, points[0]), atol=1e-6)
    assert fitted_tilt(points, noise, np.eye(3)) is None


def test_weights_are_doubted_only_when_they_are_bad():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 1000))
    near = Weights.of(0.5 * draws - 0.125)
    assert near.doubt is None and abs(near.log_mean) < 4 * near.log_mean_se
    assert draws.ravel()[near.resampled(rng)].mean() == pytest.approx(0.5, abs=0.07)
    assert "effective" in Weights.of(3 * draws).doubt
    assert Weights.of(np.full((4, 1000), -np.inf)).doubt


def test_a_heavy_tail_of_weights_counts_by_its_size():
    pareto = ((np.arange(4000) + 0.5) / 4000).reshape(4, 1000) ** -0.9
    large, slight = (Weights.of(np.log1p(scale * pareto)) for scale in (0.03, 0.003))
    assert min(large.pareto_shape, slight.pareto_shape) > 0.8
    assert "heavy-tailed" in large.doubt and slight.doubt is None


@pytest.mark.parametrize(
    ("engine", "size"), [("guided", RunSize(7)), ("guided", RunSize(16, True)), ("particle", RunSize(100))]
)
def test_single_runs_are_unbiased_and_repeat(engine, size):
    index = pd.MultiIndex.from_product([["a", "b"], range(20)], names=["site", "time"])
    frame = pd.DataFrame({"y": np.random.default_rng(0).integers(2, size=40)}, index)
    values = {"mean": 0.2, "persistence": 0.6, "sd": 1.5}
    setup = prepare(Autoregression(True), frame, values, None, to_estimate=False)
    exact = sf.loglik(Autoregression(True), frame, engine="grid", parameters=values).loglik
    run = single_run(engine, setup.problem, EngineOptions(), size)
    seeds = np.random.default_rng(1).integers(2**63, size=1500).tolist()
    ratios = np.exp([run(setup.parameters.values, None, seed, 0).loglik - exact for seed in seeds])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.08
    again = run(setup.parameters.values, None, seeds[0], 3)
    assert np.exp(again.loglik - exact) == ratios[0] and again.paths.shape == (40, 1, 3)


def test_stacked_populations_give_the_usual_integral_and_gradient():
    class Sites(Autoregression):
        mean = sf.Varying(sf.Real(0.5), across="site")

    index = pd.MultiIndex.from_product([list("abc"), [1, 2], range(5)], names=["site", "plot", "time"])
    frame = pd.DataFrame({"y": np.random.default_rng(0).poisson(np.repeat([1, 9, 3], 10))}, index).iloc[3:]
    setup = prepare(Sites(), frame, None, None, to_estimate=False)
    usual, stacked = (
        make_engine("laplace", setup.problem, EngineOptions(is_in_chain=x)) for x in (False, True)
    )
    near, stacked.usual = usual.evaluate(setup.parameters.values), None
    values = setup.parameters.values * [2.0, 2.5, 0.5, 0.6]
    expected, found = (engine.evaluate(values, gradient=True, near=near) for engine in (usual, stacked))
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-8)
    assert np.allclose(found.gradient, expected.gradient) and np.allclose(found.nodes, expected.nodes)
