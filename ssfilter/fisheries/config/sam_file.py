"""SAM's configuration file: `$name` lines, each followed by its values, with `#` comments."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ssfilter.errors import InputError
from ssfilter.io.numbers import is_number
from ssfilter.io.text import Line, read_lines

_NEUTRAL_AT_ZERO = (
    "fixVarToWeight",
    "logNMeanAssumption",
    "initState",
    "recruitmentAutocorrelation",
    "seasonFixedEffect",
)
# One season, which is the whole year.
_NEUTRAL_VALUES = {"seasonTimes": ["0", "1"], "isFishingSeason": ["1"], "seasonFirstYear": ["-Inf"]}
# Only options that are themselves refused would read these.
_NEVER_READ = (
    *("hockeyStickCurve", "constRecBreaks", "keyMatureMean"),
    *(
        f"key{kind}{part}"
        for kind in ("StockWeight", "CatchWeight", "Mortality")
        for part in ("Mean", "ObsVar")
    ),
)


def _as_number(word: str) -> float | None:
    """NA is -1: no key."""
    if word.upper() == "NA":
        return -1.0
    try:
        return float(word.replace(",", ".")) if is_number(word) else None
    except ValueError:
        return None


def _neutral(name: str) -> tuple[object, str]:
    """The value at which a setting that we lack changes nothing, and how to write it."""
    if name in _NEUTRAL_AT_ZERO or name.endswith("Model"):
        return 0, "0"
    if name.startswith("key") or name == "predVarObsLink":
        return -1, "-1 or NA"
    return ("LN", '"LN"') if name == "obsLikelihoodFlag" else (math.nan, "empty")


class SamFile:
    """Settings are taken from it one by one. `finish` refuses any that is left and would matter."""

    def __init__(self, file: Path | None) -> None:
        self.heads: dict[str, Line] = {}
        self.values: dict[str, list[tuple[Line, str]]] = {}
        #: The settings that were asked for, and whether the file had each.
        self.asked: dict[str, bool] = {}
        name = None
        for line in read_lines(file) if file else []:
            words = [word.strip("\"'") for word in line.text.partition("#")[0].split()]
            if words and words[0].startswith("$"):
                name, words = words[0][1:], words[1:]
                if name in self.heads:
                    raise line.refuse(f"{name} is already set at line {self.heads[name].number}")
                self.heads[name], self.values[name] = line, []
            if name is not None:
                self.values[name] += [(line, word) for word in words]
            elif words:
                raise line.refuse("expected a setting of SAM's, such as $minAge")
        if file and not self.heads:
            raise InputError(f"{file} holds no settings.")

    def refuse(self, name: str, cause: str) -> InputError:
        return (
            self.heads[name].refuse(f"{name} {cause}")
            if name in self.heads
            else InputError(f"{name} {cause}.")
        )

    def has(self, name: str) -> bool:
        self.asked.setdefault(name, bool(self.values.get(name)))
        return bool(self.values.get(name))

    def discard(self, *names: str) -> None:
        for name in names:
            self.values.pop(name, None)

    def _take(self, name: str, shape: tuple[int, ...], meaning: str) -> list[tuple[Line, str]]:
        values = self.values.pop(name, [])
        if len(values) != math.prod(shape):
            wanted = " by ".join(map(str, shape or (1,)))
            raise self.refuse(name, f"needs {wanted} value(s) ({meaning}), and has {len(values)}")
        lines = Counter(line for line, _ in values)
        for line, width in lines.items() if len(shape) == 2 and len(lines) == shape[0] else ():
            if width != shape[1]:
                raise line.refuse(f"each row of {name} needs {shape[1]} values, and this has {width}")
        return values

    def integers(self, name: str, default: np.ndarray | Sequence[int] | int, meaning: str) -> np.ndarray:
        """Whole numbers in the shape of the default, which stands if the file has none."""
        default = np.array(default)
        if not self.has(name):
            return default
        numbers = []
        for line, word in self._take(name, default.shape, meaning):
            number = _as_number(word)
            if number is None or not number.is_integer() or not -1 <= number < 1e6:
                raise line.refuse(f"{name} takes whole numbers from -1 up, and has {word!r}")
            numbers.append(int(number))
        return np.array(numbers).reshape(default.shape)

    def shares(self, name: str, count: int, meaning: str) -> np.ndarray:
        """Numbers from 0 to 1, and 0 if the file has none. Older files give one for all."""
        given = self.values[name] if self.has(name) else []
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
        return [word for _, word in self._take(name, (len(default),), meaning)] if self.has(name) else default

    def finish(self) -> None:
        self.discard(*_NEVER_READ)
        for name, values in self.values.items():
            if values and name in _NEUTRAL_VALUES:
                if [word for _, word in values] != _NEUTRAL_VALUES[name]:
                    raise self.refuse(
                        name, f"is not supported unless it is {' '.join(_NEUTRAL_VALUES[name])}"
                    )
                continue
            neutral, written = _neutral(name)
            meant = [known for known in self.asked if known.lower() == name.lower() and known != name]
            if meant:
                raise self.refuse(name, f"is not a setting, though {meant[0]} is")
            for line, word in values:
                if neutral not in (word, _as_number(word)):
                    raise line.refuse(
                        f"the setting {name} is not supported unless it is {written}, and is {word}"
                    )
