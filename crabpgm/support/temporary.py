"""Hidden temporary files and folders, which hold an output until it is complete.

A process keeps a lock on its temporary file, which the system releases however the process ends. So
one that is not locked was left by a process that was killed, and the next to write there removes
it. Where the file system has no locks, a temporary file counts as abandoned after a week.
"""

import contextlib
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

_FOLDER_PREFIX = ".draft-"
_WEEK_S = 7 * 86400


def temporary_file_beside(target: Path) -> contextlib.AbstractContextManager[Path]:
    """Return a context that creates an empty, hidden file in the folder of `target`.

    The file is deleted when the context ends, unless it was renamed.
    """
    prefix = f".{target.name[:50]}."
    return _locked_temporary(
        target.parent, prefix, ".part", lambda path: path.touch(exist_ok=False)
    )


def temporary_folder(parent: Path) -> contextlib.AbstractContextManager[Path]:
    """Return a context that creates a hidden folder in `parent`, and deletes it at the end."""
    return _locked_temporary(parent, _FOLDER_PREFIX, "", Path.mkdir)


@contextlib.contextmanager
def _locked_temporary(
    parent: Path, prefix: str, suffix: str, make: Callable[[Path], None]
) -> Iterator[Path]:
    """Create a randomly named file or folder with `make`, hold its lock, and finally delete it."""
    if not any(part.startswith(_FOLDER_PREFIX) for part in parent.parts):
        _clear_stale(parent, re.compile(f"{re.escape(prefix)}[0-9a-f]{{8}}{re.escape(suffix)}"))
    while True:
        path = parent / f"{prefix}{secrets.token_hex(4)}{suffix}"
        make(path)
        try:
            with _try_lock(path) as held:
                # Before it was locked, another run may have taken it for a stale one.
                if held is not False and path.exists():
                    yield path
                    return
        finally:
            _remove(path)


def _clear_stale(parent: Path, pattern: re.Pattern[str]) -> None:
    """Delete the abandoned temporary files and folders in `parent` whose names match."""
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(parent)):
            path = parent / name
            if not path.is_symlink() and (path.is_dir() or path.is_file()):
                with _try_lock(path) as held:
                    if held or (held is None and time.time() - path.stat().st_mtime > _WEEK_S):
                        _remove(path)


@contextlib.contextmanager
def _try_lock(path: Path) -> Iterator[bool | None]:
    """Try to lock a file or folder without waiting.

    Yields True with the lock, False if another process has it, and None if locks do not work here.
    """
    held = None
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            try:
                descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_WRONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                held = True
            except OSError as error:
                held = False if isinstance(error, BlockingIOError) else None
        yield held


def _remove(path: Path) -> None:
    """Delete a file or a whole folder, ignoring any failure."""
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
