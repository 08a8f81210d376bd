"""The base classes of results: what they print, and how they are reported and saved."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from ssfilter import plugins
from ssfilter.results import text
from ssfilter.results.coded_warnings import CodedWarning
from ssfilter.results.json_values import FORMAT, to_json


class StartingFit(Protocol):
    """What a new fit reads of an earlier one, to start from its estimates."""

    @property
    def model(self) -> str: ...
    @property
    def converged(self) -> bool: ...
    @property
    def parameters(self) -> pd.DataFrame: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reportable:
    """A result that has a report, and can be saved and loaded."""

    #: What its report shows beside its own tables, by name. "fit" is the fit that it was computed from.
    _evidence: dict[str, Any] = field(default_factory=dict)

    def summary(self) -> str:
        """The result as text.

        Returns
        -------
        str
            Its tables and warnings, as printing the result shows them.
        """
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values.

        Returns
        -------
        dict
            What the matching command prints with ``--json``. A number that is not finite is None.
        """
        raise NotImplementedError

    def _failed(self) -> bool:
        """Whether it has no usable answer. It then never replaces a saved result that has one."""
        return False

    def _starting_fit(self) -> StartingFit | None:
        """The fit whose estimates are used when this result is given as a `start`."""
        source = self._evidence.get("fit")
        return source._starting_fit() if source else None

    def __repr__(self) -> str:
        return self.summary()

    def report(self, file: str | os.PathLike[str] = "report.html") -> Path:
        """Write the answer and its evidence as one HTML page.

        Parameters
        ----------
        file : str or path, default "report.html"
            Where to write. An existing file is replaced only if it is one of ssfilter's reports.

        Returns
        -------
        pathlib.Path
            The file.
        """
        return plugins.from_report("saving:write_report")(self, Path(file))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write report.html, the tables as CSV files, and the result.json that `ssfilter.load` reads.

        Parameters
        ----------
        folder : str or path
            Where to write. Only files that an earlier save wrote, and that nobody changed, are replaced.

        Returns
        -------
        pathlib.Path
            The folder that was written to. A failed result goes to the subfolder ``failed`` if `folder`
            holds a successful one.
        """
        return plugins.from_report("saving:save")(self, Path(folder))

    @property
    def plot(self) -> Any:
        """The report's figures, each as a method that returns matplotlib axes. Print this to list them."""
        return plugins.from_report("plots:Plots")(self)

    def _repr_html_(self) -> str:
        return plugins.from_report("page:for_notebook")(self)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Reportable):
    """A result that is a few tables and their warnings. Its JSON has a key for each public field."""

    warnings: list[CodedWarning]

    def _blocks(self) -> Iterator[str]:
        """The paragraphs and tables of its summary."""
        raise NotImplementedError

    def summary(self) -> str:
        return text.report(*self._blocks(), text.warning_lines(self.warnings))

    def to_dict(self) -> dict[str, Any]:
        public = (one.name for one in fields(self) if not one.name.startswith("_"))
        return to_json({"format": FORMAT} | {name: _as_dicts(getattr(self, name)) for name in public})


def _as_dicts(value: Any) -> Any:
    """The value with each frame as a dict of its columns, and each series or result as a dict."""
    if isinstance(value, pd.DataFrame):
        return dict(value.reset_index(allow_duplicates=True).items())
    if isinstance(value, dict):
        return {key: _as_dicts(item) for key, item in value.items()}
    return value.to_dict() if isinstance(value, pd.Series | Reportable) else value
