"""What users must be told about an evaluation's own error."""

from ssfilter.engines.options import EngineOptions
from ssfilter.engines.protocol import Evaluation
from ssfilter.engines.registry import engine_entry
from ssfilter.tolerances import DEFAULT_PRECISION, NOTABLE_QUADRATURE_ERROR


def engine_warnings(engine: str, found: Evaluation, options: EngineOptions) -> list[str]:
    title, error, said = engine_entry(engine).title, found.monte_carlo, list(found.warnings)
    target = options.precision or DEFAULT_PRECISION
    if (found.quadrature_error or 0.0) > NOTABLE_QUADRATURE_ERROR:
        said.append(
            f"{title} is only good to about {found.quadrature_error:.1g} here. A density may have heavy tails "
            "or a kink."
        )
    if error and error.doubts:
        said.append(
            f"{title} cannot be trusted here: {'; '.join(error.doubts)}. "
            "Its value may be further off than its standard error says, and is usually too low."
        )
    elif error and error.se and error.se > 1.5 * target and (options.precision or not options.particles):
        advice = (
            "Give more particles or replicates"
            if options.precision
            else "Give precision, and it will work longer"
        )
        said.append(f"{title} stopped at a standard error of {error.se:.2g}, short of {target:g}. {advice}.")
    if error and error.undefined:
        said.append(
            f"The model's density was undefined (NaN) for up to {100 * error.undefined:.2g}% of the "
            "particles at a step. They were given no weight."
        )
    return said
