"""Whether the verdict of a comparison changes the advice."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from ssfilter.comparison.result import Comparison
from ssfilter.engines.registry import DEFAULT_ENGINE
from ssfilter.errors import InputError
from ssfilter.fisheries.catch_advice.rounding import amount_text, change_text
from ssfilter.inference.fit_result import Fit

_ADVISED = ("catch", "fbar", "ssb")


def advice_by_engine(comparison: Comparison, used: str, advised: Callable[[Fit], pd.Series]) -> pd.DataFrame:
    """`Advice.engines`. `advised` gives the headline's row of the options, for a fit."""
    rows: dict[str, dict[Any, Any]] = {}
    for name, fit in comparison.fits.items():
        rows[name] = {"grade": comparison.verdicts[name].grade, **dict.fromkeys(_ADVISED, math.nan)}
        try:
            rows[name] |= advised(fit)[list(_ADVISED)].to_dict()
        except InputError:  # it did not converge, or by its estimates the interim catch cannot be taken
            continue
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("engine")
    return table.assign(catch_change=table["catch"] / (table["catch"][used] or math.nan) - 1)


def _by_another(engines: pd.DataFrame, name: str) -> str:
    catch, change = engines["catch"][name], engines["catch_change"][name]
    if math.isnan(catch):
        return f"The fit by {name} gives no advice."
    return f"By {name}, the catch would be {amount_text(catch)}" + (
        "." if math.isnan(change) else f" ({change_text(change)})."
    )


def verdict_on_advice(comparison: Comparison | None, used: str, engines: pd.DataFrame | None) -> str:
    """`Advice.verdict`. `used` is the engine that the advice rests on."""
    if comparison is None:
        return (
            f"The advice rests on the fit by {used}, which was not checked against an exact engine. A "
            "comparison of the engines shows whether that matters."
        )
    referee, grade = comparison.referee, comparison.verdicts[used].grade
    if grade != "agrees":
        sentences = [
            f"No fit could be confirmed. The advice rests on that by {used}, whose grade is {grade}."
        ]
        other = referee
    elif used == DEFAULT_ENGINE or DEFAULT_ENGINE not in comparison.fits:
        standing = "is the referee" if used == referee else f"agrees with the referee, {referee}"
        sentences = [
            f"The verdict does not change the advice: it rests on the fit by {used}, which {standing}."
        ]
        other = referee
    else:
        sentences = [
            f"The verdict changes the advice: the grade of {DEFAULT_ENGINE} is "
            f"{comparison.verdicts[DEFAULT_ENGINE].grade}, so the advice rests on the fit by {used}."
        ]
        other = DEFAULT_ENGINE
    if engines is not None and other not in (None, used):
        sentences.append(_by_another(engines, str(other)))
    return " ".join(sentences)
