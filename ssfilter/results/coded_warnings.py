"""Warnings that users read as text, and that the package tells apart by a code and never by their words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import StrEnum, auto
from typing import Any, Protocol


class Code(StrEnum):
    """The kinds of warning. Saved results hold these values, so one may be added but not renamed."""

    # The search for a maximum.
    NOT_CONVERGED = auto()
    AT_LIMIT = auto()
    NOT_IDENTIFIED = auto()
    LOCAL_MAXIMUM = auto()
    START_REPLACED = auto()
    SEVERAL_MODES = auto()
    OTHER_MAXIMA = auto()
    #: A sampler could not work at a parameter's limit, and was run beside it.
    HELD_OFF_LIMIT = auto()
    #: The data do not confine a diffuse state.
    INFINITE_LIKELIHOOD = auto()

    # Priors and posteriors.
    #: The estimates maximise the posterior density, and not the likelihood.
    POSTERIOR_MODE = auto()
    IMPROPER_PRIOR = auto()
    #: The chains have too few effective draws, or disagree.
    POOR_MIXING = auto()
    DIVERGENCES = auto()
    #: The default sampler's checks failed, and another took its place.
    FELL_BACK = auto()

    # An engine's own error.
    QUADRATURE_ERROR = auto()
    MONTE_CARLO_ERROR = auto()
    SAMPLER_UNRELIABLE = auto()
    PARTICLES_COLLAPSED = auto()
    HEAVY_TAILED_WEIGHTS = auto()
    CURVED_RIDGE = auto()
    UNDEFINED_VALUES = auto()
    IMPOSSIBLE_LIKELIHOOD = auto()
    BUDGET_SPENT = auto()
    DIGITS_LOST = auto()
    LOST_STATE = auto()

    # Times.
    UNCLEAR_TIME = auto()
    ROWS_REORDERED = auto()
    SKIPPED_STEPS = auto()
    UNEVEN_STEPS = auto()
    EMPTY_FIRST_ROWS = auto()

    # Other data, and files.
    DATA_DROPPED = auto()
    DATA_FILLED = auto()
    DATA_MISSING = auto()
    DATA_DOUBTFUL = auto()
    #: A file could be read in more than one way, and the warning says which was chosen.
    READING_ASSUMED = auto()
    #: A stock's folder holds something that would change the answer, and that no model here reads.
    UNSUPPORTED = auto()

    # Settings, and what follows a fit.
    UNUSED_SETTING = auto()
    #: A simpler method stood in for the usual one, or something uncertain was taken as known.
    APPROXIMATION = auto()
    NOT_COMPARABLE = auto()
    FAILED_RUNS = auto()
    #: A part of the result could not be computed.
    INCOMPLETE = auto()
    INFEASIBLE_TARGET = auto()

    # A stock's configuration.
    #: It leaves out a part of the model's structure, which takes the default.
    DEFAULT_STRUCTURE = auto()
    #: It does not give the ages of fbar, which were chosen from the catch.
    DEFAULT_FBAR_AGES = auto()
    #: It gives an age its own fishing mortality, though none of that age were caught.
    F_WITHOUT_CATCH = auto()
    #: It is allowed, but may not be what was meant.
    DOUBTFUL_SETTING = auto()

    #: Text that came without a code: from a user, or from a file saved by the first release.
    OTHER = auto()


class CodedWarning(str):
    """The text of a warning, which also knows its kind.

    Parameters
    ----------
    code : Code
        The kind of warning.
    text : str
        What the user reads. The warning equals this string.
    parameter : str, optional
        The name of the parameter that it is about, if it is about just one.
    """

    code: Code
    parameter: str | None

    def __new__(cls, code: Code, text: str, parameter: str | None = None) -> CodedWarning:
        warning = super().__new__(cls, text)
        warning.code, warning.parameter = code, parameter
        return warning

    def __reduce__(self) -> tuple[Any, ...]:
        return CodedWarning, (self.code, str(self), self.parameter)

    def __deepcopy__(self, memo: Any) -> CodedWarning:
        # pandas makes a deep copy of a frame's `attrs`, which hold its warnings, in most operations.
        return self


def as_warning(text: object) -> CodedWarning:
    """A coded warning as it is, and any other text with the code `OTHER`."""
    return text if isinstance(text, CodedWarning) else CodedWarning(Code.OTHER, str(text))


def prefixed(prefix: str, warning: str) -> CodedWarning:
    """The same warning with words before it, such as "Fold 2: ". Joining strings would lose its code."""
    coded = as_warning(warning)
    return CodedWarning(coded.code, prefix + coded, coded.parameter)


class HasWarnings(Protocol):
    @property
    def warnings(self) -> Sequence[str]: ...


def by_source(results: Mapping[str, HasWarnings], known: Sequence[str]) -> list[CodedWarning]:
    """Each distinct warning of several named results, preceded by the names of those that give it.

    Warnings in `known` are left out.
    """
    sources: dict[str, list[str]] = {}
    for name, result in results.items():
        for warning in result.warnings:
            if warning not in known:
                sources.setdefault(warning, []).append(name)
    return [prefixed(f"({', '.join(names)}) ", warning) for warning, names in sources.items()]
