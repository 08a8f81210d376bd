"""The residual bootstrap of XSA, ADAPT and the separable model."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.classical.results import ClassicalFit, Refits
from ssfilter.studies.bootstrap_intervals import Bootstrap, run_bootstrap
from ssfilter.studies.runner import Runner, Task


def bootstrap(
    fit: ClassicalFit,
    *,
    replicates: int = 200,
    level: float = 0.95,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Bootstrap:
    """Intervals for a classical assessment, by resampling its residuals and fitting again.

    Residuals are resampled within each series, or each of ADAPT's blocks, and inflated for the degrees of
    freedom. The intervals show no error that the method does not model, such as that of an exact catch.

    Parameters
    ----------
    fit : ClassicalFit
        A converged result of `xsa`, `adapt` or `separable`. For a state-space fit, use `sf.bootstrap`.
    replicates : int, default 200
        The number of data sets to fit.
    level : float, default 0.95
        The coverage of the intervals.
    seed : int, default 0
        The same seed gives the same result, whatever `jobs` is.
    jobs : int, optional
        The number of processes, as for `sf.study`.
    scheduler : str, optional
        The address of a Dask scheduler to run on, as for `sf.study`.

    Returns
    -------
    Bootstrap
        Its `parameters` are the last year's numbers at age, and its `derived` has ssb, fbar and recruits.
    """
    if not isinstance(fit, ClassicalFit):
        raise InputError(
            "This is for what xsa, adapt or separable returned. For other fits, use sf.bootstrap."
        )
    check_count("seed", seed, 0, 2**63)
    refit, derived = Refits.of(fit, "a bootstrap").resampled, fit.derived

    def replicate(task: Task) -> dict[str, Any]:
        try:
            found = refit(np.random.default_rng([seed, *task]))
        except InputError as error:
            return {"message": str(error)}
        if not found.converged:
            return {"message": found.warnings[0]}
        log_errors = {
            name: np.log(found.derived[name]["estimate"] / table["estimate"])
            for name, table in derived.items()
        }
        return {"estimates": found.numbers.iloc[-1], "at_limit": 0, "errors": log_errors}

    numbers = fit.numbers.iloc[-1].rename(lambda age: f"numbers[{age}]").rename_axis("parameter")
    is_logged = dict.fromkeys(derived, True)
    result = run_bootstrap(Runner(jobs, scheduler), replicate, replicates, level, numbers, derived, is_logged)
    return replace(
        result,
        parameters=result.parameters.drop(columns="at_limit"),
        warnings=result.warnings + fit.warnings,
        _evidence={"fit": fit, "seed": seed},
    )
