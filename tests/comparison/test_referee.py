"""The referee must be right where the states have several modes, and must not vouch for itself."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DisguisedWalk, walk_data
from traps import Trap, judge, trap
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app
from ssfilter.engines.modes.search import ModeSearch
from ssfilter.engines.sampling.bridge import BridgeSampler
from ssfilter.engines.sampling.guided import GuidedFilter
from ssfilter.optimise.score_search import ScoreSearch
from ssfilter.results.coded_warnings import Code, CodedWarning


def outcomes(comparison):
    return {check.name: check.outcome for check in comparison.support.checks}


@pytest.fixture(scope="module")
def mirrored():
    """Two coupled states with four modes of like weight, and sharp enough to leave no path between them."""
    case = Trap(["mirrored", "mirrored"], 15, np.random.default_rng(1))
    return case, sf.compare(case.model, case.data)


def test_it_finds_the_true_maximum_and_says_what_it_checked(mirrored):
    case, comparison = mirrored
    assert judge(case, comparison)[0] == "right"
    assert (comparison.referee, comparison.verdicts["laplace"].grade) == ("bridge", "differs")
    support = comparison.support
    assert (support.engine, support.modes_notable) == ("bridge", 4)
    assert outcomes(comparison) == {"own error": "passed", "mode search": "passed", "particle": "passed"}
    assert all(
        words in " ".join(comparison.summary().split()) for words in ("4 of notable weight", "could miss")
    )
    assert json.loads(json.dumps(comparison.to_dict()))["support"]["modes_notable"] == 4


def test_the_support_is_saved_and_reported(mirrored, tmp_path):
    _, comparison = mirrored
    page = (comparison.save(tmp_path / "result") / "report.html").read_text(encoding="utf-8")
    assert "Checks on bridge" in page and "4 of notable weight" in page and "could miss" in page
    assert sf.load(tmp_path / "result").support == comparison.support


def test_a_forward_filter_refutes_a_referee_whose_search_is_blind(mirrored, monkeypatch):
    case, _ = mirrored
    monkeypatch.setattr(ModeSearch, "run_round", lambda self, count, _: setattr(self, "starts", 10_000))
    comparison = sf.compare(case.model, case.data)
    assert comparison.verdicts["guided"].grade == "fails"
    assert "particle finds a log-likelihood 1." in comparison.verdicts["guided"].reason
    assert judge(case, comparison)[0] != "WRONG"


def test_a_check_that_could_not_run_is_no_support(monkeypatch):
    def fail(self, values, **_):
        raise sf.EngineError("It is out of order.")

    class Wide(sf.Model):
        """Too many states for a bootstrap filter."""

        sd = sf.Positive(0.3)

        def initial(self, row):
            return sf.Normal(np.zeros(9), 1.0)

        def transition(self, x, row):
            return sf.Normal(x, self.sd)

        def observation(self, x, row):
            return {"y": sf.Normal(np.exp(0.02 * x.sum()) + x[0], 0.5)}

    comparison = sf.compare(Wide(), walk_data(20))
    assert (comparison.referee, outcomes(comparison)["bridge"]) == ("guided", "passed")
    monkeypatch.setattr(BridgeSampler, "evaluate", fail)
    comparison = sf.compare(Wide(), walk_data(20))
    assert comparison.referee is None and comparison.verdicts["laplace"].grade == "ungraded"
    assert outcomes(comparison)["bridge"] == outcomes(comparison)["particle"] == "not run"


def test_a_second_engine_that_disagrees_leaves_no_referee(monkeypatch):
    evaluate = BridgeSampler.evaluate

    def too_low(self, values, **options):
        evaluation = evaluate(self, values, **options)
        return replace(evaluation, loglik=evaluation.loglik - 2)

    monkeypatch.setattr(BridgeSampler, "evaluate", too_low)
    comparison = sf.compare(DisguisedWalk(), walk_data(), engines=["laplace", "guided"])
    assert comparison.referee is None and outcomes(comparison)["bridge"] == "failed"


def test_a_maximum_is_beaten_where_only_another_engine_can_measure(monkeypatch):
    """The guided filter's fit is kept from the true maximum, and it fails there."""
    evaluate, data = GuidedFilter.evaluate, walk_data()
    best = sf.fit(DisguisedWalk(), data).estimates.to_numpy()

    def misled(self, values, **options):
        if np.allclose(values, best, rtol=1e-3):
            raise sf.EngineError("It is out of order.")
        return evaluate(self, values, **options)

    def stuck(self, pilot, gives_up_early):
        there = self.objective.evaluate(pilot.point + 0.5, pilot.iterate, states=True)
        return replace(pilot, iterate=there)

    monkeypatch.setattr(GuidedFilter, "evaluate", misled)
    monkeypatch.setattr(ScoreSearch, "maximise", stuck)
    guided = sf.compare(DisguisedWalk(), data, engines=["laplace", "guided", "grid"]).fits["guided"]
    assert not guided.converged and "the likelihood is higher at the laplace" in guided.warnings[0]


