"""A stock's biology for given years and ages, checked and with its gaps filled."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.fisheries.data.by_age import listed, place_of, source_of
from ssfilter.fisheries.data.stock import TABLES, Stock


def biology(
    stock: Stock,
    kind: str,
    years: pd.Index,
    ages: np.ndarray,
    warnings: list[str],
    needed: np.ndarray | None = None,
) -> np.ndarray:
    """By year and age. A year that the table lacks takes the nearest.

    A table that is absent is 0, and so are the ages that are not `needed`.
    """
    if needed is not None:
        matrix = np.zeros((len(years), len(ages)))
        matrix[:, needed] = biology(stock, kind, years, ages[needed], warnings)
        return matrix
    table = getattr(stock, kind)
    if table is None:
        return np.zeros((len(years), len(ages)))
    source, values = source_of(table, kind), table.reindex(columns=ages).to_numpy()
    if (absent := np.isnan(values).all(axis=0)).any():
        raise InputError(f"{source} has no values for age {ages[absent.argmax()]}, which the model needs.")
    distance = abs(years.to_numpy()[:, None] - table.index.to_numpy())
    rows = np.column_stack([np.where(gaps, np.inf, distance).argmin(axis=1) for gaps in np.isnan(values).T])
    matrix, taken = np.take_along_axis(values, rows, axis=0), table.index.to_numpy()[rows]
    if (wrong := (matrix < 0) | (matrix > TABLES[kind].most)).any():
        year, age = np.argwhere(wrong)[0]
        rule = "between 0 and 1" if TABLES[kind].most == 1 else "0 or more"
        place = place_of(table, kind, taken[year, age], ages[age])
        raise InputError(f"{place}: {kind.replace('_', ' ')} must be {rule}, and is {matrix[year, age]:g}.")
    if (filled := (taken != years.to_numpy()[:, None]).any(axis=1)).any():
        warnings.append(f"{source} lacks values for {listed(years[filled])}. The nearest year's are used.")
    return matrix


def spawning_weight(tables: Mapping[str, np.ndarray]) -> np.ndarray:
    """What a fish on 1 January adds to the spawning biomass, if none is caught before spawning."""
    survival = np.exp(-tables["natural_mortality"] * tables["m_before_spawning"])
    return survival * tables["maturity"] * tables["stock_weight"]
