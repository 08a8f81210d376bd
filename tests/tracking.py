"""A target that a radar follows, and the same filter by filterpy."""

import math

import numpy as np
import pandas as pd

import ssfilter as sf

FIRST_MEAN, FIRST_SD = np.array([-1000.0, 150, 0, -4]), np.array([50.0, 50, 3, 3])


class Radar(sf.Model):
    state_names = ("x", "y", "vx", "vy")
    intensity, distance_sd, bearing_sd = sf.Positive(0.04), sf.Positive(5.0), sf.Positive(0.02)

    def initial(self, row):
        return sf.Normal(FIRST_MEAN, FIRST_SD)

    def transition(self, x, row):
        d = row.elapsed
        cov = self.intensity * np.kron(np.array([[d**3 / 3, d**2 / 2], [d**2 / 2, d]]), np.eye(2))
        return sf.MultivariateNormal([x[0] + d * x[2], x[1] + d * x[3], x[2], x[3]], cov)

    def observation(self, x, row):
        return {
            "distance": sf.Normal(np.hypot(x[0], x[1]), self.distance_sd),
            "bearing": sf.WrappedNormal(np.arctan2(x[1], x[0]), self.bearing_sd),
        }


def track(seed, rows=60, gaps=0.0):
    """Its bearing crosses ±π."""
    rng = np.random.default_rng(seed)
    times = pd.DataFrame({"time": rng.uniform(0.5, 2, rows).cumsum()})
    data = sf.simulate(Radar(), times, seed=seed).data.reset_index()[["time", "distance", "bearing"]]
    data[["distance", "bearing"]] = data[["distance", "bearing"]].mask(rng.random((rows, 2)) < gaps)
    return data


def _design(x):
    squared = x[0] ** 2 + x[1] ** 2
    distance = math.sqrt(squared)
    return np.array([[x[0] / distance, x[1] / distance, 0, 0], [-x[1] / squared, x[0] / squared, 0, 0]])


def _expected(x):
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def _residual(seen, expected):
    residual = seen - expected
    residual[1] = (residual[1] + math.pi) % (2 * math.pi) - math.pi
    return residual


def by_filterpy(rows):
    """Its filter after each of these rows, which are dicts."""
    from filterpy.kalman import ExtendedKalmanFilter

    ekf, last = ExtendedKalmanFilter(4, 2), None
    ekf.x, ekf.P, ekf.R = FIRST_MEAN.copy(), np.diag(FIRST_SD**2), np.diag([5.0**2, 0.02**2])
    for row in rows:
        if last is not None:
            d, move, noise = row["time"] - last, ekf.F, ekf.Q
            move[0, 2] = move[1, 3] = d
            noise[0, 0] = noise[1, 1] = 0.04 * d**3 / 3
            noise[0, 2] = noise[2, 0] = noise[1, 3] = noise[3, 1] = 0.04 * d**2 / 2
            noise[2, 2] = noise[3, 3] = 0.04 * d
            ekf.predict()
        ekf.update(np.array([row["distance"], row["bearing"]]), _design, _expected, residual=_residual)
        last = row["time"]
        yield ekf
