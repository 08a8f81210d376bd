"""Times in the ways that people write them. Each must give the steps, and the forecast, of the calendar."""

import re

import numpy as np
import pandas as pd
import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.results.coded_warnings import Code

STEPS = 30
VALUES = {"level_sd": 0.5, "error_sd": 0.5}
ABSENT = [9, 10, 11, 12, 20]
KEPT = np.setdiff1d(np.arange(STEPS), ABSENT)
Y = walk_data(STEPS).y.to_numpy()

MONTHS = pd.date_range("1999-01-01", periods=STEPS + 3, freq="MS")
QUARTERS = pd.date_range("1996-04-01", periods=STEPS + 3, freq="QS")
WEEKS = pd.date_range("2020-09-07", periods=STEPS + 3, freq="W-MON")  # 2020 has 53
DAYS = pd.date_range("2020-12-18", periods=STEPS + 3)
QUARTER_HOURS = pd.date_range("2021-01-01 07:15", periods=STEPS + 3, freq="15min")
GERMAN = "Jan Feb Mrz Apr Mai Jun Jul Aug Sep Okt Nov Dez".split()  # noqa: SIM905


def exact_loglik(y):
    """The local level's, by its Kalman filter, with a flat first state."""
    level, variance, total = y[0], VALUES["error_sd"] ** 2, 0.0
    for value in y[1:]:
        variance += VALUES["level_sd"] ** 2
        if not np.isnan(value):
            spread = variance + VALUES["error_sd"] ** 2
            total -= (np.log(2 * np.pi * spread) + (value - level) ** 2 / spread) / 2
            level, variance = level + variance / spread * (value - level), variance - variance**2 / spread
    return total


WITH_GAPS = exact_loglik(np.where(np.isin(np.arange(STEPS), ABSENT), np.nan, Y))
ROW_BY_ROW = exact_loglik(Y[KEPT])


def table(times, name="time", **attrs):
    frame = pd.DataFrame({name: pd.Index(times)[KEPT], "y": Y[KEPT]})
    frame.attrs = attrs
    return frame


def fitted(frame):
    return sf.fit(Walk(), frame, fix=VALUES)


def forecast_times(fit, future=3):
    return sf.forecast(fit, future).states["x"].index


def written(dates, form):
    """By strftime, with %q for the quarter."""
    return [date.strftime(form.replace("%q", str(date.quarter))) for date in dates]


def said(result, code):
    return " ".join(warning for warning in result.warnings if warning.code is code)


SPELLINGS = {
    "month": (
        MONTHS,
        "%b-%y|%b %Y|%B %Y|%y-%b|%Y-%m|%Y/%m|%m/%Y|%m/%y|%YM%m|%Y %b|%d/%m/%Y|%m/%d/%Y|%d.%m.%y|%m/%d/%y"
        "|%d-%b-%y|%Y%m|%Y.%m|%m.%Y|%y%m|%Y%m%d|%d%m%Y|%b%y|%b '%y|%Y-%-m|%Y%-m|%Y.%-m|%-d/%-m/%Y 0:00",
    ),
    "quarter": (QUARTERS, "%YQ%q|%Y Q%q|%Y-Q%q|Q%q %Y|Q%q-%y|%qQ%y|%Yq%q|%Y%q|%Y.%q|%Y-%q|%YK%q|%b-%y|%Y%m"),
    "week": (WEEKS, "%G-W%V|%GW%V|%G-W%V-1|W%V %G|%G%V|%G.%V|%G-%V|Week %-V, %G|%d/%m/%y"),
    "date": (
        DAYS,
        "%d/%m/%y|%m/%d/%y|%d/%m/%y %H:%M|%m/%d/%y %I:%M %p|%d.%m.%Y|%d %b %y|%a %d %B %Y|%B %-d, %Y|%Y/%m/%d"
        "|%y%m%d|%d%m%y|%Y%j|%Y-%j|%Y.%j|%Y%m%d%H|%Y-%m-%dT%H:%M:%S.%f|%d%b%Y|%Y%m%d %H:%M|%Y-%m-%dT%H"
        "|%b %d,%Y",
    ),
}


