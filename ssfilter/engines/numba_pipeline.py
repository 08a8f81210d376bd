"""How Numba takes the engines' loops through LLVM. This file alone uses Numba's private compiler interface.

By default Numba gives every function a wrapper for Python, optimises it and makes machine code of it; and it
does the last two again in each caller, and in each caller's caller. Most of the engines' functions are only
ever called by other compiled ones. So each function here has two forms:

- The *entry* is what Python calls. It is optimised once, together with all that it calls.
- The *subroutine* is what compiled code calls. It stays as unoptimised LLVM code, to be linked into entries.

That saves over a third of the time. tests/engines/test_numba_cache.py fails if the private parts change.
"""

import gc
from collections.abc import Callable
from functools import cached_property
from itertools import chain
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.extending import is_jitted


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _OwnCode(_Library):
    """One function's LLVM code, without that of the functions that it calls."""

    def finalize(self) -> None:
        self._finalized = True


class _SubroutineLibrary(_OwnCode):
    @cached_property
    def own_code(self) -> _OwnCode:
        own = _OwnCode(self._codegen, self.name)
        own._final_module = self._final_module
        return own

    def needed(self) -> list[Any]:
        """Its own code and all that it calls, each once."""
        called = dict.fromkeys(self._linking_libraries)
        each = (x.needed() if isinstance(x, _SubroutineLibrary) else [x] for x in called)
        return list(dict.fromkeys([self.own_code, *chain.from_iterable(each)]))

    def _get_module_for_linking(self) -> Any:
        """For a caller that was compiled by plain `numba.njit`."""
        first, *others = (library._get_module_for_linking() for library in self.needed())
        module = first.clone()
        for other in others:
            module.link_in(other, preserve=True)
        return module

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()
        return 0

    @property
    def codegen(self) -> Any:
        """Numba stores a function's Python objects in its machine code, and this has none."""
        return SimpleNamespace(set_env=lambda name, objects: None) if self._finalized else self._codegen


class _EntryLibrary(_Library):
    def add_linking_library(self, library: Any) -> None:
        for needed in library.needed() if isinstance(library, _SubroutineLibrary) else [library]:
            super().add_linking_library(needed)

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = True
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _SubroutineCompiler(Compiler):
    library_class: type = _SubroutineLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _EntryCompiler(_SubroutineCompiler):
    library_class = _EntryLibrary

    def compile_extra(self, function: Any) -> Any:
        # Numba makes millions of small objects, and Python would look through them again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class _Subroutine(CPUDispatcher):
    def get_call_template(self, args: Any, keywords: Any) -> Any:
        """Numba would otherwise compile the function again for each constant that it is passed."""
        keywords = {name: types.unliteral(kind) for name, kind in keywords.items()}
        return super().get_call_template([types.unliteral(kind) for kind in args], keywords)


class _Entry(CPUDispatcher):
    subroutine: _Subroutine

    @property
    def _numba_type_(self) -> Any:
        """What compiled code takes this to be."""
        return types.Dispatcher(self.subroutine)


def entry_with_subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """As `numba.njit`. Called from Python, the function runs without Python's lock."""
    entry = numba.njit(nogil=True, pipeline_class=_EntryCompiler, **options)(function)
    if is_jitted(entry):  # with NUMBA_DISABLE_JIT it is a plain function
        subroutine = numba.njit(no_cpython_wrapper=True, pipeline_class=_SubroutineCompiler, **options)
        entry.subroutine = subroutine(function)
        entry.__class__, entry.subroutine.__class__ = _Entry, _Subroutine
        entry.typingctx._remove_global(entry)  # so that Numba asks `_numba_type_`
    return entry
