"""One instant of a trace: which one the user means, and its vehicles as a network's zones."""

import contextlib
import itertools
import math
import os
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.spelling import shown, warn
from crabpgm.formats.trace.files import open_trace
from crabpgm.formats.trace.moments import DAY_S, Moment, date_text, read_moment
from crabpgm.radio.network import Network
from crabpgm.simulation.motion import Playback
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.arrays import Bools
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike

_FIRST_DATE_S = 3e8
"""A later time is a date, and no count of seconds from a start."""
_MOST_SAMPLES = 1_000_000


def read_time(time: str | float) -> float | Moment:
    """A time that the user typed: seconds, or a time of day with no date."""
    with contextlib.suppress(ValueError):
        if math.isfinite(float(time)):
            return float(time)
    try:
        moment = read_moment(time)
        return moment.seconds() if moment.date else moment
    except ValueError:
        raise InputError(
            "the time must be a number of seconds, 08:30:00 or '2024-12-31 08:30:00', "
            f"not {shown(time)}"
        ) from None


def time_in(trace: Trace, time: str | float) -> float:
    """The trace's seconds for a number, a date and time, or the first such time of day in it."""
    wanted = read_time(time)
    if not isinstance(wanted, Moment):
        return wanted
    first_s = next(iter(trace)).time_s
    time_s = wanted.clock_s + DAY_S * (first_s // DAY_S) * (first_s > _FIRST_DATE_S)
    return time_s + DAY_S * (time_s < first_s - DAY_S / 2)


def zones_at(
    network: Network, path: PathLike, time: str | float | None = None
) -> tuple[Network, str]:
    """The network with a zone for each vehicle at one instant, and a phrase that says which.

    By default it is the busiest instant among the trace's first million samples.
    """
    trace = open_trace(os.fspath(path), network)
    with stage(f"reading {path}"):
        frame = _busiest(trace) if time is None else _at(trace, time_in(trace, time))
    if not frame.ids:
        warn(f"{path}: no vehicle is on the road at {time_text(frame.time_s)}")
    which = f"at {time_text(frame.time_s)}" + (", its busiest instant" if time is None else "")
    return with_vehicles(network, frame), which


def with_vehicles(network: Network, frame: Frame, kept: Bools | None = None) -> Network:
    """The network with these vehicles in place of its zones."""
    kept = np.ones(len(frame.ids), bool) if kept is None else kept
    return replace(
        network,
        zone_ids=tuple(itertools.compress(frame.ids, kept)),
        zone_xy=frame.xy[kept],
        vehicles=np.ones(int(kept.sum()), np.int64),
        velocity_mps=None if frame.velocity_mps is None else frame.velocity_mps[kept],
    )


def time_text(time_s: float) -> str:
    return date_text(time_s) if time_s > _FIRST_DATE_S else f"{time_s:.12g} s"


def _busiest(trace: Trace) -> Frame:
    """Of those that tie, the first at which velocities are known."""
    best = before = previous = None
    most, samples = (-1, False), 0
    for frame in trace:
        if (rank := (len(frame.ids), bool(previous) or frame.velocity_mps is not None)) > most:
            before, best, most = previous, frame, rank
        previous, samples = frame, samples + len(frame.ids) + 1
        if samples > _MOST_SAMPLES:
            break
    assert best is not None
    return _played([before, best] if before else [best], best.time_s)


def _at(trace: Trace, time_s: float) -> Frame:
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
    return _played(around, time_s)


def _played(frames: list[Frame], time_s: float) -> Frame:
    fleet = Playback(iter(frames)).at(time_s)
    return Frame(time_s, fleet.ids, fleet.xy, fleet.velocity_mps)
