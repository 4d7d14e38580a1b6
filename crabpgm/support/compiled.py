"""The decorators that turn a function into a compiled kernel."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from crabpgm.support.constant_fields import FoldingCompiler
from crabpgm.support.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, without assuming that infinities and NaN never occur.
_VECTOR_MATH = {"contract", "reassoc", "nsz", "arcp"}


def kernel(function: Function) -> Function:
    """Compile on first use, with IEEE arithmetic, without the GIL, and cached on disk."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, but sums may be reordered and fused, so that loops vectorise."""
    return _compile(function, fastmath=_VECTOR_MATH)


def inline(function: Function) -> Function:
    """A small helper that is compiled into the kernels that call it. Python cannot call it."""
    return _compile(function, no_cpython_wrapper=True, forceinline=True, fastmath={"contract"})


def lean_kernel(function: Function) -> Function:
    """A kernel that neither allocates nor returns arrays, and so skips reference counting.

    Counting is atomic, and would cost a short kernel that takes many arrays most of its time.
    """
    return _compile(function, _nrt=False)


def lean_helper(function: Function) -> Function:
    """A `lean_kernel` that only other kernels call, which makes it quicker to compile."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def lean_inline(function: Function) -> Function:
    """A `lean_helper` that is compiled into its callers."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    options["pipeline_class"] = FoldingCompiler
    compiler = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    dispatcher = compiler(function)
    _compile_once_for_constants(dispatcher)
    # With no writable folder, in the package or under the user's home, each process compiles.
    with contextlib.suppress(RuntimeError, AttributeError):
        if not options.get("no_cpython_wrapper"):
            dispatcher._cache = KernelCache(dispatcher)
    return cast(Function, dispatcher)


def _compile_once_for_constants(dispatcher: Any) -> None:
    """numba would compile a helper anew for each constant that a kernel passes to it."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, keywords: resolve(
        tuple(map(numba.types.unliteral, arguments)), keywords
    )


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Logs once that the wait is for the compiler. Loading from the cache does not count."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and isinstance(happening.data["dispatcher"]._cache, KernelCache):
            self.said = True
            logging.getLogger("crabpgm").info("Compiling kernels; later runs skip this wait.")

    def on_end(self, happening: Any) -> None:
        """Nothing to report."""


event.register("numba:compile", _CompileNotice())
