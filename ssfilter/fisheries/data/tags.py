"""Tags: for each year class and year of release, how many were found again in each later year."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ssfilter.data.table import as_frame
from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import OLDEST_AGE, Span, as_year
from ssfilter.fisheries.data.records import Records

#: The name of the fleet.
TAGS = "tags"
#: Our name for each column, and SAM's. Its R and r differ only in letter case.
SAM_COLUMNS = {
    "release_year": "ReleaseY",
    "recapture_year": "RecaptureY",
    "year_class": "Yearclass",
    "scanned": "Nscan",
    "released": "R",
    "recaptured": "r",
    "type": "Type",
}
_YEARS, _COUNTS = ("release_year", "recapture_year", "year_class"), ("scanned", "released", "recaptured")


def _our_name(written: Any) -> str:
    """A column by our name, if it has ours or SAM's in any spacing or letter case."""
    text = str(written).strip()
    squeezed = re.sub("[ _]", "", text.lower())
    for ours, sams in SAM_COLUMNS.items():
        if text == sams or (len(text) > 1 and squeezed in (sams.lower(), ours.replace("_", ""))):
            return ours
    return text


def has_tag_columns(frame: pd.DataFrame) -> bool:
    return not set(map(_our_name, frame.columns)).isdisjoint(_YEARS)


def _impossible(tags: pd.DataFrame, years: Span) -> dict[str, pd.Series]:
    """The rows that cannot be, by the cause. That is a template for the row's values."""
    age, recaptured = tags["release_year"] - tags["year_class"], tags["recaptured"]
    faults = {f"the number {name} is negative ({{{name}:.10g}})": tags[name] < 0 for name in _COUNTS}
    return faults | {
        "the recapture in {recapture_year} is before the release in {release_year}": (
            tags["recapture_year"] < tags["release_year"]
        ),
        "the year class {year_class} cannot have been released in {release_year}": ~age.between(
            0, OLDEST_AGE
        ),
        f"the release in {{release_year}} is outside the stock's years, {years[0]}-{years[1]}": (
            ~tags["release_year"].between(*years)
        ),
        "{recaptured:.10g} recaptured is not a whole number": recaptured != np.floor(recaptured),
        "more were recaptured ({recaptured:.10g}) than released ({released:.10g})": recaptured
        > tags["released"],
        "more were recaptured ({recaptured:.10g}) than scanned ({scanned:.10g})": recaptured
        > tags["scanned"],
        "an earlier row is the same, so these fish would count twice": tags.duplicated(),
    }


def checked_tags(given: Any, years: Span) -> pd.DataFrame:
    """The tags with our columns, for a stock with data in these years. Only `recaptured` may be missing."""
    frame = as_frame(given).rename(columns=_our_name)
    records = Records(frame, "The tags")
    if frame.columns.has_duplicates:
        raise InputError(
            f"{records.title} has the column {frame.columns[frame.columns.duplicated()][0]} twice."
        )
    for name in (*_YEARS, *_COUNTS):
        if name not in frame.columns:
            raise InputError(f"{records.title} has no column {SAM_COLUMNS[name]}, or {name}.")
    columns = {name: records.complete(name, records.read(name, as_year, "a year")) for name in _YEARS}
    columns |= {name: records.complete(name, records.numbers(name)) for name in ("scanned", "released")}
    columns["recaptured"] = records.numbers("recaptured")
    columns["type"] = records.complete("type", records.labels("type")) if records.has("type") else "1"
    tags = pd.DataFrame(columns)
    faults = _impossible(tags.fillna({"recaptured": 0.0}), years)
    is_wrong = np.array(list(faults.values()))
    if is_wrong.any():
        row = int(is_wrong.any(axis=0).argmax())
        raise records.refuse(row, list(faults)[is_wrong[:, row].argmax()].format_map(dict(tags.iloc[row])))
    if records.origin:
        tags.attrs["origin"] = records.origin
    return tags
