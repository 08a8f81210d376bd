"""Compiled arithmetic against NumPy, SciPy and finite differences, on the host and on a generic processor."""

import numpy as np
import pytest
from scipy import special
from support import differences, walk_data

import ssfilter as sf
from ssfilter.compiler import emit, kernels, split_emitter
from ssfilter.compiler.definitions import laplace
from ssfilter.compiler.definitions.derived import derived_quantities
from ssfilter.compiler.kernels import model_kernel
from ssfilter.compiler.tracer import trace
from ssfilter.engines.factory import make_engine
from ssfilter.engines.options import EngineOptions
from ssfilter.inference.setup import prepare

pytestmark = pytest.mark.usefixtures("cpu")

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
EDGES = np.array(
    [0, 5e-324, 1e-310, TINY, 1e-17, 0.5, 1, 2, 3, 709.7, 709.8, 745.1, 746, 1e300, HUGE, np.inf]
)
SPECIAL = np.concatenate([EDGES, -EDGES, [np.nan]])
UNARY = [np.exp, np.log, np.expm1, np.log1p, np.tanh, np.sqrt, np.sin, np.cos, np.arctan, np.sinh, np.abs]
UNARY += [np.floor, np.ceil, np.rint, np.sign, special.erf]


class Formulas(sf.Model):
    def __init__(self, formulas, size):
        self.formulas, self.size = formulas, size

    def initial(self, row):
        return sf.Diffuse(np.zeros(self.size))

    def transition(self, x, row):
        return sf.Normal(x, 1.0)

    def observation(self, x, row):
        return {"y": sf.Normal(x[0], 1.0)}

    def derived(self, x, row):
        return {str(k): formula(*x) for k, formula in enumerate(self.formulas)}


def compiled(formulas, *inputs):
    """Each formula's values, and its derivatives by each input."""
    kernel, states = (
        model_kernel(trace(Formulas(formulas, len(inputs))), derived_quantities),
        np.array(inputs),
    )
    lanes, count = states.shape[1], len(formulas)
    output = kernel(parameters=np.zeros(0), row=np.zeros((2, lanes)), state=states)
    slopes = np.zeros((count, len(inputs), lanes))
    slopes[kernel.patterns["jacobian"]] = output["jacobian"]
    return output["value"], slopes


def assert_within_ulps(ours, theirs, ulps):
    finite = np.isfinite(theirs)
    np.testing.assert_array_equal(ours[~finite], theirs[~finite])
    with np.errstate(over="ignore"):
        assert (abs(ours[finite] - theirs[finite]) <= ulps * np.spacing(abs(theirs[finite]))).all()


@pytest.mark.parametrize("function", UNARY, ids=lambda function: function.__name__)
def test_elementary_functions_are_right_to_four_ulps(function):
    rng = np.random.default_rng(0)
    wide = rng.choice([-1, 1], 3000) * 10 ** rng.uniform(-320, 308, 3000)
    near = [rng.uniform(-750, 750, 3000), rng.normal(0, 1, 3000), rng.normal(1, 1e-3, 1000)]
    x = np.concatenate([SPECIAL, wide, *near])
    with np.errstate(all="ignore"):
        assert_within_ulps(compiled([function], x)[0][0], function(x), 4)


@pytest.mark.parametrize("function", [np.power, np.maximum, np.minimum, np.divide, np.less, np.not_equal])
def test_special_values_of_two_arguments(function):
    a, b = (grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            compiled([function], a, b)[0][0], function(a, b) * 1.0, rtol=1e-12, atol=1e-320
        )


def test_conveniences_equal_numpys():
    formulas = [np.isfinite, np.isinf, np.radians, special.ndtr]
    formulas += [lambda x: np.isin(x, [1, 3]), lambda x: np.hstack([x, x]).clip(0, 2)[0]]
    x = np.array([-2.5, 0, 1, 3, np.inf, np.nan])
    expected = [*(formula(x) for formula in formulas[:-1]), x.clip(0, 2)]
    np.testing.assert_allclose(compiled(formulas, x)[0], np.array(expected, dtype=float), rtol=1e-12)
    assert compiled([np.nan_to_num], x[[0, -1]])[0].tolist() == [[-2.5, 0]]


def test_log_gamma_and_its_derivative():
    x = np.concatenate([10 ** np.linspace(-8, 8, 400), np.arange(1.0, 30)])
    values, slopes = compiled([special.gammaln], x)
    np.testing.assert_allclose(values[0], special.gammaln(x), rtol=1e-14, atol=3e-14)
    np.testing.assert_allclose(slopes[0, 0], special.digamma(x), rtol=1e-13, atol=1e-13)


