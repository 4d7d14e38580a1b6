"""Recognises the format of a trace, and opens it as batches of records or as a stream of frames."""

import contextlib
import functools
import io
import itertools
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.limits import MAX_FILE_BYTES
from crabpgm.formats.tables.dataframes import records_from_table
from crabpgm.formats.tables.files import read_batches
from crabpgm.formats.tables.headers import Header
from crabpgm.formats.tables.records import Records
from crabpgm.formats.trace.fcd import FCD, is_from_sumo, open_fcd
from crabpgm.formats.trace.layouts import REPORTS
from crabpgm.formats.trace.reports import SpooledTracks, TraceSource, read_tracks
from crabpgm.formats.xml_files import (
    END,
    TEXT,
    XmlElement,
    XmlFileKind,
    read_elements,
    records_from_elements,
)
from crabpgm.radio.network import Network, require_network
from crabpgm.simulation.trace import Trace
from crabpgm.support.arrays import Floats
from crabpgm.support.extras import require
from crabpgm.support.reading import first_bytes, marked_encoding, read_bytes
from crabpgm.support.writing import PathLike

BATCH_ROWS = 50_000
GPX = XmlFileKind("a GPX file", ("gpx",))
_ANY_XML = FCD._replace(roots=(*FCD.roots, *GPX.roots))
_GPX_COLUMNS = replace(REPORTS, columns=tuple(REPORTS[n] for n in ("time", "id", "lat", "lon")))


def load_trace(path: PathLike | Any, *, network: Network | None = None) -> Trace:
    """Read a trace: SUMO's floating car data, a GPX file, or a table of time, id and position.

    SUMO's XML is streamed, so a fault late in it is raised when a pass reaches it. Anything else
    is read now, in any order of rows and in bounded memory. Vehicles that report at their own
    instants are brought to common ones. Whatever had to be guessed draws a `CrabWarning`.

    Args:
        path: A file of XML, GPX, CSV, Parquet or Excel, perhaps gzipped; or a DataFrame or a
            mapping of columns, named as in a file.
        network: Whose plane the positions are brought into. Longitude and latitude need its `crs`.

    Returns:
        The trace, which gives its frames in order of time as often as it is iterated. Times with
        a date are seconds since 1970.

    Raises:
        InputError: The source cannot be read, or could mean two things. The message names the
            place and the cause.
        OutputError: The temporary folder has no room to sort a long table.

    Example:
        >>> import crabpgm
        >>> trace = crabpgm.load_trace({
        ...     "time": ["23:59:59", "00:00:00"], "id": "bus", "x": [200, 210], "y": 40,
        ...     "speed_kmh": 36, "heading": 90,
        ... })
        >>> for frame in trace:
        ...     print(frame.time_s, frame.ids, frame.xy.tolist(), frame.velocity_mps.tolist())
        86399.0 ('bus',) [[200.0, 40.0]] [[10.0, 0.0]]
        86400.0 ('bus',) [[210.0, 40.0]] [[10.0, 0.0]]
    """
    if network is not None:
        require_network(network)
    if isinstance(path, str | bytes | os.PathLike):
        return open_trace(os.fsdecode(path), network)
    batches = functools.partial(memory_batches, path, "trace")
    return _from_table(TraceSource("trace", batches, "vehicle", network, None), None)


def open_trace(
    path: str,
    network: Network | None,
    offset_m: Floats | None = None,
    skim_before_s: float = -np.inf,
) -> Trace:
    """`load_trace`, given SUMO's `netOffset`, and with no use for the vehicles before some time."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path}: a trace is read more than once, so it cannot be a pipe")
    batches = _batches_of(path)
    if batches is None:
        return Trace(open_fcd(path, network, offset_m, skim_before_s), path)
    return _from_table(
        TraceSource(path, batches, default_vehicle_id(path), network, offset_m), path
    )


def is_trace(path: PathLike) -> bool:
    """Whether a file follows vehicles through time, as a list of where they stand does not."""
    path = os.fspath(path)
    if first_bytes(path).startswith(b"PAR1"):
        return True
    with contextlib.suppress(InputError):
        batches = _batches_of(path)
        if batches is None or batches.func is gpx_batches:
            return True
        first = next(batches())
        if {"vehicles", "count"} & {str(name).strip().lower() for name in first.extras}:
            return False
        # With no ids it follows one vehicle, which is never in two places at once.
        times = first.cells.get("time") or first.column("date")
        if "id" not in first.cells:
            return 1 < first.count < 2 * len(set(times))
        return len(set(first.cells["id"])) < first.count or is_from_sumo(first)
    return False


def _batches_of(path: str) -> "functools.partial[Iterator[Records]] | None":
    """None for SUMO's XML, which is no table."""
    head = first_bytes(path)
    if head.startswith(b"PAR1"):
        return functools.partial(parquet_batches, path)
    text = head.decode(marked_encoding(head) or "latin-1", "ignore")
    if not text.lstrip("\ufeff \t\r\n").startswith("<"):
        return functools.partial(csv_batches, path)
    root = next(read_elements(path, _ANY_XML, _ANY_XML.roots))
    return None if root.tag in FCD.roots else functools.partial(gpx_batches, path)


def _from_table(source: TraceSource, path: str | None) -> Trace:
    tracks = read_tracks(source)
    read = SpooledTracks(source, tracks) if tracks.legs.on_disk else tracks.frames
    return Trace(read, path)


def default_vehicle_id(path: str) -> str:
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
        batch = records_from_elements(elements, _GPX_COLUMNS, path)
        yield replace(batch, headers={name: name for name in batch.cells})
    if not found:
        raise InputError(f"{path}: holds no recorded track; routes and waypoints have no motion")


def _track_points(path: str) -> Iterator[XmlElement]:
    tags = {"trk", "trkseg", "trkpt", END + "trkpt", TEXT + "name", TEXT + "time"}
    taken: set[str] = set()
    name, at_head, point = default_vehicle_id(path), False, None
    for element in read_elements(path, GPX, tags):
        tag, text = element.tag, element.attributes.get("text", "").strip()
        if tag == "trk":
            name, at_head = default_vehicle_id(path), True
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
