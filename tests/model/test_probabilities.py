import numpy as np
import pandas as pd
import pytest
from discrete_models import Chain
from scipy import stats
from support import differences

import ssfilter as sf
from ssfilter.model.base import declared_parameters
from ssfilter.model.parameter_set import ParameterSet


class Classes(sf.Model):
    """Independent observed classes, whose estimates and errors are known in closed form."""

    shares = sf.Probabilities([0.2, 0.5, 0.2, 0.1], labels="abcd")

    def initial(self, row):
        return sf.Categorical(self.shares)

    def transition(self, x, row):
        return sf.Categorical(self.shares)

    def observation(self, x, row):
        return {"y": sf.Categorical(np.eye(4)[x])}


def classes(*counts):
    return pd.DataFrame({"y": np.repeat(np.arange(4), counts)})


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "fix", [{}, {"moves[0,1]": 0.3}, {"moves[2,2]": 0.0, "first[0]": 0.1, "first[1]": 0.2}]
)
def test_the_working_scale_keeps_the_sums_and_has_the_right_derivatives(fix, seed):
    parameters = ParameterSet.of(declared_parameters(Chain(4, seed))).updated(fix, fix=True)
    np.testing.assert_allclose(parameters.natural(parameters.point())[0], parameters.values)
    point = np.random.default_rng(seed).normal(0, 3, len(parameters.free_names))
    values, slope = parameters.natural(point)
    np.testing.assert_allclose(values[:20].reshape(5, 4).sum(axis=1), 1, atol=1e-14)
    assert [values[parameters.locate(name)[0]] for name in fix] == list(fix.values())
    by_differences = differences(lambda at: parameters.natural(at)[0], point)
    np.testing.assert_allclose(
        parameters.by_point(np.eye(24), values, slope), by_differences, rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize("engine", ["grid", pytest.param("particle", marks=pytest.mark.slow)])
def test_estimates_and_errors_are_the_multinomials(engine):
    fit, shares = sf.fit(Classes(), classes(30, 5, 15, 10), engine=engine), np.array([30, 5, 15, 10]) / 60
    errors = np.sqrt(shares * (1 - shares) / 60)
    assert not fit.parameters["fixed"].any() and len(fit.covariance) == 3
    assert (abs(fit.estimates - shares) < (1e-5 if engine == "grid" else 0.2) * errors).all()
    np.testing.assert_allclose(fit.parameters["se"], errors, rtol=1e-3 if engine == "grid" else 0.2)
    assert sf.aic_table({"all": fit})["aic"].item() == pytest.approx(6 - 2 * fit.loglik)


@pytest.mark.parametrize("empty", range(4))
def test_a_probability_of_zero_is_named_whichever_it_is(empty):
    counts = np.where(np.arange(4) == empty, 0, [30, 5, 15, 10])
    fit, shares = sf.fit(Classes(), classes(*counts)), counts / counts.sum()
    assert fit.converged and fit.parameters["at_limit"].tolist() == (counts == 0).tolist()
    assert [str(x)[:32] for x in fit.warnings] == [f"shares[{'abcd'[empty]}] is at its lower limit "]
    errors = np.where(counts, np.sqrt(shares * (1 - shares) / counts.sum()), np.nan)
    np.testing.assert_allclose(fit.parameters["se"], errors, rtol=2e-3)
    assert sf.fit(Classes(), classes(30, 5, 15, 10), start=fit).estimates.min() == pytest.approx(
        5 / 60, abs=1e-5
    )


@pytest.mark.parametrize("name", ["shares[a]", "shares[b]"])
def test_any_element_can_be_profiled_fixed_and_tested(name):
    fit, count = sf.fit(Classes(), classes(30, 5, 15, 10)), {"shares[a]": 30, "shares[b]": 5}[name]
    profile = sf.profile(fit, name)
    fall = stats.binom.logpmf(count, 60, count / 60) - stats.binom.logpmf(
        count, 60, [profile.low, profile.high, 0.3]
    )
    np.testing.assert_allclose(fall[:2], 1.9207, atol=5e-3)
    test = sf.likelihood_ratio(fit, {name: 0.3})
    assert (test.df, test.boundary) == (1, 0) and test.statistic == pytest.approx(2 * fall[2], abs=1e-5)


def test_a_move_that_starts_at_zero_stays_impossible():
    class Onwards(Chain):
        def __init__(self):
            super().__init__(3, 0)
            self.first = sf.Probabilities([1, 0, 0])
            self.moves = sf.TransitionMatrix(
                [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]], labels=["a", "b", "c"]
            )

    fit = sf.fit(Onwards(), {"y": [1] * 20 + [20] * 10 + [60] * 10}, start={"rate": [2, 15, 50]})
    assert fit.estimates[["moves[a,b]", "moves[b,c]", "moves[a,c]"]].tolist() == pytest.approx(
        [0.05, 0.1, 0], abs=1e-4
    )
    assert (~fit.parameters["fixed"]).sum() == 7 and not fit.warnings


def test_given_values():
    def values(given):
        return sf.loglik(Chain(2, 0), {"y": [1, 2]}, parameters=given).parameters.iloc[2:6].tolist()

    assert values({"moves": [[0.7, 0.3], [0, 1]]}) == [0.7, 0.3, 0, 1]
    assert values({"moves[0,0]": 0.25, "moves[1,0]": 1}) == [0.25, 0.75, 1, 0]
    for wrong, message in (
        ({"moves": [[0.7, 0.4], [0, 1]]}, "must sum to 1"),
        ({"first[0]": -0.1}, "first.0. must be"),
    ):
        with pytest.raises(sf.InputError, match=message):
            values(wrong)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sf.Probabilities([0.5, 0.6]), "sum to 1"),
        (lambda: sf.TransitionMatrix([[0.5, 0.5], [1.2, -0.2]]), "row 1"),
        (lambda: sf.TransitionMatrix([[0.5, 0.5]]), "square"),
        (lambda: sf.Varying(sf.Probabilities([0.5, 0.5])), "cannot vary"),
    ],
)
def test_a_wrong_declaration(make, message):
    with pytest.raises(sf.InputError, match=message):
        make()


@pytest.mark.parametrize("seed", range(10))
def test_the_stationary_distribution_is_unchanged_by_a_step(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    rates = rng.random((size, size)) * 10.0 ** rng.integers(-14, 0) * (1 - np.eye(size))
    shares = np.array(sf.stationary_distribution(rates + np.diag(1 - rates.sum(axis=1))), dtype=float)
    np.testing.assert_allclose(shares @ rates, shares * rates.sum(axis=1), rtol=1e-12)
    assert shares.sum() == pytest.approx(1)


def test_an_absorbing_category_gets_all_the_stationary_probability():
    assert sf.stationary_distribution([[0.9, 0.1], [0, 1]]).tolist() == pytest.approx([0, 1])


def test_a_matrix_whose_columns_sum_to_one_is_refused():
    class Transposed(sf.catalog.MarkovSwitching):
        stay = sf.Between(0, 1, 0.9)

        def initial(self, row):
            return sf.Categorical(sf.stationary_distribution([[self.stay, 0.3], [1 - self.stay, 0.7]]))

    with pytest.raises(sf.InputError, match="Transpose"):
        sf.stationary_distribution([[0.9, 0.3], [0.1, 0.7]])
    with pytest.raises(sf.InputError, match=r"test_probabilities.py.*at row 0.*Transpose"):
        sf.loglik(Transposed("y"), classes(2, 1, 1, 1))
