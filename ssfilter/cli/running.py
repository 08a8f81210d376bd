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
def command_context() -> Iterator[None]:
    """The context of a command's work. It shows progress, and turns an `InputError` into exit status 2."""
    from ssfilter.cli import display

    try:
        # Results carry their own warnings, and what a user's model prints must not spoil the JSON.
        with display.showing_progress(), warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.filterwarnings("ignore", category=UserWarning, module=r"ssfilter\.cli")
            yield
    except InputError as error:
        print_message(f"Error: {error}")
        raise typer.Exit(2) from None


def using_second_core(threads: int | None) -> contextlib.AbstractContextManager[None]:
    """A context in which the engines compile on two cores, if the machine and `--threads` allow that."""
    from ssfilter.engines.compile_ahead import compiling_ahead
    from ssfilter.engines.options import EngineOptions

    return compiling_ahead() if threads != 1 and EngineOptions().workers > 1 else contextlib.nullcontext()


def print_output(text: str) -> None:
    """Print to standard output, which may be a closed pipe or a full disk."""
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
        if not isinstance(error, BrokenPipeError):  # a reader that has seen enough is no fault
            print(f"Error: The result cannot be written: {error.strerror}.", file=sys.stderr)
            raise typer.Exit(2) from None


def check_out_folder(out: str | None) -> None:
    """Check that results can be saved where `--out` says. Call it before the work, which may be long."""
    if out is None:
        return
    from ssfilter.report.saving import check_folder

    if not out:
        raise InputError("--out needs the name of a folder.")
    check_folder(Path(out))


def print_message(message: str) -> None:
    """Print to standard error, with any control characters from a user's file escaped."""
    from ssfilter.results.text import printable

    print(printable(message), file=sys.stderr)


def show_result(result: Any, out: str | None, as_json: bool) -> None:
    """Print a result, and save it if `out` names a folder. It is printed first, in case saving fails."""
    print_output(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())
    if out:
        from ssfilter.report.saving import REPORT, save

        with command_context():
            folder = save(result, Path(out), shlex.join(["ssfilter", *sys.argv[1:]]))
        message = f"Wrote {folder / REPORT}, with result.json and the tables beside it."
        if folder != Path(out):
            message += f" The earlier results in {out} stay."
        print_message(message)


def exit_unless(succeeded: bool, message: str = "The fit did not converge.") -> None:
    """End the command with this message and exit status 1, unless it succeeded."""
    if not succeeded:
        print(message, file=sys.stderr)
        raise typer.Exit(1)
