"""Bootstrap intervals for the classical methods."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssfilter.errors import InputError, check_count
from ssfilter.fisheries.classical.results import ClassicalFit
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
    """Resample the residuals of xsa, adapt or separable. Its `parameters` are the last year's numbers."""
    if not isinstance(fit, ClassicalFit):
        raise InputError(
            "This is for what xsa, adapt or separable returned. For other fits, use sf.bootstrap."
        )
    check_count("seed", seed, 0, 2**63)
    again, derived = fit._repeated("a bootstrap")[1], fit.derived

    def job(task: Task) -> dict[str, Any]:
        try:
            found = again(np.random.default_rng([seed, *task]))
        except InputError as error:
            return {"message": str(error)}
        if not found.converged:
            return {"message": found.warnings[0]}
        errors = {
            name: np.log(found.derived[name]["estimate"] / x["estimate"]) for name, x in derived.items()
        }
        return {"estimates": found.numbers.iloc[-1], "at_limit": 0, "errors": errors}

    numbers = fit.numbers.iloc[-1].rename(lambda age: f"numbers[{age}]").rename_axis("parameter")
    runner, logged = Runner(jobs, scheduler), dict.fromkeys(derived, True)
    found = run_bootstrap(runner, job, replicates, level, numbers, derived, logged)
    return replace(
        found,
        parameters=found.parameters.drop(columns="at_limit"),
        warnings=found.warnings + fit.warnings,
        _evidence={"fit": fit, "seed": seed},
    )
