"""The report as one HTML page that needs no other file."""

import functools
from dataclasses import dataclass
from typing import Any

import jinja2
from markupsafe import Markup

from ssfilter import progress
from ssfilter.report import contents
from ssfilter.report.canvas import Chart, Legend, Panel
from ssfilter.report.context import ReportContext
from ssfilter.report.provenance import provenance
from ssfilter.report.svg import SvgRenderer, svg_renderer
from ssfilter.report.tables import Table
from ssfilter.results import text
from ssfilter.results.base import Reportable

#: A file with this in its head is one of our reports, and so may be replaced.
GENERATOR = '<meta name="generator" content="ssfilter">'
_MOST_PANELS = 60
#: In inches.
_PHONE_WIDTH = 3.9


@dataclass(frozen=True)
class _DrawnPanel:
    name: str
    picture: Markup
    #: A panel as wide as the page has a second picture, for narrow screens.
    narrow: Markup | None
    legend: Legend


@functools.cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("ssfilter.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else text.printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _draw_panel(panel: Panel, columns: int, renderer: SvgRenderer) -> _DrawnPanel:
    width, height = panel.size(columns)
    picture, legend = renderer.render(panel, width, height)
    narrow = None
    if columns == 1:
        narrow = Markup(renderer.render(panel, _PHONE_WIDTH, height)[0])
    return _DrawnPanel(panel.name, Markup(picture), narrow, legend)


def _shared_legend(panels: list[_DrawnPanel]) -> Legend | None:
    """One legend for all panels, if each has a style in common with the first. None if each needs its own."""
    legends = [panel.legend for panel in panels if panel.legend]
    if not all(legend.keys() & legends[0].keys() for legend in legends):
        return None
    return {style: marks for legend in legends for style, marks in legend.items()}


def _figure(name: str, chart: Chart, renderer: SvgRenderer) -> dict[str, Any]:
    # A few panels widen to fill the page, but a small one grows only to half of it.
    fewest_columns = 2 if chart.columns > 2 else 1
    columns = min(chart.columns, max(len(chart.panels), fewest_columns))
    panels = [_draw_panel(panel, columns, renderer) for panel in chart.panels[:_MOST_PANELS]]
    caption = chart.caption
    if len(chart.panels) > _MOST_PANELS:
        caption += f" These are the first {_MOST_PANELS} of {len(chart.panels)} panels."
    return {
        "name": name,
        "title": chart.title,
        "caption": caption,
        "columns": columns,
        "panels": panels,
        "legend": _shared_legend(panels),
    }


def _text_and_tables(context: ReportContext) -> dict[str, Any]:
    return contents.heading(context)._asdict() | {
        "answer": contents.answer(context),
        "warnings": contents.warnings(context),
        "tables": contents.tables(context),
    }


def _sections(context: ReportContext, tables: list[Table], renderer: SvgRenderer) -> list[dict[str, Any]]:
    figures = [
        (figure.section, _figure(figure.name, chart, renderer))
        for figure, chart in contents.charts(context)
        if figure.on_page
    ]
    used = {table.section for table in tables} | {section for section, _ in figures}
    return [
        {
            "title": section.title,
            "figures": [figure for its_section, figure in figures if its_section == section],
            "tables": [table for table in tables if table.section == section],
            "tables_first": section.tables_first,
        }
        for section in sorted(used)
    ]


def page(context: ReportContext) -> str:
    """The whole report. It gathers whatever evidence is still missing."""
    context.gather_all()
    with svg_renderer() as renderer, progress.task("Drawing the report"):
        values = _text_and_tables(context)
        values["sections"] = _sections(context, values["tables"], renderer)
    values |= {"provenance": provenance(context), "gaps": context.gaps, "generator": Markup(GENERATOR)}
    return _templates().get_template("page.html").render(values)


def for_notebook(result: Reportable) -> str:
    """The answer and the tables, without the figures, which are slow."""
    values = _text_and_tables(contents.report_context(result))
    return _templates().get_template("notebook.html").render(values)
