"""Gives GPX files, Parquet files and tables in memory as batches of records, like a CSV file."""

import functools
import io
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.frames import records_from_table
from crabpgm.formats.headers import Header
from crabpgm.formats.limits import MAX_FILE_BYTES
from crabpgm.formats.markup import END, TEXT, Element, Kind, read_elements, records_of
from crabpgm.formats.records import Records
from crabpgm.formats.tables import read_batches
from crabpgm.formats.trace.layout import REPORTS
from crabpgm.support.extras import require
from crabpgm.support.reading import read_bytes

BATCH_ROWS = 50_000
GPX = Kind("a GPX file", ("gpx",))
_GPX_COLUMNS = replace(REPORTS, columns=tuple(REPORTS[n] for n in ("time", "id", "lat", "lon")))


def lone_id(path: str) -> str:
    """What to call the vehicle of a file that does not name it."""
    return Path(path.removesuffix(".gz")).stem


def csv_batches(path: str) -> Iterator[Records]:
    return read_batches(path, REPORTS, BATCH_ROWS)


def memory_batches(table: Any, where: str) -> Iterator[Records]:
    """A DataFrame is taken a slice at a time, since its cells become objects."""
    rows = getattr(table, "iloc", table if hasattr(table, "slice") else None)
    if rows is None:
        yield records_from_table(table, REPORTS, where)
        return
    for start in range(0, len(table), BATCH_ROWS):
        batch = records_from_table(rows[start : start + BATCH_ROWS], REPORTS, where)
        yield replace(batch, place=functools.partial(_place, where + "[{}]", start))


def _place(pattern: str, start: int, row: int) -> str:
    return str(start + row).join(pattern.rsplit("{}", 1))


def parquet_batches(path: str) -> Iterator[Records]:
    arrow = require("pyarrow", "parquet", f"{path}: reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", f"{path}: reading Parquet")
    try:
        with open(path, "rb") as stream:
            zipped = stream.read(4) != b"PAR1"
            file = parquet.ParquetFile(
                io.BytesIO(read_bytes(path, MAX_FILE_BYTES)) if zipped else stream
            )
            names = file.schema_arrow.names
            header = Header.of(names, REPORTS)
            if not REPORTS.is_met_by(header.found):
                raise InputError(f"{path}: the table has {header.lacks(REPORTS)}")
            header.check(path, REPORTS)
            wanted = sorted({names[at[0]] for at in header.found.values()})
            start = 1
            for part in file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False):
                part.validate(full=True)
                batch = records_from_table(
                    dict(zip(part.schema.names, part, strict=True)), REPORTS, path
                )
                place = functools.partial(_place, path + ", row {}", start)
                yield replace(batch, place=place, extras=tuple(header.extras))
                start += batch.count
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: the Parquet data is damaged or cut short: {cause}") from None


def gpx_batches(path: str) -> Iterator[Records]:
    """Each track is a vehicle. Its velocities come from its positions."""
    points = _track_points(path)
    found = False
    while elements := list(itertools.islice(points, BATCH_ROWS)):
        found = True
        batch = records_of(elements, _GPX_COLUMNS, path)
        yield replace(batch, headers={name: name for name in batch.cells})
    if not found:
        raise InputError(f"{path}: holds no recorded track; routes and waypoints have no motion")


def _track_points(path: str) -> Iterator[Element]:
    tags = {"trk", "trkseg", "trkpt", END + "trkpt", TEXT + "name", TEXT + "time"}
    taken: set[str] = set()
    name, at_head, point = lone_id(path), False, None
    for element in read_elements(path, GPX, tags):
        tag, text = element.tag, element.attributes.get("text", "").strip()
        if tag == "trk":
            name, at_head = lone_id(path), True
        elif tag == TEXT + "name" and at_head and text:
            name = text
        elif tag == "trkseg" and at_head:
            name, at_head = name if name not in taken else f"{name} ({len(taken) + 1})", False
            taken.add(name)
        elif tag == "trkpt":
            point = element
            point.attributes["id"] = name
        elif tag == TEXT + "time" and point:
            point.attributes.setdefault("time", text)
        elif tag == END + "trkpt" and point:
            yield point
            point = None
