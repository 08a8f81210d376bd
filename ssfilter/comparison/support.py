"""What a comparison says of its referee: the checks that were made, and what they could not see."""

from dataclasses import dataclass

from ssfilter.results import text
from ssfilter.results.encoding import saved_as

#: The outcomes of a check. Only the first counts as support.
PASSED, FAILED, INCONCLUSIVE, NOT_RUN = "passed", "failed", "inconclusive", "not run"


@saved_as("Check")
@dataclass(frozen=True)
class Check:
    """One check on the referee, in `Support.checks`.

    Attributes
    ----------
    name : str
        "closed form", "own error", "mode search", "reaches the mode", "exact sum", "more particles", or the
        name of another engine.
    outcome : {"passed", "failed", "inconclusive", "not run"}
        A check that collapsed, or that saw less than the referee, is inconclusive. That is no support.
    detail : str
        What was found, in a sentence.
    """

    name: str
    outcome: str
    detail: str


@saved_as("Support")
@dataclass(frozen=True, kw_only=True)
class Support:
    """The evidence for the referee, at its estimates, in `Comparison.support`.

    Attributes
    ----------
    engine : str
        The referee; or if there is none, the engine that came nearest.
    checks : list of Check
        Every check, with those that could not be made.
    modes_found, modes_notable : int or None
        The distinct modes of the states' distribution that were met, and those with at least 1% of the best
        one's weight. None if no search could run. A panel's groups count separately, and not in combination.
    could_miss : str
        What none of the checks rules out, in sentences.
    """

    engine: str
    checks: list[Check]
    modes_found: int | None
    modes_notable: int | None
    could_miss: str


def support_text(support: Support) -> str:
    width = max(len(check.name) for check in support.checks)
    lines = [
        text.paragraph(one.detail, f"{one.name:{width}}   {one.outcome:12}   ") for one in support.checks
    ]
    return "\n".join([f"Checks on {support.engine}", *lines, text.paragraph(support.could_miss)])
