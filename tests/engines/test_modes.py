"""Several modes of the states: the search, the bridge, and the engines that must not overlook them."""

import numpy as np
import pandas as pd
import pytest
from support import engine_for
from traps import Trap, trap

import ssfilter as sf
from ssfilter.engines.modes.finder import ModeFinder
from ssfilter.engines.modes.mode_set import _are_combinations
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.sampling.bridge_estimate import bridge


def trap_of(*kinds, steps=20, seed=0, groups=1):
    return Trap(kinds, steps, np.random.default_rng(seed), groups)


def modes_of(model, data, **options):
    engine, values = engine_for("guided", model, data)
    return ModeFinder(engine.problem, EngineOptions(**options)).search(values, None)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(lambda: trap_of("mirrored", "lopsided", seed=5), id="modes of different widths"),
        pytest.param(lambda: trap_of("constant", "outliers"), id="a state without noise, and heavy tails"),
        pytest.param(lambda: trap_of("mirrored", "late", steps=12, groups=2), id="a panel"),
    ],
)
def test_the_bridge_is_right_within_its_stated_error(case):
    case = case()
    runs = [sf.loglik(case.model, case.data, engine="bridge", seed=seed) for seed in range(6)]
    errors = np.array([(run.loglik - case.loglik()) / run.loglik_se for run in runs])
    assert not any(run.warnings for run in runs)
    assert abs(errors).max() < 4 and abs(errors.mean()) < 1.5 and errors.std() > 0.2


def test_its_score_is_the_true_likelihoods():
    case = trap_of("mirrored", "lopsided", seed=5)
    engine, values = engine_for("bridge", case.model, case.data)
    found = engine.evaluate(values, gradient=True)
    exact = (case.loglik(1.001) - case.loglik(0.999)) / 0.002
    assert found.gradient[0] == pytest.approx(
        exact, abs=4 * np.linalg.norm(found.monte_carlo.gradient_errors)
    )


def test_links_reach_modes_that_are_too_many_to_list():
    """Twelve independent signs make 4,096 equal modes."""

    class Signs(sf.Model):
        def initial(self, row):
            return sf.Normal(np.full(12, 1e-3), 3.0)

        def transition(self, x, row):
            return sf.Normal(x, 0.1)

        def observation(self, x, row):
            return {tuple(range(12)): sf.Normal(x**2, 0.1)}

    data = pd.DataFrame(9.0, range(3), range(12))
    one_mode, found = (sf.loglik(Signs(), data, engine=name) for name in ("laplace", "bridge"))
    assert found.loglik - one_mode.loglik == pytest.approx(12 * np.log(2), abs=0.02 + 4 * found.loglik_se)
    modes = modes_of(Signs(), data).modes
    assert 12 <= len(modes.links) <= 24  # a few that are not plainly sums of others may be kept


def test_a_link_is_kept_if_the_only_way_round_it_is_through_an_unlikely_mode():
    """Two changes at right angles, and both together."""
    differences = np.array([[10.0, 0.0], [0.0, 10.0], [10.0, -10.0]])
    products = differences @ differences.T
    assert _are_combinations(products, np.array([1.0, 1.0, 0.0])).tolist() == [False, False, True]
    assert not _are_combinations(products, np.array([9.0, 9.0, 0.0])).any()


@pytest.mark.slow
def test_the_bridge_changes_the_sign_of_a_long_stretch():
    """Short links add up to that change here, but only through modes of negligible weight."""
    case = trap(129)
    found = sf.loglik(case.model, case.data, engine="bridge")
    assert found.loglik == pytest.approx(case.loglik(), abs=0.2) and not found.warnings


@pytest.mark.slow
def test_a_search_finds_the_few_parts_of_a_large_state_that_have_modes():
    case = Trap(["periodic", "late", "contaminated", *["plain"] * 15], 40, np.random.default_rng([8, 8]))
    for seed in (2, 3):
        found = modes_of(case.model, case.data, seed=seed)
        # Laplace's approximation around each mode is a little low, and the other sign is 58 lower.
        assert not found.summary.doubts and found.modes.total == pytest.approx(case.loglik() - 1.3, abs=0.1)


def test_a_search_that_can_afford_few_starts_in_a_large_state_says_so():
    case = trap_of("mirrored", "mirrored", "mirrored", "plain", "plain", steps=6)
    assert not modes_of(case.model, case.data).summary.doubts
    doubts = modes_of(case.model, case.data, search_effort=1e-4).summary.doubts
    assert any("could afford only 16 starts" in doubt for doubt in doubts)


