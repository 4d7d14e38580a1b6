"""Opens input files, whatever their compression and encoding."""

import codecs
import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from typing import BinaryIO, cast

from crabpgm.errors import InputError, TooLargeError
from crabpgm.support.writing import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def open_input(path: PathLike) -> Iterator[BinaryIO]:
    """The file's bytes, unzipped if it is gzip. A fault in reading becomes an `InputError`."""
    try:
        with open(path, "rb") as stream:
            if stream.peek(2)[:2] == b"\x1f\x8b":
                with gzip.GzipFile(fileobj=stream) as unzipped:
                    yield cast(BinaryIO, io.BufferedReader(unzipped))
            else:
                yield stream
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the gzip data is damaged or cut short") from None
    except OSError as error:
        if error.errno is None:
            raise
        raise InputError(f"{path}: cannot read: {(error.strerror or '').lower()}") from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes show, if they show one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and head[:2].count(0) == 1:
        return "utf-16-le" if head[1] == 0 else "utf-16-be"
    return None


def read_text(path: PathLike, max_bytes: int) -> str:
    """A whole text file: UTF-8, UTF-16 or UTF-32, and failing those Windows-1252."""
    with open_input(path) as stream:
        data = stream.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise TooLargeError(f"{path}: larger than the limit of {max_bytes // 2**20} MB")
    encoding = marked_encoding(data[:4])
    for attempt in [encoding] if encoding else ["utf-8", "cp1252"]:
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode(attempt)
    raise InputError(f"{path}: not readable as text; save it as UTF-8")
