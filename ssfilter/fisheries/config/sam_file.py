"""SAM's configuration file: `$name` lines, each followed by its values, with `#` comments."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ssfilter.errors import InputError
from ssfilter.fisheries.config.settings import NO_KEY
from ssfilter.io.numbers import is_number
from ssfilter.io.text import Line, read_lines

_LARGEST_INTEGER = 999_999

# SAM has settings that the stock model lacks. A file may have them at their *neutral* values, at which they
# change nothing.
_NEUTRAL_AT_ZERO = ("recruitmentAutocorrelation", "seasonFixedEffect", "recVarScaleDegree")
_NEUTRAL_VALUES = {
    # One season, which is the whole year.
    "seasonTimes": "0 1",
    "isFishingSeason": "1",
    "seasonFirstYear": "-Inf",
    # Eggs in proportion to weight, so that recruits follow the SSB.
    "fecundityScaling": "1",
    "mortalityModelMeanStructure": "-1",
}
# SAM reads the first only under an option that is itself refused. The others steer no fit.
_NEVER_READ = ("hockeyStickCurve", "simFlag", "resFlag")


def _as_number(word: str) -> float | None:
    """The number, or None if it is not one. SAM writes NA, as well as -1, for no key."""
    if word.upper() == "NA":
        return float(NO_KEY)
    try:
        return float(word.replace(",", ".")) if is_number(word) else None
    except ValueError:
        return None


def _is_value(word: str) -> bool:
    return _as_number(word) is not None or word in ("ID", "AR", "US", "LN", "ALN", "-Inf")


def _neutral(name: str) -> tuple[object, str]:
    """The value at which a setting that the stock model lacks changes nothing, and how to write it."""
    if name in _NEUTRAL_AT_ZERO or name.endswith("Model"):
        return 0, "0"
    if name.startswith("key"):
        return NO_KEY, "-1 or NA"
    return math.nan, "empty"  # no value equals NaN


def _comparable(words: list[str]) -> list[object]:
    return [word if _as_number(word) is None else _as_number(word) for word in words]


class SamFile:
    """A file's settings, or none if there is no file.

    Read each with `integers`, `shares` or `words`, whose `meaning` says in an error what the values are for.
    `not_neutral` finds the settings that will not be read, and that would change SAM's model.
    """

    def __init__(self, file: Path | None) -> None:
        #: The `$name` line of each setting.
        self.heads: dict[str, Line] = {}
        #: The words of each setting that is not yet read, with their lines.
        self._unread: dict[str, list[tuple[Line, str]]] = {}
        #: The settings that were asked for, and whether the file had each.
        self.asked: dict[str, bool] = {}
        name = None
        for line in read_lines(file) if file else []:
            words = [word.strip("\"'") for word in line.text.partition("#")[0].split()]
            if words and words[0].startswith("$"):
                name, words = words[0][1:], words[1:]
                if name in self.heads:
                    raise line.refuse(f"{name} is already set at line {self.heads[name].number}")
                self.heads[name], self._unread[name] = line, []
            if name is not None:
                self._unread[name] += [(line, word) for word in words]
            elif words:
                raise line.refuse("expected a setting of SAM's, such as $minAge")
        for name, values in self._unread.items():
            # SAM reads only the lines below a name, and some of its versions write a remark beside it.
            # Values beside a name, with none below, can only be meant as its own.
            below = [(line, word) for line, word in values if line is not self.heads[name]]
            if below or not (values and _is_value(values[0][1])):
                self._unread[name] = below
        if file and not self.heads:
            raise InputError(f"{file} holds no settings.")

    def refuse(self, name: str, cause: str) -> InputError:
        """The error to raise about a setting. It names its line, if the file has it."""
        if name in self.heads:
            return self.heads[name].refuse(f"{name} {cause}")
        return InputError(f"{name} {cause}.")

    def count(self, name: str) -> int:
        """The number of values of a setting that is not yet read."""
        return len(self._unread.get(name, ()))

    def has(self, name: str) -> bool:
        has_values = self.count(name) > 0
        self.asked.setdefault(name, has_values)
        return has_values

    def discard(self, *names: str) -> None:
        """Accept these settings whatever their values, because they do not apply."""
        for name in names:
            self._unread.pop(name, None)

    def _take(self, name: str, shape: tuple[int, ...], meaning: str) -> list[tuple[Line, str]]:
        values = self._unread.pop(name, [])
        if len(values) != math.prod(shape):
            wanted = " by ".join(map(str, shape or (1,)))
            raise self.refuse(name, f"needs {wanted} value(s) ({meaning}), and has {len(values)}")
        widths = Counter(line for line, _ in values)
        if len(shape) == 2 and len(widths) == shape[0]:  # a matrix that is written with a line for each row
            for line, width in widths.items():
                if width != shape[1]:
                    raise line.refuse(f"each row of {name} needs {shape[1]} values, and this has {width}")
        return values

    def integers(self, name: str, default: np.ndarray | Sequence[int] | int, meaning: str) -> np.ndarray:
        """Whole numbers in the shape of the default, or the default if the file has none."""
        default = np.array(default)
        if not self.has(name):
            return default
        numbers = []
        for line, word in self._take(name, default.shape, meaning):
            number = _as_number(word)
            if number is None or not number.is_integer() or not NO_KEY <= number <= _LARGEST_INTEGER:
                raise line.refuse(f"{name} takes whole numbers from -1 up, and has {word!r}")
            numbers.append(int(number))
        return np.array(numbers).reshape(default.shape)

    def one_or_each(self, name: str, default: int, count: int, meaning: str) -> np.ndarray:
        """`count` whole numbers. The file may give one for all."""
        if self.count(name) == 1:
            return np.repeat(self.integers(name, default, meaning), count)
        return self.integers(name, [default] * count, meaning)

    def choices(
        self, name: str, options: Mapping[int, str], default: str, count: int, meaning: str
    ) -> list[str]:
        """`count` of the options, by their codes."""
        default_code = next(code for code, option in options.items() if option == default)
        codes = self.one_or_each(name, default_code, count, meaning).tolist()
        if unknown := set(codes) - options.keys():
            raise self.refuse(name, f"must be one of {', '.join(map(str, options))}, and is {min(unknown)}")
        return [options[code] for code in codes]

    def rows(self, name: str, width: int, meaning: str) -> list[tuple[Line, list[int]]]:
        """Any number of rows of whole numbers, each with the line on which it begins."""
        lines = [line for line, _ in self._unread.get(name, ())][::width]
        return list(
            zip(lines, self.integers(name, np.zeros((len(lines), width)), meaning).tolist(), strict=True)
        )

    def shares(self, name: str, count: int, meaning: str) -> np.ndarray:
        """Numbers from 0 to 1, and 0 if the file has none. Older files give one for all."""
        given = self._unread[name] if self.has(name) else []
        numbers = [_as_number(word) for _, word in given]
        for (line, word), number in zip(given, numbers, strict=True):
            if number is None or not 0 <= number <= 1:
                raise line.refuse(f"{name} takes numbers from 0 to 1, and has {word!r}")
        if not any(numbers):
            self.discard(name)
            return np.zeros(count)
        self._take(name, () if len(given) == 1 else (count,), meaning)
        return np.zeros(count) + np.array(numbers)

    def words(self, name: str, default: list[str], meaning: str) -> list[str]:
        """As many words as the default has, or the default if the file has none."""
        if not self.has(name):
            return default
        return [word for _, word in self._take(name, (len(default),), meaning)]

    def values_of(self, name: str) -> list[str]:
        """The words of a setting that is not yet read."""
        return [word for _, word in self._unread.get(name, ())]

    def not_neutral(self, supported: Collection[str]) -> Iterator[InputError]:
        """The error about each setting other than these, unless it has its neutral value."""
        for name, values in self._unread.items():
            if name in supported or name in _NEVER_READ:
                continue
            if known := next((other for other in supported if other.lower() == name.lower()), None):
                yield self.refuse(name, f"is not a setting, though {known} is")
            elif name in _NEUTRAL_VALUES:
                if values and _comparable(self.values_of(name)) != _comparable(_NEUTRAL_VALUES[name].split()):
                    yield self.refuse(name, f"is not supported unless it is {_NEUTRAL_VALUES[name]}")
            else:
                neutral, written = _neutral(name)
                for line, word in [x for x in values if neutral not in (x[1], _as_number(x[1]))][:1]:
                    yield line.refuse(
                        f"the setting {name} is not supported unless it is {written}, and is {word}"
                    )
