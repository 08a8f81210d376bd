import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import Walk
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app

OWN = """import time
import numpy as np

def sample(seed, size):
    time.sleep(0.02)
    return np.random.default_rng(seed).normal(1, 1, size), {"mean": 1.0}

def average(x):
    return {"mean": x.mean()}
"""
STUDY = (
    'simulator = "own.py:sample"\nmethods = ["own.py:average"]\nreplicates = 60\n[settings]\nsize = [4, 9]\n'
)
# Later versions must go on resuming this.
FORMAT_1 = Path(__file__).with_name("checkpoint-format-1.jsonl").read_text()


def sample(seed, size):
    return np.random.default_rng(seed).normal(1, 2, size), {"mean": 1.0}


def average(x):
    return {"mean": (x.mean(), x.mean() - x.std(ddof=1), x.mean() + x.std(ddof=1))}


def fussy(x):
    if x[0] > 1:
        raise ZeroDivisionError("too large")
    return {"mean": {"estimate": max(x[1], 1.0), "at_bound": x[1] < 1}}


def test_the_measures_and_their_errors_are_those_of_theory():
    cell = sf.study(sample, {"size": 4}, methods=average, replicates=4000, jobs=1).cells.iloc[0]
    coverage = 2 * stats.t.cdf(2, 3) - 1
    truths = {"mean": 1, "bias": 0, "sd": 1, "rmse": 1, "coverage": coverage}
    errors = np.array([1, 1, 0.5**0.5, 0.5**0.5, (coverage * (1 - coverage)) ** 0.5]) / 4000**0.5
    assert all(abs(cell[name] - truth) < 3 * cell[f"{name}_se"] for name, truth in truths.items())
    assert [cell[f"{name}_se"] for name in truths] == pytest.approx(errors, rel=0.08)


def test_failures_are_counted_and_fits_at_a_bound_are_set_apart():
    study = sf.study(sample, {"size": [2]}, methods=[average, fussy], replicates=1000, jobs=1)
    cell = study.cells.set_index("method").loc["fussy"]
    assert (cell.replicates, len(study.replicates)) == (1000, 2000)
    assert (cell.failed / 1000, cell.at_bound) == pytest.approx((0.5, 0.5), abs=0.06)
    assert cell.mean_inside == pytest.approx(1 + 2 * np.sqrt(2 / np.pi), abs=3 * cell.mean_inside_se)
    assert f"{cell.failed} of 1000 fits by fussy failed" in study.warnings[0]
    assert "ZeroDivisionError: too large" in study.summary()


@pytest.mark.slow
def test_a_models_engines_meet_the_same_data_on_any_number_of_workers():
    options = {"methods": ["ekf", "laplace"], "replicates": 12, "first_state": 0, "fix": {"error_sd": 0.3}}
    serial = sf.study(Walk(), {"level_sd": [0.5, 2], "steps": [60]}, jobs=1, **options)
    parallel = sf.study(Walk(), {"level_sd": [2], "steps": [60]}, jobs=2, **options)
    pd.testing.assert_frame_equal(
        serial.replicates[24:].reset_index(drop=True),
        parallel.replicates,
        check_dtype=False,
        check_exact=True,
    )
    by_engine = serial.replicates.pivot(index=["level_sd", "replicate"], columns="method", values="estimate")
    np.testing.assert_allclose(by_engine.ekf, by_engine.laplace, rtol=1e-4)
    assert serial.cells["mean"].tolist() == pytest.approx([0.5, 0.5, 2, 2], rel=0.1)


def test_a_checkpoint_resumes_extends_and_refuses_another_study(tmp_path):
    def run(**changes):
        options = {
            "source": sample,
            "settings": {"size": [3]},
            "methods": average,
            "replicates": 6,
            "jobs": 1,
        }
        return sf.study(**options | {"out": tmp_path} | changes).replicates

    first, file = run(), tmp_path / "checkpoint.jsonl"
    file.write_text(file.read_text()[:-300])
    pd.testing.assert_frame_equal(run(), first)
    others = {
        "seed": 1,
        "settings": {"size": [4]},
        "methods": {"average": fussy},
        "source": lambda seed, size: sample(1, size),
    }
    for name, value in others.items():
        with pytest.raises(sf.InputError, match=f"differs in its {name.replace('source', 'simulator')}"):
            run(**{name: value})
    with pytest.raises(sf.InputError, match="with 6 replicates, not 9"):
        run(replicates=9)
    pd.testing.assert_frame_equal(run(replicates=9, extend=True), run(replicates=9, out=False))


