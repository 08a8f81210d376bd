"""After a kill at any point of a save, the next leaves one whole set of files."""

import itertools
import json
import os
import tempfile

import pytest

import ssfilter as sf
from ssfilter.io import replacing
from ssfilter.io.output import check_writable
from ssfilter.io.replacing import finish_killed_writes, replace_files

OLD, NEW = {"a": b"old a", "b": b"old b", "gone": b"old"}, {"a": b"new a", "b": b"new b", "c": b"new c"}
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="the writer is killed in a forked process")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def is_killed(work, after_calls):
    """Do the work in a process that dies at that many calls to the file system. False if it ended first."""
    if (child := os.fork()) == 0:
        calls = itertools.count()

        def dying(function):
            return lambda *args, **options: (
                os._exit(9) if next(calls) == after_calls else function(*args, **options)
            )

        for name in ("replace", "link", "fsync", "unlink", "rmdir", "mkdir"):
            setattr(os, name, dying(getattr(os, name)))
        try:
            work()
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@needs_fork
def test_a_kill_at_any_point_leaves_the_old_set_or_the_new(tmp_path):
    found = []
    for calls in itertools.count():
        replace_files(folder := tmp_path / str(calls), OLD)
        if not is_killed(lambda folder=folder: replace_files(folder, NEW, ["gone"]), calls):
            break
        finish_killed_writes(folder)
        found.append(contents(folder))
    assert OLD in found and NEW in found and all(files in (OLD, NEW) for files in found)


@needs_fork
def test_a_file_that_was_edited_after_the_kill_is_kept(tmp_path):
    for calls in itertools.count():
        replace_files(folder := tmp_path / str(calls), OLD)
        if not is_killed(lambda folder=folder: replace_files(folder, NEW, ["gone"]), calls):
            break
        for name in ("b", "c", "gone"):
            (folder / name).write_bytes(b"my own work")
        finish_killed_writes(folder)
        assert [contents(folder)[name] for name in ("b", "c", "gone")] == [b"my own work"] * 3


@needs_fork
@pytest.mark.parametrize("has_earlier", [True, False])
def test_the_next_save_leaves_no_strays(tmp_path, has_earlier):
    model, data = sf.catalog.LocalLevel("volume"), sf.catalog.nile()
    fits = [sf.fit(model, data[:rows]) for rows in (10, 11, 12)]
    clean = [contents(fit.save(tmp_path / f"clean{k}")) for k, fit in enumerate(fits)]
    moved = []

    def die_after_two(source, target, replace=os.replace):
        moved.append(replace(source, target))
        if len(moved) == 2:
            os._exit(9)

    def save_and_die():
        os.replace = die_after_two
        fits[1].save(tmp_path / "out")

    if has_earlier:
        fits[0].save(tmp_path / "out")
    assert is_killed(save_and_die, after_calls=-1)
    files = contents(fits[2].save(tmp_path / "out"))
    assert files.keys() == clean[2].keys()
    assert all(files[name] == clean[2][name] for name in json.loads(files["result.json"])["saved"]["files"])


def test_a_living_writer_and_a_users_folder_are_left_alone(tmp_path):
    (tmp_path / ".partial-mine").mkdir()
    (tmp_path / ".partial-mine/notes").touch()
    (staging := tmp_path / ".partial-1").mkdir()
    with replacing._locked(staging, waits=True):
        finish_killed_writes(tmp_path)
        assert staging.exists()
    finish_killed_writes(tmp_path)
    assert os.listdir(tmp_path) == [".partial-mine"]


def test_writing_does_not_depend_on_tempfile(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "_get_candidate_names", lambda: pytest.fail("it may retry for ever"))
    check_writable(tmp_path / "new")
    replace_files(tmp_path, NEW)
    assert contents(tmp_path) == NEW
