"""Exports a plan for other programs: CSV tables for spreadsheets, and GeoJSON for maps."""

from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import Projection
from crabpgm.formats.json_files import write_json
from crabpgm.formats.messages import warn
from crabpgm.formats.tables.files import write_table
from crabpgm.planning.evaluation import PlanLike
from crabpgm.planning.plan import Plan, is_tilted
from crabpgm.planning.zones import evaluate_zones
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_SECTOR_SHARE_OF_RANGE = 0.25
_ARC = np.linspace(-0.5, 0.5, 7)


def write_plan_table(plan: Plan, path: PathLike, network: Network | None) -> None:
    """Write a plan as CSV, with a row for each beam and a blank-beam row for each silent gNB."""
    rows = _beam_rows(plan, network, _projection(network))
    header = list(rows[0]) if rows else ["id", "direction_deg", "width_deg"]
    write_table(path, header, (list(row.values()) for row in rows))


def write_plan_geojson(plan: Plan, path: PathLike, network: Network) -> None:
    """Write a plan as GeoJSON, with a point for each gNB and a sector polygon for each beam."""
    projection = _projection(network)
    if projection is None:
        warn(
            f"{path}: the network has no lat and lon and no crs, so the coordinates are its own "
            "x and y in metres, and will not line up with a world map"
        )

    def on_map(xy: Floats) -> Any:
        """Return positions as rounded lists: in degrees, or in metres without a projection."""
        return (xy.round(3) if projection is None else projection.to_lon_lat(xy).round(8)).tolist()

    points = on_map(_gnb_positions(network, list(plan.beams)))
    features = [
        _feature("Point", point, {"kind": "gnb", "id": name, "beams": len(beams)})
        for (name, beams), point in zip(plan.beams.items(), points, strict=True)
    ]
    rows = [row for row in _beam_rows(plan, network, projection) if row["width_deg"] is not None]
    radius_m = _SECTOR_SHARE_OF_RANGE * network.radio.range_m
    for row, apex in zip(rows, _gnb_positions(network, [row["id"] for row in rows]), strict=True):
        turn = np.radians(row["direction_deg"] + row["width_deg"] * _ARC)
        arc = apex + radius_m * np.column_stack([np.cos(turn), np.sin(turn)])
        ring = on_map(np.vstack([apex, arc, apex]))
        features.append(_feature("Polygon", [ring], {"kind": "beam", **row}))
    write_json(path, {"type": "FeatureCollection", "features": features})


def write_zone_table(network: Network, plan: PlanLike, path: PathLike) -> None:
    """Write the result of `evaluate_zones` as CSV, adding `lon` and `lat` where they are known."""
    columns = evaluate_zones(network, plan)
    if projection := _projection(network):
        columns["lon"], columns["lat"] = projection.to_lon_lat(network.zone_xy).round(8).T
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    blanked = ([None if cell != cell else cell for cell in row] for row in rows)
    write_table(path, list(columns), blanked)


def _projection(network: Network | None) -> Projection | None:
    """Return the network's map projection, or None if it has none."""
    return Projection(network.crs) if network is not None and network.crs else None


def _feature(kind: str, coordinates: object, properties: dict[str, Any]) -> dict[str, Any]:
    """Return a GeoJSON feature whose geometry has the type `kind`."""
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def _beam_rows(
    plan: Plan, network: Network | None, projection: Projection | None
) -> list[dict[str, Any]]:
    """Return a table row for each beam or silent gNB: its angles, and its position if known."""
    bare = Plan(beams=plan.beams)
    spatial = is_tilted(bare) or (network is not None and network.radio.spatial)
    level = {"direction_deg": 0, "width_deg": 0} | ({"elevation_deg": 0} if spatial else {})
    rows: list[dict[str, Any]] = [
        {"id": gnb["id"], **level, **beam}
        for gnb in bare.to_dict()["gnbs"]
        for beam in gnb["beams"] or [dict.fromkeys(level)]
    ]
    columns: dict[str, Any] = {}
    if network is not None:
        xy = _gnb_positions(network, [row["id"] for row in rows])
        if projection is None:
            columns["x"], columns["y"] = xy.T.tolist()
        else:
            columns["lon"], columns["lat"] = projection.to_lon_lat(xy).round(8).T.tolist()
            directions_deg = np.array([row["direction_deg"] or 0 for row in rows], np.float64)
            azimuths_deg = projection.azimuths_deg(xy, directions_deg).round(2) % 360
            columns["azimuth_from_north_deg"] = [
                None if row["direction_deg"] is None else azimuth
                for row, azimuth in zip(rows, azimuths_deg.tolist(), strict=True)
            ]
    crs = projection.crs if projection else plan.crs
    origin = f"grid east of {crs}, counter-clockwise" if crs else "the x axis, counter-clockwise"
    for number, row in enumerate(rows):
        row.update({name: column[number] for name, column in columns.items()})
        row["directions_from"] = origin
    return rows


def _gnb_positions(network: Network, ids: list[str]) -> Floats:
    """Return the x and y of the gNBs with these ids, or raise `InputError` if one is unknown."""
    position = {name: gnb for gnb, name in enumerate(network.gnb_ids)}
    for name in ids:
        if name not in position:
            raise InputError(f"gNB {name!r} of the plan is not in the network")
    return network.gnb_xy[[position[name] for name in ids]]
