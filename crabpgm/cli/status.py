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

_PATIENCE_S, _REFRESH_S = 1.5, 0.1
_MOST_ROWS = 3


class _Status:
    """The open stages, a row each, or with none a pulsing bar. They show after a silence."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._bars: Progress | None = None
        self._due_s = time.monotonic() + _PATIENCE_S

    @contextlib.contextmanager
    def shown(self) -> Iterator[None]:
        """For the length of a command, if standard error is a terminal."""
        done = threading.Event()
        if sys.stderr.isatty():
            threading.Thread(target=self._keep_up, args=[done], daemon=True).start()
        try:
            yield
        finally:
            with self.hidden():
                done.set()

    @contextlib.contextmanager
    def hidden(self) -> Iterator[None]:
        """While other text is printed."""
        with self._lock:
            if self._bars is not None:
                self._bars.stop()
                self._bars, self._due_s = None, time.monotonic() + 5 * _REFRESH_S
            yield

    def _keep_up(self, done: threading.Event) -> None:
        began_s = time.monotonic()
        while not done.wait(_REFRESH_S):
            with self._lock:
                if time.monotonic() > self._due_s and not done.is_set():
                    self._draw(time.monotonic() - began_s)

    def _draw(self, elapsed_s: float) -> None:
        if self._bars is None:
            self._bars = _new_bars()
        rows = stages()[:_MOST_ROWS] or [Stage("working", None)]
        for task, each in itertools.zip_longest(self._bars.tasks, rows):
            task.visible = each is not None
            if each is not None:
                task.description = "".join(filter(str.isprintable, each.label))
                task.total, task.completed = each.total, each.done
                task.fields["clock"] = f"{elapsed_s:.0f} s" if each is rows[0] else ""
        self._bars.start()
        self._bars.refresh()


def _new_bars() -> "Progress":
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
    for _ in range(_MOST_ROWS):
        bars.add_task("", clock="")
    return bars


status = _Status()
