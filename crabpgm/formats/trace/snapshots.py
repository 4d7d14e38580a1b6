"""Takes the vehicles at one instant of a trace as the zones of a network."""

import contextlib
import datetime
import itertools
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.files import SourceFile
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.tables.layouts import SERVICE
from crabpgm.formats.tables.overrides import Overrides
from crabpgm.formats.trace.loading import open_trace
from crabpgm.formats.trace.timestamps import (
    DAY_S,
    Timestamp,
    date_text,
    parse_timestamp,
    utc_offset_s,
)
from crabpgm.radio.network import Network
from crabpgm.simulation.playback import Playback
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.arrays import Bools
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike

_FIRST_DATE_S = 3e8
"""Times above this are taken for Unix time, and not for seconds since the start of a run."""
_MOST_SAMPLES = 1_000_000


def parse_user_time(time: str | float, zone: datetime.tzinfo | None = None) -> float | Timestamp:
    """Parse a time that the user typed into seconds, or into a time of day if it has no date.

    A date with no offset of its own is in `zone`, or else in UTC.
    """
    with contextlib.suppress(ValueError):
        if math.isfinite(float(time)):
            return float(time)
    try:
        timestamp = parse_timestamp(time)
        seconds = timestamp.seconds()
    except ValueError:
        raise InputError(
            "the time must be a number of seconds, 08:30:00 or '2024-12-31 08:30:00', "
            f"not {quoted(time)}"
        ) from None
    if timestamp.date is None:
        return timestamp
    return seconds - utc_offset_s(seconds, zone) if zone and not timestamp.zone else seconds


def time_in(trace: Trace, time: str | float, zone: datetime.tzinfo | None = None) -> float:
    """Convert a time that the user typed, in `zone` or else in UTC, to the trace's seconds.

    `time` may be seconds, a date and time, or a time of day. That is on the day on which the trace
    starts, or on the next if it would be over 12 hours before the start.
    """
    wanted = parse_user_time(time, zone)
    if not isinstance(wanted, Timestamp):
        return wanted
    first_s, time_s = next(iter(trace)).time_s, wanted.clock_s
    if first_s > _FIRST_DATE_S:
        lead_s = utc_offset_s(first_s, zone) if zone and not wanted.zone else 0
        time_s += DAY_S * ((first_s + lead_s) // DAY_S) - lead_s
    return time_s + DAY_S * (time_s < first_s - DAY_S / 2)


def zones_at(
    network: Network,
    source: PathLike | SourceFile,
    time: str | float | None = None,
    overrides: Overrides | None = None,
) -> tuple[Network, str]:
    """Return the network with a zone for each vehicle of a trace file at one instant.

    `time` is as for `time_in`, and may fall between frames. By default it is the busiest instant
    among the trace's first million samples. The second result is a phrase that names the instant.
    """
    overrides = overrides or Overrides()
    source = source if isinstance(source, SourceFile) else os.fspath(source)
    trace = open_trace(source, network, overrides=overrides)
    with stage(f"reading {trace.path}"):
        time_s = None if time is None else time_in(trace, time, overrides.zone())
        frame = _busiest(trace) if time_s is None else _frame_at(trace, time_s)
    is_converted = bool(overrides.time_zone) and frame.time_s > _FIRST_DATE_S
    which = f"at {time_text(frame.time_s)}" + " UTC" * is_converted
    if not frame.ids:
        warn(f"{trace.path}: no vehicle is on the road {which}")
    network = with_vehicles(network, frame)
    for column in SERVICE:
        if given := getattr(trace, column.name):
            values: Any = np.array([given.get(name, column.default) for name in frame.ids])
            network = replace(network, **{column.name: values})
    return network, which + ", its busiest instant" * (time is None)


def with_vehicles(network: Network, frame: Frame, kept: Bools | None = None) -> Network:
    """Return the network with a zone for each vehicle of a frame, or for those that are `kept`."""
    kept = np.ones(len(frame.ids), bool) if kept is None else kept
    return replace(
        network,
        zone_ids=tuple(itertools.compress(frame.ids, kept)),
        zone_xy=frame.xy[kept],
        vehicles=np.ones(int(kept.sum()), np.int64),
        velocity_mps=None if frame.velocity_mps is None else frame.velocity_mps[kept],
    )


def time_text(time_s: float) -> str:
    """Format a trace's time for a message: as a date if it is Unix time, or else as seconds."""
    return date_text(time_s) if time_s > _FIRST_DATE_S else f"{time_s:.12g} s"


def _busiest(trace: Trace) -> Frame:
    """Return the frame with the most vehicles, preferring the first that has velocities."""
    best = before = previous = None
    most, samples = (-1, False), 0
    for frame in trace:
        if (rank := (len(frame.ids), bool(previous) or frame.velocity_mps is not None)) > most:
            before, best, most = previous, frame, rank
        previous, samples = frame, samples + len(frame.ids) + 1
        if samples > _MOST_SAMPLES:
            break
    assert best is not None
    return _interpolated([before, best] if before else [best], best.time_s)


def _frame_at(trace: Trace, time_s: float) -> Frame:
    """Return the frame at `time_s` by interpolation, or raise `InputError` outside the trace."""
    around: list[Frame] = []
    for frame in trace:
        around = [*around[-2:], frame]
        if frame.time_s >= time_s - 1e-6:
            break
    first_s, last_s = around[0].time_s, around[-1].time_s
    if not first_s - 1e-6 <= time_s <= last_s + 1e-6:
        side, edge_s = ("begins", first_s) if time_s < first_s else ("ends", last_s)
        raise InputError(
            f"{trace.path}: the time is outside the trace, which {side} at {time_text(edge_s)}"
        )
    return _interpolated(around, time_s)


def _interpolated(frames: list[Frame], time_s: float) -> Frame:
    """Interpolate a few consecutive frames at `time_s`, just as the simulator would."""
    fleet = Playback(iter(frames)).at(time_s)
    return Frame(time_s, fleet.ids, fleet.xy, fleet.velocity_mps)