@pytest.mark.parametrize("engine", ["guided", "annealed"])
def test_a_sampler_around_one_mode_takes_the_best_and_warns_of_the_others(engine):
    late = trap_of("late", seed=3)
    assert sf.loglik(late.model, late.data).loglik < late.loglik() - 5
    assert sf.loglik(late.model, late.data, engine=engine).loglik == pytest.approx(late.loglik(), abs=0.05)
    mirrored = trap_of("mirrored", "lopsided", seed=5)
    with pytest.warns(UserWarning, match="other modes add about"):
        sf.loglik(mirrored.model, mirrored.data, engine=engine)


class Revived(sf.Model):
    """The first rows put the negative mode hundreds of units down."""

    def initial(self, row):
        return sf.Normal(3.0, 0.3)

    def transition(self, x, row):
        return sf.Normal(x, 0.05)

    def observation(self, x, row):
        return {"y": sf.Normal(x**2, 0.3), "z": sf.Normal(x, row.z_sd)}


@pytest.mark.parametrize("z_sd", [0.5, 0.95, 2.0])
def test_the_grid_keeps_a_mode_that_later_data_revive(z_sd):
    """The model is symmetric but for its first state, so each mode's own likelihood gives the truth."""
    data = pd.DataFrame({"y": 9.0, "z": [np.nan] * 10 + [-3.0] * 10, "z_sd": z_sd})

    def around(start):
        guided = type("Guessed", (Revived,), {"state_guess": lambda self, row: start})
        return sf.loglik(guided(), data).loglik

    exact = np.logaddexp(around(3.0), around(-3.0))
    assert sf.loglik(Revived(), data, engine="grid").loglik == pytest.approx(exact, abs=0.01)


class Lorenz(sf.Model):
    error_sd = sf.Positive(1.0)

    def initial(self, row):
        return sf.Normal([1.5, -1.5, 25.0], 2.0)

    def transition(self, x, row):
        for _ in range(5):
            x = x + 0.015 * np.hstack(
                [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 2.7 * x[2]]
            )
        return sf.Normal(x, 0.3)

    def observation(self, x, row):
        return {("a", "b", "c"): sf.Normal(x, self.error_sd)}


class GuessedLorenz(Lorenz):
    def state_guess(self, row):
        return row[["a", "b", "c"]]


@pytest.mark.parametrize("engine", ["laplace", "iekf"])
def test_a_chaotic_model_is_followed_from_a_filtered_path(engine):
    for seed in range(3):
        data = sf.simulate(Lorenz(), 150, seed=seed).data
        fit = sf.fit(Lorenz(), data, engine=engine)
        assert fit.converged and not fit.warnings and fit.estimates["error_sd"] == pytest.approx(1, abs=0.15)
        for model in (Lorenz(), GuessedLorenz()):
            found = sf.loglik(model, data, engine=engine, parameters=fit.estimates)
            assert found.loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_a_guess_of_the_wrong_size_is_named():
    model = type("Short", (Lorenz,), {"state_guess": lambda self, row: row.a})()
    with pytest.raises(sf.InputError, match=r"1 value\(s\) for 3 state"):
        sf.loglik(model, pd.DataFrame(1.0, range(3), list("abc")))


def test_the_bridge_estimate_and_its_error_between_two_normals():
    """From N(0, 1) to exp(2x) times that, whose normalising constant is e²."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(200):
        draws = rng.normal(size=(20, 3, 32)) + np.array([2.0, 1.0, 0.0])[:, None]
        estimate = bridge(np.array([1.0, 0.5]), 2 * draws)
        errors.append((estimate.correction - 2) / np.linalg.norm(estimate.errors))
    assert abs(np.mean(errors)) < 0.25 and 0.85 < np.std(errors) < 1.2


def test_rungs_that_do_not_overlap_give_too_low_a_value():
    """It is importance sampling's, from the lower rung, and not some point between the two."""
    rng = np.random.default_rng(0)
    log_ratios = np.stack([400 + rng.normal(size=(20, 32)), rng.normal(size=(20, 32))], axis=1)
    estimate = bridge(np.ones(1), log_ratios)
    assert estimate.overlaps[0] < 0.01 and estimate.correction == pytest.approx(0.5, abs=0.2)
