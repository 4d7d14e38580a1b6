"""Opens input files, whatever their compression and encoding."""

import bz2
import codecs
import contextlib
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, cast

from crabpgm.errors import CrabWarning, InputError, TooLargeError
from crabpgm.support.writing import PathLike

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; export the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; export the sheet as CSV",
    b"\x00\x00\x27\x0a": "a shapefile; export the layer as GeoJSON",
    b"SQLite format": "a GeoPackage or a database; export the layer as GeoJSON or CSV",
    b"PAR1": "a Parquet file; export it as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it, or use gzip, xz or bzip2",
    b"]\0\0\x80\0": "compressed with LZMA; unpack it, or use gzip, xz or bzip2",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it",
    b"\x89HDF": "an HDF5 file; export it as text",
}
_BZIP2 = re.compile(rb"BZh[1-9]1AY&SY")
_XML_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
"""From the stand-in for a byte that could not be decoded to the character that Windows shows."""
_LONGEST_LINE = 2**20
_BLOCK_CHARACTERS = 2**18
_SAMPLE_BYTES = 2**22
_LATIN_PAGES = ("cp1250", "cp1252", "cp1254", "cp1257", "cp850", "iso8859-2")
_OTHER_PAGES = (
    *(f"cp{page}" for page in (1251, 1253, 1255, 1256, 866, 874, 932, 949)),
    *("big5", "euc-jp", "gb18030", "koi8-r"),
)
_NOT_LATIN = re.compile(rb"[\x80-\xff]{4}|[\xc0-\xff]{3}|[\x81-\x83\x88\x89\x8d\x8f\x90]")
"""Accented letters stand among plain ones, while other scripts fill whole words."""
_WESTERN_SIGNS = bytes(range(128)) + "\xa0°ºª±²³µ´·×€©®«»‘’“”„–—…".encode("cp1252")
_WESTERN_ODDS = 0.55
"""A few names say little, so Windows-1252 stands unless another page fits about twice as well."""


