"""What a report shows of a posterior."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ssfilter.bayes.result import Posterior
from ssfilter.bayes.tables import HISTOGRAMS
from ssfilter.inference.posterior_draws import as_estimates
from ssfilter.report import sections
from ssfilter.report.answers import Answer, Tone, listed
from ssfilter.report.canvas import Canvas, Chart, Panel, TimeAxis
from ssfilter.report.context import ReportContext
from ssfilter.report.csv_tables import flat, stacked
from ssfilter.report.marks import offsets_in_row, rows_height, trajectories
from ssfilter.report.registry import CsvTables, FigureEntry, Heading, ReportEntry, register
from ssfilter.report.style import NEGATIVE, PALE, POSITIVE, Style, distinct_styles, style_of
from ssfilter.report.tables import Table, page_table
from ssfilter.results import text

SAMPLING = sections.Section(550, "Sampling", tables_first=True)
# A parameter whose interval keeps this share of its prior's has learnt little from the data.
_LITTLE_LEARNT = 0.85
_MOST_TRACES, _TRACE_POINTS, _MOST_ROWS, _MOST_NAMED = 6, 200, 40, 8


def _heading(posterior: Posterior, context: ReportContext) -> Heading:
    sizes = f"{posterior.observations:,} observations and {len(posterior.parameters)} parameters"
    return Heading(f"A posterior: {posterior.model}", sizes)


def _answer(posterior: Posterior, context: ReportContext) -> Answer:
    sentences = [f"{posterior._method_text()}.", f"Checks: {posterior._checks_text()}."]
    if not posterior.converged:
        return Answer(
            "The posterior did not converge.",
            "bad",
            [*posterior.warnings[:1], *sentences],
            "Do not use these draws.",
        )
    if not posterior.is_exact:
        advice = "Nothing here checks this engine. Name none, for the exact posterior."
        return Answer(
            f"This is the approximate posterior by {posterior.engine}.", "doubtful", sentences, advice
        )
    tone: Tone = "doubtful" if posterior.warnings else "good"
    return Answer("The chains converged to the model's own posterior.", tone, sentences)


def _named(names: pd.Index) -> str:
    more = [f"{names.size - _MOST_NAMED} more"] if names.size > _MOST_NAMED else []
    return listed([*map(str, names[:_MOST_NAMED]), *more])


def _findings(posterior: Posterior, context: ReportContext) -> Iterator[str]:
    if not posterior.converged:
        return
    for event, probability in posterior.chances["probability"].dropna().items():
        yield f"The chance that {event} is {probability:.3f}."
    if posterior.log_evidence is not None:
        yield f"The log evidence is {text.loglik_text(posterior.log_evidence, posterior.log_evidence_se)}."
    own, prior = posterior.parameters, posterior.priors
    is_outside = (own["median"] < prior["low"]) | (own["median"] > prior["high"])
    is_wide = own["high"] - own["low"] > _LITTLE_LEARNT * (prior["high"] - prior["low"])
    is_wide &= (own["median"] - prior["median"]).abs() < 0.5 * own["sd"]
    if is_wide.any():
        yield f"The data say little of {_named(own.index[is_wide])}: the posterior is nearly the prior."
    if is_outside.any():
        yield f"The data pull {_named(own.index[is_outside])} outside the prior's interval. Check that prior."
    yield from posterior._approximation_sentences()


def _tables(posterior: Posterior, context: ReportContext) -> Iterator[Table]:
    def shown(table: pd.DataFrame) -> pd.DataFrame:
        mixing = {"ESS": table["ess"].map("{:.0f}".format), "R-hat": table["r_hat"].map("{:.3f}".format)}
        return table[["mean", "sd", "median", "low", "high"]].assign(**mixing).replace("nan", "-")

    caption = f"With {100 * posterior.level:g}% intervals. ESS is the effective number of draws."
    yield page_table(sections.ESTIMATES, "Parameters", caption, shown(posterior.parameters), digits=4)
    caption = "Each is a density of the parameter itself."
    yield page_table(sections.ESTIMATES, "Priors", caption, posterior.priors)
    if posterior.fixed:
        fixed = pd.DataFrame({"value": posterior.fixed}).rename_axis("parameter")
        yield page_table(sections.ESTIMATES, "Fixed parameters", "", fixed, digits=4)
    for name, table in posterior.populations.items():
        yield page_table(sections.ESTIMATES, f"{name}, by {table.index.name}", "", shown(table))
    tables = posterior.derived or posterior.states
    last = pd.DataFrame({name: table.iloc[-1] for name, table in tables.items()}).T.rename_axis("quantity")
    title = f"In {text.place_in(next(iter(tables.values())).index, -1)}"
    yield page_table(sections.STATES, title, "", shown(last), digits=4)
    if len(posterior.approximations):
        caption = (
            "What each would give, uncorrected. The shift is that of the mean, in exact sds. The method is "
            '"mode" where it lies too far off to reweight these draws, and its figures are then rough.'
        )
        table = posterior.approximations
        rounded = {
            name: table[name].map("{:z.2f}".format).replace("nan", "-") for name in ("shift", "sd_ratio")
        }
        yield page_table(sections.ENGINES, "The approximations", caption, table.assign(**rounded))


def _draw_histogram(table: pd.DataFrame, canvas: Canvas) -> None:
    edges = np.append(table["low"], table["high"].iloc[-1])
    canvas.band(edges.repeat(2)[1:-1], 0.0, table["posterior"].repeat(2), Style(POSITIVE, "posterior"))
    canvas.line(edges.repeat(2)[1:-1], table["posterior"].repeat(2), Style(POSITIVE, "posterior"), width=0.8)
    if table["prior"].notna().any():
        canvas.line((edges[:-1] + edges[1:]) / 2, table["prior"], Style(NEGATIVE, "prior", (4, 1.5)))
    canvas.axes.set_ylim(0, 1.3 * table["posterior"].max())


def _priors(posterior: Posterior, context: ReportContext) -> Chart:
    tables = context.kept.get(HISTOGRAMS, {})
    panels = [Panel(name, "value", "density", partial(_draw_histogram, x)) for name, x in tables.items()]
    caption = "Where the two have the same shape, the answer comes from the prior and not from the data."
    return Chart("Priors and posteriors", caption, panels, columns=3)


def _over_time(field: str, title: str, posterior: Posterior, context: ReportContext) -> Chart:
    style, tables = style_of(posterior.engine), getattr(posterior, field)
    panels = [
        Panel(
            name,
            TimeAxis.label(table.index),
            "in the model's units",
            partial(trajectories, tables={Style(style.colour): as_estimates(table)}),
        )
        for name, table in tables.items()
        if len(table) == 1 or table["mean"].nunique() > 1  # a constant has its place in the table
    ]
    caption = f"Posterior medians, with {100 * posterior.level:g}% bands."
    return Chart(title, caption, panels, columns=1 if len(panels) < 3 else 2)


def _approximations(posterior: Posterior, context: ReportContext) -> Chart | None:
    table = posterior.approximations.dropna()
    if not len(table):
        return None
    names = table["shift"].abs().groupby(level="parameter", sort=False).max().nlargest(_MOST_ROWS).index
    engines = table.index.unique("engine")

    def draw(canvas: Canvas) -> None:
        canvas.axes.axvspan(-1, 1, color=PALE, alpha=0.3, linewidth=0)
        canvas.reference_line(0, vertical=True)
        for engine, offset in zip(engines, offsets_in_row(engines.size), strict=True):
            own, rows = table.loc[engine].reindex(names), np.arange(names.size) + offset
            canvas.intervals(
                rows, own["shift"] - own["sd_ratio"], own["shift"] + own["sd_ratio"], style_of(engine)
            )
            canvas.points(own["shift"], rows, style_of(engine), size=5)
        canvas.name_rows(list(map(str, names)))

    caption = (
        "Each approximation's mean, with one of its sds to each side. One that is right has its dot on the "
        "line, and just spans the band."
    )
    panel = Panel("", "exact sds from the exact mean", "", draw, rows_height(names.size, engines.size))
    return Chart("What an approximation would have cost", caption, [panel], columns=1)


def _traces(posterior: Posterior, context: ReportContext) -> Chart:
    def draw(name: str, canvas: Canvas) -> None:
        table = posterior.draws[name].unstack("chain")
        table = table.iloc[:: max(len(table) // _TRACE_POINTS, 1)]
        for style, chain in zip(distinct_styles([f"chain {k}" for k in table]), table, strict=True):
            canvas.line(table.index, table[chain], style, width=0.6, alpha=0.8)

    names = posterior.parameters["ess"].fillna(0).nsmallest(_MOST_TRACES).index
    caption = (
        "For the parameters with the fewest effective draws. Chains that have mixed overlap, without trends "
        "or long level stretches."
    )
    return Chart("The chains", caption, [Panel(name, "draw", "value", partial(draw, name)) for name in names])


def _csv_tables(posterior: Posterior, context: ReportContext) -> CsvTables:
    for name in ("parameters", "priors", "chances", "approximations", "draws", "last_draws"):
        yield name, flat(getattr(posterior, name))
    for name, key in (("states", "state"), ("derived", "quantity"), ("populations", "parameter")):
        yield name, stacked(getattr(posterior, name), [key])


register(
    ReportEntry(
        kind=Posterior,
        order=100,
        heading=_heading,
        answer=_answer,
        findings=_findings,
        tables=_tables,
        csv_tables=_csv_tables,
        figures=[
            FigureEntry("priors", sections.ESTIMATES, _priors),
            FigureEntry("derived", sections.STATES, partial(_over_time, "derived", "Derived quantities")),
            FigureEntry("states", sections.STATES, partial(_over_time, "states", "States")),
            FigureEntry("approximations", sections.ENGINES, _approximations),
            FigureEntry("chains", SAMPLING, _traces),
        ],
    )
)
