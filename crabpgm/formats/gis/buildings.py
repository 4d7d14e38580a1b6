"""Which features of a map stand in the way of a beam, and how tall they are.

The tags are OpenStreetMap's. A layer that has none of them is taken to hold only buildings.
"""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.gis.osm import INCOMPLETE
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.limits import MAX_HEIGHT_M
from crabpgm.formats.messages import counted, format_counts, note, warn
from crabpgm.formats.tables.cells import parse_height

LEVEL_M = 3.0

_NO = ("no", "none", "false", "0", "0.0")
_GONE = (*_NO, "demolished", "destroyed", "razed", "proposed", "planned")
_NO_WALLS = ("roof", "carport", "canopy", "bridge")
_SOLID = ("tower", "water_tower", "storage_tank", "silo", "chimney", "gasometer", "lighthouse")
_THEMES = (
    *("leisure", "landuse", "natural", "place", "highway", "areahighway", "amenity", "boundary"),
    *("waterway", "water", "railway", "publictransport", "aeroway", "barrier", "tourism"),
    *("manmade", "power", "historic", "parking", "sport", "landcover", "indoor", "route"),
    *("demolishedbuilding", "razedbuilding", "proposedbuilding"),
)
"""OpenStreetMap's keys for what an area is, if it is not a building."""
_ALWAYS_OPEN = ("natural", "highway", "areahighway", "boundary", "waterway", "landcover")
_CLASSES = ("fclass", "type", "class", "kind", "category")
_OPEN_GROUND = (
    *("park", "garden", "pitch", "playground", "grass", "meadow", "forest", "square", "plaza"),
    *("water", "cemetery", "recreation_ground", "village_green", "allotments", "farmland"),
)
_HEIGHTS = [
    f"{name}{unit}"
    for name in ("height", "buildingheight", "bldgheight", "measuredheight", "relhmax", "hgt")
    for unit in ("", "m", "ft", "feet")
] + ["höhe", "hoehe", "hauteur", "altura", "estheight", "renderheight"]
_LEVELS = ("buildinglevels", "levels", "numfloors", "floors", "storeys", "stories", "buildingl")
_BY_LAYER = "with a layer below 0 and no height"

Tags = Mapping[str, Any]


class Building(NamedTuple):
    feature: Feature
    height_m: float
    """NaN if it is not known."""


def buildings_in(layer: Layer) -> list[Building]:
    """The features that block. Says what was left out."""
    tagged = [{normalised_key(k): v for k, v in feature.tags.items()} for feature in layer.features]
    marked = layer.is_osm or any(_word(tags, "building") not in ("", *_NO) for tags in tagged)
    found, shapes, areas, heights = [], Counter[str](), Counter[str](), Counter[str]()
    for feature, tags in zip(layer.features, tagged, strict=True):
        from_osm = layer.is_osm or _has_osm_id(tags)
        if reason := _why_open(tags, marked, from_osm):
            areas[reason] += bool(feature.rings)
            continue
        if INCOMPLETE in feature.others or not (marked and from_osm):
            shapes.update(feature.others + ["point(s)"] * bool(feature.points))
        elif layer.is_osm and feature.others:
            shapes[INCOMPLETE] += 1
        if feature.rings:
            found.append(Building(feature, _height_m(tags, heights)))
    _report(layer, len(found), shapes, +areas, heights)
    return found


def height_of(tags: Tags) -> float:
    """Metres, from a height or from levels, under keys in any spelling. NaN if it is not known."""
    return _height_m({normalised_key(key): value for key, value in tags.items()}, Counter())


def _report(
    layer: Layer, kept: int, shapes: Counter[str], areas: Counter[str], heights: Counter[str]
) -> None:
    where = layer.where
    if INCOMPLETE in shapes:
        fault = (
            f"{where}: {counted(shapes.pop(INCOMPLETE), 'building')} without all the nodes or ways "
            "of a closed outline; end an Overpass query with `out geom;`"
        )
        if not kept:
            raise InputError(fault)
        warn(fault)
    if shapes and not kept and not areas:
        raise InputError(
            f"{where}: holds no polygon, only {format_counts(shapes)}; export building outlines"
        )
    if shapes:
        warn(f"{where}: only polygons block; skipped {format_counts(shapes)}")
    if doubtful := areas.pop(_BY_LAYER, 0):
        warn(
            f"{where}: took {counted(doubtful, 'building')} {_BY_LAYER} to be underground; "
            "one that is not needs a height or building:levels"
        )
    if areas:
        note(f"{where}: left out what does not block: {format_counts(dict(areas.most_common()))}")
    if layer.features and not kept:
        warn(f"{where}: holds no building above the ground, so nothing blocks")
    if heights["levels"]:
        count = counted(heights["levels"], "building")
        note(f"{where}: took {LEVEL_M:g} m a level for the height of {count}")
    if heights["unreadable"]:
        count = counted(heights["unreadable"], "building")
        note(f"{where}: found no usable height for {count}; one with none blocks at any height")


