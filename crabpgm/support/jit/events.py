"""Listens to numba's compiler, to pause the clock of time limits and to say what it compiles."""

import contextlib
import gc
import logging
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

from crabpgm.support import clock
from crabpgm.support.progress import stage

_SUBJECTS = {
    "crabpgm.mrf.bp.": "belief propagation",
    "crabpgm.mrf.map_search.": "the search for the most probable state",
    "crabpgm.mrf.minibucket.": "the mini-bucket bounds",
    "crabpgm.mrf.": "exact inference",
    "crabpgm.planning.agents.": "the distributed agents",
    "crabpgm.planning.scheduling.": "the schedulers",
    "crabpgm.planning.": "the planners",
    "crabpgm.radio.channels.": "the channel model",
    "crabpgm.radio.": "the radio model",
    "crabpgm.simulation.": "the simulator",
    "crabpgm.": "other kernels",
}
"""What the notice calls the kernels of a package. The first prefix that matches counts."""

_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000
"""The compiler makes millions of objects, so Python's default of 700 would slow it by a tenth."""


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


class _CompileNotice:
    """Says what is being compiled: once for each subject in the log, and as a stage of progress.

    numba compiles a kernel's helpers within the kernel's own event, and holds a lock throughout.
    """

    def __init__(self) -> None:
        self._announced: set[str] = set()
        self._depth = 0
        self._outermost = contextlib.ExitStack()

    def start(self, data: Any) -> None:
        """Announce a compilation, if it is of one of our kernels and not part of another's."""
        self._depth += 1
        dispatcher = data["dispatcher"]
        module = dispatcher.py_func.__module__ or ""
        subject = next((name for key, name in _SUBJECTS.items() if module.startswith(key)), None)
        if self._depth > 1 or subject is None:
            return
        self._outermost.enter_context(stage(f"compiling {subject}"))
        self._outermost.enter_context(_fewer_garbage_collections())
        if subject in self._announced:
            return
        if self._announced:
            explanation = ""
        elif dispatcher.stats.cache_path is None:
            explanation = " No cache folder is writable, so every run will; set NUMBA_CACHE_DIR."
        else:
            explanation = " Each part compiles on first use; `crabpgm compile` does all at once."
        self._announced.add(subject)
        # Python prints a warning even where logging has not been set up, as in a notebook.
        logging.getLogger("crabpgm").warning("Compiling %s.%s", subject, explanation)

    def end(self, _data: Any) -> None:
        """Close the stage of progress when the outermost compilation ends."""
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._outermost.close()


@contextlib.contextmanager
def _fewer_garbage_collections() -> Iterator[None]:
    """Make Python's cycle collector run seldom for the length of the context."""
    usual = gc.get_threshold()
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS if usual[0] else 0)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def install_listeners() -> None:
    """Pause the clock whenever numba compiles or loads a kernel, and announce what it compiles."""
    pause_clock = _Listener(lambda _data: clock.pause(), lambda _data: clock.resume())
    event.register("numba:compiler_lock", pause_clock)
    notice = _CompileNotice()
    event.register("numba:compile", _Listener(notice.start, notice.end))


def on_compile(callback: Callable[[str], object]) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which `callback` gets the full name of each function that numba compiles.

    Loading a kernel from the disk cache does not count as compiling.
    """

    def start(data: Any) -> None:
        function = data["dispatcher"].py_func
        callback(f"{function.__module__}.{function.__qualname__}")

    listening: contextlib.AbstractContextManager[Any]
    listening = event.install_listener("numba:compile", _Listener(start))
    return listening
