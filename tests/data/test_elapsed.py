import numpy as np
import pandas as pd
import pytest

import ssfilter as sf


class Clock(sf.Model):
    def initial(self, row):
        return sf.Normal(0.0, 1.0)

    def transition(self, x, row):
        return sf.Normal(x, np.sqrt(row.elapsed))

    def observation(self, x, row):
        return {"y": sf.Normal(x, 1.0)}

    def derived(self, x, row):
        return {"gap": row.elapsed, "y": row.y}


def gaps(data):
    fit = sf.fit(Clock(), data.assign(y=np.arange(len(data))), engine="ekf")
    return fit.derived["gap"]["estimate"].tolist(), fit.derived["y"]["estimate"].tolist(), fit.warnings


BERLIN = pd.to_datetime(["2024-03-30 12:00", "2024-03-31 12:00", "2024-03-31 18:00"]).tz_localize(
    "Europe/Berlin"
)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (pd.DataFrame(index=range(3)), [0, 1, 1]),
        (pd.DataFrame({"year": [2001, 2002, 2007]}), [0, 1, 5]),
        (pd.DataFrame({"time": [0.25, 0.25, 0.25, 3.0]}), [0, 0, 0, 2.75]),
        (pd.DataFrame({"time": [4, 4]}), [0, 0]),
        (pd.DataFrame({"date": ["2024-02-27", "2024-03-01", "2024-03-01", "2025-03-01"]}), [0, 3, 0, 365]),
        (pd.DataFrame({"date": ["2024-01-01"] * 3, "time": ["06:00", "06:00", "18:00"]}), [0, 0, 0.5]),
        (pd.DataFrame({"year": [2023, 2023, 2023, 2024], "month": [11, 12, 12, 3]}), [0, 30, 0, 91]),
        (pd.DataFrame({"week": [1, 2, 2, 5]}), [0, 1, 0, 3]),
        (pd.DataFrame({"sample date": ["2024-01-01", "2024-01-01", "2024-01-09"]}), [0, 0, 8]),
        (pd.DataFrame(index=[0.5, 1.0, 4.0]), [0, 0.5, 3]),
        (pd.DataFrame(index=pd.to_timedelta([0, 12, 72], "h")), [0, 0.5, 2.5]),
        (pd.DataFrame(index=BERLIN), [0, 23 / 24, 0.25]),
        (pd.DataFrame(index=pd.PeriodIndex(["2023-01", "2023-02", "2023-04"], freq="M")), [0, 31, 59]),
        (pd.DataFrame({"year": [2001, 2002, 2009], "elapsed": [np.nan, 0.5, 7]}), [np.nan, 0.5, 7]),
        (
            pd.DataFrame({"site": list("aabbb"), "day": [5, 9, 1, 1, 3]}).set_index(["site", "day"]),
            [0, 4, 0, 0, 2],
        ),
    ],
)
def test_the_time_since_the_row_before(data, expected):
    found, _, warnings = gaps(data)
    assert found == pytest.approx(expected, nan_ok=True)
    assert not [x for x in warnings if "undefined" not in x]


def test_rows_at_one_time_keep_their_order_when_others_are_sorted():
    times = np.tile([5, 2], 20)
    found, order, warnings = gaps(pd.DataFrame({"time": times}))
    assert (
        order == np.argsort(times, kind="stable").tolist()
        and sum(found) == 3
        and "put in order" in warnings[0]
    )


@pytest.mark.parametrize(
    ("data", "expected", "warning"),
    [
        (pd.DataFrame(index=[0, 1, 29]), [0, 1, 28], "was taken as the time"),
        (pd.DataFrame({"stopwatch": [0.1, 0.5, 3.0]}), [0, 1, 1], "If 'stopwatch' is"),
    ],
)
def test_a_time_that_is_only_guessed_at_is_said(data, expected, warning):
    found, _, warnings = gaps(data)
    assert found == expected and any(warning in x for x in warnings)


def test_times_that_are_only_labels_are_refused():
    with pytest.raises(sf.InputError, match=r"row.elapsed at .*test_elapsed.py.*'spring'"):
        gaps(pd.DataFrame({"time": ["spring", "summer", "autumn"]}))


def test_rows_that_are_dropped_from_a_simulation_lengthen_the_gaps():
    data = sf.simulate(Clock(), pd.DataFrame({"time": [0.0, 1, 3, 4]}), seed=0).data
    assert gaps(data.iloc[[0, 3]])[0] == [0, 4]


@pytest.mark.parametrize(
    ("future", "variances"),
    [
        (2, [2, 4]),
        (pd.DataFrame({"time": [8, 8, 17]}), [0, 0, 9]),
        (pd.DataFrame({"time": [9], "elapsed": [4]}), [4]),
    ],
)
def test_a_forecast_continues_the_times(future, variances):
    class Quiet(Clock):
        def derived(self, x, row):
            return {}

    fit = sf.fit(Quiet(), pd.DataFrame({"time": [0, 2, 2, 8], "y": [1, 2, 0, 1]}), engine="ekf")
    found = sf.forecast(fit, future).states["x"]["se"] ** 2
    np.testing.assert_allclose(found, fit.states["x"]["se"].iloc[-1] ** 2 + np.array(variances), rtol=0.05)
