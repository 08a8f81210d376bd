"""Whether two configurations describe one stock model, however their keys are numbered."""

from dataclasses import fields

import numpy as np
import pandas as pd

KEYS = {"catchabilities", "powers", "sds", "variance_powers", "correlations", "share_sds", "levels"}
KEYS |= {"states", "number_sds", "catch_scales"}
NESTED = {"fleets", "processes", "fishing", "extra_sds", "weights", "weight_files", "warnings"}


def assert_same_sharing(ours, theirs, name):
    ours, theirs = (np.concatenate([[], *map(np.ravel, keys)]) for keys in (ours, theirs))
    np.testing.assert_array_equal(ours < 0, theirs < 0, name)
    np.testing.assert_array_equal(np.equal.outer(ours, ours), np.equal.outer(theirs, theirs), name)


def assert_same_fields(ones, others):
    """Two lists of one class, whose members may share keys with each other."""
    assert len(ones) == len(others)
    for name in {field.name for one in ones for field in fields(one)} - NESTED:
        ours, theirs = ([getattr(one, name) for one in listed] for listed in (ones, others))
        if name in KEYS:
            assert_same_sharing(ours, theirs, name)
        else:
            np.testing.assert_equal(ours, theirs, name)


def assert_same_structure(one, other):
    assert_same_fields([one], [other])
    assert_same_fields(one.fleets, other.fleets)
    for ours, theirs in zip(one.fleets, other.fleets, strict=True):
        assert sorted(ours.extra_sds) == sorted(theirs.extra_sds)
        if ours.fishing or theirs.fishing:
            assert_same_fields([ours.fishing], [theirs.fishing])
        if ours.weights is not None or theirs.weights is not None:
            pd.testing.assert_frame_equal(ours.weights, theirs.weights)
    extra = ([[key for _, key in sorted(x.extra_sds.items())] for x in s.fleets] for s in (one, other))
    assert_same_sharing(*extra, "extra_sds")
    for kind in {process.kind for process in (*one.processes, *other.processes)}:
        assert_same_fields(*([x for x in s.processes if x.kind == kind] for s in (one, other)))
