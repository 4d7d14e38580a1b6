"""Runs a sweep's jobs on Dask: on local workers, or on a cluster that is already there."""

import contextlib
import importlib.util
import logging
import secrets
import warnings
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from crabpgm.errors import CrabError, CrabWarning, InputError
from crabpgm.simulation.settings import Settings
from crabpgm.simulation.sweep import Outcome, Work, serially
from crabpgm.support.threads import thread_count

_CONNECT_S = 10
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
"""Ctrl-C reaches local workers too, and each would print a traceback. We close them instead."""

_INSTALL = "Dask is not installed; install crabpgm with its `sweep` extra"


@dataclass(frozen=True)
class OnDask:
    """An executor for `sweep`. If a worker dies, Dask gives its runs to another."""

    scheduler: str | None = None
    """The address of a running scheduler. Without one, workers are started on this machine."""
    workers: int | None = None
    """How many to start: by default one for each core."""

    def __call__(
        self, work: Work, scenario: bytes, jobs: Mapping[str, Settings]
    ) -> Generator[tuple[str, Outcome], None, None]:
        if importlib.util.find_spec("distributed") is None:
            if self.scheduler:
                raise InputError(_INSTALL)
            warnings.warn(f"running serially: {_INSTALL}", CrabWarning, stacklevel=2)
            yield from serially(work, scenario, jobs)
            return
        import distributed

        with self._client(len(jobs)) as client, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # Scattered data would be lost with its worker. A task's result is made again.
            sweep_id = secrets.token_hex(8)
            shared = client.submit(bytes, scenario, key=f"scenario-{sweep_id}")
            keys = {
                client.submit(work, shared, settings, key=f"run-{sweep_id}{key}"): key
                for key, settings in jobs.items()
            }
            for future in distributed.as_completed(keys, loop=client.loop):
                yield keys.pop(future), _result(future)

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
                if self.scheduler and not client.nthreads():
                    logging.getLogger("crabpgm").info("Waiting for a worker to join %s.", address)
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


def _result(future: Any) -> Outcome:
    from concurrent.futures import CancelledError

    import distributed

    try:
        outcome: Outcome = future.result()
    except distributed.KilledWorker:
        cause = "one run killed every worker that tried it, perhaps for want of memory"
    except (CancelledError, distributed.comm.CommClosedError):
        cause = "the connection to the Dask scheduler was lost"
    except ImportError as error:
        cause = f"a worker cannot run crabpgm ({error}); install it on every worker"
    else:
        return outcome
    raise CrabError(f"{cause}; finished runs are kept, so the same command resumes")
