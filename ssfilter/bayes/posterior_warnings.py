"""The warnings of a posterior, about its chains, its priors and its evidence."""

import numpy as np
import pandas as pd

from ssfilter import tolerances
from ssfilter.bayes.modes import MOST_MODES
from ssfilter.bayes.sampler import Sample
from ssfilter.engines.sampling.pareto_tail import pareto_shape, tail_length
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.results.coded_warnings import Code, CodedWarning

#: With a warning of one of these kinds, a posterior has not converged.
GRAVE = (Code.NOT_CONVERGED, Code.SAMPLER_UNRELIABLE, Code.INFINITE_LIKELIHOOD)
# A mode is said if this share of the draws is nearest to it.
_NOTABLE_SHARE = 0.02


def _mixing_warnings(table: pd.DataFrame) -> list[CodedWarning]:
    """`table` has the parameters, and the other quantities in the last row."""
    ess, r_hat = table["ess"], table["r_hat"]
    if ess.isna().any():
        text = f"The chains never moved in {ess.index[ess.isna()][0]}, so the draws say nothing."
        return [CodedWarning(Code.NOT_CONVERGED, text)]
    fewest, worst = ess.idxmin(), r_hat.idxmax()
    if ess.min() < tolerances.FEWEST_USABLE_DRAWS or r_hat.max() > tolerances.LARGEST_USABLE_R_HAT:
        text = (
            f"The chains have not converged: R-hat is {r_hat.max():.3g} for {worst}, and the draws of "
            f"{fewest} are worth only {ess.min():.0f} independent ones. Give more draws; or tighter priors, "
            "if the data cannot tell some parameters apart."
        )
        return [CodedWarning(Code.NOT_CONVERGED, text)]
    clauses = []
    if ess.min() < tolerances.FEWEST_EFFECTIVE_DRAWS:
        clauses.append(f"the draws of {fewest} are worth only {ess.min():.0f} independent ones")
    if r_hat.max() > tolerances.LARGEST_R_HAT:
        clauses.append(f"the chains differ a little in {worst} (R-hat {r_hat.max():.3f})")
    text = f"The figures are rough, above all the intervals: {', and '.join(clauses)}. Give more draws."
    return [CodedWarning(Code.POOR_MIXING, text)] if clauses else []


def _divergence_warnings(sample: Sample) -> list[CodedWarning]:
    count, moves = sample.chains.total("divergences"), sample.chains.total("local_moves")
    if count <= tolerances.NOTABLE_DIVERGENCES * moves:
        return []
    text = (
        f"{count:,} of {moves:,} trajectories diverged. The posterior has a sharp bend or an edge, and the "
        "chains may miss what lies there. Tighter priors may help, and the engine particle can check it."
    )
    return [CodedWarning(Code.DIVERGENCES, text)]


def _mode_warnings(sample: Sample) -> list[CodedWarning]:
    modes = sample.chains.modes
    nearest = modes.log_terms(sample.points.reshape(-1, modes.size)).argmax(axis=0)
    shares = np.sort(np.bincount(nearest) / nearest.size)[::-1]
    shown = [f"{share:.0%}" for share in shares if share > _NOTABLE_SHARE]
    if modes.shares.size >= MOST_MODES:
        text = (
            f"The posterior has over {MOST_MODES - 1} modes, and the chains cannot cover them all. If they "
            "only swap labels or signs, let the priors tell them apart."
        )
        return [CodedWarning(Code.SAMPLER_UNRELIABLE, text)]
    if len(shown) < 2:
        return []
    text = (
        f"The posterior has several modes, which hold {', '.join(shown)} of the draws. A mean may lie "
        "between them, so look at the draws. If the modes only swap labels or signs, let the priors tell "
        "them apart."
    )
    return [CodedWarning(Code.OTHER_MAXIMA, text)]


def tail_warnings(draws: pd.DataFrame) -> list[CodedWarning]:
    """One for the parameters whose posteriors may have no mean."""
    distances = np.sort(abs(draws - draws.median()).to_numpy(), axis=0)[-tail_length(len(draws)) :]
    shapes = [pareto_shape(own) if np.isfinite(own).all() else 1.0 for own in distances.T]
    heavy = [
        name
        for name, shape in zip(draws, shapes, strict=True)
        if tolerances.LARGEST_PARETO_SHAPE < shape < np.inf
    ]
    text = (
        f"The posterior of {', '.join(map(str, heavy))} has so heavy a tail that its mean and sd say "
        "little. Use its median and its interval."
    )
    return [CodedWarning(Code.MONTE_CARLO_ERROR, text)] if heavy else []


def chain_warnings(sample: Sample, table: pd.DataFrame) -> list[CodedWarning]:
    return [*_mixing_warnings(table), *_divergence_warnings(sample), *_mode_warnings(sample)]


def evidence_warnings(parameters: ParameterSet, sample: Sample, se: float | None) -> list[CodedWarning]:
    """`se` is that of the log evidence, if there is one."""
    prior = parameters.prior
    if prior.improper:
        text = (
            f"The prior of {', '.join(prior.improper)} is improper, so there is no evidence. The posterior "
            "is improper too unless the data confine it, as they seldom do for a rate or a scale."
        )
        return [CodedWarning(Code.IMPROPER_PRIOR, text)]
    if se is None:
        names = ", ".join(prior.unnormalised) or "a matrix or polynomial"
        text = f"There is no evidence, since the total probability of the prior of {names} is not known."
        return [CodedWarning(Code.INCOMPLETE, text)]
    if se > tolerances.LARGEST_SE or sample.integral.overlap < tolerances.LEAST_BRIDGE_OVERLAP:
        text = "The log evidence is rough, and may be further off than its error says. Give more draws."
        return [CodedWarning(Code.MONTE_CARLO_ERROR, text)]
    return []
