"""The class that users' models extend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ssfilter.errors import InputError
from ssfilter.model.parameters import Parameter, Varying

if TYPE_CHECKING:
    import pandas as pd


class Model:
    """A state-space model: parameters as attributes, and three methods that return distributions.

    The methods are traced, not run for each row. In them `self.<parameter>`, the state `x` and the
    columns of `row` behave like NumPy numbers and vectors, except that `sf.where` replaces `if`.
    """

    #: Labels for the elements of a vector state.
    state_names: Sequence[str] | None = None
    #: Values at which parameters are held while the others find their starts, as `fit` describes.
    first_phase: Mapping[str, Any] | None = None
    #: The observed columns of each survey, for `influence`. By default each column is one.
    survey_columns: Mapping[str, Sequence[Any]] | None = None

    def initial(self, row: Any) -> Any:
        """The law of the state at the first row: a distribution, or a list of independent parts."""
        raise InputError("the model needs a method initial(self, row)")

    def transition(self, x: Any, row: Any) -> Any:
        """The law of the state at `row`, given the state `x` at the row before."""
        raise InputError("the model needs a method transition(self, x, row)")

    def observation(self, x: Any, row: Any) -> Mapping[Any, Any]:
        """The law of each observed column, or of a tuple of columns, given the state at `row`."""
        raise InputError("the model needs a method observation(self, x, row)")

    def derived(self, x: Any, row: Any) -> Mapping[str, Any]:
        """Quantities to report for each row, with intervals."""
        return {}

    def starting_values(self, data: pd.DataFrame) -> Mapping[str, Any]:
        """Starts taken from the data. They replace the declared ones, except those of fixed parameters."""
        return {}


@dataclass(frozen=True)
class OnLogScale:
    """Marks a positive derived quantity, so that its interval is symmetric in its logarithm."""

    value: Any


def declared_parameters(model: Model) -> dict[str, Parameter]:
    attributes: dict[str, Any] = {}
    for owner in (*reversed(type(model).__mro__), model):
        attributes |= vars(owner)
    declared: dict[str, Parameter] = {}
    for name, value in attributes.items():
        if isinstance(value, Parameter):
            declared[name] = value
        if isinstance(value, Varying):
            declared[f"{name}_{value.across}_sd"] = value.sd
    return declared


def model_name(model: Model) -> str:
    """What results call the model: its class's own attribute `name`, or else the class's name."""
    name = vars(type(model)).get("name")
    return name if isinstance(name, str) else type(model).__name__
