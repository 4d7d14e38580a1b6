"""Reads the placemarks of a KML file."""

import re
from xml.etree import ElementTree
from xml.parsers import expat

from crabpgm.errors import InputError
from crabpgm.formats.geography import WGS84
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.limits import MAX_DEPTH, MAX_FILE_BYTES, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.support.memory import require_memory
from crabpgm.support.reading import declared_encoding, read_text
from crabpgm.support.writing import PathLike


def read_kml(path: PathLike) -> Layer:
    root = _parse(path)
    if root.find(".//NetworkLink") is not None:
        warn(f"{path}: links to other files were not followed; save their contents in this one")
    features = [
        _feature(placemark, f"{path}, line {placemark.get('line')}")
        for placemark in root.iter("Placemark")
    ]
    return Layer(str(path), features, WGS84)


def _parse(path: PathLike) -> ElementTree.Element:
    """The tree, without the prefixes of namespaces, which many files fail to declare."""
    text = read_text(path, MAX_FILE_BYTES, declared_encoding(path)).lstrip()
    require_memory(400 * text.count("<"), f"{path}: reading it", "split it")
    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()

    opened: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        opened.append(tag.rpartition(":")[2])
        check_count(str(path), len(opened), MAX_DEPTH, "levels of nesting", "flatten it")
        builder.start(opened[-1], attributes | {"line": str(parser.CurrentLineNumber)})

    def refuse(*_declaration: object) -> None:
        raise InputError(f"{path}: declares XML entities; remove them")

    parser.StartElementHandler, parser.EntityDeclHandler = start, refuse
    parser.EndElementHandler = lambda _tag: builder.end(opened.pop())
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{path}, line {error.lineno}: not valid XML: {cause}") from None
    return builder.close()


def _feature(placemark: ElementTree.Element, place: str) -> Feature:
    given = {"feature_id": placemark.get("id")}
    given |= {data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")}
    given |= {data.get("name", ""): data.text for data in placemark.iter("SimpleData")}
    if name := placemark.findtext("name"):
        given = {key: value for key, value in given.items() if key.lower() != "name"}
        given["name"] = name
    tags = {key: value.strip() for key, value in given.items() if value and value.strip()}
    feature = Feature(place, tags)
    heights = []
    for shape in placemark.iter():
        if shape.tag in ("Point", "LinearRing", "LineString"):
            points = _points(shape.findtext("coordinates") or "", place)
            heights += [point[2] for point in points if len(point) == 3]
            if shape.tag == "LineString":
                feature.add_line(points)
            elif points:
                (feature.points.extend if shape.tag == "Point" else feature.rings.append)(points)
    modes = {(mode.text or "").strip() for mode in placemark.iter("altitudeMode")}
    if modes == {"relativeToGround"} and max(heights, default=0) > 0:
        tags.setdefault("height", str(max(heights)))
    return feature


def _points(text: str, place: str) -> list[list[float]]:
    points = []
    for written in re.sub(" ?, ?", ",", " ".join(text.split())).split():
        try:
            points.append([float(part) for part in written.split(",")])
        except ValueError:
            points.append([])
        if len(points[-1]) not in (2, 3):
            raise InputError(f"{place}: coordinates must be lon,lat, not {quoted(written)}")
    return points
