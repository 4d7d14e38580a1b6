"""Hands a sweep's runs to Dask workers, one for each thread, and sees who dies with which.

Left to itself, Dask would give a deadly run to one worker after another, and repeat the finished
runs whose results those held. So each run is pinned to a worker, and its result fetched at once.
"""

import logging
import pkgutil
import secrets
import threading
import time
import warnings
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from crabpgm.errors import CrabWarning, InputError
from crabpgm.simulation.grid import Run
from crabpgm.simulation.outcome import Outcome
from crabpgm.simulation.sweep import Work
from crabpgm.version import __version__

_POLL_S = 0.2
_PATIENCE_S = 30.0
"""How long to wait for a new worker once the last has died."""

_VERSION = "crabpgm.simulation.dispatch:__version__"
"""Asked for through the standard library, which every worker has. It imports all that runs need."""

_KILLED = "it killed its worker, perhaps for want of memory"


class Dispatcher:
    """A run whose worker dies is tried once more: after all the others, and alone on a worker."""

    def __init__(
        self, client: Any, work: Work, scenarios: Sequence[bytes], jobs: Mapping[str, Run]
    ) -> None:
        self._client, self._work, self._jobs = client, work, jobs
        self._fresh, self._suspects = deque(jobs), deque[str]()
        self._running: dict[Any, tuple[str, str]] = {}
        self._deaths = Counter[str]()
        self._lacks: dict[str, str | None] = {}
        self._news = threading.Event()
        self._id = secrets.token_hex(8)
        self._modules = {m for job in jobs.values() if (m := job.settings.entrants[0].module)}
        try:
            client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"the Dask scheduler at {client.scheduler.address} cannot run crabpgm ({error}); "
                f"install crabpgm {__version__} there, as on every worker"
            ) from None
        # Scattered data would be lost with its worker. A task's result is made again.
        self._scenarios = [
            client.submit(bytes, scenario, key=f"scenario-{self._id}{draw}")
            for draw, scenario in enumerate(scenarios)
        ]

    def outcomes(self) -> Iterator[tuple[str, Outcome]]:
        give_up_s, waiting = None, False
        while self._fresh or self._suspects or self._running:
            threads = self._able_workers()
            yield from self._collect(threads)
            self._hand_out(threads)
            if threads:
                give_up_s, waiting = time.monotonic() + _PATIENCE_S, False
            elif give_up_s is not None and time.monotonic() > give_up_s:
                yield from ((key, Outcome({}, failure=_KILLED)) for key in self._suspects)
                left = Outcome({}, failure="no worker was left to run it")
                yield from ((key, left) for key in self._fresh)
                return
            elif not waiting and (self._fresh or self._suspects):
                address, waiting = self._client.scheduler.address, True
                logging.getLogger("crabpgm").info("Waiting for a worker to join %s.", address)
            if self._running or not threads:
                self._news.wait(_POLL_S)
                self._news.clear()

    def _able_workers(self) -> dict[str, int]:
        """Their threads, by address. Each newcomer is asked whether it has what the runs need."""
        threads: dict[str, int] = self._client.nthreads()
        newcomers = [worker for worker in threads if worker not in self._lacks]
        if newcomers:
            self._lacks |= self._ask(newcomers)
        known = [worker for worker in threads if worker in self._lacks]
        able = {worker: threads[worker] for worker in known if not self._lacks[worker]}
        if known and not able and not self._deaths.total() and not self._running:
            one_for_each = {self._lacks[worker]: worker for worker in reversed(known)}
            faults = "; ".join(f"the Dask worker at {w} {lack}" for lack, w in one_for_each.items())
            others = len(known) - len(one_for_each)
            more = f" (and {others} more cannot run the sweep)" * (others > 0)
            raise InputError(f"{faults}{more}; install the same on every worker")
        for worker in newcomers:
            if fault := self._lacks.get(worker):
                warnings.warn(
                    f"the Dask worker at {worker} {fault}: it gets no run", CrabWarning, 2
                )
        return able

    def _ask(self, workers: list[str]) -> dict[str, str | None]:
        """What each lacks, if anything. One that does not answer is left for the next time."""
        lacks: dict[str, str | None] = dict.fromkeys(workers)
        questions = {"crabpgm": _VERSION} | {name: f"{name}:__name__" for name in self._modules}
        for what, name in questions.items():
            asked = [worker for worker, fault in lacks.items() if fault is None]
            if not asked:
                break
            answers = self._client.run(pkgutil.resolve_name, name, workers=asked, on_error="return")
            for worker in asked:
                answer = answers.get(worker, OSError())
                if isinstance(answer, OSError) and not answer.filename:
                    del lacks[worker]
                elif isinstance(answer, BaseException):
                    lacks[worker] = f"cannot import {what} ({answer})"
                elif name == _VERSION and answer != __version__:
                    lacks[worker] = f"has crabpgm {answer}, and this machine {__version__}"
        return lacks

    def _collect(self, alive: Mapping[str, int]) -> Iterator[tuple[str, Outcome]]:
        import distributed

        for future, (key, worker) in list(self._running.items()):
            outcome = None
            if worker in alive:
                if not future.done():
                    continue
                try:
                    outcome = future.result(timeout=_PATIENCE_S / 10)
                except TimeoutError:
                    continue
                except distributed.KilledWorker:
                    pass
            del self._running[future]
            future.cancel()
            self._deaths[key] += outcome is None
            if outcome or self._deaths[key] > 1:
                yield key, outcome or Outcome({}, failure=_KILLED)
            else:
                message = "The worker at %s died in the run of %s, which will be tried again."
                logging.getLogger("crabpgm").info(message, worker, self._jobs[key])
                self._suspects.append(key)

    def _hand_out(self, threads: Mapping[str, int]) -> None:
        load = Counter(worker for _, worker in self._running.values())
        while self._fresh and (free := [w for w in threads if load[w] < threads[w]]):
            worker = min(free, key=load.__getitem__)
            self._submit(self._fresh.popleft(), worker)
            load[worker] += 1
        for worker in threads:
            if self._suspects and not self._fresh and not load[worker]:
                self._submit(self._suspects.popleft(), worker)

    def _submit(self, key: str, worker: str) -> None:
        job, name = self._jobs[key], f"run-{self._id}{key}{self._deaths[key]}"
        scenario = self._scenarios[job.draw]
        future = self._client.submit(self._work, scenario, job, key=name, workers=[worker])
        future.add_done_callback(lambda _: self._news.set())
        self._running[future] = key, worker
