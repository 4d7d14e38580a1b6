"""Reads GeoPackages, shapefiles and other binary layers through GDAL, with the extra `gis`."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.archives import choose_part
from crabpgm.formats.gis.geojson import make_feature
from crabpgm.formats.gis.layer import Layer
from crabpgm.formats.limits import MAX_FEATURES, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.support.extras import require
from crabpgm.support.writing import PathLike

_POINTS = ("Point",)
_OUTLINES = ("Polygon", "Surface")


def read_with_gdal(path: PathLike, part: str | None, holding: str, encoding: str | None) -> Layer:
    """Read one layer of a GeoPackage, shapefile or FlatGeobuf file through GDAL.

    That is the layer named `part`, or else the one whose geometry suits what is wanted from the
    file, `holding`: "gNBs", "zones" or "buildings". `encoding` applies to a shapefile's text.
    """
    pyogrio = require("pyogrio", "gis", f"{path}: this kind of file")
    import shapely

    file = os.path.abspath(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # GDAL remarks on suffixes and winding.
            layers = {name: str(kind) for name, kind in pyogrio.list_layers(file) if kind}
        name = _choose_layer(path, layers, part, holding)
        with warnings.catch_warnings(action="ignore"):
            meta, _, binary, columns = pyogrio.raw.read(
                file,
                layer=name,
                encoding=encoding if os.path.isdir(file) or file.lower().endswith("shp") else None,
                force_2d=True,
                datetime_as_string=True,
            )
            shapes = shapely.from_wkb(binary)
    except InputError:
        raise
    except UnboundLocalError:  # pyogrio raises this for an unreadable coordinate system.
        raise InputError(f"{path}: GDAL cannot read its coordinate system") from None
    except Exception as error:
        cause = " ".join(str(error).replace(file, str(path)).partition(";")[0].split())[:300]
        raise InputError(f"{path}: GDAL cannot read it: {cause}") from None
    where = f"{path}, layer {quoted(name)}" if len(layers) > 1 else str(path)
    crs = meta["crs"]
    if not crs or "undefined" in crs[:60].lower():
        warn(
            f"{where}: declares no coordinate system, so its numbers alone tell metres from degrees"
        )
        crs = None
    fields = {key: column.tolist() for key, column in zip(meta["fields"], columns, strict=True)}
    guessed = holding != "buildings" and not encoding and meta["encoding"].upper() != "UTF-8"
    if guessed and not all(str(cell).isascii() for column in fields.values() for cell in column):
        warn(f"{where}: read its text as {meta['encoding']}; if that is wrong, name its encoding")
    return layer_from_columns(where, fields, shapes, crs)


def layer_from_columns(
    where: str, fields: Mapping[str, Sequence[Any]], shapes: Iterable[Any], crs: str | None
) -> Layer:
    """Build a layer from the attribute columns `fields` and each row's geometry in `shapes`.

    `where` names the layer in messages.
    """
    features = []
    for row, shape in enumerate(shapes):
        check_count(where, row + 1, MAX_FEATURES, "features", "export a smaller area")
        tags = {name: column[row] for name, column in fields.items()}
        features.append(make_feature(f"{where}, feature {row + 1}", tags, shape))
    return Layer(where, features, crs)


def _choose_layer(path: PathLike, layers: dict[str, str], part: str | None, holding: str) -> str:
    """Return the name of the layer to read: `part`, or one with a suitable geometry type.

    `layers` maps each name to its geometry type. `holding` is what is wanted: "buildings" needs
    polygons, and "gNBs" or "zones" points.
    """
    if not layers:
        raise InputError(f"{path}: holds no layer with shapes")
    kinds = _OUTLINES if holding == "buildings" else _POINTS
    suited = [name for name, kind in layers.items() if any(word in kind for word in kinds)]
    mixed = [name for name, kind in layers.items() if kind == "Unknown"]
    names = list(layers) if part else suited + mixed or list(layers)
    return choose_part(str(path), names, "layer", holding, part)
