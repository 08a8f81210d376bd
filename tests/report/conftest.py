from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssfilter as sf

AWKWARD = "=<b>$a_1$</b>[red]"


@pytest.fixture(scope="session")
def nile():
    return sf.compare(sf.catalog.LocalLevel("volume"), sf.catalog.nile(), engines=["ekf", "laplace", "grid"])


@pytest.fixture(scope="session")
def assessment():
    return sf.fisheries.assess(
        sf.fisheries.demo_stock(), engines=["ekf", "laplace"], peels=2, methods=["xsa"]
    )


@pytest.fixture(scope="session")
def discarding():
    """A fit whose options table has every column."""
    model = sf.fisheries.StockModel(replace(sf.fisheries.demo_stock(), landed_share=[0, 0.5, 1, 1, 1, 1]))
    return sf.fit(model, model.data)


@pytest.fixture(scope="session")
def points(discarding):
    return sf.fisheries.reference_points(discarding, blim="lowest", runs=100)


@pytest.fixture(scope="session")
def advice(discarding, points):
    settings = {"reference_points": points.for_advice, "previous_advice": 5e4, "previous_tac": 6e4}
    return sf.fisheries.advice(discarding, settings | {"options": {AWKWARD: {"f": [0.1, 0.2]}}}, draws=500)


@pytest.fixture(scope="session")
def study():
    return sf.fisheries.mortality_variation(replicates=3, jobs=1)


@pytest.fixture(scope="session")
def awkward():
    """A panel whose column and groups have names that are markup in a page, a figure and a spreadsheet."""
    rng, labels = np.random.default_rng(1), [[AWKWARD, "_$x$", "</svg><script>"], range(2001, 2021)]
    values = rng.normal(size=60).cumsum() + rng.normal(size=60)
    frame = pd.DataFrame({AWKWARD: values}, pd.MultiIndex.from_product(labels, names=["site", "year"]))
    return sf.compare(sf.catalog.LocalLevel(AWKWARD), frame, engines=["ekf", "laplace"])
