"""Sorts any number of position reports by time in bounded memory, by an external merge sort."""

import contextlib
import io
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from crabpgm.errors import OutputError
from crabpgm.formats.limits import MAX_ZONES, check_count

ReportArray = NDArray[np.void]
REPORT = np.dtype(
    [
        ("time_s", "f8"),
        ("row", "i8"),
        ("vehicle", "i8"),
        ("xy", "f8", 2),
        ("velocity_mps", "f8", 2),
    ]
)
"""One position report. The vehicle is -1 for an empty instant, and an unknown velocity is NaN."""

IN_MEMORY_BYTES = 32 * 2**20
BLOCK_ROWS = 100_000
_STRIDE = 64


def check_frame_size(where: str, count: int) -> None:
    """Raise `TooLargeError` if one instant has more vehicles than a network may have zones."""
    check_count(where, count, MAX_ZONES, "vehicles at one time", "keep a smaller area of the trace")


class Spool:
    """An append-only store of blocks of rows, which moves from memory to disk when it grows.

    The temporary file has no name, so a crash cannot leave it behind.
    """

    def __init__(self, dtype: np.dtype[np.void]) -> None:
        self._dtype, self._starts = dtype, [0]
        self._file: IO[bytes] = io.BytesIO()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._starts) - 1

    @property
    def on_disk(self) -> bool:
        """Whether the blocks have moved from memory to a temporary file."""
        return not isinstance(self._file, io.BytesIO)

    def append(self, rows: ReportArray) -> None:
        """Store an array of rows as the next block."""
        size = self._starts[-1] * self._dtype.itemsize
        try:
            if isinstance(self._file, io.BytesIO) and size + rows.nbytes > IN_MEMORY_BYTES:
                held, self._file = self._file, tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, _discard, self._file)
                self._file.write(held.getbuffer())
            self._file.seek(size)
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            raise OutputError(
                f"cannot sort a long trace in the temporary folder: {error.strerror or error}; "
                "set TMPDIR to a folder with room for 150 bytes a row"
            ) from None
        self._starts.append(self._starts[-1] + len(rows))

    def read(self, block: int, start: int = 0, stop: int | None = None) -> ReportArray:
        """Return the rows from `start` to `stop` of one stored block."""
        rows = range(self._starts[block], self._starts[block + 1])[start:stop]
        with self._lock:
            self._file.seek(rows.start * self._dtype.itemsize)
            return np.frombuffer(self._file.read(len(rows) * self._dtype.itemsize), self._dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


def _discard(file: IO[bytes]) -> None:
    """Close a temporary file, ignoring the error that a full disk raises on the last flush."""
    with contextlib.suppress(OSError):
        file.close()


class ExternalSort:
    """Sorts position reports by time: each batch is stored as a sorted run, to be merged later."""

    def __init__(self, batches: Iterable[ReportArray], where: str) -> None:
        self._runs, self._where = Spool(REPORT), where
        self._marks_s: list[NDArray[np.float64]] = []
        self.count = 0
        for batch in batches:
            run = batch[np.argsort(batch["time_s"], kind="stable")]
            self._runs.append(run)
            self._marks_s.append(run["time_s"][::_STRIDE].copy())
            self.count += len(run)

    def latest_first(self) -> Iterator[ReportArray]:
        """Merge the runs, and yield blocks of reports from the latest block to the earliest.

        No instant is split between blocks. Each block is in order of time, and then of row.
        """
        marks_s = np.sort(np.concatenate(self._marks_s))
        crowd = np.unique(marks_s, return_counts=True)[1].max(initial=0) - len(self._runs)
        check_frame_size(self._where, int(crowd) * _STRIDE)
        edges_s = np.unique([-np.inf, *marks_s[:: max(1, BLOCK_ROWS // _STRIDE)], np.inf])
        for begin_s, end_s in zip(edges_s[-2::-1], edges_s[:0:-1], strict=True):
            parts = [self._between(run, begin_s, end_s) for run in range(len(self._runs))]
            if len(block := np.concatenate(parts)):
                yield block[np.argsort(block["time_s"], kind="stable")]

    def _between(self, run: int, begin_s: float, end_s: float) -> ReportArray:
        """Return the reports of one sorted run from `begin_s` up to, but not including, `end_s`."""
        first, last = np.searchsorted(self._marks_s[run], [begin_s, end_s]) * _STRIDE
        rows = self._runs.read(run, max(0, first - _STRIDE), last)
        return rows[slice(*np.searchsorted(rows["time_s"], [begin_s, end_s]))]
