"""To users a warning is a string. It keeps its code wherever it goes."""

import copy
import json
import pickle

import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter.results.coded_warnings import Code, CodedWarning, by_source


@pytest.fixture(scope="module")
def fit():
    """A year is skipped, and a straight line leaves no room for errors."""
    return sf.fit(Walk(), walk_data().assign(y=lambda data: data.year * 0.1).drop(7))


def kinds(warnings):
    return [(warning.code, warning.parameter) for warning in warnings]


def test_a_warning_is_a_string_with_a_code(fit):
    assert kinds(fit.warnings) == [(Code.AT_LIMIT, "error_sd"), (Code.SKIPPED_STEPS, None)]
    texts = [str(warning) for warning in fit.warnings]
    assert fit.warnings == texts and repr(fit.warnings) == repr(texts)
    assert [type(text) for text in fit.to_dict()["warnings"]] == [str, str]


def test_codes_survive_copies_and_saving(fit, tmp_path):
    for again in (copy.deepcopy(fit), pickle.loads(pickle.dumps(fit)), sf.load(fit.save(tmp_path))):
        assert again.warnings == fit.warnings and kinds(again.warnings) == kinds(fit.warnings)
    assert json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))["warnings"] == fit.warnings


def test_a_warning_keeps_its_code_behind_the_name_of_its_source(fit):
    (warning,) = by_source({"a": fit, "b": fit}, known=fit.warnings[1:])
    assert warning == f"(a, b) {fit.warnings[0]}" and kinds([warning]) == kinds(fit.warnings[:1])


def test_a_users_own_text_is_passed_on():
    data = walk_data()
    data.attrs["warnings"] = ["Typed from memory."]
    (warning,) = sf.fit(Walk(), data).warnings
    assert isinstance(warning, CodedWarning) and (warning, warning.code) == ("Typed from memory.", Code.OTHER)
