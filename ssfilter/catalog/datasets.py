"""Real data that come with our dependencies."""

import pandas as pd


def nile() -> pd.DataFrame:
    """The yearly flow of the Nile at Aswan from 1871 to 1970, as statsmodels supplies it.

    Returns
    -------
    pandas.DataFrame
        100 rows, with the columns `year` and `volume`. The volume is in 10^8 cubic metres.
    """
    from statsmodels.datasets import nile as dataset

    return dataset.load_pandas().data.astype({"year": int})
