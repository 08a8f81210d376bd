from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from simulated_stocks import TRAWL_CATCHABILITY, TRUTH, simulated_stock

import ssfilter as sf
from ssfilter.fisheries import StockModel, Survey

# From validation/fleets.py, by TMB 1.9.2: the maximum, and the last log SSB with its standard error.
TMB_FITS = [
    (0, "ricker", 88.266544, 8.450251, 0.049090),
    (1, "beverton-holt", 87.452518, 8.845123, 0.049435),
    (2, "ricker", 87.374935, 8.432211, 0.049462),
    (3, "beverton-holt", 86.902361, 8.870470, 0.049497),
]


@pytest.mark.parametrize(("first_age", "recruitment", "loglik", "log_ssb", "log_ssb_se"), TMB_FITS)
def test_the_fit_is_tmbs(first_age, recruitment, loglik, log_ssb, log_ssb_se):
    model = StockModel(*simulated_stock(0, first_age, recruitment))
    fit = sf.fit(model, model.data)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-5)
    last = fit.derived["ssb"].iloc[-1]
    assert [np.log(last.estimate), last.se / last.estimate] == pytest.approx([log_ssb, log_ssb_se], abs=1e-5)


def test_simulations_recover_effort_and_lagged_recruitment():
    true, scores, covered = pd.Series(TRUTH | {"catchability[trawl,3]": TRAWL_CATCHABILITY}), [], []
    for seed in range(15):
        stock, config = simulated_stock(seed, 2)
        model = StockModel(stock, config)
        fit = sf.fit(model, model.data)
        scores.append(((fit.estimates - true) / fit.parameters.se).dropna())
        covered.append([stock.truth[name].between(t.low, t.high).mean() for name, t in fit.derived.items()])
    assert (abs(pd.concat(scores)) < 2).mean() > 0.85
    assert abs(pd.DataFrame(scores).mean()).max() < 0.8
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.05)


@pytest.mark.parametrize("first_age", [0, 2])
@pytest.mark.parametrize(("engine", "error"), [("ekf", 2), ("iekf", 1), ("guided", 0.5), ("annealed", 0.5)])
@pytest.mark.slow
def test_every_engine_finds_about_laplaces_likelihood(first_age, engine, error):
    model = StockModel(*simulated_stock(0, first_age))
    fit = sf.fit(model, model.data)
    found = sf.loglik(model, model.data, engine=engine, parameters=fit.estimates)
    assert found.loglik == pytest.approx(fit.loglik, abs=error)


def test_a_later_first_year_has_its_own_spawners_stand_in():
    stock, config = simulated_stock(0, 2)
    surveys = [replace(survey, index=survey.index.loc[1955:]) for survey in stock.surveys]
    whole, short = (
        StockModel(stock, config),
        StockModel(replace(stock, catch=stock.catch.loc[1955:], surveys=surveys), config),
    )
    values = sf.fit(short, short.data).estimates
    sliced = sf.loglik(whole, whole.data.loc[1955:], parameters=values).loglik
    assert sliced == pytest.approx(sf.loglik(short, short.data, parameters=values).loglik, abs=1e-7)


def test_sams_file_says_what_an_index_of_biomass_measures(tmp_path):
    stock, config = simulated_stock(0)
    del config["surveys"]["trawl"]
    settings = "$stockRecruitmentModelCode\n1\n$keyBiomassTreat\n-1 -1 -1 0 1 {}\n"
    (tmp_path / "model.cfg").write_text(settings.format(5))
    by_sam, by_toml = StockModel(stock, tmp_path / "model.cfg"), StockModel(stock, config)
    assert sf.loglik(by_sam, by_sam.data).loglik == sf.loglik(by_toml, by_toml.data).loglik
    (tmp_path / "model.cfg").write_text(settings.format(7))
    with pytest.raises(sf.InputError, match=r"line 3: keyBiomassTreat is not supported.*and is 7"):
        StockModel(stock, tmp_path / "model.cfg")


def test_effort_is_zero_outside_a_fleets_years_and_goes_on_past_the_last_catch():
    stock, config = simulated_stock(0)
    survey, trawl, *others = stock.surveys
    effort = trawl.effort.loc[1960:1993].mask(trawl.effort.loc[1960:1993].index == 1970)
    trawl = Survey("trawl", trawl.index.loc[1960:1993], (0, 1), effort)
    data = StockModel(
        replace(stock, catch=stock.catch.loc[:1993], surveys=[survey, trawl, *others]), config
    ).data
    assert data["effort[trawl]"][[1959, 1970, 1994]].tolist() == [0, effort[1971], effort[1993]]
    said = " ".join(data.attrs["warnings"])
    assert "no effort in 1950-1959" in said and "lacks its effort in 1970" in said


def test_recruitment_without_spawners_is_refused():
    stock, config = simulated_stock(0)
    stock.maturity.loc[1961] = 0.0
    with pytest.raises(sf.InputError, match="leave no spawners in 1961"):
        StockModel(stock, config)
