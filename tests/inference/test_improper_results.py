"""Likelihoods that are infinite, or that no probability could have."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import walk_data

import ssfilter as sf
from ssfilter.engines.registry import ENGINES


class Pair(sf.Model):
    sd = sf.Positive(0.3)

    def __init__(self, mean):
        self.mean = mean

    def initial(self, row):
        return [sf.Diffuse(guess=row.y), sf.Diffuse(guess=0.0)]

    def transition(self, x, row):
        return sf.Normal(x, self.sd)

    def observation(self, x, row):
        return {"y": sf.Normal(self.mean(x), 0.3)}


class Binary(sf.Model):
    def __init__(self, first):
        self.first = first

    def initial(self, row):
        return self.first

    def transition(self, x, row):
        return sf.Normal(x, 1.8)

    def observation(self, x, row):
        return {"y": sf.Binomial(1, 1 / (1 + np.exp(-x)))}


class Saturating(Binary):
    def observation(self, x, row):
        return {"y": sf.Normal(np.tanh(x), 0.3)}


def all_that_is_said(model, data, engine):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            return " ".join(sf.loglik(model, data, engine=engine).warnings)
        except sf.EngineError as error:
            return str(error)


@pytest.mark.parametrize("engine", [name for name, entry in ENGINES.items() if entry.suits(2)])
@pytest.mark.parametrize("mean", [lambda x: x[0] + 2 * x[1], lambda x: np.arcsinh(x[0] - x[1])])
def test_states_seen_only_through_one_combination(engine, mean):
    with pytest.raises(sf.EngineError, match=r"likelihood is infinite.*a combination of x\[0\] and x\[1\]"):
        sf.loglik(Pair(mean), walk_data(12), engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("kind", "y"), [(Binary, 0.0), (Saturating, 0.8)])
def test_data_that_stay_likely_however_far_the_state_goes(engine, kind, y):
    said = all_that_is_said(kind(sf.Diffuse(0.0)), pd.DataFrame({"y": [y] * 5}), engine)
    assert "likelihood is infinite" in said


def test_one_group_is_enough_and_is_named():
    groups = {"north": pd.DataFrame({"y": [0, 1, 0, 1.0]}), "south": pd.DataFrame({"y": [1.0] * 4})}
    said = all_that_is_said(Binary(sf.Diffuse(0.0)), pd.concat(groups, names=["site", "time"]), "ekf")
    assert "the data in site south do not confine" in said


@pytest.mark.parametrize("engine", ["ekf", "laplace", "grid"])
def test_data_that_confine_it_raise_no_alarm(engine):
    assert not all_that_is_said(Binary(sf.Diffuse(0.0)), pd.DataFrame({"y": [0, 0, 1, 0, 1.0]}), engine)


def test_nothing_agrees_on_an_infinite_likelihood():
    comparison = sf.compare(Saturating(sf.Diffuse(0.0)), pd.DataFrame({"y": [0.8] * 5}), budget=2)
    assert comparison.referee is None
    assert {verdict.grade for verdict in comparison.verdicts.values()} == {"fails"}


@pytest.mark.parametrize("engine", ["ekf", "iekf", "ukf"])
def test_a_likelihood_of_counts_above_one_is_called_impossible(engine):
    model, data = Binary(sf.Normal(-6.0, 1.0)), pd.DataFrame({"y": [0.0] * 30})
    with pytest.warns(UserWarning, match="cannot exceed 1"):
        assert sf.loglik(model, data.head(3), engine=engine).loglik > 0
    assert not sf.loglik(model, data, engine="laplace").warnings
