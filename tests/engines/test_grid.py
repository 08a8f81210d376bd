"""The grid must find its own range and spacing, and know how far off it is."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import Walk, engine_for, grid_loglik, walk_data

import ssfilter as sf


@pytest.mark.parametrize(
    ("level_sd", "error_sd"), [(0.5, 1e-6), (0.01, 0.5), (30, 0.5), (0.5, 30), (0.05, 0.05), (1e-4, 1e-4)]
)
def test_sharp_flat_and_badly_fitting_values(level_sd, error_sd):
    frame, values = walk_data(), {"level_sd": level_sd, "error_sd": error_sd}
    frame.loc[[0, 7, 8, 9, 39], "y"] = np.nan
    frame.loc[20, "y"] += 25 * max(level_sd, error_sd)
    expected = sf.loglik(Walk(), frame, engine="ekf", parameters=values).loglik
    assert sf.loglik(Walk(), frame, engine="grid", parameters=values).loglik == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.parametrize("error_sd", [2.0, 0.01])
def test_two_modes_with_nothing_between_them(error_sd):
    class Mirrored(Walk):
        def initial(self, row):
            return sf.Normal(0.0, 5.0)

        def observation(self, x, row):
            return {"y": sf.Normal(x**2, self.error_sd)}

    frame = pd.DataFrame({"y": 25 + walk_data(steps=6).y})
    one_side = grid_loglik(
        frame.y,
        stats.norm(0, 5).pdf,
        lambda new, old: stats.norm.pdf(new, old, 0.1),
        lambda y, x: stats.norm.pdf(y, x**2, error_sd),
        np.linspace(3.5, 6.5, 300) if error_sd > 1 else np.linspace(4.7, 5.3, 1500),
    )
    found = sf.loglik(Mirrored(), frame, engine="grid", parameters={"level_sd": 0.1, "error_sd": error_sd})
    assert found.loglik == pytest.approx(one_side + np.log(2), abs=1e-6)


def test_heavy_tails_and_gaps_are_within_the_stated_tolerance():
    class Wild(Walk):
        def transition(self, x, row):
            return sf.StudentT(x, self.level_sd, 3)

        def observation(self, x, row):
            return {"y": sf.StudentT(x, self.error_sd, 3)}

    y = [0.3, np.nan, 1.2, 9.0, 0.8, np.nan]
    expected = grid_loglik(
        y[:-1],
        np.ones_like,
        lambda new, old: stats.t.pdf(new, 3, old, 0.5),
        lambda y, x: stats.t.pdf(y, 3, x, 0.5),
        np.linspace(-100, 100, 1601),
    )
    engine, values = engine_for("grid", Wild(), {"y": y})
    found = engine.evaluate(values)
    assert abs(found.loglik - expected) < found.quadrature_error + 1e-6 < 1e-3


def test_a_transition_too_narrow_for_any_grid_is_refused():
    with pytest.raises(sf.EngineError, match=r"too many points near year .*transition is very narrow"):
        sf.loglik(Walk(), walk_data(), engine="grid", parameters={"level_sd": 1e-7})


def test_a_first_state_that_is_a_parameter():
    class Anchored(Walk):
        first = sf.Real(0.0)

        def initial(self, row):
            return sf.Exact(self.first)

    ours, exact = (
        sf.fit(Anchored(), walk_data(25), fix={"error_sd": 0.5}, engine=engine) for engine in ("grid", "ekf")
    )
    assert ours.loglik == pytest.approx(exact.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(ours.parameters, exact.parameters, rtol=5e-3, atol=1e-3)
