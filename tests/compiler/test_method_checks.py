import random
from random import gauss

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from scipy import stats
from support import Walk, walk_data

import ssfilter as sf

DATA = walk_data(10)
GENERATOR = np.random.default_rng(0)


def helper():
    return GENERATOR.standard_normal()


def imported_inside():
    from numpy.random import normal

    return normal()


class Noisy(sf.Normal):
    def from_noise(self, noise):
        return self.mean + self.sd * np.random.normal()


def with_transition(transition):
    def draw(self):
        return self.rng.normal()

    model = type("Mine", (Walk,), {"transition": transition, "draw": draw})()
    model.rng = np.random.RandomState(0)
    return model


@pytest.mark.parametrize(
    "transition",
    [
        lambda self, x, row: sf.Normal(x + np.random.normal(), self.level_sd),
        lambda self, x, row: sf.Normal(np.random.normal(x), self.level_sd),
        lambda self, x, row: sf.Normal(x + np.random.default_rng().normal(), self.level_sd),
        lambda self, x, row: sf.Normal(x + default_rng(1).normal(), self.level_sd),
        lambda self, x, row: sf.Normal(x + random.random(), self.level_sd),
        lambda self, x, row: sf.Normal(x + sum(gauss(0, 1) for _ in range(2)), self.level_sd),
        lambda self, x, row: sf.Normal(x + self.rng.normal(), self.level_sd),
        lambda self, x, row: sf.Normal(x + self.draw(), self.level_sd),
        lambda self, x, row: sf.Normal(x + helper(), self.level_sd),
        lambda self, x, row: sf.Normal(x + imported_inside(), self.level_sd),
        lambda self, x, row: sf.Normal(x + stats.norm(0, 1).rvs(), self.level_sd),
        lambda self, x, row: sf.Normal(x + pd.Series(range(10**5)).sample().item(), self.level_sd),
        lambda self, x, row, rng=GENERATOR: sf.Normal(x + rng.normal(), self.level_sd),
        lambda self, x, row: sf.Normal(x + [self][0].rng.normal(), self.level_sd),
        lambda self, x, row: Noisy(x, self.level_sd),
    ],
)
def test_a_random_number_in_a_method_is_refused(transition):
    with pytest.raises(sf.InputError, match=r"random numbers.*sf\.Normal\(mean, sd\)"):
        sf.fit(with_transition(transition), DATA)


def test_the_error_names_the_line():
    with pytest.raises(sf.InputError, match=r"line \d+ \(`return GENERATOR\.standard_normal\(\)`\)"):
        sf.fit(with_transition(lambda self, x, row: sf.Normal(x + helper(), 1.0)), DATA)


def test_random_numbers_may_be_drawn_elsewhere():
    class Sampled(sf.Normal):
        def sample(self):
            return np.random.normal()

    class Fixed(Walk):
        def __init__(self):
            self.random = np.random.default_rng(0).normal()

        def transition(self, x, row):
            return Sampled(x + self.random + 0 * row.random * row.rvs, self.level_sd)

        def starting_values(self, data):
            return {"level_sd": np.random.uniform(0.4, 0.6)}

        def example(self):
            return np.random.normal(size=3)

    assert sf.fit(Fixed(), DATA.assign(random=1.0, rvs=1.0)).converged


@pytest.mark.parametrize(
    "name",
    [
        "log_prior",
        "logprior",
        "prior",
        "penalty",
        "nll",
        "constraints",
        "derive",
        "starting_value",
        "rprocess",
    ],
)
def test_a_method_that_would_be_ignored_is_refused_until_it_is_renamed(name):
    with pytest.raises(sf.InputError, match=f"nothing in the model uses {name},.*call it _{name}"):
        sf.loglik(type("Mine", (Walk,), {name: lambda self: 0.0})(), DATA)
    assert sf.loglik(type("Mine", (Walk,), {f"_{name}": lambda self: 0.0})(), DATA).loglik < 0


def test_a_prior_that_only_unused_code_uses_is_refused():
    for members in ({"log_prior": lambda self: 0, "target": lambda self: self.log_prior()}, {"priors": {}}):
        with pytest.raises(sf.InputError, match="would be ignored"):
            sf.loglik(type("Mine", (Walk,), members)(), DATA)


def test_a_helper_may_have_any_name_and_a_prior_can_be_given_as_advised():
    class Mine(Walk):
        def prior(self):
            return sf.Normal(self.level_sd, 1e-3)

        def observation(self, x, row):
            return super().observation(x, row) | {"centre": self.prior()}

        def loglik(self, data):
            return sf.loglik(self, data).loglik

        def prior_mean(self):
            return 2.0

    fit = sf.fit(Mine(), DATA.assign(centre=[2.0] + [np.nan] * 9))
    assert fit.estimates["level_sd"] == pytest.approx(2, abs=1e-3)
