"""Cells of a workbook. Each is text, as a cell of any table is, and some know more than their text shows."""

from __future__ import annotations

from dataclasses import dataclass

from ssfilter.io.text import Line


@dataclass(frozen=True)
class SheetLine(Line):
    """A row of a sheet, which needs no splitting."""

    cells: list[str]


class Stored(str):
    """A number that the workbook holds as one, so that no decimal mark is in doubt."""

    __slots__ = ("number",)
    number: float

    def __new__(cls, text: str, number: float) -> Stored:
        cell = super().__new__(cls, text)
        cell.number = number
        return cell


class NeverCalculated(str):
    """A formula whose value is not known. Its text says why."""


class Merged(str):
    """An empty cell that another has been merged over."""

    #: Such as "B5:B7".
    cells: str
    #: The one value of those cells, and whether this one is directly below it.
    shown: str
    is_below: bool

    def __new__(cls, cells: str, shown: str, is_below: bool) -> Merged:
        cell = super().__new__(cls, "")
        cell.cells, cell.shown, cell.is_below = cells, shown, is_below
        return cell
