"""What users must be told about an evaluation's own error."""

from ssfilter.engines import engine_named
from ssfilter.engines.grid.engine import NOTABLE_ERROR
from ssfilter.engines.protocol import DEFAULT_PRECISION, Evaluation, Sampling


def cautions(engine: str, found: Evaluation, sampling: Sampling) -> list[str]:
    title, error, said = engine_named(engine).title, found.sampling, list(found.warnings)
    target = sampling.precision or DEFAULT_PRECISION
    if (found.tolerance or 0.0) > NOTABLE_ERROR:
        said.append(
            f"{title} is only good to about {found.tolerance:.1g} here. A density may have heavy tails "
            "or a kink."
        )
    if error and error.doubts:
        said.append(
            f"{title} cannot be trusted here: {'; '.join(error.doubts)}. "
            "Its value may be further off than its standard error says, and is usually too low."
        )
    elif error and error.se and error.se > 1.5 * target and (sampling.precision or not sampling.particles):
        advice = (
            "Give more particles or replicates"
            if sampling.precision
            else "Give precision, and it will work longer"
        )
        said.append(f"{title} stopped at a standard error of {error.se:.2g}, short of {target:g}. {advice}.")
    if error and error.undefined:
        said.append(
            f"The model's density was undefined (NaN) for up to {100 * error.undefined:.2g}% of the "
            "particles at a step. They were given no weight."
        )
    return said
