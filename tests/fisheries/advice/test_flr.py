"""The table for FLR. Its slots are read here by FLR's own definitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from simulated_parts import simulated
from simulated_stocks import fit_of, simulated_stock

from ssfilter.fisheries import demo_stock, flr_table, tables


def with_discards():
    stock = demo_stock()
    share = [0, 0.3, 0.8, 1, 1, 1]
    return replace(stock, landed_share=share, landed_weight=stock.catch_weight * [1, 1.2, 1.1, 1, 1, 1]), None


def with_older_fish_and_a_last_survey():
    stock = demo_stock()
    config = {"ages": [1, 5], "surveys": {"spring": {}, "autumn": {}}}
    return replace(stock, catch=stock.catch.loc[:2023]), config


STOCKS = {
    "discards": with_discards,
    "plus group": with_older_fish_and_a_last_survey,
    "effort": lambda: simulated_stock(0, 0, "beverton-holt", years=25),
    "fleets": lambda: (simulated(3, ["levels", "two_fleets"], ["sum_of_fleets"]).stock(), None),
    "total weights": lambda: (simulated(3, ["levels"], ["years_without_ages"]).stock(), None),
    "process": lambda: (simulated(3, ["levels", ("process", "stock_weight")]).stock(), None),
}


SLOW = ("fleets", "process", "total weights")


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] if x in SLOW else []) for x in STOCKS]
)
def test_flr_would_find_the_fits_ssb_f_and_catch(name):
    fit = fit_of(*STOCKS[name]())
    table, ours = flr_table(fit), tables(fit)
    assert not table.duplicated(["slot", "age", "year"]).any()
    assert table.groupby("slot")["units"].unique().map(len).eq(1).all()
    assert set(table["units"][table["slot"] == "harvest"]) == {"f"}
    slots = {
        slot: rows.set_index(["year", "age"])["data"].unstack(sort=False)
        for slot, rows in table.groupby("slot")
    }
    before = slots["harvest"] * slots["harvest.spwn"] + slots["m"] * slots["m.spwn"]
    ssb = (slots["stock.n"] * np.exp(-before) * slots["stock.wt"] * slots["mat"]).sum(axis=1)
    np.testing.assert_allclose(ssb, ours.ssb["estimate"])
    np.testing.assert_allclose(slots["stock"]["all"], ours.total_biomass["estimate"])
    np.testing.assert_allclose(slots["harvest"].stack(), ours.fishing_mortality["estimate"])
    # Where only the sum of the fleets is known, each is given the share that the fit expects.
    reported = ours.catch["reported"].reindex(ssb.index)
    np.testing.assert_allclose(slots["catch"]["all"], reported, rtol=0.1 if name == "fleets" else 1e-7)
    for end in ("", ".n"):
        pd.testing.assert_frame_equal(slots[f"landings{end}"] + slots[f"discards{end}"], slots[f"catch{end}"])
    assert (slots["discards"]["all"] > 0).all() == (name == "discards")
