"""Writes the results of a simulation: summary.json, the CSV tables and each period's plan."""

import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from crabpgm.errors import InputError
from crabpgm.formats.outputs.plans import save_plan
from crabpgm.formats.outputs.schedule_files import save_schedule
from crabpgm.formats.tables.files import write_table
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import Schedule
from crabpgm.simulation.method_specs import BUILT_IN
from crabpgm.simulation.results import Simulation
from crabpgm.support.writing import write_text

_TABLES = ("vehicles", "gnbs", "beams", "zones", "periods")
_DIGITS = 10
_HEADINGS = {
    "data_gbit": ("Data (Gbit)", ",.1f"),
    "coverage": ("Coverage", ".1%"),
    "ever_served": ("Ever served", ".1%"),
    "median_rate_mbps": ("Median (Mb/s)", ",.1f"),
    "p5_rate_mbps": ("5th pct. (Mb/s)", ",.1f"),
    "jain_index": ("Jain's index", ".3f"),
    "beams_changed": ("Beams changed", ","),
    "handovers": ("Handovers", ","),
    "planning_s": ("Planning (s)", ".2f"),
    "iterations": ("Iterations", ".1f"),
    "messages": ("Messages", ","),
    "message_bytes": ("Bytes", ","),
}
_BETWEEN_GNBS = ("messages", "message_bytes")
_CENTRAL = {True: "central", False: "distributed", None: "-"}
_LONGEST_FOLDER = 60


def result_names(folder: Path, methods: Collection[str]) -> tuple[str, ...]:
    """Return the file name patterns of a simulation's outputs, for `output_folder`.

    They also cover the plans of methods that an earlier run wrote to `folder`.
    """
    taken: dict[str, str] = {}
    for name in methods:
        if (other := taken.setdefault(_folder_name(name).casefold(), name)) != name:
            raise InputError(
                f"the plans of {other!r} and {name!r} would share a folder; name the methods apart"
            )
    try:
        earlier = list(json.loads((folder / "summary.json").read_bytes())["methods"].keys())
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        earlier = []
    folders = "|".join(re.escape(_folder_name(name)) for name in (*BUILT_IN, *methods, *earlier))
    return r"summary\.json", rf"({'|'.join(_TABLES)})\.csv", rf"plans/({folders})/\d+\.json"


def _folder_name(method: str) -> str:
    """Return a method's name as a folder name that is safe on any file system."""
    return re.sub(r"[^\w.+-]+", "-", method)[-_LONGEST_FOLDER:].strip(".-") or "method"


def write_period_plan(folder: Path, method: str, period: int, plan: Plan | Schedule) -> None:
    """Save one method's plan or schedule for one period, as `plans/METHOD/PERIOD.json`."""
    place = folder / "plans" / _folder_name(method)
    place.mkdir(parents=True, exist_ok=True)
    if isinstance(plan, Plan):
        save_plan(plan, place / f"{period}.json")
    else:
        save_schedule(plan, place / f"{period}.json")


def write_results(simulation: Simulation, folder: Path) -> None:
    """Write a simulation's plans, summary and tables. Each table's first column is the method."""
    for method, result in simulation.methods.items():
        for period, plan in enumerate(result.plans):
            write_period_plan(folder, method, period, plan)
    for table in _TABLES:
        header = ["method", *getattr(next(iter(simulation.methods.values())), table)]
        write_table(folder / f"{table}.csv", header, _table_rows(simulation, table))
    summary = json.dumps(simulation.to_dict(), indent=2, allow_nan=False)
    write_text(folder / "summary.json", summary + "\n")


def summary_rows(simulation: Simulation, metrics: Collection[str]) -> list[list[str]]:
    """Return some metrics of a simulation as text: a header, and a row for each method."""
    rows = [["Method", "Kind", *(_HEADINGS[name][0] for name in metrics)]]
    central = simulation.central
    for method, result in simulation.methods.items():
        shown = {**result.metrics, **dict.fromkeys(_BETWEEN_GNBS if central[method] else ())}
        values = ((shown[name], _HEADINGS[name][1]) for name in metrics)
        cells = ("-" if value is None else format(value, form) for value, form in values)
        rows.append([method, _CENTRAL[central[method]], *cells])
    return rows


def _table_rows(simulation: Simulation, table: str) -> Iterator[list[object]]:
    """Yield the rows of one result table for every method, each preceded by the method's name."""
    for method, result in simulation.methods.items():
        columns = [column.tolist() for column in getattr(result, table).values()]
        for row in zip(*columns, strict=True):
            yield [method, *map(round_cell, row)]


def round_cell(cell: object) -> object:
    """Round a float to hide accumulated floating-point error, and return other values as is."""
    if not isinstance(cell, float):
        return cell
    return float(f"{cell:.{_DIGITS}g}") if abs(cell) < 1e6 else round(cell, 4)
