"""Builds a `Network` from parsed tables of gNBs, zones and paths, whichever reader made them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.outlines import Outlines
from crabpgm.formats.gis.projection import Projection
from crabpgm.formats.keys import closest_key, normalised_key
from crabpgm.formats.limits import MAX_PANELS, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.network.placement import Placement, place_in_plane
from crabpgm.formats.tables.headers import service_column_hint
from crabpgm.formats.tables.records import Records
from crabpgm.radio.network import GivenPaths, Network
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.support.arrays import Floats, Ints

_COUNTS = ("count", "cars", "vehiclecount", "vehiclescount", "numberofvehicles", "users")
_ABOVE_SEA = ("alt", "altitude", "altitudem", "elevation", "elevationm", "amsl")
_ELEVATIONS = ("departure_elevation_deg", "arrival_elevation_deg")
_LIKE_ELEVATION = "elev|elav|zenith|theta|tilt|^[ez]o[ad]|el(deg)?$"


class NetworkParts(NamedTuple):
    """Everything read for one network, before its positions are projected into one plane."""

    gnbs: Records
    zones: Records
    outlines: Outlines
    radio: RadioSettings
    channel: ChannelSettings
    paths: Iterable[Records] | None = None
    crs: str | None = None


def assemble_network(parts: NetworkParts, where: str, sources: Sequence[str]) -> Network:
    """Validate and project the parsed parts of a network, and return the `Network`.

    `where` names the input in messages, and `sources` lists the files that were read.
    """
    gnbs, zones, outlines, radio, channel, paths, crs = parts
    if not gnbs.count:
        raise InputError(f"{gnbs.where}: there is no gNB; a network needs at least one")
    in_3d = radio.spatial
    _warn_of_ignored_columns(gnbs, zones, in_3d)
    placed = place_in_plane(gnbs, zones, outlines, crs, where)
    gnb_ids, zone_ids = gnbs.unique_ids(), zones.unique_ids()
    moving = zones.has("vx_mps") or zones.has("vy_mps")
    return Network(
        gnb_ids=gnb_ids,
        zone_ids=zone_ids,
        vehicles=zones.numbers("vehicles").astype(np.int64),
        velocity_mps=zones.pairs("vx_mps", "vy_mps") if moving else None,
        gnb_z=_vertical_column(gnbs, "z", in_3d),
        zone_z=_vertical_column(zones, "z", in_3d),
        demand_mbps=zones.numbers("demand_mbps") if zones.has("demand_mbps") else None,
        utility_weight=zones.numbers("utility_weight") if zones.has("utility_weight") else None,
        panels_deg=_panel_directions(gnbs, placed),
        radio=radio,
        channel=channel,
        paths=None if paths is None else _given_paths(paths, gnb_ids, zone_ids, in_3d),
        sources=tuple(sources),
        **placed._asdict(),
    )


def _vertical_column(records: Records, name: str, in_3d: bool) -> Floats | None:
    """Return a column of heights or elevation angles, or None if the table lacks it.

    Planar geometry does not use these columns, so there a bad cell only drops the column, with a
    warning. In 3D geometry it is an error.
    """
    if not records.has(name):
        return None
    try:
        return records.numbers(name)
    except InputError as error:
        if in_3d:
            raise
        warn(f"{error}; left out that column, which only radio.geometry '3d' uses")
        return None


def _warn_of_ignored_columns(gnbs: Records, zones: Records, in_3d: bool) -> None:
    """Warn of unknown columns whose names suggest a count, a priority, a setting or a height."""
    for key in zones.extras:
        if normalised_key(key) in _COUNTS and not zones.has("vehicles"):
            warn(
                f"{zones.where}: {quoted(key)} is only a note; name it 'vehicles' to have it count"
            )
        elif hint := service_column_hint(key, also=("weight",)):
            warn(f"{zones.where}: {hint}")
    for key in gnbs.extras:
        if name := closest_key(key, RadioSettings.model_fields, 0.9):
            warn(f"{gnbs.where}: {quoted(key)} on a gNB is only a note; radio.{name} is for all")
    for table in (gnbs, zones) if in_3d else ():
        for key in table.extras:
            like_height = normalised_key(key) in _ABOVE_SEA or closest_key(key, ["height"], 0.6)
            if like_height and not table.has("z"):
                warn(
                    f"{table.where}: {quoted(key)} is only a note; "
                    "if it is metres above the ground, name it 'z'"
                    + f", or give {table.option('column', str(key), 'z')}"
                    * table.layout.loose
                )


def _panel_directions(gnbs: Records, placed: Placement) -> tuple[tuple[float, ...], ...]:
    """Return each gNB's panel directions, in degrees counter-clockwise from +x, or () for none.

    They come from the column `panels_deg`, or are converted from compass bearings in `azimuth`.
    """
    panels = gnbs.number_lists("panels_deg") if gnbs.has("panels_deg") else []
    if any(azimuths := gnbs.column("azimuth")):
        # North is +y, corrected for the projection's grid convergence to a tenth of a degree.
        north_deg = np.full(gnbs.count, 90.0)
        if placed.crs:
            turn_deg = Projection(placed.crs).azimuths_deg(placed.gnb_xy, north_deg)
            north_deg += ((turn_deg + 180) % 360 - 180).round(1)
        panels = [
            tuple(round(north - azimuth, 6) % 360 for azimuth in listed)
            for north, listed in zip(north_deg.tolist(), azimuths, strict=True)
        ]
    for row, listed in enumerate(panels):
        check_count(gnbs.place(row), len(listed), MAX_PANELS, "panels", "shorten panels_deg")
    return tuple(panels) if any(panels) else ()


def _given_paths(
    batches: Iterable[Records], gnb_ids: Sequence[str], zone_ids: Sequence[str], in_3d: bool
) -> GivenPaths:
    """Concatenate batches of propagation path rows into the arrays of the `paths` channel."""
    gnbs, zones = ({name: at for at, name in enumerate(ids)} for ids in (gnb_ids, zone_ids))
    parts: dict[str, list[Any]] = {name: [] for name in GivenPaths._fields}
    tilted = set()
    for batch in batches:
        parts["gnb"].append(_endpoint_indices(batch, "gnb", gnbs))
        parts["zone"].append(_endpoint_indices(batch, "zone", zones))
        for name in GivenPaths._fields[2:]:
            values = (
                _vertical_column(batch, name, in_3d) if name in _ELEVATIONS else batch.numbers(name)
            )
            parts[name].append(np.zeros(batch.count) if values is None else values)
            tilted |= set() if values is None else {name}
    level = [name for name in _ELEVATIONS if name not in tilted]
    for key in batch.extras if in_3d and level else ():
        if re.search(_LIKE_ELEVATION, normalised_key(key)):
            warn(
                f"{batch.where}: {quoted(key)} is only a note; for paths that are not level, give "
                f"{' and '.join(level)}, above the horizon"
            )
    return GivenPaths(**{n: np.concatenate(part) for n, part in parts.items() if n not in level})


def _endpoint_indices(paths: Records, name: str, position: Mapping[str, int]) -> Ints:
    """Return the index in the network of the gNB or zone that each path names in column `name`.

    `position` maps each id to its index. An unknown id raises `InputError`.
    """
    ids = paths.ids(name)
    found = np.array([position.get(text, -1) for text in ids], np.int64)
    if (found < 0).any():
        row = int(found.argmin())
        paths.refuse(row, f"{name} {quoted(ids[row])} is not in the network")
    return found
