"""Reads JSON files within size limits, validates their version and settings, and writes them."""

import contextlib
import gc
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from crabpgm.errors import InputError
from crabpgm.formats.keys import is_note, split_known_keys, suggest_name
from crabpgm.formats.limits import MAX_BRACKETS, MAX_DEPTH, MAX_FILE_BYTES, check_count
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.cells import NumberFormat, split_list
from crabpgm.formats.tables.records import first_repeat
from crabpgm.support.memory import require_memory
from crabpgm.support.reading import read_text
from crabpgm.support.writing import PathLike, write_pieces

SettingsModel = TypeVar("SettingsModel", bound=BaseModel)

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_HINTS = (
    (r",\s*@\s*[\]}]|@,\s*[\]}]", "remove the comma before the closing bracket"),
    (r"@(//|/\*|#)", 'JSON has no comments; use a "notes" key'),
    (r"@['‘’“”„]", 'use straight double quotes, "like this"'),
    (r"\d,@\d", "write decimals with a point"),
    (r"@\\", "write / or \\\\ for each \\ in a file's name"),
    (r"@\s*\Z", "the file is cut short"),
)
"""Advice for common syntax errors, keyed by a pattern in which @ marks the error's position."""


def read_json(path: PathLike, max_objects: int = MAX_BRACKETS, advice: str = "split it") -> object:
    """Read and parse a JSON file, after checking its size and depth of nesting.

    `max_objects` limits the objects under any one top-level key, and `advice` ends the message of a
    file that exceeds a limit.
    """
    return parse_json(read_text(path, MAX_FILE_BYTES), str(path), max_objects, advice)


def parse_json(
    text: str, path: str, max_objects: int = MAX_BRACKETS, advice: str = "split it"
) -> object:
    """Parse JSON text as `read_json` does. `path` only names the text in error messages."""
    text = text.rstrip("\x1a")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    _check_structure(path, text, max_objects, advice)
    try:
        with gc_paused():
            return json.loads(text, object_pairs_hook=_reject_duplicate_keys, strict=False)
    except json.JSONDecodeError as error:
        cause = _explain_syntax_error(error)
        raise InputError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: {cause}"
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError:
        raise InputError(f"{path}: a number has thousands of digits") from None


def write_json(path: PathLike, document: Mapping[str, Any]) -> None:
    """Write a JSON object atomically, with one line for each key and each item of its lists."""
    write_pieces(path, _json_lines(document))


def check_format(value: object, newest: int, where: str) -> None:
    """Raise an error unless a file's `format` is a whole number from 1 to `newest`."""
    try:
        version = NumberFormat().number(value)
    except ValueError:
        version = 0.0
    if version > newest:
        raise InputError(
            f"{where}: format {version:g} is newer than this release knows (format {newest}); "
            "upgrade crabpgm"
        )
    if version < 1 or not version.is_integer():
        known = " or ".join(map(str, range(1, newest + 1)))
        raise InputError(f"{where}: format must be {known}, not {quoted(value)}")


def read_settings(model: type[SettingsModel], value: object, where: str) -> SettingsModel:
    """Validate a JSON object as a pydantic settings model, or raise `InputError`.

    An unknown key is an error too, with a hint at the closest name.
    """
    given, unknown = split_known_keys(value, model.model_fields, where, keep_nulls=True)
    for key in unknown:
        if not is_note(key):
            hint = suggest_name(key, model.model_fields)
            raise InputError(f"{where}: unknown setting {quoted(key)}; {hint}")
    for name, entry in given.items():
        try:
            given[name] = _coerce_setting(model.model_fields[name].default, entry)
        except ValueError as error:
            raise InputError(f"{where}.{name} {error}") from None
    try:
        return model.model_validate(given)
    except ValidationError as error:
        raise InputError(describe_validation_error(error, where)) from None


def describe_validation_error(error: ValidationError, where: str) -> str:
    """Return the first problem of a pydantic error as a one-line message that starts at `where`."""
    fault = error.errors()[0]
    where += "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in fault["loc"])
    if fault["type"] == "value_error":
        return f"{where}.{fault['ctx']['error']}"
    if fault["type"] == "missing":
        return f"{where} is missing"
    rule = re.sub(r"^\w+ should| after validation.*|, got .*", "", fault["msg"])
    return f"{where} must{rule}, not {quoted(fault['input'])}"


