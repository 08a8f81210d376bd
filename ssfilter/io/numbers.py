"""Numbers as people write them. A file uses one decimal mark, and any of its numbers may show which."""

import math
import re
from collections.abc import Iterable

from ssfilter.errors import InputError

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
}
_MISSING |= {"\N{EN DASH}", "\N{EM DASH}"}


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}\N{MINUS SIGN}dD", ".-ee", f"{group} '\N{RIGHT SINGLE QUOTATION MARK}")
    for mark, group in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


class Notation:
    """How one file writes its numbers."""

    def __init__(self, cells: Iterable[str]) -> None:
        votes, either = {".": 0, ",": 0}, None
        for cell in cells:
            if "," in cell or "." in cell:
                readings = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
                if len(readings) == 1:
                    votes[readings[0]] += 1
                elif readings and "." in cell:
                    either = either or cell
        self.mark = "," if votes[","] > votes["."] else "."
        self.certain = votes[","] != votes["."] and min(votes.values()) == 0
        #: A number such as 1.234, if nothing shows that its point is a decimal mark.
        self.doubtful = None if any(votes.values()) else either

    def read(self, cell: str) -> float | None:
        """NaN if the cell is missing, and None if it is text. Raises if it could be either of two numbers."""
        if is_missing(cell):
            return math.nan
        if not _PATTERNS[self.mark].fullmatch(cell):
            return None
        grouped = ("." if self.mark == "," else ",") in cell
        if grouped and not self.certain and all(pattern.fullmatch(cell) for pattern in _PATTERNS.values()):
            raise InputError(
                f"{cell!r} may have a decimal mark or a thousands separator. "
                "Save the file with decimal points and no thousands separators"
            )
        return float(cell.translate(_TO_PYTHON[self.mark]))
