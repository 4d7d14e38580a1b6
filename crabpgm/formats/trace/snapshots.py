"""Takes the vehicles at one instant of a trace as the zones of a network."""

import contextlib
import itertools
import math
import os
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.trace.loading import open_trace
from crabpgm.formats.trace.timestamps import DAY_S, Timestamp, date_text, parse_timestamp
from crabpgm.radio.network import Network
from crabpgm.simulation.playback import Playback
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.arrays import Bools
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike

_FIRST_DATE_S = 3e8
"""A later time is a date, and no count of seconds from a start."""
_MOST_SAMPLES = 1_000_000


def parse_user_time(time: str | float) -> float | Timestamp:
    """Parse a time from the command line into seconds, or into a time of day if it has no date."""
    with contextlib.suppress(ValueError):
        if math.isfinite(float(time)):
            return float(time)
    try:
        timestamp = parse_timestamp(time)
        return timestamp.seconds() if timestamp.date else timestamp
    except ValueError:
        raise InputError(
            "the time must be a number of seconds, 08:30:00 or '2024-12-31 08:30:00', "
            f"not {quoted(time)}"
        ) from None


def time_in(trace: Trace, time: str | float) -> float:
    """Place a time that the user typed on a trace's own clock.

    Args:
        trace: The trace, of which at most the first frame is read.
        time: Seconds; a date and time; or a time of day, on the day that the trace starts, or on
            the next if it would be over 12 hours before the start.

    Returns:
        Seconds, as the frames count them. They may lie outside the trace.

    Raises:
        InputError: `time` is none of these, or its date is ambiguous.

    Example:
        >>> import crabpgm
        >>> trace = crabpgm.load_trace({"time": ["23:59:59", "00:00:01"], "x": 200, "y": 40})
        >>> time_in(trace, "00:00:01")
        86401.0
    """
    wanted = parse_user_time(time)
    if not isinstance(wanted, Timestamp):
        return wanted
    first_s = next(iter(trace)).time_s
    time_s = wanted.clock_s + DAY_S * (first_s // DAY_S) * (first_s > _FIRST_DATE_S)
    return time_s + DAY_S * (time_s < first_s - DAY_S / 2)


def zones_at(
    network: Network, path: PathLike, time: str | float | None = None
) -> tuple[Network, str]:
    """Take a network's zones from one instant of a trace.

    Args:
        network: Whose zones are replaced, and into whose plane the trace is brought.
        path: Any file that `load_trace` reads.
        time: As for `time_in`; it may fall between samples. By default, the busiest instant among
            the trace's first million samples.

    Returns:
        The network with a zone for each vehicle, and a phrase that says at which instant.

    Raises:
        InputError: The trace cannot be read, or the time is outside it.

    Example:
        >>> import crabpgm, pathlib, tempfile
        >>> sites = crabpgm.load_network({"gnbs": [{"id": "g", "x": 0, "y": 0}], "zones": []})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "bus.csv")
        ...     _ = path.write_text("time,x,y\\n0,200,40\\n2,220,40")
        ...     network, which = zones_at(sites, path, 1)
        >>> network.zone_ids, network.zone_xy.tolist(), which
        (('bus',), [[210.0, 40.0]], 'at 1 s')
    """
    trace = open_trace(os.fspath(path), network)
    with stage(f"reading {path}"):
        frame = _busiest(trace) if time is None else _at(trace, time_in(trace, time))
    if not frame.ids:
        warn(f"{path}: no vehicle is on the road at {time_text(frame.time_s)}")
    which = f"at {time_text(frame.time_s)}" + (", its busiest instant" if time is None else "")
    return with_vehicles(network, frame), which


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


def _at(trace: Trace, time_s: float) -> Frame:
    """Return a trace's vehicles at a time, interpolated between frames, or refuse a time outside
    it.
    """
    around: list[Frame] = []
    for frame in trace:
        around = [*around[-2:], frame]
        if frame.time_s >= time_s - 1e-6:
            break
    first_s, last_s = around[0].time_s, around[-1].time_s
    if not first_s - 1e-6 <= time_s <= last_s + 1e-6:
        side = (
            f"begins at {time_text(first_s)}"
            if time_s < first_s
            else f"ends at {time_text(last_s)}"
        )
        raise InputError(f"{trace.path}: the time is outside the trace, which {side}")
    return _interpolated(around, time_s)


def _interpolated(frames: list[Frame], time_s: float) -> Frame:
    """Interpolate a few consecutive frames at `time_s`, just as the simulator would."""
    fleet = Playback(iter(frames)).at(time_s)
    return Frame(time_s, fleet.ids, fleet.xy, fleet.velocity_mps)
