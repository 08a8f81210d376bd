import numpy as np
import pytest
from scipy import stats

from ssfilter.compiler.kernels import common_kernel
from ssfilter.engines.sampling.noise import BATCH, fill_normal, noise_buffer
from ssfilter.engines.sampling.resampling import systematic
from ssfilter.engines.sampling.weights import keep_largest, pareto_shape


@pytest.mark.parametrize("seed", range(20))
def test_systematic_resampling_rounds_each_expected_count(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 300))
    weights = rng.exponential(size=count) ** 3 * (rng.random(count) < 0.6)
    weights[rng.integers(count)] = 1.0
    ancestors = np.zeros(count + 1, np.uint32)
    systematic(weights, weights.sum(), rng.random(), ancestors, count)
    copies, expected = np.bincount(ancestors[:count], minlength=count), count * weights / weights.sum()
    assert ((np.floor(expected) <= copies) & (copies <= np.ceil(expected))).all()


@pytest.mark.parametrize("shape", [-0.2, 0.3, 0.7, 1.2])
def test_the_tail_shape_is_recovered(shape):
    weights, tail = stats.genpareto.rvs(shape, size=20_000, random_state=0), np.empty(4000)
    keep_largest(weights, tail)
    assert np.sort(tail).tolist() == np.sort(weights)[-4000:].tolist()
    assert pareto_shape(tail) == pytest.approx(shape, abs=0.08)


def test_copies_of_a_particle_do_not_make_a_heavy_tail():
    assert pareto_shape(np.append(np.full(60, 1.0), np.linspace(1.1, 3, 60))) < 0.5


def test_normal_numbers_are_normal_and_uncorrelated():
    buffer = noise_buffer(400_000)
    fill_normal(common_kernel("normal_pairs").address, buffer, np.array([12345], dtype=np.uint64))
    numbers = buffer[:400_000]
    assert stats.kstest(numbers, "norm").pvalue > 0.01
    for lag in (1, 2, BATCH // 2, BATCH):
        for power in (1, 2):
            assert abs(np.corrcoef(numbers[lag:] ** power, numbers[:-lag] ** power)[0, 1]) < 0.006
