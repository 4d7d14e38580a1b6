"""Decides from a map feature's tags whether it blocks a beam, and how tall it is.

The tags are OpenStreetMap's. A layer with none of them is taken to hold only buildings.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Layer
from crabpgm.formats.gis.osm import INCOMPLETE
from crabpgm.formats.gis.solids import LEVEL_M, Solid
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.limits import MAX_HEIGHT_M
from crabpgm.formats.messages import counted, format_counts, note, warn
from crabpgm.formats.tables.cells import parse_height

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
"""OpenStreetMap's keys that say what an area is, if it is not a building."""
_ALWAYS_OPEN = ("natural", "highway", "areahighway", "boundary", "waterway", "landcover")
_UNDERGROUND = {
    "location": ("underground", "underwater"),
    "tunnel": ("yes",),
    "underground": ("yes", "true", "1"),
    "isunderground": ("yes", "true", "1"),
    "building": ("underground",),
}
_MAY_BE_BASEMENT = ("", "yes", "parking", "garage", "garages", "train_station", "transportation")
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


def select_buildings(layer: Layer) -> list[Solid]:
    """Return a solid for each polygon that may block beams, and report what was left out."""
    tagged = [{normalised_key(k): v for k, v in feature.tags.items()} for feature in layer.features]
    marked = layer.is_osm or any(_tag_text(tags, "building") not in ("", *_NO) for tags in tagged)
    found, shapes, areas, heights = [], Counter[str](), Counter[str](), Counter[str]()
    for feature, tags in zip(layer.features, tagged, strict=True):
        from_osm = layer.is_osm or _has_osm_id(tags)
        if reason := _reason_not_blocking(tags, marked, from_osm):
            areas[reason] += bool(feature.polygons)
            continue
        if INCOMPLETE in feature.others or not (marked and from_osm):
            shapes.update(feature.others + ["point(s)"] * bool(feature.points))
        elif layer.is_osm and feature.others:
            shapes[INCOMPLETE] += 1
        if feature.polygons:
            roof_m, base_m = _height_m(tags, heights), _base_m(tags)
            is_part = _is_part(tags) or base_m > 0
            found += [Solid(feature.place, p, roof_m, base_m, is_part) for p in feature.polygons]
    _report_selection(layer, len(found), shapes, +areas, heights)
    return found


