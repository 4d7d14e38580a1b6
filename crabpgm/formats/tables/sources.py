"""Reads site lists and traces from every container, and finds their columns in one way.

The containers are delimited text, workbooks, Parquet, JSON, GIS layers of points, and tables in
memory. Each becomes batches of `Records`, whose columns are matched by header (`headers.py`),
checked against the first batch (`guesses.py`) and reduced to one position a row (`positions.py`).
"""

import functools
import io
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.files import SourceFile, as_layer, read_map, unpacked
from crabpgm.formats.gis.layer import Feature, Layer
from crabpgm.formats.gis.projection import could_be_degrees, is_wgs84, reproject
from crabpgm.formats.keys import suggest_name
from crabpgm.formats.limits import MAX_FILE_BYTES
from crabpgm.formats.messages import format_counts, note, quoted, warn
from crabpgm.formats.tables.dataframes import records_from_table
from crabpgm.formats.tables.files import Table, open_table
from crabpgm.formats.tables.guesses import check_guesses
from crabpgm.formats.tables.headers import match_columns
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.overrides import ABSENT
from crabpgm.formats.tables.positions import (
    POSITION_COLUMNS,
    choose_hemispheres,
    choose_position,
    with_positions,
)
from crabpgm.formats.tables.records import Records, records_from_objects
from crabpgm.support.extras import require
from crabpgm.support.reading import first_bytes, read_bytes
from crabpgm.support.writing import PathLike

_OPENCELLID_HEADER = (
    "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"
)
"""The header that OpenCelliD leaves out of its files of one country."""
_OPENCELLID_ROW = r"(GSM|UMTS|LTE|NR|CDMA|NBIOT),\d+,\d+,\d+,\d+,-?\d*,-?[\d.]+,-?[\d.]+(,[^,]*){6}"
_WIDEST_DEG = 20
_MAST = re.compile(r"communication\w*|telecom\w*|mast|antenna")


def read_records(
    source: object,
    layout: TableLayout,
    where: str,
    batch_rows: int,
    split_table: Callable[[Table], Iterable[Records]] | None = None,
) -> Iterator[Records]:
    """Yield the rows of a `SourceFile` or of a table in memory, with their columns settled.

    Long tables come in batches of up to `batch_rows`, unless `split_table` is given to turn the
    rows of a text table or a sheet into records in another way.
    """
    choices = None
    for batch in _batches(source, layout, where, batch_rows, split_table):
        if is_first := choices is None:
            _check_named_columns(batch, layout)
            choices = check_guesses(batch)
            choices |= choose_position(batch.with_headers(choices))
            choices |= choose_hemispheres(batch.with_headers(choices))
        yield with_positions(batch.with_headers(choices or {}), explain=is_first)


def _check_named_columns(rows: Records, layout: TableLayout) -> None:
    """Raise `InputError` if a table lacks a column that the user has named."""
    for column in layout.columns if rows.count else ():
        if column.header not in (None, ABSENT) and column.name not in rows.cells:
            hint = suggest_name(column.header, rows.written)
            raise InputError(f"{rows.where}: there is no column {quoted(column.header)}; {hint}")


def _batches(
    value: Any,
    layout: TableLayout,
    where: str,
    batch_rows: int,
    split_table: Callable[[Table], Iterable[Records]] | None,
) -> Iterator[Records]:
    """Recognise a container, and yield its rows with their columns matched by header alone.

    `value` is a `SourceFile` or a table in memory. `split_table`, if given, turns a text table or a
    sheet into records in place of batches of `batch_rows`.
    """
    if isinstance(value, SourceFile):
        with unpacked(value) as source:
            path, where = source.path, str(source.path)
            head = b"" if os.path.isdir(path) else first_bytes(path)
            if head.startswith(b"PAR1"):
                yield from _parquet_batches(path, layout, batch_rows)
                return
            if (value := read_map(source)) is None:
                first_line = head.partition(b"\n")[0].decode("latin-1").strip()
                implied = _OPENCELLID_HEADER if re.fullmatch(_OPENCELLID_ROW, first_line) else None
                table = open_table(
                    path, layout, source.encoding, sheet=source.part, implied_header=implied
                )
                yield from split_table(table) if split_table else table.batches(batch_rows)
                return
        value = _json_rows(value, layout, where)
    else:
        value = as_layer(value, where)
    # A DataFrame is taken a slice at a time, since its cells become Python objects.
    rows = getattr(value, "iloc", value if hasattr(value, "slice") else None)
    if isinstance(value, Layer):
        yield _layer_records(value, layout)
    elif rows is None or len(value) <= batch_rows:
        yield records_from_table(value, layout, where)
    else:
        for start in range(0, len(value), batch_rows):
            batch = records_from_table(rows[start : start + batch_rows], layout, where)
            yield replace(batch, place=functools.partial(_place, where, "[{}]", start))


def _place(where: str, pattern: str, start: int, row: int) -> str:
    """Name a row of a batch that begins at row `start` of its table, for a message.

    `where` names the table, and `pattern` formats the row's number, as ", row {}" does.
    """
    return where + pattern.format(start + row)


