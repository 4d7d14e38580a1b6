"""Executes a sweep's runs on Dask, with local workers or on an existing cluster.

By default Dask would pass a run that kills its worker to one worker after another, and repeat the
finished runs whose results those held. So each run is pinned to a worker, and its result is fetched
at once.
"""

import contextlib
import importlib.util
import logging
import pkgutil
import secrets
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from crabpgm.errors import CrabError, CrabWarning, InputError
from crabpgm.experiments.grid import SweepRun
from crabpgm.experiments.sweep import RunOutcome, Work, run_serially
from crabpgm.support.threads import thread_count
from crabpgm.version import __version__

_CONNECT_S = 10
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
"""Local workers ignore Ctrl-C, or each would print a traceback. The client closes them."""

_INSTALL = "Dask is not installed; install crabpgm with its `sweep` extra"


@dataclass(frozen=True)
class DaskExecutor:
    """This executor runs the jobs of `sweep` on Dask, or serially if Dask is not installed."""

    scheduler: str | None = None
    """This is the address of a running scheduler. Without one, local workers are started."""
    workers: int | None = None
    """This is the number of local workers to start, by default one for each core."""

    def __call__(
        self, work: Work, payloads: Sequence[bytes], jobs: Mapping[str, SweepRun]
    ) -> Generator[tuple[str, RunOutcome], None, None]:
        """Run the jobs on the cluster, and yield each key and outcome as it finishes."""
        if importlib.util.find_spec("distributed") is None:
            if self.scheduler:
                raise InputError(_INSTALL)
            warnings.warn(f"running serially: {_INSTALL}", CrabWarning, stacklevel=2)
            yield from run_serially(work, payloads, jobs)
            return
        import distributed

        with self._client(len(jobs)) as client, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                yield from DaskDispatcher(client, work, payloads, jobs).outcomes()
            except (CancelledError, OSError, distributed.client.ClosedClientError):
                raise CrabError(
                    "the connection to the Dask scheduler was lost; finished runs are kept, so the "
                    "same command resumes"
                ) from None

    @contextlib.contextmanager
    def _client(self, job_count: int) -> Iterator[Any]:
        """Open a Dask client to the given scheduler, or to a new local cluster that it closes."""
        import distributed

        with contextlib.ExitStack() as stack:
            address = self.scheduler or stack.enter_context(self._local_cluster(job_count))
            try:
                client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
            with client:
                yield client

    def _local_cluster(self, job_count: int) -> Any:
        """Start a Dask cluster on loopback, with at most one single-threaded worker per job."""
        import distributed

        workers = min(self.workers or thread_count(), job_count)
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


_POLL_S = 0.2
_WORKER_TIMEOUT_S = 30.0
"""A sweep waits this long for a new worker after the last one has died."""

_VERSION = "crabpgm.experiments.cluster:__version__"
"""A worker is asked to resolve this name, which imports all that a run needs and gives the version.
The question uses only the standard library, which every worker has.
"""

_KILLED = "it killed its worker, perhaps for want of memory"


