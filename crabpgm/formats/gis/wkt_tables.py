"""Reads tables with a geometry in each row, as well-known text (WKT) or a shapely object."""

from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.gis.files import SourceFile
from crabpgm.formats.gis.gdal import layer_from_columns
from crabpgm.formats.gis.layer import Layer
from crabpgm.formats.limits import MAX_FEATURES
from crabpgm.formats.messages import quoted
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.dataframes import records_from_table
from crabpgm.formats.tables.files import read_table
from crabpgm.formats.tables.headers import NoHeaderError
from crabpgm.formats.tables.layouts import Column, TableLayout
from crabpgm.formats.tables.records import Records

_SHAPES = TableLayout(
    "buildings",
    (
        Column(
            "position", "A shape.", "text", pattern="wkt|(the)?geom(etry)?(wkt)?|shape|footprint"
        ),
    ),
    MAX_FEATURES,
    "export a smaller area",
    loose=True,
)


def read_wkt_table(source: SourceFile) -> Layer:
    """Read a CSV file or a workbook with a WKT geometry column into a layer."""
    try:
        return _layer_from_rows(read_table(source.path, _SHAPES, source.encoding, source.part))
    except NoHeaderError:
        raise InputError(
            f"{source.path}: not a map; buildings are read from GeoJSON, OpenStreetMap, KML, a "
            "GeoPackage, a shapefile, or a table with WKT in a column 'geometry'"
        ) from None


def read_wkt_frame(frame: Any, where: str) -> Layer:
    """Read a DataFrame with a `geometry` or `wkt` column into a layer."""
    if not any(str(name).lower() in ("geometry", "wkt") for name in frame.columns):
        raise InputError(f"{where}: a table of buildings needs their shapes in a column 'geometry'")
    return _layer_from_rows(records_from_table(frame, _SHAPES, where))


def _layer_from_rows(rows: Records) -> Layer:
    """Parse each row's geometry, and return a layer whose tags are the other columns."""
    import shapely

    def shape(cell: object) -> object:
        """Parse a cell of WKT, passing a geometry through and giving None for a blank."""
        if not isinstance(cell, str) or is_blank(cell):
            return cell or None
        try:
            return shapely.from_wkt(cell)
        except (shapely.errors.ShapelyError, NotImplementedError, ValueError):
            raise ValueError(f"must be a shape in WKT, not {quoted(cell)}") from None

    return layer_from_columns(rows.where, rows.written, rows.converted("position", shape), None)
