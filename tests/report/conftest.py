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
def study():
    return sf.fisheries.mortality_variation(replicates=3, jobs=1)


@pytest.fixture(scope="session")
def awkward():
    """A panel whose column and groups have names that are markup in a page, a figure and a spreadsheet."""
    rng, labels = np.random.default_rng(1), [[AWKWARD, "_$x$", "</svg><script>"], range(2001, 2021)]
    values = rng.normal(size=60).cumsum() + rng.normal(size=60)
    frame = pd.DataFrame({AWKWARD: values}, pd.MultiIndex.from_product(labels, names=["site", "year"]))
    return sf.compare(sf.catalog.LocalLevel(AWKWARD), frame, engines=["ekf", "laplace"])
