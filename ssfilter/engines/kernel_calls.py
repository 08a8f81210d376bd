"""Calling a kernel from a Numba function, with its inputs by name.

    call_draw = kernel_caller(first_draw, next_draw)

    @jit
    def step(address, count, stride, values, row, state, noise, out):
        call_draw(address, count, stride, parameters=values, row=row, previous=state, noise=noise, out=out)

The address comes from `Problem.bind`. `count` is the number of lanes, and `stride` is the distance between
the rows of every per-lane input and of `out`; see `compiler.kernels.stride_for`. The names and the arrays'
types are checked when Numba compiles the function. What runs is a bare call through a pointer.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.core.errors import TypingError
from numba.extending import intrinsic

from ssfilter.compiler.description import KernelDescription, KernelMismatch
from ssfilter.engines.native import array_structures

_POSITIONAL = ("address", "count", "stride")


def _check_call(description: KernelDescription, positional: int, arrays: Mapping[str, Any]) -> None:
    """`arrays` has the Numba type of each keyword argument."""
    kernel = f"Kernel {description.name}"
    if positional != len(_POSITIONAL) or "out" not in arrays:
        raise KernelMismatch(f"{kernel}: pass {', '.join(_POSITIONAL)}, and then each input and out by name.")
    description.check_names("the call passes", [name for name in arrays if name != "out"], description.inputs)
    for name, kind in arrays.items():
        if not isinstance(kind, types.Array) or kind.dtype != types.float64:
            raise KernelMismatch(f"{kernel}: {name!r} must be an array of float64, and is {kind}.")
    for one in description.inputs:
        dimensions = arrays[one.name].ndim
        if not one.is_per_lane and dimensions != 1:
            raise KernelMismatch(f"{kernel}: {one.name!r} is shared by all lanes, so it must be a vector.")
        if one.is_per_lane and dimensions != 2 and (one.size, dimensions) != (1, 1):
            raise KernelMismatch(f"{kernel}: {one.name!r} must be a matrix with a column for each lane.")


def _call_through_pointer(context: Any, builder: Any, signature: Any, args: Any) -> None:
    address, count, stride, *arrays = args
    structures = array_structures(context, builder, signature.args[len(_POSITIONAL) :], arrays)
    operands = [count, stride, *(structure.data for structure in structures)]
    kind = ir.FunctionType(ir.VoidType(), [operand.type for operand in operands])
    builder.call(builder.inttoptr(address, kind.as_pointer()), operands)


def kernel_caller(description: KernelDescription, *alike: KernelDescription) -> Any:
    """A function by which Numba code calls this kernel, or any of some others with the same inputs."""
    for other in alike:
        if other.inputs != description.inputs:
            raise KernelMismatch(f"Kernels {description.name} and {other.name} do not take the same inputs.")
    names = [*(one.name for one in description.inputs), "out"]

    def call(typing: Any, *positional: Any, **arrays: Any) -> Any:
        try:
            _check_call(description, len(positional), arrays)
        except KernelMismatch as mismatch:
            raise TypingError(str(mismatch)) from None
        signature = types.void(*[types.int64] * len(_POSITIONAL), *(arrays[name] for name in names))
        return signature, _call_through_pointer

    # Numba puts the keyword arguments in the order of this signature, which is the kernel's own.
    call.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            inspect.Parameter(x, inspect.Parameter.POSITIONAL_OR_KEYWORD)
            for x in ("typing", *_POSITIONAL, *names)
        ]
    )
    call.__name__ = f"call_{description.name}"
    caller = intrinsic(call)
    # The order is built into the callers' machine code, so `numba_cache` must see when it changes.
    caller.kernel_inputs = [(one.name, one.is_per_lane) for one in description.inputs]
    return caller