@contextlib.contextmanager
def open_input(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file for binary reading, decompressing it if it is gzip, xz or bzip2.

    Any failure to read it becomes an `InputError`.
    """
    if "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not a file name")
    try:
        with open(path, "rb") as stream:
            if stream.peek(2)[:2] == b"\x1f\x8b":
                with gzip.GzipFile(fileobj=stream) as unzipped:
                    yield cast(BinaryIO, io.BufferedReader(unzipped))
            elif _BZIP2.match(stream.peek(10)):
                with bz2.BZ2File(stream) as unpacked:
                    yield cast(BinaryIO, io.BufferedReader(unpacked))
            elif stream.peek(6).startswith(b"\xfd7zXZ\x00"):
                with _open_xz(stream) as unpacked_xz:
                    yield unpacked_xz
            else:
                yield stream
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}: the compressed data is damaged or cut short") from None
    except OSError as error:
        if str(error) == "Invalid data stream":  # bz2 has no error of its own.
            raise InputError(f"{path}: the compressed data is damaged or cut short") from None
        if error.errno is None:
            raise
        raise InputError(f"{path}: cannot read: {(error.strerror or '').lower()}") from None


@contextlib.contextmanager
def _open_xz(stream: BinaryIO) -> Iterator[BinaryIO]:
    """Decompress an xz stream. Damaged data raises `EOFError`, as data that is cut short does."""
    import lzma  # Some builds of Python lack it, and they can still read all other files.

    try:
        with lzma.LZMAFile(stream) as unpacked:
            yield cast(BinaryIO, io.BufferedReader(unpacked))
    except lzma.LZMAError:
        raise EOFError from None


def binary_format(head: bytes) -> str | None:
    """Return the binary format that a file's first bytes show, with advice, or None for text."""
    return next((kind for start, kind in _NOT_TEXT.items() if head.startswith(start)), None)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte order mark or UTF-16's zero bytes show in `head`, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and head[:2].count(0) == 1:
        return "utf-16-le" if head[1] == 0 else "utf-16-be"
    return None


def peek(stream: BinaryIO) -> bytes:
    """Return up to 1,024 bytes from the start of an `open_input` stream, without consuming them."""
    return cast(io.BufferedReader, stream).peek(1024)[:1024]


def first_bytes(path: PathLike) -> bytes:
    """Return up to 1,024 bytes from the start of a file, after decompression."""
    with open_input(path) as stream:
        return peek(stream)


def declared_encoding(path: PathLike) -> str | None:
    """Return the encoding that an XML file's declaration names, if it names one."""
    declared = _XML_ENCODING.match(first_bytes(path))
    # A declaration that could be read byte by byte is not in UTF-16, whatever it says.
    return declared[1].decode() if declared and b"16" not in declared[1] else None


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """Return a whole file after decompression, or raise `TooLargeError` above `max_bytes`."""
    too_large = TooLargeError(f"{path}: larger than the limit of {max_bytes // 2**20} MB")
    with open_input(path) as stream:
        if os.path.getsize(path) > max_bytes:
            raise too_large
        data = stream.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise too_large
    return data


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> str:
    """Return a whole file as text. `encoding` applies unless it has a byte order mark."""
    data = read_bytes(path, max_bytes)
    encoding = _choose_encoding(path, data[:1024], encoding)
    with _wrap_decoding_errors(path, encoding):
        return _fallback_decoder(path)(data.decode(encoding, "surrogateescape")).lstrip("\ufeff")


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """Yield a file's lines, with their ends. `encoding` applies unless it has a byte order mark."""
    decode_rest = _fallback_decoder(path)
    with _open_text(path, encoding) as stream:
        while line := stream.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                raise TooLargeError(f"{path}: a line is longer than the limit of 1 MB")
            yield line if line.isascii() else decode_rest(line).lstrip("\ufeff")


def read_blocks(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """Yield a file's text in bounded blocks. `encoding` applies unless it has a byte order mark."""
    decode_rest = _fallback_decoder(path)
    with _open_text(path, encoding) as stream:
        while block := stream.read(_BLOCK_CHARACTERS):
            yield decode_rest(block)


@contextlib.contextmanager
def _open_text(path: PathLike, encoding: str | None) -> Iterator[io.TextIOWrapper]:
    """Open a file as text, in which bytes that cannot be decoded become surrogate characters."""
    with open_input(path) as stream:
        encoding = _choose_encoding(path, peek(stream), encoding)
        with (
            _wrap_decoding_errors(path, encoding),
            io.TextIOWrapper(stream, encoding, "surrogateescape", newline="") as text,
        ):
            yield text


def _choose_encoding(path: PathLike, head: bytes, declared: str | None) -> str:
    """Return a file's encoding: by its byte order mark, else `declared`, else a guess, else UTF-8.

    `head` is the start of the file. A known binary format or an unknown `declared` encoding raises
    `InputError`.
    """
    if kind := binary_format(head):
        raise InputError(f"{path}: not a text file: it is {kind}")
    try:
        codecs.lookup(declared or "utf-8")
    except (LookupError, ValueError):
        if not marked_encoding(head):
            raise InputError(
                f"{path}: {str(declared)[:40]!r} is not a known encoding; name one such as cp1251"
            ) from None
    return marked_encoding(head) or declared or _guess_code_page(path) or "utf-8"


def _guess_code_page(path: PathLike) -> str | None:
    """Guess a file's legacy code page from its start. Return None for UTF-8 or Windows-1252."""
    if not os.path.isfile(path):
        return None
    with open_input(path) as stream:
        try:
            sample = stream.read(_SAMPLE_BYTES)
        except (EOFError, zlib.error):
            return None  # The reader says so when it gets there, and keeps what came before.
    text = "" if sample.isascii() else codecs.utf_8_decode(sample, "surrogateescape", False)[0]
    undecoded = len(_UNDECODED.findall(text))
    mostly_utf8 = 2 * undecoded <= len(text) - len(text.encode("ascii", "ignore"))
    if mostly_utf8 or not sample.translate(None, _WESTERN_SIGNS):
        return None
    import chardet

    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    pages = _LATIN_PAGES + (_OTHER_PAGES if _NOT_LATIN.search(lines) else ())
    guesses = chardet.detect_all(
        lines, ignore_threshold=True, include_encodings=pages, compat_names=False
    )
    best = guesses[0]
    western = max((g["confidence"] for g in guesses if g["encoding"] == "cp1252"), default=0)
    if not best["encoding"] or western >= _WESTERN_ODDS * best["confidence"]:
        return None
    _warn_of_guess(path, best["encoding"])
    return best["encoding"]


def _warn_of_guess(path: PathLike, encoding: str) -> None:
    """Warn that a file's encoding was guessed."""
    warnings.warn(
        f"{path}: not UTF-8, so read as {encoding}; if names come out wrong, save it as UTF-8, "
        "or name its encoding",
        CrabWarning,
        stacklevel=2,
    )


@contextlib.contextmanager
def _wrap_decoding_errors(path: PathLike, encoding: str) -> Iterator[None]:
    """Turn a failure to decode the file into an `InputError`."""
    try:
        yield
    except (UnicodeError, LookupError):
        raise InputError(f"{path}: not readable as {encoding} text; save it as UTF-8") from None


def _fallback_decoder(path: PathLike) -> Callable[[str], str]:
    """Return a function that decodes, as Windows-1252, the bytes left undecoded in a text.

    That encoding is a guess, so the function warns the first time that it changes anything.
    """
    warned = False

    def decode_rest(text: str) -> str:
        """Decode the undecoded bytes of `text` as Windows-1252, with a warning the first time."""
        nonlocal warned
        if text.isascii() or not _UNDECODED.search(text):
            return text
        if not warned:
            warned = True
            _warn_of_guess(path, "Windows-1252")
        return text.translate(_WINDOWS_1252)

    return decode_rest
