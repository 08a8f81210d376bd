"""The catch, and the share of it that is landed, for a stock whose files give landings and discards."""

import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import listed, source_of
from ssfilter.fisheries.data.file_roles import DISCARDS, LANDINGS
from ssfilter.results.coded_warnings import Code, CodedWarning

# Beyond this share, the catch does not differ from the sum of its parts by rounding alone.
_MOST_MISMATCH = 0.05


def _has_values(table: pd.DataFrame | None) -> bool:
    """FLR writes a file for every table, and fills one that was never computed with NA or 0."""
    return table is not None and bool((table > 0).any(axis=None))


def _mean_weight(tables: dict[str, pd.DataFrame], share: pd.DataFrame) -> pd.DataFrame:
    """The weight of a caught fish, from those of landed and discarded ones."""
    if "landed_weight" not in tables:
        raise InputError(f"{source_of(tables['catch'], 'catch')} has no file of weights to go with it.")
    landed = tables["landed_weight"]
    if not ((share < 1).any(axis=None) and _has_values(tables.get("discard_weight"))):
        return landed
    share = share.reindex_like(landed).fillna(1.0)
    discarded = tables["discard_weight"].reindex_like(landed)
    return (share * landed).where(share > 0, 0.0) + ((1 - share) * discarded).where(share < 1, 0.0)


def _checked_against_parts(
    catch: pd.DataFrame, parts: pd.DataFrame, warnings: list[CodedWarning]
) -> pd.DataFrame:
    """The catch, with its gaps filled by the sum of the landings and the discards, which it should equal."""
    parts, name = parts.reindex_like(catch), source_of(catch, "catch")
    differs = ((catch - parts).abs() > _MOST_MISMATCH * parts) & (catch > 0) & (parts > 0)
    if differs.any(axis=None):
        years = listed(catch.index[differs.any(axis=1)])
        text = f"{name} is used for the catch, but is not the landings plus the discards in {years}."
        warnings.append(CodedWarning(Code.DATA_DOUBTFUL, text))
    is_gap = ~(catch > 0) & (parts > 0)
    if is_gap.any(axis=None):
        years = listed(catch.index[is_gap.any(axis=1)])
        text = f"{name} lacks values in {years}. The landings plus the discards are used."
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    return catch.mask(is_gap, parts)


def with_whole_catch(
    tables: dict[str, pd.DataFrame], warnings: list[CodedWarning]
) -> dict[str, pd.DataFrame]:
    """A stock's tables, from these, which may have the numbers landed and discarded too."""
    tables = dict(tables)
    landings, discards = tables.pop(LANDINGS, None), tables.pop(DISCARDS, None)

    def say(text: str) -> None:
        warnings.append(CodedWarning(Code.READING_ASSUMED, text))

    if landings is not None and not _has_values(tables.get("catch")):
        tables["catch"] = landings
        name = source_of(landings, LANDINGS)
        if discards is not None and _has_values(discards):
            discards = discards.reindex_like(landings).where(lambda table: table >= 0)
            tables["catch"] = landings.where(landings >= 0) + discards.fillna(0.0)
            unknown = int((discards.isna() & landings.notna()).to_numpy().sum())
            say(
                f"No file has values of the whole catch, so it is the landings in {name} plus the discards."
                + (f" {unknown} discard(s) are missing, and count as zero." if unknown else "")
            )
        else:
            say(f"No file has values of the whole catch or of discards, so it is the landings in {name}.")
        discards = None  # there is nothing to check the catch against
    if "catch" not in tables:
        raise InputError(f"{source_of(tables['maturity'], 'maturity')} has no file of the catch beside it.")
    if landings is not None and discards is not None and _has_values(landings):
        tables["catch"] = _checked_against_parts(tables["catch"], landings + discards, warnings)
    catch = tables["catch"]
    share = pd.DataFrame(1.0, catch.index, catch.columns)
    if landings is not None and _has_values(landings):
        share = (landings.reindex_like(catch) / catch).clip(0, 1).where(catch > 0, 1.0)
        tables.setdefault("landed_share", share)
    if not _has_values(tables.get("catch_weight")) and (landings is not None or "catch_weight" not in tables):
        tables["catch_weight"] = _mean_weight(tables, share)
        if (share < 1).any(axis=None):
            say("No file has values of the catch's weights, so they come from those landed and discarded.")
    return tables
