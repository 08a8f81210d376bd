"""What a report shows of a simulation study."""

from collections.abc import Iterator

import pandas as pd

from ssfilter.report import sections
from ssfilter.report.answers import Answer, Tone
from ssfilter.report.context import ReportContext
from ssfilter.report.general import study_figures
from ssfilter.report.registry import FigureEntry, Heading, ReportEntry, register
from ssfilter.report.tables import Cell, Table, number_text, page_table
from ssfilter.studies.summaries import Study


def _heading(study: Study, context: ReportContext) -> Heading:
    return Heading(f"Study: {study.name}", f"{study.cells['replicates'].max():,} replicates of each setting")


def _bias_clause(cells: pd.DataFrame) -> str:
    judged = cells[cells["bias_se"] > 0]
    if judged.empty:
        return ""
    biased = (abs(judged["bias"]) > 3 * judged["bias_se"]).sum()
    clause = f"has a clear bias (over three Monte Carlo errors) in {biased} of {len(judged)} cases"
    relative = judged.dropna(subset="relative_bias")
    if biased and len(relative):
        worst = relative.iloc[int(abs(relative["relative_bias"]).argmax())]
        clause += f", at most {worst['relative_bias']:+.0%} in {worst['quantity']}"
    return clause


def _coverage_clause(cells: pd.DataFrame) -> str:
    coverage = cells["coverage"].dropna()
    if coverage.empty:
        return ""
    return f"its intervals hold the truth {coverage.min():.0%} to {coverage.max():.0%} of the time"


def _answer(study: Study, context: ReportContext) -> Answer:
    sentences = []
    for method, cells in study.cells.groupby("method", sort=False):
        clauses = [clause for clause in (_bias_clause(cells), _coverage_clause(cells)) if clause]
        if clauses:
            sentences.append(f"{method} {'; '.join(clauses)}.")
    runs = study.replicates.groupby([*study.settings, "replicate", "method"], dropna=False, sort=False)
    failed = runs["failed"].any()
    tone: Tone = "plain"
    if failed.all():
        tone = "bad"
    elif failed.any():
        tone = "doubtful"
    count = f"{failed.sum():,}" if failed.any() else "none"
    advice = "Compare methods within a setting, and heed only differences that exceed their error bars."
    return Answer(f"Of {failed.size:,} runs, {count} failed.", tone, sentences, advice)


def _with_error(value: float, error: float) -> Cell:
    return number_text(value), f"± {error:.1g}" if error > 0 else ""


def _tables(study: Study, context: ReportContext) -> Iterator[Table]:
    keys = [*study.settings, "method", "quantity"]
    varied = [name for name in keys if study.cells[name].astype(str).nunique() > 1] or ["quantity"]
    cells = study.cells.set_index(varied)
    shown = cells[["failed", "truth"]].dropna(axis=1, how="all")
    for name in ("mean", "bias", "rmse", "coverage", "at_bound"):
        if cells[name].fillna(0).any():
            shown[name] = list(map(_with_error, cells[name], cells[f"{name}_se"]))
    caption = "After ± stands the Monte Carlo error. Failed fits are left out."
    constant = [f"{name} is {cells[name].iloc[0]}" for name in keys if name not in varied]
    if constant:
        caption += f" Throughout, {', '.join(constant)}."
    yield page_table(sections.ESTIMATES, "Each setting and method", caption, shown)


register(
    ReportEntry(
        kind=Study,
        order=700,
        heading=_heading,
        answer=_answer,
        tables=_tables,
        figures=[
            FigureEntry("truth", sections.ESTIMATES, study_figures.truth),
            FigureEntry("bias", sections.ESTIMATES, study_figures.bias),
            FigureEntry("coverage", sections.ESTIMATES, study_figures.coverage),
        ],
    )
)
