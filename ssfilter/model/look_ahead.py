"""How a `MarkovField` asks for what its later steps say about the present one.

That takes a recursion over the steps, and a model's methods see only one. So the tracer answers with
stand-ins for new columns of the data, and `engines.look_ahead` fills those for each value of the parameters.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ssfilter.errors import InputError

#: From a field's `precision`, `link` and `steps_left` to the precision that its later steps add.
Provider = Callable[[Any, Any, Any], Any]

_provider: ContextVar[Provider | None] = ContextVar("provider", default=None)


@contextmanager
def providing(provider: Provider) -> Iterator[None]:
    """A context in which `precision_from_later_steps` is answered by this function."""
    token = _provider.set(provider)
    try:
        yield
    finally:
        _provider.reset(token)


def precision_from_later_steps(precision: Any, link: Any, steps_left: Any) -> Any:
    """The matrix that is added to a step's precision by integrating out the `steps_left` after it."""
    provider = _provider.get()
    if provider is None:
        raise InputError("a MarkovField can be made only in a model's methods initial and transition")
    return provider(precision, link, steps_left)
