"""Progress on standard error: bars on a terminal, and a line for each long piece of work elsewhere."""

import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from numba.core import event
from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from ssfilter import progress
from ssfilter.results.text import printable

_COMPILING = "Compiling the engines. This happens once after installing, and can take half a minute."
# Without a terminal: how long a task runs before it is announced, and the time between its progress lines.
_SECONDS_BEFORE_LINE = 2.0
_SECONDS_BETWEEN_LINES = 10.0
_printed_lines: set[str] = set()


class _Display(event.Listener):
    """Shows the tasks of `ssfilter.progress`. It also listens to Numba, to say when that is compiling."""

    def __init__(self) -> None:
        self.console = Console(stderr=True, markup=False, highlight=False)
        columns = (
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
        )
        self.bars = Progress(*columns, console=self.console, transient=True, redirect_stdout=False)

    def print_once(self, line: str) -> None:
        if line not in _printed_lines:
            _printed_lines.add(line)
            self.console.print(line, soft_wrap=True)

    def note(self, line: str) -> None:
        self.console.print(printable(line), soft_wrap=True)

    def on_start(self, _: Any) -> None:
        self.print_once(_COMPILING)

    def on_end(self, _: Any) -> None:
        """Numba requires this of a listener."""

    @contextmanager
    def task(self, description: str, total: float | None) -> Iterator[progress.Advance]:
        bar = self.bars.add_task(description, total=total)
        timer = threading.Timer(_SECONDS_BEFORE_LINE, self.print_once, [f"{description} ..."])
        if not self.console.is_terminal:
            timer.start()
        started_at = last_line_at = time.monotonic()

        def advance(done: float) -> None:
            nonlocal last_line_at
            self.bars.update(bar, completed=done)
            now = time.monotonic()
            if (
                total
                and done
                and now > last_line_at + _SECONDS_BETWEEN_LINES
                and not self.console.is_terminal
            ):
                last_line_at = now
                left = (now - started_at) * (total - done) / done
                line = f"{description}: {done / total:.0%} done, about {left:.0f} s left in this pass"
                self.console.print(line, soft_wrap=True)

        try:
            yield advance
        finally:
            timer.cancel()
            self.bars.remove_task(bar)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Show the progress of whatever runs in this context."""
    display = _Display()
    with ExitStack() as stack:
        if display.console.is_terminal:
            stack.enter_context(display.bars)
        stack.enter_context(event.install_listener("numba:compile", display))
        stack.enter_context(progress.shown_on(display))
        yield
