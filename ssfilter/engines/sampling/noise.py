"""Random numbers for the particle filters: SplitMix64 of a counter, so that the loop vectorises."""

import numpy as np

from ssfilter.engines.native import call_kernel, jit

#: Normal numbers are made this many at a time, which keeps their uniform sources in the first cache.
BATCH = 512

_U = np.uint64


@jit
def fill_uniform(target: np.ndarray, counter: np.ndarray) -> None:
    """Numbers strictly between 0 and 1. `counter` holds the stream's position, and moves on."""
    start = counter[0]
    for i in range(target.size):
        z = (start + _U(i)) * _U(0x9E3779B97F4A7C15)
        z = (z ^ (z >> _U(30))) * _U(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> _U(27))) * _U(0x94D049BB133111EB)
        target[i] = (np.int64((z ^ (z >> _U(31))) >> _U(12)) + 0.5) * 2.0**-52
    counter[0] = start + _U(target.size)


@jit
def noise_buffer(count: int) -> np.ndarray:
    """Room for at least `count` normal numbers, and after them one batch of scratch."""
    return np.zeros((count // BATCH + 2) * BATCH)


@jit
def fill_normal(kernel: int, buffer: np.ndarray, counter: np.ndarray) -> None:
    scratch, half = buffer[-BATCH:], BATCH // 2
    for start in range(0, buffer.size - BATCH, BATCH):
        fill_uniform(scratch, counter)
        call_kernel(kernel, half, half, scratch, scratch, scratch, scratch[half:], scratch, buffer[start:])


def new_counter(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**64, size=1, dtype=np.uint64)
