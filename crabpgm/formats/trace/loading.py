"""Recognises the format of a trace, and opens it."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.formats.gis.files import SourceFile
from crabpgm.formats.messages import warn
from crabpgm.formats.tables.headers import NoHeaderError
from crabpgm.formats.tables.overrides import Overrides
from crabpgm.formats.tables.records import Records
from crabpgm.formats.trace.columns import REPORTS, follows_vehicles, table_batches
from crabpgm.formats.trace.fcd import FCD, open_fcd
from crabpgm.formats.trace.gps_logs import GPX, NMEA_SENTENCE, default_vehicle_id, log_batches
from crabpgm.formats.trace.reports import SpooledTracks, TraceSource, read_tracks
from crabpgm.formats.xml_files import read_elements
from crabpgm.radio.network import Network, require_network
from crabpgm.simulation.trace import Trace
from crabpgm.support.arrays import Floats
from crabpgm.support.reading import first_bytes, marked_encoding
from crabpgm.support.writing import PathLike

BATCH_ROWS = 50_000
_ANY_XML = FCD._replace(roots=(*FCD.roots, *GPX.roots, "kml"))
_NO_OVERRIDES = Overrides()


def load_trace(
    path: PathLike | Any,
    *,
    network: Network | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    units: Mapping[str, str] | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    encoding: str | None = None,
) -> Trace:
    """Read a trace: SUMO's floating car data, a GPS log, or a table of times, ids and positions.

    SUMO's XML is streamed, so a fault late in it is raised when an iteration reaches it. Anything
    else is read now, in any order of rows and in bounded memory. Vehicles that report at their own
    instants are resampled at common ones. Each guess is checked against the data, is reported as a
    `CrabWarning`, and can be overridden by an argument.

    Args:
        path: A file of SUMO's XML, GPX, NMEA, CSV, Parquet, Excel, JSON or timed points in a GIS
            format, which may be compressed and may end in `#SHEET` or `#LAYER`. It may also be a
            DataFrame or a mapping of columns.
        network: The network into whose plane positions are converted. Longitude and latitude need
            its `crs`.
        columns: For names such as `id`, `time`, `date`, `lat`, `lon`, `x`, `y`, `speed` and
            `heading`, the column's header, its position counted from 1, or None for no column.
        units: The units of `time`, `xy`, `speed` or `heading`, as in `{"time": "ms", "xy": "ft"}`.
        time_format: The order of dates (`dmy`, `mdy` or `ymd`), `hhmmss`, `clock` for times that
            restart at midnight, `elapsed` for times that do not, or a `strptime` pattern.
        time_zone: The zone of dated times that have no offset, such as `Asia/Shanghai` or `+08:00`.
        encoding: The code page of a text file, which is detected by default.

    Returns:
        The trace, which gives its frames in order of time as often as it is iterated. Times with
            a date are seconds since 1970.

    Raises:
        InputError: The source cannot be read, or could mean two things. The message names the
            place and the cause.
        OutputError: The temporary folder has no room to sort a long table.

    Examples:
        >>> import crabpgm
        >>> trace = crabpgm.load_trace({
        ...     "time": ["23:59:59", "00:00:00"], "id": "bus", "x": [200, 210], "y": 40,
        ...     "speed_kmh": 36, "heading": 90,
        ... })
        >>> for frame in trace:
        ...     print(frame.time_s, frame.ids, frame.xy.tolist(), frame.velocity_mps.tolist())
        86399.0 ('bus',) [[200.0, 40.0]] [[10.0, 0.0]]
        86400.0 ('bus',) [[210.0, 40.0]] [[10.0, 0.0]]

        Columns that their headers do not identify can be named, with their units:

        >>> table = {"a": [0, 500], "b": [1000, 1020], "c": [500, 500]}
        >>> trace = crabpgm.load_trace(
        ...     table, columns={"time": "a", "x": 2, "y": 3}, units={"time": "ms", "xy": "ft"}
        ... )
        >>> [(frame.time_s, frame.xy.round(1).tolist()) for frame in trace]
        [(0.0, [[304.8, 152.4]]), (0.5, [[310.9, 152.4]])]
    """
    if network is not None:
        require_network(network)
    overrides = Overrides(columns or {}, units or {}, time_format, time_zone, prefix=None)
    if isinstance(path, str | bytes | os.PathLike):
        return open_trace(os.fsdecode(path), network, overrides=overrides, encoding=encoding)
    batches = functools.partial(_batches, path, "trace", "table", overrides)
    return _read_now(TraceSource("trace", batches, "vehicle", network, None), None)


def open_trace(
    source: str | SourceFile,
    network: Network | None,
    offset_m: Floats | None = None,
    skim_before_s: float = -np.inf,
    *,
    overrides: Overrides = _NO_OVERRIDES,
    encoding: str | None = None,
) -> Trace:
    """Open a trace file of any format, as `load_trace` does.

    `offset_m` is the `netOffset` of SUMO's road network. In SUMO's XML, the time steps before
    `skim_before_s` come out empty, which is far quicker than parsing them.
    """
    if isinstance(source, str):
        file, _, part = (source, "", "") if os.path.exists(source) else source.partition("#")
        source = SourceFile(file, "zones", part or None, encoding)
    path, kind = os.fspath(source.path), _format_of(source.path)
    if kind != "table" and (overrides.columns or overrides.units):
        warn(f"{path}: ignored the columns and units that were given, since it is not a table")
    if kind == "fcd":
        return Trace(open_fcd(path, network, offset_m, skim_before_s), path)
    batches = functools.partial(_batches, source, path, kind, overrides)
    return _read_now(TraceSource(path, batches, default_vehicle_id(path), network, offset_m), path)


def is_trace(source: PathLike | SourceFile, overrides: Overrides = _NO_OVERRIDES) -> bool:
    """Return whether a file follows vehicles through time, and is not a list of where they stand.

    A table that has times and cannot be read is refused, so that it is never taken for a list.
    """
    source = source if isinstance(source, SourceFile) else SourceFile(source, "zones")
    if _format_of(source.path, as_trace=False) != "table":
        return True
    with warnings.catch_warnings(), contextlib.suppress(NoHeaderError):
        warnings.simplefilter("ignore", CrabWarning)  # They are given when the file is read.
        first = next(_batches(source, str(source.path), "table", overrides), None)
        return first is not None and follows_vehicles(first)
    return False


def _format_of(path: PathLike, *, as_trace: bool = True) -> Literal["fcd", "gpx", "nmea", "table"]:
    """Return a file's format, judged by its contents.

    With `as_trace`, XML that cannot be a trace raises `InputError`, and otherwise it counts as a
    table.
    """
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path}: a trace is read more than once, so it cannot be a pipe")
    head = first_bytes(path)
    text = head.decode(marked_encoding(head) or "latin-1", "ignore")
    if not text.lstrip("\ufeff \t\r\n").startswith("<"):
        return "nmea" if NMEA_SENTENCE.search(text) and "\0\0" not in text else "table"
    with contextlib.nullcontext() if as_trace else contextlib.suppress(InputError):
        root = next(read_elements(path, _ANY_XML, _ANY_XML.roots)).tag
        return "fcd" if root in FCD.roots else "gpx" if root in GPX.roots else "table"
    return "table"


def _batches(source: object, where: str, kind: str, overrides: Overrides) -> Iterator[Records]:
    """Check the user's overrides, and read a table or a GPS log in batches of records.

    `source` is a file or a table in memory, and `kind` is "table", "gpx" or "nmea".
    """
    overrides.check([column.name for column in REPORTS.columns])
    layout = REPORTS.with_overrides(overrides)
    if kind == "table":
        return table_batches(source, layout, where, BATCH_ROWS)
    return log_batches(where, kind == "gpx", layout, BATCH_ROWS)


def _read_now(source: TraceSource, path: str | None) -> Trace:
    """Read a table or a log now, and return the trace that replays its sorted tracks."""
    tracks, service = read_tracks(source)
    read = SpooledTracks(source, tracks) if tracks.legs.on_disk else tracks.frames
    return Trace(read, path, **service)
