"""Reads the placemarks of a KML file (OGC KML 2.2)."""

import re
from typing import Any
from xml.etree import ElementTree

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.gis.projection import WGS84
from crabpgm.formats.limits import MAX_FILE_BYTES
from crabpgm.formats.messages import quoted, warn
from crabpgm.support.writing import PathLike
from crabpgm.support.xml import read_tree


def read_kml(path: PathLike) -> Layer:
    """Read a KML file into a layer, with a feature for each placemark."""
    root = read_tree(path, MAX_FILE_BYTES)
    if root.find(".//NetworkLink") is not None:
        warn(f"{path}: links to other files were not followed; save their contents in this one")
    features = [
        _feature(placemark, f"{path}, line {placemark.get('line')}")
        for placemark in root.iter("Placemark")
    ]
    return Layer(str(path), features, WGS84)


def _feature(placemark: ElementTree.Element, place: str) -> Feature:
    """Convert a placemark to a feature. An altitude relative to the ground becomes its height."""
    given = {"feature_id": placemark.get("id"), "time": placemark.findtext("TimeStamp/when")}
    given |= {data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")}
    given |= {data.get("name", ""): data.text for data in placemark.iter("SimpleData")}
    if name := placemark.findtext("name"):
        given = {key: value for key, value in given.items() if key.lower() != "name"}
        given["name"] = name
    tags = {key: value.strip() for key, value in given.items() if value and value.strip()}
    feature = Feature(place, tags)
    heights = []
    rings_of: dict[ElementTree.Element, list[Any]] = {}
    for shape in placemark.iter():
        if shape.tag == "Polygon":
            shared: list[Any] = []
            rings_of |= dict.fromkeys(shape.iter("LinearRing"), shared)
        elif shape.tag in ("Point", "LinearRing", "LineString"):
            points = _points(shape.findtext("coordinates") or "", place)
            heights += [point[2] for point in points if len(point) == 3]
            if shape.tag == "LineString":
                feature.add_line(points)
            elif shape.tag == "Point":
                feature.points += points
            elif points:
                if not (rings := rings_of.get(shape, [])):
                    feature.polygons.append(rings)
                rings.append(points)
    modes = {(mode.text or "").strip() for mode in placemark.iter("altitudeMode")}
    if modes == {"relativeToGround"} and max(heights, default=0) > 0:
        tags.setdefault("height", str(max(heights)))
    return feature


def _points(text: str, place: str) -> list[list[float]]:
    """Parse the text of a KML `coordinates` element into [lon, lat] or [lon, lat, alt] lists."""
    points = []
    for written in re.sub(" ?, ?", ",", " ".join(text.split())).split():
        try:
            points.append([float(part) for part in written.split(",")])
        except ValueError:
            points.append([])
        if len(points[-1]) not in (2, 3):
            raise InputError(f"{place}: coordinates must be lon,lat, not {quoted(written)}")
    return points
