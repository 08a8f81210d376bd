"""The second process of a first comparison."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from ssfilter.engines import compile_ahead
from ssfilter.engines.compile_ahead import FIRST_CALLS, compiling_ahead


def test_the_list_is_what_the_readmes_command_calls(tmp_path):
    script = Path(__file__).parents[1] / "first_calls.py"
    subprocess.run([sys.executable, script, tmp_path / "calls.json"], check=True, capture_output=True)
    calls = json.loads((tmp_path / "calls.json").read_text())
    assert calls and calls == json.loads(FIRST_CALLS.read_text()), "Run python tests/first_calls.py"


def test_the_process_starts_once_when_numba_compiles_and_ends_with_the_context(monkeypatch):
    started = []
    popen = subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    with pytest.raises(KeyboardInterrupt), compiling_ahead():
        assert not started
        numba.njit(lambda x: x + 1)(1), numba.njit(lambda x: x + 2)(1)
        raise KeyboardInterrupt
    assert len(started) == 1 and started[0].returncode is not None


def test_a_process_that_cannot_start_is_no_error(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/no/such/python")
    with compiling_ahead():
        assert numba.njit(lambda x: x + 1)(1) == 2


@pytest.mark.slow
def test_what_it_leaves_in_the_cache_is_all_that_the_command_needs(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", compile_ahead.__name__], env=variables, check=True)
    command = [sys.executable, "-m", "ssfilter", "compare", "demo-stock", "--out", tmp_path / "out"]
    done = subprocess.run(command, env=variables, check=True, capture_output=True, text=True)
    assert "Compiling the engines" not in done.stderr
