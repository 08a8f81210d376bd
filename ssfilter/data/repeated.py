"""Several observations at one time, in numbers that differ from row to row."""

from collections.abc import Callable, Hashable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.labels import label_text
from ssfilter.data.table import as_frame
from ssfilter.errors import InputError, choices


class Repeated:
    """Records of which each time has any number, such as the hauls of a survey or the recaptures of tags.

    It lays a long table out as numbered columns, with NaN where a time has fewer records than the most. Join
    its `frame` to the data, and call `observation` in the model's method of that name. The model's code grows
    with the most records at one time, so it suits up to a few hundred. A forecast predicts every column, so
    its future rows need a value in each column of the covariates.

    Parameters
    ----------
    records : DataFrame
        A row for each observation.
    time : str or list of str
        The column that says to which row of the data a record belongs. For a panel, give the columns of
        the groups and then that of the time.
    observed : str
        The column that is observed.
    covariates : list of str, optional
        Columns of numbers that a record's distribution reads.
    by : list of str, optional
        Columns of few distinct values, such as an age or a gear. The distribution gets those as ordinary
        values, so they can index the state or a parameter, and `if` can test them.

    Attributes
    ----------
    frame : DataFrame
        By time, with columns such as "count[2]", or with `by`, "count[trawl,2]", for each second record.
    columns : Series
        For each of the `records`, the name of the column that has its observation.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ssfilter as sf
    >>> hauls = pd.DataFrame({"year": [1, 1, 1, 2, 3, 3], "count": [4, 9, 2, 7, 12, 30]})
    >>> hauls = sf.Repeated(hauls.assign(hours=[1, 2, 1, 1, 1, 2]), "year", "count", covariates=["hours"])
    >>> hauls.frame.filter(like="count")
          count[1]  count[2]  count[3]
    year
    1          4.0       9.0       2.0
    2          7.0       NaN       NaN
    3         12.0      30.0       NaN
    >>> class Density(sf.Model):
    ...     step_sd = sf.Positive(0.5)
    ...
    ...     def initial(self, row):
    ...         return sf.Diffuse(guess=2.0)
    ...
    ...     def transition(self, x, row):
    ...         return sf.Normal(x, self.step_sd)
    ...
    ...     def observation(self, x, row):
    ...         return hauls.observation(row, lambda haul: sf.Poisson(haul.hours * np.exp(x)))
    >>> sf.fit(Density(), hauls.frame).observations
    6
    """

    def __init__(
        self,
        records: pd.DataFrame,
        time: str | Sequence[str],
        observed: str,
        *,
        covariates: Sequence[str] = (),
        by: Sequence[str] = (),
    ) -> None:
        records = as_frame(records)
        self._observed = observed
        time, self._covariates, by = ([x] if isinstance(x, str) else list(x) for x in (time, covariates, by))
        _check_columns(records, [*time, *by], [observed, *self._covariates])
        numbers = records.groupby([*time, *by], observed=True).cumcount() + 1
        keys = list(zip(*(records[name].tolist() for name in by), numbers.tolist(), strict=True))
        #: The values of `by` in each column of the frame, by what stands in that column's brackets.
        self._slots = {_label(key): dict(zip(by, key, strict=False)) for key in sorted(set(keys))}
        labels = pd.Series(list(map(_label, keys)), records.index)
        self.columns = f"{observed}[" + labels + "]"

        own_times = records.set_index(time).index
        distinct_times = own_times.unique().sort_values()
        times = distinct_times.get_indexer(own_times)
        slots = pd.Index(self._slots).get_indexer(pd.Index(labels))
        wide: dict[str, np.ndarray] = {}
        for name in (observed, *self._covariates):
            table = np.full((len(self._slots), len(distinct_times)), np.nan)
            table[slots, times] = records[name].to_numpy(dtype=float, na_value=np.nan)
            wide |= {f"{name}[{label}]": values for label, values in zip(self._slots, table, strict=True)}
        self.frame = pd.DataFrame(wide, distinct_times)

    def observation(self, row: Any, distribution: Callable[[Any], Any]) -> dict[Hashable, Any]:
        """The distribution of each of a row's records.

        Parameters
        ----------
        row : Row
            What the model's method `observation` was given.
        distribution : callable
            From a record to the distribution of its observation. The record has the `covariates` and the
            columns `by` as attributes.

        Returns
        -------
        dict
            What that method returns, or a part of it. Records are independent, given the state.
        """
        distributions: dict[Hashable, Any] = {}
        for label, constants in self._slots.items():
            read = {name: row[f"{name}[{label}]"] for name in self._covariates}
            distributions[f"{self._observed}[{label}]"] = distribution(SimpleNamespace(**constants, **read))
        return distributions


def _label(key: tuple[Any, ...]) -> str:
    return ",".join(map(label_text, key))


def _check_columns(records: pd.DataFrame, keys: list[str], numeric: list[str]) -> None:
    for name in (*keys, *numeric):
        if name not in records.columns:
            raise InputError(f"The records have no column {name!r}. {choices(str(name), records.columns)}")
    for name in keys:
        if (is_missing := records[name].isna()).any():
            raise InputError(f"Column {name!r} is missing in the record {is_missing.idxmax()!r}.")
    for name in numeric:
        if records[name].dtype.kind not in "fiub":
            raise InputError(f"Column {name!r} of the records must hold numbers. For labels, give it in by.")
