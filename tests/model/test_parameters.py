import numpy as np
import pytest
from support import differences

import ssfilter as sf
from ssfilter.model.parameter_set import ParameterSet

DECLARED = {
    "slope": sf.Real(-2.0),
    "sd": sf.Positive([0.5, 2.0], labels=["a", "b"]),
    "share": sf.Between(-1, 3, 0.2),
    "ceiling": sf.Between(-np.inf, 4, 1.0),
    "floor": sf.Between(2, np.inf, 2.5),
    "known": sf.Positive(7.0, fixed=True),
}


def test_a_point_maps_back_to_its_values():
    parameters = ParameterSet.of(DECLARED)
    assert parameters.names == ["slope", "sd[a]", "sd[b]", "share", "ceiling", "floor", "known"]
    assert parameters.natural(parameters.point())[0] == pytest.approx([-2, 0.5, 2, 0.2, 1, 2.5, 7])


@pytest.mark.parametrize("seed", range(5))
def test_any_point_is_within_limits_and_has_the_right_slope(seed):
    parameters, point = ParameterSet.of(DECLARED), np.random.default_rng(seed).normal(0, 3, 6)
    values, slope = parameters.natural(point)
    assert ((parameters.low < values) & (values < parameters.high)).all()
    assert np.diag(differences(lambda at: parameters.natural(at)[0], point)) == pytest.approx(
        slope.own, rel=1e-5
    )


def test_an_element_overrides_its_vector_and_can_be_fixed_alone():
    parameters = ParameterSet.of(DECLARED).updated({"sd[a]": 3, "sd": 9}).updated({"sd[b]": 4}, fix=True)
    assert parameters.values[1:3].tolist() == [3, 4]
    assert parameters.free_names == ["slope", "sd[a]", "share", "ceiling", "floor"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"slop": 1}, "no parameter 'slop'. Did you mean 'slope'"),
        ({"sd": [1, 2, 3]}, "sd has 2 value"),
        ({"sd[b]": -1}, r"sd\[b\] must be above 0, and is -1"),
        ({"share": 3}, "share must be above -1 and below 3"),
        ({"slope": np.nan}, "slope must be a finite number"),
        ({"slope": "steep"}, "slope must be a number"),
        ([1, 2], "must be a dict"),
    ],
)
def test_bad_values_are_named(given, message):
    with pytest.raises(sf.InputError, match=message):
        ParameterSet.of(DECLARED).updated(given).check(to_estimate=True)
