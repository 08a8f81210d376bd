"""Every figure, under the name of its method. Each gives None for a result that it does not apply to."""

from collections.abc import Callable

from ssfilter.report.canvas import Chart
from ssfilter.report.context import ReportContext
from ssfilter.report.figures import advice, engines, refits, residuals, screening, series, stocks, studies

Maker = Callable[[ReportContext], Chart | None]
#: By the sections of a report, in their order.
SECTIONS: dict[str, list[Maker]] = {
    "The stock": [stocks.stock, stocks.selection, stocks.recruitment],
    "Forecast": [advice.forecast, advice.per_recruit],
    "Estimates": [engines.estimates, studies.truth, studies.bias, studies.coverage],
    "States": [series.observations, series.states, series.derived],
    "Engines": [engines.slices, engines.steps, engines.effective_sizes],
    "Fit to the data": [
        stocks.fleets,
        residuals.residuals,
        residuals.process_residuals,
        residuals.autocorrelation,
        residuals.normality,
    ],
    "Refits": [
        refits.retrospective,
        refits.leave_out,
        refits.jitter,
        refits.self_test,
        refits.bootstrap,
        refits.influence,
    ],
    "Other methods": [stocks.opinions],
    "Raw data": [screening.catch_curves, screening.screening],
}
CHARTS = {make.__name__: make for makers in SECTIONS.values() for make in makers}
