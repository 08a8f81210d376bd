import numpy as np
import pytest

import ssfilter as sf
from ssfilter.fisheries import StockModel, demo_stock


@pytest.fixture
def configured(tmp_path):
    def make(text):
        (tmp_path / "model.cfg").write_text(text)
        return StockModel(demo_stock(), tmp_path / "model.cfg")

    return make


def test_neutral_settings_change_nothing(configured):
    text = """# written by hand
    $fracMixN
    0 0 0 0 0 0   # none
    $keyXtraSd
    $keyVarLogP
    NA -1
    $obsLikelihoodFlag
    "LN" "LN" "LN"
    $hockeyStickCurve
    20
    $mortalityModel 0
    $seasonTimes 0 1
    $seasonFirstYear -Inf
    $recruitmentAutocorrelation 0
    """
    model, plain = configured(text), StockModel(demo_stock())
    assert sf.loglik(model, model.data).loglik == sf.loglik(plain, plain.data).loglik


def test_an_earlier_name_for_the_assumption_about_numbers_means_the_same(configured):
    texts = (
        "$logNMeanCorrection as older versions wrote it\n1 2",
        "$logNMeanAssumption\n1 2",
        "$initState\n0",
    )
    older, newer, plain = (sf.loglik(model, model.data).loglik for model in map(configured, texts))
    assert older == newer != plain


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("$stockRecruitmentModelCode\n63", "line 1: stockRecruitmentModelCode is not supported"),
        ("$fracMixObs\n0 1.1 0", "fracMixObs takes numbers from 0 to 1, and has '1.1'"),
        ("$fracMixObs\n0 0.1", "fracMixObs needs 3 value"),
        (
            "$keyXtraSd\n1 1990 2 0\n2 1990 6 1",
            "line 3: keyXtraSd names year 1990, age 6, which spring does not",
        ),
        ("$keyXtraSd\n4 1990 2 0", "line 2: keyXtraSd needs a fleet from 1 to 3"),
        ("$recruitmentAutocorrelation\n1", "recruitmentAutocorrelation is not supported unless it is 0"),
        ("$logNMeanAssumption\n0 1\n$logNMeanCorrection\n0 0", "line 3: .* another name .* they differ"),
        ("$constRecBreaks\n2000 1990\n$stockRecruitmentModelCode\n3", "must be years in rising order"),
        ("$somethingNew\n0", "somethingNew is not supported unless it is empty"),
        ('$obsLikelihoodFlag\n"LN" "DIR" "LN"', "obsLikelihoodFlag is not supported"),
        ('$obsCorStruct\n"ID" "CS" "ID"', "obsCorStruct is not supported"),
        ('$obsCorStruct\n"ID" "AR" "ID"', "keyCorObs needs a key for each pair"),
        ("$seasonTimes\n0 0.5 1", "seasonTimes is not supported unless it is 0 1"),
        ("$corFlag\n5", "corFlag is not supported"),
        ("$keyVarObs\n0 0 0 0 0 0", "keyVarObs needs 3 by 6 value"),
        ("$keyVarObs\n" + "0 " * 7 + "-1 " * 11, "keyVarObs needs a key for spring at age 2"),
        ("$keyLogFpar\n" + "0 " * 18, "keyLogFpar cannot have a key for catch at age 1"),
        ("$keyVarLogN\n0 1 1 one 1 1", "line 2: keyVarLogN takes whole numbers"),
        ("$fbarRange\n4 9", "fbarRange must span fished ages within 1-6"),
        ("$minAge\n1\n$minAge\n2", "line 3: minAge is already set at line 1"),
        ("$maxAge\n8", "has no values for age 7"),
        ("$keyQpow\n" + "\n".join("-1 " * n for n in (6, 5, 7)), "line 3: each row of keyQpow needs 6"),
        ("$fbarrange\n2 4", "fbarrange is not a setting, though fbarRange is"),
        ("minAge = 1", "line 1: expected a setting"),
    ],
)
def test_what_is_wrong_or_unsupported_is_refused_by_name(configured, text, message):
    with pytest.raises(sf.InputError, match=message):
        configured(text)


def test_a_remark_beside_a_settings_name_is_no_value(configured):
    model = configured('$obsCorStruct | Possible values are: "ID" "AR" "US"\n"ID" "ID" "ID"\n$minAge 2')
    assert "log_observed[catch,1]" not in model.data


def test_fewer_ages_fold_the_oldest_into_the_plus_group(configured):
    model = configured("$minAge\n2\n$maxAge\n5")
    np.testing.assert_allclose(
        np.exp(model.data["log_observed[catch,5]"]), demo_stock().catch[[5, 6]].sum(axis=1)
    )
    warnings = " ".join(sf.loglik(model, model.data).warnings)
    assert "In catch, age(s) 6 were added to the plus group" in warnings
    assert "In spring, age(s) 1 were left out" in warnings


def test_an_age_without_fishing_has_no_f_state_and_no_catch(configured):
    model = configured("$keyLogFsta\n-1 0 1 2 2 2\n" + "-1 " * 12 + "\n$corFlag\n0")
    fit = sf.fit(model, model.data)
    assert fit.converged
    assert [name for name in fit.states if name.startswith("log_f")] == ["log_f[2]", "log_f[3]", "log_f[4]"]
    assert fit.observations == 523 - 40
    assert "f_correlation" not in fit.estimates


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("$keyVarObs\n$corFlag\n2", "does not set keyLogFsta, keyLogFpar, keyVarF, keyVarLogN, keyVarObs"),
        ("$keyLogFpar\n" + "-1 " * 7 + "0 " * 11, "no catchability[spring,1], so that is 1"),
        ("$keyVarF\n0 0 0 0 0 1 " + "-1 " * 12, "Ages with one F state are given different sds"),
        ("$keyLogFsta\n0 1 2 3 4 " + "-1 " * 13, "In catch, age(s) 6 were left out"),
    ],
)
def test_what_may_not_be_meant_is_said(configured, text, message):
    model = configured(text)
    assert message in " ".join(model.data.attrs["warnings"])


def test_a_plus_group_that_nothing_observes_has_no_likelihood(configured):
    model = configured("$keyLogFsta\n0 1 2 3 4 " + "-1 " * 13)
    with pytest.raises(sf.EngineError, match=r"is infinite.*log_numbers\[6\].*age\(s\) 6 were left out"):
        sf.loglik(model, model.data)
