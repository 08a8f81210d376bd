"""Numbers as people write them: with a decimal point or comma, and perhaps thousands separators.

A file is taken to use one decimal mark throughout, and any of its numbers may show which.
"""

import math
import re
from collections.abc import Iterable, Mapping

from ssfilter.data.labels import MISSING_MARKS
from ssfilter.errors import InputError
from ssfilter.io.sheet_cells import Stored

# A number whose point may be a decimal mark, or may separate thousands.
_POINT_BEFORE_THREE = re.compile(r"[-+\u2212]?[1-9]\d{0,2}\.\d{3}", re.ASCII)


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    """A number with the decimal `mark`, and perhaps `group`, a space or an apostrophe between thousands.

    Its exponent may be written with a D, as Fortran does.
    """
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


# The keys of these three are the decimal marks.
_THOUSANDS_SEPARATOR = {".": ",", ",": "."}
_PATTERNS = {mark: _pattern(mark, group) for mark, group in _THOUSANDS_SEPARATOR.items()}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}\N{MINUS SIGN}dD", ".-ee", f"{group} '\N{RIGHT SINGLE QUOTATION MARK}")
    for mark, group in _THOUSANDS_SEPARATOR.items()
}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_MARKS


def is_number(cell: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


class Notation:
    """Which decimal mark a file uses, by a vote among those of its cells that can be read in only one way."""

    def __init__(self, cells: Iterable[str]) -> None:
        votes = {".": 0, ",": 0}
        for cell in cells:
            if ("," in cell or "." in cell) and not isinstance(cell, Stored):
                marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
                if len(marks) == 1:
                    votes[marks[0]] += 1
        self.mark = "," if votes[","] > votes["."] else "."
        #: Whether some cells voted, and all for the same mark.
        self.certain = votes[","] != votes["."] and min(votes.values()) == 0
        self.has_votes = any(votes.values())

    def read(self, cell: str) -> float | None:
        """The cell's number; NaN if it is missing; or None if it is text.

        A cell such as 1,234 is an `InputError`, unless the file's other numbers show what it means.
        """
        if is_missing(cell):
            return math.nan
        if isinstance(cell, Stored):
            return cell.number
        if not _PATTERNS[self.mark].fullmatch(cell):
            return None
        grouped = _THOUSANDS_SEPARATOR[self.mark] in cell
        if grouped and not self.certain and all(pattern.fullmatch(cell) for pattern in _PATTERNS.values()):
            raise InputError(
                f"{cell!r} may have a decimal mark or a thousands separator. "
                "Save the file with decimal points and no thousands separators"
            )
        return float(cell.translate(_TO_PYTHON[self.mark]))

    def number_in(self, cell: str) -> float | None:
        """The cell's number, or None if it has no clear one."""
        try:
            return None if is_missing(cell) else self.read(cell)
        except InputError:
            return None


def thousands_point(values: Mapping[str, object], notation: Notation, doubts_all: bool) -> str | None:
    """A cell such as 1.032 that was read as a decimal, though its point may well separate thousands.

    `values` has what each cell of a column was read as. The sign is that all its points are like that one,
    and that its other numbers are whole and far larger, as 987 is. With `doubts_all`, it is also enough that
    nothing in the file shows the point to be a decimal mark.
    """
    numbers = {cell: abs(x) for cell, x in values.items() if isinstance(x, float) and not math.isnan(x)}
    pointed = [cell for cell in numbers if "." in cell]
    if notation.mark != "." or not pointed or not all(map(_POINT_BEFORE_THREE.fullmatch, pointed)):
        return None
    whole = [x for cell, x in numbers.items() if "." not in cell]
    if whole and max(whole) >= 1000:  # it would have had a separator
        return None
    if whole and max(whole) > 10 * min(numbers[cell] for cell in pointed):
        return pointed[0]
    return pointed[0] if doubts_all and not notation.has_votes else None


def point_doubt(cell: str) -> str:
    """The words of a warning about what `thousands_point` found."""
    return (
        f"in numbers such as {cell}, the point was read as a decimal mark. If it separates thousands, save "
        "the file without such separators."
    )
