"""Declares the columns that a site list may have beyond those of a network file."""

from collections.abc import Mapping
from dataclasses import replace

from crabpgm.formats.tables.layouts import GNBS, SITE_NAMES, ZONES, Column, TableLayout

_NUMBER = r"(\d|[abc]|alpha|beta|gamma)?"
AZIMUTH = (
    rf"((sector|sec|s|antenna|ant|cell|panel){_NUMBER}){{0,2}}"
    r"(azimuths?|azimut|azimute|azi?|bearings?|boresight|hauptstrahlrichtung|方位角|азимут)"
    rf"(sector|sec|s)?{_NUMBER}(true|fromnorth)?(in)?(deg|degrees)?"
)
POINTING = (
    r"(sector|antenna|ant|cell|panel)?(direction|dir|orientation|heading|facing|\w*richtung|"
    r"orientación|orientamento|richting|方向角)(deg|degrees)?"
)
"""These may be azimuths too, or anything else."""
PART = (
    r"(sector|sec|cell|antenna|panel)(id|no|nr|num|number|name|code|index)?|ci|cid|eci|nci|pci|"
    r"band|technology|tech|rat|sektor|secteur|小区名称|扇区"
)
"""Columns by which the rows of one site differ."""

JOINT_POSITION = Column(
    "position",
    "Latitude and longitude in one cell, or a point in WKT.",
    "text",
    guessed=False,
    pattern=(
        "(site|gps|geo)?((lat|latitude)(lon|long|lng|longitude)|(lon|long|lng|longitude)"
        "(lat|latitude)|coord(s|inates?)?|position|location|point(2d)?)|gps|wkt|(the)?geom(etry)?"
    ),
)
OPPOSITE = {"lat": "south", "lon": "west"}


def _either_way(columns: tuple[Column, ...]) -> tuple[Column, ...]:
    """A list may count degrees south or west, as in Longitude (W)."""
    return tuple(
        replace(c, pattern=f"{c.pattern}({side}|{side[0]})?")
        if (side := OPPOSITE.get(c.name))
        else c
        for c in columns
    )


SITE_LIST = replace(
    GNBS,
    columns=(
        *_either_way(GNBS.columns),
        Column("site", "The site of a sector.", "text", aliases=SITE_NAMES, guessed=False),
        Column("azimuth", "Degrees clockwise from north.", "text", guessed=False, pattern=AZIMUTH),
    ),
    limit=16 * GNBS.limit,
    advice="keep a smaller area, as `crabpgm import --bbox` does",
    loose=True,
)
ZONE_LIST = replace(ZONES, columns=_either_way(ZONES.columns), loose=True)


def with_joint_position(layout: TableLayout) -> TableLayout:
    return replace(layout, columns=(*layout.columns, JOINT_POSITION))


def with_headers(layout: TableLayout, headers: Mapping[str, str]) -> TableLayout:
    """The layout in which some columns have the headers that the user names, and no others."""
    unwanted = ("x", "y") if "lat" in headers else ("lat", "lon") if "x" in headers else ()
    columns = (
        replace(column, header="?" if column.name in unwanted else headers.get(column.name))
        for column in layout.columns
    )
    return replace(layout, columns=tuple(columns))
