"""Mistakes in a model are reported at the line that makes them."""

import math

import numpy as np
import pytest
from support import Walk, walk_data

import ssfilter as sf


def walk_with(**methods):
    return type("Mistaken", (Walk,), methods)()


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"transition": lambda self, x, row: sf.Normal(x if x > 0 else 0, 1)}, r"x if x > 0.*sf\.where"),
        ({"transition": lambda self, x, row: sf.Normal(max(x, 0), 1)}, r"max\(x, 0\).*sf\.where"),
        ({"transition": lambda self, x, row: sf.Normal(math.exp(x), 1)}, "np.exp, not math.exp"),
        ({"transition": lambda self, x, row: sf.Normal(x[0], 1)}, "a single number, not a vector"),
        ({"transition": lambda self, x, row: sf.Normal([x, x], 1)}, "gives 2 state element.*initial gives 1"),
        ({"transition": lambda self, x, row: sf.Normal(x, self.levl_sd)}, "no attribute 'levl_sd'"),
        ({"transition": lambda self, x, row: sf.Normal(x - np.mean(row.year), 1)}, "one row at a time"),
        ({"transition": lambda self, x, row: x}, "must return a distribution"),
        ({"transition": lambda self, x, row: sf.Poisson(x)}, "for observations only"),
        ({"transition": lambda self, x, row: sf.Diffuse()}, "only the first state"),
        ({"transition": lambda self, x, row: sf.Normal(special_function(x), 1)}, "cbrt is not one"),
        ({"transition": lambda self, x, row: sf.Normal(x + row.heat, 1)}, "no column 'heat'"),
        ({"observation": lambda self, x, row: sf.Normal(x, 1)}, "must return a dict"),
        ({"observation": lambda self, x, row: {"y": sf.Normal([x, x], 1)}}, "names 1 column.*has 2 element"),
    ],
)
def test_mistakes(methods, message):
    with pytest.raises(sf.InputError, match=message) as caught:
        sf.fit(walk_with(**methods), walk_data())
    assert "test_trace.py, line" in str(caught.value)


def special_function(x):
    return np.cbrt(x)


def test_a_class_is_not_a_model():
    with pytest.raises(sf.InputError, match=r"Walk\(\), not Walk"):
        sf.fit(Walk, walk_data())


def test_a_missing_method_is_named():
    with pytest.raises(sf.InputError, match=r"needs a method initial\(self, row\)"):
        sf.fit(sf.Model(), walk_data())
