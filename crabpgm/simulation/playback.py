"""Interpolates a trace, to give the positions of the vehicles at any time between its samples.

A sample covers the time until the next one. Its vehicles drive in a straight line to their
positions in the next sample. A vehicle that the next sample does not list keeps its velocity until
then, and leaves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crabpgm.simulation.trace import TIME_TOLERANCE_S, Frame
from crabpgm.support.arrays import Floats, Ints

TELEPORT_MPS = 150.0
"""A jump between two samples that implies a higher speed is a teleport, as SUMO makes in a jam."""


class Fleet(NamedTuple):
    """A fleet holds the vehicles that are on the road at one time, ordered by vehicle number."""

    time_s: float
    number: Ints
    """A vehicle's number is its index in `Playback.ids`, and stays the same throughout a run."""
    ids: tuple[str, ...]
    xy: Floats
    velocity_mps: Floats
    """The velocities are those of the latest sample. The interpolated ones would reveal the next
    sample to a planner.
    """


class Playback:
    """A playback interpolates frames at increasing times, holding two frames at once."""

    def __init__(self, frames: Iterator[Frame]) -> None:
        self._frames = frames
        self._numbers: dict[str, int] = {}
        self._next = next(frames, None)
        self._sample = Fleet(-np.inf, np.zeros(0, np.int64), (), np.zeros((0, 2)), np.zeros((0, 2)))
        self._course_mps: Floats = np.zeros((0, 2))

    @property
    def ids(self) -> tuple[str, ...]:
        """The ids of all vehicles seen so far, in order of first appearance."""
        return tuple(self._numbers)

    def at(self, time_s: float) -> Fleet:
        """Return the fleet at a time, which must not be earlier than that of the previous call."""
        while self._next is not None and self._next.time_s <= time_s + TIME_TOLERANCE_S:
            self._advance_to(self._next)
        sample, elapsed_s = self._sample, time_s - self._sample.time_s
        if elapsed_s <= TIME_TOLERANCE_S:
            return sample
        xy = sample.xy + elapsed_s * self._course_mps
        return sample._replace(time_s=time_s, xy=xy)

    def over(self, times_s: Floats) -> tuple[Fleet, Floats]:
        """Return the fleet at the first of some increasing times, and its positions at each.

        The positions have shape (times, vehicles, 2), and stop before the trace's next sample,
        where the vehicles may change. So there may be fewer of them than times.
        """
        fleet = self.at(float(times_s[0]))
        if self._next is not None:
            times_s = times_s[times_s + TIME_TOLERANCE_S < self._next.time_s]
        elapsed_s = times_s - self._sample.time_s
        elapsed_s[elapsed_s <= TIME_TOLERANCE_S] = 0.0
        return fleet, self._sample.xy + elapsed_s[:, None, None] * self._course_mps

    def _advance_to(self, frame: Frame) -> None:
        """Make a frame the current sample, read the next, and find the velocities between."""
        numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in frame.ids]
        order = np.argsort(numbers)
        sample = Fleet(
            time_s=frame.time_s,
            number=np.array(numbers, np.int64)[order],
            ids=tuple(frame.ids[place] for place in order.tolist()),
            xy=_as_xy(frame.xy)[order],
            velocity_mps=np.zeros((len(order), 2)),
        )
        if frame.velocity_mps is None:
            sample = sample._replace(velocity_mps=_velocity_towards(sample, self._sample))
        else:
            sample = sample._replace(velocity_mps=_as_xy(frame.velocity_mps)[order])
        self._sample, self._next = sample, next(self._frames, None)
        self._course_mps = (
            sample.velocity_mps if self._next is None else _velocity_towards(sample, self._next)
        )


def _as_xy(values: Floats) -> Floats:
    """Return coordinates as a float array of shape (n, 2), even if there are none."""
    return np.asarray(values, np.float64).reshape(-1, 2)


def _velocity_towards(sample: Fleet, other: Fleet | Frame) -> Floats:
    """Return each vehicle's mean velocity between `sample` and an earlier or later sample.

    A vehicle that the other sample lacks, or that teleports, keeps its velocity in `sample`.
    """
    place_of = {name: place for place, name in enumerate(other.ids)}
    there = np.array([place_of.get(name, -1) for name in sample.ids], np.int64)
    here = np.flatnonzero(there >= 0)
    mean = (_as_xy(other.xy)[there[here]] - sample.xy[here]) / (other.time_s - sample.time_s)
    driven = np.hypot(*mean.T) <= TELEPORT_MPS
    velocity = sample.velocity_mps.copy()
    velocity[here[driven]] = mean[driven]
    return velocity
