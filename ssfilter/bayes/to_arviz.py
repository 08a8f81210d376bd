"""A posterior's draws for the package ArviZ, which is optional."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilter.errors import InputError
from ssfilter.inference.path_draws import Paths


def to_arviz(draws: pd.DataFrame, last_draws: pd.DataFrame, paths: Paths | None) -> Any:
    """A vector parameter has a dimension for its labels. If only some draws have paths, it has only those."""
    try:
        import arviz
        import xarray
    except ImportError:
        raise InputError("This needs the package ArviZ: pip install 'ssfilter[arviz]'.") from None
    draws = draws.loc[last_draws.index]
    shape = draws.index.get_level_values("chain").nunique(), -1
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for whole, own in draws.T.groupby(lambda label: label.partition("[")[0], sort=False):
        name, values = str(whole), own.to_numpy().T.reshape(*shape, len(own))
        if own.index[0] == name:
            variables[name] = ("chain", "draw"), values[:, :, 0]
        else:
            coordinates[f"{name}_label"] = [label.partition("[")[2][:-1] for label in own.index]
            variables[name] = ("chain", "draw", f"{name}_label"), values
    tables = {} if paths is None else paths.states | paths.derived
    for name, table in tables.items():
        is_plain = table.index.nlevels == 1 and not isinstance(table.index, pd.PeriodIndex)
        labels = (", ".join(map(str, np.atleast_1d(np.array(x, dtype=object)))) for x in table.index)
        coordinates["time"] = table.index.to_numpy() if is_plain else list(labels)
        values = table.to_numpy().T.reshape(*shape, len(table))
        variables[f"{name}_by_time" if name in (*variables, "time") else name] = (
            ("chain", "draw", "time"),
            values,
        )
    if paths is None:
        variables |= {
            f"last_{name}": (("chain", "draw"), x.to_numpy().reshape(shape)) for name, x in last_draws.items()
        }
    coordinates |= {"chain": np.arange(shape[0]), "draw": np.arange(len(draws) // shape[0])}
    posterior = xarray.Dataset(variables, coordinates, attrs={"inference_library": "ssfilter"})
    if int(arviz.__version__.partition(".")[0]) >= 1:
        return xarray.DataTree.from_dict({"posterior": posterior})
    return arviz.InferenceData(posterior=posterior)