def _parquet_batches(path: PathLike, layout: TableLayout, batch_rows: int) -> Iterator[Records]:
    """Yield the rows of a Parquet file, which may be gzipped, in batches of `batch_rows`."""
    arrow = require("pyarrow", "parquet", f"{path}: reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", f"{path}: reading Parquet")
    try:
        with open(path, "rb") as stream:
            zipped = stream.read(4) != b"PAR1"
            file = parquet.ParquetFile(
                io.BytesIO(read_bytes(path, MAX_FILE_BYTES)) if zipped else stream
            )
            start = 1
            for part in file.iter_batches(batch_rows, use_threads=False):
                part.validate(full=True)
                columns = dict(zip(part.schema.names, part, strict=True))
                place = functools.partial(_place, str(path), ", row {}", start)
                yield replace(records_from_table(columns, layout, str(path)), place=place)
                start += part.num_rows
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: the Parquet data is damaged or cut short: {cause}") from None


def _json_rows(value: object, layout: TableLayout, where: str) -> object:
    """Return the list of rows in a JSON document, such as the reply of a web service.

    The list may be wrapped in an object, as in {"count": 2, "cells": [...]}, or in a series of
    them. Rows whose position is nested, as in GTFS Realtime, are flattened to dotted keys.
    """
    if isinstance(value, Mapping):
        lists = [key for key, item in value.items() if _is_object_list(item)]
        if len(lists) > 1:
            names = ", ".join(lists[:5])
            raise InputError(f"{where}: holds several lists ({names}); it needs only one")
        value = value[lists[0]] if lists else value
    if not (isinstance(value, list) and _is_object_list(value)):
        return value
    if layout.is_met_by(match_columns(list({key for row in value for key in row}), layout)[0]):
        return value
    wrapped = [row for reply in value for v in reply.values() if _is_object_list(v) for row in v]
    return [dict(_flattened(row)) for row in wrapped or value]


def _is_object_list(value: object) -> bool:
    """Return whether a JSON value is a list of one or more objects."""
    return isinstance(value, list) and bool(value) and all(isinstance(v, Mapping) for v in value)


def _flattened(row: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values of nested JSON objects under dotted keys, such as `position.latitude`."""
    for key, value in row.items():
        if isinstance(value, Mapping) and len(prefix) < 100:
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _layer_records(layer: Layer, layout: TableLayout) -> Records:
    """Return a record for each feature that is a point, with its properties as the columns."""
    features = _point_features(layer)
    tags = [feature.tags for feature in features]
    if layer.is_osm:
        tags = _osm_names(features)
    position = {column.name for column in POSITION_COLUMNS}
    columns = (replace(c, header=ABSENT) if c.name in position else c for c in layout.columns)
    rows = records_from_objects(
        tags, replace(layout, columns=tuple(columns)), layer.where, lambda row: features[row].place
    )
    for row, feature in enumerate(features):
        if len(feature.points) > 1:
            rows.refuse(row, f"has {len(feature.points)} points; make a feature of each")
        if not isinstance(point := feature.points[0], list | tuple) or len(point) < 2:
            rows.refuse(row, f"a point must be [x, y], not {quoted(point)}")
    x, y = ([feature.points[0][axis] for feature in features] for axis in (0, 1))
    points = rows.with_cells(x=x, y=y).pairs("x", "y")
    if layer.crs and not is_wgs84(layer.crs, layer.where):
        points = reproject(points, layer.crs, layer.where)
    elif not (could_be_degrees(points) and (layer.crs or np.ptp(points, 0).max() < _WIDEST_DEG)):
        return rows.with_cells(x=points[:, 0].tolist(), y=points[:, 1].tolist())
    return rows.with_cells(lon=points[:, 0].tolist(), lat=points[:, 1].tolist())


def _point_features(layer: Layer) -> list[Feature]:
    """Return a layer's features that have points, or in OpenStreetMap data its masts, if any."""
    features = [feature for feature in layer.features if feature.points]
    others = Counter(
        "polygon(s)" if feature.polygons else next(iter(feature.others), "feature(s) with no shape")
        for feature in layer.features
        if not feature.points
    )
    if others and not features:
        raise InputError(f"{layer.where}: holds no point, only {format_counts(others)}")
    if others:
        (note if layer.is_osm else warn)(
            f"{layer.where}: read the points; left out {format_counts(others)}"
        )
    if layer.is_osm:
        masts = [f for f in features if any(map(_is_mast, f.tags.items()))]
        if masts and len(masts) < len(features):
            note(
                f"{layer.where}: left out {len(features) - len(masts):,} point(s) that are no mast"
            )
        return masts or features
    return features


def _is_mast(tag: tuple[Any, Any]) -> bool:
    """Return whether an OpenStreetMap (key, value) tag marks a telecommunications mast."""
    key, value = map(str, tag)
    return bool(_MAST.match(value if key in ("man_made", "tower:type") else key)) and value != "no"


def _osm_names(features: Sequence[Feature]) -> list[Any]:
    """Return an id and a height for each OpenStreetMap node.

    The ids are the first of the tags `ref`, `name` and `osm_id` that is present and unique in all.
    """
    names = [[feature.tags.get(key) for feature in features] for key in ("ref", "name", "osm_id")]
    ids = next(c for c in names if all(c) and len(set(map(str, c))) == len(c))
    return [{"id": name, "z": f.tags.get("height")} for name, f in zip(ids, features, strict=True)]
