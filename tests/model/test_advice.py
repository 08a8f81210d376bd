"""Each mistake gets advice, and doing as it says works."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import DisguisedWalk, Walk, walk_data

import ssfilter as sf

DATA = walk_data(12).assign(group=np.arange(12) % 3, grade=list("AB") * 6, dose=1.5)


def filled(a):
    matrix = np.zeros((2, 2))
    matrix[0, 0] = a
    return matrix


#: A mistake, words of its advice, and the same term as advised.
MISTAKES = [
    (lambda row: math.erf(row.dose), "scipy.special", lambda row: special.erf(row.dose)),
    (lambda row: stats.norm.cdf(row.dose), "its ndtr", lambda row: special.ndtr(row.dose)),
    (lambda row: round(row.dose), "np.floor(x + 0.5)", lambda row: np.floor(row.dose + 0.5)),
    (lambda row: row.grade in ("A", "C"), "np.isin", lambda row: np.isin(row.grade, ("A", "C"))),
    (lambda row: row.dose > 1 & row.group > 0, "(a > 0) & (b", lambda row: (row.dose > 1) & (row.group > 0)),
    (
        lambda row: [0, 1, 2][row.group],
        "np.array([a, b])[x]",
        lambda row: np.array([0, 1, 2])[row.group],
    ),
    (
        lambda row: {"A": 1, "B": 2}[row.grade],
        'np.array(["A", "B"])) @',
        lambda row: (row.grade == np.array(["A", "B"])) @ [1, 2],
    ),
    (
        lambda row: filled(row.dose).sum(),
        "matrix by reshaping",
        lambda row: np.hstack([row.dose, 0, 0, 0]).reshape(2, 2).sum(),
    ),
    (
        lambda row: np.exp(np.hstack([[row.dose, 0], [0, 1]])).sum(),
        "one flat list",
        lambda row: np.exp(np.hstack([row.dose, 0, 0, 1]).reshape(2, 2)).sum(),
    ),
    (
        lambda row: sf.where(row.group > 0, sf.Normal(0, 1), sf.Normal(0, 2)),
        "Choose a distribution's arguments",
        lambda row: sf.where(row.group > 0, 1, 2),
    ),
]


@pytest.mark.parametrize(("mistake", "advice", "mended"), MISTAKES, ids=[x[1] for x in MISTAKES])
def test_advice_about_a_method_works(mistake, advice, mended):
    def loglik(term):
        def transition(self, x, row):
            return sf.Normal(x + term(row), self.level_sd)

        return sf.loglik(type("Mine", (Walk,), {"transition": transition})(), DATA).loglik

    with pytest.raises(sf.InputError) as refused:
        loglik(mistake)
    assert advice in str(refused.value)
    assert loglik(mended) < loglik(lambda row: 0.0)


@pytest.mark.parametrize("engine", ["laplace", "grid"])
def test_advice_about_a_standard_deviation_of_zero_works(engine):
    class Constant(DisguisedWalk):
        def transition(self, x, row):
            return sf.Exact(x)

    class WithoutError(DisguisedWalk):
        def observation(self, x, row):
            return {"y": sf.Exact(x)}

    name, mended = ("error_sd", WithoutError()) if engine == "laplace" else ("level_sd", Constant())
    with pytest.raises(sf.InputError, match=r"by design, write it as sf\.Exact"):
        sf.loglik(DisguisedWalk(), DATA, engine=engine, parameters={name: 0})
    by_ekf = sf.loglik(DisguisedWalk(), DATA, engine="ekf", parameters={name: 0}).loglik
    assert sf.loglik(mended, DATA).loglik == pytest.approx(by_ekf)


def test_the_years_that_a_cohort_analysis_advises_are_enough():
    stock = sf.fisheries.demo_stock()
    stock = replace(
        stock, catch=stock.catch.mul(pd.Series(stock.catch.index != 2023, stock.catch.index), axis=0)
    )
    with pytest.raises(sf.InputError, match="Give the years 1985-2022"):
        sf.fisheries.xsa(stock)
    assert sf.fisheries.xsa(stock, years=(1985, 2022)).converged