def test_a_bootstrap_filter_that_loses_a_mode_early_is_no_referee():
    case = Trap(["late"], 30, np.random.default_rng(3))
    scalar = case.scalars[0]
    scalar.first_sd = abs(scalar.first_mean) / 4  # the true mode starts eight sds out
    case.data["z0"] = np.where(np.arange(30) >= 20, scalar.start, np.nan)
    comparison = sf.compare(case.model, case.data, engines=["laplace", "particle"], fix={"scale": 1.0})
    assert comparison.fits["particle"].loglik < case.loglik() - 10
    assert comparison.referee is None and comparison.verdicts["laplace"].grade == "ungraded"


def test_a_small_budget_ends_with_an_answer_that_says_so(mirrored):
    case, full = mirrored
    comparison = sf.compare(case.model, case.data, budget=0.01)
    assert comparison.fits["laplace"].loglik == pytest.approx(full.fits["laplace"].loglik)
    assert comparison.verdicts["laplace"].grade == "ungraded"
    assert any("Raise budget" in warning for warning in comparison.warnings)


def test_a_panel_of_more_groups_than_the_budget_allows_is_not_sampled():
    case = Trap(["plain", "plain"], 4, np.random.default_rng(0), groups=300)
    comparison = sf.compare(case.model, case.data, engines=["laplace", "guided"], budget=1)
    assert comparison.fits["laplace"].converged and np.isnan(comparison.fits["guided"].loglik)
    assert "Raise budget" in comparison.verdicts["guided"].reason


@pytest.mark.parametrize("budget", [0, -1, float("nan"), "60", True])
def test_a_bad_budget(budget):
    with pytest.raises(sf.InputError, match="budget must be a number of seconds"):
        sf.compare(DisguisedWalk(), walk_data(), budget=budget)


def test_a_seed_gives_the_same_comparison_on_any_threads(mirrored):
    case, comparison = mirrored
    pd.testing.assert_frame_equal(sf.compare(case.model, case.data, threads=1).cross, comparison.cross)


def test_the_quick_results_come_first_and_leave_the_json_alone():
    result = CliRunner().invoke(app, ["compare", "nile", "--json", "--budget", "30"])
    assert json.loads(result.stdout)["referee"] == "ekf"
    lines = [line for line in result.stderr.splitlines() if "not yet graded" in line]
    assert lines[0].startswith("ekf, not yet graded: log-likelihood -632.546, level_sd 38.3")


def test_at_a_limit_it_grades_from_beside_it():
    class Squared(sf.Model):
        """The error of a curved observation of two states is at 0, where no sampler can work."""

        error_sd = sf.Positive(0.1)

        def initial(self, row):
            return sf.Normal([2.0, 2.0], 0.2)

        def transition(self, x, row):
            return sf.Normal(2 + 0.5 * (x - 2), 0.2)

        def observation(self, x, row):
            return {"y": sf.Normal(x[0] * x[1], self.error_sd)}

    comparison = sf.compare(Squared(), pd.DataFrame({"y": 4 + 0.4 * np.sin(np.arange(12) / 2)}), budget=10)
    assert comparison.fits["laplace"].parameters.at_limit.all()
    verdict = comparison.verdicts["laplace"]
    assert verdict.grade == "agrees" and "graded with error_sd held at" in verdict.reason
    assert any("so it is held at" in warning for warning in comparison.fits[comparison.referee].warnings)


def test_a_doubtful_value_that_is_far_higher_still_shows_a_difference(mirrored, monkeypatch):
    evaluate = BridgeSampler.evaluate
    case, full = mirrored
    at_ekf, gap = full.fits["ekf"].estimates.to_numpy(), full.verdicts["ekf"].loglik_error

    def doubtful(self, values, **options):
        evaluation = evaluate(self, values, **options)
        doubts = (CodedWarning(Code.MONTE_CARLO_ERROR, "it is noisy"),) * np.allclose(values, at_ekf)
        return replace(evaluation, monte_carlo=replace(evaluation.monte_carlo, doubts=doubts))

    monkeypatch.setattr(BridgeSampler, "evaluate", doubtful)
    comparison = sf.compare(case.model, case.data)
    assert gap < -10 and comparison.verdicts["ekf"].loglik_error == pytest.approx(gap, abs=0.5)
    assert any("at the ekf estimates is unreliable" in warning for warning in comparison.warnings)


