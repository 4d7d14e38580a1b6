"""Keeps compiled kernels on disk, under a digest of all the code that went into them.

numba's own cache watches only the date of a kernel's file. It would keep running old machine code
after a change to a kernel, an intrinsic or a constant in another file.
"""

import contextlib
import functools
import glob
import hashlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import caching, dispatcher
from numba.core.types.containers import BaseTuple

_LIBRARIES = sys.stdlib_module_names | {"llvmlite", "numba", "numpy", "scipy"}


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """The disk cache of one kernel.

    It has one index file for each digest and signature, so an outdated one is never even read.
    """

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._kernel = kernel
        self._stem, _, self._python = self._impl.filename_base.rpartition(".")
        self._stem = self._stem.rpartition("-")[0]

    @functools.cached_property
    def _prefix(self) -> str:
        """The start of the names of this kernel's cache files, which holds its digest.

        It is computed at the first call, when every name that the kernel uses is defined.
        """
        return f"{self._stem}-{_digest(self._kernel)}-"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached machine code for these argument types, or None if there is none."""
        for folder in self._readable_folders():
            self._select_index_file(signature, folder)
            if (compiled := super().load_overload(signature, context)) is not None:
                return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write newly compiled machine code to disk, and delete that of older source code."""
        self._select_index_file(signature, self.cache_path)
        # A full disk only costs the next run its compiling.
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
            if not self._py_func.__closure__:  # The kernels of one factory share a name.
                self._remove_outdated()

    def _readable_folders(self) -> list[str]:
        """Return the writable cache folder, and then the installation's own if that is read-only.

        numba passes over a folder that it cannot write to, and with it all that an administrator
        or the build of an image compiled there.
        """
        installed = os.path.join(os.path.dirname(self._py_func.__code__.co_filename), "__pycache__")
        is_read_only = os.path.isdir(installed) and not os.access(installed, os.W_OK)
        return [self.cache_path, installed] if is_read_only else [self.cache_path]

    def _select_index_file(self, signature: Any, folder: str) -> None:
        """Point the cache at the index file in `folder` for these argument types."""
        name = f"{self._prefix}{_digest(signature)}.{self._python}"
        self._cache_file = caching.IndexDataCacheFile(folder, name, None)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Return the key within an index file: the CPU model and features that the code needs.

        `codegen` is numba's code generator. The `signature` is in the file's name, so it is
        ignored.
        """
        return codegen.magic_tuple()

    def _remove_outdated(self) -> None:
        """Delete this kernel's cache files that were written under another digest."""
        for path in Path(self.cache_path).glob(f"{glob.escape(self._stem)}-*.{self._python}.*"):
            if not path.name.startswith(self._prefix):
                path.unlink(missing_ok=True)


def _digest(value: object) -> str:
    """Return a hash of `value` that also covers all the code and constants that it uses."""
    digest, seen, parts = hashlib.sha256(), set(), list(_describe(value))
    for part in parts:  # Grows on the way.
        if isinstance(part, str):
            digest.update(part.encode() + b"\0")
        elif part not in seen:
            seen.add(part)
            parts += _describe_function(part)
    return digest.hexdigest()[:16]


def _describe(value: Any) -> Iterator[str | FunctionType]:
    """Yield the text that identifies `value` in a digest, and the functions that it refers to.

    The caller describes those functions in their turn, once each.
    """
    if isinstance(value, dispatcher.Dispatcher):
        yield from _describe((value.py_func.__qualname__, value.targetoptions))
        yield value.py_func
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}"
        yield from map(repr, getattr(value, "CONSTANT_FIELDS", ()))
        if _is_ours(value.__module__) and not hasattr(value, "_fields"):
            # Its file may register a model or an overload for it, which no code names.
            yield _file_digest(getattr(sys.modules.get(value.__module__), "__file__", None) or "")
            yield from [value] if isinstance(value, FunctionType) else []
    elif definition := getattr(value, "__dict__", {}).get("_defn"):  # An intrinsic.
        yield from _describe(definition)
    elif isinstance(value, BaseTuple):
        yield from _describe((getattr(value, "instance_class", None), tuple(value.types)))
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()}{value.co_names}{value.co_varnames}"
        yield from _describe(value.co_consts)
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)}{getattr(value, '_fields', '')}"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))


@functools.cache
def _describe_function(function: FunctionType) -> list[str | FunctionType]:
    """Return the text that identifies a function's code and globals, then the functions it uses."""
    names = sorted(_referenced_names(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    for value in used:  # Grows on the way, by what is read from our modules.
        if isinstance(value, ModuleType) and _is_ours(value.__name__):
            found = [vars(value)[name] for name in names if name in vars(value)]
            used += [each for each in found if not any(each is known for known in used)]
    parts = list(_describe((function.__code__, function.__defaults__, used)))
    text = "\0".join(part for part in parts if isinstance(part, str))
    return [text, *(part for part in parts if not isinstance(part, str))]


def _is_ours(module: str) -> bool:
    """Return whether a module is outside the standard library and numba's own dependencies."""
    return module.partition(".")[0] not in _LIBRARIES


def _referenced_names(code: CodeType) -> set[str]:
    """Return the global and attribute names that a code object, or one nested in it, uses."""
    inner = [_referenced_names(each) for each in code.co_consts if isinstance(each, CodeType)]
    return set(code.co_names).union(*inner)


@functools.cache
def _file_digest(path: str) -> str:
    """Return the SHA-256 of a file's bytes, or an empty string if it cannot be read."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return ""
