"""A transition that is given only as a simulator."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssfilter.errors import InputError
from ssfilter.limits import SUB_STEPS
from ssfilter.model.calculus import kinds_read
from ssfilter.model.distributions.base import Distribution
from ssfilter.model.distributions.continuous import Diffuse
from ssfilter.model.distributions.markov_field import MarkovField
from ssfilter.model.distributions.transformed import Transformed
from ssfilter.model.traced import Traced, as_array

#: The number of the sub-step that is being taken, from 0.
SUB_STEP: Any = Traced("input", ("sub_step", 0))


class Draw(NamedTuple):
    distribution: Distribution
    #: The inputs of the kind "draw" that stand for its elements.
    value: Any


class Draws:
    """Called with a distribution, it notes that and gives placeholders for a value drawn from it."""

    def __init__(self, earlier: Sequence[Draw] = ()) -> None:
        self.made: list[Draw] = []
        self._count = sum(draw.value.size for draw in earlier)

    def vector(self, distribution: Distribution) -> Any:
        if isinstance(distribution, Transformed):
            return distribution.at(np.hstack([[], *map(self.vector, distribution.sources)]))
        value = as_array([Traced("input", ("draw", self._count + k)) for k in range(distribution.size)])
        self._count += distribution.size
        self.made.append(Draw(distribution, value))
        return value.copy()

    def __call__(self, distribution: Distribution) -> Any:
        is_proper = isinstance(distribution, Distribution)
        if not is_proper or isinstance(distribution, Diffuse | MarkovField | Simulated):
            raise InputError(
                "draw takes one proper distribution, as in draw(sf.Poisson(rate)), and got a "
                f"{type(distribution).__name__}"
            )
        value = self.vector(distribution)
        return value[0] if distribution.scalar else value


def _takes_time(step: Callable[..., Any]) -> bool:
    parameters = inspect.signature(step).parameters.values()
    return sum(x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD for x in parameters) == 4


def _checked_steps(steps: Any) -> Any:
    count = as_array(steps)
    if count.size != 1 or not kinds_read(count.item()) <= {"column"}:
        raise InputError("Simulated needs one number of steps, which may depend only on the row's columns")
    count = count.item()
    if type(count) is float and not (count.is_integer() and 1 <= count <= SUB_STEPS):
        raise InputError(f"Simulated needs a whole number of steps from 1 to {SUB_STEPS:,}, and got {steps}")
    return count


class Simulated(Distribution):
    """The state after a number of equal sub-steps of a simulator. For states only.

    With no draws it solves a differential equation, with normal ones a stochastic differential equation, and
    with counts it follows whole individuals. The sub-steps run in a compiled loop, so a hundred compile as
    quickly as two.

    Parameters
    ----------
    step : callable
        `step(x, dt, draw)` gives the state after one sub-step of length `dt`. Each call of
        `draw(distribution)` gives a new random value. It is traced once, like the methods of a `Model`. If it
        has a fourth argument, that is the time that the earlier sub-steps of this row have taken.
    x : number or vector
        The state to start from.
    duration : number, default 1.0
        The time that all the sub-steps take, usually `row.elapsed`.
    steps : int, default 1
        Their number. It may depend on the row, as `np.ceil(row.elapsed / 0.1)` does.
    accumulators : sequence of int, optional
        The positions of elements that start from 0 at every row, such as the cases since the last report.

    Notes
    -----
    A method may return one `Simulated`, alone or in a list with other distributions. In `initial` it has one
    step, and serves for draws that depend on each other.

    The engine particle is exact for any draws. So is grid, where it can list the states. The Kalman engines
    and Laplace replace a draw that is not normal or log-normal by a normal one with its mean and variance,
    and say so.

    See Also
    --------
    runge_kutta, CompetingExits

    Examples
    --------
    An epidemic in which `x` holds the susceptible, the infected, and the new cases since the last row:

    >>> import numpy as np
    >>> import ssfilter as sf
    >>> class Epidemic(sf.Model):
    ...     contact, recovery = sf.Positive(1.5), sf.Positive(0.5)
    ...
    ...     def initial(self, row):
    ...         return sf.Exact([990, 10, 0])
    ...
    ...     def transition(self, x, row):
    ...         def step(x, dt, draw):
    ...             infected = draw(sf.Binomial(x[0], -np.expm1(-self.contact * x[1] / 1000 * dt)))
    ...             recovered = draw(sf.Binomial(x[1], -np.expm1(-self.recovery * dt)))
    ...             return [x[0] - infected, x[1] + infected - recovered, x[2] + infected]
    ...
    ...         return sf.Simulated(step, x, duration=row.elapsed, steps=10, accumulators=[2])
    ...
    ...     def observation(self, x, row):
    ...         return {"cases": sf.Binomial(x[2], 0.5)}
    >>> states = sf.simulate(Epidemic(), 20, seed=1).states
    >>> bool(states["x[2]"].sum() == 990 - states["x[0]"].iloc[-1])
    True
    """

    def __init__(
        self,
        step: Callable[..., Any],
        x: Any,
        duration: Any = 1.0,
        steps: Any = 1,
        *,
        accumulators: Sequence[int] = (),
    ) -> None:
        if not callable(step):
            raise InputError("Simulated takes a function step(x, dt, draw) first, and then the state")
        super().__init__(start=x)
        if as_array(duration).size != 1:
            raise InputError("Simulated needs one number as its duration")
        for position in np.atleast_1d(accumulators).tolist():
            if type(position) is not int or not -self.size <= position < self.size:
                raise InputError(f"accumulators are positions from 0 to {self.size - 1}, not {position!r}")
            self.start[position] = 0.0
        self.duration, self.steps = as_array(duration).item(), _checked_steps(steps)
        self.arguments = {"duration": as_array([self.duration]), "steps": as_array([self.steps])}
        dt, draws = self.duration / np.maximum(self.steps, 1.0), Draws()
        current = as_array([Traced("input", ("current", k)) for k in range(self.size)])
        time = [SUB_STEP * dt] if _takes_time(step) else []
        returned = step(current[0] if self.scalar else current, dt, draws, *time)
        if returned is None or isinstance(returned, Distribution):
            raise InputError("step must return the new state. For a random value, call draw(distribution)")
        #: The state after a sub-step, in the inputs "current", "draw" and "sub_step".
        self.result = as_array(returned).reshape(-1)
        if self.result.size != self.size:
            raise InputError(f"step gives {self.result.size} element(s), and its state has {self.size}")
        self.draws = draws.made

    def faults(self) -> dict[str, Any]:
        steps = as_array([self.steps])
        is_count = (steps >= 0) & (steps <= SUB_STEPS) & (steps == np.floor(steps))
        return {
            "its duration is negative": as_array([self.duration]) < 0,
            f"its steps are not a whole number from 0 to {SUB_STEPS:,}": ~is_count,
        }
