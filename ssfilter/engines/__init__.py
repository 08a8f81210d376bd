"""Ways to compute a likelihood. Each follows `protocol.Engine`, and none knows any model."""

from ssfilter.engines.bootstrap import BootstrapFilter
from ssfilter.engines.guided import GuidedFilter
from ssfilter.engines.kalman import ExtendedKalmanFilter
from ssfilter.engines.laplace import Laplace
from ssfilter.engines.protocol import Engine
from ssfilter.errors import InputError, choices

ENGINES: dict[str, type[Engine]] = {
    "ekf": ExtendedKalmanFilter,
    "laplace": Laplace,
    "particle": BootstrapFilter,
    "guided": GuidedFilter,
}


def engine_named(name: str) -> type[Engine]:
    if name not in ENGINES:
        raise InputError(f"There is no engine {name!r}. {choices(str(name), ENGINES)}")
    return ENGINES[name]
