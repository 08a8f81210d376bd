import numpy as np
import pytest
from scipy import special, stats
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.compiler.tape import View, inputs
from ssfilter.model import calculus
from ssfilter.model.distributions.base import CONTINUOUS_SUPPORTS, draw, mean_and_cov
from ssfilter.model.traced import as_array, uncompiled

COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
MEAN, VALUE = np.array([1.0, -1.0, 0.5]), np.array([0.3, 0.4, 1.2])


def total(terms):
    return sum(terms.tolist())


class Logistic(sf.Distribution):
    def __init__(self, location, scale):
        super().__init__(location=location, scale=scale)

    def log_density(self, value):
        z = (value - self.location) / self.scale
        return -np.logaddexp(0, z) - np.logaddexp(0, -z) - np.log(self.scale)

    def quantile(self, probability):
        return self.location + self.scale * special.logit(probability)

    def cdf(self, value):
        return special.expit((value - self.location) / self.scale)

    def moments(self):
        return self.location, (np.pi * self.scale) ** 2 / 3


class Mixed:
    def __init__(self, parts, weights):
        self.pairs = list(zip(parts, weights, strict=True))

    def logpdf(self, x):
        return np.log(sum(weight * part.pdf(x) for part, weight in self.pairs))

    def cdf(self, x):
        return sum(weight * part.cdf(x) for part, weight in self.pairs)

    def stats(self):
        mean = sum(weight * part.mean() for part, weight in self.pairs)
        return mean, sum(weight * part.moment(2) for part, weight in self.pairs) - mean**2


def reverse_gumbel():
    return sf.Transformed(sf.Gamma(1, 1), lambda e: 2 - 0.5 * np.log(e))


DISTRIBUTIONS = {
    "normal": (sf.Normal(1, 2), stats.norm(1, 2)),
    "t": (sf.StudentT(1, 2, 3.5), stats.t(3.5, 1, 2)),
    "t, nearly normal": (sf.StudentT(1, 2, 1e9), stats.t(1e9, 1, 2)),
    "log-normal": (sf.LogNormal(0.3, 0.6), stats.lognorm(0.6, scale=np.exp(0.3))),
    "gamma": (sf.Gamma(3, 1), stats.gamma(9, scale=1 / 3)),
    "gamma, skewed": (sf.Gamma(1, 2.5), stats.gamma(0.16, scale=6.25)),
    "beta": (sf.Beta(0.3, 20), stats.beta(6, 14)),
    "beta, U-shaped": (sf.Beta(0.4, 1.5), stats.beta(0.6, 0.9)),
    "poisson": (sf.Poisson(3.2), stats.poisson(3.2)),
    "negative binomial": (sf.NegativeBinomial(6, 1.5), stats.nbinom(1.5, 0.2)),
    "negative binomial, nearly Poisson": (sf.NegativeBinomial(6, 1e10), stats.poisson(6)),
    "binomial": (sf.Binomial(12, 0.3), stats.binom(12, 0.3)),
    "beta-binomial": (sf.BetaBinomial(30, 0.3, 2.5), stats.betabinom(30, 0.75, 1.75)),
    "beta-binomial, nearly binomial": (sf.BetaBinomial(30, 0.3, 1e4), stats.betabinom(30, 3e3, 7e3)),
    "zero-inflated": (
        sf.ZeroInflated(sf.Binomial(2, 0.5), 0.2),
        stats.rv_discrete(values=([0, 1, 2], [0.4, 0.4, 0.2])),
    ),
    "mixture": (
        sf.Mixture([sf.Normal(0, 1), sf.StudentT(1, 2, 4), sf.Normal(-3, 0.5)], [0.6, 0.3, 0.1]),
        Mixed([stats.norm(), stats.t(4, 1, 2), stats.norm(-3, 0.5)], [0.6, 0.3, 0.1]),
    ),
    "scaled": (sf.Scaled(sf.StudentT(0, 1, 5), [1.0], [[4.0]]), stats.t(5, 1, 2)),
    "transformed": (reverse_gumbel(), stats.gumbel_r(2, 0.5)),
    "user's": (Logistic(1, 0.7), stats.logistic(1, 0.7)),
}


