"""What a report shows of a retrospective analysis."""

import math
from collections.abc import Iterator
from dataclasses import replace

from ssfilter.fisheries.assessment.retrospective import Retrospective
from ssfilter.fisheries.report.stock_figures import QUANTITIES, fit_style, quantity_panels
from ssfilter.fisheries.report.tables import stock_csv_tables, stock_table
from ssfilter.report import sections
from ssfilter.report.canvas import Chart
from ssfilter.report.context import ReportContext
from ssfilter.report.registry import FigureEntry, ReportEntry, register
from ssfilter.report.style import ordered_styles
from ssfilter.report.tables import Table

#: Outside these, Mohn's rho of a long-lived stock's SSB is a concern (Hurtado-Ferro and others 2015).
_LOWEST_RHO, _HIGHEST_RHO = -0.15, 0.20
#: The figure goes back this many years, or twice as far as the peels do.
_YEARS_SHOWN = 15


def _findings(retrospective: Retrospective, context: ReportContext) -> Iterator[str]:
    rho = retrospective.mohns_rho["ssb"]
    if math.isfinite(rho):
        side = "within" if _LOWEST_RHO <= rho <= _HIGHEST_RHO else "outside"
        yield (
            f"Mohn's rho of SSB is {rho:+.2f}, {side} the usual bounds of {_LOWEST_RHO} and "
            f"{_HIGHEST_RHO:+.2f}."
        )


def _tables(retrospective: Retrospective, context: ReportContext) -> Iterator[Table]:
    caption = "Relative to the full fit, in each peel's last year. Their mean is Mohn's rho."
    yield stock_table(
        sections.REFITS, "Retrospective differences", caption, retrospective.differences, digits=2
    )


def _peels(retrospective: Retrospective, context: ReportContext) -> Chart:
    fits = {peel: fit for peel, fit in retrospective.fits.items() if fit.converged}
    full = fits[0]
    styles = [replace(fit_style(full), label="all the data")]
    styles += ordered_styles([f"peel {peel}" for peel in fits if peel > 0])
    first_year = full.derived["ssb"].index[-1] - max(_YEARS_SHOWN, 2 * max(retrospective.fits))
    sources = {
        style: {name: table.loc[first_year:] for name, table in fit.derived.items()}
        for style, fit in zip(styles, fits.values(), strict=True)
    }
    rhos = [f"{QUANTITIES[str(name)].label} {rho:+.2f}" for name, rho in retrospective.mohns_rho.items()]
    caption = (
        "Fits without the last years, each ending in a dot. Dots that keep to one side of the full fit are "
        "a bias in the advice, and dots outside its band mean that the band is too narrow. Mohn's rho: "
        f"{', '.join(rhos)}."
    )
    return Chart("Retrospective peels", caption, quantity_panels(sources, mark_ends=True), columns=3)


register(
    ReportEntry(
        kind=Retrospective,
        order=420,
        findings=_findings,
        tables=_tables,
        figures=[FigureEntry("retrospective", sections.REFITS, _peels)],
        csv_tables=stock_csv_tables,
        csv_prefix="retrospective_",
    )
)