def _word(tags: Tags, key: str) -> str:
    value = tags.get(key, "")
    return (
        str(value).strip().lower()
        if isinstance(value, str | bool | float) or value in (0, 1, -1)
        else "yes"
    )


def _has_osm_id(tags: Tags) -> bool:
    names = (tags.get(key) for key in ("id", "featureid"))
    return (
        "osmid" in tags
        or "osmwayid" in tags
        or any(isinstance(name, str) and re.match(r"(node|way|relation)/", name) for name in names)
    )


def _why_open(tags: Tags, marked: bool, from_osm: bool) -> str | None:
    """Why a beam passes, in words for a tally. `marked` is whether the layer tags its buildings."""
    building = _word(tags, "building")
    part = _word(tags, "buildingpart") not in ("", *_NO)
    if building in _GONE and not part:
        return f"building={building}"
    is_built = building or part or _word(tags, "manmade") in _SOLID
    if not is_built and (reason := _other_use(tags, marked, from_osm)):
        return reason
    if _is_underground(tags):
        return "underground"
    if building in _NO_WALLS or _word(tags, "buildingpart") in _NO_WALLS:
        return "without walls"
    if not building and max(_number(tags, "minheight"), _number(tags, "buildingminlevel")) > 0:
        return "overhanging"
    if (building or part) and _number(tags, "layer") < 0 and not _height_m(tags, Counter()) > 0:
        return _BY_LAYER
    return None


def _other_use(tags: Tags, marked: bool, from_osm: bool) -> str | None:
    """A school or a shop may well be a building, unless the layer's buildings say that they are."""
    for key in (*_THEMES, *_CLASSES):
        if (value := _word(tags, key)) and value not in _NO:
            is_car_park = (key, value) == ("amenity", "parking") and "multi" not in _word(
                tags, "parking"
            )
            is_open = value in _OPEN_GROUND or key in _ALWAYS_OPEN or is_car_park
            if is_open or (marked and key in _THEMES):
                return (
                    f"{key}={value[:30]}" if is_open and key not in _ALWAYS_OPEN else f"other {key}"
                )
    return "untagged" if marked and from_osm else None


def _is_underground(tags: Tags) -> bool:
    if _word(tags, "location") in ("underground", "underwater") or _word(tags, "tunnel") == "yes":
        return True
    if any(_word(tags, key) in ("yes", "true", "1") for key in ("underground", "isunderground")):
        return True
    if _word(tags, "building") == "underground":
        return True
    # A block of flats may carry the tags of its own basement.
    basement = (
        _word(tags, "parking") == "underground"
        or re.fullmatch(r"-\d+(\s*;\s*-\d+)*", _word(tags, "level"))
        or (_number(tags, "buildinglevelsunderground") > 0 and _word(tags, "buildinglevels") in _NO)
    )
    is_only_that = _word(tags, "building") in (
        "",
        "yes",
        "parking",
        "garage",
        "garages",
        "train_station",
        "transportation",
    )
    return bool(basement) and is_only_that and not _height_m(tags, Counter()) > 0


def _number(tags: Tags, key: str) -> float:
    """A tag's number, the largest if it lists several, or 0."""
    with contextlib.suppress(ValueError):
        return _largest(tags[key], key) if key in tags else 0.0
    return 0.0


def _largest(value: object, key: str) -> float:
    return max(
        parse_height(part, key)
        for part in (value.split(";") if isinstance(value, str) else [value])
    )


def _height_m(tags: Tags, counts: Counter[str]) -> float:
    """Data sets write 0 or -1 for a height that is not known."""
    unreadable = False
    for key in (*_HEIGHTS, *_LEVELS):
        if key in tags:
            try:
                size = _largest(tags[key], key)
            except ValueError:
                unreadable = True
                continue
            if key in _LEVELS and size > 0:
                size = LEVEL_M * (size + max(_number(tags, "rooflevels"), 0))
            if 0 < size <= MAX_HEIGHT_M:
                counts["levels"] += key in _LEVELS
                return size
            unreadable = True
    counts["unreadable"] += unreadable
    return math.nan
