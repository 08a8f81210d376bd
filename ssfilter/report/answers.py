"""The answer in a few plain sentences."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pandas as pd

from ssfilter.comparison.compare import Comparison
from ssfilter.diagnostics.residuals import Residuals
from ssfilter.engines.registry import engine_entry
from ssfilter.fisheries.assessment.forecasts import StockForecast
from ssfilter.fisheries.assessment.jitter import Jitter
from ssfilter.fisheries.assessment.per_recruit import PerRecruit
from ssfilter.fisheries.assessment.residuals import StockResiduals
from ssfilter.fisheries.assessment.retrospective import LeaveOut, Retrospective
from ssfilter.fisheries.assessment.self_test import SelfTest
from ssfilter.fisheries.classical.opinions import SecondOpinions
from ssfilter.fisheries.classical.results import ClassicalFit
from ssfilter.fisheries.classical.screening import Screening
from ssfilter.inference.fit_result import Fit
from ssfilter.report.context import ReportContext
from ssfilter.results import text
from ssfilter.studies.bootstrap_intervals import Bootstrap
from ssfilter.studies.influence import Influence
from ssfilter.studies.summaries import Study

#: Outside these, Mohn's rho of a long-lived stock's SSB is a concern (Hurtado-Ferro and others 2015).
_USUAL_RHO = (-0.15, 0.20)
_VERBS = {
    "agrees": ("agrees", "agree"),
    "differs": ("differs", "differ"),
    "fails": ("fails", "fail"),
    "ungraded": ("has no grade", "have no grade"),
}


@dataclass
class Answer:
    headline: str
    #: good, doubtful or bad; or plain, where nothing is judged.
    tone: str = "plain"
    sentences: list[str] = field(default_factory=list)
    advice: str = ""
    #: What the checks and the tools after the fit say.
    findings: list[str] = field(default_factory=list)


def _listed(names: Iterable[str], singular: str = "", plural: str = "") -> str:
    *others, last = names
    return (f"{', '.join(others)} and {last} {plural}" if others else f"{last} {singular}").strip()


def _rounded(value: float) -> str:
    if 1000 <= abs(value) < 1e15:
        return f"{round(value, 2 - int(math.log10(abs(value)))):,.0f}"
    return text.number(value, 3)


def _with_interval(row: pd.Series) -> str:
    return _rounded(row["estimate"]) + f" ({_rounded(row['low'])} to {_rounded(row['high'])})" * bool(
        row["low"] >= 0
    )


def _advice(comparison: Comparison, main: Fit | None) -> str:
    if main is None:
        return (
            "Use none of these numbers. Check the model and the data, try other starts, or fix a parameter."
        )
    if comparison.verdicts[main.engine].grade != "agrees":
        return (
            f"Treat the estimates of {main.engine} as unchecked. For a referee, run the engines guided, "
            "annealed or particle with a smaller precision or more particles; a simulation study is "
            "another check."
        )
    off = [name for name, verdict in comparison.verdicts.items() if verdict.grade in ("differs", "fails")]
    return f"Use the estimates of {main.engine}." + (
        f" Do not rely on {_listed(off)} for this model, in estimates, tests or AIC." if off else ""
    )


def _of_comparison(comparison: Comparison, main: Fit | None) -> Answer:
    verdicts, referee, sentences = comparison.verdicts, comparison.referee, []
    graded, alike = {grade: list[str]() for grade in _VERBS}, dict[tuple[str, str], list[str]]()
    for name, verdict in verdicts.items():
        graded[verdict.grade].append(name)
        if name == referee and verdict.grade == "agrees":
            how = verdict.reason.removeprefix("It is the referee: ")
            sentences.append(f"The referee is {name}, which is {how}")
        else:
            alike.setdefault((verdict.grade, verdict.reason), []).append(name)
    sentences += [f"{_listed(names, *_VERBS[grade])}. {reason}" for (grade, reason), names in alike.items()]
    parts = [_listed(names, *_VERBS[grade]) for grade, names in graded.items() if names]
    if graded["agrees"] == [referee]:
        parts[0] = (
            f"Only the referee, {referee}, can be trusted" if parts[1:] else f"{referee} can be trusted"
        )
    tone = "bad" if main is None else "good" if len(graded["agrees"]) == len(verdicts) else "doubtful"
    return Answer("; ".join(parts) + ".", tone, sentences, _advice(comparison, main))


def _of_fit(fit: Fit) -> Answer:
    if not fit.converged:
        advice = "These are not estimates. Try other starts or another engine, or fix a parameter."
        return Answer(f"The fit by {fit.engine} did not converge.", "bad", fit.warnings[:1], advice)
    kind = engine_entry(fit.engine)
    said = f"Its log-likelihood is {text.loglik_text(fit.loglik, fit.loglik_se)}."
    advice = "Nothing here checks this engine. Run compare, which grades it against a referee."
    if not (kind.is_exact):
        said += f" {kind.title} is exact only for a linear Gaussian model."
    return Answer(f"The fit by {fit.engine} converged.", "plain", [said], advice)


def _of_study(study: Study) -> Answer:
    cells, sentences = study.cells, []
    for method, own in cells.groupby("method", sort=False):
        said = []
        if (judged := own[own["bias_se"] > 0]).size:
            biased = (abs(judged["bias"]) > 3 * judged["bias_se"]).sum()
            said.append(
                f"has a clear bias (over three Monte Carlo errors) in {biased} of {len(judged)} cases"
            )
            if (share := judged["relative_bias"].dropna()).size and biased:
                worst = judged.loc[share.index].iloc[int(abs(share).argmax())]
                said[-1] += f", at most {worst['relative_bias']:+.0%} in {worst['quantity']}"
        if (covered := own["coverage"].dropna()).size:
            said.append(
                f"its intervals hold the truth {covered.min():.0%} to {covered.max():.0%} of the time"
            )
        sentences += [f"{method} {'; '.join(said)}."] * bool(said)
    fits = study.replicates.groupby([*study.settings, "replicate", "method"], dropna=False, sort=False)[
        "failed"
    ].any()
    failed = f"{fits.sum():,} failed" if fits.any() else "none failed"
    advice = "Compare methods within a setting, and heed only differences that exceed their error bars."
    tone = "bad" if fits.all() else "doubtful" if fits.any() else "plain"
    return Answer(f"Of {fits.size:,} runs, {failed}.", tone, sentences, advice)


def _of_stock(context: ReportContext) -> Iterator[str]:
    fit = context.part(ClassicalFit) or (context.main if context.evidence("stock") else None)
    if fit and fit.converged:
        ssb, fbar = fit.derived["ssb"], fit.derived["fbar"]
        yield (
            f"In {ssb.index[-1]}, SSB is {_with_interval(ssb.iloc[-1])} and Fbar is "
            f"{_with_interval(fbar.iloc[-1])}."
        )
    if (opinions := context.part(SecondOpinions)) and opinions.methods:
        last = {name: own.derived["ssb"]["estimate"] for name, own in opinions.methods.items()}
        yield (
            "The last SSB is "
            f"{_listed(f'{_rounded(x.iloc[-1])} by {k} ({x.index[-1]})' for k, x in last.items())}."
        )
    if forecast := context.part(StockForecast):
        safe = (forecast.options["risk"] <= 0.05).sum()
        yield (
            f"In {safe} of {len(forecast.options)} scenarios, the risk that SSB is below "
            f"{_rounded(forecast.limit)} in {forecast.advice_year + 1} is within 5%."
        )
    if (found := context.part(PerRecruit)) and (points := found.points["fbar"].dropna()).size:
        yield f"Per recruit, {_listed(f'{name} is {value:.3f}' for name, value in points.items())}."
    if screening := context.part(Screening) if isinstance(context.result, Screening) else None:
        if (strength := screening.year_classes["strength"].dropna()).size:
            yield (
                f"The strongest year class is that of {strength.idxmax()}, at {strength.max():.1f} times "
                "the usual."
            )
        if (agreement := screening.survey_consistency["correlation"].dropna()).size:
            yield (
                f"The surveys follow their cohorts with correlations from {agreement.min():.2f} to "
                f"{agreement.max():.2f}."
            )


def _of_checks(context: ReportContext) -> Iterator[str]:
    if (peeled := context.part(Retrospective)) and math.isfinite(rho := peeled.mohns_rho["ssb"]):
        side = "within" if _USUAL_RHO[0] <= rho <= _USUAL_RHO[1] else "outside"
        yield (
            f"Mohn's rho of SSB is {rho:+.2f}, {side} the usual bounds of {_USUAL_RHO[0]} and "
            f"{_USUAL_RHO[1]:+.2f}."
        )
    if (left := context.part(LeaveOut)) and (moves := left.differences["ssb"].dropna()).size:
        yield (
            f"The survey that matters most is {(name := str(abs(moves).idxmax()))}: without it, the last SSB "
            f"moves by {moves[name]:+.0%}."
        )
    stock, plain = context.part(StockResiduals), context.part(Residuals)
    tests = stock.observation_tests if stock else plain.tests if plain else None
    if tests is not None and (chances := tests.filter(regex="^p_").stack().dropna()).size:
        expected = f"chance alone gives {0.01 * chances.size:.2g} on average"
        yield (
            f"{(chances < 0.01).to_numpy().sum()} of {chances.size} tests of the one-step residuals fail at "
            f"the 1% level; {expected}."
        )
    if jitter := context.part(Jitter):
        yield f"{jitter.runs['same'].sum()} of {len(jitter.runs)} restarts reached the same maximum."
    if test := context.part(SelfTest):
        covered = test.derived["coverage"]["ssb"].mean()
        yield (
            f"In {test.runs - test.failed} simulations, the intervals of SSB held the truth {covered:.0%} "
            "of the time."
        )
    if resampled := context.part(Bootstrap):
        yield (
            f"The {resampled.kind} bootstrap has {len(resampled.replicates)} replicates, of which "
            f"{resampled.failed} failed."
        )
    if (influence := context.part(Influence)) and (shifts := influence.table["largest_shift"].dropna()).size:
        row = influence.table.loc[shifts.index].iloc[int(abs(shifts).argmax())]
        yield (
            f"The largest shift is without {row.name}: {row['of']} moves by {abs(row['largest_shift']):.2f} "
            "standard errors."
        )


def answer(context: ReportContext) -> Answer:
    result, findings = context.result, [*_of_stock(context), *_of_checks(context)]
    if context.is_of_fits and context.comparison:
        found = _of_comparison(context.comparison, context.main)
    elif isinstance(result, Fit):
        found = _of_fit(result)
    elif isinstance(result, Study):
        found = _of_study(result)
    elif isinstance(result, ClassicalFit) and not result.converged:
        found = Answer(
            f"{result.method} did not converge.", "bad", result.warnings[:1], "These are not estimates."
        )
    elif isinstance(result, ClassicalFit):
        found = Answer(
            f"{result.method} converged.", advice="Set it beside the stock model: run compare --with."
        )
    else:
        found = Answer(findings.pop() if findings else "The tables and figures follow.")
    found.findings = findings
    return found
