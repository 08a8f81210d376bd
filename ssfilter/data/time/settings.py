"""What a user can say about a table's time. A frame keeps it in its `attrs`, under the fields' names."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import pandas as pd

from ssfilter.errors import InputError

#: The format of times that are plain numbers, whatever code they resemble.
PLAIN_NUMBERS = "number"


class TimeSettings(NamedTuple):
    #: The column that is the time.
    time: Hashable | None = None
    #: How the times are written, as `formats` describes; or `PLAIN_NUMBERS`.
    time_format: str | None = None
    #: What `steps.named_step` takes. A forecast puts the `Spacing` of the fitted data here.
    time_step: Any = None

    @classmethod
    def of(cls, frame: pd.DataFrame) -> TimeSettings:
        settings = cls(*map(frame.attrs.get, cls._fields))
        if not isinstance(settings.time_format, str | None):
            raise InputError(
                f"The time format must be text, such as '%Y%m', and is {settings.time_format!r}."
            )
        return settings

    def as_attrs(self) -> dict[Any, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def once_read(self) -> TimeSettings:
        """The settings of a frame whose index is the times that were read with these."""
        return TimeSettings(
            None, PLAIN_NUMBERS if self.time_format == PLAIN_NUMBERS else None, self.time_step
        )


def how_to_give(setting: str, value: object) -> str:
    """The words of a message that tell a user how to give one of the `TimeSettings`."""
    typed = value if str(value).replace(".", "").isalnum() else f'"{value}"'
    return f"--{setting.replace('_', '-')} {typed} (in Python, frame.attrs[{setting!r}] = {value!r})"
