"""A stock's biology for given years and ages, checked and with its gaps filled."""

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import listed, place_of, source_of
from ssfilter.fisheries.data.stock import TABLES, Stock, not_positive_warning, table_of
from ssfilter.results.coded_warnings import Code, CodedWarning

# How far rounding may take a computed value past its limit, even in single precision.
_ROUNDING = 1e-6


def _nearest_rows(values: np.ndarray, table_years: np.ndarray, years: np.ndarray) -> np.ndarray:
    """For each of the years and each age, the row of the nearest year in which the table has a value."""
    distance = abs(years[:, None] - table_years)
    by_age = [np.where(is_missing, np.inf, distance).argmin(axis=1) for is_missing in np.isnan(values).T]
    return np.column_stack(by_age)


def biology(
    stock: Stock,
    kind: str,
    years: pd.Index,
    ages: np.ndarray,
    warnings: list[CodedWarning],
    needed: np.ndarray | None = None,
    owner: str | None = None,
) -> np.ndarray:
    """One of the stock's tables, such as "maturity", as a matrix by year and age.

    A year that the table lacks takes the nearest one's values, which adds to `warnings`. A table that the
    stock does not have is all 0, and so are any ages that `needed` marks as false. With an `owner`, it is
    that catch fleet's table.
    """
    if needed is not None:
        matrix = np.zeros((len(years), len(ages)))
        matrix[:, needed] = biology(stock, kind, years, ages[needed], warnings, owner=owner)
        return matrix
    table = table_of(stock, kind, owner)
    if table is None or not (len(years) and len(ages)):
        return np.zeros((len(years), len(ages)))
    source, values = source_of(table, kind), table.reindex(columns=ages).to_numpy()
    is_absent = np.isnan(values).all(axis=0)
    if is_absent.any():
        raise InputError(f"{source} has no values for age {ages[is_absent.argmax()]}, which the model needs.")
    rows = _nearest_rows(values, table.index.to_numpy(), years.to_numpy())
    matrix, source_years = np.take_along_axis(values, rows, axis=0), table.index.to_numpy()[rows]
    is_out_of_range = (matrix < -_ROUNDING) | (matrix > TABLES[kind].most + _ROUNDING)
    if is_out_of_range.any():
        year, age = np.argwhere(is_out_of_range)[0]
        rule = "between 0 and 1" if TABLES[kind].most == 1 else "0 or more"
        place = place_of(table, kind, source_years[year, age], ages[age])
        raise InputError(
            f"{place}: {kind.replace('_', ' ')} must be {rule}, and is {matrix[year, age]:.10g}."
        )
    is_filled = (source_years != years.to_numpy()[:, None]).any(axis=1)
    if is_filled.any():
        text = f"{source} lacks values for {listed(years[is_filled])}. The nearest year's are used."
        warnings.append(CodedWarning(Code.DATA_FILLED, text))
    return np.clip(matrix, 0.0, TABLES[kind].most)


def landed_weight(
    stock: Stock,
    years: pd.Index,
    ages: np.ndarray,
    warnings: list[CodedWarning],
    needed: np.ndarray,
    owner: str | None,
) -> np.ndarray:
    """The weight that is landed for each fish caught. Without a share landed, that is the catch weight."""
    if table_of(stock, "landed_share", owner) is None:
        return biology(stock, "catch_weight", years, ages, warnings, needed, owner)
    kind = "catch_weight" if table_of(stock, "landed_weight", owner) is None else "landed_weight"
    share, weight = (biology(stock, x, years, ages, warnings, needed, owner) for x in ("landed_share", kind))
    return share * weight


def observed_biology(
    stock: Stock,
    kind: str,
    owner: str | None,
    years: pd.Index,
    ages: np.ndarray,
    warnings: list[CodedWarning],
) -> np.ndarray:
    """A table as the observations of a process: with NaN in its gaps, and for a zero that has no log."""
    table = table_of(stock, kind, owner)
    assert table is not None
    is_given = table.reindex(index=years, columns=ages).notna().to_numpy()
    if (later := table.dropna(how="all").loc[years[-1] + 1 :].index).size:
        text = (
            f"{source_of(table, kind)} is a process, so its values for {listed(later)}, after the model's "
            "years, are not used, even in a forecast."
        )
        warnings.append(CodedWarning(Code.DATA_DROPPED, text))
    values = np.where(
        is_given, biology(stock, kind, years, ages, [], np.any(is_given, axis=0), owner), np.nan
    )
    if TABLES[kind].most == 1 or not (values == 0).any():
        return values
    warnings.append(not_positive_warning(source_of(table, kind), int((values == 0).sum())))
    return np.where(values > 0, values, np.nan)
