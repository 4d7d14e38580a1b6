"""Runs a sweep's jobs on Dask: on local workers, or on a cluster that is already there."""

import contextlib
import importlib.util
import logging
import warnings
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from crabpgm.errors import CrabError, CrabWarning, InputError
from crabpgm.simulation.dispatch import Dispatcher
from crabpgm.simulation.grid import Run
from crabpgm.simulation.outcome import Outcome
from crabpgm.simulation.sweep import Work, serially
from crabpgm.support.threads import thread_count

_CONNECT_S = 10
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
"""Ctrl-C reaches local workers too, and each would print a traceback. We close them instead."""

_INSTALL = "Dask is not installed; install crabpgm with its `sweep` extra"


@dataclass(frozen=True)
class OnDask:
    """An executor for `sweep`."""

    scheduler: str | None = None
    """The address of a running scheduler. Without one, workers are started on this machine."""
    workers: int | None = None
    """How many to start: by default one for each core."""

    def __call__(
        self, work: Work, scenarios: Sequence[bytes], jobs: Mapping[str, Run]
    ) -> Generator[tuple[str, Outcome], None, None]:
        if importlib.util.find_spec("distributed") is None:
            if self.scheduler:
                raise InputError(_INSTALL)
            warnings.warn(f"running serially: {_INSTALL}", CrabWarning, stacklevel=2)
            yield from serially(work, scenarios, jobs)
            return
        import distributed

        with self._client(len(jobs)) as client, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                yield from Dispatcher(client, work, scenarios, jobs).outcomes()
            except (CancelledError, OSError, distributed.client.ClosedClientError):
                raise CrabError(
                    "the connection to the Dask scheduler was lost; finished runs are kept, so the "
                    "same command resumes"
                ) from None

    @contextlib.contextmanager
    def _client(self, jobs: int) -> Iterator[Any]:
        import distributed

        with contextlib.ExitStack() as stack:
            address = self.scheduler or stack.enter_context(self._local_cluster(jobs))
            try:
                client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
            with client:
                yield client

    def _local_cluster(self, jobs: int) -> Any:
        import distributed

        workers = min(self.workers or thread_count(), jobs)
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL + 1,
            env={"NUMBA_NUM_THREADS": str(max(1, thread_count() // workers))},
        )
