import numpy as np
import pytest
from scipy import stats

from ssfilter.engines.sampling.continuous_resampling import resample_continuously
from ssfilter.engines.sampling.pareto_tail import keep_largest, pareto_shape
from ssfilter.engines.sampling.resampling import resample, systematic
from ssfilter.engines.sampling.weights import LOG_SCALE, SUM, UNDEFINED, bind_exponential, rough_weights


@pytest.mark.parametrize("seed", range(20))
def test_systematic_resampling_rounds_each_expected_count(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 300))
    weights = rng.exponential(size=count) ** 3 * (rng.random(count) < 0.6)
    weights[rng.integers(count)] = 1.0
    ancestors = np.zeros(count + 16, np.uint32)
    systematic(weights, weights.sum(), rng.random(), ancestors, count)
    copies, expected = np.bincount(ancestors[:count], minlength=count), count * weights / weights.sum()
    assert ((np.floor(expected) <= copies) & (copies <= np.ceil(expected))).all()


def test_each_scheme_gives_the_expected_copies_and_multinomial_the_most_scatter():
    weights, counter, variances = np.array([0.05, 0, 0.3, 0.12, 0.43, 0.1, 0]), np.array([7], np.uint64), []
    for scheme in range(4):
        copies, ancestors = np.zeros((20_000, 7)), np.zeros(23, np.uint32)
        for row in copies:
            resample(scheme, 3 * weights, 3.0, np.zeros(8), counter, ancestors, 7)
            row[:] = np.bincount(ancestors[:7], minlength=7)
        assert copies.mean(axis=0) == pytest.approx(7 * weights, abs=0.035)
        assert not copies[:, weights == 0].any()
        variances.append(copies.var(axis=0))
    assert variances[3] == pytest.approx(7 * weights * (1 - weights), rel=0.06)
    assert variances[0].sum() < variances[1].sum() < variances[3].sum() > variances[2].sum()


@pytest.mark.parametrize("spread", [1.0, 1e-9])
def test_continuous_resampling_inverts_the_interpolated_distribution(spread):
    """The narrow case puts most values in one bucket of the sort."""
    rng = np.random.default_rng(0)
    x, weights, new = (
        np.append(rng.normal(0, spread, 997), [5, -3, 40]),
        rng.exponential(size=1000),
        np.zeros(1000),
    )
    order = np.argsort(x)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    expected = np.interp((np.arange(1000) + 0.3) / 1000 * weights.sum(), middles, x[order])
    resample_continuously(x, weights, weights.sum(), 0.3, new)
    np.testing.assert_allclose(new, expected, rtol=1e-7, atol=1e-9 * spread)


@pytest.mark.parametrize("shape", [-0.2, 0.3, 0.7, 1.2])
def test_the_tail_shape_is_recovered(shape):
    weights, tail = stats.genpareto.rvs(shape, size=20_000, random_state=0), np.empty(4000)
    keep_largest(weights, tail)
    assert np.sort(tail).tolist() == np.sort(weights)[-4000:].tolist()
    assert pareto_shape(tail) == pytest.approx(shape, abs=0.08)


def test_copies_of_a_particle_do_not_make_a_heavy_tail():
    assert pareto_shape(np.append(np.full(60, 1.0), np.linspace(1.1, 3, 60))) < 0.5


@pytest.mark.parametrize("first", [0.0, -250.0, -5000.0, -np.inf, np.nan])
def test_a_blocks_weights_are_right_whatever_its_first_ones_are(first):
    logs, weights, tally = -abs(np.random.default_rng(0).normal(0, 30, 128)), np.zeros(128), np.zeros(4)
    logs[:8], logs[50] = first, -np.inf
    expected = np.nan_to_num(np.exp(logs[:100]))
    rough_weights(bind_exponential(), logs[:100], weights, tally)
    np.testing.assert_allclose(weights[:100] * np.exp(tally[LOG_SCALE]), expected, rtol=1e-11, atol=1e-200)
    assert tally[SUM] * np.exp(tally[LOG_SCALE]) == pytest.approx(expected.sum(), rel=1e-11)
    assert tally[UNDEFINED] == 8 * np.isnan(first)
