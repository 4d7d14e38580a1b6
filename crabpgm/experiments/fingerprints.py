"""Computes the key under which a run is stored: a hash of all that can change its result."""

import hashlib
import json
import secrets
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import Schedule
from crabpgm.radio.network import Network
from crabpgm.simulation.method_specs import MethodSpec
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.simulation.trace import Trace
from crabpgm.version import __version__


def of_inputs(network: Network, trace: Trace) -> str:
    """Return a hash of the package version, the network, and the frames of one traffic draw."""
    digest = hashlib.sha256()

    def update(words: object, *arrays: object) -> None:
        numbers = [np.ascontiguousarray(array, "<f8") for array in arrays if array is not None]
        digest.update(json.dumps([words, [array.shape for array in numbers]]).encode())
        for array in numbers:
            digest.update(array.tobytes())

    settings = [network.radio.model_dump(), network.channel.model_dump()]
    buildings = network.buildings.corners, network.buildings.start
    update([__version__, network.gnb_ids, network.panels_deg, settings], network.gnb_xy, *buildings)
    if network.radio.spatial:
        update(
            network.zone_ids, network.gnb_heights, network.zone_heights, network.buildings.height
        )
        if network.buildings.courtyard is not None:
            update("courtyards", network.buildings.courtyard)
    if network.paths is not None:
        given = [column is not None for column in network.paths]
        update([network.zone_ids, given], network.zone_xy, *network.paths)
    if network.demand_mbps is not None or network.utility_weight is not None:
        update(network.zone_ids, network.zone_demands_mbps, network.zone_weights)
    if trace.demand_mbps or trace.utility_weight:
        update([sorted(trace.demand_mbps.items()), sorted(trace.utility_weight.items())])
    for frame in trace:
        update([float(frame.time_s), frame.ids], frame.xy, frame.velocity_mps)
    return digest.hexdigest()


def of_method(spec: MethodSpec) -> list[str]:
    """Return strings that identify a stored plan or schedule, or the code of a user's planner.

    The list is empty for a built-in method, which the package version identifies.
    """
    if spec.builtin:
        return []
    if isinstance(spec.target, Plan):
        return [json.dumps(Plan(beams=spec.target.beams).to_dict())]
    if isinstance(spec.target, Schedule):
        return [json.dumps(Schedule(spec.target.slots).to_dict())]
    if spec.module is None:
        # A function in memory may depend on anything, so its runs are never reused.
        return [secrets.token_hex()]
    files = sorted(_source_files(spec.module))
    return [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]


def _source_files(module: str) -> Iterable[Path]:
    """Return the Python files that a user's planner in `module` may depend on.

    For a package these are all its files. For a lone module they are its own file and the loaded
    modules in the same folder.
    """
    top = sys.modules[module.partition(".")[0]]
    if hasattr(top, "__path__"):
        return {file for folder in top.__path__ for file in Path(folder).rglob("*.py")}
    files = (getattr(each, "__dict__", {}).get("__file__") for each in list(sys.modules.values()))
    own = Path(top.__file__ or "").resolve()
    if own.parent.name in ("site-packages", "dist-packages"):
        return [own]
    paths = {Path(file).resolve() for file in files if isinstance(file, str)}
    return [path for path in paths if path.parent == own.parent and path.is_file()]


def of_run(inputs: str, settings: SimulationSettings, method: list[str]) -> str:
    """Return a run's key, from its settings and the results of `of_inputs` and `of_method`."""
    text = json.dumps([inputs, settings.recorded(), *method], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
