import numpy as np
import pytest

import ssfilter as sf
from ssfilter.compiler import kernels
from ssfilter.fisheries import FRule, harvest_study
from ssfilter.fisheries.assessment.per_recruit import equilibrium
from ssfilter.fisheries.simulation.scenario import Scenario

STILL = {"recruitment": ["constant"], "recruit_sd": [0]}


def means(rule, settings, **options):
    study = harvest_study({"rule": rule}, settings, **{"replicates": 1, "jobs": 1} | options)
    assert not study.replicates.failed.any(), study.warnings
    return study.cells.pivot(index="method", columns="quantity", values="mean")


def test_a_constant_f_with_perfect_knowledge_settles_at_the_yield_per_recruit():
    scenario, found = Scenario(), means(FRule(0.3), STILL, methods="perfect", years=80, implementation_sd=0)
    at_age = {name: scenario.by_age(name) for name in ("natural_mortality", "maturity")}
    at_age |= dict.fromkeys(("stock_weight", "catch_weight", "landed_weight"), scenario.by_age("weight"))
    at_age |= dict.fromkeys(("f_before_spawning", "m_before_spawning"), 0.0)
    at_age["selection"] = scenario.by_age("selection") / scenario.by_age("selection")[2:5].mean()
    expected = scenario.recruits * equilibrium(np.array([0.3]), at_age, True).iloc[0]
    assert found[["last_yield", "last_ssb"]].iloc[0].tolist() == pytest.approx([expected.catch, expected.ssb])


@pytest.mark.slow
def test_assessments_of_precise_data_manage_as_perfect_knowledge_does_and_compile_once():
    settings, methods = (
        STILL | {"catch_sd": [0.01], "survey_sd": [0.01]},
        ["perfect", "laplace", "separable", "adapt"],
    )
    means(FRule(0.2), settings, methods=methods, years=2)
    loaded, found = set(kernels._loaded), means(FRule(0.2), settings, methods=methods, years=6)
    # Laplace's spare starts are compiled when first needed, which may be in any year.
    assert {identity.split()[0] for identity, _ in set(kernels._loaded) - loaded} <= {
        "first_draw",
        "next_draw",
    }
    assert np.ptp(np.log(found["yield"])) < 0.05 and not found.failed_assessments.any()


def test_a_trigger_protects_a_depleted_stock_and_a_catch_that_is_not_there_is_not_taken():
    def risk(rule):
        return means(rule, {"recruit_sd": [0]}, methods="perfect", limit=2.5e5, implementation_sd=0).iloc[0]

    assert risk(FRule(0.5, 6e5)).risk < 0.5 < risk(FRule(0.5)).risk
    assert risk(lambda status: 1e9)["last_yield"] < 1e4


def test_a_failed_assessment_keeps_the_last_advice_and_is_counted():
    def broken(stock):
        raise sf.InputError("no answer")

    found = means(FRule(0.3), STILL, methods=broken, years=4, implementation_sd=0).iloc[0]
    assert (found.failed_assessments, found.yield_variability) == pytest.approx((1, 0), abs=1e-9)


def test_a_rule_with_a_memory_begins_each_trial_afresh_and_failures_give_their_cause():
    class Rising:
        catch = 1e4

        def __call__(self, status):
            assert status.last_advice == self.catch or self.catch == 1e4
            self.catch += 1e3
            return self.catch

    found = means(Rising(), STILL, methods="perfect", years=3, implementation_sd=0, replicates=3)
    assert found["yield"].iloc[0] == pytest.approx(12e3)
    wrong = {"xsa": lambda stock: sf.fisheries.xsa(stock, taper_years=1)}
    assert "taper_years must be" in harvest_study(methods=wrong, years=2, replicates=1, jobs=1).warnings[0]
