from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import DisguisedWalk, Walk, walk_data

import ssfilter as sf
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.maximiser import Maximiser
from ssfilter.inference.setup import prepare


def grades(comparison):
    return {name: verdict.grade for name, verdict in comparison.verdicts.items()}


def test_exact_engines_agree():
    comparison = sf.compare(Walk(), walk_data())
    assert comparison.referee == "ekf"
    assert [(check.name, check.outcome) for check in comparison.support.checks] == [("closed form", "passed")]
    assert grades(comparison) == dict.fromkeys(["ekf", "laplace", "guided", "grid"], "agrees")
    np.testing.assert_allclose(comparison.cross, np.tile(comparison.cross[["ekf"]], 4), atol=1e-7)
    assert comparison.cross_se.notna().all().tolist() == [False, False, True, False]


def test_an_engine_that_is_wrong_differs_and_the_reason_says_where():
    model = sf.catalog.StochasticVolatility()
    frame = sf.simulate(model, 200, parameters={"persistence": 0.9, "volatility_sd": 0.5}, seed=0).data
    comparison = sf.compare(model, frame, particles=1000)
    verdict, at_its_optimum = comparison.verdicts["ekf"], comparison.cross.loc["ekf"]
    assert verdict.grade == "differs"
    assert verdict.loglik_error == at_its_optimum["ekf"] - at_its_optimum["grid"] < -5
    assert f"{-verdict.loglik_error:.2f} below" in verdict.reason
    assert f"by {verdict.largest_shift:.2f} standard errors" in verdict.reason


def test_without_a_sampler_nothing_is_graded():
    comparison = sf.compare(DisguisedWalk(), walk_data(), engines=["laplace", "ekf"])
    assert comparison.referee is None
    assert grades(comparison) == {"laplace": "ungraded", "ekf": "ungraded"}


def test_one_engines_failure_does_not_stop_the_others():
    class Blind(Walk):
        def initial(self, row):
            return sf.Diffuse(0.0)

        def observation(self, x, row):
            return {"y": sf.Normal(0.0, np.exp(x))}

    frame = sf.simulate(Blind(), 60, parameters={"level_sd": 0.2}, seed=1).data
    comparison = sf.compare(Blind(), frame, fix={"error_sd": 1})
    assert grades(comparison) == {"ekf": "fails", "laplace": "agrees", "guided": "agrees", "grid": "agrees"}
    assert "cannot determine the diffuse first state" in comparison.verdicts["ekf"].reason
    assert comparison.to_dict()["cross"]["laplace"]["ekf"] == {"loglik": None, "loglik_se": None}


def test_a_precise_sampler_that_misses_a_mode_does_not_referee():
    """The sign of the state is unknown, so the guided filter finds half of the likelihood, precisely."""

    class Mirrored(Walk):
        def initial(self, row):
            return sf.Normal(0.01, 5.0)

        def observation(self, x, row):
            return {"y": sf.Normal(x**2, self.error_sd)}

    frame = pd.DataFrame({"y": 25 + walk_data(steps=15).y})
    fix = {"error_sd": 2.0, "level_sd": 0.1}
    assert "other modes add about 0.69" in sf.compare(Mirrored(), frame, fix=fix).verdicts["guided"].reason
    comparison = sf.compare(Mirrored(), frame, fix=fix, engines=["ekf", "laplace", "guided"])
    assert comparison.fits["guided"].loglik_se < 0.01
    assert comparison.referee is None
    assert grades(comparison) == {"ekf": "ungraded", "laplace": "ungraded", "guided": "fails"}


