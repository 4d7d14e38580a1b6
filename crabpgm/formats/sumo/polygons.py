"""Reads the buildings of a SUMO polygon file into the plane of a road network."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.gis.outlines import read_outlines, sized_in_degrees
from crabpgm.formats.gis.projection import Projection, check_near_network, distance_to_box_m
from crabpgm.formats.limits import MAX_CORNERS, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.sumo.location import SumoLocation, is_true, parse_points
from crabpgm.formats.xml_files import END, XmlElement, XmlFileKind, read_elements
from crabpgm.radio.buildings import Buildings
from crabpgm.support.arrays import Bools, Floats
from crabpgm.support.writing import PathLike

_POLYGONS = XmlFileKind(
    "a SUMO polygon file",
    ("additional", "additionals", "add", "shapes", "polygons", "polys", "pois"),
)
_FAR_M = 5000.0

Transform = Callable[[Floats], Floats]


class RoadNetwork(NamedTuple):
    """The georeferencing and gNB positions of the road network that polygons must line up with."""

    location: SumoLocation | None
    projection: Projection | None
    gnb_xy: Floats


class _SumoPolygon(NamedTuple):
    """A `poly` element, with its tags and the `location` element that applies to it."""

    element: XmlElement
    tags: dict[str, str]
    """The polygon's height, and the map's own tags, which `polyconvert --all-attributes` keeps."""
    location: SumoLocation | None


def read_buildings(
    path: PathLike,
    roads: RoadNetwork,
    types: Collection[str],
    in_area: Callable[[Floats, Floats], Bools],
) -> Buildings:
    """Read the polygons of these types, or their subtypes, as buildings in the roads' plane.

    `in_area` takes low and high corners, and says which bounding boxes to keep.
    """
    seen: Counter[str] = Counter()
    prefixes = tuple(f"{name.lower()}." for name in types)
    features = []
    corners = found = 0
    transform_of, transform = None, None
    for element, tags, location in _polygons(path):
        kind, at = element.attributes.get("type", ""), f"{path}, line {element.line}"
        seen[kind] += 1
        if not f"{kind.strip().lower()}.".startswith(prefixes):
            continue
        outline = parse_points(element, "shape", path)
        if len(outline) < 3:
            continue
        found += 1
        if _in_degrees(element, outline):
            outline = _projected(outline, roads, at)
        elif location is not None:
            if location is not transform_of:
                transform_of = location
                transform = _transform_to_roads(location, roads, outline, at)
            outline = transform(outline) if transform else outline
        if in_area(outline.min(axis=0)[None], outline.max(axis=0)[None])[0]:
            features.append(Feature(at, _osm_tags(kind, tags, prefixes), [], [[outline.tolist()]]))
            corners += len(outline)
            check_count(str(path), corners, MAX_CORNERS, "corners", "give a --bbox")
    buildings = read_outlines(Layer(str(path), features), str(path)).buildings
    if not found:
        others = ", ".join(quoted(kind) for kind, _ in seen.most_common(5)) or "none"
        warn(f"{path}: no polygon is a building (types found: {others}); see --building-type")
    elif not features:
        warn(f"{path}: none of its {found} buildings lies in --bbox")
    elif (
        len(buildings)
        and (distance_m := distance_to_box_m(buildings.corners, roads.gnb_xy)) > _FAR_M
    ):
        warn(
            f"{path}: the nearest building is {distance_m / 1000:,.0f} km from the traffic "
            "lights; was it made for another road network?"
        )
    return buildings


def _osm_tags(kind: str, tags: dict[str, str], prefixes: tuple[str, ...]) -> dict[str, str]:
    """Return a polygon's tags with the `building` that its type, such as `building.roof`, implies.

    A subtype that the user asked for by name blocks, whatever it is. `kind` is the polygon's type,
    and `prefixes` are the types that the user asked for, each ending in a dot.
    """
    family, _, subtype = kind.strip().lower().partition(".")
    if subtype and f"{family}.{subtype}." in prefixes:
        return tags | {"building": "yes"}
    if "building:part" in tags:
        return tags
    return {"building": subtype if subtype and family == "building" else "yes"} | tags


def _polygons(path: PathLike) -> Iterator[_SumoPolygon]:
    """Yield the polygons of a SUMO file, each with its `param` children as tags."""
    location, polygon = None, None
    for element in read_elements(path, _POLYGONS, {"location", "poly", END + "poly", "param"}):
        if element.tag == "location":
            location = SumoLocation.from_element(element, path)
        elif element.tag == "poly":
            height = element.attributes.get("height")
            polygon = _SumoPolygon(element, {"height": height} if height else {}, location)
        elif polygon and element.tag == "param":
            key, value = (element.attributes.get(name, "") for name in ("key", "value"))
            polygon.tags.setdefault(key, value)
        elif polygon:
            yield polygon
            polygon = None


def _transform_to_roads(
    own: SumoLocation, roads: RoadNetwork, outline: Floats, at: str
) -> Transform | None:
    """Return the function that maps polygon coordinates to the roads' plane, or None if equal.

    `own` is the polygon file's `location`, `outline` is a sample polygon by which the result is
    checked, and `at` names it in errors.
    """
    if roads.location is None:
        return None
    if own.parameter and roads.location.parameter not in ("", own.parameter):
        try:
            projection = own.projection(outline[0])
        except InputError as error:
            raise InputError(f"{at}: {str(error).split(';')[0]}") from None
        return lambda xy: _projected(projection.to_lon_lat(xy), roads, at)
    shift_m = roads.location.offset_m - own.offset_m
    # Where only one has a projection, nothing says that their offsets are from the same origin.
    shifted_m, unshifted_m = (distance_to_box_m(outline + by, roads.gnb_xy) for by in (shift_m, 0))
    if own.parameter != roads.location.parameter and shifted_m > _FAR_M + unshifted_m:
        return None
    return (lambda xy: (xy + shift_m).round(6)) if shift_m.any() else None


def _in_degrees(element: XmlElement, outline: Floats) -> bool:
    """Return whether a polygon is in degrees, by its `geo` attribute or else by its size.

    Older versions of `polyconvert --proj.plain-geo` write degrees without that attribute.
    """
    if is_true(element.attributes.get("geo")):
        return True
    return abs(outline[0, 0]) <= 180 and sized_in_degrees(Buildings.from_outlines([outline]))


def _projected(lon_lat: Floats, roads: RoadNetwork, at: str) -> Floats:
    """Project a polygon's degrees into the road network's plane.

    It raises an `InputError` that starts with `at` if there is no projection, or a point lies over
    500 km from the gNBs.
    """
    if roads.projection is None:
        raise InputError(
            f"{at}: the polygon is placed by longitude and latitude, and the road network has no "
            "projection to turn that into metres; run polyconvert with --net-file"
        )
    xy = roads.projection.to_plane(lon_lat).round(3)
    check_near_network(xy, roads.gnb_xy[0], lambda _corner: at)
    return xy
