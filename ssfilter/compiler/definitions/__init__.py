"""What each kernel computes, derivatives included.

Every kernel has five inputs: parameters, row, previous, state, and one more of its own choosing.
"""

from ssfilter.compiler.definitions.base import Definition
from ssfilter.compiler.definitions.common import exponential
from ssfilter.compiler.definitions.paths import GaussNewtonKernels, PathKernels
from ssfilter.compiler.definitions.steps import StepKernels

__all__ = ["Definition", "GaussNewtonKernels", "PathKernels", "StepKernels", "exponential"]
