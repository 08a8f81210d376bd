"""Progress reports from long computations. They are shown only inside `shown_on`."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Protocol

#: Takes the total amount of a task that is done so far.
Advance = Callable[[float], None]


class Display(Protocol):
    def task(self, description: str, total: float | None) -> AbstractContextManager[Advance]:
        """Show the task for as long as the context lasts."""
        ...

    def note(self, line: str) -> None: ...


_display: ContextVar[Display | None] = ContextVar("display", default=None)


def task(description: str, total: float | None = None) -> AbstractContextManager[Advance]:
    """A context for one piece of work. It yields a function to call with how much of `total` is done."""
    display = _display.get()
    return display.task(description, total) if display else nullcontext(lambda done: None)


def note(line: str) -> None:
    """Show an early result, while the work goes on."""
    if display := _display.get():
        display.note(line)


@contextmanager
def shown_on(display: Display | None) -> Iterator[None]:
    """Send the tasks that start in this context to `display`. None hides them."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)
