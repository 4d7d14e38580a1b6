"""Drafts: hidden files and folders that hold an output until it is complete.

A run keeps a lock on its draft, which the system lifts however the run ends. So a draft that is
not locked was left by a run that was killed, and the next one to write there removes it. Where the
file system has no locks, a draft counts as left after a week.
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


def draft_beside(target: Path) -> contextlib.AbstractContextManager[Path]:
    """A new, empty file in the folder of `target`. It goes at the end, unless it was renamed."""
    prefix = f".{target.name[:50]}."
    return _draft(target.parent, prefix, ".part", lambda path: path.touch(exist_ok=False))


def draft_folder(parent: Path) -> contextlib.AbstractContextManager[Path]:
    """A new, empty folder in `parent`. It goes at the end, with whatever it still holds."""
    return _draft(parent, _FOLDER_PREFIX, "", Path.mkdir)


@contextlib.contextmanager
def _draft(parent: Path, prefix: str, suffix: str, make: Callable[[Path], None]) -> Iterator[Path]:
    if not any(part.startswith(_FOLDER_PREFIX) for part in parent.parts):
        _clear_stale(parent, re.compile(f"{re.escape(prefix)}[0-9a-f]{{8}}{re.escape(suffix)}"))
    while True:
        path = parent / f"{prefix}{secrets.token_hex(4)}{suffix}"
        make(path)
        try:
            with _lock(path) as held:
                # Before it was locked, another run may have taken it for a stale one.
                if held is not False and path.exists():
                    yield path
                    return
        finally:
            _remove(path)


def _clear_stale(parent: Path, pattern: re.Pattern[str]) -> None:
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(parent)):
            path = parent / name
            if not path.is_symlink() and (path.is_dir() or path.is_file()):
                with _lock(path) as held:
                    if held or (held is None and time.time() - path.stat().st_mtime > _WEEK_S):
                        _remove(path)


@contextlib.contextmanager
def _lock(path: Path) -> Iterator[bool | None]:
    """Yields True with the lock, False if another run has it, and None if there is no telling."""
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
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
