"""What every command does around its work: progress, errors, and printing the result."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from ssfilter.errors import InputError


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Bad input ends the command with status 2."""
    from ssfilter.cli import display
    from ssfilter.inference.text import printable

    try:
        # Results carry their own warnings, and what a user's model prints must not spoil the JSON.
        with display.showing_progress(), warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.filterwarnings("ignore", category=UserWarning, module=r"ssfilter\.cli")
            yield
    except InputError as error:
        print(f"Error: {printable(error)}", file=sys.stderr)
        raise typer.Exit(2) from None


def write(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python fails again as it exits
        if not isinstance(error, BrokenPipeError):  # a reader that has seen enough is no fault
            print(f"Error: The result cannot be written: {error.strerror}.", file=sys.stderr)
            raise typer.Exit(2) from None


def show(result: Any, as_json: bool) -> None:
    write(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())


def require(converged: bool, complaint: str = "The fit did not converge.") -> None:
    if not converged:
        print(complaint, file=sys.stderr)
        raise typer.Exit(1)
