"""The clock for time limits and reported times. It stops while kernels are compiled or loaded."""

import threading
import time


class OutOfTimeError(Exception):
    """Unwinds an anytime algorithm when its time limit is reached. Users never see it."""


class _PausableClock:
    """A monotonic clock that stands still for as long as any thread has paused it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._open_pauses = 0
        self._paused_at_s = 0.0
        self._total_paused_s = 0.0

    def now_s(self) -> float:
        """Return the seconds since an arbitrary start, not counting the pauses."""
        with self._lock:
            wall_s = self._paused_at_s if self._open_pauses else time.perf_counter()
            return wall_s - self._total_paused_s

    def pause(self) -> None:
        """Stop the clock until the matching call of `resume`. Pauses may nest and overlap."""
        with self._lock:
            if not self._open_pauses:
                self._paused_at_s = time.perf_counter()
            self._open_pauses += 1

    def resume(self) -> None:
        """End one pause. The clock runs again when no pause is left."""
        with self._lock:
            if self._open_pauses == 1:
                self._total_paused_s += time.perf_counter() - self._paused_at_s
            self._open_pauses = max(self._open_pauses - 1, 0)


_clock = _PausableClock()
now_s, pause, resume = _clock.now_s, _clock.pause, _clock.resume
