"""Observations that come round again."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import grid_loglik
from tracking import Radar, track

import ssfilter as sf
from ssfilter.engines.registry import ENGINES


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


class Heading(sf.Model):
    step_sd, error_sd = sf.Positive(0.15), sf.Positive(0.2)

    def __init__(self, family="normal"):
        self.family = family

    def initial(self, row):
        return sf.Normal(2.8, 0.2)

    def transition(self, x, row):
        return sf.Normal(x + 0.1, self.step_sd)

    def observation(self, x, row):
        if self.family == "unwrapped":
            return {"y": sf.Normal(x, self.error_sd)}
        is_normal = self.family == "normal"
        return {"y": sf.WrappedNormal(x, self.error_sd) if is_normal else sf.VonMises(x, self.error_sd**-2)}


def turning(seed, rows=90):
    """It goes round more than once."""
    data = sf.simulate(Heading("unwrapped"), rows, seed=seed).data
    return data, data.assign(y=wrapped(data["y"]))


@pytest.mark.parametrize("sd", [0.05, 1.0, 2.5, 9.0])
def test_the_densities_are_scipys(sd):
    angles, turns = np.linspace(-7, 7, 41), 2 * np.pi * np.arange(-30, 31)[:, None]
    expected = np.log(stats.norm.pdf(angles + turns, 3.0, sd).sum(axis=0) + 1e-300)
    found = sf.WrappedNormal(np.full(41, 3.0), sd).log_density(angles)
    assert np.maximum(found.astype(float), -600) == pytest.approx(np.maximum(expected, -600), abs=1e-9)
    found = sf.VonMises(np.full(41, 3.0), sd**-2).log_density(angles)
    assert found.astype(float) == pytest.approx(stats.vonmises.logpdf(angles, sd**-2, 3.0), abs=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_follows_an_angle_round(engine):
    unwrapped, data = turning(0)
    exact, found = sf.loglik(Heading("unwrapped"), unwrapped), sf.loglik(Heading(), data, engine=engine)
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-5 + 4 * (found.loglik_se or 0))


@pytest.mark.parametrize("engine", ["grid", "particle", "guided", "laplace", "ekf", "ukf"])
def test_von_mises_against_direct_integration(engine):
    data = turning(1, 30)[1]
    exact = grid_loglik(
        data["y"].to_numpy(),
        lambda x: stats.norm.pdf(x, 2.8, 0.2),
        lambda x, previous: stats.norm.pdf(x, previous + 0.1, 0.15),
        lambda y, x: stats.vonmises.pdf(y, 25, x),
        np.linspace(0, 10, 800),
    )
    found = sf.loglik(Heading("von mises"), data, engine=engine)
    assert found.loglik == pytest.approx(
        exact, abs=1e-6 + 4 * (found.loglik_se or 0) if ENGINES[engine].is_exact else 0.15
    )


@pytest.mark.parametrize("family", ["normal", "von mises"])
@pytest.mark.parametrize("seed", range(2))
def test_residuals_and_forecasts_are_those_of_the_unwrapped_series(family, seed):
    unwrapped, data = turning(seed)
    plain, fit = sf.fit(Heading("unwrapped"), unwrapped), sf.fit(Heading(family), data)
    assert fit.estimates.to_numpy() == pytest.approx(plain.estimates.to_numpy(), rel=0.03)
    ours, theirs = (sf.residuals(x).table["y"].to_numpy() for x in (fit, plain))
    assert ours == pytest.approx(theirs, abs=0.1)
    ours, theirs = (sf.forecast(x, 40).observations["y"] for x in (fit, plain))
    assert abs(wrapped(ours["estimate"] - theirs["estimate"])).max() < 0.05
    assert (ours["high"] - ours["low"]).to_numpy() == pytest.approx(theirs["high"] - theirs["low"], rel=0.06)


@pytest.mark.parametrize("concentration", [0.01, 1.5, 400.0])
def test_simulated_angles_have_their_distribution(concentration):
    class Still(Heading):
        def observation(self, x, row):
            return {"y": sf.VonMises(3.0, self.error_sd)}

    angles = sf.simulate(Still(), 20_000, parameters={"error_sd": concentration}, seed=0).data["y"]
    assert angles.between(-np.pi, np.pi).all()
    assert stats.kstest(wrapped(angles - 3.0), stats.vonmises(concentration).cdf).pvalue > 0.001


def test_a_distribution_may_say_how_its_innovation_is_taken():
    class Hour(sf.Normal):
        def innovation(self, value, mean):
            return (value - mean + 12) % 24 - 12

        def log_density(self, value):
            return super().log_density(self.mean + self.innovation(value, self.mean))

    class Clock(Heading):
        def observation(self, x, row):
            return {"y": Hour(4 * x, 4 * self.error_sd)}

    unwrapped = turning(0)[0]
    exact = sf.loglik(Heading("unwrapped"), unwrapped).loglik - len(unwrapped) * np.log(4)
    for engine in ("ekf", "ukf", "laplace"):
        assert sf.loglik(Clock(), 4 * unwrapped % 24, engine=engine).loglik == pytest.approx(exact)


def test_a_diffuse_angle():
    """Each turn is as likely as any other, and the likelihood is that of one."""

    class Unknown(Heading):
        def initial(self, row):
            return sf.Diffuse(row.y)

    unwrapped, data = turning(0, 40)
    exact = sf.loglik(Unknown("unwrapped"), unwrapped).loglik
    for engine in ("ekf", "ukf", "laplace"):
        with pytest.warns(UserWarning, match="each whole turn of it is as likely"):
            assert sf.loglik(Unknown(), data, engine=engine).loglik == pytest.approx(exact)
    assert sf.compare(Unknown(), data).referee is None
    for engine in ("grid", "particle", "guided"):
        with pytest.raises(sf.EngineError, match="angle"):
            sf.loglik(Unknown(), data, engine=engine)


def test_the_radar(shared):
    data = pd.read_csv(shared / "series/radar.csv")
    assert sf.loglik(Radar(), data, engine="ekf").loglik == pytest.approx(-66.931847, abs=1e-6)


def test_a_track_is_compared_and_degrees_are_noticed():
    data = track(1, 50)
    assert sf.compare(Radar(), data, fix={"intensity": 0.04}).verdicts["laplace"].grade == "agrees"
    in_degrees = data.assign(bearing=np.degrees(data["bearing"]))
    assert "If it is in degrees" in sf.loglik(Radar(), in_degrees, engine="ekf").warnings[0]
