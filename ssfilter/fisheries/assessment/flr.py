"""A fitted stock as the long table from which FLR makes an FLStock."""

import numpy as np
import pandas as pd

from ssfilter.fisheries.assessment.fitted_stock import FittedStock
from ssfilter.fisheries.assessment.reported_catch import Caught, caught_at_age, reported_by_year
from ssfilter.fisheries.assessment.tables import stock_tables
from ssfilter.fisheries.estimates import at_age
from ssfilter.inference.fit_result import Fit

#: FLR's slots, and our tables.
_BIOLOGY = {
    "stock.wt": "stock_weight",
    "m": "natural_mortality",
    "mat": "maturity",
    "harvest.spwn": "f_before_spawning",
    "m.spwn": "m_before_spawning",
}
#: FLR tells an F from a harvest rate by its units. A stock's files do not say those of numbers and weights.
_UNITS = {"harvest": "f", "m": "m"}


def _catch_slots(caught: Caught) -> dict[str, np.ndarray]:
    """Landings and discards add up to the catch, both in numbers and in weight."""
    slots = {"catch.n": caught.numbers, "catch.wt": caught.weight}
    share, share_of_weight = caught.landed_share, caught.landed_share_of_weight
    parts = {"discards": (1 - share, 1 - share_of_weight), "landings": (share, share_of_weight)}
    for name, (of_numbers, of_weight) in parts.items():
        slots[f"{name}.n"] = caught.numbers * of_numbers
        ratio = np.divide(of_weight, of_numbers, out=np.ones_like(of_weight), where=of_numbers > 0)
        slots[f"{name}.wt"] = caught.weight * ratio
    return slots


def flr_table(fit: Fit) -> pd.DataFrame:
    """A stock's data and estimates as one long table, which FLR's ``as.FLStock`` reads.

    The catch and its weights are as reported, for all fleets together. The numbers, the F and any other
    biology that is a process are the fit's estimates. The table cannot hold the ages of fbar, or say that
    there is no plus group, so set those in R.

    Parameters
    ----------
    fit : Fit
        A converged fit of a `StockModel`.

    Returns
    -------
    DataFrame
        With the columns slot, age, year, unit, season, area, iter, data and units. It has all 17 slots, for
        every fitted year. A total has the age "all", and leaves out any age whose catch is missing.

    Examples
    --------
    >>> import ssfilter as sf
    >>> model = sf.fisheries.StockModel(sf.fisheries.demo_stock())
    >>> table = sf.fisheries.flr_table(sf.fit(model, model.data))
    >>> table["slot"].nunique(), table.columns.tolist()
    (17, ['slot', 'age', 'year', 'unit', 'season', 'area', 'iter', 'data', 'units'])
    """
    stock = FittedStock(fit, "a table for FLR")
    numbers, f = (table.to_numpy() for table in at_age(stock.model, fit))
    caught = caught_at_age(stock)
    slots = _catch_slots(caught) | {"stock.n": numbers, "harvest": f}
    slots |= {slot: stock.biology(kind, stock.years) for slot, kind in _BIOLOGY.items()}
    # FLR takes the ages in the order in which they first appear.
    tables = {
        x: pd.DataFrame(values, stock.years, stock.settings.ages.astype(str)) for x, values in slots.items()
    }
    for name in ("catch", "discards", "landings", "stock"):
        tables[name] = (tables[f"{name}.n"] * tables[f"{name}.wt"]).sum(axis=1, min_count=1).to_frame("all")
    # Some years may have only a total weight.
    reported = reported_by_year(stock, caught, stock_tables(stock).catch["reported"])
    for name in ("catch", "discards", "landings"):
        at_age_totals = tables[name]["all"]
        tables[name]["all"] = at_age_totals.where(at_age_totals > 0, reported[name])
    long = pd.concat(
        pd.DataFrame(
            {
                "slot": slot,
                "age": np.tile(table.columns, len(table)),
                "year": np.repeat(stock.years, table.shape[1]),
                "unit": "unique",
                "season": "all",
                "area": "unique",
                "iter": 1,
                "data": table.to_numpy().ravel(),
                "units": _UNITS.get(slot, ""),
            }
        )
        for slot, table in sorted(tables.items())
    )
    return long.reset_index(drop=True)