def test_a_checkpoint_of_format_1_is_read_and_a_later_one_refused(tmp_path):
    options = {"settings": {"mortality_sd": [0.1], "fraction": [1.0]}, "replicates": 2, "out": tmp_path}
    (tmp_path / "checkpoint.jsonl").write_text(FORMAT_1)
    assert sf.fisheries.mortality_variation(**options).replicates.estimate[0] == 0.125
    (tmp_path / "checkpoint.jsonl").write_text(FORMAT_1.replace('"format": 1', '"format": 2'))
    with pytest.raises(sf.InputError, match="format 2, from a later version"):
        sf.fisheries.mortality_variation(**options)


@pytest.fixture
def study_file(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "trial.toml").write_text(STUDY)
    return tmp_path / "trial.toml"


def invoke(*words):
    return CliRunner().invoke(app, ["study", *map(str, words)], catch_exceptions=False)


def study_command(*words):
    return [sys.executable, "-m", "ssfilter", "study", *words]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def saved(folder):
    return sum(file.read_text().count('"task"') for file in folder.rglob("checkpoint.jsonl"))


@pytest.mark.parametrize(("stop", "has_folder"), [(signal.SIGKILL, True), (signal.SIGINT, False)])
@pytest.mark.slow
def test_a_stopped_study_resumes_to_the_unbroken_result(study_file, tmp_path, monkeypatch, stop, has_folder):
    monkeypatch.setenv("SSFILTER_CACHE_DIR", str(tmp_path / "cache"))
    words = [study_file, "--json", *["--out", tmp_path / "out"] * has_folder]
    command = study_command(*words, "--jobs", "2")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: saved(tmp_path) > 10)
        process.send_signal(stop)
        said = process.communicate(timeout=30)[1]  # it returns only once the workers have ended too
    assert 10 < saved(tmp_path) < 120
    assert has_folder or (process.returncode, "same command resumes" in said) == (130, True)
    resumed = invoke(*words, "--jobs", "1").stdout
    assert saved(tmp_path) == 120 * has_folder
    assert resumed == invoke(study_file, "--json", "--jobs", "1").stdout


def local_cluster(workers):
    return pytest.importorskip("distributed").LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
    )


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_numbers_though_a_worker_dies(study_file, tmp_path):
    with local_cluster(2) as cluster:
        words = [study_file, "--json", "--replicates", "150"]
        command = study_command(*words, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "out")
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            wait_for(lambda: saved(tmp_path) > 30)
            os.kill(cluster.workers[0].pid, signal.SIGKILL)
            assert saved(tmp_path) < 250
            printed = process.communicate(timeout=120)[0]
        assert printed == invoke(*words, "--jobs", "2").stdout
        small = {"settings": {"mortality_sd": [0.1], "fraction": [0.5]}, "replicates": 6}
        here, there = (
            sf.fisheries.mortality_variation(**small, **x)
            for x in ({"jobs": 1}, {"scheduler": cluster.scheduler_address})
        )
    pd.testing.assert_frame_equal(here.replicates, there.replicates, check_exact=True)


def test_the_ready_made_study_has_nine_cells_and_writes_its_tables(tmp_path):
    result = invoke("mortality-variation", "--replicates", "2", "--json", "--out", tmp_path)
    cells = json.loads(result.stdout, parse_constant=pytest.fail)["cells"]
    assert (len(cells), cells[1]["settings"], cells[1]["failed"]) == (
        9,
        {"mortality_sd": 0.05, "fraction": 0.75},
        0,
    )
    table = pd.read_csv(tmp_path / "replicates.csv")
    assert cells[1]["summary"]["mean"] == pytest.approx(table.estimate[2:4].mean())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('model = "local-level"\nfirst_state = 0\n[settings]\nlevel = [1]', "Did you mean 'level_sd'"),
        ('model = "local-level"\nreplicate = 5', "line 2: replicate is not a setting here"),
        ('model = "local-level"\nmethods = ["kalman"]', "There is no engine 'kalman'"),
        ('simulator = "stock"\n[settings]\nf = [-1]', "f must be a number from 0 to 10"),
        ('simulator = "own.py:draw"', "has no function 'draw'"),
        ("replicates = 5", "model is needed"),
    ],
)
def test_a_mistake_in_a_study_file_has_status_2(study_file, text, message):
    study_file.write_text(text)
    result = invoke(study_file)
    assert (result.exit_code, message in result.stderr) == (2, True)


