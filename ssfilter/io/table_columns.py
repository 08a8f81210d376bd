"""From the cells of a table's columns to their values: numbers, logical values, labels or times."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from ssfilter.data.labels import LOGICAL_VALUES
from ssfilter.data.origin import Origin
from ssfilter.errors import InputError
from ssfilter.io.numbers import Notation, is_missing, is_number, point_doubt, thousands_point
from ssfilter.io.sheet_cells import Merged, NeverCalculated, Stored
from ssfilter.io.text import Line
from ssfilter.results.coded_warnings import Code, CodedWarning

Values = Sequence[float | str]

# A whole number with a leading zero, or with more digits than a float keeps.
_NO_MEASUREMENT = re.compile(r"0\d+|\d{16,}")
# A column with more distinct values than this is no text for a model to compare.
_MOST_LABELS = 1000


def _near_duplicate_labels(values: Values) -> tuple[str, str] | None:
    """The first two labels that differ only in letter case or outer punctuation, and may be meant as one."""
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(value for value in values if isinstance(value, str)):
        key = unicodedata.normalize("NFKC", label).casefold().strip(".,;")
        if spellings.setdefault(key, label) != label:
            return spellings[key], label
    return None


def _one_number_twice(values: dict[str, float | str]) -> list[tuple[str, str]]:
    """The pairs of different cells that give the same number, as 1.1 and 1.10 do."""
    first_cells: dict[float, str] = {}
    numbers = {cell: x for cell, x in values.items() if isinstance(x, float) and not math.isnan(x)}
    return [
        (first, cell) for cell, x in numbers.items() if (first := first_cells.setdefault(x, cell)) != cell
    ]


def _spellings(values: dict[str, float | str]) -> dict[float | None, str]:
    """How each number was written; and under None, a missing value, if that was always in one way."""
    numbers = {cell: x for cell, x in values.items() if isinstance(x, float)}
    marks = [cell for cell, x in numbers.items() if math.isnan(x)]
    spellings: dict[float | None, str] = {x: str(cell) for cell, x in numbers.items() if cell not in marks}
    return spellings | ({None: marks[0]} if len(marks) == 1 and marks[0] else {})


def _logical_values(distinct: Collection[str]) -> dict[str, float | str] | None:
    """The number of each cell, if all are TRUE, FALSE or missing; or R's T and F, with both there."""
    present = {cell for cell in distinct if not is_missing(cell)}
    meanings = {"t": 1.0, "f": 0.0} if present == {"T", "F"} else LOGICAL_VALUES
    if not present or not all(cell.lower() in meanings for cell in present):
        return None
    return {cell: meanings.get(cell.lower(), math.nan) for cell in distinct}


