"""Beam planning for mmWave base stations, and inference and fitting in Markov random fields.

The names listed here are the public interface; the modules behind them are not. Each is imported
on first use, so `import crabpgm` loads nothing heavy.
"""

import importlib
from typing import TYPE_CHECKING

from crabpgm.version import __version__ as __version__

_EXPORTS = {
    "errors": [
        "ConvergenceWarning",
        "CrabError",
        "CrabWarning",
        "ImpossibleModelError",
        "InfeasiblePlanError",
        "InputError",
        "ModelError",
        "OutputError",
        "TooLargeError",
    ],
    "formats.network": ["load_network", "save_network"],
    "formats.outputs.plans": ["load_plan", "save_plan"],
    "formats.outputs.schedule_files": ["load_schedule", "save_schedule"],
    "formats.trace": ["load_trace"],
    "mrf.bp.propagation": ["belief_propagation"],
    "mrf.bp.result": ["BPResult"],
    "mrf.fitting.estimation": ["FitResult", "fit"],
    "mrf.inference": ["infer", "sample"],
    "mrf.io.evidence": ["read_evidence"],
    "mrf.io.files": ["read_model"],
    "mrf.io.uai": ["read_uai", "write_uai"],
    "mrf.pairwise": ["PairwiseMRF"],
    "mrf.reference.marginals": ["exact_marginals"],
    "mrf.result": ["InferenceResult"],
    "mrf.row_inference": ["RowsResult", "infer_rows"],
    "planning.compatibility": ["compile_mrf"],
    "planning.evaluation": ["evaluate"],
    "planning.graph": ["interaction_graph"],
    "planning.plan": ["Plan"],
    "planning.planner": ["Context", "Planner"],
    "planning.schedules": ["Schedule"],
    "planning.solver": ["schedule", "solve"],
    "planning.zones": ["evaluate_zones"],
    "plots.map": ["plot_plan"],
    "plots.report": ["save_simulation"],
    "radio.beam": ["Beam"],
    "radio.network": ["Network"],
    "radio.rates": ["Metrics"],
    "raytracing.importers": ["with_deepmimo_paths", "with_sionna_paths"],
    "simulation.city.generator": ["generate_city", "generate_traffic"],
    "simulation.results": ["Simulation"],
    "simulation.simulator": ["simulate"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = [
    "BPResult",
    "Beam",
    "Context",
    "ConvergenceWarning",
    "CrabError",
    "CrabWarning",
    "FitResult",
    "ImpossibleModelError",
    "InfeasiblePlanError",
    "InferenceResult",
    "InputError",
    "Metrics",
    "ModelError",
    "Network",
    "OutputError",
    "PairwiseMRF",
    "Plan",
    "Planner",
    "RowsResult",
    "Schedule",
    "Simulation",
    "TooLargeError",
    "belief_propagation",
    "compile_mrf",
    "evaluate",
    "evaluate_zones",
    "exact_marginals",
    "fit",
    "generate_city",
    "generate_traffic",
    "infer",
    "infer_rows",
    "interaction_graph",
    "load_network",
    "load_plan",
    "load_schedule",
    "load_trace",
    "plot_plan",
    "read_evidence",
    "read_model",
    "read_uai",
    "sample",
    "save_network",
    "save_plan",
    "save_schedule",
    "save_simulation",
    "schedule",
    "simulate",
    "solve",
    "with_deepmimo_paths",
    "with_sionna_paths",
    "write_uai",
]

if TYPE_CHECKING:
    from crabpgm.errors import (
        ConvergenceWarning,
        CrabError,
        CrabWarning,
        ImpossibleModelError,
        InfeasiblePlanError,
        InputError,
        ModelError,
        OutputError,
        TooLargeError,
    )
    from crabpgm.formats.network import load_network, save_network
    from crabpgm.formats.outputs.plans import load_plan, save_plan
    from crabpgm.formats.outputs.schedule_files import load_schedule, save_schedule
    from crabpgm.formats.trace import load_trace
    from crabpgm.mrf.bp.propagation import belief_propagation
    from crabpgm.mrf.bp.result import BPResult
    from crabpgm.mrf.fitting.estimation import FitResult, fit
    from crabpgm.mrf.inference import infer, sample
    from crabpgm.mrf.io.evidence import read_evidence
    from crabpgm.mrf.io.files import read_model
    from crabpgm.mrf.io.uai import read_uai, write_uai
    from crabpgm.mrf.pairwise import PairwiseMRF
    from crabpgm.mrf.reference.marginals import exact_marginals
    from crabpgm.mrf.result import InferenceResult
    from crabpgm.mrf.row_inference import RowsResult, infer_rows
    from crabpgm.planning.compatibility import compile_mrf
    from crabpgm.planning.evaluation import evaluate
    from crabpgm.planning.graph import interaction_graph
    from crabpgm.planning.plan import Plan
    from crabpgm.planning.planner import Context, Planner
    from crabpgm.planning.schedules import Schedule
    from crabpgm.planning.solver import schedule, solve
    from crabpgm.planning.zones import evaluate_zones
    from crabpgm.plots.map import plot_plan
    from crabpgm.plots.report import save_simulation
    from crabpgm.radio.beam import Beam
    from crabpgm.radio.network import Network
    from crabpgm.radio.rates import Metrics
    from crabpgm.raytracing.importers import with_deepmimo_paths, with_sionna_paths
    from crabpgm.simulation.city.generator import generate_city, generate_traffic
    from crabpgm.simulation.results import Simulation
    from crabpgm.simulation.simulator import simulate
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'crabpgm' has no attribute {name!r}")
        value = getattr(importlib.import_module(f"crabpgm.{_HOMES[name]}"), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
