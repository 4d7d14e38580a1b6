"""Generates the JSON Schemas of network, plan and schedule files from the readers' definitions.

The schemas describe the files as crabpgm writes them. The readers accept more (any letter case,
numbers in quotes), and check what a schema cannot (duplicate ids, a beam too narrow for the array).
"""

import math
from typing import Any

from pydantic import TypeAdapter

from crabpgm.formats.keys import NOTE_KEYS, NOTE_MARKS
from crabpgm.formats.limits import MAX_COORDINATE_M, MAX_ID_LENGTH, MAX_PANELS
from crabpgm.formats.network import NETWORK_FORMAT
from crabpgm.formats.tables import layouts
from crabpgm.formats.tables.layouts import Column, TableLayout
from crabpgm.planning.options import MAX_SLOTS
from crabpgm.planning.plan import PLAN_FORMAT, InferenceReport
from crabpgm.planning.schedules import SCHEDULE_FORMAT
from crabpgm.radio.rates import Metrics, VehicleRates
from crabpgm.radio.settings import ChannelSettings, RadioSettings

Schema = dict[str, Any]

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_NOTES: Schema = {
    "patternProperties": {f"^([{NOTE_MARKS}]|({'|'.join(NOTE_KEYS)})$)": {}},
    "additionalProperties": False,
}


def network_schema() -> Schema:
    """Return the JSON Schema of a network file."""
    channel = _schema_of_type(ChannelSettings) | _NOTES
    channel["properties"]["paths"] = _or_file_name(_table_schema(layouts.PATHS), "table")
    coordinate = _number((-MAX_COORDINATE_M, MAX_COORDINATE_M))
    corner = {"type": "array", "items": coordinate, "minItems": 2, "maxItems": 3}
    outlines = {"type": "array", "items": {"type": "array", "items": corner, "minItems": 3}}
    buildings = _or_file_name(outlines, "map")
    buildings["anyOf"].append({"type": "object", "required": ["type"], "description": "GeoJSON."})
    return _NOTES | _file_schema(
        "crabpgm network",
        NETWORK_FORMAT,
        ["gnbs", "zones"],
        crs=_text("The projection of x and y, as PROJ reads it: EPSG:32632, for one."),
        encoding=_text("The encoding of the tables named here, if they do not mark one."),
        radio=_schema_of_type(RadioSettings) | _NOTES,
        channel=channel,
        gnbs=_or_file_name(_table_schema(layouts.GNBS) | {"minItems": 1}, "table or map"),
        zones=_or_file_name(_table_schema(layouts.ZONES), "table or map"),
        buildings=buildings,
    )


def plan_schema() -> Schema:
    """Return the JSON Schema of a plan file."""
    beams = _table_schema(layouts.BEAMS)
    marginals = _table_schema(layouts.MARGINALS, beams=beams)
    return _file_schema(
        "crabpgm plan",
        PLAN_FORMAT,
        ["gnbs"],
        **_origin_schemas("plan"),
        crs=_text("The network's projection, if it has one."),
        directions_from=_text("What direction_deg is measured from, in words."),
        gnbs=_table_schema(layouts.PLANNED_GNBS, beams=beams, marginals=marginals),
        metrics=_metrics_schema(),
        vehicle_rates=_schema_of_type(VehicleRates),
        inference=_schema_of_type(InferenceReport),
    )


def schedule_schema() -> Schema:
    """Return the JSON Schema of a schedule file."""
    zones = {"type": "array", "items": _column_schema(layouts.ZONES["id"]), "uniqueItems": True}
    slot = {
        "type": "object",
        "description": "The ids of the zones that each gNB serves in this slot, by gNB id.",
        "additionalProperties": zones,
    }
    return _file_schema(
        "crabpgm schedule",
        SCHEDULE_FORMAT,
        ["slots"],
        **_origin_schemas("schedule"),
        slots={"type": "array", "minItems": 1, "maxItems": MAX_SLOTS, "items": slot},
        metrics=_metrics_schema(),
        vehicle_rates=_schema_of_type(VehicleRates),
    )


def _origin_schemas(noun: str) -> dict[str, Schema]:
    """Return the schemas of the keys that say how a plan or a schedule was made."""
    return {
        "method": _text(f"The method that made the {noun}."),
        "settings": {"type": "object", "description": "The options that the method ran with."},
        "network_settings": {
            "type": "object",
            "description": "The radio and channel settings of the network that it was made for.",
        },
    }


def _file_schema(title: str, version: int, required: list[str], **properties: Schema) -> Schema:
    """Return the schema of a whole file, which allows format versions 1 to `version`."""
    return {
        "$schema": _DIALECT,
        "title": title,
        "type": "object",
        "required": required,
        "properties": {"format": {"enum": list(range(1, version + 1))}, **properties},
    }


def _metrics_schema() -> Schema:
    """Return the schema of a plan's metrics, with the optional keys for position error."""
    nominal = _schema_of_type(Metrics)
    further = {"position_error_m": {"type": "number"}, "draws": {"type": "integer"}}
    further |= {"expected": nominal, "spread": nominal}
    return nominal | {"properties": nominal["properties"] | further}


def _schema_of_type(kind: type) -> Schema:
    """Return pydantic's schema of a class, without the titles and text taken from its code."""
    schema = TypeAdapter(kind).json_schema()
    for part in (schema, *schema["properties"].values()):
        part.pop("title", None)
    schema.pop("description", None)
    return schema


def _table_schema(layout: TableLayout, **lists: Schema) -> Schema:
    """Return the schema of a list of objects with a layout's columns; `lists` overrides some."""
    properties = {
        column.name: {"description": column.description}
        | (lists.get(column.name) or _column_schema(column))
        for column in layout.columns
    }
    choices = [{"required": names} for names in layout.needs]
    needs = choices[0] if len(choices) == 1 else {"anyOf": choices}
    item = {"type": "object", "properties": properties, **needs}
    return {"type": "array", "maxItems": layout.limit, "items": item}


def _column_schema(column: Column) -> Schema:
    """Return the schema of one value of a column: an id, a number or a list of numbers."""
    if column.kind == "id":
        return {"type": ["string", "number"], "minLength": 1, "maxLength": MAX_ID_LENGTH}
    if column.kind == "numbers":
        return {"type": "array", "items": _number(column.bounds), "maxItems": MAX_PANELS}
    default = {} if column.default in (None, math.inf) else {"default": column.default}
    return _number(column.bounds, "integer" if column.kind == "whole" else "number") | default


def _number(bounds: tuple[float, float], kind: str = "number") -> Schema:
    """Return the schema of a number within inclusive bounds."""
    low, high = (int(bound) if bound % 1 == 0 else bound for bound in bounds)
    return {"type": kind, "minimum": low, "maximum": high}


def _text(description: str) -> Schema:
    """Return the schema of a string with this description."""
    return {"type": "string", "description": description}


def _or_file_name(schema: Schema, kind: str) -> Schema:
    """Extend a schema to also accept the name of a file that holds the same data.

    `kind` describes that file, such as "table" or "map".
    """
    return {"anyOf": [schema, _text(f"The name of a {kind}, relative to the network file.")]}
