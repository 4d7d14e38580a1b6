"""Reads OpenStreetMap's nodes, ways and relations, from its XML or a reply of the Overpass API."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.gis.projection import WGS84
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.limits import MAX_CORNERS, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.xml_files import XmlFileKind, read_elements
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
        features, corners = [], 0
        for (kind, name), element in kept.items():
            place = f"{where}: {kind} {name}"
            if "tags" in element:
                feature = Feature(place, {**element["tags"], "osm_id": f"{kind}/{name}"})
                if kind == "node" or "center" in element:
                    feature.points.append(_point(element.get("center", element)))
                if (ways := _outline_ways(element, kept)) is not None:
                    # Relations may name one long way over and over.
                    corners += sum(len(way.get("geometry") or way.get("nodes", ())) for way in ways)
                    check_count(where, corners, MAX_CORNERS, "corners", "export a smaller area")
                    _add_outlines(feature, [_way_corners(way, nodes) for way in ways])
                features.append(feature)
    except InputError:
        raise
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(
            f"{place}: not as OpenStreetMap writes it; check its lat and lon"
        ) from None
    return Layer(where, features, WGS84, is_osm=True)


def _point(element: Mapping[str, Any]) -> LonLat:
    """Return an element's longitude and latitude, raising `ValueError` if they are out of range."""
    point = float(element.get("lon", math.nan)), float(element["lat"])
    if not (abs(point[0]) <= 180 and abs(point[1]) <= 90):
        raise ValueError
    return point


def _outline_ways(
    element: Mapping[str, Any], kept: Mapping[tuple[str, str], Mapping[str, Any]]
) -> list[Mapping[str, Any]] | None:
    """Return the ways that form an element's outline, or None if it is not a way or an area."""
    if element["type"] == "way":
        return [element]
    kind = element["tags"].get("type") if element["type"] == "relation" else None
    if kind not in ("multipolygon", "building"):
        return None
    return [
        way if way.get("geometry") else kept.get(("way", str(way.get("ref"))), {})
        for way in element.get("members", ())
        if way.get("type") == "way" and way.get("role") != "part"
    ]


def _add_outlines(feature: Feature, lines: list[Line]) -> None:
    """Join ways into rings and add them to a feature, flagging it if a way or node is missing."""
    whole = [line for line in lines if line and None not in line]
    if len(whole) < max(len(lines), 1):
        feature.others.append(INCOMPLETE)
    for line in _join_into_rings(whole):
        feature.add_line(line)


def _way_corners(way: Mapping[str, Any], nodes: Mapping[str, LonLat]) -> Line:
    """Return a way's corners, from its inline geometry or by looking up its nodes."""
    if any(way.get("geometry", ())):
        return [_point(corner) if corner else None for corner in way["geometry"]]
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
