"""Reads OpenStreetMap's nodes, ways and relations, from XML, PBF or an Overpass API reply."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.gis.projection import WGS84
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.limits import MAX_CORNERS, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.xml_files import XmlFileKind, read_elements
from crabpgm.support.extras import require
from crabpgm.support.writing import PathLike

INCOMPLETE = "incomplete outline(s)"

_OSM = XmlFileKind("an OpenStreetMap file", ("osm",))
_PARENTS = ("node", "way", "relation", "area", "changeset")
_CHILDREN = ("tag", "nd", "member", "center", "remark")

LonLat = tuple[float, float]
Line = list[LonLat | None]
"""The corners of a way. A corner is None where the file lacks its node."""


def read_osm_xml(path: PathLike) -> Layer:
    """Read an OpenStreetMap XML file into a layer of its tagged elements."""
    return _layer_from_elements(_xml_elements(path), str(path))


def read_osm_pbf(path: PathLike) -> Layer:
    """Read an OpenStreetMap PBF file into the same layer as its XML form would give."""
    osmium = require("osmium", "gis", f"{path}: OpenStreetMap's PBF format")
    try:
        return _layer_from_elements(_pbf_elements(osmium, path), str(path))
    except RuntimeError as error:
        raise InputError(f"{path}: not a whole OpenStreetMap PBF file: {error}") from None


def read_overpass(reply: Mapping[str, Any], where: str) -> Layer:
    """Read a parsed JSON reply of the Overpass API into a layer of its tagged elements."""
    if reply.get("remark"):
        warn(f"{where}: the reply may be incomplete; the server says {quoted(reply['remark'])}")
    return _layer_from_elements(reply["elements"], where)


def _xml_elements(path: PathLike) -> Iterator[dict[str, Any]]:
    """Yield the nodes, ways and relations of an OSM XML file, shaped as in Overpass's JSON."""
    parent: dict[str, Any] = {}
    line = parent
    for tag, attributes, _ in read_elements(path, _OSM, _PARENTS + _CHILDREN):
        if tag in _PARENTS:
            yield parent
            line = parent = attributes | {"type": tag, "tags": {}, "members": []}
        elif tag == "remark":
            warn(f"{path}: the reply may be incomplete; see the server's <remark> in it")
        elif tag == "tag":
            parent.setdefault("tags", {})[attributes.get("k")] = attributes.get("v")
        elif tag == "member":
            parent.setdefault("members", []).append(line := dict(attributes))
        elif tag == "center":
            parent["center"] = attributes
        else:
            line.setdefault("nodes", []).append(attributes.get("ref"))
            line.setdefault("geometry", []).append(attributes if "lat" in attributes else None)
    yield parent


def _pbf_elements(osmium: ModuleType, path: PathLike) -> Iterator[dict[str, Any]]:
    """Yield the tagged nodes, ways and relations of a PBF file, shaped as in Overpass's JSON."""
    reader = osmium.FileProcessor(osmium.io.File(os.path.abspath(path), "pbf")).with_locations()
    for item in reader.with_filter(osmium.filter.EmptyTagFilter().enable_for(osmium.osm.NODE)):
        element = {"id": item.id, "tags": dict(item.tags), "visible": item.visible}
        if item.is_node():
            yield element | {"type": "node", "lon": item.lon, "lat": item.lat}
        elif item.is_way():
            places = (node.location for node in item.nodes)
            corners = [(at.lon, at.lat) if at.valid() else None for at in places]
            yield element | {"type": "way", "geometry": corners}
        elif item.is_relation():
            ways = [m for m in item.members if m.type == "w"]
            members = [{"type": "way", "ref": way.ref, "role": way.role} for way in ways]
            yield element | {"type": "relation", "members": members}


def _layer_from_elements(elements: Iterable[Any], where: str) -> Layer:
    """Build a layer from OSM elements, resolving the node and way references of each."""
    nodes: dict[str, LonLat] = {}
    kept: dict[tuple[str, str], dict[str, Any]] = defaultdict(dict)
    place = where
    try:
        for count, element in enumerate(elements):
            check_count(where, count, MAX_CORNERS, "elements", "export a smaller area")
            if element.get("action") == "delete" or element.get("visible") in ("false", False):
                continue
            kind, name = normalised_key(element.get("type")), str(element.get("id", f"#{count}"))
            place = f"{where}: {kind} {name[:40]}"
            if kind not in _PARENTS and (element.get("nodes") or element.get("geometry")):
                raise InputError(f"{place}: its type must be node, way or relation")
            if kind == "node" and "lat" in element:
                nodes[name] = _point(element)
            if kind == "way" or (kind in ("node", "relation") and element.get("tags")):
                # A query that recurses lists a way again, without its tags.
                kept[kind, name].update((key, value) for key, value in element.items() if value)
                kept[kind, name]["type"] = kind
        _move_building_tags(kept)
        features, corners = [], 0
        for (kind, name), element in kept.items():
            place = f"{where}: {kind} {name}"
            if "tags" in element:
                feature = Feature(place, {**element["tags"], "osm_id": f"{kind}/{name}"})
                if kind == "node" or "center" in element:
                    feature.points.append(_point(element.get("center", element)))
                if (members := _outline_ways(element, kept)) is not None:
                    # Relations may name one long way over and over.
                    corners += sum(len(w.get("geometry") or w.get("nodes", ())) for _, w in members)
                    check_count(where, corners, MAX_CORNERS, "corners", "export a smaller area")
                    _add_outlines(
                        feature, [(role, _way_corners(way, nodes)) for role, way in members]
                    )
                features.append(feature)
    except InputError:
        raise
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(
            f"{place}: not as OpenStreetMap writes it; check its lat and lon"
        ) from None
    return Layer(where, features, WGS84, is_osm=True)


