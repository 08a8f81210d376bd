"""The report as one HTML page that needs nothing else."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jinja2
from markupsafe import Markup

from ssfilter import progress
from ssfilter.comparison.compare import Comparison, all_warnings
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.inference.fit_result import Fit
from ssfilter.report.answers import answer
from ssfilter.report.canvas import Chart, Mark
from ssfilter.report.context import ReportContext
from ssfilter.report.figures import SECTIONS, series
from ssfilter.report.provenance import provenance
from ssfilter.report.style import Look
from ssfilter.report.svg import Easel, easel
from ssfilter.report.tables import Table, page_tables
from ssfilter.results import text
from ssfilter.results.base import Reportable
from ssfilter.studies.summaries import Study

#: By this, a report is known to be ours.
GENERATOR = '<meta name="generator" content="ssfilter">'
_MOST_PANELS, _NARROW = 60, 3.9
_KINDS = {
    "Fit": "A fit",
    "Comparison": "Engines compared",
    "WithOpinions": "Engines and methods compared",
    "StockAssessment": "Stock assessment",
    "StockTables": "Stock tables",
    "StockResiduals": "Residuals",
    "StockForecast": "Forecast",
    "LeaveOut": "Without each survey",
    "SelfTest": "Self-test",
    "PerRecruit": "Per recruit",
    "SecondOpinions": "Second opinions",
    "Screening": "Data screening",
}


@dataclass(frozen=True)
class _Drawn:
    name: str
    picture: Markup
    #: A wide panel has a second picture, for narrow screens.
    narrow: Markup | None
    keys: dict[Look, list[Mark]]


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


def _figure(name: str, chart: Chart, on: Easel) -> dict[str, Any]:
    columns, drawn = min(chart.columns, max(len(chart.panels), 1 + (chart.columns > 2))), []
    for panel in chart.panels[:_MOST_PANELS]:
        width, height = chart.size(panel, columns)
        picture, canvas = on.svg(panel, width, height)
        narrow = Markup(on.svg(panel, _NARROW, height)[0]) if columns == 1 else None
        drawn.append(_Drawn(panel.name, Markup(picture), narrow, canvas.keys))
    keyed = [panel.keys for panel in drawn if panel.keys]
    is_shared = all(keys.keys() & keyed[0].keys() for keys in keyed)
    legend = {look: marks for keys in keyed for look, marks in keys.items()} if is_shared else None
    cut = f" These are the first {_MOST_PANELS} of {len(chart.panels)} panels." * (
        len(drawn) < len(chart.panels)
    )
    return {
        "name": name,
        "title": chart.title,
        "caption": chart.caption + cut,
        "columns": columns,
        "panels": drawn,
        "legend": legend,
    }


def _heading(context: ReportContext) -> dict[str, str]:
    result, fit = context.result, next(iter(context.fits.values()), None)
    kind = _KINDS.get(name := type(result).__name__, name)
    if isinstance(result, Study):
        return {
            "title": f"Study: {result.name}",
            "subtitle": f"{result.cells['replicates'].max():,} replicates of each setting",
        }
    if classical := context.part(ClassicalFit):
        years, ages = classical.numbers.index, classical.numbers.columns
        title = classical.method if classical is result else f"{kind}: {classical.method}"
        return {"title": title, "subtitle": f"{years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]}"}
    if fit is None:
        return {"title": kind, "subtitle": "What the data say before any model"}
    about, free = context.evidence("stock"), (~fit.parameters["fixed"]).sum()
    return {
        "title": f"{kind}: {about['name'] if about else fit.model}",
        "subtitle": f"{fit.observations:,} observations and {free} free parameters",
    }


def _warnings(context: ReportContext) -> list[str]:
    own = (
        all_warnings(context.result)
        if isinstance(context.result, Comparison)
        else vars(context.result)["warnings"]
    )
    others = (part for part in context.parts() if not isinstance(part, Fit | Comparison))
    more = [warning for part in others for warning in vars(part)["warnings"]]
    known = [*own, *(warning for fit in context.fits.values() for warning in fit.warnings)]
    return list(dict.fromkeys([*own, *(x for x in more if not any(said.endswith(x) for said in known))]))


def _opening(context: ReportContext) -> dict[str, Any]:
    return _heading(context) | {
        "answer": answer(context),
        "warnings": _warnings(context),
        "tables": page_tables(context),
    }


def _sections(context: ReportContext, tables: list[tuple[str, Table]], on: Easel) -> Iterator[dict[str, Any]]:
    # A stock's states are its numbers and F, which have better figures of their own.
    skipped = series.states if context.evidence("stock") else None
    for title, makers in SECTIONS.items():
        charts = {make.__name__: make(context) for make in makers if make is not skipped}
        figures = [_figure(name, chart, on) for name, chart in charts.items() if chart and chart.panels]
        if (own := [table for section, table in tables if section == title]) or figures:
            yield {"title": title, "figures": figures, "tables": own, "tables_first": title == "Engines"}


def page(context: ReportContext) -> str:
    context.gather_all()
    with easel() as on, progress.task("Drawing the report"):
        sections = list(_sections(context, (opening := _opening(context))["tables"], on))
    record = {"provenance": provenance(context), "gaps": context.gaps, "generator": Markup(GENERATOR)}
    return _templates().get_template("page.html").render(opening | record, sections=sections)


def for_notebook(result: Reportable) -> str:
    """The answer and the tables, which take no time."""
    return _templates().get_template("notebook.html").render(_opening(ReportContext(result)))