@pytest.mark.slow
def test_the_bridge_referees_where_the_guided_weights_are_heavy_tailed():
    class Shouldered(sf.Model):
        """Four states, each with a sharp peak on broad shoulders that the Laplace Gaussian barely visits."""

        def initial(self, row):
            return sf.Normal(np.zeros(4), 30.0)

        def transition(self, x, row):
            return self.initial(row)

        def observation(self, x, row):
            return {tuple("abcd"): sf.Normal(np.arcsinh(x), 1.0)}

    frame = pd.DataFrame(0.0, range(1), list("abcd"))
    alone = sf.compare(Shouldered(), frame, engines=["laplace", "guided"], replicates=200)
    assert alone.referee is None
    assert "heavy-tailed" in alone.verdicts["laplace"].reason
    comparison = sf.compare(Shouldered(), frame)
    one = integrate.quad(lambda x: stats.norm.pdf(x, 0, 30) * stats.norm.pdf(np.arcsinh(x)), -200, 200)[0]
    assert (comparison.referee, grades(comparison)["laplace"]) == ("bridge", "differs")
    assert comparison.fits["bridge"].loglik == pytest.approx(4 * np.log(one), abs=0.15)


def test_the_bootstrap_filter_can_referee():
    comparison = sf.compare(DisguisedWalk(), walk_data(), engines=["laplace", "particle"])
    verdict = comparison.verdicts["laplace"]
    assert (comparison.referee, verdict.grade) == ("particle", "agrees")
    assert abs(verdict.loglik_error) < 3.5 * comparison.cross_se.loc["laplace", "particle"]
    assert verdict.largest_shift < 0.2


def test_the_guided_filter_referees_where_the_transition_is_too_narrow_for_the_grid():
    frame = pd.DataFrame({"y": np.tile([1.0, -1.0], 15)})
    comparison = sf.compare(DisguisedWalk(), frame)
    assert (comparison.referee, grades(comparison)["laplace"]) == ("guided", "agrees")
    assert "too many points" in comparison.verdicts["grid"].reason


@pytest.mark.parametrize(
    ("engines", "message"), [(["laplas"], "Did you mean 'laplace'"), ([], "at least one")]
)
def test_bad_engines(engines, message):
    with pytest.raises(sf.InputError, match=message):
        sf.compare(Walk(), walk_data(), engines=engines)


def test_a_process_sd_at_zero_does_not_stop_the_grading():
    """The score of `growth` is then all noise, so the guided fit must find its gradient another way."""

    class Growing(sf.catalog.RickerPoisson):
        def transition(self, x, row):
            return sf.Normal(x + self.growth, self.process_sd)

    frame = pd.DataFrame({"y": [5, 7, 8, 10, 13, 15, 19, 24, 28, 36, 43, 54]})
    comparison = sf.compare(Growing(), frame, engines=["laplace", "guided"], fix={"capacity": 1})
    assert "process_sd is at its lower limit" in comparison.fits["guided"].warnings[0]
    assert grades(comparison) == {"laplace": "agrees", "guided": "agrees"}


def test_a_lower_maximum_is_left_for_another_engines():
    class Wavy(Walk):
        phase = sf.Real(0.0)

        def observation(self, x, row):
            return {
                "y": sf.Normal(x, self.error_sd),
                "z": sf.Normal(np.sin(self.phase) + self.phase / 10, 1.0),
            }

    setup = prepare(Wavy(), walk_data().assign(z=1.5), None, None, to_estimate=True)
    elsewhere = replace(setup, parameters=setup.parameters.updated({"phase": 7}))
    maximiser, better = (
        Maximiser(setup, EngineOptions()),
        Maximiser(elsewhere, EngineOptions()).maximum("ekf"),
    )
    lower = maximiser.maximum("laplace")
    assert lower.loglik < better.loglik - 1
    assert maximiser.improve("laplace", better, "the ekf estimates")
    assert not maximiser.improve("laplace", lower, "its own")
    assert maximiser.maximum("laplace").loglik == pytest.approx(better.loglik)
    assert "found from the ekf estimates" in maximiser.maximum("laplace").warnings[0]
    assert [other.loglik for other in maximiser.maximum("laplace").others] == [lower.loglik]
