"""Programs written against a release keep working, and what it stored still opens.

Each folder here was recorded by `released.py` from the commit that names it, and is never edited.
"""

import gzip
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import released
from support import holds_all

import ssfilter as sf

RELEASES = sorted(file.parent for file in Path(__file__).parent.glob("*/names.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    """Its folder. The test runs in a copy of its inputs."""
    shutil.copytree(request.param / "inputs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return request.param


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def saved_text(release, name):
    return gzip.decompress((release / f"saved/{name}.json.gz").read_bytes()).decode()


def breaks(old, new):
    """The ways in which a call that suited the old arguments could fail with the new, or mean another."""
    found = [f"{one[0]} is gone or changed" for one in old if one not in new]
    old_order, new_order = ([name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new))
    if new_order[: len(old_order)] != old_order:
        found.append("the order changed")
    required = [one for one in new if one[2] is None and not one[1].startswith("VAR_")]
    return found + [f"{one[0]} is newly required" for one in required if one not in old]


def test_a_changed_signature_is_noticed():
    old = released.arguments(lambda a, b=1, *, c=2: None)
    assert not breaks(old, released.arguments(lambda a, b=1, d=0, *, c=2, e=3: None))
    for changed in (
        lambda a, *, c=2: None,
        lambda a, b=2, *, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=2, e: None,
    ):
        assert breaks(old, released.arguments(changed))


#: These defaults were "laplace" and are now None, which means the same for every model that a release took.
CHOSEN_ENGINE = {"ssfilter.fit": "engine", "ssfilter.loglik": "engine", "ssfilter.study": "methods"}


def test_with_no_engine_named_a_continuous_model_still_gets_laplace():
    model, nile = sf.catalog.LocalLevel("volume"), sf.catalog.nile()
    assert sf.fit(model, nile).engine == sf.loglik(model, nile).engine == "laplace"
    study = sf.study(model, first_state=0, replicates=1, jobs=1)
    assert set(study.cells["method"]) == {"laplace"}
    assert json.loads(released.run("fit nile --json"))["engine"] == "laplace"


def test_public_names_keep_their_arguments(release):
    old, new = recorded(release, "names"), released.public_names()
    for function, argument in CHOSEN_ENGINE.items():
        new[function] = [[*x[:2], "'laplace'"] if x[::2] == [argument, "None"] else x for x in new[function]]
    assert not old.keys() - new.keys()
    assert not {name: found for name in old if old[name] and (found := breaks(old[name], new[name]))}


def test_commands_keep_their_flags_and_defaults(release):
    new = released.command_flags()
    for command, flags in recorded(release, "flags").items():
        if new[command].get("--engine") == "None":
            new[command]["--engine"] = "'laplace'"
        assert new[command].items() >= flags.items(), command


def test_loglik_keeps_its_json_keys(release):
    printed = json.loads(released.run(f"{released.LOGLIK} --json"))
    assert released.key_paths(printed) >= released.key_paths(recorded(release, "loglik"))


@pytest.mark.slow
@pytest.mark.parametrize("name", released.RESULTS)
def test_new_results_keep_their_json_keys_and_files(release, name):
    released.save(name, "out")
    old, new = json.loads(saved_text(release, name)), json.loads(Path("out/result.json").read_text())
    assert new.pop("saved")["files"].keys() >= old.pop("saved")["files"].keys()
    assert not released.key_paths(old) - released.key_paths(new)


@pytest.mark.parametrize("name", released.RESULTS)
def test_a_saved_result_opens_whole(release, name):
    Path("result.json").write_text(text := saved_text(release, name))
    result, printed = sf.load("result.json"), json.loads(text)
    del printed["saved"]
    assert holds_all(result.to_dict(), printed)
    assert set(released.plot_names(result)) >= set(recorded(release, "plots")[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", released.RESULTS)
def test_a_saved_result_gives_the_same_tables_and_a_report(release, name):
    Path("result.json").write_text(text := saved_text(release, name))
    folder = sf.load("result.json").save("again")
    checksums = json.loads((folder / "result.json").read_text())["saved"]["files"]
    assert checksums.items() >= json.loads(text)["saved"]["files"].items()
    assert "<figure" in (folder / "report.html").read_text("utf-8")


def test_the_parts_of_a_study_keep_their_digests(release):
    """A stock model holds logarithms, whose last bits differ with AVX-512. The record was made without it."""
    features = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    wide = [name for name in features if name.startswith(("AVX512", "X86_V4"))]
    script = "import json, pathlib, released; print(json.dumps(released.study_digests(pathlib.Path.cwd())))"
    environment = {"NPY_DISABLE_CPU_FEATURES": " ".join(wide), "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | environment)
    assert json.loads(printed) == recorded(release, "digests")


@pytest.mark.parametrize("name", released.STUDIES)
def test_a_checkpoint_resumes_with_nothing_left_to_do(release, name):
    checkpoint = Path("out/checkpoint.jsonl")
    checkpoint.parent.mkdir()
    shutil.copy(release / f"checkpoints/{name}.jsonl", checkpoint)
    tasks = checkpoint.read_text().count('"task"')
    printed = json.loads(released.run(f"{released.STUDIES[name]} --out out --json"))
    assert checkpoint.read_text().count('"task"') == tasks
    old = json.loads(saved_text(release, name))
    for new_cell, old_cell in zip(printed["cells"], old["cells"], strict=True):
        assert new_cell["summary"]["mean"] == pytest.approx(old_cell["summary"]["mean"], rel=1e-12)


def test_a_stocks_configuration_gives_the_same_fit(release):
    printed = json.loads(released.run(f"{released.COMMANDS['fit-stock']} --json"))
    old = json.loads(saved_text(release, "fit-stock"))
    assert list(printed["parameters"]) == list(old["parameters"])
    assert printed["loglik"] == pytest.approx(old["loglik"], abs=1e-6)
