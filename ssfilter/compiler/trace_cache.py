"""Keeping the latest traces, so that a model that has not changed is not traced again."""

from collections.abc import Callable, Hashable

from ssfilter.compiler.fingerprint import fingerprint
from ssfilter.compiler.trace import Trace
from ssfilter.model.base import Model

_MOST_RECENT = 16

#: By their models' fingerprints. With a trace comes all that has been derived from it.
recent_traces: dict[Hashable, Trace] = {}


def cached_trace(model: Model, record: Callable[[], Trace]) -> Trace:
    """The trace that is kept for this model; or else a new one, from `record`."""
    key = fingerprint(model)
    traced = recent_traces.get(key) or record()
    if key is not None:
        recent_traces[key] = traced
        for oldest in list(recent_traces)[:-_MOST_RECENT]:
            recent_traces.pop(oldest, None)
    return traced
