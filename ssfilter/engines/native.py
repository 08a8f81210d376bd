"""How the package compiles its loops with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from ssfilter.engines.numba_cache import enable_cache
from ssfilter.engines.numba_pipeline import entry_with_subroutine

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function, **more: bool) -> Function:
    """Compile a function when it is first called, and keep the machine code on disk.

    The function runs without Python's lock. Its sums may be reordered and fused with products, but NaN and
    infinity keep their meaning, and a division by zero gives one of them as in NumPy.
    """
    options = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = entry_with_subroutine(function, **options, **more)
    enable_cache(compiled)
    return compiled


def jit_without_allocation(function: Function) -> Function:
    """As `jit`, for an inner function that makes no array. It skips reference counts, which are atomic."""
    return jit(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Numba copies it into its callers. Only so can one that skips reference counts be handed a view."""
    return numba.njit(inline="always")(function)


def array_structures(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """For a Numba intrinsic: its array arguments, as structures with `data`, `strides` and `nitems`."""
    return [
        context.make_array(kind)(context, builder, value) for kind, value in zip(kinds, values, strict=True)
    ]