def _report_selection(
    layer: Layer, kept: int, shapes: Counter[str], areas: Counter[str], heights: Counter[str]
) -> None:
    """Tell the user which shapes and areas of a layer were skipped, and which heights guessed.

    The counters are by kind or reason, and `kept` counts the buildings found. With none, and only
    incomplete outlines or other shapes than polygons, it raises `InputError`.
    """
    where = layer.where
    if INCOMPLETE in shapes:
        fault = (
            f"{where}: {counted(shapes.pop(INCOMPLETE), 'building')} without all the nodes or ways "
            "of a closed outline; take a larger extract, or end an Overpass query with `out geom;`"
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


def _tag_text(tags: Tags, key: str) -> str:
    """Return a tag's value as lower-case text: "" if it is absent, "yes" for other objects."""
    value = tags.get(key, "")
    return (
        str(value).strip().lower()
        if isinstance(value, str | bool | float) or value in (0, 1, -1)
        else "yes"
    )


def _has_osm_id(tags: Tags) -> bool:
    """Return whether a feature's tags show that it was exported from OpenStreetMap."""
    names = (tags.get(key) for key in ("id", "featureid"))
    return (
        "osmid" in tags
        or "osmwayid" in tags
        or any(isinstance(name, str) and re.match(r"(node|way|relation)/", name) for name in names)
    )


def _reason_not_blocking(tags: Tags, marked: bool, from_osm: bool) -> str | None:
    """Return a short reason why a feature does not block beams, or None if it blocks.

    `marked` says whether the layer tags its buildings with `building`. `from_osm` says that the
    feature comes from OpenStreetMap.
    """
    building = _tag_text(tags, "building")
    part = _is_part(tags)
    if building in _GONE and not part:
        return f"building={building}"
    is_built = building or part or _tag_text(tags, "manmade") in _SOLID
    if not is_built and (reason := _non_building_use(tags, marked, from_osm)):
        return reason
    if _is_underground(tags):
        return "underground"
    if building in _NO_WALLS or _tag_text(tags, "buildingpart") in _NO_WALLS:
        return "without walls"
    if (building or part) and _tag_number(tags, "layer") < 0 and not _height_m(tags, Counter()) > 0:
        return _BY_LAYER
    return None


def _is_part(tags: Tags) -> bool:
    """Return whether a feature's tags mark it as a `building:part`."""
    return _tag_text(tags, "buildingpart") not in ("", *_NO)


def _base_m(tags: Tags) -> float:
    """Return the height of a raised part's underside. A whole building stands on the ground."""
    if "building" in tags:
        return 0.0
    return max(_tag_number(tags, "minheight") or LEVEL_M * _tag_number(tags, "buildingminlevel"), 0)


def _non_building_use(tags: Tags, marked: bool, from_osm: bool) -> str | None:
    """Return what a feature without a building tag is, such as a park, or None if it may block.

    A school or a shop counts as a building, unless the layer tags its buildings as such.

    `marked` says that it does, and `from_osm` that the layer comes from OpenStreetMap.
    """
    for key in (*_THEMES, *_CLASSES):
        if (value := _tag_text(tags, key)) and value not in _NO:
            is_multi_storey = "multi" in _tag_text(tags, "parking")
            is_car_park = (key, value) == ("amenity", "parking") and not is_multi_storey
            is_open = value in _OPEN_GROUND or key in _ALWAYS_OPEN or is_car_park
            if is_open or (marked and key in _THEMES):
                return (
                    f"{key}={value[:30]}" if is_open and key not in _ALWAYS_OPEN else f"other {key}"
                )
    return "untagged" if marked and from_osm else None


def _is_underground(tags: Tags) -> bool:
    """Return whether a feature's tags place the whole of it below the ground."""
    if any(_tag_text(tags, key) in values for key, values in _UNDERGROUND.items()):
        return True
    no_levels_above = _tag_text(tags, "buildinglevels") in _NO
    basement = (
        _tag_text(tags, "parking") == "underground"
        or re.fullmatch(r"-\d+(\s*;\s*-\d+)*", _tag_text(tags, "level"))
        or (no_levels_above and _tag_number(tags, "buildinglevelsunderground") > 0)
    )
    # A block of flats may carry the tags of its own basement.
    is_only_that = _tag_text(tags, "building") in _MAY_BE_BASEMENT
    return bool(basement) and is_only_that and not _height_m(tags, Counter()) > 0


def _tag_number(tags: Tags, key: str) -> float:
    """Return a tag's numeric value, the largest if it lists several, or 0 if it has none."""
    try:
        return _largest_length(tags[key], key) if key in tags else 0.0
    except ValueError:
        return 0.0


def _largest_length(value: object, key: str) -> float:
    """Return the largest of a tag's semicolon-separated lengths, in metres.

    The lengths are in feet if the tag's `key` ends in "ft" or "feet".
    """
    unit = "ft" if key.endswith(("ft", "feet")) else ""
    lengths = value.split(";") if isinstance(value, str) else [value]
    return max(parse_height(length, unit) for length in lengths)


def _height_m(tags: Tags, counts: Counter[str]) -> float:
    """Return the height in metres that normalised tags give, or NaN, and update `counts`.

    A height includes the roof, and comes before levels, which do not. Data sets write 0 or -1 for a
    height that is not known. `counts` tallies the heights that were estimated from levels, and
    those that were unreadable.
    """
    unreadable = False
    for key in (*_HEIGHTS, *_LEVELS):
        if key in tags:
            try:
                size = _largest_length(tags[key], key)
            except ValueError:
                unreadable = True
                continue
            if key in _LEVELS and size > 0:
                attic_m = LEVEL_M * _tag_number(tags, "rooflevels")
                size = LEVEL_M * size + max(_tag_number(tags, "roofheight") or attic_m, 0)
            if 0 < size <= MAX_HEIGHT_M:
                counts["levels"] += key in _LEVELS
                return size
            unreadable = True
    counts["unreadable"] += unreadable
    return math.nan
