"""A budget of work, which is counted and not timed (see `Evaluation.work`) so that a seed repeats."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from ssfilter.errors import OverBudget

#: The work in a nominal second.
SECOND = 1e9


class Budget:
    """It is checked before each evaluation, so the last one may overdraw it."""

    def __init__(self, seconds: float = math.inf) -> None:
        self.total = self._ceiling = seconds * SECOND
        self.spent = 0.0
        #: Whether it has stopped any work at the ceiling of the whole, or of a stage that needed more.
        self.ran_out = False

    @property
    def left(self) -> float:
        return max(self._ceiling - self.spent, 0.0)

    def spend(self, work: float) -> None:
        self.spent += work

    def check(self) -> None:
        if not self.left:
            self.ran_out = True
            raise OverBudget("The engine's share of the budget of work ran out.")

    @contextmanager
    def _with_ceiling(self, ceiling: float) -> Iterator[None]:
        before, self._ceiling = self._ceiling, ceiling
        try:
            yield
        finally:
            self._ceiling = before

    @contextmanager
    def at_most(self, work: float, is_optional: bool = False) -> Iterator[None]:
        """A stage that may do only this much. If it `is_optional`, running out is its normal end."""
        ran_out = self.ran_out
        try:
            with self._with_ceiling(min(self._ceiling, self.spent + work)):
                yield
        finally:
            self.ran_out = ran_out if is_optional else self.ran_out

    @contextmanager
    def overdrawn(self) -> Iterator[None]:
        """A stage that must be finished. Its work still counts."""
        with self._with_ceiling(math.inf):
            yield
