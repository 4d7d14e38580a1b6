"""Projects a network's gNBs, zones and buildings into one plane, in metres.

Each input may be in metres or in degrees. This module chooses the projection, and refuses or warns
of inputs that evidently use different coordinate systems.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.outlines import Outlines
from crabpgm.formats.gis.projection import (
    Projection,
    check_near_network,
    could_be_degrees,
    evidently_degrees,
)
from crabpgm.formats.messages import warn
from crabpgm.formats.tables.records import Records
from crabpgm.radio.buildings import Buildings
from crabpgm.support.arrays import Floats

_APART_M = 1000.0
_AS_DEGREES = (("x", "lon"), ("y", "lat"))
_ANOTHER_TOWN_M = 10_000.0


class Placement(NamedTuple):
    """A network's positions in one plane, in metres, and the projection of that plane if known."""

    gnb_xy: Floats
    zone_xy: Floats
    buildings: Buildings
    crs: str | None


def place_in_plane(
    gnbs: Records, zones: Records, outlines: Outlines, crs: str | None, where: str
) -> Placement:
    """Return the positions of gNBs, zones and buildings in one plane, in metres.

    Positions that are all in metres are kept. Degrees are projected to `crs`, or without one to a
    transverse Mercator centred on the gNBs. Buildings far from every gNB get a warning.
    """
    placed = _choose_plane(gnbs, zones, outlines, crs, where)
    corners = placed.buildings.corners
    if len(corners) and (gap_m := gap_between_m(corners, placed.gnb_xy)) > _ANOTHER_TOWN_M:
        warn(
            f"{outlines.place(0)}: no building is within {gap_m / 1000:,.0f} km of a gNB; are they "
            "of one place, and in one coordinate system?"
        )
    return placed


def gap_between_m(xy: Floats, other_xy: Floats) -> float:
    """Return the gap along x or y between the bounding boxes of two sets of points."""
    return float(np.maximum(xy.min(0) - other_xy.max(0), other_xy.min(0) - xy.max(0)).max())


def _choose_plane(
    gnbs: Records, zones: Records, outlines: Outlines, crs: str | None, where: str
) -> Placement:
    """Choose between the given x and y, `crs` and a local projection, and place all inputs."""
    tables = [table for table in (gnbs, zones) if table.count]
    for table in tables:
        if not (table.has("x", "y") or table.has("lat", "lon")):
            table.refuse(0, "needs a position: x and y in metres, or lat and lon")
    projection = None if crs is None else Projection(crs, f"{where}: crs")
    if projection is None and _needs_projecting(tables, outlines):
        return _place_by_degrees(gnbs, zones, outlines)

    gnb_xy, zone_xy = (_positions_in_plane(table, projection) for table in (gnbs, zones))
    _refuse_degrees(gnbs, gnb_xy, zones, zone_xy)
    buildings = outlines.buildings
    if projection is not None:
        centre_xy = _median_point(gnb_xy)
        for table, xy in ((gnbs, gnb_xy), (zones, zone_xy)):
            if not table.has("x", "y"):
                check_near_network(xy, centre_xy, table.place)
        projection.check_scale(centre_xy, f"{where}: crs")
        if outlines.in_degrees or outlines.crs:
            buildings = _project_buildings(outlines, projection, centre_xy)
    elif outlines.in_degrees:
        raise InputError(
            f"{outlines.place(0)}: the buildings are in degrees, but the gNBs are in x and y; "
            "give the gNBs and zones as lat and lon, or name the projection of x and y in crs"
        )
    return Placement(gnb_xy, zone_xy, buildings, crs)


def _needs_projecting(tables: list[Records], outlines: Outlines) -> bool:
    """Return whether a network without a `crs` must be placed by its latitudes and longitudes.

    Where the tables have both kinds of position, x and y are used unless they, or the buildings,
    are in degrees. One table in degrees and another in metres is an error.
    """
    in_degrees = [table for table in tables if table.has("lat", "lon")]
    in_metres = [table for table in tables if table.has("x", "y")]
    if len(in_degrees) == len(tables):
        return (
            len(in_metres) < len(tables)
            or outlines.in_degrees
            or evidently_degrees(np.vstack([table.pairs("x", "y") for table in tables]))
        )
    if len(in_metres) < len(tables):
        raise InputError(
            f"{in_degrees[0].where} has lat and lon, but {in_metres[0].where} has x and y; "
            "use one kind for both, or name the projection of x and y in crs"
        )
    return False


def _place_by_degrees(gnbs: Records, zones: Records, outlines: Outlines) -> Placement:
    """Project every position to a transverse Mercator centred on the gNBs."""
    projection = Projection.around(gnbs.pairs("lon", "lat"))
    gnb_xy, zone_xy = (projection.to_plane(table.pairs("lon", "lat")) for table in (gnbs, zones))
    check_near_network(gnb_xy, np.zeros(2), gnbs.place)
    check_near_network(zone_xy, np.zeros(2), zones.place)
    if len(outlines.buildings) and not (
        could_be_degrees(outlines.buildings.corners) or outlines.crs
    ):
        raise InputError(
            f"{outlines.place(0)}: the gNBs are in lat and lon, but the buildings are not; "
            "give their corners as [lon, lat], or name their projection in crs"
        )
    return Placement(
        gnb_xy, zone_xy, _project_buildings(outlines, projection, np.zeros(2)), projection.crs
    )


def _positions_in_plane(table: Records, projection: Projection | None) -> Floats:
    """Return a table's x and y if it has them, or else its projected longitudes and latitudes."""
    if projection is None or table.has("x", "y"):
        return table.pairs("x", "y")
    return projection.to_plane(table.pairs("lon", "lat"))


def _median_point(xy: Floats) -> Floats:
    """Return the median x and y of some points, tolerating those that failed to project."""
    return np.asarray(np.quantile(np.nan_to_num(xy, posinf=1e9), 0.5, axis=0, method="lower"))


def _project_buildings(outlines: Outlines, projection: Projection, centre_xy: Floats) -> Buildings:
    """Return the projected buildings, or raise if a corner lands over 500 km from `centre_xy`."""
    corners = projection.to_plane(outlines.lon_lat())
    check_near_network(corners, centre_xy, outlines.corner_place)
    return replace(outlines.buildings, corners=corners)


def _refuse_degrees(gnbs: Records, gnb_xy: Floats, zones: Records, zone_xy: Floats) -> None:
    """Raise an error if the columns x and y evidently hold degrees instead of metres.

    One table alone may be a tight cluster in metres, so it is refused only if the other table lies
    far from it. Otherwise it gets a warning.
    """
    together = evidently_degrees(np.vstack([gnb_xy, zone_xy]))
    for table, xy, other_xy in ((gnbs, gnb_xy, zone_xy), (zones, zone_xy, gnb_xy)):
        alone = evidently_degrees(xy)
        if together or (
            alone
            and len(other_xy)
            and not could_be_degrees(other_xy)
            and np.hypot(*(other_xy - xy[0]).T).min() > _APART_M
        ):
            options = (table.option("column", table.headers.get(a, a), n) for a, n in _AS_DEGREES)
            table.refuse(
                0,
                f"x and y ({xy[0, 0]:.8g}, {xy[0, 1]:.8g}) are evidently degrees, not metres; "
                "name them lon and lat" + f", or give {' '.join(options)}" * table.layout.loose,
            )
        if alone and len(np.unique(xy, axis=0)) > 2:
            warn(
                f"{table.where}: all lie within 2 m of ({xy[0, 0]:.8g}, {xy[0, 1]:.8g}); "
                "if x and y are degrees, name them lon and lat"
            )
