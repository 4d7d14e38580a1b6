"""A clock for time limits. It stands still while kernels are compiled or loaded."""

import threading
import time
from typing import Any

from numba.core import event


class _Clock(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting, self._stopped_at_s, self._lost_s = 0, 0.0, 0.0

    def now_s(self) -> float:
        with self._lock:
            return (self._stopped_at_s if self._waiting else time.perf_counter()) - self._lost_s

    def on_start(self, happening: Any) -> None:
        with self._lock:
            if not self._waiting:
                self._stopped_at_s = time.perf_counter()
            self._waiting += 1

    def on_end(self, happening: Any) -> None:
        with self._lock:
            if self._waiting == 1:
                self._lost_s += time.perf_counter() - self._stopped_at_s
            self._waiting = max(self._waiting - 1, 0)


_clock = _Clock()
event.register("numba:compiler_lock", _clock)
now_s = _clock.now_s
