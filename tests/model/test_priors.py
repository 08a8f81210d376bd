"""Priors' densities against SciPy's, and how they are declared and read."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats
from support import differences

import ssfilter as sf
from ssfilter.compiler.log_prior import LogPrior, quantiles
from ssfilter.io.priors import read_prior, with_file
from ssfilter.model.base import declared_parameters
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.studies.digest import digest


def prior_of(**declared):
    return LogPrior(declared, ParameterSet.of(declared))


FAMILIES = {
    "normal(1, 2)": stats.norm(1, 2),
    "student-t(mean=1, scale=2, df=3)": stats.t(3, 1, 2),
    "Cauchy(-1, 2)": stats.cauchy(-1, 2),
    "lognormal(log(0.3), 1/2)": stats.lognorm(0.5, scale=0.3),
    "log_normal(median=0.3, log_sd=0.5)": stats.lognorm(0.5, scale=0.3),
    "half-normal(2)": stats.halfnorm(0, 2),
    "sf.HalfCauchy(scale=2)": stats.halfcauchy(0, 2),
    "gamma(shape=4, rate=2)": stats.gamma(4, scale=0.5),
    "gamma(mean=2, sd=1)": stats.gamma(4, scale=0.5),
    "exponential(rate=4)": stats.expon(0, 0.25),
    "inverse gamma(3, 2)": stats.invgamma(3, scale=2),
    "beta(a=2, b=3)": stats.beta(2, 3),
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "log-uniform(0.01, 10)": stats.loguniform(0.01, 10),
}


@pytest.mark.parametrize("text", FAMILIES)
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0.2, np.inf), (0.1, 0.9)])
def test_a_family_is_scipys_within_its_parameters_limits(text, limits):
    peer, prior = FAMILIES[text], prior_of(x=sf.Between(*limits, 0.5, prior=read_prior(text)))
    below, above = peer.cdf(limits)
    for value in np.array([[0.3], [0.8]]):
        log_density, gradient = prior(value)
        assert log_density == pytest.approx(peer.logpdf(value[0]) - np.log(above - below))
        assert gradient == pytest.approx(differences(lambda x: peer.logpdf(x[0]), value), abs=1e-6)
    shares = np.array([0.025, 0.6])
    assert quantiles(prior.marginal_cdf(0), shares) == pytest.approx(
        peer.ppf(below + shares * (above - below))
    )
    assert ("cut to" in prior.descriptions["x"]) == (above - below < 1)


def test_priors_of_vectors():
    values, cov = np.array([0.5, 2.0]), np.array([[1.0, 0.5], [0.5, 2.0]])
    cases = [
        (sf.Normal(1, 2), stats.norm.logpdf(values, 1, 2).sum()),
        (sf.Normal([0, 1], [1, 2]), stats.norm.logpdf(values, [0, 1], [1, 2]).sum()),
        ([None, sf.HalfNormal(3)], stats.halfnorm.logpdf(2, 0, 3)),
        ({"a": sf.Uniform(0, 4)}, -np.log(4)),
        (sf.MultivariateNormal([0, 1], cov), stats.multivariate_normal.logpdf(values, [0, 1], cov)),
        (
            sf.Mixture([sf.Normal(0, 1), sf.Normal(3, 2)], [0.3, 0.7]),
            np.log(stats.norm.pdf(values[:, None], [0, 3], [1, 2]) @ [0.3, 0.7]).sum(),
        ),
    ]
    for given, expected in cases:
        assert prior_of(x=sf.Real(values, labels="ab", prior=given))(values)[0] == pytest.approx(expected)
    assert prior_of(x=sf.Real(values, labels="ab", prior=cases[2][0])).lacking == ["x[a]"]
    half_fixed = prior_of(x=sf.Real(values, fixed=[True, False], prior=sf.Normal(0, 1)))
    assert half_fixed(values)[0] == pytest.approx(stats.norm.logpdf(2))


def test_priors_of_matrices_and_probabilities():
    shares, cov = np.array([0.2, 0.5, 0.3]), np.array([[2.0, 0.3, 0.1], [0.3, 1.0, -0.4], [0.1, -0.4, 3.0]])
    prior = prior_of(p=sf.Probabilities(shares, prior=sf.Dirichlet([2, 1, 0.5])))
    assert prior(shares)[0] == pytest.approx(stats.dirichlet.logpdf(shares, [2, 1, 0.5]))
    prior = prior_of(c=sf.Covariance(cov, prior=sf.InverseWishart(5, np.eye(3) + 0.5)))
    assert prior(cov[np.tril_indices(3)])[0] == pytest.approx(
        stats.invwishart.logpdf(cov, 5, np.eye(3) + 0.5)
    )
    # The correlation matrices of size 3 have the volume π² / 2.
    assert prior_of(c=sf.Correlation(np.eye(3), prior=sf.LKJ()))(shares)[0] == pytest.approx(
        np.log(2 / np.pi**2)
    )
    prior = prior_of(c=sf.Correlation(np.eye(2), prior=sf.LKJ(2.5)))
    assert integrate.quad(lambda x: np.exp(prior(np.array([x]))[0]), -1, 1)[0] == pytest.approx(1)


def test_the_valid_share_of_a_polynomials_prior_is_measured():
    """The stationary coefficients of two lags are a triangle of area 4."""
    prior = prior_of(ar=sf.Autoregressive([0.1, 0.1], prior=sf.Uniform(-2, 2)))
    log_total, se = prior.log_total(np.random.default_rng(0))
    assert abs(log_total - np.log(4 / 8)) < 4 * se < 0.04  # the second is already cut to within 1 of 0


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: sf.Real(prior=3), "must be a distribution"),
        (lambda: sf.Real(prior=sf.Normal), "must be a distribution"),
        (lambda: sf.Real(prior=sf.Poisson(3)), "needs a density"),
        (lambda: sf.Real(prior=sf.Diffuse()), "sf.Flat"),
        (lambda: sf.Real(prior=sf.Normal(0, -1)), "sd is negative"),
        (lambda: sf.Real(prior=sf.Normal(np.nan, 1)), "finite"),
        (lambda: sf.Between(0, 1, 0.5, prior=sf.Beta(2, 3)), "mean is not between"),
        (lambda: sf.Real([0, 0], prior=sf.Normal([0, 0, 0], 1)), "has 3 elements"),
        (lambda: sf.Real([0, 0], prior=[sf.Flat()]), "one for each"),
        (lambda: sf.Real([0, 0], prior={"z": sf.Flat()}), "no element 'z'"),
        (lambda: sf.Real([0, 0], prior=sf.Dirichlet()), "only for sf.Probabilities"),
        (lambda: sf.Probabilities([0.5, 0.5], prior=sf.Beta(0.5, 2)), "Dirichlet"),
        (lambda: sf.Uniform(2, 1), "high must be"),
        (lambda: prior_of(x=sf.Positive(prior=sf.Normal(-5, 1))), "not for its logarithm"),
        (lambda: prior_of(x=sf.Positive(prior=sf.Uniform(-5, -1))), "has 0 of its probability"),
        (lambda: read_prior("norml(0, 1)"), "Did you mean 'normal'"),
        (lambda: read_prior("normal(0)"), r"form normal\(mean, sd\)"),
        (lambda: read_prior("beta(2, 3)"), r"beta\(a=, b=\)"),
        (lambda: read_prior("normal(0, open('x'))"), "must be numbers"),
        (lambda: read_prior("lognormal(log(0), 1)"), "out of its range"),
    ],
)
def test_what_is_refused(declare, message):
    with pytest.raises(sf.InputError, match=message):
        declare()


class Sites(sf.catalog.LocalLevel):
    sds = sf.Positive(1.0, labels=["a", "b"], prior=sf.HalfNormal(1))
    rate = sf.Varying(sf.Positive(1.0), across="site")


def descriptions(model):
    return prior_of(**declared_parameters(model)).descriptions


def test_with_priors_makes_a_copy():
    model, flat = Sites(), sf.Flat()
    changed = model.with_priors({"sds[b]": None, "sds": sf.Uniform(4, 9), "rate": flat, "rate_site_sd": flat})
    assert descriptions(changed) == {
        "sds[a]": "Uniform(low=4, high=9)",
        "rate": "Flat()",
        "rate_site_sd": "Flat()",
    }
    assert changed.sds.start.tolist() == [6, 6]
    assert descriptions(model) == dict.fromkeys(["sds[a]", "sds[b]"], "HalfNormal(scale=1)")
    assert descriptions(
        pickle.loads(pickle.dumps(sf.catalog.LocalLevel().with_priors({"level_sd": sf.Gamma(1, 2)})))
    )


def test_a_checkpoints_hash_sees_the_priors():
    model = sf.catalog.LocalLevel()
    hashes = [digest(model.with_priors({"level_sd": sf.LogNormal(0, sd)})) for sd in (1, 1, 1.1)]
    assert hashes[0] == hashes[1] != hashes[2] != digest(model)
    mixtures = (sf.Mixture([family(1, 1), family(2, 1)], [0.5, 0.5]) for family in (sf.Gamma, sf.Normal))
    assert len({digest(model.with_priors({"level_sd": prior})) for prior in mixtures}) == 2


def test_a_file_of_priors(tmp_path):
    file = tmp_path / "priors.toml"
    file.write_text('format = 1\n[priors]\n"sds[a]" = "none"\nlevel_sd = "flat"\n')
    assert list(descriptions(with_file(Sites(), file))) == ["level_sd", "sds[b]"]
    file.write_text('[sds]\nb = "half-cauchy(2)"\n')
    assert descriptions(with_file(Sites(), file))["sds[b]"] == "HalfCauchy(scale=2)"
    for line, message in (("level = 'flat'", "Did you mean 'level_sd'"), ("level_sd = 3", "text in quotes")):
        file.write_text(f"# priors\n{line}\n")
        with pytest.raises(sf.InputError, match=f"line 2.*{message}"):
            with_file(Sites(), file)
    file.write_text('format = "1"\nlevel_sd = "flat"\n')
    with pytest.raises(sf.InputError, match="reads format 1"):
        with_file(Sites(), file)
