"""The disk cache of Numba's machine code, and the private parts of Numba that it relies on."""

import gc
import importlib.metadata
import inspect
import sys
import tempfile
import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from packaging.requirements import Requirement

from ssfilter import tolerances
from ssfilter.engines import numba_cache
from ssfilter.engines.gaussian import banded, newton
from ssfilter.engines.native import jit, jit_without_allocation

REVIEW = (
    "numba_cache.py and numba_pipeline.py rely on Numba's private interface. Read caching.py and codegen.py "
    "in numba/core, adapt them until these tests pass, and only then raise the bound in pyproject.toml."
)
FACTOR = 2.0


def scaled(x):
    return FACTOR * x


def below_tolerance(x):
    return x < tolerances.LARGEST_SE


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def test_numbas_version_is_bounded():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (allowed,) = (x.specifier for x in map(Requirement, project["dependencies"]) if x.name == "numba")
    assert any(limit.operator == "<" for limit in allowed), REVIEW
    assert importlib.metadata.version("numba") in allowed, REVIEW


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("__init__", ["py_func"]),
        ("_index_key", ["sig", "codegen"]),
        ("load_overload", ["sig", "target_context"]),
        ("_load_overload", ["sig", "target_context"]),
        ("save_overload", ["sig", "data"]),
        ("flush", []),
    ],
)
def test_the_private_methods_are_as_expected(method, arguments):
    assert hasattr(FunctionCache, method), REVIEW
    assert list(inspect.signature(getattr(FunctionCache, method)).parameters) == ["self", *arguments], REVIEW


def test_the_private_attributes_are_as_expected():
    assert isinstance(numba.njit(cache=True)(scaled)._cache, FunctionCache), REVIEW
    assert len(inspect.signature(rtsys.initialize).parameters) == 1, REVIEW


def test_the_private_option_for_reference_counts_still_works():
    def first(x):
        return x[1:][0]

    compiled = jit_without_allocation(first)
    compiled.compile((numba.float64[::1],))
    (result,) = compiled.overloads.values()
    assert not result.target_context.enable_nrt, REVIEW


def test_a_subroutine_is_compiled_once_whatever_constants_it_is_passed_and_only_inside_its_entry():
    @jit
    def shifted(x, by):
        if by > 10:
            raise ValueError("too far")
        return x + by

    inner = {"shifted": shifted}
    exec("def twice(x, by):\n    return shifted(x, 1) + shifted(x, 2) + shifted(x, by)", inner)
    twice = jit(inner["twice"])
    assert twice(np.ones(2), 3).tolist() == [9, 9]
    assert len(shifted.subroutine.overloads) == 1 and not shifted.overloads, REVIEW
    with pytest.raises(ValueError, match="too far"):
        twice(np.ones(2), 11)
    assert shifted(np.ones(1), 1).tolist() == [2]
    assert gc.isenabled()


def test_plain_numba_can_call_a_function_that_calls_others():
    band = np.zeros(banded.band_shape(3, 2, 0))
    band[:, [0, 1], [0, 1]] = 4.0
    assert numba.njit(lambda band: banded.factor(band, 0))(band) == -1
    assert (band[:, [0, 1], [0, 1]] == 2).all()


def test_compiled_code_is_saved_and_loaded():
    """Loading hides every error, so a change in Numba would otherwise show only as slowness."""
    jit(scaled)(1.0)
    again = jit(scaled)
    assert again(3.0) == 6
    assert again.stats.cache_hits and not again.stats.cache_misses, REVIEW


def test_a_changed_constant_compiles_again(monkeypatch):
    assert jit(scaled)(1.0) == 2
    monkeypatch.setattr(sys.modules[__name__], "FACTOR", 3.0)
    assert jit(scaled)(1.0) == 3, REVIEW


def test_a_changed_tolerance_compiles_again(monkeypatch):
    assert not jit(below_tolerance)(1.0)
    monkeypatch.setattr(tolerances, "LARGEST_SE", 2.0)
    assert jit(below_tolerance)(1.0), REVIEW


def test_a_function_depends_on_the_tolerances_of_those_that_it_calls(monkeypatch):
    def dependencies():
        return list(numba_cache._dependencies(newton.find_mode.py_func, set()))

    before = dependencies()
    assert dependencies() == before
    monkeypatch.setattr(banded, "SMALLEST_HESSIAN_PIVOT", 1e-3)
    assert dependencies() != before


def test_a_change_to_the_engines_compiles_again(monkeypatch):
    jit(scaled)(1.0)
    monkeypatch.setattr(numba_cache, "_ENGINES_DIGEST", b"edited")
    again = jit(scaled)
    again(1.0)
    assert not again.stats.cache_hits, REVIEW


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_entry_is_rebuilt(tmp_path, suffix):
    jit(scaled)(1.0)
    (entry,) = tmp_path.rglob(f"*.{suffix}")
    entry.write_bytes(entry.read_bytes()[:50])
    assert jit(scaled)(2.0) == 4
    mended = jit(scaled)
    assert mended(3.0) == 6
    assert mended.stats.cache_hits


def test_zeroed_machine_code_is_never_run(tmp_path):
    jit(scaled)(1.0)
    (entry,) = tmp_path.rglob("*.nbc")
    whole = entry.read_bytes()
    for start in np.linspace(0, len(whole) - 512, 12, dtype=int):
        entry.write_bytes(whole[:start] + bytes(512) + whole[start + 512 :])
        again = jit(scaled)
        assert again(2.0) == 4
        assert not again.stats.cache_hits, REVIEW
    mended = jit(scaled)
    assert mended(3.0) == 6 and mended.stats.cache_hits


def test_an_entry_in_anothers_file_is_not_taken_for_that(tmp_path):
    function = jit(scaled)
    function(1.0), function(1j)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert repr(jit(scaled)(1.0)) == "2.0"


def test_the_folder_is_tested_without_tempfile(monkeypatch):
    monkeypatch.setattr(tempfile, "_get_candidate_names", lambda: pytest.fail(REVIEW))
    jit(scaled)(1.0)
    again = jit(scaled)
    assert again(1.0) == 2 and again.stats.cache_hits
