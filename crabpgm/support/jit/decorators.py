"""The decorators that turn a Python function into a kernel: machine code compiled by numba.

Every kernel is compiled on first use, releases the GIL, and divides by zero as NumPy does.

| decorator       | Python can call it | may allocate or return arrays | inlined into callers |
|-----------------|--------------------|-------------------------------|----------------------|
| `kernel`        | yes                | yes                           | if LLVM chooses      |
| `vector_kernel` | yes                | yes                           | if LLVM chooses      |
| `inline`        | no                 | yes                           | always               |
| `lean_kernel`   | yes                | no                            | if LLVM chooses      |
| `lean_helper`   | no                 | no                            | if LLVM chooses      |
| `lean_inline`   | no                 | no                            | always               |

All are cached on disk. A kernel's file holds the helpers that it calls, so running it loads only
that. A helper's own file saves compiling it again for the next kernel that calls it.
"""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numba

from crabpgm.errors import CrabError
from crabpgm.support.jit import events
from crabpgm.support.jit.cache import KernelCache
from crabpgm.support.jit.constant_fields import FoldingCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, without assuming that infinities and NaN never occur.
_VECTOR_MATH = {"contract", "reassoc", "nsz", "arcp"}
_JIT_IS_DISABLED = "crabpgm's kernels only run when compiled; unset NUMBA_DISABLE_JIT"

events.install_listeners()


def kernel(function: Function) -> Function:
    """Make `function` a kernel that Python can call, with strict IEEE arithmetic."""
    return _compile_lazily(function)


def vector_kernel(function: Function) -> Function:
    """Make `function` a kernel whose sums may be reordered and fused, so that loops vectorise."""
    return _compile_lazily(function, fastmath=_VECTOR_MATH)


def inline(function: Function) -> Function:
    """Make `function` a helper that is inlined into the kernels that call it."""
    return _compile_lazily(
        function, no_cpython_wrapper=True, forceinline=True, fastmath={"contract"}
    )


def lean_kernel(function: Function) -> Function:
    """Make `function` a kernel without reference counting. It cannot allocate or return arrays.

    Counting is atomic, and would cost a short kernel that takes many arrays most of its time.
    """
    return _compile_lazily(function, _nrt=False)


def lean_helper(function: Function) -> Function:
    """Make `function` a `lean_kernel` that only other kernels call, which compiles faster."""
    return _compile_lazily(function, _nrt=False, no_cpython_wrapper=True)


def lean_inline(function: Function) -> Function:
    """Make `function` a `lean_helper` that is inlined into the kernels that call it."""
    return _compile_lazily(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def cache_folder() -> str:
    """Return the folder under which compiled kernels are written.

    Raises:
        CrabError: No folder is writable, or compiling is turned off.
    """
    if numba.config.DISABLE_JIT:
        raise CrabError(_JIT_IS_DISABLED)
    try:
        own = Path(KernelCache(numba.njit(cache_folder)).cache_path)
    except RuntimeError:
        raise CrabError("no folder for compiled kernels is writable; set NUMBA_CACHE_DIR") from None
    # Beside the source, each package has its own __pycache__. Elsewhere they share one parent.
    return str(own.parents[2] if own.name == "__pycache__" else own.parent)


def _compile_lazily(function: Function, **options: Any) -> Function:
    """Wrap `function` in a numba dispatcher with these options, our pipeline and our disk cache."""
    if numba.config.DISABLE_JIT:
        return _refuse_calls(function)
    options["pipeline_class"] = FoldingCompiler
    compiler = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    dispatcher = compiler(function)
    _ignore_literal_types(dispatcher)
    # With no writable folder, in the package or under the user's home, each process compiles.
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = KernelCache(dispatcher)
    return cast(Function, dispatcher)


def _refuse_calls(function: Function) -> Function:
    """Return a stand-in for a kernel that raises, as Python cannot run the SIMD intrinsics."""

    @functools.wraps(function)
    def refuse(*_arguments: object, **_keywords: object) -> NoReturn:
        raise CrabError(_JIT_IS_DISABLED)

    return cast(Function, refuse)


def _ignore_literal_types(dispatcher: Any) -> None:
    """Stop numba from compiling a helper anew for each constant that a kernel passes to it."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, keywords: resolve(
        tuple(map(numba.types.unliteral, arguments)), keywords
    )
