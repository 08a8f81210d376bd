import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import Walk, walk_data

import ssfilter as sf
from ssfilter import tolerances
from ssfilter.compiler import kernels, trace_cache


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """An empty cache, and a list that grows with each compilation."""
    monkeypatch.setenv("SSFILTER_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernels, "_loaded", {})
    monkeypatch.setattr(trace_cache, "recent_traces", {})
    done, compile_kernel = [], kernels._compile
    monkeypatch.setattr(kernels, "_compile", lambda *args: done.append(args) or compile_kernel(*args))
    return done


def as_if_in_a_new_process(data, **parameters):
    kernels._loaded.clear()
    trace_cache.recent_traces.clear()
    return sf.loglik(Walk(), data, parameters=parameters).loglik


def test_new_data_and_new_values_compile_nothing(compilations):
    first = as_if_in_a_new_process(walk_data())
    assert as_if_in_a_new_process(walk_data(steps=70, seed=1), level_sd=2) != first
    assert len(compilations) == 1


def test_a_changed_constant_is_a_new_model(compilations):
    class Drifting(Walk):
        def __init__(self, drift):
            self.drift = drift

        def transition(self, x, row):
            return sf.Normal(x + self.drift, self.level_sd)

    assert sf.loglik(Drifting(0.1), walk_data()).loglik != sf.loglik(Drifting(0.2), walk_data()).loglik
    assert len(compilations) == 2


def test_changed_tolerances_compile_again(compilations, tmp_path, monkeypatch):
    monkeypatch.setattr(kernels, "_compiler_digest", kernels._compiler_digest.__wrapped__)
    as_if_in_a_new_process(walk_data())
    edited = tmp_path / "tolerances.py"
    edited.write_text(Path(tolerances.__file__).read_text() + "NEW = 1\n")
    monkeypatch.setattr(tolerances, "__file__", str(edited))
    as_if_in_a_new_process(walk_data())
    assert len(compilations) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda content: b"", lambda content: content[:-40], lambda content: content[:-900] + bytes(900)],
)
def test_a_damaged_entry_is_rebuilt(compilations, tmp_path, damage):
    expected = as_if_in_a_new_process(walk_data())
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [as_if_in_a_new_process(walk_data()) for _ in range(2)] == [expected] * 2
    assert len(compilations) == 2


def test_a_cache_that_cannot_be_written_only_costs_time(compilations, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SSFILTER_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert as_if_in_a_new_process(walk_data()) == as_if_in_a_new_process(walk_data())
    assert len(compilations) == 2


def test_two_processes_share_one_cache(compilations, tmp_path):
    script = "import ssfilter as sf, support; print(sf.fit(support.Walk(), support.walk_data()).loglik)"
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    runs = [
        subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE)
        for _ in "ab"
    ]
    answers = [float(run.communicate()[0]) for run in runs]
    assert answers == [sf.fit(Walk(), walk_data()).loglik] * 2
    assert not compilations
    assert {entry.suffix for entry in tmp_path.iterdir()} == {".kernel"}


def test_kernels_compile_where_the_processor_cannot_be_asked(compilations, monkeypatch):
    def refuse():
        raise RuntimeError("failed to get host cpu features.")

    expected = as_if_in_a_new_process(walk_data())
    monkeypatch.setattr(kernels.llvm, "get_host_cpu_features", refuse)
    monkeypatch.setattr(kernels, "_processor", kernels._processor.__wrapped__)
    compilations.clear()
    assert as_if_in_a_new_process(walk_data()) == pytest.approx(expected)
    assert compilations
