"""The bootstrap filter's cost for each particle and step, by stage, beside what this processor allows."""

import numba
import numpy as np
from filter_speed import VOLATILITY
from timing import seconds

import ssfilter as sf
from ssfilter.compiler.kernels import stride_for
from ssfilter.engines.paths import bind_draws, call_draw
from ssfilter.engines.sampling.particles import BLOCK
from ssfilter.engines.sampling.random_numbers import GOLDEN_GAMMA, normals_from, splitmix
from ssfilter.engines.sampling.resampling import copy_ancestors, systematic
from ssfilter.engines.sampling.weights import SUM, TALLY_SIZE, bind_exponential, rough_weights
from ssfilter.inference.setup import prepare

REPEATS = 20_000


@numba.njit
def repeat(stage, draws, exponential, values, row, state, noise, drawn, weights, ancestors):
    bits, tally = np.uint64(ancestors.size), np.zeros(TALLY_SIZE)
    rough_weights(exponential, drawn[draws.log_density, :BLOCK], weights, tally)
    for k in range(REPEATS):
        if stage == 0:
            for i in range(BLOCK):
                bits = bits * np.uint64(3) + splitmix(np.uint64(k * BLOCK + i) * GOLDEN_GAMMA)
        elif stage == 1:
            normals_from(np.uint64(2 * k * BLOCK), noise[0, :BLOCK])
        elif stage == 2:
            call_draw(
                draws.later,
                BLOCK,
                weights.size,
                parameters=values,
                row=row,
                previous=state,
                noise=noise,
                out=drawn,
            )
        elif stage == 3:
            rough_weights(exponential, drawn[draws.log_density, :BLOCK], weights, tally)
        elif stage == 4:
            systematic(weights, tally[SUM], 0.5, ancestors, BLOCK)
            copy_ancestors(drawn[draws.state], state[0], ancestors, BLOCK)
        else:  # a chain of four cycles: three to multiply, and one for the or
            for _ in range(BLOCK):
                bits *= bits | np.uint64(1)
    return bits


def main() -> None:
    model, stride = sf.catalog.StochasticVolatility(), stride_for(BLOCK)
    frame = sf.simulate(model, 750, parameters=VOLATILITY, seed=0).data
    problem = prepare(model, frame, None, None, to_estimate=False).problem
    draws, exponential = bind_draws(problem), bind_exponential()
    row, values = np.full(problem.rows.shape[1], 0.5), np.array(list(VOLATILITY.values()))
    arrays = *np.random.default_rng(0).normal(size=(2, 1, stride)), np.zeros((2, stride)), np.zeros(stride)
    ancestors = np.zeros(stride, np.uint32)

    def cost(stage: int) -> float:
        repeat(stage, draws, exponential, values, row, *arrays, ancestors)
        return (
            1e9
            * seconds(lambda: repeat(stage, draws, exponential, values, row, *arrays, ancestors), 7)
            / REPEATS
            / BLOCK
        )

    cycle = cost(5) / 4
    print(f"A cycle takes {cycle:.2f} ns")
    for stage, name in enumerate(
        ["random bits", "normal numbers, with their bits", "move", "weights", "resampling"]
    ):
        print(f"{name}: {(own := cost(stage)):.2f} ns, or {own / cycle:.1f} cycles")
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
