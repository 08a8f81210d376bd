"""The answer of a fit, and of a comparison, in a few plain sentences."""

from ssfilter.comparison.result import Comparison
from ssfilter.comparison.support import PASSED, Support
from ssfilter.comparison.verdicts import REFEREE_REASON
from ssfilter.engines.registry import engine_entry
from ssfilter.inference.fit_result import Fit
from ssfilter.report.answers import Answer, Tone, listed
from ssfilter.report.context import ReportContext
from ssfilter.results import text

#: For each grade, what is said of one engine and of several.
_VERBS = {
    "agrees": ("agrees", "agree"),
    "differs": ("differs", "differ"),
    "fails": ("fails", "fail"),
    "ungraded": ("has no grade", "have no grade"),
}


def fit_answer(fit: Fit, context: ReportContext) -> Answer:
    if not fit.converged:
        advice = "These are not estimates. Try other starts or another engine, or fix a parameter."
        return Answer(f"The fit by {fit.engine} did not converge.", "bad", [*fit.warnings[:1]], advice)
    entry = engine_entry(fit.engine)
    sentence = f"Its log-likelihood is {text.loglik_text(fit.loglik, fit.loglik_se)}."
    if not entry.is_exact:
        sentence += f" {entry.title} is exact only for a linear Gaussian model."
    advice = "Nothing here checks this engine. Run compare, which grades it against a referee."
    if fit.priors:
        advice += " For the whole posterior, run posterior."
    end = " to the posterior mode" if fit.priors else ""
    return Answer(f"The fit by {fit.engine} converged{end}.", "plain", [sentence], advice)


def _graded(comparison: Comparison, *grades: str) -> list[str]:
    return [name for name, verdict in comparison.verdicts.items() if verdict.grade in grades]


def _clause(names: list[str], grade: str) -> str:
    """As in "ekf and laplace agree"."""
    singular, plural = _VERBS[grade]
    return f"{listed(names)} {plural if len(names) > 1 else singular}"


def _headline(comparison: Comparison) -> str:
    by_grade = {grade: _graded(comparison, grade) for grade in _VERBS}
    clauses = [_clause(names, grade) for grade, names in by_grade.items() if names]
    referee = comparison.referee
    if by_grade["agrees"] == [referee]:
        is_alone = len(clauses) == 1
        clauses[0] = (
            f"{referee} can be trusted" if is_alone else f"Only the referee, {referee}, can be trusted"
        )
    return "; ".join(clauses) + "."


def _support_sentence(support: Support) -> str:
    passed = [check.name for check in support.checks if check.outcome == PASSED]
    sentence = f"The referee passed {len(passed)} of {len(support.checks)} checks: {listed(passed)}."
    if support.modes_found and support.modes_found > 1:
        sentence += f" Of {support.modes_found:,} known modes, {support.modes_notable:,} have notable weight."
    return f"{sentence} {support.could_miss}"


def _reasons(comparison: Comparison) -> list[str]:
    """One on the referee, one for each set of engines with the same grade and reason, and the checks."""
    sentences = []
    alike: dict[tuple[str, str], list[str]] = {}
    for name, verdict in comparison.verdicts.items():
        if name == comparison.referee and verdict.grade == "agrees":
            sentences.append(f"The referee is {name}, which is {verdict.reason.removeprefix(REFEREE_REASON)}")
        else:
            alike.setdefault((verdict.grade, verdict.reason), []).append(name)
    sentences += [f"{_clause(names, grade)}. {reason}" for (grade, reason), names in alike.items()]
    if comparison.referee and comparison.support:
        sentences.append(_support_sentence(comparison.support))
    return sentences


def _advice(comparison: Comparison, main: Fit | None) -> str:
    if main is None:
        return (
            "Use none of these numbers. Check the model and the data, try other starts, or fix a parameter."
        )
    if comparison.verdicts[main.engine].grade != "agrees":
        return (
            f"Treat the estimates of {main.engine} as unchecked. For a referee, run the default engines "
            "with a larger budget; a simulation study is another check."
        )
    advice = f"Use the estimates of {main.engine}."
    if unreliable := _graded(comparison, "differs", "fails"):
        advice += f" Do not rely on {listed(unreliable)} for this model, in estimates, tests or AIC."
    return advice


def comparison_answer(comparison: Comparison, context: ReportContext) -> Answer:
    tone: Tone = "doubtful"
    if context.main is None:
        tone = "bad"
    elif len(_graded(comparison, "agrees")) == len(comparison.verdicts):
        tone = "good"
    return Answer(_headline(comparison), tone, _reasons(comparison), _advice(comparison, context.main))
