"""Each optional part of the stock model finds the truth of stocks that were simulated with it."""

import numpy as np
import pandas as pd
import pytest
from simulated_parts import simulated

import ssfilter as sf
from ssfilter.fisheries import StockModel

SEEDS = 20
#: The methods of `Simulation` for the dynamics and for the data, and the first age.
CASES = {
    "cvs": ((), ["cvs"]),
    "variances": ((), ["variances"]),
    "indices": ((), ["indices"]),
    "years without ages": ((), ["years_without_ages"]),
    "levels": (["levels"], ()),
    "ar1": (["autoregressive"], ()),
    "hockey stick": (["hockey_stick"], ()),
    "own curve": (["power_curve"], (), 2),
    "mean recruits, modal survivors": ([("centres", "mean", "mode")], ()),
    "modal recruits, mean survivors": ([("centres", "mode", "mean")], ()),
    "first year": (["first_year", "autoregressive"], ()),
    "first year at age 0": (["first_year", "power_curve"], (), 0),
    "stock weight": ([("process", "stock_weight", ("year", "cohort", "oldest"))], ()),
    "catch weight": ([("process", "catch_weight")], ["indices"]),
    "maturity": ([("process", "maturity"), "power_curve"], ()),
    "natural mortality": ([("process", "natural_mortality")], ()),
    "variance link": (["levels"], ["variance_link"]),
    "extra sds": ((), ["extra_sds"]),
    "unstructured": ((), ["unstructured"]),
    "proportions": ((), ["proportions"]),
    "separable": (["separable_f"], ()),
    "parallel": (["parallel_f"], ()),
    "fleets": (["two_fleets"], ["sum_of_fleets"]),
    "tags": (["levels"], ["tags"]),
    "components": ((), ["components"]),
}


class PowerCurve(StockModel):
    typical_recruits, exponent = sf.Positive(1000.0), sf.Real(0.5)

    def recruitment_curve(self, ssb):
        return self.typical_recruits * (ssb / 1000) ** self.exponent


def model_of(simulation):
    return (PowerCurve if "exponent" in simulation.truth else StockModel)(simulation.stock())


def errors_in_standard_errors(fit, truth):
    """On the scale on which the interval is symmetric: the log, where that is positive."""
    table, truth = fit.parameters.loc[list(truth)], pd.Series(truth)
    is_log = np.isclose(table["low"] * table["high"], table["estimate"] ** 2) & (table["low"] > 0)
    on_log_scale = np.log(abs(table["estimate"] / truth)) * table["estimate"]
    return on_log_scale.where(is_log, table["estimate"] - truth) / table["se"]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_part_recovers_the_truth(name):
    errors, covered = [], []
    for seed in range(SEEDS):
        simulation = simulated([seed, list(CASES).index(name)], *CASES[name])
        model = model_of(simulation)
        fit = sf.fit(model, model.data)
        assert fit.converged, seed
        errors.append(errors_in_standard_errors(fit, simulation.truth))
        covered += [
            x.between(fit.derived[k]["low"], fit.derived[k]["high"]) for k, x in model.stock.truth.items()
        ]
    errors = pd.DataFrame(errors)
    assert errors.count().min() >= SEEDS - 2
    # The mean of twenty has an sd of 0.22. Maximum likelihood puts an sd up to 0.8 too low, where several
    # means are estimated beside it.
    assert errors.mean().abs().max() < 1.4
    assert errors.filter(regex=r"^(?!.*(_sd$|_link))").mean().abs().le(1.1).all()
    assert (errors.abs() > 2).mean(axis=None) < 0.2
    assert np.mean(covered) > 0.88
