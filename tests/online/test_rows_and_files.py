"""What a filter does with the rows that it is given, and with its copies and files."""

import copy
import datetime
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from discrete_models import Regimes
from support import Walk, walk_data
from tracking import Radar, track

import ssfilter as sf


class Survey(Walk):
    """Each count has an effort and a gear, and a second sensor has an sd of its own in each row."""

    def initial(self, row):
        return sf.Normal(2.0, 1.0)

    def observation(self, x, row):
        rate = row.effort * np.exp(x) * sf.where(row.gear == "trawl", 2.0, 1.0)
        return {"count": sf.Poisson(rate), "sonar": sf.Normal(x, row.sonar_sd)}


class Pushed(Walk):
    def transition(self, x, row):
        return sf.Normal(x + row.push, self.level_sd)


GOOD = {"count": 7, "effort": 1.0, "gear": "trawl"}


def started(model, data, engine=None, **options):
    tracker = sf.Filter(model, engine, **options)
    for row in data.to_dict("records"):
        tracker.update(**row)
    return tracker


@pytest.mark.parametrize("engine", ["ekf", "particle", "grid"])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        (GOOD | {"cuont": 3}, "no column 'cuont'. Did you mean 'count'"),
        (GOOD | {"Timestamp": 3}, "If 'Timestamp' is the row's time, give it as time="),
        (GOOD | {"count": 2.5}, "At time 3: Column 'count' at this row: 2.5 is not a count"),
        (GOOD | {"count": "many"}, "'many', which is not a number"),
        (GOOD | {"count": [1, 2]}, "not a number"),
        (GOOD | {"count": np.inf}, "inf is not a count"),
        (GOOD | {"effort": None}, "'effort' at this row: the value is missing"),
        (GOOD | {"gear": np.nan}, "'gear' at this row: the value is missing"),
        ({"sonar": 1.0}, "'sonar_sd' at this row: the value is missing"),
        ({"sonar": 1.0, "sonar_sd": -1.0}, "sd -1, and"),
        (GOOD | {"time": 1}, "before the last one, 2"),
        (GOOD | {"time": 2}, "'count' already has a value in this step"),
        (GOOD | {"time": np.nan}, "time must be"),
        (GOOD | {"time": "2020-01-01"}, "not of the same kind"),
        (GOOD | {"time": 1e12}, "the limit is"),
        (GOOD | {"effort": 0.0}, "At time 3"),
    ],
)
def test_a_bad_row_is_an_error_that_changes_nothing(engine, row, message):
    tracker = sf.Filter(Survey(), engine, **{"particles": 1000} if engine == "particle" else {})
    tracker.update(time=1, **GOOD)
    tracker.update(time=2, **GOOD, sonar=1.5, sonar_sd=0.3)
    untouched = tracker.copy()
    with pytest.raises(sf.InputError, match=message):
        tracker.update(**{"time": 3} | row)
    assert tracker.time == 2 and not tracker.warnings
    assert tracker.update(**GOOD).loglik == untouched.update(**GOOD).loglik


def test_values_are_read_as_a_table_would_be():
    data = pd.DataFrame(
        {
            "count": [7, 0, 4, None],
            "effort": [1.0, 0.0, 0.5, None],
            "gear": ["trawl", "trawl", "line", None],
            "sonar": [None, 1.2, None, 2.0],
            "sonar_sd": [None, 0.3, None, 0.5],
        }
    )
    tracker = sf.Filter(Survey())
    tracker.update(Count=np.int32(7), effort=True, gear=" trawl", sonar="NA")
    tracker.update(data.iloc[1])
    tracker.update(next(data[2:].itertuples()), sonar=pd.NA)
    tracker.update({"sonar": "2.0", "sonar_sd": np.array([0.5]), "note": "calm"})
    assert tracker.loglik == pytest.approx(sf.loglik(Survey(), data, engine="ekf").loglik)
    assert tracker.warnings == ["The model reads no column 'note', which is ignored."]


