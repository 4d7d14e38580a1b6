"""Plays a trace back: where the vehicles are between its samples.

A sample stands for the time from it to the next. Its vehicles drive in a straight line to their
places in the next sample. Those that are not in it keep their velocity until then, and leave.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crabpgm.simulation.timeline import TIME_SLACK_S
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Floats, Ints

TELEPORT_MPS = 150.0
"""A vehicle that would be faster than this between two samples did not drive: SUMO moved it."""


class Fleet(NamedTuple):
    """The vehicles on the road at one instant."""

    time_s: float
    number: Ints
    """Rising. A vehicle keeps its number, which is its place in `Playback.ids`."""
    ids: tuple[str, ...]
    xy: Floats
    velocity_mps: Floats
    """That of the latest sample. The course between samples would give away the next one."""


class Playback:
    """Gives the fleet at times that never go back, holding two frames at once."""

    def __init__(self, frames: Iterator[Frame]) -> None:
        self._frames = frames
        self._numbers: dict[str, int] = {}
        self._next = next(frames, None)
        self._sample = Fleet(-np.inf, np.zeros(0, np.int64), (), np.zeros((0, 2)), np.zeros((0, 2)))
        self._course_mps: Floats = np.zeros((0, 2))

    @property
    def ids(self) -> tuple[str, ...]:
        """Every vehicle so far, in order of appearance."""
        return tuple(self._numbers)

    def at(self, time_s: float) -> Fleet:
        while self._next is not None and self._next.time_s <= time_s + TIME_SLACK_S:
            self._take(self._next)
        sample, elapsed_s = self._sample, time_s - self._sample.time_s
        if elapsed_s <= TIME_SLACK_S:
            return sample
        xy = sample.xy + elapsed_s * self._course_mps
        return sample._replace(time_s=time_s, xy=xy)

    def _take(self, frame: Frame) -> None:
        numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in frame.ids]
        order = np.argsort(numbers)
        sample = Fleet(
            time_s=frame.time_s,
            number=np.array(numbers, np.int64)[order],
            ids=tuple(frame.ids[place] for place in order.tolist()),
            xy=_pairs(frame.xy)[order],
            velocity_mps=np.zeros((len(order), 2)),
        )
        if frame.velocity_mps is None:
            sample = sample._replace(velocity_mps=_velocity_towards(sample, self._sample))
        else:
            sample = sample._replace(velocity_mps=_pairs(frame.velocity_mps)[order])
        self._sample, self._next = sample, next(self._frames, None)
        self._course_mps = (
            sample.velocity_mps if self._next is None else _velocity_towards(sample, self._next)
        )


def _pairs(values: Floats) -> Floats:
    return np.asarray(values, np.float64).reshape(-1, 2)


def _velocity_towards(sample: Fleet, other: Fleet | Frame) -> Floats:
    """Mean velocities between a sample and an earlier or later one; failing that, its own."""
    place_of = {name: place for place, name in enumerate(other.ids)}
    there = np.array([place_of.get(name, -1) for name in sample.ids], np.int64)
    here = np.flatnonzero(there >= 0)
    mean = (_pairs(other.xy)[there[here]] - sample.xy[here]) / (other.time_s - sample.time_s)
    driven = np.hypot(*mean.T) <= TELEPORT_MPS
    velocity = sample.velocity_mps.copy()
    velocity[here[driven]] = mean[driven]
    return velocity