@pytest.mark.parametrize(
    ("name", "form"), [(name, form) for name, (_, forms) in SPELLINGS.items() for form in forms.split("|")]
)
def test_a_spelling_of_the_calendar_gives_its_dates(tmp_path, name, form):
    dates = SPELLINGS[name][0]
    texts = written(dates, form)
    table(texts, name).to_csv(tmp_path / "data.csv", index=False)
    fit = fitted(sf.read_table(tmp_path / "data.csv"))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert fit.states["x"].index.tolist() == dates[:STEPS].tolist()
    assert forecast_times(fit).tolist() == dates[STEPS:].tolist()
    # The future may be written in the same way, though so few times would be ambiguous alone.
    assert forecast_times(fit, pd.DataFrame({name: texts[-2:]})).tolist() == dates[STEPS:].tolist()


@pytest.mark.parametrize("name", ["Month", "Year-Month", "yearmon", "SampleDate", "period", "DATE_TIME"])
def test_a_usual_header_is_the_time(name):
    assert fitted(table(written(MONTHS, "%Y-%m"), name)).loglik == pytest.approx(WITH_GAPS)


def test_a_column_that_only_may_be_the_time_is_not_if_it_repeats_or_is_a_covariate():
    class Seasonal(Walk):
        def observation(self, x, row):
            return {"y": sf.Normal(x + 0 * row.month, self.error_sd)}

    assert fitted(table(np.arange(STEPS), "month")).loglik == pytest.approx(WITH_GAPS)
    assert fitted(table(MONTHS.month, "month")).loglik == pytest.approx(ROW_BY_ROW)
    assert fitted(table(np.arange(STEPS), "run time")).loglik == pytest.approx(ROW_BY_ROW)
    fit = sf.fit(Seasonal(), table(np.arange(STEPS), "month"), fix=VALUES)
    assert fit.loglik == pytest.approx(ROW_BY_ROW)


@pytest.mark.parametrize(
    ("dates", "parts"),
    [
        (MONTHS, {"year": "%Y", "month": "%B"}),
        (MONTHS, {"Yr": "%y", "Month": "%m"}),
        (MONTHS, {"year": "%Y", "month": "%b-%y"}),
        (QUARTERS, {"year": "%Y", "qtr": "Q%q"}),
        (WEEKS, {"year": "%G", "week": "%V"}),
        (QUARTER_HOURS + pd.Timedelta(hours=12), {"date": "%Y-%m-%d", "time": "%H:%M"}),
        (QUARTER_HOURS + pd.Timedelta(hours=12), {"date": "%d %b %Y", "time": "%H%M"}),
        (DAYS, {"date": "%Y-%m-%d", "time": "08:%y"}),
        (pd.date_range("2020-12-31 06:00", periods=STEPS, freq="h"), {"date": "%Y%m%d", "hour": "%H"}),
    ],
)
def test_a_time_may_be_spread_over_columns(tmp_path, dates, parts):
    frame = pd.DataFrame({name: written(dates[KEPT], form) for name, form in parts.items()} | {"y": Y[KEPT]})
    frame[::-1].to_csv(tmp_path / "data.csv", index=False)
    fit = fitted(sf.read_table(tmp_path / "data.csv"))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert fit.states["x"].index.tolist() == dates[:STEPS].tolist()