class DaskDispatcher:
    """This dispatcher submits a sweep's runs to Dask, and records which run a dead worker held.

    A run whose worker dies is tried once more, after all the others and alone on a worker.
    """

    def __init__(
        self, client: Any, work: Work, payloads: Sequence[bytes], jobs: Mapping[str, SweepRun]
    ) -> None:
        self._client, self._work, self._jobs = client, work, jobs
        self._pending, self._retries = deque(jobs), deque[str]()
        self._running: dict[Any, tuple[str, str]] = {}
        self._deaths = Counter[str]()
        self._faults: dict[str, str | None] = {}
        self._run_finished = threading.Event()
        self._id = secrets.token_hex(8)
        self._modules = {m for job in jobs.values() if (m := job.settings.specs[0].module)}
        try:
            client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"the Dask scheduler at {client.scheduler.address} cannot run crabpgm ({error}); "
                f"install crabpgm {__version__} there, as on every worker"
            ) from None
        # Scattered data would be lost with its worker. A task's result is made again.
        self._payloads = [
            client.submit(bytes, payload, key=f"scenario-{self._id}{draw}")
            for draw, payload in enumerate(payloads)
        ]

    def outcomes(self) -> Iterator[tuple[str, RunOutcome]]:
        """Keep the workers busy, and yield each run's key and outcome as it ends."""
        give_up_s, waiting = None, False
        while self._pending or self._retries or self._running:
            threads = self._usable_workers()
            yield from self._collect_finished(threads)
            self._assign_runs(threads)
            if threads:
                give_up_s, waiting = time.monotonic() + _WORKER_TIMEOUT_S, False
            elif give_up_s is not None and time.monotonic() > give_up_s:
                yield from ((key, RunOutcome({}, failure=_KILLED)) for key in self._retries)
                left = RunOutcome({}, failure="no worker was left to run it")
                yield from ((key, left) for key in self._pending)
                return
            elif not waiting and (self._pending or self._retries):
                address, waiting = self._client.scheduler.address, True
                logging.getLogger("crabpgm").info("Waiting for a worker to join %s.", address)
            if self._running or not threads:
                self._run_finished.wait(_POLL_S)
                self._run_finished.clear()

    def _usable_workers(self) -> dict[str, int]:
        """Return the thread count, by address, of each worker that has the modules the runs need.

        New workers are probed first. If no worker is usable at the start, `InputError` is raised.
        """
        threads: dict[str, int] = self._client.nthreads()
        newcomers = [worker for worker in threads if worker not in self._faults]
        if newcomers:
            self._faults |= self._probe_workers(newcomers)
        known = [worker for worker in threads if worker in self._faults]
        usable = {worker: threads[worker] for worker in known if not self._faults[worker]}
        if known and not usable and not self._deaths.total() and not self._running:
            one_for_each = {self._faults[worker]: worker for worker in reversed(known)}
            faults = "; ".join(
                f"the Dask worker at {w} {reason}" for reason, w in one_for_each.items()
            )
            others = len(known) - len(one_for_each)
            more = f" (and {others} more cannot run the sweep)" * (others > 0)
            raise InputError(f"{faults}{more}; install the same on every worker")
        for worker in newcomers:
            if fault := self._faults.get(worker):
                warnings.warn(
                    f"the Dask worker at {worker} {fault}: it gets no run", CrabWarning, 2
                )
        return usable

    def _probe_workers(self, workers: list[str]) -> dict[str, str | None]:
        """Return, by address, why each worker cannot run the sweep, or None if it can.

        A worker that does not answer is left out, and is probed again later.
        """
        faults_by_worker: dict[str, str | None] = dict.fromkeys(workers)
        questions = {"crabpgm": _VERSION} | {name: f"{name}:__name__" for name in self._modules}
        for what, name in questions.items():
            asked = [worker for worker, fault in faults_by_worker.items() if fault is None]
            if not asked:
                break
            answers = self._client.run(pkgutil.resolve_name, name, workers=asked, on_error="return")
            for worker in asked:
                answer = answers.get(worker, OSError())
                if isinstance(answer, OSError) and not answer.filename:
                    del faults_by_worker[worker]
                elif isinstance(answer, BaseException):
                    faults_by_worker[worker] = f"cannot import {what} ({answer})"
                elif name == _VERSION and answer != __version__:
                    faults_by_worker[worker] = (
                        f"has crabpgm {answer}, and this machine {__version__}"
                    )
        return faults_by_worker

    def _collect_finished(
        self, live_workers: Mapping[str, int]
    ) -> Iterator[tuple[str, RunOutcome]]:
        """Yield the outcomes of finished runs, and queue a retry for each run whose worker died."""
        import distributed

        for future, (key, worker) in list(self._running.items()):
            outcome = None
            if worker in live_workers:
                if not future.done():
                    continue
                try:
                    outcome = future.result(timeout=_WORKER_TIMEOUT_S / 10)
                except TimeoutError:
                    continue
                except distributed.KilledWorker:
                    pass
            del self._running[future]
            future.cancel()
            self._deaths[key] += outcome is None
            if outcome or self._deaths[key] > 1:
                yield key, outcome or RunOutcome({}, failure=_KILLED)
            else:
                message = "The worker at %s died in the run of %s, which will be tried again."
                logging.getLogger("crabpgm").info(message, worker, self._jobs[key])
                self._retries.append(key)

    def _assign_runs(self, threads: Mapping[str, int]) -> None:
        """Submit pending runs to workers with a free thread, and then retries to idle workers."""
        load = Counter(worker for _, worker in self._running.values())
        while self._pending and (free := [w for w in threads if load[w] < threads[w]]):
            worker = min(free, key=load.__getitem__)
            self._submit(self._pending.popleft(), worker)
            load[worker] += 1
        for worker in threads:
            if self._retries and not self._pending and not load[worker]:
                self._submit(self._retries.popleft(), worker)

    def _submit(self, key: str, worker: str) -> None:
        """Submit the run with this key to Dask, pinned to one worker."""
        job, name = self._jobs[key], f"run-{self._id}{key}{self._deaths[key]}"
        payload = self._payloads[job.draw]
        future = self._client.submit(self._work, payload, job, key=name, workers=[worker])
        future.add_done_callback(lambda _: self._run_finished.set())
        self._running[future] = key, worker
