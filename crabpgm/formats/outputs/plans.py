"""Reads plans from JSON or CSV, and writes them as JSON, CSV or GeoJSON."""

import bisect
import dataclasses
import itertools
import json
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from crabpgm.errors import InputError, OutputError
from crabpgm.formats.json_files import (
    check_format,
    describe_validation_error,
    gc_paused,
    read_json,
    write_json,
)
from crabpgm.formats.keys import closest_key, split_known_keys
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.network import has_beams
from crabpgm.formats.outputs.plan_exports import write_plan_geojson, write_plan_table
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.files import read_table
from crabpgm.formats.tables.layouts import BEAM_ROWS, BEAMS, MARGINALS, PLANNED_GNBS, TableLayout
from crabpgm.formats.tables.records import Records, records_from_objects
from crabpgm.planning.plan import PLAN_FORMAT, InferenceReport, Marginal, Plan
from crabpgm.radio.beam import Beam, Configuration
from crabpgm.radio.network import Network
from crabpgm.radio.position_error import MetricsUnderError
from crabpgm.radio.rates import Metrics, VehicleRates, with_vehicle_rates
from crabpgm.support.writing import PathLike, check_outputs, suffix_of

Item = TypeVar("Item")

_KEYS = (
    "format",
    "method",
    "settings",
    "network_settings",
    "crs",
    "gnbs",
    "metrics",
    "vehicle_rates",
    "inference",
)


@gc_paused()
def load_plan(source: PathLike | Mapping[str, Any]) -> Plan:
    """Read a plan file (JSON, or CSV with a row for each beam), or the object that one would hold.

    Only each gNB's `id` and `beams` are needed. Whether the beams are feasible depends on the
    network, and is checked by `evaluate`.

    Args:
        source: the file's path, or its JSON object.

    Returns:
        The plan, with whatever the file holds besides the beams.

    Raises:
        InputError: names the file, the place and the cause.

    Examples:
        >>> beam = {"direction_deg": 90, "width_deg": 5}
        >>> load_plan({"gnbs": [{"id": "g0", "beams": [beam]}]}).beams
        {'g0': (Beam(direction_deg=90.0, width_deg=5.0),)}
    """
    if not isinstance(source, str | os.PathLike):
        return plan_from_document(source, "plan")
    if suffix_of(source) in (".csv", ".tsv"):
        return _from_table(read_table(source, BEAM_ROWS))
    return plan_from_document(
        read_json(source, advice="leave the marginals out"), os.fspath(source)
    )


def save_plan(plan: Plan, path: PathLike, *, network: Network | None = None) -> None:
    """Write a plan in the format that the suffix names: `.json`, `.csv` or `.geojson`.

    Args:
        plan: the plan. Only JSON keeps more than its beams.
        path: where to write, whole or not at all.
        network: gives the gNBs' positions. GeoJSON needs it, and a table then includes them.

    Raises:
        InputError: not a plan, GeoJSON with no network, or a gNB that is not in the network.
        OutputError: another suffix, or a place that cannot be written.

    Examples:
        >>> save_plan(Plan(beams={"g0": (Beam(90, 5),)}), "plan.csv")
        >>> load_plan("plan.csv").beams
        {'g0': (Beam(direction_deg=90.0, width_deg=5.0),)}
    """
    if not isinstance(plan, Plan):
        raise InputError("plan must be a Plan; save_schedule writes a Schedule")
    check_plan_output(path)
    if network is not None:
        check_outputs([path], network.sources)
    if suffix_of(path) == ".csv":
        write_plan_table(plan, path, network)
    elif suffix_of(path) != ".geojson":
        write_json(path, plan.to_dict())
    elif network is None:
        raise InputError(f"{path}: GeoJSON needs the gNBs' positions; pass the network")
    else:
        write_plan_geojson(plan, path, network)


def check_plan_output(path: PathLike) -> None:
    """Raise `OutputError` unless a name ends in `.json`, `.csv`, `.geojson` or no suffix (JSON)."""
    if suffix_of(path) not in ("", ".json", ".csv", ".geojson"):
        raise OutputError(f"{path}: a plan is written as .json, .csv or .geojson; use one of those")


def _from_table(rows: Records) -> Plan:
    """Build a plan from CSV rows. A row with neither direction nor width is a silent gNB."""
    cells = zip(rows.column("direction_deg"), rows.column("width_deg"), strict=True)
    emitting = rows.only([row for row, pair in enumerate(cells) if not all(map(is_blank, pair))])
    beams: dict[str, list[Beam]] = {name: [] for name in rows.ids()}
    for name, beam in zip(emitting.ids(), _read_beams(emitting), strict=True):
        beams[name].append(beam)
    return Plan(beams={name: tuple(listed) for name, listed in beams.items()})