@pytest.mark.parametrize("name", ["hour", "time"])
def test_the_hours_of_a_day_may_run_to_24(name):
    hours = np.arange(STEPS + 2)
    frame = pd.DataFrame({"date": written(DAYS[hours // 24], "%F"), name: hours % 24 + 1})
    fit = fitted(frame.iloc[KEPT].assign(y=Y[KEPT]))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert forecast_times(fit, frame[STEPS:]).tolist() == (DAYS[0] + pd.to_timedelta([31, 32], "h")).tolist()


@pytest.mark.parametrize(
    "parts",
    [
        {"year": 2001 + np.arange(STEPS) // 12, "month": written(MONTHS[3:], "%b")},
        {
            "year": (weeks := pd.date_range("2018-09-03", periods=STEPS, freq="7D")).year,
            "week": written(weeks, "%V"),
        },
    ],
)
def test_a_year_may_begin_part_of_the_way_through_the_calendars(parts):
    fit = fitted(pd.DataFrame(parts | {"y": Y}).iloc[KEPT])
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert "again within one year" in said(fit, Code.READING_ASSUMED)


def test_weeks_that_are_not_the_calendars_keep_their_order():
    steps = np.arange(STEPS)
    for frame in (
        table(2001 + 0 * steps, "year").assign(month=KEPT // 4 + 1, week=KEPT % 4 + 1),
        table([f"{2014 + (k + 39) // 53}-W{(k + 39) % 53 + 1}" for k in steps]),
    ):
        fit = fitted(frame)
        assert fit.loglik == pytest.approx(ROW_BY_ROW) and said(fit, Code.UNCLEAR_TIME)


def test_dates_without_a_time_of_day_have_a_step_of_whole_days():
    twice_a_week = pd.bdate_range("2021-01-04", periods=STEPS, freq="C", weekmask="Mon Thu")
    days = np.busday_count("2021-01-04", twice_a_week.to_numpy("datetime64[D]"))
    fit = fitted(pd.DataFrame({"date": twice_a_week, "y": Y}))
    assert fit.loglik == pytest.approx(exact_loglik(pd.Series(Y, days).reindex(range(days[-1] + 1)).values))
    drifting = DAYS[0] + pd.to_timedelta(10 * np.arange(STEPS) + np.arange(STEPS) % 2, unit="D")
    fit = fitted(table(drifting))
    assert fit.loglik == pytest.approx(WITH_GAPS) and "10 days" in " ".join(fit.warnings)
    assert forecast_times(fit).is_normalized


def test_mondays_are_a_week_apart_and_not_five_working_days():
    frame = pd.DataFrame({"date": WEEKS[[*range(10), 30, 31]], "y": Y[:12]})
    assert "a step of one week" in said(fitted(frame), Code.SKIPPED_STEPS)


def test_the_future_may_start_a_count_or_a_clock_again():
    for name, times, future in [
        ("month", range(1, 13), [1, 2]),
        ("time", [f"{hour}:00" for hour in range(12, 24)], ["0:00", "1:00"]),
    ]:
        fit = fitted(pd.DataFrame({name: times, "y": Y[:12]}))
        assert forecast_times(fit, pd.DataFrame({name: future})).equals(forecast_times(fit, 2))


def test_years_from_the_start_of_a_study_forecast_and_draw(tmp_path):
    fit = fitted(
        pd.DataFrame({"year": np.arange(24) // 12 + 1, "month": np.arange(24) % 12 + 1, "y": Y[:24]})
    )
    assert len(forecast_times(fit, pd.DataFrame({"year": [3, 3], "month": [1, 2]}))) == 2
    assert (fit.save(tmp_path) / "report.html").exists()


@pytest.mark.parametrize("scale", [0.003, 1, 400])
def test_the_step_that_a_warning_suggests_can_be_used(scale):
    numbers = scale * np.random.default_rng(0).uniform(1, 5, STEPS).cumsum()
    for times in (numbers, pd.Timestamp("2001") + pd.to_timedelta(numbers, unit="h")):
        step = re.search(r"--time-step (\S+)", said(fitted(table(times)), Code.UNEVEN_STEPS))[1]
        assert said(fitted(table(times, time_step=step)), Code.SKIPPED_STEPS)


def test_a_step_in_months_counts_a_column_of_months():
    assert fitted(table(np.arange(STEPS), "month", time_step="month")).loglik == pytest.approx(WITH_GAPS)
    with pytest.raises(sf.InputError, match="the time step must be one too"):
        fitted(table(np.arange(STEPS), time_step="month"))


def test_a_year_and_a_month_can_be_the_future_too():
    fit = fitted(table(MONTHS.year, "year").assign(month=MONTHS.month[KEPT]))
    future = pd.DataFrame({"year": [2001], "month": [9]})
    assert forecast_times(fit, future).tolist() == MONTHS[STEPS:].tolist()


def test_months_may_have_the_names_of_another_language():
    fit = fitted(table([f"{GERMAN[date.month - 1]} {date.year}" for date in MONTHS]))
    assert fit.states["x"].index.tolist() == MONTHS[:STEPS].tolist()


@pytest.mark.parametrize("first", [1949, 1960, 1985, 2004])
def test_years_of_two_digits_stay_in_order_in_any_century(first):
    dates = pd.date_range(f"{first}-06-15", periods=STEPS, freq=pd.DateOffset(years=1))
    assert fitted(table(written(dates, "%d/%m/%y"))).states["x"].index.tolist() == dates.tolist()


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), np.roll(np.arange(25), 13)])
def test_years_pass_from_99_to_00(order):
    fit = fitted(table(np.arange(1985, 2015) % 100, "year").iloc[order])
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert "'%y'" in said(fit, Code.READING_ASSUMED)
    assert forecast_times(fit, pd.DataFrame({"year": [16]})).tolist() == [2015, 2016]


@pytest.mark.parametrize(
    "times",
    [
        np.array(written(QUARTER_HOURS, "%H%M")).astype(int),
        written(QUARTER_HOURS, "%H%M"),
        written(QUARTER_HOURS, "%H:%M"),
        written(QUARTER_HOURS + pd.Timedelta(hours=12), "%H:%M:%S"),
        written(QUARTER_HOURS + pd.Timedelta(hours=12), "%H%M"),
        written(QUARTER_HOURS, "%I:%M %p"),
        [f"{2 * k}:00:00" for k in range(STEPS)],
        written(pd.date_range("2018-12-03", periods=STEPS, freq="W-MON"), "%Y-%W"),
        written(pd.date_range("2020-11-01", periods=STEPS, freq="W-SUN"), "%Y-W%U"),
        DAYS.day_of_year,
        WEEKS.isocalendar().week.to_numpy(dtype=int),
        (MONTHS - pd.Timestamp("1899-12-30")).days,
    ],
    ids=lambda times: str(times[-1]),
)
def test_a_clock_or_a_count_that_starts_again_skips_only_what_is_absent(times):
    assert fitted(table(times, "date")).loglik == pytest.approx(WITH_GAPS)


@pytest.mark.parametrize(
    "times",
    [
        np.r_[1:16, 101:116],
        np.r_[145:160, 200:215],
        np.r_[1945:1960, 2000:2015],
        np.r_[1981:1985, 1991:1995, 2001:2005, 2011:2015, 2021:2025, 2031:2035, 2041:2045, 2051:2053],
        np.r_[1:20, 60:71],
        np.r_[16:31, 1:16],
    ],
)
@pytest.mark.parametrize("name", ["time", "year"])
def test_plain_numbers_are_no_code(times, name):
    index = fitted(pd.DataFrame({name: times, "y": Y})).states["x"].index
    assert index.tolist() == list(range(times.min(), times.max() + 1))


def test_a_panel_whose_groups_begin_at_different_times_does_not_start_again():
    frame = pd.DataFrame({"site": list("aaabbb"), "age": [10, 11, 12, 1, 2, 3], "y": Y[:6]})
    panel = frame.set_index(["site", "age"])
    assert fitted(panel).states["x"].index.equals(panel.index)


def test_a_mass_of_skipped_steps_names_the_doubt_and_the_flags():
    times = np.array([100 * block + step for block in range(1, 4) for step in range(61, 71)])
    doubt = said(fitted(pd.DataFrame({"time": times, "y": Y})), Code.SKIPPED_STEPS)
    assert re.search("more than the 30 that have a row.*--time-format.*--time-step", doubt)


@pytest.mark.parametrize(
    ("times", "doubt"),
    [
        (written(DAYS + pd.Timedelta(days=30), "%b-%d"), "seem to lack their year"),
        (written(DAYS + pd.Timedelta(days=30), "%d/%m"), "seem to lack their year"),
        ([f"{1 + k * 5 % 12}/{1 + k * k % 11}/{2001 + k % 7}" for k in range(STEPS)], "can be read as"),
        ([f"visit {k}" for k in range(STEPS)], "are not clear dates"),
    ],
)
def test_dates_in_doubt_keep_their_order_and_say_so(times, doubt):
    fit = fitted(table(times))
    assert fit.loglik == pytest.approx(ROW_BY_ROW)
    assert re.search(f"{doubt}.*2024-01-31", said(fit, Code.UNCLEAR_TIME))
    assert ("--time-format" in said(fit, Code.UNCLEAR_TIME)) == ("year" not in doubt)


def test_the_other_reading_of_ambiguous_dates_can_be_asked_for_as_the_warning_says():
    frame = pd.DataFrame({"date": [f"01/{k:02}/2001" for k in range(1, 13)], "y": Y[:12]})
    fit = fitted(frame)
    assert fit.states["x"].index[-1] == pd.Timestamp("2001-12-01")
    frame.attrs["time_format"] = re.search('--time-format "(.*?)"', said(fit, Code.READING_ASSUMED))[1]
    fit = fitted(frame)
    assert fit.states["x"].index[-1] == pd.Timestamp("2001-01-12")
    assert not fit.warnings


@pytest.mark.parametrize(
    ("step", "days"), [("MS", 4), ("QS", 12), ("YS", 40), ("W", 1), ("2W", 2), ("D", 0.1), ("B", 0.1)]
)
@pytest.mark.parametrize("seed", range(5))
def test_visits_may_drift(step, days, seed):
    rng = np.random.default_rng(seed)
    due = pd.date_range("2001-01-01 12:00", periods=STEPS + 1, freq=step)
    visits = due + pd.to_timedelta(rng.uniform(-days, days, STEPS + 1), unit="D").round(
        "D" if days >= 1 else "min"
    )
    fit = fitted(table(visits))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert "only about" in said(fit, Code.READING_ASSUMED)
    assert abs(forecast_times(fit, 1)[0] - due[-1]) <= pd.Timedelta(days=days + 3 * (days > 3))


@pytest.mark.parametrize("rows", [3, 4, 6, 12])
def test_irregular_times_seldom_pass_for_steps(rows):
    passed = 0
    for seed in range(50):
        days = np.random.default_rng(seed).uniform(10, 200, rows).cumsum()
        for times in (days, pd.Timestamp("2001") + pd.to_timedelta(days, unit="D")):
            result = sf.loglik(Walk(), pd.DataFrame({"time": times, "y": Y[:rows]}))
            passed += not said(result, Code.UNEVEN_STEPS)
    assert passed <= 6


def test_the_first_days_of_months_as_decimal_years_are_months():
    years = MONTHS.year + (MONTHS.day_of_year - 1) / (365 + MONTHS.is_leap_year)
    fit = fitted(table(years))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    np.testing.assert_allclose(forecast_times(fit), years[STEPS:], atol=0.01)


def test_the_sites_of_a_panel_may_be_visited_on_different_days():
    sites = {"a": table(MONTHS), "b": table(MONTHS + pd.Timedelta(days=2))}
    fit = fitted(pd.concat(sites, names=["site"]).droplevel(1).set_index("time", append=True))
    assert fit.loglik == pytest.approx(2 * WITH_GAPS)
    assert forecast_times(fit, 1).tolist() == [("a", MONTHS[STEPS]), ("b", pd.Timestamp("2001-07-03"))]


def calendar(start, step, zone=None):
    return pd.date_range(start, periods=STEPS + 3, freq=step, tz=zone)


@pytest.mark.parametrize(
    "times",
    [
        *(calendar(start, "D", "Europe/Oslo") for start in ("2021-03-10", "2021-02-26", "2021-10-21 09:00")),
        calendar("2020-09-06", "W-SUN", "America/New_York"),
        calendar("2021-01-03", "W-SUN", "Europe/London"),
        calendar("2021-03-10", "B", "Europe/Oslo"),
        calendar("2020-01-01", "MS", "Australia/Sydney"),
        calendar("2021-10-30 12:00", "h", "Europe/Oslo"),
        calendar("2021-03-26 19:00", "h", "Europe/Oslo"),
        calendar("2021-03-24", "6h").tz_localize("Europe/Oslo"),
        calendar("2021-03-10", "24h", "UTC").tz_convert("Europe/Oslo"),
        calendar("2020-01-01", "28D"),
        calendar("2020-01-01", "SMS"),
        calendar("2020-01-15", "SME"),
        pd.DatetimeIndex([pd.Timestamp("2018-09-30") + pd.DateOffset(months=k) for k in range(STEPS + 3)]),
        calendar("2020-01-01", "B").to_period("D"),
        *(calendar("2020-01-01", step).to_period() for step in ("D", "W", "ME", "QE-NOV", "YE", "h")),
        pd.period_range("1500", periods=STEPS + 3, freq="Y"),
        pd.timedelta_range("0s", periods=STEPS + 3, freq="250ms"),
        *((2001 + (np.arange(STEPS + 3) + shift) / 12).round(2) for shift in (0, 5)),
        *((2001 + (np.arange(STEPS + 3) + shift) / 12).round(3) for shift in (0, 0.5)),
        (2001 + np.arange(STEPS + 3) / 52).round(3),
        (np.arange(STEPS + 3) * 0.08).round(2),
    ],
    ids=lambda times: str(times[1]),
)
def test_gaps_and_forecasts_follow_the_calendar(times):
    fit = fitted(table(times).set_index("time"))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert [warning.code for warning in fit.warnings] == [Code.SKIPPED_STEPS]
    assert fit.states["x"].index.tolist() == times[:STEPS].tolist()
    assert forecast_times(fit).tolist() == times[STEPS:].tolist()
    assert forecast_times(fit, pd.DataFrame({"time": times[-1:]})).tolist() == times[STEPS:].tolist()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_periods_of_working_days_step_like_the_same_dates():
    try:
        periods = pd.period_range("2020-01-01", periods=STEPS + 3, freq="B")
    except ValueError:
        pytest.skip("this pandas has no periods of working days")
    fit = fitted(table(periods))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    assert forecast_times(fit).tolist() == periods[STEPS:].tolist()


@pytest.mark.parametrize("form", ["%F %T%z", "%FT%T%z", "%F %H:%M %Z", "%d/%m/%Y %H:%M %z"])
@pytest.mark.parametrize("ending", ["00", ":00", ""])
@pytest.mark.parametrize(("start", "step"), [("2021-03-10", "D"), ("2021-10-30 12:00", "h"), ("2020", "MS")])
def test_offsets_in_text_may_change(form, ending, start, step):
    dates = calendar(start, step, "Europe/Oslo")
    texts = [re.sub(r"(?<=\+0\d)00$", ending, text) for text in written(dates, form)]
    fit = fitted(table(texts))
    assert fit.loglik == pytest.approx(WITH_GAPS)
    expected = dates[STEPS:] if step == "h" else dates[STEPS:].tz_localize(None)
    assert forecast_times(fit).tolist() == expected.tolist()
    assert forecast_times(fit, pd.DataFrame({"time": texts[-1:]})).tolist() == expected.tolist()


def test_a_named_step_places_any_date_in_its_month():
    days = np.random.default_rng(0).integers(0, 28, STEPS + 3)
    frame = table(MONTHS + pd.to_timedelta(days, unit="D"))
    assert "--time-step day" in said(fitted(frame), Code.UNEVEN_STEPS)
    frame.attrs["time_step"] = "day"
    assert not said(fitted(frame), Code.UNEVEN_STEPS)
    frame.attrs["time_step"] = "month"
    assert fitted(frame).loglik == pytest.approx(WITH_GAPS)
    assert forecast_times(fitted(frame)).to_period("M").equals(MONTHS[STEPS:].to_period("M").rename("time"))
    assert fitted(sf.simulate(Walk(), frame, seed=0).data).states["x"].index.size == STEPS
    frame.attrs["time_step"] = "quarter"
    with pytest.raises(sf.InputError, match=r"row 1: time 1999-02-.* is in the same step of 3 months"):
        fitted(frame)


def test_a_named_step_may_be_shorter_than_every_gap_or_be_the_row():
    every_other = np.full(2 * STEPS - 1, np.nan)
    every_other[2 * KEPT] = Y[KEPT]
    for times, step in [(2 * np.arange(STEPS), 1), (np.arange(STEPS), "1/2"), (WEEKS, "84 hours")]:
        assert fitted(table(times, time_step=step)).loglik == pytest.approx(exact_loglik(every_other))
    fit = fitted(table(MONTHS, time_step="row"))
    assert fit.loglik == pytest.approx(ROW_BY_ROW)
    assert not fit.warnings and not sf.forecast(fit, 2).warnings


def test_a_named_column_and_format_are_obeyed():
    assert fitted(table(200101 + np.arange(STEPS), "n", time="N")).loglik == pytest.approx(WITH_GAPS)
    fit = fitted(table(written(MONTHS, "%m|%y"), "Monat", time="Monat", time_format="%m|%y"))
    assert fit.states["x"].index.tolist() == MONTHS[:STEPS].tolist()
    frame = pd.DataFrame({"time": [200111, 200112, 200201], "y": Y[:3]})
    frame.attrs = {"time_format": "number", "time_step": 1}
    assert forecast_times(fitted(frame), 1).tolist() == [200202]


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"time": "Jahr"}, "no column 'Jahr', which is named as the time"),
        ({"time_format": "%d/%m/%Y"}, "row 0: time is '1999-01', which is not a time in the format"),
        ({"time_format": "%Y-%K"}, "has %K, which is not one of"),
        ({"time_format": "%d-%m"}, "needs a year"),
        ({"time_format": "%Y-%Y"}, "twice"),
        ({"time_format": "yyyy-mm"}, "must be number, or have codes"),
        *(({"time_step": step}, "must be a positive number") for step in ("moon", 0, -1, "1.5 months", "s")),
        ({"time_step": 2}, "cannot have a step of 2"),
    ],
)
def test_a_wrong_setting_is_refused(attrs, message):
    with pytest.raises(sf.InputError, match=message):
        fitted(table(written(MONTHS, "%Y-%m"), **attrs))


def test_a_future_off_the_datas_steps_is_said_to_be_uneven():
    found = sf.forecast(fitted(table(5 * np.arange(STEPS))), pd.DataFrame({"time": [151]}))
    assert said(found, Code.UNEVEN_STEPS)