@pytest.mark.slow
def test_a_forward_filter_is_tried_though_no_other_fit_converged():
    class Threshold(sf.Model):
        error_sd = sf.Positive(0.3)

        def initial(self, row):
            return sf.Normal([0.0, 0.0], 1.0)

        def transition(self, x, row):
            return sf.Normal(0.5 * x + sf.where(x > 0, -1.0, 1.0), 0.4)

        def observation(self, x, row):
            return {("a", "b"): sf.Normal(x, self.error_sd)}

    data = sf.simulate(Threshold(), 50, seed=0).data
    comparison = sf.compare(Threshold(), data)
    assert (comparison.referee, comparison.verdicts["laplace"].grade) == ("particle", "fails")
    fit, grid, exact = comparison.fits["particle"], np.linspace(-5, 5, 1000), 0.0
    moves = stats.norm.pdf(grid[:, None], 0.5 * grid - np.sign(grid), 0.4) * (grid[1] - grid[0])
    for column in "ab":
        mass = stats.norm.pdf(grid) * (grid[1] - grid[0])
        for y in data[column]:
            mass = mass * stats.norm.pdf(y, grid, fit.estimates["error_sd"])
            exact, mass = exact + np.log(mass.sum()), moves @ mass / mass.sum()
    assert fit.loglik == pytest.approx(exact, abs=0.15)


@pytest.mark.slow
def test_a_parameter_of_a_transition_without_noise():
    """The bridge then has no score, and fits by differences."""

    class Drifting(sf.Model):
        drift = sf.Real(0.1)

        def initial(self, row):
            return [sf.Normal(0.0, 2.0), sf.Exact(0.0)]

        def transition(self, x, row):
            return [sf.Normal(x[0], 0.1), sf.Exact(x[1] + self.drift)]

        def observation(self, x, row):
            return {"y": sf.Normal(x[0] ** 2 + x[1], 0.5)}

        def state_guess(self, row):
            return [3.0, 0.0]

    y = 9 + 0.1 * np.arange(30) + 0.5 * np.random.default_rng(0).normal(size=30)
    comparison = sf.compare(Drifting(), pd.DataFrame({"y": y}))
    own, one_sign = comparison.fits[comparison.referee], comparison.fits["laplace"]
    assert comparison.referee == "bridge" and own.converged
    assert own.loglik == pytest.approx(one_sign.loglik + np.log(2), abs=0.15)


def test_a_stock_has_its_last_years_shifts_in_per_cent():
    result = json.loads(CliRunner().invoke(app, ["compare", "demo-stock", "--json"]).stdout)
    verdict, fits = result["verdicts"]["ekf"], result["fits"]
    for name in ("ssb", "fbar", "recruits"):
        own, exact = (fits[x]["derived"][name]["estimate"][-1] for x in ("ekf", result["referee"]))
        assert verdict["last_row_shifts"][name] == pytest.approx(100 * (own / exact - 1))
        assert f"{name} {verdict['last_row_shifts'][name]:+z.1f}%" in verdict["reason"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4, 5])
def test_seeded_traps(seed):
    case = trap(seed)
    outcome, evidence = judge(case, sf.compare(case.model, case.data, seed=seed))
    assert outcome == "right", evidence


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["wrong-sign", "mirrored", "outlier-pair", "late-evidence", "two-peaks", "regime"]
)
def test_the_hard_cases(shared, name):
    folder = shared / "hard-cases"
    truth = json.loads((folder / "expected.json").read_text())[f"{name}.csv"]
    model = runpy.run_path(str(folder / "models.py"))[truth["model"]]()
    comparison = sf.compare(model, pd.read_csv(folder / f"{name}.csv"))
    highest = truth["maximum"]["loglik"]
    assert comparison.fits[comparison.referee].loglik == pytest.approx(highest, abs=0.15)
    for engine, verdict in comparison.verdicts.items():
        assert verdict.grade != "agrees" or abs(comparison.fits[engine].loglik - highest) < 1