OWN_CODE = """
import types
import neighbour_{0} as neighbour

class Config:
    bias = 0.25

SHIFT, CONFIG, SPACE = 0.5, Config(), types.SimpleNamespace(scale=0.75)

def simulate(seed):
    return [1.0], {{"mean": 1.0}}

def estimate(x):
    return {{"mean": sum(v + SHIFT for v in x) + CONFIG.bias * SPACE.scale + neighbour.offset()}}
"""


@pytest.mark.parametrize("number", ["0.25", "0.5", "0.75", "0.125"])
def test_a_change_to_anything_that_own_code_reads_is_another_study(tmp_path, number):
    name = number.replace(".", "_")
    texts = {
        "own.py": OWN_CODE.format(name),
        f"neighbour_{name}.py": "SIZE = 0.125\n\ndef offset():\n    return SIZE\n",
        "own.toml": 'format = 1\nsimulator = "own.py:simulate"\nmethods = ["own.py:estimate"]',
    }
    words = ["study", str(tmp_path / "own.toml"), "--out", str(tmp_path / "out"), "--jobs", "1"]
    for value, status in ((number, 0), (number, 0), ("100", 2)):
        sys.modules.pop(f"neighbour_{name}", None)
        for file, text in texts.items():
            (tmp_path / file).write_text(text.replace(number, value))
        assert CliRunner().invoke(app, words).exit_code == status


def test_a_simulators_own_errors_are_counted_and_unread_options_refused():
    def rarely_broken(seed):
        return [1 / (seed % 4)], {"mean": 1.0}

    given = {"methods": {"first": lambda x: {"mean": x[0]}}, "replicates": 30, "jobs": 1}
    assert "ZeroDivisionError" in sf.study(rarely_broken, **given).warnings[0]
    with pytest.raises(sf.InputError, match=r"cannot simulate with .* unexpected keyword"):
        sf.study(rarely_broken, {"size": [3]}, **given)
    with pytest.raises(sf.InputError, match="fix has no effect"):
        sf.study(rarely_broken, fix={"mean": 2}, **given)


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.pop("result"),
        lambda entry: entry.update(result=None),
        lambda entry: entry.update(task=3),
        lambda entry: entry.update(task=[[0], 1]),
        lambda entry: entry["result"].pop("truth"),
        lambda entry: entry["result"].update(methods={}),
        lambda entry: entry["result"]["truth"].update(mortality_sd="x"),
    ],
)
def test_a_damaged_line_of_a_checkpoint_is_done_again(tmp_path, damage):
    options = {"settings": {"mortality_sd": [0.1], "fraction": [1.0]}, "replicates": 2, "out": tmp_path}
    whole = sf.fisheries.mortality_variation(**options).replicates
    *lines, last = (tmp_path / "checkpoint.jsonl").read_text().splitlines()
    damage(entry := json.loads(last))
    (tmp_path / "checkpoint.jsonl").write_text("\n".join([*lines, json.dumps(entry)]))
    pd.testing.assert_frame_equal(sf.fisheries.mortality_variation(**options).replicates, whole)


@pytest.mark.slow
def test_a_cluster_with_no_workers_left_is_reported(study_file, tmp_path):
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "2s"}
    with local_cluster(1) as cluster:
        words = [study_file, "--replicates", "2000", "--out", tmp_path / "out"]
        command = study_command(*words, "--scheduler", cluster.scheduler_address)
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as process:
            wait_for(lambda: saved(tmp_path) > 5)
            cluster.scale(0)
            said = process.communicate(timeout=60)[1]
    assert process.returncode == 2 and "has had no workers for 2 s" in said


@pytest.mark.slow
def test_workers_end_with_their_parent_though_getppid_does_not_change(study_file, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os\nos.getppid = lambda first=os.getppid(): first\n")
    command = study_command(study_file, "--out", tmp_path / "out", "--jobs", "2")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        wait_for(lambda: saved(tmp_path) > 20)
        process.kill()
        process.communicate(timeout=30)  # it returns only once the workers have ended too
    assert saved(tmp_path) < 120
