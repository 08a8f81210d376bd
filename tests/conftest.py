import json
import os
from pathlib import Path

# Before NumPy loads: the test processes already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def own_kernel_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SSFILTER_CACHE_DIR", str(tmp_path_factory.mktemp("kernels")))
        yield


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "stocks").is_dir():
        pytest.skip("the reference data are not in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def series(shared):
    """Reads a reference series: its table, and what is expected of it."""
    expected = json.loads((shared / "series/expected.json").read_text())
    return lambda name: (pd.read_csv(shared / "series" / name), expected[name])


@pytest.fixture(params=["host", "generic"])
def cpu(request, monkeypatch):
    if request.param == "generic":
        monkeypatch.setenv("SSFILTER_CPU", "generic")