def _move_building_tags(kept: Mapping[tuple[str, str], dict[str, Any]]) -> None:
    """Move the tags of a building from the outer way of its multipolygon to the multipolygon.

    Older maps tag the way, or both, and the way alone would roof the courtyards over. `kept` holds
    the file's elements by type and id, and is changed in place.
    """
    for element in kept.values():
        tags = element.get("tags", {})
        if tags.get("type") != "multipolygon" or not ("building" in tags or len(tags) == 1):
            continue
        members = element.get("members", ())
        outer = [member for member in members if member.get("role") != "inner"]
        way = kept.get(("way", str(outer[0].get("ref"))), {}) if len(outer) == 1 else {}
        if len(members) > 1 and "building" in way.get("tags", ()):
            element["tags"] = way.pop("tags") | tags


def _point(element: Mapping[str, Any]) -> LonLat:
    """Return an element's longitude and latitude, raising `ValueError` if they are out of range."""
    point = float(element.get("lon", math.nan)), float(element["lat"])
    if not (abs(point[0]) <= 180 and abs(point[1]) <= 90):
        raise ValueError
    return point


def _outline_ways(
    element: Mapping[str, Any], kept: Mapping[tuple[str, str], Mapping[str, Any]]
) -> list[tuple[object, Mapping[str, Any]]] | None:
    """Return the role and the way of each piece of an element's outline, or None if it has none.

    `kept` holds the file's other elements by type and id, for members that come without geometry.
    """
    if element["type"] == "way":
        return [("outer", element)]
    kind = element["tags"].get("type") if element["type"] == "relation" else None
    if kind not in ("multipolygon", "building"):
        return None
    return [
        (
            way.get("role"),
            way if way.get("geometry") else kept.get(("way", str(way.get("ref"))), {}),
        )
        for way in element.get("members", ())
        if way.get("type") == "way" and way.get("role") != "part"
    ]


def _add_outlines(feature: Feature, members: list[tuple[object, Line]]) -> None:
    """Join ways into closed rings, and add them to the polygons of `feature`.

    `members` holds each way's role and corners. If a way or a node is missing, the feature is
    marked `INCOMPLETE`.
    """
    missing = {str(role) for role, line in members if not line or None in line}
    if missing or not members:
        feature.others.append(INCOMPLETE)
    # A courtyard whose building is cut off must not become a building itself.
    keeps_holes = missing <= {"inner"}
    whole = [line for role, line in members if keeps_holes or role != "inner"]
    for line in _join_into_rings([line for line in whole if line and None not in line]):
        feature.add_line(line)
    if feature.polygons and feature.tags.get("type") == "multipolygon":
        feature.polygons = [[ring for [ring] in feature.polygons]]


def _way_corners(way: Mapping[str, Any], nodes: Mapping[str, LonLat]) -> Line:
    """Return a way's corners, from its inline geometry or by looking up its nodes."""
    if any(way.get("geometry", ())):
        return [
            _point(at) if at and type(at) is not tuple else at or None for at in way["geometry"]
        ]
    return [nodes.get(str(name)) for name in way.get("nodes", ())]


def _join_into_rings(lines: list[Line]) -> Iterator[Line]:
    """Join ways end to end into rings. They may come in any order and either direction."""
    ending_at: dict[LonLat | None, list[int]] = defaultdict(list)
    for number, line in enumerate(lines):
        if line[0] != line[-1]:
            ending_at[line[0]].append(number)
            ending_at[line[-1]].append(number)
    used = set()
    for first, line in enumerate(lines):
        if first in used:
            continue
        used.add(first)
        ring = list(line)
        while ring[0] != ring[-1] and ending_at[ring[-1]]:
            if (number := ending_at[ring[-1]].pop()) not in used:
                used.add(number)
                piece = lines[number]
                ring += piece[1:] if piece[0] == ring[-1] else piece[-2::-1]
        yield ring
