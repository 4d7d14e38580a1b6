"""Listens to numba's compiler, to pause the clock of time limits and to announce the wait."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

from numba.core import event

from crabpgm.support import clock
from crabpgm.support.jit.cache import KernelCache


class _Listener(event.Listener):  # type: ignore[misc]
    """Adapts two callbacks, which receive the event's data, to numba's listener interface."""

    def __init__(
        self, start: Callable[[Any], object], end: Callable[[Any], object] = lambda _data: None
    ) -> None:
        self._start, self._end = start, end

    def on_start(self, happening: Any) -> None:
        self._start(happening.data)

    def on_end(self, happening: Any) -> None:
        self._end(happening.data)


def install_listeners() -> None:
    """Pause the clock whenever numba compiles or loads a kernel, and log the first compilation."""
    announced = False

    def announce(data: Any) -> None:
        nonlocal announced
        if not announced and isinstance(data["dispatcher"]._cache, KernelCache):
            announced = True
            logging.getLogger("crabpgm").info("Compiling kernels; later runs skip this wait.")

    pause_clock = _Listener(lambda _data: clock.pause(), lambda _data: clock.resume())
    event.register("numba:compiler_lock", pause_clock)
    event.register("numba:compile", _Listener(announce))


def on_compile(callback: Callable[[], object]) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which `callback` runs whenever numba starts to compile a function.

    Loading a kernel from the disk cache does not count as compiling.
    """
    listening: contextlib.AbstractContextManager[Any]
    listening = event.install_listener("numba:compile", _Listener(lambda _data: callback()))
    return listening