def _coerce_setting(default: object, entry: object) -> object:
    """Convert a setting as the user typed it, such as "yes" or "28", to the type of its default."""
    if isinstance(default, str):
        return entry.strip().lower() if isinstance(entry, str) else entry
    if isinstance(default, bool):
        words = {"true": True, "yes": True, "false": False, "no": False}
        return words.get(entry.strip().lower(), entry) if isinstance(entry, str) else entry
    if isinstance(default, tuple):
        return tuple(_coerce_setting(default[0], item) for item in split_list(entry))
    if default is None and str(entry).strip().lower() in ("none", "null", "off"):
        return None
    if type(entry) is int:
        return entry
    number = NumberFormat().number(entry)
    if math.isnan(number):
        raise ValueError("must be a finite number, not NaN")
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _check_structure(where: str, text: str, max_objects: int, advice: str) -> None:
    """Raise `TooLargeError` if JSON text is too deep or has too many objects, before parsing it.

    `max_objects` limits the objects under one top-level key, and `advice` ends the message.
    """
    # Keep only brackets and unescaped quotes.
    data = text.encode(errors="replace")
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = data.translate(None, _NOT_STRUCTURE).replace(b'""', b"")
    check_count(where, len(marks) // 2, MAX_BRACKETS, "JSON lists and objects", advice)
    # Drop the brackets inside strings. A running sum of the rest gives the depth of nesting.
    codes = np.frombuffer(marks, np.uint8)
    quotes = codes == ord('"')
    codes = codes[~(np.logical_xor.accumulate(quotes) | quotes)]
    objects = codes == ord("{")
    steps = np.where(objects | (codes == ord("[")), np.int8(1), np.int8(-1))
    depth = steps.cumsum(dtype=np.int32)
    check_count(where, int(depth.max(initial=0)), MAX_DEPTH, "levels of nesting", "flatten it")
    # The depth returns to 1 between top-level keys, which numbers their values.
    entry = (depth == 1).cumsum(dtype=np.int32)
    most = int(np.bincount(entry[objects & (depth > 2)]).max(initial=0))
    check_count(where, most, max_objects, "objects under one key", advice)
    require_memory(4 * len(data) + 80 * len(codes), f"{where}: reading it", advice)


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Disable the garbage collector for a block that builds many objects without cycles.

    On a large JSON file, the collector's scans take longer than the parsing.
    """
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def _reject_duplicate_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build a JSON object from its pairs, or raise if a key other than a comment is repeated."""
    entries = dict(pairs)
    if len(entries) == len(pairs):
        return entries
    # JSON has no comments, so people repeat a key such as "//" for each remark.
    pairs = [(key, value) for key, value in pairs if key == "name" or not is_note(key)]
    if repeat := first_repeat([key for key, _ in pairs]):
        (key, first), (_, second) = (pairs[at] for at in repeat)
        raise InputError(
            f"{quoted(key)} is given twice, as {quoted(first)} and as {quoted(second)}"
        )
    return entries


def _explain_syntax_error(error: json.JSONDecodeError) -> str:
    """Return the likely cause of a JSON syntax error, with advice where it is a common one."""
    before, after = error.doc[: error.pos][-200:], error.doc[error.pos :][:200]
    around = f"{before.replace('@', '')}@{after.replace('@', '')}"
    if error.doc[:200].lstrip().startswith("<"):
        return "this is XML"
    if not error.doc[: error.pos].strip() and not after.startswith(("/", "#")):
        return 'it must start with { (a network names its tables: "gnbs": "sites.csv")'
    for pattern, hint in _HINTS:
        if re.search(pattern, around):
            return hint
    if error.msg.startswith("Unterminated"):
        return "a quote is left open, or the file is cut short"
    return error.msg[0].lower() + error.msg[1:]


def _json_lines(document: Mapping[str, Any]) -> Iterator[str]:
    """Yield a document's JSON text in pieces, with one line for each list item or map feature."""
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
    yield "{"
    for position, (key, value) in enumerate(document.items()):
        yield f"{',' * bool(position)}\n  {encode(key)}: "
        if isinstance(value, list) and value:
            yield "[\n    " + ",\n    ".join(map(encode, value)) + "\n  ]"
        elif isinstance(value, dict) and list(value) == ["type", "features"]:
            features = ",\n    ".join(map(encode, value["features"]))
            yield f'{{"type": {encode(value["type"])}, "features": [\n    {features}\n  ]}}'
        else:
            yield encode(value)
    yield "\n}\n"
