"""Real data that come with our dependencies."""

import pandas as pd


def nile() -> pd.DataFrame:
    """The Nile's yearly flow at Aswan, 1871-1970, in 10^8 cubic metres, as statsmodels supplies it."""
    from statsmodels.datasets import nile as dataset

    return dataset.load_pandas().data.astype({"year": int})