def test_two_sensors_may_report_one_step_in_turn():
    together, in_turn = sf.Filter(Survey()), sf.Filter(Survey())
    for time in range(3):
        together.update(time=time, **GOOD, sonar=1.0, sonar_sd=0.3)
        mean = in_turn.update(time=time, sonar=1.0, sonar_sd=0.3).mean
        assert in_turn.predict(time=time, **GOOD).mean == mean
        in_turn.update(time=time, **GOOD)
    assert (in_turn.loglik, in_turn.mean) == (together.loglik, together.mean)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(1980, 1992),
        np.round(2000 + np.arange(12) / 12, 3),
        pd.date_range("2020-01-31", periods=12, freq="ME"),
        pd.date_range("2021-03-22", periods=12, freq="D", tz="Europe/Oslo"),
        pd.period_range("2020Q1", periods=12, freq="Q"),
        pd.timedelta_range(0, periods=12, freq="250ms"),
        [f"2020-{month:02}-01" for month in range(1, 13)],
        [datetime.date(2020, 1, 6) + datetime.timedelta(weeks=k) for k in range(12)],
    ],
    ids=lambda times: str(times[1]),
)
def test_skipped_steps_count_as_missing_values(times, tmp_path):
    values, tracker = walk_data(12)["y"], sf.Filter(Walk())
    values[[4, 7, 8]] = np.nan
    for k in values.dropna().index:
        tracker.update(time=times[k], y=values[k])
        tracker = sf.Filter.load(tracker.save(tmp_path / "filter.json"), Walk())
    assert tracker.loglik == pytest.approx(sf.loglik(Walk(), values.to_frame()).loglik)
    (warning,) = tracker.warnings
    assert "1 step(s) were skipped" in warning
    assert tracker.predict(steps=3).cov == pytest.approx(tracker.cov + 3 * 0.25)


def test_a_step_can_be_named_and_uneven_ones_are_said():
    data = pd.DataFrame({"year": [2000, 2002, 2003, 2004], "y": [1.0, 2, 1.5, 1]})
    assert started(Walk(), data, time_step=1).loglik == pytest.approx(sf.loglik(Walk(), data).loglik)
    with pytest.warns(UserWarning, match="time 2003: .* each row counts as one step"):
        uneven = started(Walk(), data)
    by_row = started(Walk(), data, time_step="row")
    assert uneven.loglik == by_row.loglik == pytest.approx(sf.loglik(Walk(), data[["y"]]).loglik)
    assert not by_row.warnings
    with pytest.warns(UserWarning, match="needs covariates for them"):
        started(Pushed(), data.assign(push=0.1), time_step=1)


def test_dates_give_the_elapsed_days():
    data = track(0, 10)
    dated = data.assign(time=pd.Timestamp("2024-02-27") + pd.to_timedelta(data["time"], "D"))
    given = data.assign(elapsed=data["time"].diff().fillna(0)).drop(columns="time")
    logliks = [started(Radar(), frame).loglik for frame in (data, dated, given)]
    assert logliks == pytest.approx([logliks[0]] * 3)
    with pytest.raises(sf.InputError, match="give every row its time"):
        started(Radar(), data).update(distance=1000.0)


def test_an_angle_in_degrees_is_said():
    with pytest.warns(UserWarning, match="it is 171, which is more than a turn"):
        sf.Filter(Radar()).update(time=0, bearing=171.0)


def test_a_fit_of_months_goes_on_by_months():
    data = walk_data(24).assign(date=pd.date_range("2020-01-01", periods=24, freq="MS")).drop(columns="year")
    fit = sf.fit(Walk(), data)
    ahead, forecast = sf.Filter(fit).predict(date="2022-03-01"), sf.Filter(fit).predict(steps=3)
    assert ahead.time == forecast.time and ahead.cov == forecast.cov
    assert ahead.sd[0] ** 2 == pytest.approx(sf.Filter(fit).cov.item() + 3 * fit.estimates["level_sd"] ** 2)


def test_what_cannot_be_filtered_or_is_unsaid():
    with pytest.raises(sf.InputError, match="To filter, use ekf, ukf, particle, grid"):
        sf.Filter(Walk(), "laplace")
    panel = pd.concat(
        {"a": walk_data().set_index("year"), "b": walk_data(seed=1).set_index("year")}, names=["site"]
    )
    with pytest.raises(sf.InputError, match="fit is of a panel"):
        sf.Filter(sf.fit(Walk(), panel))
    assert "No value was given for level_sd, observation_sd" in sf.Filter(sf.catalog.LocalLevel()).warnings[0]
    assert "particles has no effect on ekf" in sf.Filter(Walk(), particles=100).warnings[0]


CASES = {
    "ekf": (Radar, lambda: track(0, 14, gaps=0.2), {}),
    "ukf": (Walk, lambda: walk_data(14), {}),
    "particle": (Walk, lambda: walk_data(14), {"particles": 600, "seed": 4, "resample_below": 0.5}),
    "grid": (Walk, lambda: walk_data(14), {}),
    "grid of regimes": (Regimes, lambda: walk_data(14), {}),
}


