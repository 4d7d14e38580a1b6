"""The decorators that turn a function into a compiled kernel."""

import contextlib
import logging
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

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
    """A small helper that is compiled into the kernels that call it."""
    return _compile(function, forceinline=True, fastmath={"contract"})


def lean_kernel(function: Function) -> Function:
    """A kernel that neither allocates nor returns arrays, and so skips reference counting.

    Counting is atomic, and would cost a short kernel that takes many arrays most of its time.
    """
    return _compile(function, _nrt=False, no_cfunc_wrapper=True)


def lean_inline(function: Function) -> Function:
    """A `lean_kernel` that is compiled into its callers, and cannot be called from Python."""
    return _compile(
        function, _nrt=False, forceinline=True, no_cfunc_wrapper=True, no_cpython_wrapper=True
    )


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    # With no writable folder, in the package or under the user's home, each process compiles.
    with contextlib.suppress(RuntimeError, AttributeError):
        dispatcher.enable_caching()
        _expire_with_imports(dispatcher, function)
    return cast(Function, dispatcher)


def _expire_with_imports(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Drop a cached kernel when a file that it takes kernels from changes.

    numba watches only the kernel's own file, so it would keep running the old callee.
    """
    sources = {function.__code__.co_filename}
    for value in list(function.__globals__.values()):
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            sources |= getattr(value, "crabpgm_sources", set())
    dispatcher.crabpgm_sources = sources
    stamps = tuple((os.path.getmtime(path), os.path.getsize(path)) for path in sorted(sources))
    dispatcher._cache._cache_file._source_stamp = stamps


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Logs once that the wait is for the compiler. Loading from the cache does not count."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and hasattr(happening.data["dispatcher"], "crabpgm_sources"):
            self.said = True
            logging.getLogger("crabpgm").info("Compiling kernels; later runs skip this wait.")

    def on_end(self, happening: Any) -> None:
        """Nothing to report."""


event.register("numba:compile", _CompileNotice())
