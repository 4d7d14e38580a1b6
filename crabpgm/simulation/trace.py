"""Defines a mobility trace: the positions of the vehicles at a series of sample times.

This module imports neither the planners nor numba, so that reading a trace stays quick.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from crabpgm.support.arrays import Floats

TIME_TOLERANCE_S = 1e-6
"""Two times that differ by less than this count as equal."""


class Frame(NamedTuple):
    """A frame lists the vehicles on the road at one sample time, each once. It may be empty."""

    time_s: float
    ids: tuple[str, ...]
    xy: Floats
    """The positions in metres have shape (vehicles, 2)."""
    velocity_mps: Floats | None = None
    """The velocities have shape (vehicles, 2), and are None if the source has none."""


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """A trace is a sequence of frames in strictly increasing time, as `load_trace` returns it.

    Each iteration reads the source afresh and holds one frame at a time, so a trace may be larger
    than memory, and can be pickled and sent to another process.
    """

    read: Callable[[], Iterator[Frame]]
    """This function starts a new iteration over the frames."""
    path: str | None = None
    """This is the file that the trace is read from, if there is one."""
    demand_mbps: Mapping[str, float] = field(default_factory=dict)
    """The most that each vehicle can use, by id, for the vehicles that the trace gives a demand."""
    utility_weight: Mapping[str, float] = field(default_factory=dict)
    """Each vehicle's weight in the utility, by id, for the vehicles that the trace gives one."""

    @classmethod
    def from_frames(cls, frames: Iterable[Frame]) -> "Trace":
        """Return a trace that holds the given frames in memory."""
        return cls(functools.partial(_replay, tuple(frames)))

    def __iter__(self) -> Iterator[Frame]:
        return self.read()

    def __repr__(self) -> str:
        return f"<Trace of {self.path}>" if self.path else "<Trace>"


def _replay(frames: tuple[Frame, ...]) -> Iterator[Frame]:
    """Iterate over stored frames. Unlike a lambda, this function can be pickled."""
    return iter(frames)
