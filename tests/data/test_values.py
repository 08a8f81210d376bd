"""Covariates that are text, and numbers that stand for missing values."""

import numpy as np
import pandas as pd
import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.results.coded_warnings import Code

GRADES = np.array(["A", "B", "none", "B", "C"] * 4)
DATA = walk_data(20).assign(quality=GRADES)


class Shifted(Walk):
    def __init__(self, shift):
        self.shift = shift

    def observation(self, x, row):
        return {"y": sf.Normal(x + self.shift(row), self.error_sd)}


@pytest.mark.parametrize(
    ("shift", "expected"),
    [
        (lambda row: row.quality == "B", GRADES == "B"),
        (lambda row: sf.where("B" != row["Quality"], 2.0, 0.0), 2 * (GRADES != "B")),  # noqa: SIM300
        (lambda row: np.isin(row.quality, ["C", "none"]), np.isin(GRADES, ["C", "none"])),
        (lambda row: np.isin(row.quality, ["A"], invert=True), GRADES != "A"),
        (lambda row: (row.quality == np.array(["B", "A"])) @ [1, 3], (GRADES == "B") + 3 * (GRADES == "A")),
        (lambda row: (np.array(["B", "A"]) == row.quality) @ [1, 3], (GRADES == "B") + 3 * (GRADES == "A")),
        (lambda row: (row[["quality", "quality"]] == "C").sum(), 2 * (GRADES == "C")),
    ],
)
@pytest.mark.parametrize("kind", [object, "category"])
def test_a_model_can_compare_text(shift, expected, kind):
    found = sf.loglik(Shifted(shift), DATA.astype({"quality": kind}))
    assert found.loglik == pytest.approx(sf.loglik(Walk(), DATA.assign(y=DATA.y - expected)).loglik)
    assert not found.warnings


@pytest.mark.parametrize("labels", [("NA", "EU"), ("01", "02"), ("TRUE", "FALSE"), ("F", "T"), ("1.50", "2")])
def test_a_model_compares_what_the_file_has_written(tmp_path, labels):
    DATA.assign(quality=list(labels) * 10).to_csv(tmp_path / "data.csv", index=False)
    found = sf.loglik(
        Shifted(lambda row: row.quality == labels[0]), sf.read_table(tmp_path / "data.csv")[::-1]
    )
    assert found.loglik == pytest.approx(sf.loglik(Walk(), DATA.assign(y=DATA.y - [1, 0] * 10)).loglik)


def test_the_futures_groups_are_matched_as_they_were_written(tmp_path):
    (tmp_path / "data.csv").write_text("site,year,y\n01,1,5\n01,2,6\n02,1,7\n02,2,9\n")
    (tmp_path / "future.csv").write_text("site,year\n01,3\n02,3\n")
    fit = sf.fit(
        Walk(), sf.read_table(tmp_path / "data.csv").set_index(["site", "year"]), fix={"level_sd": 1}
    )
    found = sf.forecast(fit, sf.read_table(tmp_path / "future.csv"))
    assert found.states["x"].index.tolist() == [("01", 3), ("02", 3)]


def test_text_lasts_through_a_simulation_and_into_a_forecast():
    model = Shifted(lambda row: 100 * (row.quality == "B"))
    data = sf.simulate(model, DATA, first_state=0.0, seed=1).data
    assert data.quality.tolist() == GRADES.tolist()
    future = pd.DataFrame({"quality": ["new", "B"]})
    found = sf.forecast(sf.fit(model, data), future).observations["y"].estimate
    assert found.diff().iloc[1] == pytest.approx(100, abs=0.5)


def test_a_groups_label_can_be_compared():
    panel = pd.concat({"north": DATA, "south": DATA.assign(y=DATA.y + 5)}, names=["site"])
    panel = panel.droplevel(1).set_index("year", append=True)
    states = sf.fit(Shifted(lambda row: 5 * (row.site == "south")), panel).states["x"].estimate
    np.testing.assert_allclose(states["north"], states["south"], atol=1e-8)


def test_a_label_that_no_row_has_gets_a_warning():
    (warning,) = sf.loglik(Shifted(lambda row: row.quality == "b"), DATA).warnings
    assert "with 'b', which no row has. Did you mean 'B'?" in warning


@pytest.mark.parametrize(
    ("shift", "quality", "message"),
    [
        (lambda row: row.quality == "B", [None, *GRADES[1:]], "'quality' at year 1980: the value is missing"),
        (lambda row: row.quality == "B", ["NA", *GRADES[1:]], "'quality' at year 1980: the value is missing"),
        (lambda row: row.quality, GRADES, r"can compare text, as in row\['quality'\] == 'A'"),
        (lambda row: (row.quality == "B") + row.quality, GRADES, "also uses it as a number"),
        (lambda row: (row.quality == "B") + (row.quality > 1), GRADES, "also uses it as a number"),
        (lambda row: row.y == "B", GRADES, "also uses it as a number"),
        (lambda row: row.quality + 1 == "B", GRADES, "only with a column itself"),
        (lambda row: row.quality < "B", GRADES, "expected a number, and got 'B'"),
    ],
)
def test_text_that_cannot_be_used_is_refused(shift, quality, message):
    with pytest.raises(sf.InputError, match=message):
        sf.loglik(Shifted(shift), DATA.assign(quality=quality))


def test_logical_values_may_be_text_in_a_frame():
    model, flags = Shifted(lambda row: row.wet), GRADES == "B"
    as_text = DATA.assign(wet=np.where(flags, "TRUE", "FALSE"))
    assert sf.loglik(model, as_text).loglik == sf.loglik(model, DATA.assign(wet=flags)).loglik


def doubts(values, model=None, column="y"):
    frame = walk_data(len(values)).assign(**{column: values})
    return [x for x in sf.loglik(model or Walk(), frame).warnings if x.code is Code.DATA_DOUBTFUL]


@pytest.mark.parametrize("code", [-9, -99, -999, -9999, 9999, 99999, -99.9, 999.9, -32768, -1, 1e20])
def test_a_code_far_from_the_rest_gets_a_warning(code):
    (warning,) = doubts([103, code, 98, 120, code, np.nan, 87])
    assert f"'y' is {code:.10g} in 2 row(s), first at year 1981" in warning
    assert f"--missing {code:.10g} " in warning


def test_each_code_is_named_and_so_is_one_in_a_covariate():
    assert len(doubts([-999, -99, 9999, 3, 4, 5])) == 3
    assert doubts([0, 500, -9, 20, 40], Shifted(lambda row: row.effort), "effort")


@pytest.mark.parametrize(
    "values", [[-9, -7, 2, 5], [99, 80, 60, 93], [999, 1200, 800, 950], [-1, 1, 1, 1], [-1, 0, 1, 2]]
)
def test_a_number_among_its_kind_is_no_code(values):
    assert not doubts(values)


def test_a_code_that_is_no_count_is_refused_with_the_flag():
    with pytest.raises(sf.InputError, match=r"-9 is not a count.*--missing -9 "):
        sf.fit(sf.catalog.RickerPoisson(), pd.DataFrame({"y": [4, -9, 5]}))
