"""Nonlinear and non-Gaussian models against filterpy, direct integration and dense linear algebra."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import ExtendedKalmanFilter, JulierSigmaPoints, UnscentedKalmanFilter
from scipy import optimize, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from support import differences, engine_for, grid_loglik

import ssfilter as sf


def swing(x, gravity):
    return np.hstack([x[0] + 0.1 * x[1], x[1] - 0.1 * gravity * np.sin(x[0])])


def view(x):
    return np.hstack([np.sin(x[0]), x[0] * x[1]])


class Pendulum(sf.Model):
    gravity = sf.Positive(9.8)
    noise_sd = sf.Positive([0.05, 0.2])
    error_sd = sf.Positive([0.2, 0.4])

    def initial(self, row):
        return sf.Normal([1.0, 0.0], 0.3)

    def transition(self, x, row):
        return sf.Normal(swing(x, self.gravity), self.noise_sd)

    def observation(self, x, row):
        return {("side", "product"): sf.MultivariateNormal(view(x), sd=self.error_sd, correlation=0.3)}


class Counts(sf.Model):
    persistence = sf.Between(-1, 1, 0.7)
    sd = sf.Positive(0.8)

    def initial(self, row):
        return sf.Diffuse(np.log(row.n + 0.5))

    def transition(self, x, row):
        return sf.Normal(self.persistence * x, self.sd)

    def observation(self, x, row):
        return {"n": sf.Poisson(np.exp(x))}


COUNTS = pd.DataFrame({"n": [3, 0, 1, np.nan, 0, 0, 7, 2, np.nan, 1, 0, 4]})


def exact_counts(persistence=0.7, sd=0.8):
    return grid_loglik(
        COUNTS.n,
        np.ones_like,
        lambda new, old: stats.norm.pdf(new, persistence * old, sd),
        lambda y, x: stats.poisson.pmf(y, np.exp(x)),
        np.linspace(-12, 6, 500),
    )


def test_the_ekf_equals_filterpy_step_by_step():
    frame = sf.simulate(Pendulum(), 40, seed=1).data
    peer, total = ExtendedKalmanFilter(dim_x=2, dim_z=2), 0.0
    peer.x, peer.P, peer.Q = np.array([1.0, 0.0]), 0.09 * np.eye(2), np.diag([0.05, 0.2]) ** 2
    peer.R = np.array([[0.04, 0.024], [0.024, 0.16]])
    peer.predict_x = lambda u: setattr(peer, "x", swing(peer.x, 9.8))
    for step, observed in enumerate(frame.to_numpy()):
        if step:
            peer.F = np.array([[1, 0.1], [-0.98 * np.cos(peer.x[0]), 1]])
            peer.predict()
        peer.update(observed, lambda x: np.array([[np.cos(x[0]), 0], [x[1], x[0]]]), view)
        total += stats.multivariate_normal.logpdf(peer.y, cov=peer.S)
        # On the data so far, the last smoothed state is the filtered one.
        engine, values = engine_for("ekf", Pendulum(), frame[: step + 1])
        ours = engine.evaluate(values, states=True)
        assert ours.loglik == pytest.approx(total, abs=1e-10)
        np.testing.assert_allclose(ours.states.mean[-1], peer.x, atol=1e-11)
        np.testing.assert_allclose(ours.states.cov[-1], peer.P, atol=1e-11)


def test_the_ukf_equals_filterpy():
    frame, points = sf.simulate(Pendulum(), 40, seed=1).data, JulierSigmaPoints(2, kappa=1)
    peer, total = UnscentedKalmanFilter(2, 2, 1, view, lambda x, dt: swing(x, 9.8), points), 0.0
    peer.x, peer.P, peer.Q = np.array([1.0, 0.0]), 0.09 * np.eye(2), np.diag([0.05, 0.2]) ** 2
    peer.R = np.array([[0.04, 0.024], [0.024, 0.16]])
    for step, observed in enumerate(frame.to_numpy()):
        if step:
            peer.predict()
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)  # fresh points, which include the process noise
        peer.update(observed)
        total += peer.log_likelihood
    engine, values = engine_for("ukf", Pendulum(), frame)
    ours = engine.evaluate(values, states=True)
    assert ours.loglik == pytest.approx(total, abs=1e-9)
    np.testing.assert_allclose(ours.states.mean[-1], peer.x, atol=1e-10)
    np.testing.assert_allclose(ours.states.cov[-1], peer.P, atol=1e-10)


def test_the_iekf_is_the_kalman_filter_along_its_own_smoothed_path():
    frame = sf.simulate(Pendulum(), 40, seed=1).data
    engine, values = engine_for("iekf", Pendulum(), frame)
    ours = engine.evaluate(values, states=True)
    path, peer = ours.states.mean, KalmanSmoother(2, 2, tolerance=0)
    peer.bind(frame.to_numpy().copy())
    for matrix, offset, function in (
        ("transition", "state_intercept", lambda x: swing(x, 9.8)),
        ("design", "obs_intercept", view),
    ):
        slopes = np.array([differences(function, x) for x in path])
        peer[matrix] = np.moveaxis(slopes, 0, -1).copy()
        peer[offset] = np.array([function(x) - slope @ x for x, slope in zip(path, slopes, strict=True)]).T
    peer["selection"], peer["state_cov"] = np.eye(2), np.diag([0.05, 0.2]) ** 2
    peer["obs_cov"] = np.array([[0.04, 0.024], [0.024, 0.16]])
    peer.initialize_known(np.array([1.0, 0.0]), 0.09 * np.eye(2))
    smoothed = peer.smooth()
    assert ours.loglik == pytest.approx(smoothed.llf_obs.sum(), abs=1e-6)
    np.testing.assert_allclose(path, smoothed.smoothed_state.T, atol=1e-7)


def test_the_ekf_takes_a_count_by_its_mean_and_variance():
    class Known(Counts):
        def initial(self, row):
            return sf.Normal(1.0, 0.5)

    expected = stats.norm.logpdf(3, np.e, np.sqrt(np.e**2 * 0.25 + np.e))
    assert sf.loglik(Known(), COUNTS[:1], engine="ekf").loglik == pytest.approx(expected)


@pytest.mark.parametrize("name", ["ekf", "iekf", "laplace"])
@pytest.mark.parametrize("case", ["pendulum", "counts", "stock"])
def test_gradients_are_exact(name, case):
    if case == "stock":
        model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
        frame = model.data
    else:
        model = Pendulum() if case == "pendulum" else Counts()
        frame = sf.simulate(model, 30, seed=2).data if case == "pendulum" else COUNTS
    frame = frame.copy()
    frame.iloc[[4, 9], 0] = np.nan
    engine, values = engine_for(name, model, frame)
    expected = differences(lambda at: engine.evaluate(at).loglik, values, 1e-6)
    np.testing.assert_allclose(
        engine.evaluate(values, gradient=True).gradient, expected, rtol=1e-5, atol=1e-5
    )


def test_laplace_equals_the_dense_calculation():
    seen, steps = COUNTS.n.notna().to_numpy(), len(COUNTS)
    counts, lags = COUNTS.n.fillna(0).to_numpy(), (np.eye(steps, k=1) - 0.7 * np.eye(steps))[:-1]

    def hessian(x):
        return lags.T @ lags / 0.64 + np.diag(seen * np.exp(x))

    mode = optimize.root(
        lambda x: lags.T @ lags @ x / 0.64 + seen * (np.exp(x) - counts), np.zeros(steps), jac=hessian
    ).x
    joint = (
        stats.norm.logpdf(lags @ mode, 0, 0.8).sum() + stats.poisson.logpmf(counts, np.exp(mode))[seen].sum()
    )
    engine, values = engine_for("laplace", Counts(), COUNTS)
    found = engine.evaluate(values, states=True)
    assert found.loglik == pytest.approx(
        joint - np.linalg.slogdet(hessian(mode) / (2 * np.pi))[1] / 2, abs=1e-8
    )
    np.testing.assert_allclose(found.states.cov.ravel(), np.diag(np.linalg.inv(hessian(mode))), rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "particles"), [("guided", 4), ("guided", 500), ("particle", 100), ("annealed", 32)]
)
def test_samplers_are_unbiased_where_laplace_is_not(name, particles):
    engine, values = engine_for(
        name, Counts(), COUNTS, particles=particles, replicates=300 if name == "annealed" else 3000
    )
    found, exact = engine.evaluate(values), exact_counts()
    assert abs(found.loglik - exact) < 3 * found.se < abs(sf.loglik(Counts(), COUNTS).loglik - exact)


@pytest.mark.parametrize("name", ["guided", "particle", pytest.param("annealed", marks=pytest.mark.slow)])
def test_standard_errors_cover_the_truth_as_often_as_they_claim(name):
    """With 20 replicates, two standard errors should cover it 94% of the time."""
    engine, values = engine_for(name, Counts(), COUNTS, particles=None if name == "annealed" else 1000)
    runs, exact = [engine.evaluate(values) for _ in range(200)], exact_counts()
    assert 0.87 < np.mean([abs(run.loglik - exact) < 2 * run.se for run in runs]) < 0.985


@pytest.mark.parametrize("scheme", ["systematic", "stratified", "residual", "multinomial"])
@pytest.mark.parametrize("options", [{}, {"redraw": True}, {"resample_below": 0.5}])
def test_every_way_of_resampling_is_unbiased(scheme, options):
    found = sf.loglik(
        Counts(), COUNTS, engine="particle", particles=400, replicates=800, resampling=scheme, **options
    )
    assert abs(found.loglik - exact_counts()) < 3.5 * found.loglik_se < 0.06


def test_redrawing_the_ancestors_adds_variance():
    def se(**options):
        return sf.loglik(
            Counts(), COUNTS, engine="particle", particles=300, replicates=3000, **options
        ).loglik_se

    assert se(redraw=True) > 1.03 * se()


@pytest.mark.parametrize("name", ["guided", "particle", "annealed"])
def test_the_effort_follows_the_precision(name):
    rough = sf.loglik(Counts(), COUNTS, engine=name).loglik_se
    assert sf.loglik(Counts(), COUNTS, engine=name, precision=rough / 3).loglik_se <= rough / 3


def test_the_bootstrap_likelihood_needs_no_more_memory_for_a_longer_series():
    def peak(steps):
        engine, values = engine_for(
            "particle", sf.catalog.StochasticVolatility(), returns[:steps], particles=500, threads=1
        )
        engine.evaluate(values)
        tracemalloc.start()
        engine.evaluate(values)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    returns = sf.simulate(sf.catalog.StochasticVolatility(), 5000, seed=0).data
    assert peak(5000) < 1.2 * peak(50)


@pytest.mark.parametrize("name", ["guided", "annealed"])
def test_the_score_is_the_gradient_of_the_true_likelihood(name):
    engine, values = engine_for(name, Counts(), COUNTS, replicates=100)
    found, laplace = (
        engine.evaluate(values, gradient=True),
        engine_for("laplace", Counts(), COUNTS)[0].evaluate(values, gradient=True),
    )
    exact = differences(lambda at: exact_counts(*at), values)
    allowed = 4 * np.sqrt((found.monte_carlo.gradient_errors**2).sum(axis=0))
    assert (abs(found.gradient - exact) < allowed).all()
    assert (abs(laplace.gradient - exact) > allowed).any()


@pytest.mark.parametrize("name", ["guided", "particle", "annealed"])
def test_a_seed_gives_one_answer_on_any_number_of_threads(name):
    def run(**options):
        return sf.loglik(Counts(), COUNTS, engine=name, particles=500, **options).loglik

    assert run(seed=3, threads=1) == run(seed=3, threads=4) != run(seed=4, threads=1)


def test_collapsed_particles_are_reported():
    frame = pd.DataFrame({"year": range(2000, 2006), "n": [1, 2, 1, 5000, 1, 0]})
    with pytest.warns(UserWarning, match="cannot be trusted.*collapsed to 1.0 at year 2003"):
        assert sf.loglik(Counts(), frame, engine="particle", particles=500).warnings


def test_one_replicate_has_no_standard_error():
    with pytest.warns(UserWarning, match="one replicate cannot measure"):
        assert sf.loglik(Counts(), COUNTS, engine="guided", replicates=1).loglik_se is None


def test_too_many_particles_are_refused_before_any_is_made():
    with pytest.raises(sf.InputError, match="Use at most"):
        sf.loglik(Counts(), COUNTS, engine="particle", particles=10**11)