@pytest.mark.parametrize("rows", [0, 1, 2, 9])
@pytest.mark.parametrize("case", CASES)
def test_copies_and_files_go_on_as_the_filter_does(case, rows, tmp_path):
    model, data, settings = CASES[case][0](), CASES[case][1](), CASES[case][2]
    tracker = started(model, data[:rows], case.split()[0], **settings)
    loaded = sf.Filter.load(tracker.save(tmp_path / "new" / "filter.json"), model)
    others = [loaded, tracker.copy(), copy.deepcopy(tracker), pickle.loads(pickle.dumps(tracker))]
    for one in (tracker, *others):
        for row in data[rows:].to_dict("records"):
            one.predict(**row).mean[:] = 0
            one.update(**row).mean[:] = 0
    whole = started(model, data, case.split()[0], **settings)
    for one in (tracker, *others):
        assert one.loglik == pytest.approx(whole.loglik, abs=1e-11) and not one.warnings
        assert one.mean == pytest.approx(whole.mean, abs=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_files_of_format_1_resume(case):
    model, data, settings = CASES[case]
    tracker = sf.Filter.load(Path(__file__).parent / "format-1" / f"{case.replace(' ', '-')}.json", model())
    for row in data()[4:].to_dict("records"):
        tracker.update(**row)
    whole = started(model(), data(), case.split()[0], **settings)
    assert tracker.loglik == pytest.approx(whole.loglik, abs=1 if case == "particle" else 1e-6)
    assert not tracker.warnings


def test_copies_on_threads_do_not_disturb_each_other():
    tracks = [track(seed, 300) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        logliks = list(pool.map(lambda data: started(Radar(), data).loglik, tracks))
    assert logliks == [started(Radar(), data).loglik for data in tracks]


def test_a_file_is_checked(tmp_path):
    class Changed(Walk):
        def transition(self, x, row):
            return sf.Normal(0.9 * x, self.level_sd)

    tracker = started(Walk(), walk_data(10))
    file = tracker.save(tmp_path / "filter.json")
    text = file.read_text()
    with pytest.raises(sf.InputError, match=r"filter\.json: It was saved from a model with the states"):
        sf.Filter.load(file, Radar())
    with pytest.warns(UserWarning, match="the model has changed"):
        assert sf.Filter.load(file, Changed()).warnings
    file.write_text(json.dumps(json.loads(text), indent=2).replace("\n", "\r\n"), encoding="utf-16")
    assert sf.Filter.load(file, Walk()).loglik == tracker.loglik
    for damaged, message in (
        (text.replace('"format": 1', '"format": 2'), "has the format 2"),
        (text.replace('"squares", [', '"squares", [[1, 2], '), "is damaged"),
        (text[:200], "cut short"),
    ):
        file.write_text(damaged)
        with pytest.raises(sf.InputError, match=message):
            sf.Filter.load(file, Walk())
    with pytest.raises(sf.InputError, match="is not a saved filter"):
        tracker.save(file)
    assert file.read_text() == text[:200]


@pytest.mark.filterwarnings("ignore:.*were skipped")
def test_a_date_in_the_index_is_the_rows_time():
    data = pd.DataFrame(
        {"y": sf.catalog.nile()["volume"].tolist()}, pd.date_range("2000", periods=100, freq="MS")
    )
    fit = sf.fit(sf.catalog.LocalLevel("y"), data[:80])
    expected = sf.Filter(fit).update(time=data.index[90], y=data["y"].iloc[90])
    for row in (data.iloc[90], next(data[90:].itertuples())):
        found = sf.Filter(fit).update(row)
        assert (found.time, found.loglik) == (expected.time, expected.loglik)
    with pytest.warns(UserWarning, match="label 1990 is not taken as its time"):
        sf.Filter(fit).update(pd.Series({"y": 800.0}, name=1990))


def test_weekends_are_not_taken_as_gaps_silently():
    tracker = sf.Filter(sf.catalog.LocalLevel("y"), parameters={"level_sd": 1, "observation_sd": 1})
    with pytest.warns(UserWarning, match="'working day'"):
        for day in pd.bdate_range("2024-01-01", periods=6):
            tracker.update(time=day, y=0.0)


@pytest.mark.parametrize("engine", ["ekf", "ukf", "particle"])
def test_a_second_sensor_is_gated_given_the_first(engine):
    given = {"transition_matrix": 1, "process_cov": 1, "first_mean": 0, "first_cov": 2}
    model = sf.catalog.LinearGaussian(["a", "b"], observation_matrix=[1, 1], observation_cov=[2, 3], **given)
    tracker = sf.Filter(model, engine)
    tracker.update(time=0, b=5.0)  # so the state has the mean 2 and the variance 1.2
    for second in (tracker.predict(time=0, a=1.0), tracker.update(time=0, a=1.0)):
        found = [second.expected[0], second.innovation[0], second.innovation_cov[0, 0], second.nis]
        assert found == pytest.approx([2, -1, 3.2, 1 / 3.2], abs=0.05 if engine == "particle" else 1e-12)
        assert np.isnan(second.innovation[1])
