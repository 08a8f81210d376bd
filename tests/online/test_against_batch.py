"""Row by row, every engine must give what it gives for all the rows at once, and what peers give."""

import gc
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from discrete_models import BirthDeath, Chain, Regimes
from statsmodels.tsa.statespace.structural import UnobservedComponents
from support import LinearGaussian, Walk, walk_data
from tracking import Radar, by_filterpy, track

import ssfilter as sf
from ssfilter.catalog import ComponentModel, Level, Regression, Seasonal, Trend


def run(model, data, engine=None, **options):
    tracker = sf.Filter(model, engine, **options)
    return tracker, [tracker.update(**row) for row in data.to_dict("records")]


def assert_as_batch(model, data, engine, tolerance=1e-10, **options):
    options["parameters"] = sf.Filter(model).parameters
    batch = sf.filtered(model, data, engine=engine, **options)
    tracker, estimates = run(model, data, engine, **options)
    means, sds = (np.column_stack([x[name] for x in batch.states.values()]) for name in ("mean", "sd"))
    is_proper = ~np.isnan(means).any(axis=1)
    assert is_proper[-1]
    own = [x for x, is_kept in zip(estimates, is_proper, strict=True) if is_kept]
    close = {"rel": tolerance, "abs": tolerance}
    assert np.array([x.mean for x in own]) == pytest.approx(means[is_proper], **close)
    assert np.array([x.sd for x in own]) == pytest.approx(sds[is_proper], **close)
    assert [x.loglik for x in estimates] == pytest.approx(batch.steps["loglik"].cumsum().tolist(), **close)
    return tracker


class Reverting(sf.Model):
    """A differential equation with noise, in sub-steps."""

    def initial(self, row):
        return sf.Normal(1.0, 0.5)

    def transition(self, x, row):
        def step(x, dt, draw):
            return x - np.sin(x) * dt + draw(sf.Normal(0.0, 0.6 * np.sqrt(dt)))

        return sf.Simulated(step, x, row.elapsed, steps=3)

    def observation(self, x, row):
        return {"y": sf.Normal(x, 0.5)}


class Growing(Walk):
    """A positive state, with a known first value."""

    def initial(self, row):
        return sf.Exact(5.0)

    def transition(self, x, row):
        return sf.LogNormal(np.log(x) + 0.3 * (1 - x / 20), 0.15)

    def observation(self, x, row):
        return {"y": sf.Poisson(x)}


def simulated(model, rows=25, seed=0):
    times = pd.DataFrame({"time": np.arange(rows) * 1.0})
    data = times.assign(y=sf.simulate(model, times, seed=seed).data["y"].to_numpy())
    return data.assign(y=data["y"].mask(np.random.default_rng(seed).random(rows) < 0.15))


@pytest.mark.parametrize("seed", range(3))
def test_the_radar_track_is_filterpys(seed):
    data = track(seed, 100)
    assert data["bearing"].min() < -3 < 3 < data["bearing"].max()
    tracker, loglik, rows = sf.Filter(Radar()), 0.0, data.to_dict("records")
    for row, peer in zip(rows, by_filterpy(rows), strict=True):
        predicted = tracker.predict(time=row["time"])
        tracker.update(**row)
        loglik += peer.log_likelihood
        assert tracker.mean == pytest.approx(peer.x, abs=1e-9)
        assert tracker.cov == pytest.approx(peer.P, abs=1e-9)
        assert predicted.mean == pytest.approx(peer.x_prior if row is not rows[0] else [-1000, 150, 0, -4])
        assert tracker.innovation == pytest.approx(peer.y, abs=1e-9)
        assert tracker.innovation_cov == pytest.approx(peer.S) == predicted.expected_cov
        assert tracker.nis == pytest.approx(peer.mahalanobis**2)
        assert predicted.expected[1] == pytest.approx(np.arctan2(*predicted.mean[1::-1]))
    assert tracker.loglik == pytest.approx(loglik, abs=1e-8)
    assert not tracker.warnings


def test_the_radar_reference(shared):
    tracker, _ = run(Radar(), pd.read_csv(shared / "series/radar.csv"))
    assert tracker.loglik == pytest.approx(-66.931847, abs=1e-6)
    assert tracker.mean == pytest.approx([-1006.1232, -337.9401, 1.171421, -5.224349], rel=1e-6)


@pytest.mark.parametrize("engine", ["ekf", "ukf"])
@pytest.mark.parametrize("seed", range(3))
def test_sensors_that_report_at_different_times(engine, seed):
    data = track(seed, gaps=0.3)
    data.loc[[10, 30], "time"] = data["time"][[9, 29]].to_numpy()
    assert_as_batch(Radar(), data, engine)


