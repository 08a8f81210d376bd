"""Random numbers for the samplers: SplitMix64 of a counter, so any part of a stream can be made alone."""

import math

import numpy as np

from ssfilter.engines.native import jit

_U = np.uint64
_GOLDEN = _U(0x9E3779B97F4A7C15)
#: Marsaglia and Tsang's (2000) ziggurat: its layers of equal area, and where the tail then begins.
LAYERS, TAIL = 1024, 4.038849846109504


def _edges() -> np.ndarray:
    """Each layer's width, from the lowest, which stands for the tail too, to 0 above the highest."""
    area = TAIL * math.exp(-0.5 * TAIL**2) + math.sqrt(math.pi / 2) * math.erfc(TAIL / math.sqrt(2))
    edges = [area * math.exp(0.5 * TAIL**2), TAIL]
    while len(edges) < LAYERS:
        edges.append(math.sqrt(-2 * math.log(math.exp(-0.5 * edges[-1] ** 2) + area / edges[-1])))
    return np.array([*edges, 0.0])


EDGES = _edges()
_STEPS = EDGES * 2.0**-52


@jit
def _mixed(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _U(27))) * _U(0x94D049BB133111EB)
    return z ^ (z >> _U(31))


@jit
def uniform_at(position: np.uint64) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(_mixed(position * _GOLDEN) >> _U(12)) + 0.5) * 2.0**-52


@jit
def fill_uniform(target: np.ndarray, counter: np.ndarray) -> None:
    """`counter` holds the stream's position, and moves on."""
    start = counter[0]
    for i in range(target.size):
        target[i] = uniform_at(start + _U(i))
    counter[0] = start + _U(target.size)


@jit
def _candidate(bits: np.uint64) -> tuple[float, np.uint64]:
    """A layer from the low bits, and a point within it from the high ones."""
    layer = bits & _U(LAYERS - 1)
    return (np.int64(bits) >> 11) * _STEPS[layer], layer


@jit
def _near_the_edge(x: float, layer: np.uint64, position: np.uint64) -> tuple[float, np.uint64]:
    """The one draw in 230 that lies in a wedge or in the tail, and the next unused position."""
    while abs(x) >= EDGES[layer + _U(1)]:
        inner, first, second = EDGES[layer + _U(1)], uniform_at(position), position + _U(1)
        position += _U(2)
        if layer == 0:
            beyond = -math.log(first) / TAIL
            if -2 * math.log(uniform_at(second)) > beyond * beyond:
                return math.copysign(TAIL + beyond, x), position
            continue
        low, high = math.exp(0.5 * (x * x - EDGES[layer] ** 2)), math.exp(0.5 * (x * x - inner * inner))
        if low + first * (high - low) < 1:
            break
        x, layer = _candidate(_mixed(second * _GOLDEN))
    return x, position


@jit
def normals_from(start: np.uint64, target: np.ndarray) -> np.uint64:
    """Fill with standard normal numbers. Returns the next unused position, about 1% past one for each."""
    spare, z = start + _U(target.size), start * _GOLDEN
    for i in range(target.size):
        x, layer = _candidate(_mixed(z))
        z += _GOLDEN
        if abs(x) >= EDGES[layer + _U(1)]:
            x, spare = _near_the_edge(x, layer, spare)
        target[i] = x
    return spare


@jit
def fill_normal(target: np.ndarray, counter: np.ndarray) -> None:
    counter[0] = normals_from(counter[0], target)


def new_counter(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**64, size=1, dtype=np.uint64)
