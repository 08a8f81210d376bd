import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import LinearGaussian, Walk, walk_data

import ssfilter as sf


def test_states_and_observations_have_the_models_noise():
    model = LinearGaussian(3, 2, 0, seed=0)
    true, push = model.truth, np.random.default_rng(0).normal(size=20_000)
    simulation = sf.simulate(model, pd.DataFrame({"push": push}), seed=1)
    states = simulation.states.to_numpy()
    noise = states[1:] - states[:-1] @ true["move"].T - np.outer(push[1:], true["effect"])
    errors = simulation.data[list(model.columns)].to_numpy() - states @ true["design"].T
    for drawn, root in ((noise, true["noise_root"]), (errors, true["error_root"])):
        np.testing.assert_allclose(drawn.T @ drawn / len(drawn), root @ root.T, atol=0.03)


def test_counts_are_poisson_around_the_derived_abundance():
    simulation = sf.simulate(sf.catalog.RickerPoisson(), 5000, first_state=4.0, seed=0)
    counts, rate = simulation.data.y, simulation.derived.abundance
    assert simulation.states.iloc[0, 0] == 4.0
    np.testing.assert_allclose(rate, np.exp(simulation.states.log_abundance))
    uniform = stats.poisson.cdf(counts - 1, rate) + np.random.default_rng(0).random(5000) * stats.poisson.pmf(
        counts, rate
    )
    assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_times_and_gaps_are_kept_and_a_seed_repeats():
    frame = walk_data().set_index("year")
    frame.iloc[[3, 8]] = np.nan
    first, again, other = (sf.simulate(Walk(), frame, seed=seed).data for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.isna(), frame.isna())
    assert first.equals(again) and not first.equals(other)


def test_intervals_cover_the_simulated_truth():
    covered = []
    for seed in range(40):
        truth = sf.simulate(Walk(), 150, first_state=0.0, seed=seed)
        level = sf.fit(Walk(), truth.data).states["x"]
        covered.append(truth.states.x.between(level.low, level.high).mean())
    assert np.mean(covered) == pytest.approx(0.954, abs=0.015)


def test_a_diffuse_state_needs_a_value():
    with pytest.raises(sf.InputError, match="Give first_state"):
        sf.simulate(Walk(), 10)


def test_a_state_that_overflows_is_reported():
    class Explosive(Walk):
        def transition(self, x, row):
            return sf.Normal(np.exp(x), self.level_sd)

    with pytest.raises(sf.InputError, match="broke down at row 2"):
        sf.simulate(Explosive(), 10, first_state=10.0)


def test_a_transition_that_reads_an_observation_is_refused():
    class Circular(Walk):
        def transition(self, x, row):
            return sf.Normal(row.y, self.level_sd)

    with pytest.raises(sf.InputError, match=r"transition\(\) reads the observation 'y'"):
        sf.simulate(Circular(), walk_data())
