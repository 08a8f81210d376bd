"""A study's finished replicates, in a file of JSON lines that is only ever added to.

The first line has the format and the design. Each later one has the number of replicates that a run asked
for, or one task and its result. A line that is cut short or damaged is skipped, and its work is done again.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ssfilter.errors import InputError
from ssfilter.studies.runner import Batch, Task

FORMAT, NAME = 1, "checkpoint.jsonl"


def _entry(line: bytes) -> dict[str, Any]:
    """One line's content. It is empty for a line that was cut short."""
    try:
        entry = json.loads(line)
    except ValueError:
        return {}
    return entry if isinstance(entry, dict) else {}


def _is_task(value: Any) -> bool:
    return isinstance(value, list) and all(type(number) is int for number in value)


class Checkpoint:
    """Opens the checkpoint in a folder, or begins one. `done` has the results that it already holds, by task.

    One of another `design` is refused, and so is one for another number of replicates, unless to `extend` it.
    `is_result` says whether a saved result is whole.
    """

    def __init__(
        self,
        folder: Path,
        design: dict[str, Any],
        replicates: int,
        extend: bool,
        is_result: Callable[[Any], bool],
    ) -> None:
        self.file = folder / NAME
        try:
            content = self.file.read_bytes() if self.file.exists() else b""
        except OSError as error:
            raise InputError(f"{self.file} cannot be read: {error.strerror}.") from None
        head, *entries = map(_entry, content.splitlines() or [b""])
        if entries or head:
            self._check(head, design)
        asked = [entry["replicates"] for entry in entries if type(entry.get("replicates")) is int]
        if asked and asked[-1] != replicates and not extend:
            raise InputError(
                f"{folder} holds this study with {asked[-1]} replicates, not {replicates}. To change their "
                "number and keep those that are done, add --extend. Otherwise use another folder."
            )
        self.done: dict[Task, Any] = {
            tuple(entry["task"]): entry["result"]
            for entry in entries
            if _is_task(entry.get("task")) and is_result(entry.get("result"))
        }
        if not head:
            self._write(json.dumps({"format": FORMAT, "design": design}), "w")
        self._add_lines([{"replicates": replicates}])

    def _check(self, head: dict[str, Any], design: dict[str, Any]) -> None:
        if not isinstance(head.get("design"), dict):
            raise InputError(f"{self.file} is not a study's checkpoint. Use another folder.")
        if head.get("format") != FORMAT:
            raise InputError(
                f"{self.file} has format {head.get('format')}, from a later version of ssfilter."
            )
        differing = [key for key in design if head["design"].get(key) != design[key]]
        if differing:
            raise InputError(
                f"{self.file.parent} holds a study that differs in its {' and '.join(differing)}. "
                "Results are never mixed, so use another folder."
            )

    def _add_lines(self, entries: list[dict[str, Any]]) -> None:
        # A line begins with its break, so that none is ever joined to one that was cut short.
        self._write("".join("\n" + json.dumps(entry) for entry in entries), "a")

    def _write(self, text: str, mode: str) -> None:
        try:
            self.file.parent.mkdir(parents=True, exist_ok=True)
            with self.file.open(mode, encoding="ascii") as opened:
                opened.write(text)
        except OSError as error:
            raise InputError(f"{self.file} cannot be written: {error.strerror}.") from None

    def append(self, batch: Batch) -> None:
        self._add_lines([{"task": task, "result": result} for task, result in batch])

    def remove(self) -> None:
        """Delete the file, and its folder if that is then empty."""
        self.file.unlink(missing_ok=True)
        if not os.listdir(self.file.parent):
            self.file.parent.rmdir()
