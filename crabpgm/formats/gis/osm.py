"""Reads OpenStreetMap's nodes, ways and relations, from its XML or a reply of the Overpass API."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.geography import WGS84
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.limits import MAX_CORNERS, check_count
from crabpgm.formats.markup import Kind, read_elements
from crabpgm.formats.messages import quoted, warn
from crabpgm.support.writing import PathLike

INCOMPLETE = "incomplete outline(s)"

_OSM = Kind("an OpenStreetMap file", ("osm",))
_PARENTS = ("node", "way", "relation", "area", "changeset")
_CHILDREN = ("tag", "nd", "member", "center", "remark")

Point = tuple[float, float]
Line = list[Point | None]
"""A corner is `None` where the file lacks its node."""


def read_osm_xml(path: PathLike) -> Layer:
    return _layer(_xml_elements(path), str(path))


def read_overpass(reply: Mapping[str, Any], where: str) -> Layer:
    if reply.get("remark"):
        warn(f"{where}: the reply may be incomplete; the server says {quoted(reply['remark'])}")
    return _layer(reply["elements"], where)


def _xml_elements(path: PathLike) -> Iterator[dict[str, Any]]:
    """The elements in the form that they have in JSON."""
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


def _layer(elements: Iterable[Any], where: str) -> Layer:
    nodes: dict[str, Point] = {}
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
                if (ways := _ways(element, kept)) is not None:
                    # Relations may name one long way over and over.
                    corners += sum(len(way.get("geometry") or way.get("nodes", ())) for way in ways)
                    check_count(where, corners, MAX_CORNERS, "corners", "export a smaller area")
                    _add_outlines(feature, [_line(way, nodes) for way in ways])
                features.append(feature)
    except InputError:
        raise
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(
            f"{place}: not as OpenStreetMap writes it; check its lat and lon"
        ) from None
    return Layer(where, features, WGS84, is_osm=True)


def _point(element: Mapping[str, Any]) -> Point:
    point = float(element.get("lon", math.nan)), float(element["lat"])
    if not (abs(point[0]) <= 180 and abs(point[1]) <= 90):
        raise ValueError
    return point


def _ways(
    element: Mapping[str, Any], kept: Mapping[tuple[str, str], Mapping[str, Any]]
) -> list[Mapping[str, Any]] | None:
    """Those that draw an element's outline. None if it is of a kind that has none."""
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
    whole = [line for line in lines if line and None not in line]
    if len(whole) < max(len(lines), 1):
        feature.others.append(INCOMPLETE)
    for line in _joined(whole):
        feature.add_line(line)


def _line(way: Mapping[str, Any], nodes: Mapping[str, Point]) -> Line:
    if any(way.get("geometry", ())):
        return [_point(corner) if corner else None for corner in way["geometry"]]
    return [nodes.get(str(name)) for name in way.get("nodes", ())]


def _joined(lines: list[Line]) -> Iterator[Line]:
    """A relation's rings may be cut into ways, in any order and either direction."""
    ending_at: dict[Point | None, list[int]] = defaultdict(list)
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
