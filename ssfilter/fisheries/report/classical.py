"""What a report shows of a fit by a classical method: cohort analysis, XSA, ADAPT or the separable model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

# Saved results hold these modules' classes.
from ssfilter.fisheries.classical import adapt, cohort_analysis, separable, xsa  # noqa: F401
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.data.by_age import BIOMASS
from ssfilter.fisheries.report.bubbles import WHAT_TO_LOOK_FOR, bubble_chart, by_year_and_age
from ssfilter.fisheries.report.sections import STOCK
from ssfilter.fisheries.report.stock_figures import (
    fit_style,
    history_chart,
    quantity_panels,
    recruitment_chart,
    selection_chart,
)
from ssfilter.fisheries.report.tables import (
    last_year_finding,
    last_years_table,
    stock_csv_tables,
    stock_table,
)
from ssfilter.report import sections
from ssfilter.report.answers import Answer
from ssfilter.report.canvas import Chart
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, Heading, ReportEntry, register
from ssfilter.report.style import Style
from ssfilter.report.tables import Table
from ssfilter.studies.bootstrap_intervals import Bootstrap


def _heading(fit: ClassicalFit, context: ReportContext) -> Heading:
    years, ages = fit.numbers.index, fit.numbers.columns
    return Heading(fit.method, f"{years[0]}-{years[-1]}, ages {ages[0]}-{ages[-1]}")


def _answer(fit: ClassicalFit, context: ReportContext) -> Answer:
    if not fit.converged:
        return Answer(
            f"{fit.method} did not converge.", "bad", [*fit.warnings[:1]], "These are not estimates."
        )
    return Answer(f"{fit.method} converged.", advice="Set it beside the stock model: run compare --with.")


def _findings(fit: ClassicalFit, context: ReportContext) -> Iterator[str]:
    if fit.converged:
        yield last_year_finding(fit.derived)


def _tables(fit: ClassicalFit, context: ReportContext) -> Iterator[Table]:
    if not fit.converged:
        return
    yield last_years_table(fit.derived)
    # Each method has only some of these.
    for name in ("survivors", "weights", "catchability", "parameters"):
        table = getattr(fit, name, None)
        if table is not None:
            yield stock_table(sections.ESTIMATES, name.capitalize(), "", table)


def _history(fit: ClassicalFit, context: ReportContext) -> Chart | None:
    if not fit.converged:
        return None
    bootstrap = context.part(Bootstrap)
    derived = bootstrap.derived if bootstrap else fit.derived
    return history_chart(quantity_panels({fit_style(fit): derived}))


def _selection(fit: ClassicalFit, context: ReportContext) -> Chart | None:
    if not fit.converged:
        return None
    return selection_chart(fit.fishing_mortality, fit.derived["fbar"]["estimate"])


def _recruitment(fit: ClassicalFit, context: ReportContext) -> Chart | None:
    if not (fit.converged and fit is context.result):
        return None
    return recruitment_chart(fit.derived, int(fit.numbers.columns[0]))


def _fleet_and_age(column: str) -> tuple[str, int]:
    """From a name such as "survey,3". That of an index of biomass has no age."""
    fleet, _, age = column.rpartition(",")
    return (fleet, int(age)) if age.isdigit() else (column, BIOMASS)


def _residuals_by_fleet(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """A method's residuals are either in one long column, or in a column for each fleet and age."""
    if "residual" in table:
        return by_year_and_age(table["residual"], 0)
    labels = pd.MultiIndex.from_tuples(list(map(_fleet_and_age, table.columns)), names=["fleet", "age"])
    long = table.set_axis(labels, axis=1).stack(["fleet", "age"], future_stack=True)
    assert isinstance(long, pd.Series)
    return by_year_and_age(long, "fleet")


def _residuals(fit: ClassicalFit, context: ReportContext) -> Chart | None:
    residuals = getattr(fit, "residuals", None)
    if residuals is None or not fit.converged:
        return None
    scaled = {name: own / np.sqrt(np.nanmean(own**2)) for name, own in _residuals_by_fleet(residuals).items()}
    caption = "Observed less fitted. Areas are in proportion to size, on each panel's own scale."
    return bubble_chart("Residuals", f"{caption} {WHAT_TO_LOOK_FOR}", scaled)


register(
    ReportEntry(
        kind=ClassicalFit,
        order=210,
        heading=_heading,
        answer=_answer,
        describe_model=_heading,
        findings=_findings,
        tables=_tables,
        figures=[
            FigureEntry("stock", STOCK, _history),
            FigureEntry("selection", STOCK, _selection),
            FigureEntry("recruitment", STOCK, _recruitment),
            FigureEntry("residuals", sections.FIT_TO_DATA, _residuals),
        ],
        csv_tables=stock_csv_tables,
        styles=[
            Style("#332288", "adapt", (5, 1.5)),
            Style("#AA4499", "xsa", (2, 1.5)),
            Style("#999933", "separable", (6, 1.5, 1, 1.5)),
            Style("#44AA99", "separable-walk", (3, 1.5, 1, 1.5)),
        ],
    )
)
