"""Opens a trace of any kind."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.markup import read_elements
from crabpgm.formats.records import Records
from crabpgm.formats.trace import sources
from crabpgm.formats.trace.fcd import FCD, open_fcd
from crabpgm.formats.trace.persons import is_from_sumo
from crabpgm.formats.trace.table import LongTable, Source, read_tracks
from crabpgm.radio.network import Network, require_network
from crabpgm.simulation.trace import Trace
from crabpgm.support.arrays import Floats
from crabpgm.support.reading import first_bytes, marked_encoding
from crabpgm.support.writing import PathLike

_ANY_XML = FCD._replace(roots=(*FCD.roots, *sources.GPX.roots))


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
    batches = functools.partial(sources.memory_batches, path, "trace")
    return _from_table(Source("trace", batches, "vehicle", network, None), None)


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
    return _from_table(Source(path, batches, sources.lone_id(path), network, offset_m), path)


def is_trace(path: PathLike) -> bool:
    """Whether a file follows vehicles through time, as a list of where they stand does not."""
    path = os.fspath(path)
    if first_bytes(path).startswith(b"PAR1"):
        return True
    with contextlib.suppress(InputError):
        batches = _batches_of(path)
        if batches is None or batches.func is sources.gpx_batches:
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
        return functools.partial(sources.parquet_batches, path)
    text = head.decode(marked_encoding(head) or "latin-1", "ignore")
    if not text.lstrip("\ufeff \t\r\n").startswith("<"):
        return functools.partial(sources.csv_batches, path)
    root = next(read_elements(path, _ANY_XML, _ANY_XML.roots))
    return None if root.tag in FCD.roots else functools.partial(sources.gpx_batches, path)


def _from_table(source: Source, path: str | None) -> Trace:
    tracks = read_tracks(source)
    read = LongTable(source, tracks) if tracks.legs.on_disk else tracks.frames
    return Trace(read, path)
