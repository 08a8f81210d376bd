"""What every command does around its work: progress, errors, and printing the result."""

import contextlib
import json
import os
import shlex
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer

from ssfilter.errors import InputError


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Bad input ends the command with status 2."""
    from ssfilter.cli import display

    try:
        # Results carry their own warnings, and what a user's model prints must not spoil the JSON.
        with display.showing_progress(), warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.filterwarnings("ignore", category=UserWarning, module=r"ssfilter\.cli")
            yield
    except InputError as error:
        tell(f"Error: {error}")
        raise typer.Exit(2) from None


def write(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
        if not isinstance(error, BrokenPipeError):  # a reader that has seen enough is no fault
            print(f"Error: The result cannot be written: {error.strerror}.", file=sys.stderr)
            raise typer.Exit(2) from None


def check_out(given: dict[str, Any]) -> None:
    """Before the work, so that it is not done in vain. `given` holds a command's arguments."""
    if given.get("out") is not None:
        from ssfilter.report.saving import check_folder

        if not given["out"]:
            raise InputError("--out needs the name of a folder.")
        check_folder(Path(given["out"]))


def tell(message: str) -> None:
    from ssfilter.results.text import printable

    print(printable(message), file=sys.stderr)


def show(result: Any, given: dict[str, Any]) -> None:
    """Print it first, so that it is not lost if it cannot be saved."""
    write(json.dumps(result.to_dict(), allow_nan=False) if given["as_json"] else result.summary())
    if given.get("out"):
        from ssfilter.report.saving import REPORT, save

        with working():
            folder = save(result, Path(given["out"]), shlex.join(["ssfilter", *sys.argv[1:]]))
        kept = f" The earlier results in {given['out']} stay." * (folder != Path(given["out"]))
        tell(f"Wrote {folder / REPORT}, with result.json and the tables beside it.{kept}")


def require(converged: bool, complaint: str = "The fit did not converge.") -> None:
    if not converged:
        print(complaint, file=sys.stderr)
        raise typer.Exit(1)
