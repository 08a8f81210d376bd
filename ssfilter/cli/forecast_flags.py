"""The flags of a stock's forecast, which `forecast` and `assess` both take."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from ssfilter.cli import flag_values
from ssfilter.cli.options import option
from ssfilter.errors import InputError

F = Annotated[
    list[str] | None,
    option(
        "--f", "F", "A scenario at this fbar; or by year, as 0.4,0.3,0.2. Repeatable, as the next two are."
    ),
]
Multiple = Annotated[
    list[str] | None, option("--multiple", "X", "A scenario at this multiple of the last F.")
]
Catch = Annotated[list[str] | None, option("--catch", "WEIGHT", "A scenario with this catch.")]
Year = Annotated[int | None, option("--year", "YEAR", "When they begin. Default: after one interim year.")]
Interim = Annotated[
    str | None,
    option(
        "--interim",
        "TARGET",
        "For the year before them: f=F, multiple=X (by default 1), catch=WEIGHT or none.",
    ),
]
YearsHeld = Annotated[int | None, option("--years", "N", "How long each scenario is held. Default: 1.")]
MetBy = Annotated[
    str | None, option("--met-by", "RULE", "What meets a target: each-future (the default), or median.")
]
Limit = Annotated[float | None, option("--limit", "SSB", "For the risk. Default: the lowest estimated SSB.")]
Recruitment = Annotated[
    str | None,
    option(
        "--recruitment", "FORM", "model, resample or geometric-mean. Default: model, unless years are given."
    ),
]
RecruitYears = Annotated[
    str | None, option("--recruit-years", "A-B", "Whose recruits to resample or average.")
]
AverageYears = Annotated[
    str | None, option("--average-years", "A-B", "For biology; or a number of last years. Default: 5.")
]
SelectionYears = Annotated[
    str | None, option("--selection-years", "A-B", "Average their selection. Default: the last year's.")
]
NoNoise = Annotated[bool, typer.Option("--no-noise", help="Make one run, without noise.")]
FNoise = Annotated[bool, typer.Option("--f-noise", help="Let F go on with the noise of its fitted process.")]
Draws = Annotated[int | None, option("--draws", "N", "Futures to simulate. Default: 10000.")]

# With a decimal comma, or with commas or points between its thousands.
_ONE_NUMBER = re.compile(r"\d+,\d+|[1-9]\d{0,2}((,\d{3})+(\.\d*)?|(\.\d{3})+,\d+)")


def _by_year(flag: str, text: str) -> list[float]:
    """One scenario's targets."""
    text = text.strip()
    if _ONE_NUMBER.fullmatch(text):
        raise InputError(
            f"{flag} {text} could be one number or several. Write a number with a decimal point and no "
            f'commas, and a list by year as "[{text}]".'
        )
    if re.search(r",0\d", text):
        raise InputError(f"{flag} takes numbers without commas between their thousands, and got {text!r}.")
    try:
        return [float(part) for part in text.removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        raise InputError(
            f"{flag} takes a number, or one for each year as in 0.4,0.3, and got {text!r}."
        ) from None


def _interim(text: str | None) -> bool | dict[str, float] | None:
    """The forecast's argument `interim`: a target, or False for no such year."""
    if text is None:
        return None
    if text.lower() == "none":
        return False
    if text.partition("=")[0].strip().lower() not in ("f", "multiple", "catch"):
        raise InputError(f"--interim takes f=F, multiple=X, catch=WEIGHT or none, and got {text!r}.")
    return flag_values.assignments("--interim", [text.lower()])


def forecast_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """For `forecast`, those that were given among a command's arguments."""
    keywords = {name: arguments[name] for name in ("year", "years", "met_by", "recruitment", "draws")}
    for kind in ("f", "multiple", "catch"):
        keywords[kind] = [_by_year(f"--{kind}", text) for text in arguments[kind] or []] or None
    keywords |= {
        "interim": _interim(arguments["interim"]),
        "noise": False if arguments["no_noise"] else None,
        "f_noise": arguments["f_noise"] or None,
    }
    return flag_values.without_none(keywords | flag_values.chosen_years(arguments))
