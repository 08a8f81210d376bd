"""Numbers as people write them: with a decimal point or comma, and perhaps thousands separators.

A file is taken to use one decimal mark throughout, and any of its numbers may show which.
"""

import math
import re
from collections.abc import Iterable

from ssfilter.errors import InputError

# The ways to write a missing value, in lower case.
_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "<na>",
    "null",
    "none",
    "missing",
    "#n/a",
    ".",
    "..",
    "-",
    "--",
    "?",
    "\N{EN DASH}",
    "\N{EM DASH}",
}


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
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


class Notation:
    """Which decimal mark a file uses, by a vote among those of its cells that can be read in only one way."""

    def __init__(self, cells: Iterable[str]) -> None:
        votes = {".": 0, ",": 0}
        first_ambiguous = None
        for cell in cells:
            if "," in cell or "." in cell:
                marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
                if len(marks) == 1:
                    votes[marks[0]] += 1
                elif marks and "." in cell and first_ambiguous is None:
                    first_ambiguous = cell
        self.mark = "," if votes[","] > votes["."] else "."
        #: Whether some cells voted, and all for the same mark.
        self.certain = votes[","] != votes["."] and min(votes.values()) == 0
        #: A number such as 1.234, if nothing shows that its point is a decimal mark; and otherwise None.
        self.doubtful = None if any(votes.values()) else first_ambiguous

    def read(self, cell: str) -> float | None:
        """The cell's number; NaN if it is missing; or None if it is text.

        A cell such as 1,234 is an `InputError`, unless the file's other numbers show what it means.
        """
        if is_missing(cell):
            return math.nan
        if not _PATTERNS[self.mark].fullmatch(cell):
            return None
        grouped = _THOUSANDS_SEPARATOR[self.mark] in cell
        if grouped and not self.certain and all(pattern.fullmatch(cell) for pattern in _PATTERNS.values()):
            raise InputError(
                f"{cell!r} may have a decimal mark or a thousands separator. "
                "Save the file with decimal points and no thousands separators"
            )
        return float(cell.translate(_TO_PYTHON[self.mark]))
