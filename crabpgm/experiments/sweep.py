"""Runs the simulations of a sweep, and stores each outcome as it finishes so a sweep can resume."""

import contextlib
import logging
import pickle
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from crabpgm.errors import CrabError, CrabWarning
from crabpgm.experiments import fingerprints
from crabpgm.experiments.draws import warn_if_correlated
from crabpgm.experiments.grid import SweepRun
from crabpgm.radio.network import Network
from crabpgm.simulation.environment import Environment
from crabpgm.simulation.results import MetricValues
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.simulation.simulator import Progress, run_simulation, warn_if_over_period
from crabpgm.simulation.timeline import build_timeline, frames_in_window
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.memory import require_memory
from crabpgm.support.progress import stage


class RunOutcome(NamedTuple):
    """A run outcome holds what a sweep keeps of one simulation."""

    metrics: MetricValues
    """The metrics are empty if the run failed."""
    by_gnb: Sequence[float] | None = None
    """This is the data that each gNB delivered, in Gbit."""
    warnings: Sequence[str] = ()
    failure: str | None = None
    """This says why the run did not finish, and is None if it did."""


Work = Callable[[bytes, SweepRun], RunOutcome]
Executor = Callable[
    [Work, Sequence[bytes], Mapping[str, SweepRun]], Generator[tuple[str, RunOutcome], None, None]
]
"""An executor calls `work(payloads[run.draw], run)` for each run, and yields (key, outcome) pairs.
"""

_BYTES_PER_SAMPLE = 400
"""One vehicle in one frame takes this much memory, with its copies on the way to a worker."""


class RunStore(Protocol):
    """A run store keeps the outcomes of finished runs under their fingerprints."""

    def load(self, key: str) -> RunOutcome | None:
        """Return the stored outcome of the run with this key, or None if there is none."""

    def save(self, key: str, settings: SimulationSettings, outcome: RunOutcome) -> None:
        """Store the outcome of a finished run under its key."""


def run_serially(
    work: Work, payloads: Sequence[bytes], jobs: Mapping[str, SweepRun]
) -> Generator[tuple[str, RunOutcome], None, None]:
    """Execute the runs one after another in this process, and yield each key and outcome."""
    for key, job in jobs.items():
        yield key, work(payloads[job.draw], job)


def sweep(
    network: Network,
    traces: Sequence[Trace],
    runs: Sequence[SweepRun],
    store: RunStore,
    executor: Executor = run_serially,
    progress: Progress | None = None,
) -> list[RunOutcome]:
    """Return the outcome of each run, and simulate only those that the store does not have.

    `traces` has one trace for each draw, and the runs of a draw share one time window of it.
    Workers are sent the network and that window, and read no file. A failed run is not stored.
    """
    settings_of_draw = {each.draw: each.settings for each in runs}
    draws = [_load_window(trace, settings_of_draw[draw]) for draw, trace in enumerate(traces)]
    in_memory = [
        replace(trace, read=Trace.from_frames(frames).read)
        for frames, trace in zip(draws, traces, strict=True)
    ]
    warn_if_correlated(draws)
    points = {each.point: each for each in runs}.values()
    for each in points:
        Environment(each.network_of(network), in_memory[each.draw], each.settings).validate()
    distinct = {(each.draw, each.network_changes): each for each in runs}
    input_keys = {
        inputs: fingerprints.of_inputs(each.network_of(network), in_memory[each.draw])
        for inputs, each in distinct.items()
    }
    specs = {each.point.method: each.settings.specs[0] for each in points}
    methods = {name: fingerprints.of_method(spec) for name, spec in specs.items()}
    keys = [
        fingerprints.of_run(
            input_keys[each.draw, each.network_changes], each.settings, methods[each.point.method]
        )
        for each in runs
    ]
    found = {key: outcome for key in keys if (outcome := store.load(key)) is not None}
    jobs = {key: each for key, each in zip(keys, runs, strict=True) if key not in found}
    if found:
        logging.getLogger("crabpgm").info("Reusing %d of %d runs.", len(found), len(keys))
    if jobs:
        total, report = len(set(keys)), progress or (lambda _done, _total: None)
        report(len(found), total)
        pickled = [pickle.dumps((network, trace)) for trace in in_memory]
        with contextlib.closing(executor(_simulate, pickled, jobs)) as outcomes:
            for key, outcome in outcomes:
                found[key] = outcome
                if outcome.failure:
                    message = f"the run of {jobs[key]} failed: {outcome.failure}"
                    warnings.warn(message, CrabWarning, stacklevel=2)
                else:
                    store.save(key, jobs[key].settings, outcome)
                for message in outcome.warnings:
                    warnings.warn(message, CrabWarning, stacklevel=2)
                report(len(found), total)
    outcomes_in_order = [found[key] for key in keys]
    _warn_of_late_plans(runs, outcomes_in_order)
    return outcomes_in_order


def _warn_of_late_plans(runs: Sequence[SweepRun], outcomes: Sequence[RunOutcome]) -> None:
    """Warn once for each method and period if any run took longer than the period to plan."""
    longest_s: dict[tuple[str, float], float] = {}
    for run, outcome in zip(runs, outcomes, strict=True):
        key = run.point.method, run.settings.period_s
        taken_s = outcome.metrics.get("longest_planning_s") or 0.0
        longest_s[key] = max(longest_s.get(key, 0.0), taken_s)
    specs = {run.point.method: run.settings.specs[0] for run in runs}
    for (method, period_s), taken_s in longest_s.items():
        warn_if_over_period(specs[method], taken_s, period_s)


def _simulate(payload: bytes, job: SweepRun) -> RunOutcome:
    """Simulate one run on a pickled (network, trace) pair, and return its metrics and warnings."""
    network, trace = pickle.loads(payload)
    with warnings.catch_warnings(record=True) as caught, stage(str(job)) as advance:
        warnings.simplefilter("always", CrabWarning)
        try:
            simulation = run_simulation(
                job.network_of(network),
                trace,
                job.settings,
                lambda _, n: advance(total=n),
                lambda *_: None,
            )
        except MemoryError:
            return RunOutcome({}, failure="it ran out of memory")
        except CrabError as error:
            raise type(error)(f"the run of {job}: {error}") from None
    (result,) = simulation.methods.values()
    messages = [str(each.message) for each in caught if issubclass(each.category, CrabWarning)]
    by_gnb = result.gnbs["data_gbit"].tolist()
    return RunOutcome(dict(result.metrics), by_gnb, list(dict.fromkeys(messages)))


def _load_window(trace: Trace, settings: SimulationSettings) -> list[Frame]:
    """Read the simulated window of a trace into memory, after checking that it fits."""
    build_timeline(trace, settings)
    samples = sum(len(frame.ids) for frame in frames_in_window(trace, settings))
    what = f"sending {samples:,} vehicle positions to the workers"
    require_memory(samples * _BYTES_PER_SAMPLE, what, "lower the duration")
    return list(frames_in_window(trace, settings))