def at_many(function, values):
    with uncompiled():
        view = View.of({"result": function(inputs("x", len(values)))})
    return view.evaluate("result", {"x": values}, values.shape[1])


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_density_cdf_sampler_and_moments_are_scipys(name):
    distribution, peer = DISTRIBUTIONS[name]
    noise = np.random.default_rng(0).standard_normal((distribution.noise_count, 50_000))
    drawn = at_many(lambda z: draw(distribution, z), noise)
    some, is_count = drawn[:, :200], distribution.support == "count"
    expected = peer.logpmf(some) if is_count else peer.logpdf(some)
    np.testing.assert_allclose(at_many(distribution.log_density, some), expected, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(
        at_many(lambda y: distribution.observed_cdf(y, y == y), some), peer.cdf(some), atol=1e-5
    )
    lower, upper = peer.cdf(drawn[0] - is_count), peer.cdf(drawn[0])
    assert stats.kstest(np.random.default_rng(1).uniform(lower, upper), "uniform").pvalue > 0.01
    if name != "transformed":
        assert [x.item() for x in mean_and_cov(distribution)] == pytest.approx(peer.stats())


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, (distribution, _) in DISTRIBUTIONS.items()
        if distribution.support in CONTINUOUS_SUPPORTS
    ],
)
@pytest.mark.filterwarnings("ignore:The grid is only good")
def test_each_continuous_distribution_serves_as_a_state_for_the_compiled_engines(name):
    """Two independent rows, so the likelihood is a product of plain integrals."""
    distribution, peer = DISTRIBUTIONS[name]

    class Independent(sf.Model):
        def initial(self, row):
            return distribution

        def transition(self, x, row):
            return distribution

        def observation(self, x, row):
            return {"y": sf.Normal(x, 0.8)}

    def integral(y):
        x = np.linspace(y - 8, y + 8, 40_001)
        return np.log(np.diff(peer.cdf(x)) @ stats.norm.pdf(y, (x[1:] + x[:-1]) / 2, 0.8))

    frame, expected = {"y": [1.7, 2.4]}, integral(1.7) + integral(2.4)
    assert sf.loglik(Independent(), frame, engine="grid").loglik == pytest.approx(expected, abs=2e-4)
    found = sf.loglik(Independent(), frame, engine="particle", particles=20_000)
    assert abs(found.loglik - expected) < 3.5 * found.loglik_se


def test_a_density_alone_is_enough_for_laplace_and_other_engines_name_what_they_lack():
    class Bare(sf.Distribution):
        def __init__(self, mean, sd):
            super().__init__(mean=mean, sd=sd)

        def log_density(self, value):
            return sf.Normal(self.mean, self.sd).log_density(value)

    class Plain(Walk):
        def transition(self, x, row):
            return Bare(x, self.level_sd)

    expected = sf.loglik(Walk(), walk_data()).loglik
    for engine in ("laplace", "grid", "guided"):
        assert sf.loglik(Plain(), walk_data(), engine=engine).loglik == pytest.approx(expected)
    for engine, method in (("ekf", "moments"), ("particle", "quantile")):
        with pytest.raises(sf.EngineError, match=f"Bare has no method {method}"):
            sf.loglik(Plain(), walk_data(), engine=engine)


@pytest.mark.parametrize(
    "function",
    [
        lambda e: 3 - 2 / np.exp(e),
        lambda e: np.sinh(np.log1p(e) * 2) + 1,
        lambda e: -(np.sqrt(e) ** 1.7),
        lambda e: 2.0 ** np.tanh(np.arctan(e / 3) - 1),
        lambda e: np.arcsinh(np.expm1(np.arctanh(e))),
    ],
)
def test_a_noise_that_enters_once_is_solved_for_and_differentiated(function):
    noise, value = calculus.unknowns(1), calculus.unknowns(1)
    result = function(noise)
    solved = as_array([calculus.solve(result[0], noise[0], value[0])])
    assert calculus.substitute(solved, value, [function(0.4)])[0] == pytest.approx(0.4)
    slope = calculus.substitute(calculus.derivative(result, noise[0]), noise, [0.4])[0]
    assert slope == pytest.approx((function(0.4 + 1e-6) - function(0.4 - 1e-6)) / 2e-6, rel=1e-7)


def test_a_count_above_its_trials_is_refused_where_it_is():
    class Sampled(Walk):
        def observation(self, x, row):
            return {"y": sf.Binomial(row.n, special.expit(x))}

    with pytest.raises(sf.InputError, match=r"year 2002.*count exceeds its trials"):
        sf.loglik(Sampled(), {"year": [2001, 2002], "y": [1, 7], "n": [5, 5]})
    with pytest.raises(sf.InputError, match=r"whatever its parameters: at year 2002.*not a whole number"):
        sf.loglik(Sampled(), {"year": [2001, 2002], "y": [1, 2], "n": [5, 5.5]})


def test_trials_that_are_estimated_need_not_be_whole():
    class Trapped(Walk):
        animals = sf.Positive(20.5)

        def observation(self, x, row):
            return {"y": sf.Binomial(self.animals, special.expit(x))}

    assert np.isfinite(sf.loglik(Trapped(), {"y": [8, 12]}).loglik)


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
    distribution = sf.MultivariateNormal(np.zeros(3), COV)
    root = np.array([distribution.from_noise(as_array(unit)).tolist() for unit in np.eye(3)]).T
    assert root @ root.T == pytest.approx(COV)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sf.Normal([1, 2], [1, 2, 3]), r"shape \(2,\) and sd of shape \(3,\)"),
        (lambda: sf.MultivariateNormal([1, 2], COV), "2 by 2 matrix"),
        (lambda: sf.MultivariateNormal([1, 2], sd=1), "both sd and correlation"),
        (lambda: sf.Mixture([sf.Normal(0, 1), sf.Poisson(1)], [0.5, 0.5]), "cannot mix count and real"),
        (lambda: sf.Mixture([sf.Normal(0, 1)], [0.5, 0.5]), "as many weights"),
        (lambda: sf.Scaled(sf.Gamma(1, 1), MEAN, COV), "one real number as its noise"),
        (lambda: sf.Normal("one", 1), "expected a number"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(sf.InputError, match=message):
        make()
