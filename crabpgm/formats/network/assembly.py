"""Makes a network of the records of its gNBs, zones and paths, wherever they came from."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.geography import Projection
from crabpgm.formats.keys import closest_key, normalised_key
from crabpgm.formats.limits import MAX_PANELS, check_count
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.outlines import Outlines
from crabpgm.formats.placing import Placed, place
from crabpgm.formats.tables.records import Records
from crabpgm.radio.network import GivenPaths, Network
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.support.arrays import Floats, Ints

_COUNTS = ("count", "cars", "vehiclecount", "vehiclescount", "numberofvehicles", "users")
_ABOVE_SEA = ("alt", "altitude", "altitudem", "elevation", "elevationm", "amsl")
_ELEVATIONS = ("departure_elevation_deg", "arrival_elevation_deg")
_LIKE_ELEVATION = "elev|elav|zenith|theta|tilt|^[ez]o[ad]|el(deg)?$"


class Parts(NamedTuple):
    gnbs: Records
    zones: Records
    outlines: Outlines
    radio: RadioSettings
    channel: ChannelSettings
    paths: Iterable[Records] | None = None
    crs: str | None = None


def assemble(parts: Parts, where: str, sources: Sequence[str]) -> Network:
    gnbs, zones, outlines, radio, channel, paths, crs = parts
    if not gnbs.count:
        raise InputError(f"{gnbs.where}: there is no gNB; a network needs at least one")
    in_space = radio.spatial
    _warn_of_unused_notes(gnbs, zones, in_space)
    placed = place(gnbs, zones, outlines, crs, where)
    gnb_ids, zone_ids = gnbs.unique_ids(), zones.unique_ids()
    moving = zones.has("vx_mps") or zones.has("vy_mps")
    return Network(
        gnb_ids=gnb_ids,
        zone_ids=zone_ids,
        vehicles=zones.numbers("vehicles").astype(np.int64),
        velocity_mps=zones.pairs("vx_mps", "vy_mps") if moving else None,
        gnb_z=_vertical(gnbs, "z", in_space),
        zone_z=_vertical(zones, "z", in_space),
        panels_deg=_panels(gnbs, placed),
        radio=radio,
        channel=channel,
        paths=None if paths is None else _paths(paths, gnb_ids, zone_ids, in_space),
        sources=tuple(sources),
        **placed._asdict(),
    )


def _vertical(records: Records, name: str, in_space: bool) -> Floats | None:
    """Heights or elevations, if given. In the plane they have no effect, so a fault is no error."""
    if not records.has(name):
        return None
    try:
        return records.numbers(name)
    except InputError as error:
        if in_space:
            raise
        warn(f"{error}; left out that column, which only radio.geometry '3d' uses")
        return None


def _warn_of_unused_notes(gnbs: Records, zones: Records, in_space: bool) -> None:
    """Some notes look as if they were meant to have an effect."""
    for key in zones.extras:
        if normalised_key(key) in _COUNTS and not zones.has("vehicles"):
            warn(
                f"{zones.where}: {quoted(key)} is only a note; name it 'vehicles' to have it count"
            )
    for key in gnbs.extras:
        if name := closest_key(key, RadioSettings.model_fields, 0.9):
            warn(f"{gnbs.where}: {quoted(key)} on a gNB is only a note; radio.{name} is for all")
    for table in (gnbs, zones) if in_space else ():
        for key in table.extras:
            like_height = normalised_key(key) in _ABOVE_SEA or closest_key(key, ["height"], 0.6)
            if like_height and not table.has("z"):
                warn(
                    f"{table.where}: {quoted(key)} is only a note; "
                    "if it is metres above the ground, name it 'z'"
                )


def _panels(gnbs: Records, placed: Placed) -> tuple[tuple[float, ...], ...]:
    panels = gnbs.number_lists("panels_deg") if gnbs.has("panels_deg") else []
    if any(azimuths := gnbs.column("azimuth")):
        # North is +y, but for the turn of a map's grid. No compass is good to a tenth of a degree.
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


def _paths(
    batches: Iterable[Records], gnb_ids: Sequence[str], zone_ids: Sequence[str], in_space: bool
) -> GivenPaths:
    gnbs, zones = ({name: at for at, name in enumerate(ids)} for ids in (gnb_ids, zone_ids))
    parts: dict[str, list[Any]] = {name: [] for name in GivenPaths._fields}
    tilted = set()
    for batch in batches:
        parts["gnb"].append(_positions(batch, "gnb", gnbs))
        parts["zone"].append(_positions(batch, "zone", zones))
        for name in GivenPaths._fields[2:]:
            values = (
                _vertical(batch, name, in_space) if name in _ELEVATIONS else batch.numbers(name)
            )
            parts[name].append(np.zeros(batch.count) if values is None else values)
            tilted |= set() if values is None else {name}
    level = [name for name in _ELEVATIONS if name not in tilted]
    for key in batch.extras if in_space and level else ():
        if re.search(_LIKE_ELEVATION, normalised_key(key)):
            warn(
                f"{batch.where}: {quoted(key)} is only a note; for paths that are not level, give "
                f"{' and '.join(level)}, above the horizon"
            )
    return GivenPaths(**{n: np.concatenate(part) for n, part in parts.items() if n not in level})


def _positions(paths: Records, name: str, position: Mapping[str, int]) -> Ints:
    ids = paths.ids(name)
    found = np.array([position.get(text, -1) for text in ids], np.int64)
    if (found < 0).any():
        row = int(found.argmin())
        paths.refuse(row, f"{name} {quoted(ids[row])} is not in the network")
    return found
