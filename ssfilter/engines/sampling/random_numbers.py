"""Random numbers for the samplers, from a counter-based generator.

The bits at a *position* of the stream are SplitMix64's hash of that position, so a thread can make any part
of the stream by itself. A *counter* is an array of one element that holds the next unused position.

Normal numbers come from Marsaglia and Tsang's (2000) ziggurat. It covers the density with horizontal layers
of equal area. A point of a layer that lies within the width of the layer above is accepted at once.
"""

import math

import numpy as np

from ssfilter.engines.native import jit

# Numba makes a float of an unsigned integer that meets a signed one, so every constant is converted.
_U = np.uint64
#: SplitMix64's increment: 2^64 over the golden ratio.
GOLDEN_GAMMA = _U(0x9E3779B97F4A7C15)
#: The number of the ziggurat's layers, and the value at which its tail then begins.
LAYERS, TAIL = 1024, 4.038849846109504


def _edges() -> np.ndarray:
    """Each layer's half-width, from the lowest up, and then 0. The lowest is widened by the tail's area."""
    area = TAIL * math.exp(-0.5 * TAIL**2) + math.sqrt(math.pi / 2) * math.erfc(TAIL / math.sqrt(2))
    edges = [area * math.exp(0.5 * TAIL**2), TAIL]
    while len(edges) < LAYERS:
        edges.append(math.sqrt(-2 * math.log(math.exp(-0.5 * edges[-1] ** 2) + area / edges[-1])))
    return np.array([*edges, 0.0])


EDGES = _edges()
# What turns a signed integer of 53 bits into a point of each layer.
_SCALES = EDGES * 2.0**-52


def new_counter(rng: np.random.Generator) -> np.ndarray:
    """A counter at a random position."""
    return rng.integers(2**64, size=1, dtype=np.uint64)


@jit
def splitmix(z: np.uint64) -> np.uint64:
    """64 random bits, where z is a position times `GOLDEN_GAMMA`."""
    z = (z ^ (z >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _U(27))) * _U(0x94D049BB133111EB)
    return z ^ (z >> _U(31))


@jit
def uniform_at(position: np.uint64) -> float:
    """The uniform number at this position. It is strictly between 0 and 1."""
    return (np.int64(splitmix(position * GOLDEN_GAMMA) >> _U(12)) + 0.5) * 2.0**-52


@jit
def uniforms_from(start: np.uint64, target: np.ndarray) -> None:
    """Fill a vector with the uniform numbers from this position on."""
    for i in range(target.size):
        target[i] = uniform_at(start + _U(i))


@jit
def fill_uniform(target: np.ndarray, counter: np.ndarray) -> None:
    """Fill a vector with uniform numbers, and advance the counter."""
    uniforms_from(counter[0], target)
    counter[0] += _U(target.size)


@jit
def _candidate(bits: np.uint64) -> tuple[float, np.uint64]:
    """A point from the high bits, and the layer that it is in, from the low ones."""
    layer = bits & _U(LAYERS - 1)
    return (np.int64(bits) >> 11) * _SCALES[layer], layer


@jit
def _rejection_sample(x: float, layer: np.uint64, position: np.uint64) -> tuple[float, np.uint64]:
    """Finish the one draw in 230 that is not accepted at once. Returns it, and the next unused position."""
    while abs(x) >= EDGES[layer + _U(1)]:
        inner = EDGES[layer + _U(1)]
        uniform = uniform_at(position)
        second_position = position + _U(1)
        position += _U(2)
        if layer == 0:  # the tail, with an exponential proposal
            beyond = -math.log(uniform) / TAIL
            if -2 * math.log(uniform_at(second_position)) > beyond * beyond:
                return math.copysign(TAIL + beyond, x), position
            continue
        # The heights of the layer's bottom and top, relative to the density at x.
        bottom = math.exp(0.5 * (x * x - EDGES[layer] ** 2))
        top = math.exp(0.5 * (x * x - inner * inner))
        if bottom + uniform * (top - bottom) < 1:
            break
        x, layer = _candidate(splitmix(second_position * GOLDEN_GAMMA))
    return x, position


@jit
def normal_from(position: np.uint64) -> tuple[float, np.uint64]:
    """One standard normal number, and the next unused position."""
    x, layer = _candidate(splitmix(position * GOLDEN_GAMMA))
    return _rejection_sample(x, layer, position + _U(1))


@jit
def normals_from(start: np.uint64, target: np.ndarray) -> np.uint64:
    """Fill a vector with standard normal numbers, from this position on. Returns the next unused position.

    Each number takes one position, and rejections take about 1% more, which follow after those.
    """
    unused = start + _U(target.size)
    z = start * GOLDEN_GAMMA
    for i in range(target.size):  # the bits go first, in a loop that is plain enough for vector instructions
        target[i] = np.uint64(splitmix(z)).view(np.float64)
        z += GOLDEN_GAMMA
    for i in range(target.size):
        x, layer = _candidate(np.float64(target[i]).view(np.uint64))
        if abs(x) >= EDGES[layer + _U(1)]:
            x, unused = _rejection_sample(x, layer, unused)
        target[i] = x
    return unused


@jit
def fill_normal(target: np.ndarray, counter: np.ndarray) -> None:
    """Fill a vector with standard normal numbers, and advance the counter."""
    counter[0] = normals_from(counter[0], target)
