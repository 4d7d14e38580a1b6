"""Reads GeoJSON (RFC 7946), and objects with `__geo_interface__` such as GeoDataFrames."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.keys import normalised_key, split_known_keys
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.cells import is_blank, is_missing

_MEMBERS = ("type", "features", "geometry", "geometries", "coordinates", "properties", "id")
_HSTORE = re.compile(r'"((?:[^"\\]|\\.)*)"=>"((?:[^"\\]|\\.)*)"')


def is_geojson(value: object) -> bool:
    """Return whether a value is a GeoJSON object, or offers one through `__geo_interface__`."""
    if isinstance(value, Mapping):
        keys = set(map(normalised_key, value))
        return "type" in keys and bool(keys & {"features", "geometry", "geometries", "coordinates"})
    return hasattr(type(value), "__geo_interface__")


def read_geojson(value: Any, where: str) -> Layer:
    """Read a GeoJSON object, a list of them or a GeoDataFrame into a layer."""
    if isinstance(value, list | tuple):
        listed = ((f"{where}[{number}]", item) for number, item in enumerate(value))
        return read_geojson_sequence(listed, where)
    if hasattr(value, "iloc"):
        return _read_geopandas(value, where)
    value = getattr(value, "__geo_interface__", value)
    return Layer(where, list(_features(value, where)), _named_crs(value, where))


def read_geojson_sequence(items: Iterator[tuple[str, object]], where: str) -> Layer:
    """Merge (location, GeoJSON object) pairs into one layer, in one coordinate system."""
    layers = [read_geojson(item, place) for place, item in items]
    systems = {layer.crs for layer in layers} - {None}
    if len(systems) > 1:
        raise InputError(f"{where}: its features declare different coordinate systems")
    features = [feature for layer in layers for feature in layer.features]
    return Layer(where, features, next(iter(systems), None))


def make_feature(place: str, properties: Mapping[Any, Any], geometry: object) -> Feature:
    """Build a feature from its properties and its GeoJSON or shapely geometry, if it has one.

    `place` is the feature's position in its file, for messages.
    """
    feature = Feature(place, _tags(properties))
    if geometry is not None:
        _add_shape(feature, geometry)
    return feature


def _read_geopandas(frame: Any, where: str) -> Layer:
    """Read a GeoDataFrame or GeoSeries into a layer, keeping a named index as a tag."""
    rows: list[dict[Any, Any]] = [{}] * len(frame)
    if hasattr(frame, "columns"):
        index = [name for name in frame.index.names if name and name not in frame.columns]
        table = frame.drop(columns=frame.geometry.name).reset_index(index)
        rows = table.to_dict("records") or rows
    features = [
        make_feature(f"{where}[{number}]", row, shape)
        for number, (row, shape) in enumerate(zip(rows, frame.geometry, strict=True))
    ]
    return Layer(where, features, frame.crs and frame.crs.to_string())


def _named_crs(document: object, where: str) -> str | None:
    """Return the coordinate system in a `crs` member, which predates RFC 7946 but is common."""
    member = split_known_keys(document, ["crs"], where)[0].get("crs")
    for key in ("properties", "name", "code"):
        if isinstance(member, Mapping):
            member = split_known_keys(member, [key], where)[0].get(key, member)
    if type(member) is int:
        return f"EPSG:{member}"
    if not isinstance(member, str | None):
        raise InputError(f"{where}: crs must name a system, such as 'EPSG:32632'")
    return member


def _features(node: object, where: str) -> Iterator[Feature]:
    """Yield the features of a GeoJSON feature collection, feature or bare geometry."""
    members, _ = split_known_keys(node, _MEMBERS, where)
    kind = normalised_key(members.get("type"))
    if kind == "featurecollection":
        for number, child in enumerate(_require_list(members.get("features"), "features", where)):
            yield from _features(child, f"{where}: features[{number}]")
    elif kind == "feature":
        properties = members.get("properties")
        properties = dict(properties) if isinstance(properties, Mapping) else {}
        properties.setdefault("feature_id", members.get("id"))
        yield make_feature(where, properties, members.get("geometry"))
    else:
        yield make_feature(where, {}, node)


def _tags(properties: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a feature's non-blank properties, unpacking OpenStreetMap tags nested in one."""
    tags = {str(k): v for k, v in properties.items() if not (is_blank(v) or is_missing(v))}
    for key in ("tags", "other_tags", "all_tags"):
        if isinstance(packed := tags.get(key), Mapping):
            tags = {str(k): v for k, v in packed.items()} | tags
        elif isinstance(packed, str):
            tags = dict(_HSTORE.findall(packed[:10_000])) | tags
    return tags


def _add_shape(feature: Feature, shape: object) -> None:
    """Add the points, rings and lines of a GeoJSON geometry to a feature."""
    where = feature.place
    members, _ = split_known_keys(getattr(shape, "__geo_interface__", shape), _MEMBERS, where)
    kind = normalised_key(members.get("type"))
    if kind == "geometrycollection":
        for child in _require_list(members.get("geometries"), "geometries", where):
            _add_shape(feature, child)
        return
    single = kind.removeprefix("multi")
    if single not in ("point", "linestring", "linearring", "polygon"):
        raise InputError(f"{where}: not GeoJSON: its type is {quoted(members.get('type'))}")
    coordinates = _require_list(members.get("coordinates"), "coordinates", where)
    for part in [coordinates] if kind == single else coordinates:
        if isinstance(part, list | tuple) and not part:
            feature.others.append("empty shape(s)")
        elif single == "point":
            feature.points.append(part)
        elif single == "polygon":
            rings = _require_list(part, "each polygon", where)
            if filled := [ring for ring in rings if not isinstance(ring, list | tuple) or ring]:
                feature.polygons.append(filled)
            feature.others += ["empty shape(s)"] * (len(rings) - len(filled))
        else:
            feature.add_line(_require_list(part, "each line", where))


def _require_list(value: object, name: str, where: str) -> Sequence[Any]:
    """Return the GeoJSON member `name` if it is a list, and raise an error otherwise."""
    if not isinstance(value, list | tuple):
        raise InputError(f"{where}: {name} must be a list, not {quoted(value)}")
    return value
