"""The bootstrap filter's cost for each particle and step, by stage, beside what this processor allows."""

import numba
import numpy as np
from filter_speed import VOLATILITY
from timing import seconds

import ssfilter as sf
from ssfilter.compiler.kernels import common_kernel, model_kernel, stride_for
from ssfilter.compiler.trace import trace
from ssfilter.engines.native import call_kernel
from ssfilter.engines.sampling.particles import BLOCK
from ssfilter.engines.sampling.random_numbers import _GOLDEN, _mixed, normals_from
from ssfilter.engines.sampling.resampling import copy_ancestors, systematic
from ssfilter.engines.sampling.weights import SUM, rough_weights

REPEATS = 20_000


@numba.njit
def repeat(stage, kernels, values, row, state, noise, moved, weights, ancestors):
    bits, tally = np.uint64(ancestors.size), np.zeros(4)
    rough_weights(kernels[1], moved[1, :BLOCK], weights, tally)
    for k in range(REPEATS):
        if stage == 0:
            for i in range(BLOCK):
                bits = bits * np.uint64(3) + _mixed(np.uint64(k * BLOCK + i) * _GOLDEN)
        elif stage == 1:
            normals_from(np.uint64(2 * k * BLOCK), noise[0, :BLOCK])
        elif stage == 2:
            call_kernel(kernels[0], BLOCK, weights.size, values, row, state, noise, values, moved)
        elif stage == 3:
            rough_weights(kernels[1], moved[1, :BLOCK], weights, tally)
        elif stage == 4:
            systematic(weights, tally[SUM], 0.5, ancestors, BLOCK)
            copy_ancestors(moved[0], state[0], ancestors, BLOCK)
        else:  # a chain of four cycles: three to multiply, and one for the or
            for _ in range(BLOCK):
                bits *= bits | np.uint64(1)
    return bits


def main() -> None:
    model, stride = sf.catalog.StochasticVolatility(), stride_for(BLOCK)
    kernels = model_kernel(traced := trace(model), "next_draw").address, common_kernel("exponential").address
    row, values = np.full(len(traced.columns), 0.5), np.array(list(VOLATILITY.values()))
    arrays = *np.random.default_rng(0).normal(size=(2, 1, stride)), np.zeros((2, stride)), np.zeros(stride)
    ancestors = np.zeros(stride, np.uint32)

    def cost(stage: int) -> float:
        repeat(stage, kernels, values, row, *arrays, ancestors)
        return (
            1e9
            * seconds(lambda: repeat(stage, kernels, values, row, *arrays, ancestors), 7)
            / REPEATS
            / BLOCK
        )

    cycle = cost(5) / 4
    print(f"A cycle takes {cycle:.2f} ns")
    for stage, name in enumerate(
        ["random bits", "normal numbers, with their bits", "move", "weights", "resampling"]
    ):
        print(f"{name}: {(own := cost(stage)):.2f} ns, or {own / cycle:.1f} cycles")
    frame = sf.simulate(model, 750, parameters=VOLATILITY, seed=0).data
    for count in (1000, 10_000, 100_000):
        settings = {
            "parameters": VOLATILITY,
            "particles": count,
            "replicates": 200_000 // count,
            "threads": 1,
        }
        taken = seconds(lambda settings=settings: sf.loglik(model, frame, engine="particle", **settings), 3)
        print(f"The whole filter with {count:,} particles: {1e9 * taken / 750 / 200_000:.2f} ns")


if __name__ == "__main__":
    main()
