"""Many simulations of one network and trace, each kept as soon as it is done."""

import contextlib
import functools
import hashlib
import json
import logging
import pickle
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from crabpgm.errors import CrabError, CrabWarning
from crabpgm.radio.network import Network
from crabpgm.simulation.grid import Run
from crabpgm.simulation.results import Scores
from crabpgm.simulation.settings import Settings
from crabpgm.simulation.simulator import Progress, run, with_channel
from crabpgm.simulation.timeline import frames_needed, lay_timeline
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.memory import require_memory
from crabpgm.version import __version__

Outcome = tuple[Scores, list[str]]
"""A run's metrics and its warnings."""

Work = Callable[[bytes, Settings], Outcome]
Executor = Callable[
    [Work, bytes, Mapping[str, Settings]], Generator[tuple[str, Outcome], None, None]
]
"""Calls `work(scenario, settings)` for each key's settings, and yields the keys as they finish."""

_BYTES_PER_SAMPLE = 400
"""A vehicle in a frame, with its copies on the way to a worker."""


class Store(Protocol):
    """Where finished runs are kept."""

    def load(self, key: str) -> Scores | None: ...

    def save(self, key: str, settings: Settings, metrics: Scores) -> None: ...


def serially(
    work: Work, scenario: bytes, jobs: Mapping[str, Settings]
) -> Generator[tuple[str, Outcome], None, None]:
    """The executor that needs no cluster."""
    for key, settings in jobs.items():
        yield key, work(scenario, settings)


def sweep(
    network: Network,
    trace: Trace,
    runs: Sequence[Run],
    store: Store,
    executor: Executor = serially,
    progress: Progress | None = None,
) -> list[Scores]:
    """Each run's metrics, from the store where it has them. The runs share one stretch of time.

    A run's key is a hash of all that can change its result: the contents of the network and of the
    stretch, the settings, and the version. Workers are sent those contents, and read no file.
    """
    with_channel(network, runs[0].settings)
    lay_timeline(trace, runs[0].settings)
    frames = _hold(trace, runs[0].settings)
    fingerprint = _fingerprint(network, frames)
    keys = [_key(fingerprint, settings) for _, settings in runs]
    found = {key: metrics for key in keys if (metrics := store.load(key)) is not None}
    jobs = {key: each.settings for key, each in zip(keys, runs, strict=True) if key not in found}
    if found:
        logging.getLogger("crabpgm").info("Reusing %d of %d runs.", len(found), len(keys))
    if jobs:
        scenario = pickle.dumps((network, replace(Trace.from_frames(frames), path=trace.path)))
        work = functools.partial(_simulate, __version__)
        with contextlib.closing(executor(work, scenario, jobs)) as outcomes:
            for key, (scores, remarks) in outcomes:
                store.save(key, jobs[key], scores)
                found[key] = scores
                for remark in remarks:
                    warnings.warn(remark, CrabWarning, stacklevel=2)
                if progress:
                    progress(len(found), len(keys))
    return [found[key] for key in keys]


def _simulate(version: str, scenario: bytes, settings: Settings) -> Outcome:
    if version != __version__:
        raise CrabError(f"a worker has crabpgm {__version__}, and this machine {version}")
    network, trace = pickle.loads(scenario)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CrabWarning)
        (result,) = run(network, trace, settings, on_plan=lambda *_: None).methods.values()
    ours = [str(each.message) for each in caught if issubclass(each.category, CrabWarning)]
    return dict(result.metrics), list(dict.fromkeys(ours))


def _hold(trace: Trace, settings: Settings) -> list[Frame]:
    samples = sum(len(frame.ids) for frame in frames_needed(trace, settings))
    what = f"sending {samples:,} vehicle positions to the workers"
    require_memory(samples * _BYTES_PER_SAMPLE, what, "lower the duration")
    return list(frames_needed(trace, settings))


def _fingerprint(network: Network, frames: Sequence[Frame]) -> str:
    digest = hashlib.sha256()

    def take(words: object, *arrays: object) -> None:
        numbers = [np.ascontiguousarray(array, "<f8") for array in arrays if array is not None]
        digest.update(json.dumps([words, [array.shape for array in numbers]]).encode())
        for array in numbers:
            digest.update(array.tobytes())

    settings = [network.radio.model_dump(), network.channel.model_dump()]
    buildings = network.buildings.corners, network.buildings.start
    take([__version__, network.gnb_ids, network.panels_deg, settings], network.gnb_xy, *buildings)
    for frame in frames:
        take([float(frame.time_s), frame.ids], frame.xy, frame.velocity_mps)
    return digest.hexdigest()


def _key(fingerprint: str, settings: Settings) -> str:
    text = json.dumps([fingerprint, settings.model_dump(mode="json")], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
