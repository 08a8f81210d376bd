import re

import numpy as np
import pandas as pd
import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.results.coded_warnings import Code

CLEAN = walk_data(steps=14)
GAPS = CLEAN.assign(y=CLEAN.y.mask(CLEAN.year.isin([1983, 1987, 1988])))


def loglik(frame, model=None):
    return sf.loglik(model or Walk(), frame).loglik


@pytest.mark.parametrize(
    "form",
    [
        lambda frame: frame[::-1],
        lambda frame: frame.sample(frac=1, random_state=0).set_index("year"),
        lambda frame: frame.set_index("year").y,
        lambda frame: frame.rename(columns={"y": " Y", "year": "YEAR"}),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object).where(frame.notna(), None).assign(note="text"),
        lambda frame: frame.to_dict("list"),
    ],
)
def test_the_form_of_a_frame_does_not_matter(form):
    assert loglik(form(GAPS)) == loglik(GAPS)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(14) + 1980,
        np.arange(14) * 5,
        (2000 + np.arange(14) / 12).round(3),
        pd.date_range("2020-01-30", periods=14),
        pd.date_range("2020-01-31", periods=14, freq="ME"),
        pd.date_range("1990-07-01", periods=14, freq="12MS"),
        pd.date_range("2020-01-01", periods=14, freq="6h"),
        pd.date_range("2020-03-22", periods=14, tz="Europe/Oslo"),
        pd.bdate_range("2020-01-01", periods=14),
        pd.date_range("2020-01-25", periods=14).strftime("%Y%m%d").astype(int),
        [f"{year}-{(year + 1) % 100:02}" for year in range(2003, 2017)],
        pd.period_range("2020Q1", periods=14, freq="Q"),
        pd.date_range("2020-01-25", periods=14).strftime("%d/%m/%Y"),
    ],
    ids=lambda times: str(times[1]),
)
def test_a_skipped_time_is_a_missing_value(times):
    result = sf.loglik(Walk(), pd.DataFrame({"time": times, "y": GAPS.y}).dropna())
    assert result.loglik == loglik(GAPS)
    assert ["skip 3 step(s)" in warning for warning in result.warnings] == [True]


def test_irregular_times_get_a_warning():
    frame = CLEAN.assign(year=np.sqrt(np.arange(14)))
    assert "unevenly spaced in year" in sf.loglik(Walk(), frame).warnings[0]


@pytest.mark.parametrize(
    ("step", "parts"),
    [
        ("MS", {"month": "month"}),
        ("QS", {"quarter": "quarter"}),
        ("D", {"month": "month", "day": "day"}),
        ("D", {"day": "day_of_year"}),
    ],
)
def test_a_year_and_its_parts_make_a_date(step, parts):
    dates = pd.date_range("2019-12-25", periods=14, freq=step)
    frame = GAPS.assign(year=dates.year, **{name: getattr(dates, part) for name, part in parts.items()})
    assert loglik(frame.dropna()[::-1]) == loglik(GAPS)


