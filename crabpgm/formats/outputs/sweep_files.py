"""Caches the finished runs of a sweep on disk, and writes and formats its result tables."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from crabpgm.errors import InputError, OutputError
from crabpgm.experiments.estimates import Comparisons, Estimate, Estimates
from crabpgm.experiments.grid import GridPoint, SweepRun
from crabpgm.experiments.sweep import RunOutcome
from crabpgm.formats.json_files import read_json, write_json
from crabpgm.formats.outputs.simulation_files import round_cell
from crabpgm.formats.tables.files import write_table
from crabpgm.simulation.results import TIMINGS
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.version import __version__

RUN_FORMAT = 1
SWEEP_NAMES = (r"(sweep|runs|gains)\.csv", r"sweep\.json")
"""The file name patterns of a sweep's tables, for `output_folder`."""

_SERVICE_DIGITS = {"data_gbit": 1, "coverage": 3, "median_rate_mbps": 1, "p5_rate_mbps": 1}
_CHANGE_DIGITS = {"beams_changed": 0, "handovers": 0}
_GRAPH_DIGITS = {"mean_degree": 1, "iterations": 1}
_GAINS = {
    "data_gain": "data, %",
    "coverage_gain": "coverage, points",
    "p5_rate_gain": "5th pct. rate, %",
    "mean_gnb_gain": "mean of a gNB, %",
    "gnbs_gaining_half": "gNBs gaining half, %",
}
_PLACE = GridPoint._fields[:4]


class RunFiles:
    """A disk cache of a sweep's finished runs, with one JSON file for each run's key."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise OutputError(f"{folder}: is in the way: it must be a writable folder")
        self._folder = folder

    def load(self, key: str) -> RunOutcome | None:
        """Return the cached result of a run, or None if its file is absent or damaged."""
        try:
            document: Any = read_json(self._folder / f"{key}.json")
        except InputError:
            return None
        match document:
            case {"key": saved, "metrics": {"data_gbit": float()} as metrics} if saved == key:
                by_gnb = document.get("gnb_data_gbit")
                numbers = [v for v in metrics.values() if v is not None]
                numbers += by_gnb if isinstance(by_gnb, list) else [by_gnb or 0]
                if all(isinstance(value, int | float) for value in numbers):
                    return RunOutcome(dict(metrics), by_gnb if isinstance(by_gnb, list) else None)
        return None

    def save(self, key: str, settings: SimulationSettings, outcome: RunOutcome) -> None:
        """Store the settings and the result of a finished run under its key."""
        self._folder.mkdir(parents=True, exist_ok=True)
        about = {"format": RUN_FORMAT, "version": __version__, "key": key}
        found = {"metrics": outcome.metrics, "gnb_data_gbit": outcome.by_gnb}
        write_json(
            self._folder / f"{key}.json", {**about, "settings": settings.recorded(), **found}
        )


def write_runs(
    folder: Path,
    sources: Mapping[str, object],
    runs: Sequence[SweepRun],
    outcomes: Sequence[RunOutcome],
) -> None:
    """Write runs.csv with each run's metrics, and sweep.json with their settings in that order."""
    measured = dict.fromkeys(name for found in outcomes for name in found.metrics)
    names = [name for name in measured if name not in TIMINGS]
    rows = (
        [
            *(*run.point[:4], run.settings.seed),
            *(round_cell(found.metrics.get(name)) for name in names),
            *(run.point.setting, run.draw, found.failure),
        ]
        for run, found in zip(runs, outcomes, strict=True)
    )
    write_table(folder / "runs.csv", [*_PLACE, "seed", *names, "setting", "draw", "failed"], rows)
    settings = [
        run.settings.recorded()
        | ({"set": dict(run.network_changes)} if run.network_changes else {})
        for run in runs
    ]
    about = {"format": RUN_FORMAT, "version": __version__, **sources, "runs": settings}
    write_json(folder / "sweep.json", about)


def write_estimates(folder: Path, estimates: Estimates, comparisons: Comparisons) -> None:
    """Write each grid point's means to sweep.csv, and each pair's gains to gains.csv."""
    means = (
        [*point[:4], name, *map(round_cell, estimate), point.setting]
        for point, by_name in estimates.items()
        for name, estimate in by_name.items()
    )
    write_table(folder / "sweep.csv", [*_PLACE, "metric", *Estimate._fields, "setting"], means)
    gains = (
        [*_point_labels(point), *_point_labels(baseline), name, *map(round_cell, estimate)]
        for (point, baseline), by_name in comparisons.items()
        for name, estimate in by_name.items()
    )
    pair = ["method", "graph", "setting", "baseline", "baseline_graph", "baseline_setting"]
    if comparisons:
        write_table(folder / "gains.csv", [*pair, "metric", *Estimate._fields], gains)


def estimate_rows(estimates: Estimates) -> list[list[str]]:
    """Return a sweep's main estimates as formatted text: a header, and a row for each point."""
    varied = any(point.varied for point in estimates)
    # The graph's statistics are shown only if the graph is what the sweep varies.
    graphs = len({point.graph for point in estimates} - {""}) > 1
    columns = _SERVICE_DIGITS | (_GRAPH_DIGITS if graphs else _CHANGE_DIGITS)
    rows = [["Method", "Setting" if varied else "Graph", *columns]]
    for point, found in estimates.items():
        cells = (
            format_estimate(found.get(name), f",.{digits}f") for name, digits in columns.items()
        )
        graph = point.graph if graphs or not varied else ""
        rows.append([point.method, f"{graph} {point.setting}".strip() or "-", *cells])
    return rows


def comparison_rows(comparisons: Comparisons) -> list[list[str]]:
    """Return a sweep's gains over baselines as formatted text: a header, and a row for each pair.

    An interaction graph is named only where a method was run on several.
    """
    graphs = Counter(method for method, _ in {(p.method, p.graph) for c in comparisons for p in c})

    def name(point: GridPoint) -> str:
        """Label a grid point by its method, its graph if there are several, and its setting."""
        words = point.method, point.graph if graphs[point.method] > 1 else "", point.setting
        return " ".join(filter(None, words))

    rows = [["Gain of", "on", *_GAINS.values()]]
    for pair, found in comparisons.items():
        rows.append(
            [*map(name, pair), *(format_estimate(found.get(key), ".1f", 100) for key in _GAINS)]
        )
    return rows


def format_estimate(estimate: Estimate | None, form: str, scale: float = 1) -> str:
    """Format an estimate as "mean ± margin", multiplied by `scale`, or as "-" if it is missing.

    `form` is the format specification of each number, such as ".1f".
    """
    if estimate is None:
        return "-"
    margin = "" if estimate.ci_high is None else f" ± {scale * estimate.margin:{form}}"
    return f"{scale * estimate.mean:{form}}{margin}"


def _point_labels(point: GridPoint) -> tuple[str, str, str]:
    """Return the method, interaction graph and varied setting that identify a grid point."""
    return point.method, point.graph, point.setting
