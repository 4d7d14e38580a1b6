"""Writes output files atomically: each is either complete or left as it was."""

import contextlib
import gzip
import importlib
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from crabpgm.errors import OutputError
from crabpgm.support.temporary import temporary_file_beside

PathLike = str | os.PathLike[str]

_COMPRESSORS = {".gz": "gzip", ".xz": "lzma", ".bz2": "bz2"}


@contextlib.contextmanager
def atomic_output(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary stream whose content replaces `path` only once it is complete and on disk."""
    try:
        if _is_stream(Path(path)):
            with open(path, "wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        with temporary_file_beside(target) as temporary:
            with open(temporary, "wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
    except OutputError:
        raise
    except OSError as error:
        raise _cannot_write(path, error) from None


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically, compressed if the name ends in `.gz`, `.xz` or `.bz2`."""
    write_pieces(path, [text])


def write_pieces(path: PathLike, pieces: Iterable[str]) -> None:
    """Write the concatenation of `pieces` as `write_text` does, one piece at a time."""
    with atomic_output(path) as stream, contextlib.ExitStack() as stack:
        write: Callable[[bytes], int] = stream.write
        compressor = _COMPRESSORS.get(Path(path).suffix.lower())
        if compressor == "gzip":
            # With no name and no date in it, the same text gives the same bytes.
            write = stack.enter_context(gzip.GzipFile("", "wb", 6, stream, mtime=0)).write
        elif compressor:
            packed = importlib.import_module(compressor).open(stream, "wb")
            write = stack.enter_context(packed).write
        for piece in pieces:
            write(piece.encode(errors="backslashreplace"))


def suffix_of(path: PathLike) -> str:
    """Return the suffix that names a file's format: in lower case, before any of compression."""
    stem, suffix = os.path.splitext(os.fspath(path).lower())
    return Path(stem).suffix if suffix in _COMPRESSORS else suffix


def check_outputs(outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None]) -> None:
    """Raise `OutputError` for an output that is unwritable, named twice, or also an input.

    Commands call this before long work. Entries of None are skipped.
    """
    sources = [Path(source) for source in inputs if source is not None and os.path.exists(source)]
    taken: set[Path] = set()
    for output in outputs:
        if output is None:
            continue
        target = Path(os.path.realpath(output))
        if target in taken:
            raise OutputError(f"{output}: named for two outputs; give each its own file")
        taken.add(target)
        try:
            if not _is_stream(Path(output)):
                _check_file(output, target, sources)
        except OutputError:
            raise
        except OSError as error:
            raise _cannot_write(output, error) from None


def _check_file(output: PathLike, target: Path, sources: list[Path]) -> None:
    """Raise unless `target`, the resolved `output`, is writable and is none of the `sources`."""
    if target.is_dir():
        raise OutputError(f"{output}: is a folder; name a file")
    if target.exists() and any(target.samefile(source) for source in sources):
        raise OutputError(f"{output}: is an input of this command; choose another output")
    if target.exists() and not os.access(target, os.W_OK):
        raise OutputError(f"{output}: cannot write: the file is read-only")
    with temporary_file_beside(target):
        pass


def _is_stream(path: Path) -> bool:
    """Return whether `path` is a device or a pipe, which renaming a file over would destroy."""
    return path.exists() and not path.is_file() and not path.is_dir()


def _cannot_write(path: PathLike, error: OSError) -> OutputError:
    """Translate the system's error on writing `path` into a message for the user."""
    if isinstance(error, FileNotFoundError):
        return OutputError(f"{path}: cannot write: the folder {Path(path).parent} does not exist")
    return OutputError(f"{path}: cannot write: {(error.strerror or str(error)).lower()}")
