"""The file that a filter is saved to. It is JSON, and holds numbers but no code.

It has the state before the last row, and that row. Taking the row again gives the rest, and shows whether the
model is still the same.
"""

import json
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.compiler.trace import Trace, is_our_column
from ssfilter.data.time import steps
from ssfilter.data.time.spacing import Spacing
from ssfilter.engines.online.stepper import Position
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.errors import InputError
from ssfilter.io.inputs import read_bytes
from ssfilter.io.replacing import replace_files
from ssfilter.io.text import decode as decode_text
from ssfilter.online.clock import Clock
from ssfilter.online.estimate import FilterEstimate
from ssfilter.online.next_row import Progress
from ssfilter.online.recursion import Recursion, shared_recursion
from ssfilter.results.coded_warnings import Code, CodedWarning
from ssfilter.results.encoding import decode, encode

KIND, FORMAT = "ssfilter filter", 1
_PARTS_OF_A_CLOCK = {
    "spacing": Spacing,
    "months": steps.Months,
    "days of month": steps.DaysOfMonth,
    "working days": steps.WorkingDays,
    "duration": steps.Duration,
    "numbers": steps.Numbers,
    "periods": steps.Periods,
}
# How far the last row's results may be from the saved ones: by rounding; and where that may change a draw.
_ROUNDING, _OTHER_DRAWS = 1e-6, 1e-2


def _stored_time(value: Any) -> Any:
    """A time, or a part of a clock, as values that `encode` keeps."""
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period):
        return pd.Series([value])
    for name, kind in _PARTS_OF_A_CLOCK.items():
        if type(value) is kind:
            return {"kind": name} | {x.name: _stored_time(getattr(value, x.name)) for x in fields(kind)}
    return value


def _restored_time(stored: Any) -> Any:
    if isinstance(stored, dict):
        parts = {name: _restored_time(value) for name, value in stored.items() if name != "kind"}
        return _PARTS_OF_A_CLOCK[stored["kind"]](**parts)
    return stored.iloc[0] if isinstance(stored, pd.Series) else stored


def _shape(trace: Trace) -> dict[str, Any]:
    """What a model must share with the one that was saved."""
    return {
        "states": trace.state_names,
        "columns": ["" if is_our_column(name) else str(name) for name in trace.columns],
        "observed columns": list(map(str, trace.observed)),
        "labels": [trace.labels[name] for name in trace.columns if name in trace.labels],
        "parameters": list(trace.parameters.names),
    }


def _results(latest: FilterEstimate) -> np.ndarray:
    return np.hstack([latest.loglik, latest.mean, latest.sd])


def stored(recursion: Recursion, progress: Progress) -> dict[str, Any]:
    content = {
        "model": _shape(recursion.trace),
        "parameters": recursion.values,
        "engine": recursion.engine,
        "settings": {name: getattr(recursion.options, name) for name in Settings.__annotations__},
        "time_name": recursion.time_name,
        "rows": progress.rows,
        "clock": {name: _stored_time(value) for name, value in progress.clock._asdict().items()},
        "warnings": [[one.code.value, str(one), one.parameter] for one in progress.warnings],
    }
    if latest := progress.latest:
        state, count, early_rows = latest._before
        content["before"] = {
            "state": None if state is None else recursion.stepper.stored(state),
            "steps": count,
            "early_rows": early_rows and list(early_rows),
        }
        content |= {"last_row": latest._row, "last_results": _results(latest)}
    return {"kind": KIND, "format": FORMAT} | {name: encode(value) for name, value in content.items()}


def _before(recursion: Recursion, stored: Mapping[str, Any]) -> Position:
    stepper, early = recursion.stepper, stored["early_rows"]
    state = None if stored["state"] is None and early is not None else stepper.restored(stored["state"])
    width = len(stepper.trace.columns)
    rows = None if early is None else tuple(np.array(row, dtype=float).reshape(width) for row in early)
    return Position(state, int(stored["steps"]), rows)


def _change_warnings(recursion: Recursion, latest: FilterEstimate, saved: np.ndarray) -> list[CodedWarning]:
    results = _results(latest)
    tolerance = _OTHER_DRAWS if recursion.stepper.samples else _ROUNDING
    allowed = tolerance * np.nan_to_num(np.hstack([1.0, latest.sd, latest.sd]), posinf=0) + 1e-12 * abs(
        results
    )
    if np.isclose(results, saved, 0, np.nan_to_num(allowed, posinf=0), equal_nan=True).all():
        return []
    text = (
        "The last row does not give what it gave when the filter was saved, so the model has changed. The "
        "earlier rows stay as the old model left them."
    )
    return [CodedWarning(Code.NOT_COMPARABLE, text)]


def restored(trace: Trace, content: Mapping[str, Any]) -> tuple[Recursion, Progress, list[CodedWarning]]:
    """From what `stored` gave, with a warning if the model has changed."""
    saved = {name: decode(value) for name, value in content.items()}
    for part, own in _shape(trace).items():
        if own != saved["model"][part]:
            theirs, ours = (", ".join(map(str, filter(None, x))) for x in (saved["model"][part], own))
            raise InputError(f"It was saved from a model with the {part} {theirs}, and this one has {ours}.")
    values = np.array(saved["parameters"], dtype=float).reshape(trace.parameters.values.shape)
    recursion = shared_recursion(
        trace, values, saved["engine"], EngineOptions.of(saved["settings"]), saved["time_name"]
    )
    clock = Clock(**{name: _restored_time(value) for name, value in saved["clock"].items()})
    warnings = tuple(
        CodedWarning(Code(code) if code in list(Code) else Code.OTHER, *rest)
        for code, *rest in saved["warnings"]
    )
    if not saved["rows"]:
        return recursion, Progress(None, 0, clock, warnings), []
    before, row = (
        _before(recursion, saved["before"]),
        np.array(saved["last_row"], float).reshape(len(trace.columns)),
    )
    latest = FilterEstimate(recursion, clock.time, before, row, recursion.advance(before, row))
    changes = _change_warnings(recursion, latest, np.array(saved["last_results"], dtype=float))
    return recursion, Progress(latest, int(saved["rows"]), clock, warnings), changes


def _content(file: Path) -> dict[str, Any] | None:
    """None if it is not a saved filter."""
    try:
        content = json.loads(decode_text(read_bytes(file, False)))
    except (json.JSONDecodeError, RecursionError):
        return None
    return content if isinstance(content, dict) and content.get("kind") == KIND else None


def save(file: Path, recursion: Recursion, progress: Progress) -> None:
    if file.exists() and (file.is_dir() or (file.stat().st_size and _content(file) is None)):
        raise InputError(f"{file} exists, and is not a saved filter. Move it away, or write elsewhere.")
    replace_files(file.parent, {file.name: json.dumps(stored(recursion, progress)).encode()})


def load(file: Path, trace: Trace) -> tuple[Recursion, Progress, list[CodedWarning]]:
    content = _content(file)
    if content is None:
        raise InputError(f"{file} is not a saved filter, or has been cut short.")
    if content.get("format") != FORMAT:
        raise InputError(
            f"{file} has the format {content.get('format')!r}, and this version reads {FORMAT}. Upgrade "
            "ssfilter."
        )
    try:
        return restored(trace, content)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{file} is damaged: {type(error).__name__}, {error}.") from None
