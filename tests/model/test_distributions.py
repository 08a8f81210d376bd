import numpy as np
import pytest
from scipy import stats

import ssfilter as sf
from ssfilter.model.traced import as_array

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
MEAN, VALUE = np.array([1.0, -1.0, 0.5]), np.array([0.3, 0.4, 1.2])


def total(terms):
    return sum(terms.tolist())


def test_normal_density():
    ours = sf.Normal(MEAN, [0.1, 2, 3]).log_density(as_array(VALUE))
    assert ours.tolist() == pytest.approx(stats.norm.logpdf(VALUE, MEAN, [0.1, 2, 3]), rel=1e-14)


@pytest.mark.parametrize("rate", [0.0, 0.01, 7.5, 1e6])
def test_poisson_density(rate):
    counts = np.array([0, 1, 2, 8, 9, 10, 170, 10**6])
    ours = sf.Poisson(np.full(counts.size, rate)).log_density(as_array(counts))
    assert ours.tolist() == pytest.approx(stats.poisson.logpmf(counts, rate), rel=1e-9, abs=1e-13)


@pytest.mark.parametrize("seen", [[1, 1, 1], [1, 0, 1], [0, 1, 0]])
def test_multivariate_density_is_the_marginal_of_what_is_seen(seen):
    kept = np.array(seen, dtype=bool)
    value = as_array(np.where(kept, VALUE, np.nan))
    ours = total(sf.MultivariateNormal(MEAN, COV).observed_log_density(value, as_array(seen)))
    assert ours == pytest.approx(
        stats.multivariate_normal.logpdf(VALUE[kept], MEAN[kept], COV[kept][:, kept])
    )


def test_one_correlation_stands_for_every_pair():
    sd = np.array([1.0, 2.0, 3.0])
    cov = np.outer(sd, sd) * (0.4 + 0.6 * np.eye(3))
    ours = total(sf.MultivariateNormal(MEAN, sd=sd, correlation=0.4).log_density(as_array(VALUE)))
    assert ours == pytest.approx(stats.multivariate_normal.logpdf(VALUE, MEAN, cov))


def test_noise_maps_through_a_square_root_of_the_covariance():
    law = sf.MultivariateNormal(np.zeros(3), COV)
    root = np.array([law.from_noise(as_array(unit)).tolist() for unit in np.eye(3)]).T
    assert root @ root.T == pytest.approx(COV)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sf.Normal([1, 2], [1, 2, 3]), r"shape \(2,\) and sd of shape \(3,\)"),
        (lambda: sf.MultivariateNormal([1, 2], COV), "2 by 2 matrix"),
        (lambda: sf.MultivariateNormal([1, 2], sd=1), "both sd and correlation"),
        (lambda: sf.Normal("one", 1), "expected a number"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(sf.InputError, match=message):
        make()