@pytest.mark.parametrize("engine", ["ekf", "ukf"])
@pytest.mark.parametrize("diffuse", [0, 1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_linear_model_with_correlated_errors(engine, diffuse, seed):
    model = LinearGaussian(3, 2, diffuse, seed)
    tracker = assert_as_batch(model, model.data, engine)
    assert tracker.loglik == pytest.approx(model.exact()[0])
    true, step = model.truth, tracker.predict(push=1.0, y0=0.3, y1=-0.2)
    cov = true["design"] @ step.cov @ true["design"].T + true["error_root"] @ true["error_root"].T
    innovation = np.array([0.3, -0.2]) - true["design"] @ step.mean
    assert step.innovation == pytest.approx(innovation) and step.innovation_cov == pytest.approx(cov)
    assert step.nis == pytest.approx(innovation @ np.linalg.solve(cov, innovation))
    alone = tracker.predict(push=1.0, y1=-0.2)
    assert np.isnan(alone.innovation[0]) and alone.nis == pytest.approx(innovation[1] ** 2 / cov[1, 1])


@pytest.mark.parametrize("engine", ["ekf", "ukf", "grid"])
def test_sub_steps(engine):
    assert_as_batch(Reverting(), simulated(Reverting(), 12), engine, 1e-6 if engine == "grid" else 1e-10)


@pytest.mark.parametrize(("level", "first_sd"), [(1e9, None), (0.0, 1e7), (1e4, 1e10)])
def test_a_far_guess_and_a_wide_prior_lose_no_digits(level, first_sd):
    class Drift(Walk):
        def initial(self, row):
            return sf.Normal(np.zeros(2), first_sd) if first_sd else sf.Diffuse(np.zeros(2))

        def transition(self, x, row):
            return sf.Normal([x[0] + x[1], x[1]], [self.level_sd, 0.05])

        def observation(self, x, row):
            return {"y": sf.Normal(x[0], self.error_sd)}

    data = walk_data(120)
    peer = UnobservedComponents(data["y"].to_numpy(), "lltrend", use_exact_diffuse=True)
    exact = peer.filter([0.25, 0.25, 0.05**2])
    tracker, _ = run(Drift(), data.assign(y=data["y"] + level))
    constant = -2 * np.log(first_sd) if first_sd else np.log(2 * np.pi)
    assert tracker.loglik == pytest.approx(exact.llf + constant, abs=1e-5)
    assert tracker.cov == pytest.approx(exact.filtered_state_cov[:, :, -1])
    assert not tracker.warnings


def test_what_is_known_is_given_while_a_coefficient_is_still_diffuse():
    data = walk_data(60).assign(law=np.arange(60) >= 45)
    plain, model = (ComponentModel("y", Trend() + Seasonal(4) + x) for x in ([], [Regression("law")]))
    assert_as_batch(model, data, "ekf", 1e-9)
    values = sf.Filter(plain).parameters
    (_, without), (_, own) = (
        run(plain, data[["year", "y"]], parameters=values),
        run(model, data, parameters=values),
    )
    assert own[44].mean[:-1] == pytest.approx(without[44].mean) and own[44].nis == pytest.approx(
        without[44].nis
    )
    assert np.isnan(own[44].mean[-1]) and own[44].sd[-1] == np.inf
    assert np.isnan([own[0].nis, own[45].nis]).all() and np.isfinite(own[46].nis)


@pytest.mark.parametrize("model", [Growing(), Reverting(), BirthDeath()], ids=lambda x: type(x).__name__)
def test_particles_are_the_same_for_a_seed(model):
    assert_as_batch(model, simulated(model), "particle", particles=3000, seed=3)


@pytest.mark.parametrize("seed", range(4))
def test_particles_from_a_diffuse_state(seed):
    data = walk_data(seed=seed)
    data.loc[:1, "y"] = np.nan
    (exact, _), (tracker, estimates) = (run(Walk(), data, x, seed=seed) for x in ("ekf", "particle"))
    assert np.isnan(estimates[1].mean).all() and estimates[1].loglik == 0
    assert tracker.loglik == pytest.approx(exact.loglik, abs=0.3)
    assert tracker.mean == pytest.approx(exact.mean, abs=0.03)
    assert tracker.innovation_cov == pytest.approx(exact.innovation_cov, rel=0.05)
    assert tracker.weights @ tracker.particles == pytest.approx(tracker.mean)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "model",
    [Growing(), Chain(3, 0), Regimes(), BirthDeath()],
    ids=lambda x: type(x).__name__,
)
def test_the_grids(model, seed):
    assert not assert_as_batch(model, simulated(model, 15, seed), "grid", 2e-6).warnings


@pytest.mark.filterwarnings("ignore:.*only good to")
@pytest.mark.parametrize("seed", range(2))
def test_the_grid_goes_back_for_points_that_prove_too_coarse(seed):
    """After missing values, an observation picks out paths that went where the transition is steep."""
    model = sf.catalog.BimodalGrowth()
    data, values = simulated(model, 15, seed), {"process_sd": 3, "observation_sd": 1}
    exact = sf.loglik(model, data, engine="grid", parameters=values).loglik
    assert run(model, data, "grid", parameters=values)[0].loglik == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("empty", [0, 3])
def test_the_grid_goes_back_for_an_outlier(empty):
    data = walk_data(90)
    data.loc[: empty - 1, "y"] = np.nan
    data.loc[75:, "y"] += 14
    exact, tracker = (run(Walk(), data, engine)[0] for engine in ("ekf", "grid"))
    assert tracker.loglik == pytest.approx(exact.loglik, abs=1e-5)
    assert tracker.nis == pytest.approx(exact.nis, rel=1e-4) and not tracker.warnings


def test_the_grid_says_when_it_cannot_go_back_far_enough():
    data = walk_data(115).assign(y=lambda frame: 0.1 * frame["y"] + 30 * (frame.index >= 100))
    values = {"level_sd": 0.02, "error_sd": 0.5}
    with pytest.warns(UserWarning, match="beyond the points that the grid had kept"):
        tracker, _ = run(Walk(), data, "grid", parameters=values)
    assert tracker.loglik < run(Walk(), data, parameters=values)[0].loglik - 1e-4


def test_collapsed_particles_are_said_once():
    tracker, _ = run(Walk(), walk_data(10), "particle", particles=2000)
    with pytest.warns(UserWarning, match="First at time 1990: The particles collapsed") as caught:
        tracker.update(y=30.0)
        tracker.update(y=-30.0)
    assert len(caught) == len(tracker.warnings) == 1


def test_particles_of_a_constant_are_said_to_run_out():
    model = ComponentModel("y", Level() + Regression("x"))
    data = walk_data(200).assign(x=np.random.default_rng(0).normal(size=200))
    with pytest.warns(UserWarning) as caught:
        run(model, data, "particle", particles=500, parameters={"level_sd": 0.5, "observation_sd": 0.5})
    assert any("value(s) of coefficient[x]" in str(one.message) for one in caught)


@pytest.mark.parametrize("engine", [None, "ukf", "particle", "grid"])
def test_a_fit_is_continued(engine):
    data = walk_data(90)
    fit = sf.fit(Walk(), data[:80])
    tracker, tolerance = sf.Filter(fit, engine), 0.3 if engine == "particle" else 1e-6
    assert (tracker.time, tracker.loglik) == (2059, pytest.approx(fit.loglik, abs=tolerance))
    for row in data[80:].to_dict("records"):
        tracker.update(row)
    assert tracker.loglik == pytest.approx(sf.loglik(Walk(), data, parameters=fit).loglik, abs=tolerance)
    assert not tracker.warnings


def test_a_filter_that_does_not_suit_the_fit_says_so():
    model = sf.catalog.StochasticVolatility()
    fit = sf.fit(model, sf.simulate(model, 200, seed=0).data)
    assert "may not suit the model" in sf.Filter(fit).warnings[0]
    assert not sf.Filter(fit, "grid").warnings


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "rows"), [("ekf", 5000), ("particle", 1000), ("grid", 300)])
def test_memory_does_not_grow(engine, rows):
    tracker = sf.Filter(Walk(), engine, **{"particles": 1000} if engine == "particle" else {})

    def after(count):
        for y in np.sin(np.arange(count)):
            tracker.update(y=y)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    after(20)
    tracemalloc.start()
    try:
        assert -after(300) + after(rows) < 25_000
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_particles_that_lose_the_track_together_are_said_to(seed):
    move, noise = np.array([[1, 0.1], [0, 1]]), 0.3 * np.outer([0.005, 0.1], [0.005, 0.1])
    model = sf.catalog.LinearGaussian(
        ["a", "b"],
        transition_matrix=np.kron(np.eye(2), move),
        process_cov=np.kron(np.eye(2), noise),
        observation_matrix=np.eye(4)[::2],
        observation_cov=[1, 2],
        first_mean=np.zeros(4),
        first_cov=500 * np.eye(4),
    )
    data = sf.simulate(model, 100, seed=seed).data
    exact, sampled = sf.Filter(model), sf.Filter(model, "particle", seed=seed)
    for row in data.to_dict("records"):
        exact.update(row), sampled.update(row)
    assert not exact.warnings and sampled.loglik < exact.loglik - 100
    for result in (sampled, sf.filtered(model, data, seed=seed)):
        assert any("lost the state" in warning for warning in result.warnings)


def test_a_kalman_filter_says_when_its_model_no_longer_fits():
    tracker = sf.Filter(sf.catalog.LocalLevel("y"), parameters={"level_sd": 0.001, "observation_sd": 1})
    for t in range(200):  # single outliers are no sign of that
        tracker.update(y=20.0 * (t % 32 == 1) * (t > 100))
    assert not tracker.warnings
    with pytest.warns(UserWarning, match="lost the state"):
        for _ in range(40):
            tracker.update(y=10.0)
