"""A state or a column as an index, and the errors that name a line and a row."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssfilter as sf

TABLE = np.arange(12.0).reshape(3, 4) ** 1.5
LISTED = TABLE.tolist()
DATA = pd.DataFrame(
    {"year": [2001, 2002, 2003, 2004], "i": [0, 2, 1, 2], "j": [3, 0, 1, 3], "y": [1.0, 1, 0, 5]}
)


def from_a_helper(i, j):
    return TABLE[i, j]


class Indexed(sf.Model):
    flat = sf.Real(TABLE.ravel())
    table = TABLE

    def __init__(self, mean):
        self.mean = mean

    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(0.0, 1.0)

    def observation(self, x, row):
        return {"y": sf.Normal(x + self.mean(self, row.i, row.j), 1.0)}


@pytest.mark.parametrize(
    "mean",
    [
        lambda self, i, j: self.flat[4 * i + j],
        lambda self, i, j: self.flat.reshape(3, 4)[i, j],
        lambda self, i, j: self.flat.reshape(3, 4)[i][j],
        lambda self, i, j: self.flat.reshape(3, 4)[:, j][i],
        lambda self, i, j: self.flat.reshape(3, 2, 2)[i, :, j % 2][j // 2],
        lambda self, i, j: self.flat.reshape(3, 4)[np.hstack([0, i]), j][1],
        lambda self, i, j: self.flat.reshape(3, 4).T[j, [2, 1, 0]][2 - i],
        lambda self, i, j: np.array(list(self.flat))[4 * i + j],
        lambda self, i, j: self.table[i, j],
        lambda self, i, j: TABLE[i][j],
        lambda self, i, j: TABLE[1:][0][j] * 0 + LISTED[i][j],
        lambda self, i, j: from_a_helper(i, j),
        lambda self, i, j: sf.where(i > 0, self.flat[4:][4 * (i - 1) + j], self.flat[j]),
    ],
)
def test_a_column_indexes_a_vector_or_a_matrix(mean):
    truth = stats.norm.logpdf(DATA["y"], TABLE[DATA["i"], DATA["j"]], np.sqrt(2)).sum()
    assert sf.loglik(Indexed(mean), DATA).loglik == pytest.approx(truth)
    assert type(TABLE) is np.ndarray and type(LISTED) is list and type(Indexed.table) is np.ndarray


@pytest.mark.parametrize("index", [3, -1, 0.5, 1e18])
def test_a_column_out_of_range_names_the_line_and_the_row(index):
    data = DATA.assign(i=[0, 1, index, 0])
    with pytest.raises(
        sf.InputError, match=r"year 2003.*from 0 to 2.*test_indexing.py, line \d+ .*TABLE\[i, j\]"
    ):
        sf.loglik(Indexed(lambda self, i, j: from_a_helper(i, j)), data)
    if index == 3:  # where nothing is observed, it is not read
        assert sf.loglik(Indexed(lambda self, i, j: TABLE[i, j]), data.assign(y=[1, 1, np.nan, 1])).loglik < 0


def test_a_mask_is_not_taken_for_indices():
    with pytest.raises(sf.InputError, match=r"Use sf\.where"):
        sf.loglik(Indexed(lambda self, i, j: self.flat[self.flat > i].sum()), DATA)


class Faulty(sf.Model):
    """x is 3 in 2001, and one less in each later year."""

    share = sf.Between(0, 1, 0.5)

    def __init__(self, drawn=lambda self, x: sf.Poisson(1.0), observed=lambda self, x: sf.Poisson(2.0)):
        self.drawn, self.observed = drawn, observed

    def initial(self, row):
        return sf.Exact([3, 0])

    def transition(self, x, row):
        def step(x, dt, draw):
            return [x[0] - 1, np.sum(draw(self.drawn(self, x[0] - 1)))]

        return sf.Simulated(step, x)

    def observation(self, x, row):
        return {"y": self.observed(self, x[0])}


FAULTS = {
    "year 2004.*trials are negative": lambda self, x: sf.Binomial(x - 1, self.share),
    "year 2003.*trials are not a whole number": lambda self, x: sf.Binomial(
        sf.where(x > 1, 9, 9 - x / 2), self.share
    ),
    "year 2003.*probability is not between": lambda self, x: sf.BetaBinomial(9, 1.5 / (x + 0.1), 3.0),
    "year 2003.*do not sum to 1": lambda self, x: sf.Categorical([0.2] * 4 + [np.minimum(x / 10, 0.2), 0]),
    "year 2004.*index is not a whole number from 0 to 2": lambda self, x: sf.Poisson(TABLE[x - 1, 1]),
    "year 2004.*rate is negative": lambda self, x: sf.ZeroInflated(sf.Poisson(x - 0.5), 0.1),
}


@pytest.mark.parametrize("engine", ["particle", "grid"])
@pytest.mark.parametrize("role", ["drawn", "observed"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_as_the_model_runs_names_the_line_and_the_row(message, role, engine):
    model = Faulty(**{role: FAULTS[message]})
    for function in (sf.loglik, sf.fit, sf.filtered):
        with pytest.raises(sf.InputError, match=rf"test_indexing.py, line \d+ \(`.*`\): at {message}"):
            function(model, DATA, engine=engine)


@pytest.mark.parametrize("role", ["drawn", "observed"])
@pytest.mark.parametrize("message", FAULTS)
def test_a_simulation_names_them_too(message, role):
    with pytest.raises(sf.InputError, match=rf"test_indexing.py, line \d+ \(`.*`\): at {message}"):
        sf.simulate(Faulty(**{role: FAULTS[message]}), DATA)


@pytest.mark.parametrize(
    ("drawn", "message"),
    [
        (lambda self, x: sf.Multinomial(x + 0.5, [0.5, 0.5]), "year 2002.*not a whole number"),
        (lambda self, x: sf.Multinomial(x, [0.5, 0.6]), "year 2002.*do not sum to 1"),
        (lambda self, x: sf.CompetingExits(x - 1, [0.5, 0.6], 1.0), "year 2004.*trials are negative"),
        (lambda self, x: sf.CompetingExits(x, [x - 1, 0.6], 1.0), "year 2004.*a rate or its dt is negative"),
        (lambda self, x: sf.Poisson(np.sqrt(x - 0.5)), "year 2004.*undefined"),
    ],
)
@pytest.mark.parametrize("engine", ["particle", "grid"])
def test_the_faults_of_other_draws(drawn, message, engine):
    with pytest.raises(sf.InputError, match=rf"(?=.*test_indexing.py, line)(?=.*{message})"):
        sf.loglik(Faulty(drawn), DATA, engine=engine)


@pytest.mark.parametrize("engine", ["particle", "grid"])
def test_a_fault_in_a_branch_that_is_not_taken_is_none(engine):
    class Guarded(Faulty):
        def transition(self, x, row):
            def step(x, dt, draw):
                return [x[0] - 1, sf.where(x[0] > 1, draw(sf.Binomial(x[0] - 2, 0.5)), 0)]

            return sf.Simulated(step, x)

    assert sf.loglik(Guarded(), DATA, engine=engine).loglik == pytest.approx(
        stats.poisson.logpmf(DATA["y"], 2).sum()
    )


def test_a_continuous_state_that_strays_out_of_range():
    class Rounded(Indexed):
        def observation(self, x, row):
            return {"y": sf.Normal(self.flat[np.floor(x + 2)], 1.0)}

    with pytest.raises(sf.InputError, match=r"self.flat\[np.floor\(x \+ 2\)\].*year 2001.*from 0 to 11"):
        sf.loglik(Rounded(None), DATA, engine="particle")


def test_an_observed_category_that_does_not_exist():
    with pytest.raises(sf.InputError, match=r"year 2004.*not one of its categories, 0 to 2"):
        sf.loglik(Faulty(observed=lambda self, x: sf.Categorical([0.2, 0.3, 0.5])), DATA)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda self, x: sf.Simulated(lambda x, dt, draw: x, x, steps=2.5), "whole number of steps"),
        (
            lambda self, x: sf.Simulated(lambda x, dt, draw: x, x, steps=self.share),
            "only on the row's columns",
        ),
        (lambda self, x: sf.Simulated(lambda x, dt, draw: x[0], x), "1 element.*has 2"),
        (lambda self, x: sf.Simulated(lambda x, dt, draw: sf.Poisson(x), x), "call draw"),
        (lambda self, x: sf.Simulated(lambda x, dt, draw: draw(x), x), "one proper distribution"),
        (lambda self, x: sf.Simulated(lambda x, dt, draw: x, x, accumulators=[2]), "positions from 0 to 1"),
        (lambda self, x: sf.Simulated(lambda x, dt, draw: x, x, duration=-1.0), "duration is negative"),
        (lambda self, x: [sf.Simulated(lambda x, dt, draw: x, one) for one in x], "only one Simulated"),
    ],
)
def test_a_simulator_that_is_written_wrongly(make, message):
    class Wrong(Faulty):
        def transition(self, x, row):
            return make(self, x)

    with pytest.raises(sf.InputError, match=message):
        sf.loglik(Wrong(), DATA)
