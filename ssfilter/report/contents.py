"""A report's contents, collected from the registered entries that apply to it."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

import ssfilter.report.general  # noqa: F401 (it registers the general results)
from ssfilter import plugins
from ssfilter.comparison.result import Comparison, all_warnings
from ssfilter.report.answers import Answer
from ssfilter.report.canvas import Chart
from ssfilter.report.context import FIT_KINDS, ReportContext
from ssfilter.report.csv_tables import field_tables
from ssfilter.report.registry import FigureEntry, Heading, Match, entries_for, matches
from ssfilter.report.tables import Table
from ssfilter.results.base import Reportable


class NamedChart(NamedTuple):
    figure: FigureEntry
    chart: Chart


def report_context(result: Reportable) -> ReportContext:
    """Where every page, plot and saved result begins."""
    plugins.load_report_extensions()
    context = ReportContext(result)
    context.shows_fits = any(entry.shows_fits for entry in entries_for(result, context))
    context.evidence_kinds = {kind.name: kind for entry, _ in matches(context) for kind in entry.evidence}
    return context


def heading(context: ReportContext) -> Heading:
    result = context.result
    last_first = entries_for(result, context)[::-1]
    for entry in last_first:
        if entry.heading:
            return entry.heading(result, context)
    title = next((entry.title for entry in last_first if entry.title), type(result).__name__)
    for entry, part in reversed(matches(context)):
        if entry.describe_model:
            name, subtitle = entry.describe_model(part, context)
            return Heading(f"{title}: {name}", subtitle)
    return Heading(title, "")


def _findings(context: ReportContext) -> list[str]:
    def place(match: Match) -> int:
        return match.entry.order if match.entry.findings_order is None else match.entry.findings_order

    sentences: list[str] = []
    for entry, part in sorted(matches(context), key=place):
        if entry.findings:
            sentences += entry.findings(part, context)
    return sentences


def answer(context: ReportContext) -> Answer:
    findings = _findings(context)
    makers = [entry.answer for entry in entries_for(context.result, context) if entry.answer]
    if makers:
        found = makers[-1](context.result, context)
    else:
        found = Answer(findings.pop() if findings else "The tables and figures follow.")
    found.findings = findings
    return found


def warnings(context: ReportContext) -> list[str]:
    """The subject's warnings, and then those of its other parts that it does not already repeat."""
    result = context.result
    own = all_warnings(result) if isinstance(result, Comparison) else getattr(result, "warnings", [])
    known = [*own, *(warning for fit in context.fits.values() for warning in fit.warnings)]
    found: list[str] = list(own)
    for part in context.parts():
        if isinstance(part, FIT_KINDS):
            continue
        for warning in getattr(part, "warnings", []):
            # A repeated warning may have the name of its source before it.
            if not any(one.endswith(warning) for one in known):
                found.append(warning)
    return list(dict.fromkeys(found))


def tables(context: ReportContext) -> list[Table]:
    return [
        table for entry, part in matches(context) if entry.tables for table in entry.tables(part, context)
    ]


def charts(context: ReportContext, name: str | None = None) -> Iterator[NamedChart]:
    """The figures that have something to show, in the page's order; or only the one of this name."""
    found = matches(context)
    candidates = []
    for entry, part in found:
        hidden = {one for other, _ in found if other is not entry for one in other.hides_figures}
        candidates += [(figure, part) for figure in entry.figures if figure.name not in hidden]
    made = set()
    for figure, part in sorted(candidates, key=lambda candidate: candidate[0].section):
        if figure.name in made or name not in (None, figure.name):
            continue
        chart = figure.make(part, context)
        if chart and chart.panels:
            made.add(figure.name)
            yield NamedChart(figure, chart)


def _csv_tables_of(part: Reportable, context: ReportContext) -> dict[str, pd.DataFrame]:
    prefix, own = "", None
    for entry in entries_for(part, context):
        if entry.csv_prefix and part is not context.result:
            prefix = entry.csv_prefix
        own = entry.csv_tables or own
    return {prefix + name: table for name, table in (own(part, context) if own else field_tables(part))}


def csv_tables(context: ReportContext) -> dict[str, pd.DataFrame]:
    """By the names of their files. If two parts use one name, the earlier part's table is kept."""
    found: dict[str, pd.DataFrame] = {}
    for part in context.parts():
        found = _csv_tables_of(part, context) | found
    return {name: table for name, table in found.items() if len(table)}
