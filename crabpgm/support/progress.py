"""Says what long work is under way, for whoever cares to show it.

Work only counts. A display reads `stages()` at its own pace, so counting costs next to nothing.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass


@dataclass(eq=False)
class Stage:
    label: str
    total: float | None
    done: float = 0.0


_open: list[Stage] = []


@contextlib.contextmanager
def stage(label: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Yields `advance(amount=1, label=None, total=None)`, for any thread. Stages may nest."""
    current = Stage(label, total)

    def advance(amount: float = 1, label: str | None = None, total: float | None = None) -> None:
        current.done += amount
        current.label, current.total = label or current.label, total or current.total

    _open.append(current)
    try:
        yield advance
    finally:
        _open.remove(current)


def stages() -> list[Stage]:
    """Those under way, outermost first."""
    return list(_open)
