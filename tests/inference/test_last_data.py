"""A second likelihood does not read the same data again, and no change to them goes unnoticed."""

import numpy as np
import pandas as pd
import pytest
from support import Walk

import ssfilter as sf
from ssfilter.inference import last_data


def frame():
    return pd.DataFrame({"year": [2001, 2002, 2003, 2004, 2005], "y": [1.0, 2.5, np.nan, 2.0, 4.0]})


def outcome(data):
    try:
        result = sf.loglik(Walk(), data)
    except sf.InputError as error:
        return str(error)
    return result.loglik, result.warnings


def test_equal_data_are_read_once(monkeypatch):
    first = outcome(frame().assign(y=-999.0 * np.eye(5)[1] + np.arange(5)))
    monkeypatch.setattr(last_data, "read", lambda *_: pytest.fail("they were read again"))
    assert outcome(frame().assign(y=-999.0 * np.eye(5)[1] + np.arange(5))) == first


CHANGES = {
    "a value": lambda x: x.iloc.__setitem__((1, 1), 7.0),
    "a time": lambda x: x.iloc.__setitem__((4, 0), 2009),
    "a column's name": lambda x: setattr(x, "columns", ["year", "z"]),
    "the index": lambda x: setattr(x, "index", pd.MultiIndex.from_arrays([list("aaabb"), x.pop("year")])),
    "the attributes": lambda x: x.attrs.update(warnings=["Something was odd."]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_place_is_noticed(change):
    data = frame()
    before = outcome(data)
    CHANGES[change](data)
    after = outcome(data)
    last_data._last.clear()
    assert after == outcome(data) != before


def test_starts_are_still_computed_where_they_are_needed():
    class Guessing(Walk):
        def starting_values(self, data):
            return {"level_sd": data["y"].max()}

    assert sf.loglik(Guessing(), frame(), parameters={"error_sd": 1.0}).parameters["level_sd"] == 4
