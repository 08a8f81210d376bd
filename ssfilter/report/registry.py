"""What reports show of each kind of result. A new kind takes one `ReportEntry`, given to `register`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from ssfilter.report import style
from ssfilter.report.answers import Answer
from ssfilter.report.canvas import Chart
from ssfilter.report.context import Evidence, ReportContext
from ssfilter.report.sections import Section
from ssfilter.report.tables import Table

#: Tables by the names of their files, without ".csv".
CsvTables = Iterable[tuple[str, pd.DataFrame]]


class Heading(NamedTuple):
    title: str
    subtitle: str


@dataclass(frozen=True)
class FigureEntry:
    """A figure, which is both on the page and a method of `result.plot`."""

    #: The method's name, and the figure's id in the page. Of several with one name, the first is drawn.
    name: str
    section: Section
    #: Returns None, or a chart with no panels, if there is nothing to draw.
    make: Callable[[Any, ReportContext], Chart | None]
    on_page: bool = True


@dataclass(frozen=True, kw_only=True)
class ReportEntry:
    """What a report shows of one kind of result. Only `kind` is required.

    An entry applies to a report if any of its parts is of that kind: the subject itself, or a result that the
    subject holds or was computed from (see `ReportContext.parts`). Each function is called with that part and
    the context. Several entries may apply to one part.
    """

    #: A subclass of `Reportable`, or several.
    kind: type | tuple[type, ...]
    #: A further condition for it to apply. It may not ask for evidence, which depends on what applies.
    when: Callable[[ReportContext], bool] | None = None
    #: Entries are taken from the lowest to the highest. Where only one can have its way, the last does.
    order: int = 1000

    # Used only if the part is the report's subject.

    #: What the heading calls this kind. By default it is the name of the class.
    title: str | None = None
    #: A whole heading, in place of the one that is made from `title` and `describe_model`.
    heading: Callable[[Any, ReportContext], Heading] | None = None
    #: The box at the top of the page. By default it holds the last finding.
    answer: Callable[[Any, ReportContext], Answer] | None = None
    #: Whether the fits are themselves what is reported, with their estimates, states and residuals.
    shows_fits: bool = False

    # Used wherever the entry applies.

    #: For a fit: the name of what was fitted, which follows the title, and a subtitle.
    describe_model: Callable[[Any, ReportContext], Heading] | None = None
    #: Sentences for the list under the answer.
    findings: Callable[[Any, ReportContext], Iterable[str]] | None = None
    #: Their place in that list, if it is not `order`.
    findings_order: int | None = None
    #: A notebook shows these too, so they should take no time.
    tables: Callable[[Any, ReportContext], Iterable[Table]] | None = None
    figures: Sequence[FigureEntry] = ()
    #: The names of other entries' figures that are left out.
    hides_figures: Sequence[str] = ()
    #: What its figures need from the fitted model. Evidence replaces an earlier entry's of the same name.
    evidence: Sequence[Evidence] = ()
    #: By default, the part's fields that are tables; see `csv_tables.field_tables`.
    csv_tables: Callable[[Any, ReportContext], CsvTables] | None = None
    #: What those files' names begin with, if the part is not the subject.
    csv_prefix: str = ""

    #: The styles of methods that are not engines, which they then keep in the figures of every report.
    styles: Sequence[style.Style] = ()


class Match(NamedTuple):
    """An entry that applies to a report, and the part that it applies to."""

    entry: ReportEntry
    part: Any


ENTRIES: list[ReportEntry] = []


def register(entry: ReportEntry) -> None:
    ENTRIES.append(entry)
    style.NAMED_STYLES.update({one.label: one for one in entry.styles})


def entries_for(part: object, context: ReportContext) -> list[ReportEntry]:
    """Those that apply to one part, in order."""
    return [entry for entry in _in_order(context) if isinstance(part, entry.kind)]


def matches(context: ReportContext) -> list[Match]:
    """Each entry that applies to a report, in order, with the first part of its kind."""
    found = []
    for entry in _in_order(context):
        parts = [part for part in context.parts() if isinstance(part, entry.kind)]
        if parts:
            found.append(Match(entry, parts[0]))
    return found


def _in_order(context: ReportContext) -> list[ReportEntry]:
    possible = [entry for entry in ENTRIES if entry.when is None or entry.when(context)]
    return sorted(possible, key=lambda entry: entry.order)
