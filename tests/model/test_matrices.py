"""Parameters that are valid only together, and linear algebra on traced numbers."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from statsmodels.tsa.api import VAR
from support import differences, engine_for

import ssfilter as sf
from ssfilter.model.parameter_set import ParameterSet

DECLARED = {
    "cov": sf.Covariance([[2.0, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.4]]),
    "correlation": sf.Correlation(np.eye(4)),
    "ar": sf.Autoregressive([0.5, 0.2, -0.1]),
    "ma": sf.MovingAverage([0.4, 0.1]),
}


@pytest.mark.parametrize("seed", range(5))
def test_any_point_is_valid_and_has_the_right_slopes(seed):
    parameters = ParameterSet.of(DECLARED)
    assert parameters.natural(parameters.point())[0] == pytest.approx(parameters.values)
    point = np.random.default_rng(seed).normal(0, 2, parameters.point().size)
    values, slopes = parameters.natural(point)
    own = {name: x.shaped(values[parameters.locate(name)]).astype(float) for name, x in DECLARED.items()}
    assert min(np.linalg.eigvalsh(own[name]).min() for name in ("cov", "correlation")) > 0
    assert own["correlation"].diagonal() == pytest.approx(1)
    assert max(abs(np.roots([1, *x])).max() for x in (-own["ar"], own["ma"])) < 1
    jacobian = parameters.by_point(np.eye(values.size), values, slopes)
    assert jacobian == pytest.approx(differences(lambda at: parameters.natural(at)[0], point), abs=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sf.Covariance([[1, 2], [2, 1]]),
        lambda: sf.Covariance([[1, 0.2], [0.3, 1]]),
        lambda: sf.Correlation([[2, 0], [0, 1]]),
        lambda: sf.Autoregressive([0.7, 0.6]),
        lambda: sf.MovingAverage([1.5]),
    ],
)
def test_an_invalid_start_is_refused(make):
    with pytest.raises(sf.InputError):
        ParameterSet.of({"x": make()}).check(to_estimate=True)


def test_a_vector_autoregression_is_statsmodels():
    class Model(sf.Model):
        move, cov = sf.Real(np.zeros((2, 2))), sf.Covariance(np.eye(2), labels=["a", "b"])

        def initial(self, row):
            return sf.Diffuse(np.zeros(2))

        def transition(self, x, row):
            return sf.MultivariateNormal(self.move @ x, self.cov)

        def observation(self, x, row):
            return {("a", "b"): sf.Exact(x)}

    truth = {"move": [[0.5, 0.3], [-0.2, 0.7]], "cov": [[1, 0.8], [0.8, 2]]}
    data = sf.simulate(Model(), 300, parameters=truth, first_state=[0, 0], seed=0).data
    fit, peer = sf.fit(Model(), data), VAR(data).fit(1, trend="n")
    cov = peer.sigma_u_mle.to_numpy()
    assert fit.estimates.to_numpy() == pytest.approx(
        [*peer.coefs.ravel(), *cov[np.tril_indices(2)]], abs=1e-4
    )
    assert fit.parameters["se"][:4].to_numpy() == pytest.approx(peer.stderr.to_numpy().T.ravel(), rel=0.01)
    assert fit.parameters.loc["cov[b,a]", "se"] == pytest.approx(
        np.sqrt((cov[0, 0] * cov[1, 1] + cov[0, 1] ** 2) / 299), rel=0.01
    )


FUNCTIONS = {
    "solve": (lambda a: np.linalg.solve(a, [1.0, 2, 3]),) * 2,
    "inv": (np.linalg.inv,) * 2,
    "det": (np.linalg.det,) * 2,
    "cholesky": (lambda a: np.linalg.cholesky(a @ a.T),) * 2,
    "expm": (sf.expm, linalg.expm),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_traced_linear_algebra_and_its_derivatives(name):
    traced, plain = FUNCTIONS[name]

    def total(function, matrix):
        result = np.ravel(function(matrix))
        return result @ np.cos(np.arange(result.size))

    class Model(sf.Model):
        matrix = sf.Real(np.eye(3))

        def initial(self, row):
            return sf.Normal(total(traced, self.matrix), 1.0)

        def transition(self, x, row):
            return sf.Normal(x, 1.0)

        def observation(self, x, row):
            return {"y": sf.Normal(x, 1.0)}

    def exact(values):
        return -0.5 * np.log(4 * np.pi) - total(plain, values.reshape(3, 3)) ** 2 / 4

    engine, _ = engine_for("ekf", Model(), pd.DataFrame({"y": [0.0]}))
    rng = np.random.default_rng(0)
    # The first needs its rows exchanged, and the last has a large norm.
    for matrix in (
        [[0, 1, 2], [3, 0, 1], [1, 1, 0]],
        *rng.normal(size=(3, 3, 3)),
        [[-40, 30, 10], [1, -2, 1], [0.5, 0, -0.6]],
    ):
        values = np.ravel(matrix).astype(float)
        found = engine.evaluate(values, gradient=True)
        assert found.loglik == pytest.approx(exact(values), rel=1e-9)
        assert found.gradient == pytest.approx(differences(exact, values), rel=1e-4, abs=1e-6)


def test_a_covariance_that_is_a_small_difference():
    class Oscillator(sf.Model):
        frequency, damping = sf.Positive(2.0), sf.Positive(0.1)

        def initial(self, row):
            return sf.Normal([0, 0], 1.0)

        def transition(self, x, row):
            w, z = self.frequency, self.damping
            move = sf.expm(np.array([[0, 1], [-(w**2), -2 * z * w]]) * row.elapsed)
            stationary = np.diag([1 / (4 * z * w**3), 1 / (4 * z * w)])
            return sf.MultivariateNormal(move @ x, stationary - move @ stationary @ move.T)

        def observation(self, x, row):
            return {"y": sf.Normal(x[0], 0.1)}

    def loglik(gap):
        data = pd.DataFrame({"time": [0, *(1 + gap * np.arange(20))], "y": 0.5})
        return sf.loglik(Oscillator(), data).loglik

    assert loglik(3e-4) == pytest.approx(loglik(0.0), abs=0.01)
