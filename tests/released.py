"""What a release offers and stores, described so that a later version can be held to it.

To record a release, run this file with that release installed:

    python tests/released.py tests/release/COMMIT

The folder must already hold the `inputs` that the commands below read.
"""

import contextlib
import dataclasses
import gzip
import inspect
import json
import runpy
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import typer
from typer.testing import CliRunner

import ssfilter as sf
from ssfilter.cli.main import app

#: Between them, these save every class that a result.json can hold.
COMMANDS = {
    "fit": "fit counts.csv --model ricker-poisson",
    "fit-particle": "fit counts.csv --model local-level --engine particle --particles 2000",
    "fit-panel": "fit sites.csv --model own.py:Sites --group site",
    "compare": "compare counts.csv --model ricker-poisson",
    "bootstrap": "bootstrap counts.csv --model local-level --replicates 5 --jobs 1",
    "influence": "influence counts.csv --model local-level --jobs 1",
    "fit-stock": "fit stock --config stock.toml",
    "compare-with": "compare stock --engines ekf,laplace --with xsa",
    "assess": "assess stock --engines laplace --peels 1",
    "tables": "tables stock",
    "residuals": "residuals stock",
    "retro": "retro stock --peels 1",
    "leave-out": "leave-out stock",
    "jitter": "jitter stock --runs 2",
    "self-test": "self-test stock --runs 2",
    "per-recruit": "per-recruit stock",
    "forecast": "forecast stock --f 0.3 --catch 1000 --draws 200",
    "xsa": "xsa stock --retro 1",
    "adapt": "adapt stock --bootstrap 3 --jobs 1",
    "separable": "separable stock",
    "screen": "screen stock",
}
#: Each also leaves a checkpoint.
STUDIES = {
    "study-model": "study model.toml --jobs 1",
    "study-own": "study own.toml --jobs 1",
    "study-stock": "study stocks.toml --jobs 1",
    "study-harvest": "study harvest.toml --jobs 1",
    "study-mortality": "study mortality.toml --jobs 1",
}
RESULTS = [*COMMANDS, *STUDIES, "cohort-analysis"]
LOGLIK = "loglik counts.csv --model ricker-poisson --engine particle --particles 500"


def run(command):
    outcome = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    return outcome.stdout


def save(name, folder):
    """Make one of the `RESULTS` from the inputs in the current folder."""
    if name == "cohort-analysis":  # it has no command
        sf.fisheries.cohort_analysis(sf.fisheries.read_stock("stock"), last_f=0.4).save(folder)
    else:
        run(f"{(COMMANDS | STUDIES)[name]} --out {folder}")


def arguments(function):
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
        if not one.name.startswith("_")
    ]


def public_names():
    """The arguments of each public function, class and method. Any other attribute has None."""
    found = {}
    for package in (sf, sf.catalog, sf.fisheries):
        for name in package.__all__:
            subject, path = getattr(package, name), f"{package.__name__}.{name}"
            is_error = inspect.isclass(subject) and issubclass(subject, Exception)
            found[path] = arguments(subject) if callable(subject) and not is_error else None
            if not inspect.isclass(subject) or is_error:
                continue
            fields = dataclasses.fields(subject) if dataclasses.is_dataclass(subject) else ()
            for attribute in {*dir(subject), *(field.name for field in fields)}:
                if not attribute.startswith("_"):
                    member = getattr(subject, attribute, None)
                    found[f"{path}.{attribute}"] = arguments(member) if inspect.isfunction(member) else None
    return found


def command_flags():
    """For each command, the default of each flag and argument."""
    program = typer.main.get_command(app)
    return {
        name: {flag: repr(one.default) for one in command.params for flag in (*one.opts, *one.secondary_opts)}
        for name, command in ({"": program} | program.commands).items()
    }


def key_paths(value, prefix=""):
    """Every key in a JSON value, after the keys that lead to it."""
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if not isinstance(value, dict):
        return set()
    nested = (key_paths(item, f"{prefix}/{key}") for key, item in value.items())
    return {f"{prefix}/{key}" for key in value}.union(*nested)


def plot_names(result):
    return [name for name in dir(result.plot) if not name.startswith("_")]


def study_digests(inputs):
    """A checkpoint resumes only if its study's model, methods and settings have the same digest."""
    from ssfilter.studies.digest import digest

    subjects = runpy.run_path(str(inputs / "study_parts.py"))["PARTS"]
    return {name: digest(subject) for name, subject in subjects.items()}


def record(folder):
    def write(name, value):
        lines = (f"{json.dumps(key)}: {json.dumps(item)}" for key, item in sorted(value.items()))
        (folder / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")

    inputs = folder / "inputs"
    write("names.json", public_names())
    write("flags.json", command_flags())
    write("digests.json", study_digests(inputs))
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        shutil.copytree(inputs, work, dirs_exist_ok=True)
        (folder / "loglik.json").write_text(run(f"{LOGLIK} --json"))
        for kind in ("saved", "checkpoints"):
            (folder / kind).mkdir(exist_ok=True)
        for name in RESULTS:
            save(name, f"out/{name}")
            result = Path(f"out/{name}/result.json").read_bytes()
            (folder / f"saved/{name}.json.gz").write_bytes(gzip.compress(result, mtime=0))
        write("plots.json", {name: plot_names(sf.load(f"out/{name}")) for name in RESULTS})
        for name in STUDIES:
            shutil.copy(f"out/{name}/checkpoint.jsonl", folder / f"checkpoints/{name}.jsonl")


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
