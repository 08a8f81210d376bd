"""The tables of a fit or a comparison: for the page, and for CSV files."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from ssfilter.comparison.result import Comparison
from ssfilter.comparison.support import Support
from ssfilter.comparison.verdicts import Verdict
from ssfilter.inference.fit_result import Fit
from ssfilter.report import sections
from ssfilter.report.context import ReportContext
from ssfilter.report.csv_tables import stacked
from ssfilter.report.general.fit_evidence import FORWARD_STEPS, SLICES
from ssfilter.report.registry import CsvTables
from ssfilter.report.tables import Cell, Table, interval_cell, number_text, page_table
from ssfilter.results import text
from ssfilter.tolerances import LARGEST_LOGLIK_ERROR, LARGEST_SHIFT


def _estimate_cell(fit: Fit, name: str) -> Cell:
    row: Any = fit.parameters.loc[name]
    if not fit.converged:
        return "-", "" if math.isnan(row["estimate"]) else f"stopped at {number_text(row['estimate'])}"
    estimate, note = interval_cell(row, 4)
    if row["fixed"]:
        return estimate, "fixed"
    if row["at_limit"]:
        return estimate, "at a limit"
    if row.get("monte_carlo_se", 0) > 0:
        note += f", MC {row['monte_carlo_se']:.1g}"
    return estimate, note or "not identified"


def _parameters(context: ReportContext) -> Table:
    names = next(iter(context.fits.values())).parameters.index
    cells = {engine: [_estimate_cell(fit, name) for name in names] for engine, fit in context.fits.items()}
    caption = "Estimates, with 95% intervals."
    if priors := next(iter(context.fits.values())).priors:
        cells["prior"] = [(priors.get(name, "-"), "") for name in names]
        caption = "The posterior mode, with 95% intervals from the curvature there."
    if any(fit.loglik_se for fit in context.converged.values()):
        caption += " MC is an estimate's Monte Carlo error."
    return page_table(sections.ESTIMATES, "Parameters", caption, pd.DataFrame(cells, names))


def _verdict_cells(comparison: Comparison, engine: str) -> dict[str, Cell]:
    verdict = comparison.verdicts[engine]
    error, shift = verdict.loglik_error, verdict.largest_shift
    return {
        "grade": (verdict.grade, "referee" if engine == comparison.referee else ""),
        "log-likelihood error": ("-" if error is None else f"{error:+z.2f}", ""),
        "largest shift": ("-" if shift is None else f"{shift:.2f}", ""),
    }


def _engines(context: ReportContext) -> Table:
    """Whether each converged, how long it took, and any verdict on it."""
    rows = []
    for name, fit in context.fits.items():
        row: dict[str, Any] = {"converged": fit.converged}
        if context.comparison:
            row |= _verdict_cells(context.comparison, name)
        row["seconds to run"] = f"{fit.seconds['run']:.2f}"
        row["to compile"] = f"{fit.seconds['compile']:.2f}"
        rows.append(row)
    title, caption = "Run time", "Compiling includes loading compiled code."
    if context.comparison:
        title = "Verdicts and run times"
        caption = (
            f"An engine differs if its log-likelihood is over {LARGEST_LOGLIK_ERROR:g} from the referee's at "
            f"the same values, or if an estimate is shifted by over {LARGEST_SHIFT:g} standard errors, "
            f"beyond Monte Carlo error. {caption}"
        )
    frame = pd.DataFrame(rows, pd.Index(list(context.fits), name="engine"))
    return page_table(sections.ENGINES, title, caption, frame)


def _likelihoods(comparison: Comparison) -> Table:
    rows = {}
    for at, row in comparison._cells().items():
        label = at if comparison.fits[at].converged else f"{at} (stopped)"
        rows[label] = {
            f"by {by}": (text.loglik_text(value, None), "" if se is None else f"± {se:.3f}")
            for by, (value, se) in row.items()
        }
    caption = "Engines that agree have like values along each row. After ± stands the Monte Carlo error."
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("at the optimum of")
    return page_table(sections.ENGINES, "Each log-likelihood at each optimum", caption, frame)


def _checks(support: Support) -> Table:
    frame = pd.DataFrame([asdict(check) for check in support.checks]).set_index("name").rename_axis("check")
    caption = f"Only a check that passed counts as support. {support.could_miss}"
    return page_table(sections.ENGINES, f"Checks on {support.engine}", caption, frame)


def _other_maxima(fits: Mapping[str, Fit]) -> pd.DataFrame:
    rows = [
        {
            "engine": name,
            "loglik": other.loglik,
            "below_best": fit.loglik + (fit.log_prior or 0.0) - other.loglik - (other.log_prior or 0.0),
            "changes": other.changes,
        }
        for name, fit in fits.items()
        for other in fit.other_maxima
    ]
    return pd.DataFrame(rows)


def _verdict_row(engine: str, verdict: Verdict) -> dict[str, Any]:
    row: dict[str, Any] = {"engine": engine} | asdict(verdict)
    shifts = row.pop("last_row_shifts")
    return row | {f"last_{name}_percent": shift for name, shift in shifts.items()}


def page_tables(result: Fit | Comparison, context: ReportContext) -> Iterator[Table]:
    if not context.shows_fits:
        return
    yield _parameters(context)
    if context.main:
        for name, table in context.main.populations.items():
            title = f"{name}, by {table.index.name}"
            yield page_table(sections.ESTIMATES, title, "Each is shrunk towards the others.", table)
    if len(others := _other_maxima(context.fits)):
        others["loglik"] = [text.loglik_text(loglik, None) for loglik in others["loglik"]]
        caption = "Other starts led to these. The standard errors do not allow for them."
        yield page_table(sections.ESTIMATES, "Other maxima", caption, others.set_index("engine"))
    yield _engines(context)
    if context.comparison:
        if context.comparison.support:
            yield _checks(context.comparison.support)
        yield _likelihoods(context.comparison)


def csv_tables(result: Fit | Comparison, context: ReportContext) -> CsvTables:
    if not context.shows_fits:
        return
    facts = ["converged", "loglik", "loglik_se", "max_gradient", "observations"]
    rows = [
        {"engine": name} | {fact: getattr(fit, fact) for fact in facts} | {"seconds": fit.seconds["run"]}
        for name, fit in context.fits.items()
    ]
    yield "fits", pd.DataFrame(rows)
    parameters = {name: fit.parameters.assign(converged=fit.converged) for name, fit in context.fits.items()}
    yield "parameters", stacked(parameters, ["engine"])
    for field, key in (("states", "state"), ("derived", "quantity"), ("populations", "parameter")):
        tables = {name: getattr(fit, field) for name, fit in context.converged.items()}
        yield field, stacked(tables, ["engine", key])
    probabilities = {
        name: {
            state: pd.DataFrame({"probability": table.rename_axis(columns="value").stack()})
            for state, table in fit.probabilities.items()
        }
        for name, fit in context.converged.items()
    }
    yield "probabilities", stacked(probabilities, ["engine", "state"])
    paths = {
        name: fit.likeliest_path for name, fit in context.converged.items() if fit.likeliest_path is not None
    }
    yield "likeliest_path", stacked(paths, ["engine"])
    if comparison := context.comparison:
        verdicts = [_verdict_row(name, verdict) for name, verdict in comparison.verdicts.items()]
        yield "verdicts", pd.DataFrame(verdicts)
        columns = {"loglik": comparison.cross.stack(), "loglik_se": comparison.cross_se.stack()}
        yield "likelihoods", pd.DataFrame(columns).reset_index()
    slices = context.evidence(SLICES.name)
    if slices is not None:
        yield "slices", slices
    yield "forward_steps", stacked(context.evidence(FORWARD_STEPS.name) or {}, ["engine"])
