"""From bootstrap replicates, however they were drawn, to biases, standard errors and intervals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilter.errors import EngineError, check_count, check_level
from ssfilter.results.base import Result
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import saved_as
from ssfilter.results.text import place_in, table_text
from ssfilter.studies.runner import Job, Runner

_MOST_NAMES_LISTED = 4


@saved_as("Bootstrap")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Result):
    """A bootstrap, as `ssfilter.bootstrap` and `ssfilter.fisheries.bootstrap` return it.

    Attributes
    ----------
    kind : str
        "parametric" or "residual".
    level : float
        The probability that each interval covers.
    failed : int
        The number of replicates whose fit failed. They are left out of the tables.
    parameters : DataFrame
        For each free parameter: its estimate; the bias, with its Monte Carlo error as bias_se; the se; the
        percentile interval from low to high; and the share of the replicates that were at_limit.
    derived : dict of str to DataFrame
        For each derived quantity, by time: its estimate, bias, se, low and high. These are basic intervals:
        the estimate less the quantiles of the replicates' errors.
    replicates : DataFrame
        The estimates of the parameters, with a row for each replicate. Those of one that failed are NaN.
    warnings : list of str
        Everything that limits the result, in sentences.
    """

    kind: str
    level: float
    failed: int
    parameters: pd.DataFrame
    derived: dict[str, pd.DataFrame]
    replicates: pd.DataFrame

    def _blocks(self) -> Iterator[str]:
        yield (
            f"{self.kind.capitalize()} bootstrap with {100 * self.level:g}% intervals: "
            f"{len(self.replicates)} replicates, of which {self.failed} failed\n{table_text(self.parameters)}"
        )
        if self.derived:
            last_row = pd.DataFrame({name: table.iloc[-1] for name, table in self.derived.items()}).T
            time = next(iter(self.derived.values())).index
            yield table_text(last_row.rename_axis(place_in(time, -1)))


def _basic_intervals(
    estimate: pd.Series, errors: np.ndarray, on_log_scale: bool, probabilities: list[float]
) -> pd.DataFrame:
    """The table of one derived quantity. `errors` is estimate less truth, by replicate and time."""
    least_error, greatest_error = np.quantile(errors, probabilities, axis=0)
    bias, se = errors.mean(axis=0), errors.std(axis=0, ddof=1)
    if on_log_scale:
        columns = {
            "bias": estimate * bias,
            "se": estimate * se,
            "low": estimate / np.exp(greatest_error),
            "high": estimate / np.exp(least_error),
        }
    else:
        columns = {"bias": bias, "se": se, "low": estimate - greatest_error, "high": estimate - least_error}
    return pd.DataFrame({"estimate": estimate, **columns})


def _warnings(failures: list[str], is_undetermined: np.ndarray, names: pd.Index) -> list[CodedWarning]:
    warnings, replicates = [], len(is_undetermined)
    if failures:
        text = f"{len(failures)} of {replicates} fits failed, and are left out. The first: {failures[0]}"
        warnings.append(CodedWarning(Code.FAILED_RUNS, text))
    if is_undetermined.any():
        listed = ", ".join(names[np.flatnonzero(is_undetermined.any(axis=0))[:_MOST_NAMES_LISTED]])
        text = (
            f"In {is_undetermined.any(axis=1).sum()} of {replicates} fits, the data did not determine "
            f"{listed}. Such values count in the intervals, and not in the bias or the se."
        )
        warnings.append(CodedWarning(Code.NOT_IDENTIFIED, text))
    return warnings


def run_bootstrap(
    runner: Runner,
    job: Job,
    replicates: int,
    level: float,
    estimates: pd.Series,
    derived: dict[str, pd.DataFrame],
    on_log_scale: Mapping[str, bool],
) -> Bootstrap:
    """Run the replicates, and compare them with the original `estimates` and `derived` tables.

    `job` fits one replicate, and returns a dict. If the fit failed, that has only a "message". Otherwise:

    - "estimates" and "at_limit", for each parameter; and optionally whether it is "undetermined";
    - "errors": for each derived quantity, estimate less truth at each time, as logs if it is `on_log_scale`.
    """
    check_level(level)
    check_count("replicates", replicates, 2, 1_000_000)
    results = list(runner.run("Bootstrap", job, [(k,) for k in range(replicates)]).values())
    successes = [result for result in results if "estimates" in result]
    failures = [result["message"] for result in results if "message" in result]
    if len(successes) < 2:
        raise EngineError(f"The bootstrap's fits failed. The first says: {failures[0]}")

    count = len(estimates)
    table = pd.DataFrame(
        [result.get("estimates", [None] * count) for result in results],
        index=pd.RangeIndex(replicates, name="replicate"),
        columns=estimates.index,
        dtype=float,
    )
    is_undetermined = np.array(
        [result.get("undetermined", [False] * count) for result in results], dtype=bool
    )
    determined = table.mask(is_undetermined)
    probabilities = [0.5 - level / 2, 0.5 + level / 2]
    parameters = pd.DataFrame(
        {
            "estimate": estimates,
            "bias": determined.mean() - estimates,
            "bias_se": determined.sem(),
            "se": determined.std(),
            "low": table.quantile(probabilities[0]),
            "high": table.quantile(probabilities[1]),
            "at_limit": np.mean([result["at_limit"] for result in successes], axis=0),
        }
    )
    intervals = {}
    for name, original in derived.items():
        errors = np.array([result["errors"][name] for result in successes], dtype=float)
        intervals[name] = _basic_intervals(original["estimate"], errors, on_log_scale[name], probabilities)
    return Bootstrap(
        kind="residual",
        level=level,
        failed=len(failures),
        parameters=parameters,
        derived=intervals,
        replicates=table,
        warnings=_warnings(failures, is_undetermined, estimates.index),
    )
