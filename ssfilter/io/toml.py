"""Settings from a TOML file, checked one by one, with errors that name the line."""

from __future__ import annotations

import contextlib
import math
import numbers
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ssfilter.errors import InputError, choices
from ssfilter.io.text import Line, read_lines

#: The path to a setting through the nested tables, such as ("numbers", "recruitment").
Keys = tuple[str, ...]
# A key in quotes may itself have an equals sign.
_UNTIL_EQUALS = re.compile(r"""(?:"[^"]*"|'[^']*'|[^="'])*""")


def _keys_in(statement: str) -> Keys:
    """The keys of a single statement, such as ("a", "b") for `[a.b]` or for `a.b = 0`."""
    keys: list[str] = []
    level = tomllib.loads(statement)
    while isinstance(level, dict) and level:
        key, level = next(iter(level.items()))
        keys.append(key)
    return tuple(keys)


def _lines_by_keys(lines: list[Line]) -> dict[Keys, Line]:
    """The line on which each table and setting first appears, since `tomllib` keeps no positions."""
    first_lines: dict[Keys, Line] = {}
    table: Keys = ()
    for line in lines:
        with contextlib.suppress(tomllib.TOMLDecodeError):
            if line.text.lstrip().startswith("["):
                table = keys = _keys_in(line.text)
            else:
                keys = table + _keys_in(_UNTIL_EQUALS.findall(line.text)[0] + "= 0")
            for length in range(1, len(keys) + 1):
                first_lines.setdefault(keys[:length], line)
    return first_lines


class Section:
    """One table of settings, from a TOML file or from a dict.

    Read each setting with `take`, or with a method that also checks it. Then call `finish`, which refuses any
    setting that was not read, so that a misspelt one is not ignored.

    `keys` is the path to this table. `title` stands in errors whose line is not in `lines`.
    """

    def __init__(self, values: Mapping[Any, Any], keys: Keys, lines: dict[Keys, Line], title: str) -> None:
        self.values = {str(key): value for key, value in values.items()}
        self.keys = keys
        self._lines = lines
        self._title = title
        self._known_names: list[str] = []
        self._sections: list[Section] = []

    @classmethod
    def of_arguments(cls, title: str, arguments: Mapping[str, Any]) -> Section:
        """A function's keyword arguments, of which one that is None counts as absent."""
        return cls({name: value for name, value in arguments.items() if value is not None}, (), {}, title)

    @classmethod
    def read(cls, file: Path) -> Section:
        """The top-level table of a file."""
        lines = read_lines(file)
        try:
            values = tomllib.loads("\n".join(line.text for line in lines))
        except (ValueError, RecursionError) as error:
            # tomllib gives the line's number only within its message.
            located = re.fullmatch(r"(.*) \(at line (\d+), .*", str(error), re.DOTALL)
            line = lines[int(located[2]) - 1] if located else lines[-1]
            cause = located[1] if located else str(error)
            raise line.refuse(f"this is not TOML: {cause[:1].lower()}{cause[1:]}") from None
        return cls(values, (), _lines_by_keys(lines), str(file))

    def refuse(self, name: str, cause: str) -> InputError:
        """The error to raise about a setting. It names that line, or else the nearest enclosing table's."""
        keys = (*self.keys, name)
        cause = f"{'.'.join(keys)} {cause}"
        for length in range(len(keys), 0, -1):
            if line := self._lines.get(keys[:length]):
                return line.refuse(cause)
        return InputError(f"{self._title}: {cause}.")

    def take(self, name: str, default: Any = None) -> Any:
        """A setting's value, unchecked, or the default if it is absent. This makes the name a known one."""
        self._known_names.append(name)
        return self.values.get(name, default)

    def section(self, name: str) -> Section:
        """A nested table, which is empty if it is absent."""
        values = self.take(name, {})
        if not isinstance(values, Mapping):
            raise self.refuse(name, f"must be a table of settings, and is {values!r}")
        section = Section(values, (*self.keys, name), self._lines, self._title)
        self._sections.append(section)
        return section

    def deferred_section(self, name: str) -> Section | None:
        """A nested table that is read later, so that `finish` leaves it out. None if it is empty."""
        section = self.section(name)
        self._sections.pop()
        return section if section.values else None

    def check_format(self, known: int) -> None:
        """Refuse a file whose setting `format` is present, and is not this version."""
        version = self.take("format", known)
        if version != known:
            raise self.refuse("format", f"is {version!r}, and this version of ssfilter reads format {known}")

    def flag(self, name: str, default: bool) -> bool:
        value = self.take(name, default)
        if not isinstance(value, bool):
            raise self.refuse(name, f"must be true or false, and is {value!r}")
        return value

    def choice(self, name: str, options: Iterable[str], default: str) -> str:
        """One of the options. Letter case is ignored, and a space or an underscore counts as a hyphen."""
        value = self.take(name, default)
        word = re.sub("[ _]", "-", str(value).strip().lower())
        if word not in options:
            raise self.refuse(name, f"cannot be {value!r}. {choices(word, options).removesuffix('.')}")
        return word

    def number(
        self, name: str, default: Any = None, most: float = math.inf, can_be_zero: bool = False
    ) -> Any:
        """A number above 0, and below `most`. It is the default, which may be None, if it is absent."""
        value = self.take(name)
        if value is None:
            return default
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and (0 < value < most or (can_be_zero and value == 0))):
            rule = "0 or more" if can_be_zero else "above 0"
            rule += f" and below {most:g}" if most < math.inf else ""
            raise self.refuse(name, f"must be a number, {rule}, and is {value!r}")
        return float(value)

    def shares(self, name: str, count: int) -> list[float]:
        """`count` numbers from 0 to 1, given as a list or as one number for all. The default is 0."""
        value = self.take(name, 0.0)
        values = list(value) if isinstance(value, list | tuple) else [value] * count
        are_shares = all(isinstance(x, int | float) and x is not True and 0 <= x <= 1 for x in values)
        if len(values) != count or not are_shares:
            or_list = f", or a list of {count} such" if count > 1 else ""
            raise self.refuse(name, f"must be a number from 0 to 1{or_list}, and is {value!r}")
        return [float(x) for x in values]

    def finish(self) -> None:
        """Refuse the first setting that was never asked for, here or in a nested table."""
        for name in self.values:
            if name not in self._known_names:
                known = choices(name, self._known_names).removesuffix(".")
                raise self.refuse(name, f"is not a setting here. {known}")
        for section in self._sections:
            section.finish()
