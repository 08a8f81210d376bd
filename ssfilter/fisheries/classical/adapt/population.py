"""The population as a residual block sees it. A block of a user's own is a function of this."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.classical.catch_at_age import CatchAtAge
from ssfilter.fisheries.data.by_age import by_year_and_age
from ssfilter.model.parameters import Parameter, Positive
from ssfilter.model.traced import Traced


@dataclass(frozen=True)
class Observed:
    """A table's positive values, and where they lie in the population's arrays.

    Attributes
    ----------
    rows, columns : ndarray
        The position of each one's year and age.
    values : ndarray
        The values.
    labels : MultiIndex
        Each one's year and age.
    """

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    labels: pd.MultiIndex

    @property
    def at(self) -> tuple[np.ndarray, np.ndarray]:
        """The index that picks the matching elements, as in `population.numbers[observed.at]`."""
        return self.rows, self.columns

    def each(self, given: Any, name: str) -> np.ndarray:
        """A positive number for each value: from one for all, a Series by year, or a table by year and age.

        `name` is what an error calls it.
        """
        if isinstance(given, pd.DataFrame):
            given = by_year_and_age(given, name).stack().reindex(self.labels).to_numpy()
        elif isinstance(given, pd.Series):
            given = given.reindex(self.labels.get_level_values(0)).to_numpy()
        numbers = np.array(given)
        has_shape = numbers.shape in ((), self.values.shape)
        if not (numbers.dtype.kind in "fi" and has_shape and (numbers > 0).all()):
            raise InputError(f"{name} must be a positive number, or a table with one for each observation.")
        return np.broadcast_to(numbers, self.values.shape)


@dataclass
class Population:
    """What a block is given.

    Attributes
    ----------
    numbers, f, z : array
        The numbers at the start of the year, and the fishing and total mortality, by year and age. They run
        a year past the catch. They are traced, as in a model: use NumPy's functions on them, and `sf.where`
        in place of `if`.
    """

    numbers: Any
    f: Any
    z: Any
    _data: CatchAtAge
    #: The numbers from which the search starts, for a block to choose the starts of its own parameters.
    _starting_numbers: np.ndarray
    #: How many last years a retrospective run leaves out of each table.
    _peel: int
    #: How many traced inputs the population has. The blocks' parameters are numbered after them.
    _input_count: int
    #: The parameters that the blocks have declared so far.
    _declared: dict[str, Parameter] = field(default_factory=dict)

    @property
    def years(self) -> pd.Index:
        """The years with catches."""
        return self._data.years

    @property
    def ages(self) -> pd.Index:
        return self._data.ages

    @property
    def catch(self) -> np.ndarray:
        """The catch in numbers, by year and age."""
        return self._data.catch

    @property
    def catch_weight(self) -> np.ndarray:
        """The mean weight of a fish in the catch, by year and age."""
        return self._data.biology["catch_weight"]

    def parameter(self, name: str, kind: Parameter) -> Any:
        """Declare one number to estimate, such as `sf.Positive(0.1)`, and return it, traced.

        Blocks that give the same name share it.
        """
        if not isinstance(kind, Parameter) or kind.start.ndim or not kind.low < kind.start < kind.high:
            raise InputError(
                f"{name} must be one number that starts within its limits, as sf.Positive(1) is."
            )
        declared = self._declared.setdefault(name, kind)
        if declared.fixed:
            return float(declared.start)
        coordinate = Traced("input", ("parameter", self._input_count + list(self._declared).index(name)))
        return np.exp(coordinate) if isinstance(declared, Positive) else coordinate

    def observed(self, table: pd.DataFrame | pd.Series, ahead: int = 0) -> Observed:
        """A table's positive values at the population's ages and years. A Series is of the first age.

        With `ahead` = 1, the year after the catch counts too. In a retrospective run, the table's own last
        years are left out.
        """
        if isinstance(table, pd.Series):
            table = table.to_frame(self.ages[0])
        table = by_year_and_age(table, "A block's table")
        last_year = table.index[(table > 0).any(axis=1)].max() - self._peel
        years = pd.RangeIndex(self.years[0], self.years[-1] + 1 + min(ahead, 1), name="year")
        values = table.reindex(index=years, columns=self.ages).to_numpy()
        rows, columns = np.nonzero((values > 0) & (years <= last_year)[:, None])
        labels = pd.MultiIndex.from_arrays([years[rows], self.ages[columns]])
        return Observed(rows, columns, values[rows, columns], labels)
