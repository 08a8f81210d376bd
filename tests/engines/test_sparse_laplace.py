"""Laplace's approximation by the sparse factor, against NumPy, the Kalman filter and the band."""

import numpy as np
import pandas as pd
import pytest
from support import differences, engine_for

import ssfilter as sf
from ssfilter.compiler.linearity import coupled_pairs
from ssfilter.compiler.tracer import trace
from ssfilter.engines.gaussian import sparse_cholesky, sparse_laplace
from ssfilter.engines.gaussian.elimination_tree import Elimination
from ssfilter.engines.gaussian.sparse_laplace import SparseLaplace


@pytest.mark.parametrize("seed", range(12))
def test_the_factor_solves_and_inverts_any_pattern(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 120))
    upper = np.triu(
        rng.normal(size=(size, size)) * (rng.random((size, size)) < rng.choice([0, 0.02, 0.1, 1])), 1
    )
    matrix = upper + upper.T
    matrix += np.diag(abs(matrix).sum(axis=1) + 0.1)
    rows, columns = np.nonzero(np.triu(matrix))
    nodes, positions = Elimination(rows, columns, size).supernodes()
    panels, inverse = np.zeros((2, nodes.panel_starts[-1]))
    panels[positions] = matrix[rows, columns]
    indefinite, variable = panels.copy(), int(rng.integers(size))
    assert sparse_cholesky.factor(nodes, panels) == -1
    assert 2 * np.log(panels[nodes.diagonal]).sum() == pytest.approx(np.linalg.slogdet(matrix)[1])
    solution = (right := rng.normal(size=size)).copy()
    sparse_cholesky.solve(nodes, panels, solution)
    np.testing.assert_allclose(matrix @ solution, right, atol=1e-10)
    sparse_cholesky.invert(nodes, panels, np.zeros(nodes.front_starts[-1]), inverse)
    np.testing.assert_allclose(inverse[positions], np.linalg.inv(matrix)[rows, columns], atol=1e-12)
    indefinite[nodes.diagonal[variable]] = -1.0
    assert sparse_cholesky.factor(nodes, indefinite) == variable


class Network(sf.Model):
    """Each state is pulled by one other, which `sources` names."""

    pull, process_sd, observation_sd = sf.Real(0.2), sf.Positive(0.3), sf.Positive(0.4)

    def __init__(self, sources, is_linear=True, is_diffuse=False):
        self.sources, self.is_linear, self.is_diffuse = list(sources), is_linear, is_diffuse
        self.columns = tuple(f"y{i}" for i in range(len(self.sources)))

    def initial(self, row):
        zeros = np.zeros(len(self.sources))
        return sf.Diffuse(zeros) if self.is_diffuse else sf.Normal(zeros, 1.0)

    def transition(self, x, row):
        source = x[self.sources] if self.is_linear else np.tanh(x[self.sources])
        return sf.Normal(0.6 * x + self.pull * source, self.process_sd)

    def observation(self, x, row):
        errors = (
            sf.Normal(x, self.observation_sd) if self.is_linear else sf.StudentT(x, self.observation_sd, 4)
        )
        return {self.columns: errors}

    def derived(self, x, row):
        return {"total": x.sum()}


SHAPES = {"ring": np.roll(range(6), 1), "hub": [0] * 6, "pairs": [1, 0, 3, 2, 5, 4]}


def data_for(model, design=12):
    proper = Network(model.sources, model.is_linear)
    frame = sf.simulate(proper, design, seed=1).data
    frame.iloc[3], frame.iloc[5, :2] = np.nan, np.nan
    return frame


@pytest.fixture
def always_sparse(monkeypatch):
    """So that small models, which are quick to compile, can stand for large ones."""

    def switch():
        for name, value in {"_FEWEST_STATES": 2, "_MOST_COUPLED": 10, "_VARIABLE_WORK": -1e3}.items():
            monkeypatch.setattr(sparse_laplace, name, value)

    yield switch
    sparse_laplace._analysis.cache_clear()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_diffuse", [False, True])
