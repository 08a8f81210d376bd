"""The sections of a page. Each figure and table names its own, and a section without any is left out."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Section:
    """Any package may make its own."""

    #: Sections are shown from the lowest to the highest.
    order: int
    title: str
    #: Whether its tables come before its figures.
    tables_first: bool = False


FORECAST = Section(200, "Forecast")
ESTIMATES = Section(300, "Estimates")
STATES = Section(400, "States")
ENGINES = Section(500, "Engines", tables_first=True)
FIT_TO_DATA = Section(600, "Fit to the data")
REFITS = Section(700, "Refits")
