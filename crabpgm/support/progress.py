"""Records which long operations are under way and how far they are, for a progress display.

The work only updates counters. A display polls `stages()`, so reporting costs next to nothing.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass


@dataclass(eq=False)
class Stage:
    """One operation under way, with the units of work done out of `total`, if that is known."""

    label: str
    total: float | None
    done: float = 0.0


_open: list[Stage] = []


@contextlib.contextmanager
def stage(label: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Register an operation for the length of the context. Stages may nest.

    Yields `advance(amount=1, label=None, total=None)`, which reports progress from any thread.
    """
    current = Stage(label, total)

    def advance(amount: float = 1, label: str | None = None, total: float | None = None) -> None:
        """Add `amount` to the work done, and replace the label or the total if given."""
        current.done += amount
        current.label, current.total = label or current.label, total or current.total

    _open.append(current)
    try:
        yield advance
    finally:
        _open.remove(current)


def stages() -> list[Stage]:
    """Return the operations that are under way, outermost first."""
    return list(_open)
