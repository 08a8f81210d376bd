"""Derived quantities over the states' distribution, against the closed forms for a normal state."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import Walk, walk_data

import ssfilter as sf

FIX = {"level_sd": 0.5, "error_sd": 0.8}


class Derived(Walk):
    def derived(self, x, row):
        return {"high": sf.where(x > 0, 1.0, 0.0), "size": np.exp(x), "logged": sf.OnLogScale(np.exp(x))}


@pytest.mark.parametrize("engine", ["grid", "guided", "annealed", "bridge", "particle"])
@pytest.mark.parametrize("is_panel", [False, True])
def test_means_and_quantiles(engine, is_panel):
    data = walk_data(12).set_index("year")
    data = pd.concat({"a": data, "b": -data[:7]}, names=["site"]) if is_panel else data
    mean, sd = sf.fit(Derived(), data, fix=FIX).states["x"][["estimate", "se"]].to_numpy().T
    derived = sf.fit(Derived(), data, engine=engine, fix=FIX).derived
    error = 0.002 if engine == "grid" else 0.04
    chance = stats.norm.cdf(mean / sd)
    np.testing.assert_allclose(derived["high"]["estimate"], chance, atol=error)
    np.testing.assert_allclose(derived["high"]["se"] ** 2, chance * (1 - chance), atol=error)
    np.testing.assert_allclose(derived["size"]["estimate"], np.exp(mean + sd**2 / 2), rtol=error)
    np.testing.assert_allclose(derived["logged"]["estimate"], np.exp(mean), rtol=error)
    for name in ("size", "logged"):
        ends = np.exp([mean - 2 * sd, mean + 2 * sd]).T
        np.testing.assert_allclose(derived[name][["low", "high"]], ends, rtol=3 * error)


def test_the_parameters_widen_the_intervals_but_a_chance_stays_within_its_range():
    exact, grid = (sf.fit(Derived(), walk_data(12), engine=name) for name in ("ekf", "grid"))
    pd.testing.assert_frame_equal(grid.derived["logged"], exact.derived["logged"], rtol=0.01)
    assert grid.derived["high"][["low", "high"]].stack().between(0, 1).all()


def test_a_value_at_one_path_differs_from_the_chance_of_a_regime():
    comparison = sf.compare(Derived(), walk_data(12), engines=["laplace", "grid"], fix=FIX)
    laplace = comparison.verdicts["laplace"]
    assert (comparison.referee, laplace.grade, comparison.verdicts["grid"].grade) == (
        "laplace",
        "differs",
        "agrees",
    )
    assert "It moves high at" in laplace.reason
    assert any("high only jumps with the state" in warning for warning in comparison.fits["laplace"].warnings)