@dataclass
class ColumnReader:
    """Reads the columns of one table, and collects their faults and the warnings about them."""

    lines: list[Line]
    origin: Origin
    notation: Notation
    #: What the user says stands for a missing value.
    missing_codes: list[str]
    #: Whether a number such as 1.234 is doubted even if its column has no other kind.
    doubts_points: bool
    #: The cells of the column of times, if there is one.
    times: list[str] | None
    warnings: list[CodedWarning] = field(default_factory=list)
    #: Those of `missing_codes` that some cell has had.
    codes_found: set[str] = field(default_factory=set)

    def _warn(self, code: Code, text: str) -> None:
        self.warnings.append(CodedWarning(code, f"{self.origin.file}: {text}"))

    def _fault(self, name: str, cells: list[str], cell: str, cause: str) -> InputError:
        return self.lines[cells.index(cell)].refuse(f"in column {name!r}, {cause}")

    def _unmerged(self, name: str, cells: list[str], names_rows: bool) -> list[str]:
        """A label or a time holds for each row that it is merged over. A measurement was made only once."""
        merged = [cell for cell in cells if isinstance(cell, Merged)]
        if not merged:
            return cells

        def is_repeated(cell: Merged) -> bool:
            return cell.is_below and (names_rows or not is_number(cell.shown))

        ranges = list(dict.fromkeys(cell.cells for cell in merged))
        subject = f"column {name!r} has {len(ranges)} range(s) of merged cells, first {ranges[0]}."
        if all(map(is_repeated, merged)):
            self._warn(Code.READING_ASSUMED, f"{subject} The value of each was taken for all its rows.")
        else:
            text = f"{subject} A number there counts for the first cell alone, and the others are missing."
            self._warn(Code.DATA_MISSING, text)
        return [cell.shown if isinstance(cell, Merged) and is_repeated(cell) else cell for cell in cells]

    def _checked(self, name: str, cells: list[str], names_rows: bool) -> list[str]:
        """The cells, with what only a workbook has dealt with."""
        if formula := next((cell for cell in cells if isinstance(cell, NeverCalculated)), None):
            cause = (
                f"the cell is {formula}. Open the workbook in a spreadsheet, have it calculate every "
                "formula, and save it"
            )
            self.origin.faults[name] = self._fault(name, cells, formula, cause)
        return self._unmerged(name, cells, names_rows)

    def _number_or_text(self, name: str, cells: list[str], cell: str) -> float | str:
        """An ambiguous number stays text, with a fault that is raised if the column is needed."""
        try:
            number = self.notation.read(cell)
        except InputError as error:
            if name not in self.origin.faults:
                self.origin.faults[name] = self._fault(name, cells, cell, str(error))
            return cell
        return cell if number is None else number

    def _values_by_cell(self, name: str, cells: list[str]) -> dict[str, float | str]:
        distinct = dict.fromkeys(cell for cell in cells if not isinstance(cell, Stored))
        return _logical_values(distinct) or {x: self._number_or_text(name, cells, x) for x in distinct}

    def _without_codes(self, cells: list[str]) -> list[str]:
        """The cells, with each that the user's codes stand for made empty. -999.0 is -999."""
        if not self.missing_codes:
            return cells
        by_text = {code.casefold(): code for code in self.missing_codes}
        by_number = {Notation([code]).number_in(code): code for code in self.missing_codes}
        by_number.pop(None, None)
        found = {
            x: by_text.get(x.casefold()) or by_number.get(self.notation.number_in(x)) for x in set(cells)
        }
        self.codes_found |= {code for code in found.values() if code}
        return ["" if found[cell] else cell for cell in cells]

    def _names_groups(self, cells: list[str]) -> bool:
        """Whether the cells are laid out as a panel's labels are: in blocks, or once for each time."""
        counts = Counter(cells)
        if "" in counts or min(counts.values()) < 2:
            return False
        if sum(1 for _ in groupby(cells)) == len(counts):
            return True
        has_panel = self.times is not None and len(set(self.times)) < len(cells)
        return has_panel and len(set(zip(cells, self.times or (), strict=True))) == len(cells)

    def _are_labels(self, cells: list[str], values: dict[str, float | str]) -> bool:
        """Whether the column names groups, and reading it as numbers or missing values would change them."""
        if any(isinstance(x, float) and not math.isnan(x) for x in values.values()):
            # 2 and 2.0 are most likely one measurement, typed in two ways.
            clashes = [pair for pair in _one_number_twice(values) if all("." in cell for cell in pair)]
            is_changed = bool(clashes) or any(map(_NO_MEASUREMENT.fullmatch, values))
            # As text, these must still serve as numbers if that is what they are.
            is_changed &= not any(is_missing(cell) or "," in cell for cell in values)
        else:
            is_changed = len(values) > 1 and any(is_missing(cell) and cell.isalpha() for cell in values)
        return is_changed and self._names_groups(cells)

    def _as_labels(self, name: str, cells: list[str]) -> Values:
        self.origin.labels.add(name)
        marks = [
            cell for cell in dict.fromkeys(cells) if cell and is_missing(cell) and cell.lower() != "none"
        ]
        if marks:
            text = f"in column {name!r}, {marks[0]!r} was taken as a name, and not as a missing value."
            self._warn(Code.READING_ASSUMED, text)
        return [str(cell) or math.nan for cell in cells]

    def _as_measurements(self, name: str, cells: list[str], values: dict[str, float | str]) -> Values:
        if clashes := _one_number_twice(values):
            first, second = clashes[0]
            self.origin.label_faults[name] = self._fault(
                name,
                cells,
                second,
                f"{second} was read as the same number as {first}. If they are labels, keep them as text: "
                f"sf.read_table(file, labels=[{name!r}])",
            )
        if len(values) <= _MOST_LABELS:
            self.origin.spellings[name] = _spellings(values)
        if cell := thousands_point(values, self.notation, self.doubts_points):
            self._warn(Code.READING_ASSUMED, f"in column {name!r}, {point_doubt(cell)}")
        if any(isinstance(x, str) for x in values.values()) and not any(map(is_number, values)):
            values = values | {cell: cell for cell in values if cell.lower() == "none"}
        return [cell.number if isinstance(cell, Stored) else values[cell] for cell in cells]

    def _compared(self, name: str, values: Values) -> Values:
        if alike := _near_duplicate_labels(values):
            self._warn(Code.DATA_DOUBTFUL, f"column {name!r} has both {alike[0]!r} and {alike[1]!r}.")
        return values

    def labels(self, name: str, cells: list[str]) -> Values:
        """Text as it was written. Only an empty cell is missing."""
        return self._compared(name, self._as_labels(name, self._checked(name, cells, names_rows=True)))

    def time(self, name: str, cells: list[str], as_text: bool) -> Values:
        """Numbers or text. All stay text if that is asked for, or for 0815, or 2001.10 beside 2001.1."""
        cells = self._checked(name, cells, names_rows=True)
        values = self._values_by_cell(name, cells)
        decimals = {cell.partition(".")[2] for cell in values if is_number(cell)}
        # Zeros at either end may be part of a code.
        has_leading_zero = any(re.fullmatch(r"0\d{3,}", cell) for cell in values)
        if (
            as_text
            or has_leading_zero
            or (decimals & {"10", "20", "30", "40", "50"} and decimals & set("123456789"))
        ):
            return [math.nan if is_missing(cell) else str(cell) for cell in cells]
        return [cell.number if isinstance(cell, Stored) else values[cell] for cell in cells]

    def other(self, name: str, cells: list[str]) -> Values:
        """Numbers where the cells are numbers or logical values, NaN where they are missing, or else text."""
        cells = self._without_codes(self._checked(name, cells, names_rows=False))
        values = self._values_by_cell(name, cells)
        stored: dict[str, float | str] = {x: x.number for x in cells if isinstance(x, Stored)}
        if self._are_labels(cells, values | stored):
            return self._compared(name, self._as_labels(name, cells))
        return self._compared(name, self._as_measurements(name, cells, values))
