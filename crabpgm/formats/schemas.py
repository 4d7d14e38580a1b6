"""JSON Schemas of the network and plan files, made from the definitions that the readers use.

They describe the files as crabpgm writes them. The readers take more (any letter case, numbers in
quotes), and check what a schema cannot (duplicate ids, a beam too narrow for the array).
"""

from typing import Any

from pydantic import TypeAdapter

from crabpgm.formats.keys import NOTE_KEYS, NOTE_MARKS
from crabpgm.formats.limits import MAX_COORDINATE_M, MAX_ID_LENGTH, MAX_PANELS
from crabpgm.formats.network import NETWORK_FORMAT
from crabpgm.formats.tables import layouts
from crabpgm.formats.tables.layouts import Column, TableLayout
from crabpgm.planning.plan import PLAN_FORMAT, InferenceReport
from crabpgm.radio.rates import Metrics
from crabpgm.radio.settings import ChannelSettings, RadioSettings

Schema = dict[str, Any]

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_NOTES: Schema = {
    "patternProperties": {f"^([{NOTE_MARKS}]|({'|'.join(NOTE_KEYS)})$)": {}},
    "additionalProperties": False,
}


def network_schema() -> Schema:
    channel = _of_type(ChannelSettings) | _NOTES
    channel["properties"]["paths"] = _or_file(_list_of(layouts.PATHS), "table")
    coordinate = _number((-MAX_COORDINATE_M, MAX_COORDINATE_M))
    corner = {"type": "array", "items": coordinate, "minItems": 2, "maxItems": 3}
    outlines = {"type": "array", "items": {"type": "array", "items": corner, "minItems": 3}}
    buildings = _or_file(outlines, "map")
    buildings["anyOf"].append({"type": "object", "required": ["type"], "description": "GeoJSON."})
    return _NOTES | _document(
        "crabpgm network",
        NETWORK_FORMAT,
        ["gnbs", "zones"],
        crs=_text("The projection of x and y, as PROJ reads it: EPSG:32632, for one."),
        encoding=_text("The encoding of the tables named here, if they do not mark one."),
        radio=_of_type(RadioSettings) | _NOTES,
        channel=channel,
        gnbs=_or_file(_list_of(layouts.GNBS) | {"minItems": 1}, "table or map"),
        zones=_or_file(_list_of(layouts.ZONES), "table or map"),
        buildings=buildings,
    )


def plan_schema() -> Schema:
    beams = _list_of(layouts.BEAMS)
    marginals = _list_of(layouts.MARGINALS, beams=beams)
    return _document(
        "crabpgm plan",
        PLAN_FORMAT,
        ["gnbs"],
        method=_text("The method that made the plan."),
        settings={"type": "object", "description": "The options that the method ran with."},
        crs=_text("The network's projection, if it has one."),
        directions_from=_text("What direction_deg is measured from, in words."),
        gnbs=_list_of(layouts.PLANNED_GNBS, beams=beams, marginals=marginals),
        metrics=_metrics(),
        inference=_of_type(InferenceReport),
    )


def _document(title: str, version: int, required: list[str], **properties: Schema) -> Schema:
    return {
        "$schema": _DIALECT,
        "title": title,
        "type": "object",
        "required": required,
        "properties": {"format": {"enum": list(range(1, version + 1))}, **properties},
    }


def _metrics() -> Schema:
    """A plan made for a position error has the further keys."""
    nominal = _of_type(Metrics)
    further = {"position_error_m": {"type": "number"}, "draws": {"type": "integer"}}
    further |= {"expected": nominal, "spread": nominal}
    return nominal | {"properties": nominal["properties"] | further}


def _of_type(kind: type) -> Schema:
    """pydantic's schema, without the titles and texts that it takes from names in the code."""
    schema = TypeAdapter(kind).json_schema()
    for part in (schema, *schema["properties"].values()):
        part.pop("title", None)
    schema.pop("description", None)
    return schema


def _list_of(layout: TableLayout, **lists: Schema) -> Schema:
    properties = {
        column.name: {"description": column.description} | (lists.get(column.name) or _cell(column))
        for column in layout.columns
    }
    choices = [{"required": names} for names in layout.needs]
    needs = choices[0] if len(choices) == 1 else {"anyOf": choices}
    item = {"type": "object", "properties": properties, **needs}
    return {"type": "array", "maxItems": layout.limit, "items": item}


def _cell(column: Column) -> Schema:
    if column.kind == "id":
        return {"type": ["string", "number"], "minLength": 1, "maxLength": MAX_ID_LENGTH}
    if column.kind == "numbers":
        return {"type": "array", "items": _number(column.bounds), "maxItems": MAX_PANELS}
    default = {} if column.default is None else {"default": column.default}
    return _number(column.bounds, "integer" if column.kind == "whole" else "number") | default


def _number(bounds: tuple[float, float], kind: str = "number") -> Schema:
    low, high = (int(bound) if bound % 1 == 0 else bound for bound in bounds)
    return {"type": kind, "minimum": low, "maximum": high}


def _text(description: str) -> Schema:
    return {"type": "string", "description": description}


def _or_file(schema: Schema, kind: str) -> Schema:
    return {"anyOf": [schema, _text(f"The name of a {kind}, relative to the network file.")]}