def test_seasons_keep_their_order_and_must_not_go_back():
    frame = CLEAN.assign(year=1980 + np.arange(14) // 2, season=["wet", "dry"] * 7)
    assert loglik(frame) == loglik(CLEAN)
    with pytest.raises(sf.InputError, match="year goes back to 1985"):
        loglik(frame[::-1])


def test_empty_rows_before_a_diffuse_start_get_a_warning():
    assert "first 2 row(s) have no observations" in sf.loglik(Walk(), GAPS[7:]).warnings[0]


class Forced(Walk):
    def transition(self, x, row):
        return sf.Normal(x + row.push, self.level_sd)

    def observation(self, x, row):
        return {"y": sf.Normal(x + row.effort, self.error_sd)}


def test_a_covariate_may_be_missing_where_it_is_not_read():
    full = GAPS.assign(push=0.1, effort=0.2)
    sparse = full.assign(push=full.push.mask(full.year == 1980), effort=full.effort.where(full.y.notna()))
    for engine in ("ekf", "laplace", "guided"):
        ours, theirs = (sf.fit(Forced(), frame, engine=engine) for frame in (sparse, full))
        assert ours.loglik == theirs.loglik
    assert (
        sf.loglik(Forced(), sparse, engine="particle").loglik
        == sf.loglik(Forced(), full, engine="particle").loglik
    )


def changed(column, row, value):
    frame = CLEAN.assign(push=0.1, effort=0.2).astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (changed("push", 3, np.nan), r"'push' at year 1983: the value is missing.*row\.push"),
        (changed("effort", 2, np.inf), "'effort' at year 1982: the value is infinite"),
        (changed("y", 5, "1.2x"), "'y' at year 1985: '1.2x' is not a number"),
        (changed("y", 5, "n.d."), "'n.d.' is not a number. If it stands for a missing value, give --missing"),
        (changed("push", slice(None), "yes"), "For a ready-made model, write the column as numbers"),
        (changed("y", 5, -np.inf), "'y' at year 1985: -inf is not a finite number"),
        (changed("year", 5, 1984), "row 5: year 1984 appears twice"),
        (changed("year", 5, "198S"), "row 5: year is '198S', which is not a number"),
        (changed("year", 5, None), "row 5: year is missing"),
        (changed("y", slice(None), np.nan), "no observations"),
        (changed("y", 0, 0).assign(time=-CLEAN.year), "'year' and 'time' put the rows in different orders"),
        (changed("y", 0, 0).rename(columns={"effort": "efort"}), "no column 'effort'.*Did you mean 'efort'"),
        (CLEAN[:0], "no rows"),
        (CLEAN.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_bad_data_are_refused_at_their_place(frame, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fit(Forced(), frame)


@pytest.mark.parametrize("count", [-3, 2.5])
def test_a_count_must_be_one(count):
    with pytest.raises(sf.InputError, match=f"'y' at row 1: {count} is not a count"):
        sf.fit(sf.catalog.RickerPoisson(), pd.DataFrame({"y": [4, count, 5]}))


def test_the_users_frame_is_left_alone():
    frame = GAPS[::-1].copy()
    sf.fit(Walk(), frame)
    sf.simulate(Walk(), frame)
    pd.testing.assert_frame_equal(frame, GAPS[::-1])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.arange(1993, 1979, -1), "'Jahr' looks like time, and is out of order.*'year'"),
        (np.append(np.arange(1980, 1993), 1996.0), "'Jahr' looks like time, and has gaps"),
        (pd.date_range("2020-01-01", periods=14).strftime("%Y-%m-%d")[::-1], "out of order.*'date'"),
        (np.arange(1980, 1994), None),
        (np.arange(14)[::-1], None),
        (list("abcdefghijklmn"), None),
        ([[k] for k in range(14)], None),
    ],
)
def test_time_under_another_name_is_noticed_where_it_would_matter(times, message):
    result = sf.loglik(Walk(), CLEAN.drop(columns="year").assign(Jahr=times))
    assert len(result.warnings) == bool(message)
    assert not message or re.search(message, result.warnings[0])


def test_years_in_an_index_without_a_name_are_noticed():
    result = sf.loglik(Walk(), CLEAN.set_index("year").rename_axis(None)[::-1])
    assert "The index looks like time" in result.warnings[0]


def with_warning(frame, text):
    frame = frame.copy()
    frame.attrs["warnings"] = [text]
    return frame


@pytest.mark.parametrize(
    ("frame", "code"),
    [
        (CLEAN[::-1], Code.ROWS_REORDERED),
        (GAPS.dropna(), Code.SKIPPED_STEPS),
        (GAPS.dropna().assign(site="a").set_index(["site", "year"]), Code.SKIPPED_STEPS),
        (CLEAN.assign(year=np.sqrt(np.arange(14))), Code.UNEVEN_STEPS),
        (CLEAN.assign(year=list("abcdefghijklmn")), Code.UNCLEAR_TIME),
        (CLEAN.rename(columns={"year": "Jahr"})[::-1], Code.UNCLEAR_TIME),
        (with_warning(CLEAN, "The gauge was moved."), Code.OTHER),
    ],
)
def test_a_warning_about_the_data_has_its_code(frame, code):
    assert [warning.code for warning in sf.loglik(Walk(), frame).warnings] == [code]