def random_formula(rng, depth):
    """A function of three numbers that is smooth where it is chosen, and often NaN where it is not."""
    if depth == 0:
        position, factor = rng.integers(3), rng.uniform(0.5, 1.5)
        return lambda *x: factor * x[position]
    first, second = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    rules = [
        lambda a, b: a * np.tanh(b),
        lambda a, b: a / (1 + b**2),
        lambda a, b: np.logaddexp(a, b),
        lambda a, b: np.log1p(np.exp(-a * a)) - np.cos(b),
        lambda a, b: (1.5 + np.sin(a)) ** special.expit(b),
        lambda a, b: np.where(a > 0.1, np.sqrt(a) * b, np.log(1.2 - a)),
        lambda a, b: np.log(np.where(b > 0.2, np.log(1 + b) / np.sqrt(b), 1 + a * a)),
        lambda a, b: 1 / np.where(a < b - 0.1, np.sqrt(b - a), 2.0),
    ]
    rule = rules[rng.integers(len(rules))]
    return lambda *x: rule(first(*x), second(*x))


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_and_their_derivatives(seed):
    rng = np.random.default_rng(seed)
    formulas, x = [random_formula(rng, 3) for _ in range(5)], rng.normal(size=(3, 37))
    values, slopes = compiled(formulas, *x)
    with np.errstate(all="ignore"):
        for k, formula in enumerate(formulas):
            np.testing.assert_allclose(values[k], formula(*x), rtol=1e-11, atol=1e-13)
            moved = differences(lambda d, formula=formula: formula(*(x + d[:, None])), np.zeros(3), 1e-6)
            np.testing.assert_allclose(slopes[k], moved.T, rtol=1e-5, atol=1e-7)


class Tangled(sf.Model):
    weights = sf.Real([0.7, -0.4])
    sd = sf.Positive([0.8, 1.1, 0.6])

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.formulas = [random_formula(rng, 2) for _ in range(4)]

    def initial(self, row):
        return sf.Normal([0.0, 0.0], self.sd[0])

    def transition(self, x, row):
        return sf.Normal(
            np.hstack([formula(*x, self.weights[0]) for formula in self.formulas[:2]]), self.sd[0]
        )

    def observation(self, x, row):
        means = [formula(*x, self.weights[1] * row.effort) for formula in self.formulas[2:]]
        return {"a": sf.Normal(means[0], self.sd[1]), "b": sf.Normal(means[1], self.sd[2])}


@pytest.mark.parametrize("seed", range(4))
def test_derivatives_to_third_order_ignore_missing_values_and_branches_not_taken(seed):
    traced, rng, lanes = trace(Tangled(seed)), np.random.default_rng(seed), 24
    rows = np.vstack([np.arange(lanes) == 0, rng.normal(size=(3, lanes))])
    for column, gaps in {"a": slice(0, 8), "b": slice(4, 12), "effort": slice(4, 8)}.items():
        rows[traced.columns[column], gaps] = np.nan
    pair, values = rng.normal(size=(4, lanes)), traced.parameters.values
    expansion = model_kernel(traced, laplace.expansion)
    i, j = expansion.patterns["hessian"]
    inverse, direction = rng.normal(size=(i.size, lanes)), rng.normal(size=(4, lanes))

    def run(kernel, move, **others):
        moved = pair + move[:4, None]
        outputs = kernel(
            parameters=values + move[4:], row=rows, previous=moved[:2], state=moved[2:], **others
        )
        return np.vstack(list(outputs.values()))

    origin = np.zeros(9)
    output, slopes = (
        run(expansion, origin),
        differences(lambda d: run(expansion, d), origin, 1e-6),
    )
    traces = np.einsum("k,kl,kld->dl", np.where(i == j, 0.5, 1.0), inverse, slopes[5:])
    mixed = np.einsum("kl,kld->dl", direction, slopes[1:5, :, 4:])
    for ours, theirs in [
        (output[1:5], slopes[0, :, :4].T),
        (output[5:], slopes[1 + i, :, j]),
        (run(model_kernel(traced, laplace.expansion_adjoint), origin, inverse=inverse), slopes[0].T + traces),
        (run(model_kernel(traced, laplace.mixed_derivative), origin, direction=direction), mixed),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5, equal_nan=False)


def test_a_kernel_in_many_pieces_passes_the_same_checks(monkeypatch, tmp_path):
    monkeypatch.setenv("SSFILTER_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernels, "_loaded", {})
    monkeypatch.setattr(emit, "_LONGEST_WHOLE", 0)
    monkeypatch.setattr(split_emitter, "_PIECE_LINES", 7)
    for function in UNARY:
        test_elementary_functions_are_right_to_four_ulps(function)
    for function in (np.power, np.maximum, np.minimum, np.less, np.not_equal):
        test_special_values_of_two_arguments(function)
    test_conveniences_equal_numpys()
    test_random_formulas_and_their_derivatives(0)
    test_derivatives_to_third_order_ignore_missing_values_and_branches_not_taken(0)
    assert len(kernels._loaded) > len(UNARY)


def test_gradient_kernels_that_are_left_unoptimised_are_right():
    class Web(sf.Model):
        pull, sd = sf.Real(0.1), sf.Positive(0.3)

        def initial(self, row):
            return sf.Normal(np.zeros(6), 1.0)

        def transition(self, x, row):
            return sf.Normal(0.5 * x + self.pull * np.tanh(x * np.roll(x, 1)), self.sd)

        def observation(self, x, row):
            return {"y": sf.Normal(np.log(np.exp(x).sum()), 0.2)}

    setup = prepare(
        Web(), walk_data(6).assign(y=[1.8, 2.1, 1.7, 1.9, 2.3, 2.0]), None, None, to_estimate=False
    )
    engine, values = make_engine("laplace", setup.problem, EngineOptions()), setup.parameters.values
    expected = differences(lambda at: engine.evaluate(at).loglik, values)
    np.testing.assert_allclose(engine.evaluate(values, gradient=True).gradient, expected, rtol=1e-5)
