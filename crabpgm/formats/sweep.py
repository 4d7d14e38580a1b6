"""Keeps the finished runs of a sweep, and writes its tables."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from crabpgm.errors import InputError, OutputError
from crabpgm.formats.documents import read_json, write_json
from crabpgm.formats.results import tidy
from crabpgm.formats.tables import write_table
from crabpgm.simulation.grid import Estimate, Point, Run
from crabpgm.simulation.results import TIMINGS, Scores
from crabpgm.simulation.settings import Settings
from crabpgm.version import __version__

RUN_FORMAT = 1
SWEEP_NAMES = (r"(sweep|runs)\.csv", r"sweep\.json")
"""What `write_sweep` writes, as `output_folder` takes it."""

_DIGITS = {"data_gbit": 1, "coverage": 3, "mean_degree": 1, "iterations": 1}


class RunFiles:
    """A file for each finished run, named by its key. One that is damaged counts as absent."""

    def __init__(self, folder: Path) -> None:
        if folder.exists() and not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise OutputError(f"{folder}: is in the way: it must be a writable folder")
        self._folder = folder

    def load(self, key: str) -> Scores | None:
        try:
            document = read_json(self._folder / f"{key}.json")
        except InputError:
            return None
        match document:
            case {"key": saved, "metrics": {"data_gbit": float()} as metrics} if saved == key:
                sound = all(isinstance(value, int | float | None) for value in metrics.values())
                return dict(metrics) if sound else None
        return None

    def save(self, key: str, settings: Settings, metrics: Scores) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        about = {"format": RUN_FORMAT, "version": __version__, "key": key}
        run = {"settings": settings.model_dump(mode="json"), "metrics": metrics}
        write_json(self._folder / f"{key}.json", about | run)


def write_sweep(
    folder: Path,
    sources: Mapping[str, str],
    runs: Sequence[Run],
    metrics: Sequence[Scores],
    estimates: Mapping[Point, Mapping[str, Estimate]],
) -> None:
    """sweep.csv has a row for each point and metric, and runs.csv one for each run.

    sweep.json has the settings of the runs, in the same order.
    """
    means = (
        [*point, name, *map(tidy, estimate)]
        for point, by_name in estimates.items()
        for name, estimate in by_name.items()
    )
    write_table(folder / "sweep.csv", [*Point._fields, "metric", *Estimate._fields], means)
    names = [name for name in metrics[0] if name not in TIMINGS]
    each = (
        [*run.point, run.settings.seed, *(tidy(found.get(name)) for name in names)]
        for run, found in zip(runs, metrics, strict=True)
    )
    write_table(folder / "runs.csv", [*Point._fields, "seed", *names], each)
    settings = [run.settings.model_dump(mode="json") for run in runs]
    about = {"format": RUN_FORMAT, "version": __version__, **sources, "runs": settings}
    write_json(folder / "sweep.json", about)


def estimate_rows(estimates: Mapping[Point, Mapping[str, Estimate]]) -> list[list[str]]:
    """The main estimates as text for people to read: a header, and a row for each point."""

    def shown(estimate: Estimate | None, digits: int) -> str:
        if estimate is None:
            return "-"
        margin = "" if estimate.ci_high is None else f" ± {estimate.margin:.{digits}f}"
        return f"{estimate.mean:,.{digits}f}{margin}"

    rows = [["Method", "Graph", *_DIGITS]]
    for point, found in estimates.items():
        cells = (shown(found.get(name), digits) for name, digits in _DIGITS.items())
        rows.append([point.method, point.graph or "-", *cells])
    return rows
