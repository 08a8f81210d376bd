"""What `posterior` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.bayes import events
from ssfilter.errors import InputError
from ssfilter.inference.fit_result import Fit
from ssfilter.inference.path_draws import Paths
from ssfilter.inference.uncertainty import by_population
from ssfilter.results import text
from ssfilter.results.base import Reportable
from ssfilter.results.coded_warnings import CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.json_values import FORMAT, by_column, to_json
from ssfilter.results.timing import timing_text

_SHOWN = ["mean", "sd", "low", "high"]
_NEGLIGIBLE_CHANGE = 0.1
_LOADED = "a loaded or copied posterior keeps the draws of the parameters and of the last row, and no others"


@saved_as("Posterior")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Reportable):
    """A posterior distribution, as `ssfilter.posterior` returns it. All its draws are equally likely.

    Attributes
    ----------
    model, engine : str
        The names of the model, and of the engine whose likelihood this is the posterior of.
    method : str
        How it was sampled: "nuts", "corrected-nuts" or "particle-marginal".
    is_exact : bool
        Whether it is the model's own posterior, up to Monte Carlo error, and not an approximation's.
    converged : bool
        Whether the chains and any correction passed their checks. If not, the first warning says why.
    observations : int
        The number of observed values, without the missing ones.
    level : float
        The probability between `low` and `high`, with equal tails.
    parameters : DataFrame
        A row for each estimated parameter, with its mean, sd, low, high, ess, r_hat and median. `ess` is the
        number of independent draws that the chains are worth. `r_hat` is near 1 if the chains agree.
    priors : DataFrame
        For the same, the `prior` in words, and its median, low and high where those are known.
    fixed : dict of str to float
        The other parameters.
    draws : DataFrame
        A column for each estimated parameter, and a row for each chain and draw.
    last_draws : DataFrame
        Likewise for the states and the derived quantities in the last row.
    states, derived : dict of str to DataFrame
        For each element of the state and each derived quantity, the columns of `parameters` at each time.
    populations : dict of str to DataFrame
        For a parameter that varies between populations, the same for each population's own value.
    chances : DataFrame
        For each event that was given, its `probability`, and the Monte Carlo error of that as `se`.
    log_evidence, log_evidence_se : float or None
        The log of the data's density, with the parameters integrated out; and its Monte Carlo error. They are
        None if a prior is improper.
    divergences : int
        How many trajectories broke down, after the warm-up.
    sampler : dict
        The numbers of "chains", of "draws" of each, of iterations to a draw ("thin"), of "trajectories" and
        of "particles"; the "chains_engine"; the "loglik_sd" of one run of a filter; and of a correction's
        weights, their "effective_share" and "pareto_shape".
    approximations : DataFrame
        By engine and parameter: the `mean` and `sd` that the approximation gives, the `shift` of that mean
        in exact sds, and the `sd_ratio`. Its `method` is "reweighted" for these draws with other weights,
        "mode" for a normal distribution around its own mode, or "failed".
    warnings : list of str
        Everything that limits the result, in sentences.
    seconds : dict of str to float
        The time taken to "compile" and to "run".
    """

    model: str
    engine: str
    method: str
    is_exact: bool
    converged: bool
    observations: int
    level: float
    parameters: pd.DataFrame
    priors: pd.DataFrame
    fixed: dict[str, float]
    draws: pd.DataFrame
    last_draws: pd.DataFrame
    states: dict[str, pd.DataFrame]
    derived: dict[str, pd.DataFrame]
    populations: dict[str, pd.DataFrame]
    chances: pd.DataFrame
    log_evidence: float | None
    log_evidence_se: float | None
    divergences: int
    sampler: dict[str, Any]
    approximations: pd.DataFrame
    warnings: list[CodedWarning]
    seconds: dict[str, float]
    #: A loaded or copied posterior has neither of these. The second is what forecasts go on from.
    _paths: Paths | None = None
    _fit: Fit | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fit": None}

    @property
    def paths(self) -> Paths:
        """The draws of the states and the derived quantities at every time, with their parameters."""
        if self._paths is None:
            raise InputError(f"For whole paths, sample again: {_LOADED}.")
        return self._paths

    def _lookup(self, name: str, brackets: list[str]) -> np.ndarray:
        """The draws of one quantity. Where only some have paths, it is those."""
        tables = self.states | self.derived | self.populations
        name, label = events.resolved(name, brackets, [*self.draws, *self.fixed], list(tables))
        if name in self.fixed and label is None:
            return np.full(len(self.last_draws), self.fixed[name])
        if name in self.draws and label is None:
            return self.draws[name].loc[self.last_draws.index].to_numpy()
        row = events.row_of(tables[name].index, label)
        if row == len(tables[name]) - 1 and name not in self.populations:
            return self.last_draws[name].to_numpy()
        if self._paths is None:
            raise InputError(f"{_LOADED}.")
        table = (self._paths.states | self._paths.derived)[name]
        return (by_population(table) if name in self.populations else table).to_numpy()[row]

    def chance(self, event: str) -> float:
        """The posterior probability of an event.

        Parameters
        ----------
        event : str
            A comparison of parameters, states and derived quantities, such as "depletion < 0.3" or
            "ssb[2020] > ssb[2010] and fbar < 0.3". A quantity is taken in the last row, unless a time follows
            it in brackets.

        Returns
        -------
        float
            The share of the draws in which it happens.
        """
        return float(events.outcomes(event, self._lookup).mean())

    def to_arviz(self) -> Any:
        """The draws in the form that the package ArviZ takes. It needs ``pip install 'ssfilter[arviz]'``.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            As the installed version has it. Its posterior has the parameters, and any whole paths.
        """
        from ssfilter.bayes.to_arviz import to_arviz

        return to_arviz(self.draws, self.last_draws, self._paths)

    def _failed(self) -> bool:
        return not self.converged

    def _starting_fit(self) -> Any:
        table = pd.DataFrame({"estimate": self.parameters["median"], "at_limit": False})
        return SimpleNamespace(model=self.model, converged=True, parameters=table)

    def _method_text(self) -> str:
        sampler = self.sampler
        particles = f" ({sampler['particles']:,} particles)" if sampler["particles"] else ""
        how = f"NUTS with {sampler['chains_engine']}"
        if sampler["effective_share"] is not None:
            how += f", corrected by {self.engine}{particles}"
        elif particles:
            how = f"Particle marginal Metropolis-Hastings with {self.engine}{particles}"
        return f"{how}; {sampler['chains']} chain(s) of {sampler['draws']:,} draws"

    def _checks_text(self) -> str:
        sampler, table = self.sampler, self.parameters
        checks = [
            f"least effective size {table['ess'].min():.0f}",
            f"largest R-hat {table['r_hat'].max():.3f}",
        ]
        if sampler["trajectories"]:
            checks.append(f"{self.divergences} divergence(s)")
        if sampler["effective_share"] is not None:
            checks.append(f"weights {sampler['effective_share']:.0%} effective")
        return ", ".join(checks)

    def _approximation_sentences(self) -> list[str]:
        sentences = []
        for engine, table in self.approximations.groupby(level="engine", sort=False):
            shifts, ratios = (table[name].droplevel("engine") for name in ("shift", "sd_ratio"))
            if shifts.isna().all():
                sentences.append(f"Uncorrected, {engine} would fail.")
                continue
            worst, widest = str(shifts.abs().idxmax()), str(ratios.where(ratios > 1, 1 / ratios).idxmax())
            about = "" if (table["method"] == "reweighted").all() else "roughly "
            if max(abs(shifts[worst]), abs(ratios[widest] - 1)) < _NEGLIGIBLE_CHANGE and not about:
                cost = f"would move no mean and change no sd by {_NEGLIGIBLE_CHANGE:g} sd"
            else:
                cost = (
                    f"would move the mean of {worst} most, by {about}{shifts[worst]:+z.2f} sd, and give "
                    f"{widest} {ratios[widest]:.2f} times its sd"
                )
            sentences.append(f"Uncorrected, {engine} {cost}.")
        return sentences

    def _rows_text(self, heading: str, rows: dict[Any, pd.Series]) -> str:
        def cells(row: pd.Series) -> list[str]:
            mixing = ["-", "-"] if math.isnan(row["ess"]) else [f"{row['ess']:.0f}", f"{row['r_hat']:.3f}"]
            return [*(text.number(row[column]) for column in _SHOWN), *mixing]

        lines = [[name, *cells(row)] for name, row in rows.items()]
        return text.table([[heading, *_SHOWN, "ess", "r_hat"], *lines]) if lines else ""

    def _priors_text(self) -> str:
        """Elements that share a prior have one line."""
        table = self.priors.assign(name=[str(name).partition("[")[0] for name in self.priors.index])
        lines: list[list[Any]] = [["prior", "", "median", "low", "high"]]
        for (name, prior), rows in table.groupby(["name", "prior"], sort=False):
            is_whole = len(rows) > 1 and len(rows) == (table["name"] == name).sum()
            for label in [name] if is_whole else rows.index:
                lines.append([label, prior, *map(text.number, rows.iloc[0][["median", "low", "high"]])])
        return text.table(lines)

    def summary(self) -> str:
        state = "Converged" if self.converged else "DID NOT CONVERGE: do not use these draws"
        kind = "Posterior" if self.is_exact else "Approximate posterior"
        head = (
            f"{kind} of {text.printable(self.model)}, given {self.observations} observations, with "
            f"{100 * self.level:g}% intervals\n{self._method_text()}\n{state} ({self._checks_text()})"
        )
        if self.log_evidence is not None:
            head += f"\nLog evidence {text.loglik_text(self.log_evidence, self.log_evidence_se)}"
        tables = self.derived or self.states
        last = {name: table.iloc[-1] for name, table in tables.items()}
        chances = [[event, f"{x.probability:.3f}", f"{x.se:.3f}"] for event, x in self.chances.iterrows()]
        return text.report(
            head,
            self._rows_text("parameter", dict(self.parameters.iterrows())),
            *(
                self._rows_text(f"{name}, by {x.index.name}", dict(x.iterrows()))
                for name, x in self.populations.items()
            ),
            self._rows_text(text.place_in(next(iter(tables.values())).index, -1), last),
            text.table([["event", "probability", "se"], *chances]) if chances else "",
            self._priors_text(),
            "\n".join(map(text.paragraph, self._approximation_sentences())),
            text.warning_lines(self.warnings),
            timing_text(self.seconds),
        )

    def to_dict(self) -> dict[str, Any]:
        hidden = ("draws", "last_draws")
        fields = {
            name: x for name, x in vars(self).items() if name not in hidden and not name.startswith("_")
        }
        fields |= {name: fields[name].to_dict("index") for name in ("parameters", "priors", "chances")}
        for name, key in (("states", "time"), ("derived", "time"), ("populations", "population")):
            fields[name] = by_column(fields[name], key)
        by_engine = self.approximations.groupby(level="engine", sort=False)
        fields["approximations"] = {name: x.droplevel("engine").to_dict("index") for name, x in by_engine}
        return to_json({"format": FORMAT} | fields)
