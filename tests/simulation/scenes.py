"""Small networks, traces and helpers for the simulator's tests."""

import contextlib
import csv
import os
import signal
import subprocess
import sys

import numpy as np

from crabpgm import Beam, Plan
from crabpgm.radio.network import Network
from crabpgm.simulation.city.generator import City
from crabpgm.simulation.trace import Frame, Trace

TOWN = City(seed=3, size=3, vehicles=50)
TOP_RATE_GBPS = 5.5547 * 0.38016
EAST, NORTH = (Beam(0, 10),), (Beam(90, 10),)


def fixed(beams):
    """A plan for `one_mast`."""
    return Plan(beams={"g": tuple(beams)})


def spy(beams):
    """A planner for `one_mast`, and the list of the networks and contexts that it is given."""
    calls = []

    def planner(network, context):
        calls.append((network, context))
        return {"g": beams}

    return planner, calls


def frame(time_s, velocity=None, **places):
    xy = np.array(list(places.values()), float).reshape(-1, 2)
    given = None if velocity is None else np.broadcast_to(np.array(velocity, float), xy.shape)
    return Frame(time_s, tuple(places), xy, given)


def trace_of(*frames):
    return Trace.from_frames(frames)


def still(network, seconds):
    return trace_of(*(Frame(600 + t, network.zone_ids, network.zone_xy) for t in range(seconds)))


def one_mast():
    return Network(
        gnb_ids=("g",),
        gnb_xy=np.zeros((1, 2)),
        zone_ids=(),
        zone_xy=np.zeros((0, 2)),
        vehicles=np.zeros(0, np.int64),
    )


@contextlib.contextmanager
def started(folder, *module):
    """Runs a Python module in a process group of its own, and kills it when the block ends."""
    dask = {"DASK_LOGGING__DISTRIBUTED": "error", "DASK_TEMPORARY_DIRECTORY": str(folder)}
    # A shell ignores Ctrl-C in a background job, and children would inherit that.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        [sys.executable, "-m", *module],
        cwd=folder,
        env=os.environ | dask,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    signal.signal(signal.SIGINT, inherited)
    with process:
        try:
            yield process
        finally:
            process.kill()


def read_csv(path):
    with open(path, encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def contents(folder):
    """Everything in a folder, hidden files and empty subfolders included."""
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }
