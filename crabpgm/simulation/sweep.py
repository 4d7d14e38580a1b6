"""Many simulations of one network, each kept as soon as it is done."""

import contextlib
import logging
import pickle
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from crabpgm.errors import CrabError, CrabWarning
from crabpgm.radio.network import Network
from crabpgm.simulation import fingerprints
from crabpgm.simulation.draws import warn_if_alike
from crabpgm.simulation.grid import Run
from crabpgm.simulation.outcome import Outcome
from crabpgm.simulation.settings import Settings
from crabpgm.simulation.simulator import Progress, run
from crabpgm.simulation.timeline import frames_needed, lay_timeline
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.simulation.world import World
from crabpgm.support.memory import require_memory
from crabpgm.support.progress import stage

Work = Callable[[bytes, Run], Outcome]
Executor = Callable[
    [Work, Sequence[bytes], Mapping[str, Run]], Generator[tuple[str, Outcome], None, None]
]
"""Calls `work(scenarios[run.draw], run)` for each key's run, and yields the keys as they finish."""

_BYTES_PER_SAMPLE = 400
"""A vehicle in a frame, with its copies on the way to a worker."""


class Store(Protocol):
    """Where finished runs are kept."""

    def load(self, key: str) -> Outcome | None: ...

    def save(self, key: str, settings: Settings, outcome: Outcome) -> None: ...


def serially(
    work: Work, scenarios: Sequence[bytes], jobs: Mapping[str, Run]
) -> Generator[tuple[str, Outcome], None, None]:
    """The executor that needs no cluster."""
    for key, job in jobs.items():
        yield key, work(scenarios[job.draw], job)


def sweep(
    network: Network,
    traces: Sequence[Trace],
    runs: Sequence[Run],
    store: Store,
    executor: Executor = serially,
    progress: Progress | None = None,
) -> list[Outcome]:
    """Each run's outcome, from the store where it has one. A run that failed is not stored.

    `traces` has one for each draw, and the runs of a draw share one stretch of it. Workers are sent
    the network and that stretch, and read no file.
    """
    stretches = {each.draw: each.settings for each in runs}
    draws = [_hold(trace, stretches[draw]) for draw, trace in enumerate(traces)]
    held = [replace(Trace.from_frames(f), path=t.path) for f, t in zip(draws, traces, strict=True)]
    warn_if_alike(draws)
    points = {each.point: each for each in runs}.values()
    for each in points:
        World(network, each.settings).check(held[each.draw])
    scenarios = [fingerprints.of_scenario(network, frames) for frames in draws]
    entrants = {each.point.method: each.settings.entrants[0] for each in points}
    methods = {name: fingerprints.of_method(entrant) for name, entrant in entrants.items()}
    keys = [
        fingerprints.of_run(scenarios[each.draw], each.settings, methods[each.point.method])
        for each in runs
    ]
    found = {key: outcome for key in keys if (outcome := store.load(key)) is not None}
    jobs = {key: each for key, each in zip(keys, runs, strict=True) if key not in found}
    if found:
        logging.getLogger("crabpgm").info("Reusing %d of %d runs.", len(found), len(keys))
    if jobs:
        total, report = len(set(keys)), progress or (lambda _done, _total: None)
        report(len(found), total)
        parcels = [pickle.dumps((network, trace)) for trace in held]
        with contextlib.closing(executor(_simulate, parcels, jobs)) as outcomes:
            for key, outcome in outcomes:
                found[key] = outcome
                if outcome.failure:
                    remark = f"the run of {jobs[key]} failed: {outcome.failure}"
                    warnings.warn(remark, CrabWarning, stacklevel=2)
                else:
                    store.save(key, jobs[key].settings, outcome)
                for remark in outcome.warnings:
                    warnings.warn(remark, CrabWarning, stacklevel=2)
                report(len(found), total)
    return [found[key] for key in keys]


def _simulate(scenario: bytes, job: Run) -> Outcome:
    network, trace = pickle.loads(scenario)
    with warnings.catch_warnings(record=True) as caught, stage(str(job)) as advance:
        warnings.simplefilter("always", CrabWarning)
        try:
            simulation = run(
                network, trace, job.settings, lambda _, n: advance(total=n), lambda *_: None
            )
        except MemoryError:
            return Outcome({}, failure="it ran out of memory")
        except CrabError as error:
            raise type(error)(f"the run of {job}: {error}") from None
    (result,) = simulation.methods.values()
    ours = [str(each.message) for each in caught if issubclass(each.category, CrabWarning)]
    by_gnb = result.gnbs["data_gbit"].tolist()
    return Outcome(dict(result.metrics), by_gnb, list(dict.fromkeys(ours)))


def _hold(trace: Trace, settings: Settings) -> list[Frame]:
    lay_timeline(trace, settings)
    samples = sum(len(frame.ids) for frame in frames_needed(trace, settings))
    what = f"sending {samples:,} vehicle positions to the workers"
    require_memory(samples * _BYTES_PER_SAMPLE, what, "lower the duration")
    return list(frames_needed(trace, settings))
