import pytest
from simulated_stocks import fit_of

from ssfilter.fisheries import demo_stock


@pytest.fixture(scope="package")
def demo():
    return fit_of(demo_stock())