def test_a_linear_model_has_the_kalman_filters_answer(always_sparse, shape, is_diffuse):
    always_sparse()
    model = Network(SHAPES[shape], is_diffuse=is_diffuse)
    (sparse, values), (kalman, _) = (engine_for(name, model, data_for(model)) for name in ("laplace", "ekf"))
    assert isinstance(sparse, SparseLaplace)
    found, exact = (engine.evaluate(values, gradient=True) for engine in (sparse, kalman))
    assert found.loglik == pytest.approx(exact.loglik, abs=1e-9)
    np.testing.assert_allclose(found.gradient, exact.gradient, atol=1e-8)
    found, exact = (engine.evaluate(values, states=True).states for engine in (sparse, kalman))
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-9)
    np.testing.assert_allclose(found.cov, exact.cov, atol=1e-9)


def test_a_linear_model_keeps_its_likelihood_when_a_noise_is_all_but_zero(always_sparse):
    always_sparse()
    model, given = Network(SHAPES["ring"]), {"parameters": {"process_sd": 1e-10}}
    found, exact = (sf.loglik(model, data_for(model), engine=name, **given) for name in ("laplace", "ekf"))
    assert found.loglik == pytest.approx(exact.loglik)


def test_a_panel_with_outliers_has_the_bands_fit(always_sparse):
    model = Network(SHAPES["ring"], is_linear=False)
    design = pd.DataFrame(index=pd.MultiIndex.from_product([list("abc"), range(15)], names=["site", "year"]))
    frame = data_for(model, design)
    frame.iloc[[7, 20], 3] += 9  # so that Newton's method needs damping
    by_band = sf.fit(model, frame)
    always_sparse()
    by_sparse = sf.fit(model, frame)
    assert by_sparse.converged and by_sparse.loglik == pytest.approx(by_band.loglik, abs=1e-7)
    pd.testing.assert_frame_equal(by_sparse.parameters, by_band.parameters, atol=1e-4)
    pd.testing.assert_frame_equal(by_sparse.derived["total"], by_band.derived["total"], atol=1e-4)
    engine, values = engine_for("laplace", model, frame)
    by_differences = differences(lambda at: engine.evaluate(at).loglik, values)
    np.testing.assert_allclose(engine.evaluate(values, gradient=True).gradient, by_differences, rtol=1e-5)


def test_a_state_that_the_data_never_see_is_refused(always_sparse):
    always_sparse()
    model = Network(range(6), is_diffuse=True)
    with pytest.raises(sf.InputError, match="x\\[2\\]"):
        sf.fit(model, data_for(model).assign(y2=np.nan))


def test_only_a_large_model_with_few_couplings_is_taken_as_sparse():
    class MeanField(Network):
        def transition(self, x, row):
            return sf.Normal(0.6 * x + self.pull * x.sum() / x.size, self.process_sd)

    ring = np.roll(range(70), 1)
    assert coupled_pairs(trace(Network(ring))) < 20 * 70 < 70**3 <= coupled_pairs(trace(MeanField(ring)))
    frame = pd.DataFrame(np.zeros((4, 70)), columns=Network(ring).columns)
    cases = [(Network(ring), True), (MeanField(ring), False), (Network(SHAPES["ring"]), False)]
    for model, is_sparse in cases:
        assert isinstance(engine_for("laplace", model, frame)[0], SparseLaplace) == is_sparse


@pytest.mark.slow
def test_a_linear_model_whose_noise_is_at_its_limit_is_fitted_as_by_the_kalman_filter():
    model = Network(np.roll(range(70), 1))
    frame = sf.simulate(model, 15, parameters={"process_sd": 1e-9}, seed=3).data
    sparse, exact = (sf.fit(model, frame, engine=name) for name in ("laplace", "ekf"))
    assert exact.parameters["at_limit"]["process_sd"]
    assert sparse.converged and sparse.loglik == pytest.approx(exact.loglik, abs=1e-3)
    assert sparse.parameters["at_limit"].equals(exact.parameters["at_limit"])
    np.testing.assert_allclose(sparse.parameters["se"], exact.parameters["se"], rtol=0.01)
