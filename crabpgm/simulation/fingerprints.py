"""The key of a run: a hash of all that can change its result."""

import hashlib
import json
import secrets
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from crabpgm.planning.plan import Plan
from crabpgm.radio.network import Network
from crabpgm.simulation.entrants import Entrant
from crabpgm.simulation.settings import Settings
from crabpgm.simulation.trace import Frame
from crabpgm.version import __version__


def of_scenario(network: Network, frames: Sequence[Frame]) -> str:
    digest = hashlib.sha256()

    def take(words: object, *arrays: object) -> None:
        numbers = [np.ascontiguousarray(array, "<f8") for array in arrays if array is not None]
        digest.update(json.dumps([words, [array.shape for array in numbers]]).encode())
        for array in numbers:
            digest.update(array.tobytes())

    settings = [network.radio.model_dump(), network.channel.model_dump()]
    buildings = network.buildings.corners, network.buildings.start
    take([__version__, network.gnb_ids, network.panels_deg, settings], network.gnb_xy, *buildings)
    if network.radio.spatial:
        take(network.zone_ids, network.gnb_heights, network.zone_heights, network.buildings.height)
    if network.paths is not None:
        given = [column is not None for column in network.paths]
        take([network.zone_ids, given], network.zone_xy, *network.paths)
    for frame in frames:
        take([float(frame.time_s), frame.ids], frame.xy, frame.velocity_mps)
    return digest.hexdigest()


def of_method(entrant: Entrant) -> list[str]:
    """What the version does not settle: a stored plan's beams, or the code of a user's planner."""
    if entrant.ours:
        return []
    if isinstance(entrant.given, Plan):
        return [json.dumps(Plan(beams=entrant.given.beams).to_dict())]
    if entrant.module is None:
        # A function in memory may depend on anything, so its runs are never reused.
        return [secrets.token_hex()]
    files = sorted(_sources(entrant.module))
    return [hashlib.sha256(file.read_bytes()).hexdigest() for file in files]


def _sources(module: str) -> Iterable[Path]:
    """A package's Python files. For a lone module, it and what is loaded from beside it."""
    top = sys.modules[module.partition(".")[0]]
    if hasattr(top, "__path__"):
        return {file for folder in top.__path__ for file in Path(folder).rglob("*.py")}
    files = (getattr(each, "__dict__", {}).get("__file__") for each in list(sys.modules.values()))
    own = Path(top.__file__ or "").resolve()
    if own.parent.name in ("site-packages", "dist-packages"):
        return [own]
    paths = {Path(file).resolve() for file in files if isinstance(file, str)}
    return [path for path in paths if path.parent == own.parent and path.is_file()]


def of_run(scenario: str, settings: Settings, method: list[str]) -> str:
    text = json.dumps([scenario, settings.recorded(), *method], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
