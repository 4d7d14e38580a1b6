"""Shows on a terminal that a long command is at work, and how far it has come."""

import contextlib
import itertools
import sys
import threading
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from crabpgm.support.progress import Stage, stages

if TYPE_CHECKING:
    from rich.progress import Progress

_DELAY_S, _REFRESH_S = 1.5, 0.1
_MAX_ROWS = 3


class _ProgressDisplay:
    """Draws a progress bar for each open stage, once a command has run for a moment.

    With no stage open, it draws one pulsing bar.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bars: Progress | None = None
        self._due_s = time.monotonic() + _DELAY_S

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """Keep the bars up to date for the length of the context, if stderr is a terminal."""
        done = threading.Event()
        if sys.stderr.isatty():
            threading.Thread(target=self._refresh_until, args=[done], daemon=True).start()
        try:
            yield
        finally:
            with self.hidden():
                done.set()

    @contextlib.contextmanager
    def hidden(self) -> Iterator[None]:
        """Erase the bars for the length of the context, so that other text can be printed."""
        with self._lock:
            if self._bars is not None:
                self._bars.stop()
                self._bars, self._due_s = None, time.monotonic() + 5 * _REFRESH_S
            yield

    def _refresh_until(self, done: threading.Event) -> None:
        """Redraw the bars several times a second, until the event `done` is set."""
        began_s = time.monotonic()
        while not done.wait(_REFRESH_S):
            with self._lock:
                if time.monotonic() > self._due_s and not done.is_set():
                    self._draw(time.monotonic() - began_s)

    def _draw(self, elapsed_s: float) -> None:
        """Draw the outermost open stages, with the elapsed time beside the first."""
        if self._bars is None:
            self._bars = _new_bars()
        rows = stages()[:_MAX_ROWS] or [Stage("working", None)]
        for task, each in itertools.zip_longest(self._bars.tasks, rows):
            task.visible = each is not None
            if each is not None:
                task.description = "".join(filter(str.isprintable, each.label))
                task.total, task.completed = each.total, each.done
                task.fields["clock"] = f"{elapsed_s:.0f} s" if each is rows[0] else ""
        self._bars.start()
        self._bars.refresh()


def _new_bars() -> "Progress":
    """Return an empty set of progress bars on standard error, which vanish when stopped."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[clock]}"),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    for _ in range(_MAX_ROWS):
        bars.add_task("", clock="")
    return bars


status = _ProgressDisplay()
