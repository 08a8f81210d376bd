"""What users must be told about an engine's own error, and about settings that it does not read."""

from collections.abc import Sequence

from ssfilter import tolerances
from ssfilter.engines.choice import approximated_draws
from ssfilter.engines.options import EngineOptions, Settings
from ssfilter.engines.problem import Problem
from ssfilter.engines.protocol import Evaluation, MonteCarloError
from ssfilter.engines.registry import engine_entry
from ssfilter.model.parameter_set import ParameterSet
from ssfilter.results.coded_warnings import Code, CodedWarning

_READ_BY_ALL = ("seed", "threads")
# The log of the widest range of a diffuse element over which counts stay likely.
_GAIN_FROM_FLAT_PRIOR = 3.0


def _monte_carlo_warnings(title: str, error: MonteCarloError, options: EngineOptions) -> list[CodedWarning]:
    warnings = []
    target = options.precision or tolerances.DEFAULT_PRECISION
    aims_at_target = options.precision or not options.particles
    if error.doubts:
        text = (
            f"{title} cannot be trusted here: {'; '.join(error.doubts)}. "
            "Its value may be further off than its standard error says, and is usually too low."
        )
        warnings.append(CodedWarning(Code.SAMPLER_UNRELIABLE, text))
    elif aims_at_target and error.se and error.se > 1.5 * target:
        if options.is_budgeted:
            advice = "Raise budget, and it will work longer"
        elif options.precision:
            advice = "Give more particles or replicates"
        else:
            advice = "Give precision, and it will work longer"
        text = f"{title} stopped at a standard error of {error.se:.2g}, short of {target:g}. {advice}."
        warnings.append(CodedWarning(Code.MONTE_CARLO_ERROR, text))
    if error.undefined:
        text = (
            f"The model's density was undefined (NaN) for up to {100 * error.undefined:.2g}% of the "
            "particles at a step. They were given no weight."
        )
        warnings.append(CodedWarning(Code.UNDEFINED_VALUES, text))
    return warnings


def _exceeds_any_probability(problem: Problem, loglik: float) -> bool:
    """Whether the data are all counts, yet the likelihood is above 1 by more than a flat prior explains."""
    trace = problem.trace
    allowed = _GAIN_FROM_FLAT_PRIOR * trace.diffuse.sum() * problem.group_count if loglik > 0 else 0.0
    return loglik > allowed + 1e-6 and all(one.distribution.support == "count" for one in trace.observations)


def diffusion_warnings(engine: str, problem: Problem) -> list[CodedWarning]:
    """One if the engine takes any of the state's draws by their means and variances."""
    entry = engine_entry(engine)
    if entry.is_exact or not (families := approximated_draws(problem)):
        return []
    text = (
        f"{entry.title} takes the state's {' and '.join(families)} draws as normal, with their means and "
        "variances. That diffusion approximation is poor where counts are small, and compare measures it."
    )
    return [CodedWarning(Code.APPROXIMATION, text)]


def engine_warnings(
    engine: str, problem: Problem, evaluation: Evaluation, options: EngineOptions
) -> list[CodedWarning]:
    """The engine's own warnings, and one for each of its measured errors that is large."""
    title, warnings = engine_entry(engine).title, list(evaluation.warnings)
    if (evaluation.quadrature_error or 0.0) > tolerances.NOTABLE_QUADRATURE_ERROR:
        text = (
            f"{title} is only good to about {evaluation.quadrature_error:.1g} here. "
            "A density may have heavy tails or a kink."
        )
        warnings.append(CodedWarning(Code.QUADRATURE_ERROR, text))
    loglik = evaluation.without_prior
    if not engine_entry(engine).is_exact and _exceeds_any_probability(problem, loglik):
        text = (
            f"{title} gives a log-likelihood of {loglik:.2f}, but the data are counts, whose "
            "likelihood is a probability and cannot exceed 1. Its normal approximation has failed, as it "
            "does where counts are nearly certain. Use another engine."
        )
        warnings.append(CodedWarning(Code.IMPOSSIBLE_LIKELIHOOD, text))
    warnings += diffusion_warnings(engine, problem)
    if evaluation.monte_carlo:
        warnings += _monte_carlo_warnings(title, evaluation.monte_carlo, options)
    return warnings


def posterior_mode_warnings(parameters: ParameterSet) -> list[CodedWarning]:
    """For a fit with priors. As warnings, they reach every result that is built on the fit."""
    if not parameters.prior:
        return []
    text = (
        "The model has priors, so the fit's estimates are the posterior mode, and its errors come from the "
        "posterior's curvature there. AIC and likelihood-ratio tests do not apply."
    )
    if lacking := parameters.prior.lacking:
        text += f" There is no prior for {', '.join(lacking)}."
    return [CodedWarning(Code.POSTERIOR_MODE, text), *parameters.prior.mode_warnings(parameters.values)]


def one_run_warnings(engine: str, options: EngineOptions) -> list[CodedWarning]:
    """For a forward pass, which measures no Monte Carlo error."""
    if not (engine_entry(engine).samples and (options.replicates or options.precision)):
        return []
    text = "This is one run, so replicates and precision have no effect. Give particles."
    return [CodedWarning(Code.UNUSED_SETTING, text)]


def unused_settings(engines: Sequence[str], options: EngineOptions) -> list[CodedWarning]:
    """A warning if any setting was given that none of these engines reads."""
    read = set(_READ_BY_ALL).union(*(engine_entry(name).settings for name in engines))
    unused = [
        name for name in Settings.__annotations__ if name not in read and getattr(options, name) is not None
    ]
    if not unused:
        return []
    text = f"The setting of {' and of '.join(unused)} has no effect on {' or '.join(engines)}."
    return [CodedWarning(Code.UNUSED_SETTING, text)]
