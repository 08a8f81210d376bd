"""What `fit` returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from ssfilter.inference.other_maxima import OtherMaximum, other_maxima_text
from ssfilter.results import text
from ssfilter.results.base import Reportable
from ssfilter.results.coded_warnings import CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import FORMAT, by_column, index_labels, to_json
from ssfilter.results.timing import timing_text

#: Probabilities are printed and drawn for an element that has at most this many values.
MOST_SHOWN_CATEGORIES = 8


@saved_as("Fit")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Reportable):
    """A maximum-likelihood fit, or with priors a posterior mode, as `ssfilter.fit` returns it.

    A fit that did not converge has no standard errors or intervals. Intervals reach two standard errors to
    each side, on the scale on which a quantity is estimated. From the grid and the samplers, a derived
    quantity's estimate is its mean over the states' distribution, and its interval has like quantiles.

    Attributes
    ----------
    model, engine : str
        The names of the model and of the engine.
    loglik : float
        The log-likelihood at the estimates, without any prior.
    loglik_se : float or None
        Its Monte Carlo standard error, if the engine samples.
    converged : bool
        Whether the estimates were checked to be a maximum. If not, the first warning says why.
    max_gradient : float
        The largest element of the gradient there, by the parameters' logs or logits where they have limits.
    observations : int
        The number of observed values, without the missing ones.
    parameters : DataFrame
        A row for each parameter, with the columns estimate, se, low, high, fixed and at_limit. A sampler
        adds monte_carlo_se, which is not part of se.
    covariance : DataFrame
        The covariance of the free parameters' estimates.
    states, derived : dict of str to DataFrame
        For each element of the state and each derived quantity, its estimate, se, low and high at each time,
        given all the data. The errors include the parameters' uncertainty.
    populations : dict of str to DataFrame
        For a parameter that varies between populations, the same for each population's own, shrunken, value.
    warnings : list of str
        Everything that limits the result, in sentences.
    seconds : dict of str to float
        The time taken to "compile" and to "run".
    other_maxima : list of OtherMaximum
        Lower maxima that other starts led to, with what they change. Such starts are tried by `compare`, and
        by a fit that ends at a limit or meets several modes of the states.
    probabilities : dict of str to DataFrame
        For each element of the state that is a category, its probabilities by time and value, given all the
        data and the estimates. The grid gives them for counts too.
    likeliest_path : DataFrame or None
        From the grid, for a state with discrete elements: the one sequence of states that is most probable as
        a whole, with a column for each element.
    priors : dict of str to str
        The prior of each estimated parameter that has one.
    log_prior : float or None
        The log of their density at the estimates. None without priors.
    """

    model: str
    engine: str
    loglik: float
    loglik_se: float | None
    converged: bool
    max_gradient: float
    observations: int
    parameters: pd.DataFrame
    covariance: pd.DataFrame
    states: dict[str, pd.DataFrame]
    derived: dict[str, pd.DataFrame]
    populations: dict[str, pd.DataFrame]
    warnings: list[CodedWarning]
    seconds: dict[str, float]
    other_maxima: list[OtherMaximum] = field(default_factory=list)
    probabilities: dict[str, pd.DataFrame] = field(default_factory=dict)
    likeliest_path: pd.DataFrame | None = None
    priors: dict[str, str] = field(default_factory=dict)
    log_prior: float | None = None
    #: The `FittedModel` that this came from. Only that class reads it. A loaded or copied fit has none.
    _fitted: object = None

    def __getstate__(self) -> dict[str, Any]:
        # A copy must not need the user's model, which may not be picklable.
        return vars(self) | {"_fitted": None}

    @property
    def estimates(self) -> pd.Series:
        """The parameters' values by name, as `loglik`, `simulate` and ``fit(start=...)`` take them."""
        return self.parameters["estimate"]

    def _failed(self) -> bool:
        return not self.converged

    def _starting_fit(self) -> Fit:
        return self

    def _estimates_text(self) -> str:
        columns = [
            name for name in ("estimate", "se", "low", "high", "monte_carlo_se") if name in self.parameters
        ]
        rows = [["parameter", *columns, *(["prior"] if self.priors else [])]]
        for name, row in self.parameters.iterrows():
            cells = {
                column: text.number(row[column], 3 if column.endswith("se") else 5) for column in columns
            }
            if row["fixed"]:
                cells["se"] = "fixed"
            if self.priors:
                cells["prior"] = self.priors.get(str(name), "-" if row["fixed"] else "none")
            rows.append([str(name), *cells.values()])
        return text.table(rows)

    def _last_step_text(self) -> str:
        """The derived quantities in the last row; or the states, if the model derives nothing."""
        tables = self.derived or self.states
        if not tables:
            return ""
        time = next(iter(tables.values())).index
        rows = [[name, *map(text.number, table.iloc[-1])] for name, table in tables.items()]
        return text.table([[text.place_in(time, -1), "estimate", "se", "low", "high"], *rows])

    def _last_probabilities_text(self) -> str:
        """Those of each element that has only a few values."""
        return "\n".join(
            text.table(
                [
                    [f"{text.place_in(table.index, -1)}, {name}", *map(str, table)],
                    ["probability", *(f"{x:.4f}" for x in table.iloc[-1])],
                ]
            )
            for name, table in self.probabilities.items()
            if table.shape[1] <= MOST_SHOWN_CATEGORIES
        )

    def _tables_text(self) -> list[str]:
        if not self.converged:
            values = [[name, text.number(value, 5)] for name, value in self.estimates.items()]
            return [text.table([["parameter", "last value"], *values])]
        blocks = [self._estimates_text()]
        for name, table in self.populations.items():
            rows = [[population, *map(text.number, row)] for population, row in table.iterrows()]
            blocks.append(text.table([[f"{name}, by {table.index.name}", *table], *rows]))
        return [
            *blocks,
            self._last_step_text(),
            self._last_probabilities_text(),
            other_maxima_text(self.other_maxima),
        ]

    def summary(self) -> str:
        value = text.loglik_text(self.loglik, self.loglik_se, decimals=6 if self.loglik_se is None else 3)
        state = "Converged to the posterior mode" if self.priors else "Converged"
        if not self.converged:
            state = "DID NOT CONVERGE: these are not estimates"
        if self.log_prior is not None:
            value += f"; log prior {text.loglik_text(self.log_prior, None)}"
        head = (
            f"{text.printable(self.model)}, fitted by {self.engine} to {self.observations} observations\n"
            f"{state} (largest gradient {self.max_gradient:.1e})\nLog-likelihood {value}"
        )
        return text.report(
            head, *self._tables_text(), text.warning_lines(self.warnings), timing_text(self.seconds)
        )

    def to_dict(self) -> dict[str, Any]:
        fields = {
            name: x
            for name, x in vars(self).items()
            if name not in ("covariance", "probabilities", "likeliest_path") and not name.startswith("_")
        }
        fields |= {
            "parameters": self.parameters.to_dict("index"),
            "states": by_column(self.states, "time"),
            "derived": by_column(self.derived, "time"),
            "populations": by_column(self.populations, "population"),
            "other_maxima": [asdict(other) for other in self.other_maxima],
        }
        if self.probabilities:
            named = {name: table.rename(columns=str) for name, table in self.probabilities.items()}
            fields["probabilities"] = by_column(named, "time")
        if (path := self.likeliest_path) is not None:
            fields["likeliest_path"] = index_labels(path.index, "time") | {"states": dict(path.items())}
        return to_json({"format": FORMAT} | fields)
