"""Reads and writes traces: SUMO floating car data, or a table of time, id, x and y."""

import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from crabpgm.errors import InputError, OutputError
from crabpgm.formats.columns import SAMPLES
from crabpgm.formats.fcd import fcd_frames, fcd_text, says_degrees, sumo_velocities
from crabpgm.formats.geography import (
    Projection,
    check_near,
    could_be_degrees,
    evidently_degrees,
    share_finer_than,
)
from crabpgm.formats.records import Records, first_repeat, is_blank
from crabpgm.formats.spelling import shown
from crabpgm.formats.tables import read_batches, write_table
from crabpgm.radio.network import Network
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.arrays import Floats
from crabpgm.support.reading import read_blocks
from crabpgm.support.writing import PathLike, suffix_of, write_pieces

_BATCH_ROWS = 100_000
"""A table that fits in one batch may be in any order."""
_SAMPLE_POINTS = 500
_SAMPLE_FRAMES = 100_000
_TOWN_M = 30e3
_REGION_M = 300e3

Reader = Callable[[], Iterator[Frame]]


def load_trace(path: PathLike, *, network: Network | None = None) -> Trace:
    """Open a trace: SUMO floating car data or a CSV table, plain or gzipped.

    Only its beginning is read now, so a fault further on is raised when a pass reaches it.
    Longitude and latitude are projected with the `network`'s `crs`, and refused without one.
    """
    return open_trace(os.fspath(path), network)


def open_trace(path: str, network: Network | None, skim_before_s: float = -np.inf) -> Trace:
    """`load_trace`, for a caller that has no use for the vehicles before some time."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise InputError(f"{path}: a trace is read more than once, so it cannot be a pipe")
    whole: Reader
    if next(read_blocks(path, "latin-1"), "").lstrip("\ufeff \t\r\n").startswith("<"):
        whole, in_degrees = functools.partial(fcd_frames, path), says_degrees(path)
        read: Reader = functools.partial(fcd_frames, path, skim_before_s)
    else:
        axes = _table_axes(path, can_project=network is not None and network.crs is not None)
        whole = read = functools.partial(_table_frames, path, axes)
        in_degrees = axes == ("lon", "lat")
    if _holds_degrees(path, whole, network) or in_degrees:
        if network is None or network.crs is None:
            raise InputError(
                f"{path}: the positions are longitude and latitude, and the network has no "
                "projection (crs) to turn them into metres; give the trace in metres "
                "(in SUMO, without --fcd-output.geo), or the network in lat and lon"
            )
        read = functools.partial(_projected, read, path, network.crs, network.gnb_xy[0])
        next(read(), None)
    return Trace(read, path)


def save_trace(trace: Iterable[Frame], path: PathLike) -> None:
    """Write a trace as `.csv`, or as SUMO floating car data (`.xml`); `.gz` may follow either."""
    check_trace_output(path)
    if suffix_of(path) == ".xml":
        write_pieces(path, fcd_text(trace))
    else:
        write_table(path, ["time", "id", "x", "y", "vx_mps", "vy_mps"], _table_rows(trace))


def check_trace_output(path: PathLike) -> None:
    """Refuse a name whose suffix is not that of a trace format."""
    if suffix_of(path) not in (".csv", ".xml"):
        raise OutputError(f"{path}: a trace is written as .csv, .xml, .csv.gz or .xml.gz")


def _table_rows(frames: Iterable[Frame]) -> Iterator[Sequence[object]]:
    for time_s, ids, xy, velocity_mps in frames:
        velocities = [[None] * 2] * len(ids) if velocity_mps is None else velocity_mps.tolist()
        for name, position, velocity in zip(ids, xy.tolist(), velocities, strict=True):
            yield time_s, name, *position, *velocity
        if not ids:
            yield time_s, *[None] * 5


def _table_axes(path: str, *, can_project: bool) -> tuple[str, str]:
    """Where a table has both, only degrees are sure to land in the network's own plane."""
    columns = next(read_batches(path, SAMPLES, 1)).cells.keys()
    in_degrees = columns >= {"lon", "lat"} and (can_project or not columns >= {"x", "y"})
    return ("lon", "lat") if in_degrees else ("x", "y")


def _holds_degrees(path: str, read: Reader, network: Network | None) -> bool:
    """Judge by the first positions."""
    points = np.zeros((0, 2))
    frames = 0
    for frame in itertools.islice(read(), _SAMPLE_FRAMES):
        frames += 1
        if frame.ids:
            points = np.vstack([points, frame.xy])
            if len(points) >= _SAMPLE_POINTS or not could_be_degrees(points):
                break
    if not frames:
        raise InputError(f"{path}: the trace has no time step")
    if not could_be_degrees(points) or _at_a_zone(points[0], network):
        return False
    span = np.ptp(points, axis=0).max()
    if network is not None and network.crs is not None:
        if _lands_in_town(points, network.crs, network.gnb_xy):
            return True
    elif span < 1 and share_finer_than(points, 0) > 0.5 and _out_of_reach(points[0], network):
        return True
    if span == 0:
        # A lone position is degrees if it has the decimals of a satellite fix.
        return share_finer_than(points, 3) > 0 and share_finer_than(points, 8) == 0
    return evidently_degrees(points)


