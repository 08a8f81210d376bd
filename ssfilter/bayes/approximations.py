"""How far the posterior by each approximation lies from the exact one."""

import contextlib
import math

import numpy as np
import pandas as pd

from ssfilter import progress
from ssfilter.bayes.modes import Modes, find_modes
from ssfilter.bayes.sampler import Sample, Sampler
from ssfilter.bayes.targets import SmoothTarget
from ssfilter.bayes.weights import Weights
from ssfilter.engines.registry import InComparison, compared_engines, engine_entry
from ssfilter.errors import EngineError
from ssfilter.inference.parameter_draws import balanced_normal

REWEIGHTED, FROM_MODE, FAILED = "reweighted", "mode", "failed"
COLUMNS = ["mean", "sd", "shift", "sd_ratio", "method"]
# The draws that are reweighted: at most, at least, and the work that they may take in between.
_MOST_DRAWS, _FEWEST_DRAWS, _WORK = 1000, 200, 3e9
_FEWEST_EFFECTIVE, _NORMAL_DRAWS = 80, 4000


def _moments(sampler: Sampler, points: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The estimated parameters' means, and in a second row their sds."""
    parameters = sampler.setup.parameters
    values = parameters.many_natural(points)[parameters.estimated]
    mean = np.average(values, axis=1, weights=weights)
    return np.array([mean, np.sqrt(np.average((values - mean[:, None]) ** 2, axis=1, weights=weights))])


def _reweighted(sampler: Sampler, sample: Sample, engine: str, modes: Modes) -> np.ndarray | None:
    """The moments, from some of the chains' draws with weights for this engine. None if it is too far off."""
    target, drawn = SmoothTarget(sampler.density(engine), modes.near), sample.drawn
    affordable = np.clip(_WORK / max(modes.highest.evaluation.work, 1), _FEWEST_DRAWS, _MOST_DRAWS)
    chosen = np.linspace(0, drawn.seeds.size - 1, min(int(affordable), drawn.seeds.size)).astype(int)
    points = drawn.pooled[chosen]
    with np.errstate(all="ignore"):
        log_densities = np.array([position.log_density for position in target.along(points, sampler.rng)])
    weights = Weights.of(log_densities - drawn.log_densities.ravel()[chosen])
    # Even weights would miss a higher mode elsewhere.
    is_reached = modes.highest.loglik - log_densities.max() < 3 + modes.mixture.size
    if not is_reached or weights.doubt or weights.effective_share * chosen.size < _FEWEST_EFFECTIVE:
        return None
    # What these few draws make of the exact posterior shows their own error, which is taken off.
    own = _moments(sampler, points, weights.relative)
    few = _moments(sampler, points, sample.weights.relative.ravel()[chosen] if sample.weights else None)
    every = _moments(sampler, drawn.pooled[sample.chosen.ravel()], None)
    return np.array([own[0] + every[0] - few[0], own[1] * every[1] / few[1]])


def _by_engine(sampler: Sampler, sample: Sample, engine: str) -> tuple[np.ndarray, str]:
    """The moments, and the method that gave them."""
    modes = (
        sampler.modes(engine) if engine == sample.chains_engine else find_modes(sampler.setup, engine, None)
    )
    if (moments := _reweighted(sampler, sample, engine, modes)) is not None:
        return moments, REWEIGHTED
    if not modes.highest.converged:
        raise EngineError("Its posterior has no mode.")
    root = modes.mixture.roots[modes.mixture.shares.argmax()]
    points = modes.highest.point + balanced_normal(sampler.rng, _NORMAL_DRAWS, len(root)) @ root.T
    points = points[np.isfinite(sampler.setup.parameters.many_natural(points)).all(axis=0)]
    return _moments(sampler, points, None), FROM_MODE


def approximations_table(sampler: Sampler, sample: Sample, exact: pd.DataFrame) -> pd.DataFrame:
    """`Posterior.approximations`, from the table of its parameters."""
    tables = {}
    for engine in compared_engines(InComparison.ALWAYS, sampler.problem.size):
        if engine_entry(engine).is_exact:
            continue
        try:
            sampler.density(engine)
        except EngineError:  # it cannot take the model at all
            continue
        mean = sd = np.full(len(exact), math.nan)
        method = FAILED
        with contextlib.suppress(EngineError), progress.task(f"Measuring the error of {engine}"):
            (mean, sd), method = _by_engine(sampler, sample, engine)
        columns = [mean, sd, (mean - exact["mean"]) / exact["sd"], sd / exact["sd"], method]
        tables[engine] = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)), exact.index)
    return pd.concat(tables, names=["engine"]) if tables else no_approximations()


def no_approximations() -> pd.DataFrame:
    return pd.DataFrame(
        columns=COLUMNS, index=pd.MultiIndex.from_arrays([[], []], names=["engine", "parameter"])
    )
