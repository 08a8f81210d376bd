"""A user's choices for the search for the maximum."""

from dataclasses import dataclass

from ssfilter.errors import InputError, choices
from ssfilter.model.parameters import Values

QUASI_NEWTON, PATTERN = "quasi-newton", "pattern"
OPTIMISERS = (QUASI_NEWTON, PATTERN)


@dataclass(frozen=True)
class OptimiserOptions:
    """The arguments of these names in `ssfilter.fit`, checked."""

    #: None takes the model's own.
    first_phase: Values = None
    optimiser: str = QUASI_NEWTON
    inexact: bool = True
    correction: bool = True

    def __post_init__(self) -> None:
        if self.optimiser not in OPTIMISERS:
            raise InputError(
                f"There is no optimiser {self.optimiser!r}. {choices(str(self.optimiser), OPTIMISERS)}"
            )
        if self.optimiser != PATTERN and not (self.inexact and self.correction):
            raise InputError('inexact and correction are settings of the optimiser "pattern" alone.')
