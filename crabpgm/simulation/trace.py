"""A trace: where the vehicles are at each of a series of instants."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from crabpgm.support.arrays import Floats


class Frame(NamedTuple):
    """The vehicles on the road at one instant. There may be none, and no id occurs twice."""

    time_s: float
    ids: tuple[str, ...]
    xy: Floats
    """Metres, shape (vehicles, 2)."""
    velocity_mps: Floats | None = None
    """Shape (vehicles, 2), where the source gives it."""


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """Frames in strictly rising time. Get one from `load_trace`.

    Each pass over a trace starts its source afresh and holds one frame at a time, so a trace may
    be larger than memory, and can be pickled and sent to another process.
    """

    read: Callable[[], Iterator[Frame]]
    """Starts a pass."""
    path: str | None = None
    """The file behind the trace, if there is one."""

    @classmethod
    def from_frames(cls, frames: Iterable[Frame]) -> "Trace":
        """A trace that is held in memory."""
        return cls(functools.partial(_replay, tuple(frames)))

    def __iter__(self) -> Iterator[Frame]:
        return self.read()

    def __repr__(self) -> str:
        return f"<Trace of {self.path}>" if self.path else "<Trace>"


def _replay(frames: tuple[Frame, ...]) -> Iterator[Frame]:
    return iter(frames)
