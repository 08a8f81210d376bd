"""Each statistic has a known law, and a sound generator leaves its central 99.98% only by rare chance."""

import numpy as np
import pytest
from scipy import stats

import ssfilter as sf
from ssfilter.engines.options import EngineOptions
from ssfilter.engines.sampling.particles import BLOCK
from ssfilter.engines.sampling.random_numbers import EDGES, TAIL, fill_normal, fill_uniform, new_counter
from ssfilter.engines.sampling.replicates import Replicator, Stream


def numbers(fill, count, rng):
    fill(target := np.empty(count), new_counter(rng))
    return target


def assert_even(uniforms, cells=4096):
    counts = np.bincount((uniforms.ravel() * cells).astype(int), minlength=cells)
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def assert_independent(a, b):
    first, second = stats.norm.cdf([a.ravel(), b.ravel()])
    assert_even((np.floor(first * 32) + second) / 32, 1024)
    for power in (1, 2):
        assert abs(np.corrcoef(a.ravel() ** power, b.ravel() ** power)[0, 1]) < 4 / np.sqrt(a.size)


def test_the_ziggurats_layers_have_equal_areas():
    areas = EDGES[1:-1] * np.diff(np.exp(-0.5 * EDGES[1:] ** 2))
    lowest = TAIL * np.exp(-0.5 * TAIL**2) + np.sqrt(2 * np.pi) * stats.norm.sf(TAIL)
    np.testing.assert_allclose(areas, lowest, rtol=1e-9)


def test_numbers_have_their_laws_far_into_the_tails():
    rng = np.random.default_rng(0)
    assert_even(numbers(fill_uniform, 2_000_000, rng))
    assert_even(stats.norm.cdf(numbers(fill_normal, 4_000_000, rng)))
    far = np.concatenate(
        [x[abs(x) > 3.5] for x in (numbers(fill_normal, 1_000_000, rng) for _ in range(100))]
    )
    for edge in (3.5, TAIL, 4.5):
        for side in (far[far > edge], -far[far < -edge]):
            assert stats.binomtest(side.size, 10**8, stats.norm.sf(edge)).pvalue > 1e-4
            assert stats.kstest(side, stats.truncnorm(edge, np.inf).cdf).pvalue > 1e-4


class Noise(sf.Model):
    """Its states are the filter's own normal numbers, and its weights are all equal."""

    def initial(self, row):
        return sf.Normal(np.zeros(2), 1.0)

    def transition(self, x, row):
        return sf.Normal(np.zeros(2), 1.0)

    def observation(self, x, row):
        return {"y": sf.Normal(0.0, 1.0)}


def test_a_filters_numbers_are_independent_across_lanes_blocks_elements_steps_and_seeds():
    from ssfilter.engines.factory import forward_steps
    from ssfilter.inference.setup import prepare

    problem = prepare(Noise(), {"y": np.zeros(40)}, None, None, to_estimate=False).problem
    one, next_seed = (
        np.array([step.filtered.points for step in forward_steps("particle", problem, options, np.zeros(0))])
        for options in (EngineOptions(particles=8 * BLOCK, seed=seed) for seed in (0, 1))
    )
    assert np.unique(one).size == one.size
    assert_even(stats.norm.cdf(one))
    for lag in (1, 4, BLOCK):
        pairs = one.reshape(-1, 2, lag)
        assert_independent(pairs[:, 0], pairs[:, 1])
    for a, b in ((one[:, 0], one[:, 1]), (one[::2], one[1::2]), (one, next_seed)):
        assert_independent(a, b)


def test_replicates_on_threads_have_independent_numbers():
    runs = Replicator(EngineOptions(threads=2), Stream.BOOTSTRAP).run(
        "", 1, lambda rng, _: numbers(fill_normal, 20_000, rng)
    )
    assert_independent(np.array(runs[::2]), np.array(runs[1::2]))


@pytest.mark.parametrize("settings", [{}, {"resampling": "residual", "resample_below": 0.5}])
def test_threads_that_share_a_run_do_not_change_it(settings):
    model, data = sf.catalog.LocalLevel("volume"), sf.catalog.nile()
    size = {"particles": 30_001, "replicates": 1} | settings
    with pytest.warns(UserWarning, match="one replicate"):
        found = {sf.loglik(model, data, engine="particle", threads=k, **size).loglik for k in (1, 2, 5)}
    assert len(found) == 1 and found.pop() == pytest.approx(sf.loglik(model, data).loglik, abs=0.3)
