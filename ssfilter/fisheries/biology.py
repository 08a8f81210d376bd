"""A stock's biology for given years and ages, checked and with its gaps filled."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import listed, place_of, source_of
from ssfilter.fisheries.data.stock import TABLES, Stock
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
) -> np.ndarray:
    """One of the stock's tables, such as "maturity", as a matrix by year and age.

    A year that the table lacks takes the nearest one's values, which adds to `warnings`. A table that the
    stock does not have is all 0, and so are any ages that `needed` marks as false.
    """
    if needed is not None:
        matrix = np.zeros((len(years), len(ages)))
        matrix[:, needed] = biology(stock, kind, years, ages[needed], warnings)
        return matrix
    table = getattr(stock, kind)
    if table is None:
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


def spawning_weight(tables: Mapping[str, np.ndarray]) -> np.ndarray:
    """What one fish alive on 1 January adds to the SSB, if none is caught before spawning.

    It is the stock weight, times the share that is mature, times the share that survives M until spawning.
    """
    survival = np.exp(-tables["natural_mortality"] * tables["m_before_spawning"])
    return survival * tables["maturity"] * tables["stock_weight"]
