"""A definition, or an engine, that disagrees with a kernel's description is caught before the kernel runs."""

from dataclasses import replace

import casadi as ca
import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from support import Walk

from ssfilter.compiler.definitions.draws import next_draw
from ssfilter.compiler.definitions.exponential import exponential
from ssfilter.compiler.description import (
    SPARSE,
    Definition,
    KernelMismatch,
    Output,
    describe_kernel,
    per_lane,
    shared,
)
from ssfilter.compiler.kernels import common_kernel, model_kernel, stride_for
from ssfilter.compiler.tracer import trace
from ssfilter.engines.kernel_calls import kernel_caller


@describe_kernel(
    inputs=[shared("slope", 1, "a"), per_lane("pair", 2, "x and y")],
    outputs=[Output("scaled", 2, "a x and a y"), Output("difference", 1, "x - y")],
)
def example():
    slope, pair = ca.SX.sym("slope"), ca.SX.sym("pair", 2)
    # In another order than the description's, which must not matter.
    return Definition(
        {"pair": pair, "slope": slope}, {"difference": pair[0] - pair[1], "scaled": slope * pair}
    )


call_example = kernel_caller(example)
SLOPE, PAIR = np.array([2.0]), np.array([[1.0, 2.0, 3.0], [5.0, 7.0, 9.0]])
SIZES = {"slope": 1, "pair": 2}


def test_python_passes_and_reads_by_name():
    outputs = common_kernel(example)(pair=PAIR, slope=SLOPE)
    assert outputs["scaled"].tolist() == (2 * PAIR).tolist()
    assert outputs["difference"].tolist() == [[-4, -5, -6]]


def test_numba_passes_and_reads_by_name():
    @numba.njit
    def call(address, slope, pair, out):
        call_example(address, 3, out.shape[1], out=out, pair=pair, slope=slope)

    kernel = common_kernel(example).bind(SIZES, reads=["difference"])
    pair, out = np.zeros((2, stride_for(3))), np.zeros((kernel.output_size, stride_for(3)))
    pair[:, :3] = PAIR
    call(kernel.address, SLOPE, pair, out)
    assert out[kernel.offsets["difference"], :3].tolist() == [-4, -5, -6]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"inputs": (shared("slope", 1, ""), per_lane("pair", 3, ""))},
            "'pair' is described with 3 .* with 2",
        ),
        (
            {"inputs": (shared("slope", 1, ""), per_lane("both", 2, ""))},
            "'pair' is not described.*'both' is missing",
        ),
        ({"outputs": (Output("scaled", 2, ""),)}, "'difference' is not described"),
        ({"outputs": (Output("scaled", 1, ""), Output("difference", 1, ""))}, "'scaled' is described with 1"),
        ({"outputs": (Output("scaled", SPARSE, ""), Output("difference", 1, ""))}, "must be sparse in both"),
    ],
)
def test_a_definition_must_match_its_description(change, message):
    with pytest.raises(KernelMismatch, match=message):
        common_kernel(replace(example, name="mistaken", **change))


def test_a_size_that_depends_on_the_model_is_checked():
    doubled = Output("state", lambda trace: 2 * trace.size, "")
    mistaken = replace(next_draw, name="mistaken", outputs=(doubled, *next_draw.outputs[1:]))
    with pytest.raises(KernelMismatch, match=r"'state' is described with 2 .* defined with 1"):
        model_kernel(trace(Walk()), mistaken)


@pytest.mark.parametrize(
    ("passes", "reads", "message"),
    [
        ({"slope": 1}, [], "'pair' is missing"),
        (SIZES | {"extra": 1}, [], "'extra' is not described"),
        (SIZES | {"pair": 3}, [], "'pair' has 2 .* passes 3"),
        (SIZES, ["sum"], "reads 'sum', but the outputs are"),
    ],
)
def test_an_engine_must_bind_what_is_described(passes, reads, message):
    with pytest.raises(KernelMismatch, match=message):
        common_kernel(example).bind(passes, reads)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"slope": SLOPE, "pairs": PAIR}, "'pairs' is not described"),
        ({"slope": SLOPE, "pair": PAIR.T}, "'pair' has 2 .* passes 3"),
        ({"slope": SLOPE[:, None], "pair": PAIR}, "'slope' must have the shape"),
    ],
)
def test_a_call_from_python_is_checked(inputs, message):
    with pytest.raises(KernelMismatch, match=message):
        common_kernel(example)(**inputs)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, b: call_example(0, 3, 3, a, b, b), "each input and out by name"),
        (lambda a, b: call_example(0, 3, 3, slope=a, out=b), "'pair' is missing"),
        (lambda a, b: call_example(0, 3, 3, slope=a, pairs=b, out=b), "'pairs' is not described"),
        (lambda a, b: call_example(0, 3, 3, slope=b, pair=b, out=b), "'slope' is shared by all lanes"),
        (lambda a, b: call_example(0, 3, 3, slope=a, pair=a, out=b), "'pair' must be a matrix"),
        (lambda a, b: call_example(0, 3, 3, slope=2.0, pair=b, out=b), "'slope' must be an array of float64"),
    ],
)
def test_a_call_from_numba_is_checked_when_it_is_compiled(call, message):
    with pytest.raises(TypingError, match=message):
        numba.njit(call).compile((numba.typeof(SLOPE), numba.typeof(PAIR)))


def test_kernels_share_a_caller_only_if_their_inputs_agree():
    with pytest.raises(KernelMismatch, match="do not take the same inputs"):
        kernel_caller(example, exponential)
