"""Weights of single observations: what they mean, where they come from, and that refits keep them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssfilter as sf
from ssfilter.fisheries import StockModel, demo_stock, read_stock, write_stock

DEMO = replace(demo_stock(), config=None)
SPRING = DEMO.surveys[0].index
CVS = pd.DataFrame(
    np.random.default_rng(0).uniform(0.1, 0.6, SPRING.shape).round(2), SPRING.index, SPRING.columns
)
SD = "observation_sd[spring,1]"
CORRELATED = {"correlation": "all"}
LINKED = {"variance_power": "all"}
EXTRA = {"extra_sd": {f"{SPRING.index[0]}-{SPRING.index[-1]}": "all"}}


def loglik(settings=None, sd=0.5, others=None, **data):
    model = StockModel(replace(DEMO, **data), {"surveys": {"spring": settings or {}}})
    return sf.loglik(model, model.data, parameters={SD: sd} | (others or {})).loglik


def everywhere(value):
    return {"spring": 0 * CVS + value}


@pytest.mark.parametrize("settings", [{}, CORRELATED, {"heavy_tails": 0.2}], ids=str)
def test_a_weight_divides_the_variance_or_is_the_variance(settings):
    expected = pytest.approx(loglik(settings, sd=0.25), abs=1e-8)
    assert loglik(settings, sd=0.5) != expected
    assert loglik(settings, weights=everywhere(4.0)) == expected
    assert loglik(settings, cvs=everywhere(np.sqrt(np.expm1(0.25)))) == expected
    assert loglik(settings | {"weights_are_variances": True}, weights=everywhere(0.25**2)) == expected


def test_a_weight_comes_before_an_extra_sd_and_that_before_the_link():
    expected, halved = pytest.approx(loglik(sd=0.25), abs=1e-8), {"extra_sd": 0.5}
    assert loglik(LINKED, sd=0.25) != expected
    assert loglik(LINKED | EXTRA, others=halved) == expected
    assert loglik(LINKED | EXTRA, others={"extra_sd": 7.0}, weights=everywhere(4.0)) == expected
    # With a power of 1 the variance is log(1 + alpha), whatever the prediction.
    assert loglik(LINKED, sd=np.expm1(0.25**2), others={"variance_power": 1.0}) == expected


def test_an_observation_without_a_weight_keeps_its_sd():
    early = (0 * CVS + 4.0).iloc[:10, :2]
    extra = {"extra_sd": {f"{early.index[0]}-{early.index[-1]}": ["1-2"]}}
    expected = pytest.approx(loglik(extra, others={"extra_sd": 0.5}), abs=1e-8)
    assert loglik(weights={"spring": early}) == expected
    assert loglik({"weights_are_variances": True}, weights={"spring": early / 64}) == expected


def test_weights_of_an_index_without_ages_count_and_are_said_to_differ_from_sam():
    eggs = sf.fisheries.Survey("egg survey", DEMO.truth["ssb"].iloc[::3] / 100, 0.2)
    stock, logliks = replace(DEMO, surveys=[*DEMO.surveys, eggs]), []
    for weights, sd in (({"EggSurvey": pd.Series(4.0, eggs.index.index)}, 0.5), (None, 0.25)):
        model = StockModel(replace(stock, weights=weights))
        logliks.append(sf.loglik(model, model.data, parameters={"observation_sd[egg survey]": sd}))
    assert logliks[0].loglik == pytest.approx(logliks[1].loglik, abs=1e-8)
    assert any("SAM would ignore them" in warning for warning in logliks[0].warnings)


def rows(table, *first):
    return "".join(" ".join(map(str, [*first, *values])) + "\n" for values in table.to_numpy())


SPAN = f"{CVS.index[0]} {CVS.index[-1]}"
SHAPES = {
    "wide.csv": CVS.to_csv(),
    "european.csv": CVS.to_csv(sep=";", decimal=","),
    "from-r.txt": " ".join(f'"{age}"' for age in CVS) + "\n" + CVS.to_csv(sep=" ", header=False),
    "norwegian.csv": CVS.rename_axis("aar").to_csv(),
    "floats.csv": CVS.rename(columns=float).to_csv(),
    "long.csv": CVS.stack().rename("cv").to_csv(),
    "bare.dat": rows(CVS),
    "with-years.dat": CVS.to_csv(sep="\t", header=False),
    "with-effort.dat": rows(CVS, 1),
    "lowestoft.dat": f"CVs\n1 2\n{SPAN}\n1 5\n1\n{rows(CVS)}",
    "survey-like.dat": f"CVs\n101\nspring\n{SPAN}\n1 1 0 0.1\n1 5\n{rows(CVS, 1)}",
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_table_of_cvs_is_read_in_any_usual_shape(name, tmp_path):
    (tmp_path / name).write_text(SHAPES[name])
    (tmp_path / "model.toml").write_text(f'[surveys.spring]\ncvs = "{name}"')
    ours, theirs = (
        StockModel(DEMO, tmp_path / "model.toml"),
        StockModel(replace(DEMO, cvs={"spring": CVS}), {}),
    )
    pd.testing.assert_frame_equal(ours.data, theirs.data)


@pytest.mark.parametrize("name", ["wide.csv", "bare.dat", "lowestoft.dat", "survey-like.dat"])
def test_a_cv_that_is_not_positive_is_refused_at_its_line(name, tmp_path):
    lines = SHAPES[name].splitlines()
    lines[-3] = lines[-3].removesuffix(str(CVS.iloc[-3, -1])) + "0"
    (tmp_path / name).write_text("\n".join(lines))
    with pytest.raises(sf.InputError, match=f"{name}, line {len(lines) - 2}.*a cv must be positive"):
        StockModel(DEMO, {"surveys": {"spring": {"cvs": tmp_path / name}}})


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("catch,2000,1,0,", "a weight must be positive, and is 0"),
        ("catch,2000,1,,-0.2", "a cv must be positive, and is -0.2"),
        ("catch,2000,1,inf,", "inf"),
        ("catch,2000,1,high,", "high"),
        ("catch,2000,1,2,0.2", "both a weight and a cv"),
        ("sprung,2000,1,2,", "no fleet 'sprung'. Did you mean 'spring'"),
        ("catch,1900,1,2,", "catch has the years 1985-2024, and not 1900"),
        ("spring,2020,6,2,", "spring has the ages 1-5, and not 6"),
        ("spring,2020,,2,", "spring has the ages 1-5, and needs one"),
        ("catch,2000.5,1,2,", "not a year"),
        (",2000,1,2,", "fleet is missing"),
        ("Catch,1990,2,3,", "a second weight for year 1990, age 2"),
    ],
)
def test_a_weight_that_cannot_be_is_refused_at_its_line(row, message, tmp_path):
    write_stock(DEMO, tmp_path)
    (tmp_path / "weights.csv").write_text(
        f"fleet,year,age,weight,cv\ncatch,1990,2,4,\n\n{row}\ncatch,1991,2,4,"
    )
    with pytest.raises(sf.InputError, match=f"weights.csv, line 4.*{message}"):
        read_stock(tmp_path)


def fit_of(stock, **keywords):
    model = StockModel(stock, {})
    return sf.fit(model, model.data, **keywords)


def test_peels_and_leaving_out_equal_fits_of_the_shortened_weighted_stock():
    fit = fit_of(replace(DEMO, cvs={"spring": CVS}))
    surveys = [replace(survey, index=survey.index.iloc[:-2]) for survey in DEMO.surveys]
    peeled = replace(DEMO, catch=DEMO.catch.iloc[:-2], surveys=surveys, cvs={"spring": CVS.iloc[:-2]})
    assert sf.fisheries.retrospective(fit, peels=2).fits[2].loglik == pytest.approx(
        fit_of(peeled).loglik, abs=1e-4
    )
    alone = replace(DEMO, surveys=DEMO.surveys[:1], cvs={"spring": CVS})
    assert sf.fisheries.leave_out(fit).fits["autumn"].loglik == pytest.approx(fit_of(alone).loglik, abs=1e-4)


def test_residuals_and_simulations_allow_for_the_weights():
    noisy = SPRING * np.exp(np.random.default_rng(1).normal(0, 2.0, SPRING.shape))
    index = SPRING.where(CVS < 0.3, noisy)
    surveys = [replace(DEMO.surveys[0], index=index), *DEMO.surveys[1:]]
    fit = fit_of(replace(DEMO, surveys=surveys, weights={"spring": (0 * CVS + 1 / 64).where(CVS >= 0.3)}))
    residuals = sf.fisheries.residuals(fit).observations.query("fleet == 'spring'")["residual"]
    is_noisy = (CVS >= 0.3).stack()[
        list(zip(*map(residuals.index.get_level_values, ("year", "age")), strict=True))
    ]
    assert residuals.groupby(is_noisy.to_numpy()).std().between(0.75, 1.25).all()
    again = sf.fisheries.self_test(fit, runs=6).parameters.loc[SD]
    assert again["mean"] == pytest.approx(again["truth"], rel=0.1)
