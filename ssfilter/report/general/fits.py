"""The report entries of a fit and of a comparison."""

from ssfilter.comparison.result import Comparison
from ssfilter.inference.fit_result import Fit
from ssfilter.report import sections
from ssfilter.report.context import FIT_KINDS, ReportContext
from ssfilter.report.general import engine_figures, fit_answers, fit_evidence, fit_tables, series_figures
from ssfilter.report.registry import FigureEntry, Heading, ReportEntry, register


def describe_model(result: Fit | Comparison, context: ReportContext) -> Heading:
    fit = next(iter(context.fits.values()))
    free = len(fit.covariance)
    return Heading(fit.model, f"{fit.observations:,} observations and {free} free parameters")


register(ReportEntry(kind=Fit, order=100, title="A fit", answer=fit_answers.fit_answer, shows_fits=True))
register(
    ReportEntry(
        kind=Comparison,
        order=100,
        title="Engines compared",
        answer=fit_answers.comparison_answer,
        shows_fits=True,
    )
)
# What the two have in common. It takes the fits from the context, where one fit and several look alike.
register(
    ReportEntry(
        kind=FIT_KINDS,
        order=100,
        describe_model=describe_model,
        tables=fit_tables.page_tables,
        csv_tables=fit_tables.csv_tables,
        figures=[
            FigureEntry("estimates", sections.ESTIMATES, engine_figures.estimates),
            FigureEntry("observations", sections.STATES, series_figures.observations),
            FigureEntry("states", sections.STATES, series_figures.states),
            FigureEntry("probabilities", sections.STATES, series_figures.probabilities),
            FigureEntry("derived", sections.STATES, series_figures.derived),
            FigureEntry("slices", sections.ENGINES, engine_figures.slices),
            FigureEntry("steps", sections.ENGINES, engine_figures.steps),
            FigureEntry("effective_sizes", sections.ENGINES, engine_figures.effective_sizes),
        ],
        evidence=[
            fit_evidence.OBSERVED,
            fit_evidence.FITTED_VALUES,
            fit_evidence.SLICES,
            fit_evidence.FORWARD_STEPS,
            fit_evidence.EFFECTIVE_SHARES,
            fit_evidence.RESIDUALS,
        ],
    )
)