def plan_from_document(document: object, where: str) -> Plan:
    """Build a plan from parsed JSON. An invalid optional part is dropped with a warning."""
    entries, unknown = split_known_keys(document, _KEYS, where)
    if "slots" in unknown and "gnbs" not in entries:
        raise InputError(f"{where}: this is a schedule, not a plan; `load_schedule` reads it")
    check_format(entries.get("format", PLAN_FORMAT), PLAN_FORMAT, where)
    if "features" in unknown and "gnbs" not in entries:
        raise InputError(f"{where}: GeoJSON plans are for maps; read the .json or .csv plan")
    if "zones" in unknown and not has_beams(entries.get("gnbs")):
        raise InputError(f"{where}: this is a network, not a plan")
    if "gnbs" not in entries:
        for key in unknown:
            if closest_key(key, ["slots"]):
                raise InputError(f"{where}: unknown key {quoted(key)}; did you mean 'slots'?")
        slip = next((key for key in unknown if closest_key(key, ["gnbs"])), None)
        hint = f"; did you mean it by {quoted(slip)}?" if slip else ""
        raise InputError(f"{where}: 'gnbs' is missing{hint}")
    gnbs = records_from_objects(_null_as_silent(entries["gnbs"]), PLANNED_GNBS, f"{where}: gnbs")
    ids = gnbs.unique_ids()
    plan = Plan(beams=dict(zip(ids, _read_configurations(gnbs), strict=True)))

    try:
        plan = dataclasses.replace(plan, marginals=_read_marginals(gnbs, ids))
    except InputError as error:
        warn(f"{error}; read the plan without its marginals")
    return dataclasses.replace(plan, **read_optional_parts(entries, where, "plan"))


def read_optional_parts(entries: Mapping[str, object], where: str, noun: str) -> dict[str, Any]:
    """Return the method, settings, metrics and so on among a plan's or schedule's `entries`.

    Nothing depends on them, so an invalid one is dropped with a warning.
    """
    under_error = isinstance(metrics := entries.get("metrics"), Mapping) and "expected" in metrics
    kinds = {
        "method": str,
        "crs": str,
        "settings": dict,
        "network_settings": dict,
        "metrics": MetricsUnderError if under_error else Metrics,
        "vehicle_rates": VehicleRates,
        "inference": InferenceReport,
    }
    parts = {}
    for name in (name for name in kinds if name in entries):
        try:
            parts[name] = _validate_as(kinds[name], entries[name], f"{where}: {name}")
        except InputError as error:
            warn(f"{error}; read the {noun} without its {name}")
    if (rates := parts.pop("vehicle_rates", None)) and "metrics" in parts:
        parts["metrics"] = with_vehicle_rates(parts["metrics"], rates)
    return parts


def _null_as_silent(gnbs: object) -> object:
    """Replace `"beams": null` with an empty list in each gNB, as some languages write it so."""
    if not isinstance(gnbs, list):
        return gnbs
    return [
        {**gnb, "beams": []} if isinstance(gnb, Mapping) and gnb.get("beams", ()) is None else gnb
        for gnb in gnbs
    ]


def _validate_as(kind: Any, value: object, where: str) -> Any:
    """Convert a JSON value to the type `kind` with pydantic, or raise `InputError`.

    NaN and infinities are errors too.
    """
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind)]
        value, _ = split_known_keys(value, names, where)
    try:
        part = TypeAdapter(kind).validate_python(value)
        json.dumps(part, allow_nan=False, default=dataclasses.asdict)
    except ValidationError as error:
        raise InputError(describe_validation_error(error, where)) from None
    except (TypeError, ValueError):
        raise InputError(f"{where} holds a value that JSON cannot, such as NaN") from None
    return part


def _read_marginals(gnbs: Records, ids: tuple[str, ...]) -> Any:
    """Return the (probability, beams) pairs of each gNB that has marginals, keyed by gNB id."""
    rows = [row for row, cell in enumerate(gnbs.column("marginals")) if cell is not None]

    def states(records: Records) -> list[tuple[float, Configuration]]:
        """Return each row's probability with its beams."""
        probabilities = records.numbers("probability").tolist()
        return list(zip(probabilities, _read_configurations(records), strict=True))

    marginals: list[Marginal] = _read_nested_lists(gnbs.only(rows), "marginals", MARGINALS, states)
    return {ids[row]: marginal for row, marginal in zip(rows, marginals, strict=True)}


def _read_configurations(owners: Records) -> list[Configuration]:
    """Return the tuple of beams in each row's `beams` list."""
    return _read_nested_lists(owners, "beams", BEAMS, _read_beams)


def _read_beams(records: Records) -> list[Beam]:
    """Return one `Beam` for each row of angles."""
    angles = (records.numbers(name).tolist() for name in Beam.__match_args__)
    return list(map(Beam, *angles))


def _read_nested_lists(
    owners: Records, name: str, layout: TableLayout, convert: Callable[[Records], list[Item]]
) -> list[tuple[Item, ...]]:
    """Parse a column whose cells are lists of objects, and return a tuple of items for each row.

    All the lists are flattened and passed to `convert` at once, which is faster than row by row.
    """
    lists = owners.column(name)
    for row, cell in enumerate(lists):
        if not isinstance(cell, list | tuple):
            fault = "is missing" if cell is None else f"must be a list, [...], not {quoted(cell)}"
            owners.refuse(row, f"{name} {fault}")
    starts = [0, *itertools.accumulate(map(len, lists))]

    def place(item: int) -> str:
        """Name an item of the flattened lists by its row and position, for a message."""
        row = bisect.bisect_right(starts, item) - 1
        return f"{owners.place(row)}.{name}[{item - starts[row]}]"

    flat = list(itertools.chain.from_iterable(lists))
    items = convert(records_from_objects(flat, layout, owners.where, place))
    return [tuple(items[first:last]) for first, last in itertools.pairwise(starts)]