def _at_a_zone(xy: Floats, network: Network | None) -> bool:
    """A vehicle that starts where the network has one is in the network's own metres."""
    return network is not None and bool((np.hypot(*(network.zone_xy - xy).T) < 0.01).any())


def _lands_in_town(lon_lat: Floats, crs: str, gnb_xy: Floats) -> bool:
    """Whether points, taken as degrees, start among the gNBs and stay in their region."""
    xy = Projection(crs).to_plane(lon_lat)
    starts_near = np.hypot(*(gnb_xy - xy[0]).T).min() <= _TOWN_M
    return bool(starts_near and (np.hypot(*(xy - xy[0]).T) <= _REGION_M).all())


def _out_of_reach(xy: Floats, network: Network | None) -> bool:
    if network is None:
        return False
    return bool(np.hypot(*(network.gnb_xy - xy).T).min() > 2 * network.radio.range_m)


def _projected(read: Reader, path: str, crs: str, centre_xy: Floats) -> Iterator[Frame]:
    projection = Projection(crs)
    for frame in read():
        xy = projection.to_plane(frame.xy).round(3)
        check_near(xy, centre_xy, functools.partial(_vehicle_place, path, frame))
        yield frame._replace(xy=xy)


def _vehicle_place(path: str, frame: Frame, row: int) -> str:
    return f"{path}: vehicle {shown(frame.ids[row])} at time {frame.time_s:.12g}"


def _table_frames(path: str, axes: tuple[str, str]) -> Iterator[Frame]:
    """Frames, with those that straddle two batches joined."""
    for time_s, group in itertools.groupby(_table_pieces(path, axes), lambda piece: piece.time_s):
        where = f"{path}: time {time_s:.12g}"
        pieces, ids = [], list[str]()
        for piece in group:
            pieces.append(piece)
            ids += piece.ids
            SAMPLES.check_count(where, len(ids))
        if repeat := first_repeat(ids):
            raise InputError(f"{where}: duplicate id {shown(ids[repeat[0]])}")
        known = [piece.velocity_mps for piece in pieces if piece.velocity_mps is not None]
        velocity_mps = np.vstack(known) if len(known) == len(pieces) else None
        yield Frame(time_s, tuple(ids), np.vstack([piece.xy for piece in pieces]), velocity_mps)


def _table_pieces(path: str, axes: tuple[str, str]) -> Iterator[Frame]:
    latest_s = -np.inf
    for number, batch in enumerate(read_batches(path, SAMPLES, _BATCH_ROWS)):
        times_s = batch.numbers("time")
        backwards = np.diff(times_s, prepend=latest_s) < 0
        if backwards.any() and (number or batch.count == _BATCH_ROWS):
            batch.refuse(
                int(backwards.argmax()),
                f"time goes back; sort a table of {_BATCH_ROWS:,} rows or more by time",
            )
        latest_s = times_s.max(initial=latest_s)
        yield from _by_time(batch, times_s, axes)


def _by_time(batch: Records, times_s: Floats, axes: tuple[str, str]) -> Iterator[Frame]:
    """A row that has only a time stands for an instant with no vehicle."""
    instants_s = np.unique(times_s)
    if not all(map(str.strip, batch.column("id"))):
        cells = zip(*map(batch.column, ("id", *axes)), strict=True)
        rows = [row for row, sample in enumerate(cells) if not all(map(is_blank, sample))]
        batch, times_s = batch.only(rows), times_s[rows]
    order = np.argsort(times_s, kind="stable")
    ids, xy = np.array(batch.ids(), object), batch.pairs(*axes)
    velocity = sumo_velocities(batch, "vehicle_speed", "vehicle_angle")
    if batch.has("vx_mps", "vy_mps"):
        velocity = batch.pairs("vx_mps", "vy_mps")
    groups = np.split(order, np.searchsorted(times_s[order], instants_s[1:]))
    for time_s, at in zip(instants_s.tolist(), groups, strict=False):
        names = tuple(ids[at])
        if repeat := first_repeat(names):
            fault = f"duplicate id {shown(names[repeat[0]])} at time {time_s:.12g}"
            batch.refuse(int(at[repeat[1]]), fault)
        yield Frame(time_s, names, xy[at], None if velocity is None else velocity[at])
