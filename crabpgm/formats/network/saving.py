"""Writes a network file, in the oldest format version that can hold the network."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from crabpgm.errors import OutputError
from crabpgm.formats.json_files import write_json
from crabpgm.formats.tables.files import write_table
from crabpgm.formats.tables.layouts import ZONES
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.network import Network, require_network
from crabpgm.support.writing import PathLike, check_outputs, suffix_of

NETWORK_FORMAT = 3
"""The newest network file format. A network is written in the oldest that holds all of it."""

_FORMAT_2_KEYS = {"geometry", "elevations_deg", "coherent"}
_FORMAT_3_KEYS = {"sidelobe_floor_db", "tracking_overhead", "demand_mbps", "utility_weight"}

_LOWEST_ROOF_M = 1e-9
"""A roof at 0 m is saved as this height, because map readers take 0 to mean unknown."""


def save_network(
    network: Network, path: PathLike, *, gnb_notes: Mapping[str, Sequence[str]] | None = None
) -> None:
    """Write a network as a file that `load_network` reads back unchanged.

    Only if there are more paths than a network file may hold do they go in a table beside it,
    `NAME.paths.csv`.

    Args:
        network: The network.
        path: The JSON file, which is gzipped if its name ends in `.gz`.
        gnb_notes: Keys to add to the gNBs, each with a value for every gNB.

    Returns:
        Nothing.

    Raises:
        InputError: `network` is not a network.
        OutputError: The file cannot be written. An older one of that name is left as it was.

    Examples:
        >>> import tempfile
        >>> from crabpgm import load_network
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_network(Network.from_tables([[0, 0]], [[50, 0]]), f"{folder}/network.json")
        ...     load_network(f"{folder}/network.json")
        <Network: 1 gNBs, 1 vehicles in 1 zones, 0 buildings>
    """
    require_network(network)
    x, y = network.gnb_xy.T
    gnbs = _objects_from_columns(id=network.gnb_ids, x=x, y=y, z=network.gnb_z)
    for key, notes in (gnb_notes or {}).items():
        for gnb, note in zip(gnbs, notes, strict=True):
            gnb.setdefault(key, note)
    for gnb, azimuths in zip(gnbs, network.panels_deg, strict=False):
        gnb.update({"panels_deg": azimuths} if azimuths else {})
    radio, channel = network.radio.model_dump(), network.channel.model_dump()
    document = {
        "format": _oldest_format(network),
        "crs": network.crs,
        "radio": radio,
        "channel": channel | _saved_paths(network, Path(path)),
        "gnbs": gnbs,
        "zones": _zone_objects(network),
        "buildings": _saved_buildings(network.buildings),
    }
    write_json(path, {key: value for key, value in document.items() if value is not None})


def _oldest_format(network: Network) -> int:
    """Return the oldest file format whose readers would neither misread nor reject the network."""
    keys = {*network.radio.model_dump(), *network.channel.model_dump(), *_service_columns(network)}
    if network.radio.rate == "cqi-256" or keys & _FORMAT_3_KEYS:
        return 3
    # Older readers roof over a courtyard, which changes a score only where rays pass over roofs.
    holes, height = network.buildings.courtyard, network.buildings.height
    roofs_matter = network.radio.spatial and holes is not None
    if roofs_matter and height is not None and np.isfinite(height[holes]).any():
        return 3
    return 2 if keys & _FORMAT_2_KEYS else 1


def _service_columns(network: Network) -> dict[str, Any]:
    """Return the zones' columns of demands and of weights, each only if some zone has one."""
    columns: dict[str, Any] = {}
    demand_mbps = network.zone_demands_mbps
    if np.isfinite(demand_mbps).any():
        columns["demand_mbps"] = [None if d == np.inf else d for d in demand_mbps.tolist()]
    if (network.zone_weights != 1).any():
        columns["utility_weight"] = network.zone_weights
    return columns


def check_network_output(path: PathLike) -> None:
    """Raise `OutputError` for a name such as `.csv`, since networks are only written as JSON."""
    if suffix_of(path) in (".csv", ".geojson", ".xml"):
        raise OutputError(f"{path}: a network is written as JSON; name it .json")


def _zone_objects(network: Network) -> list[dict[str, Any]]:
    """Return the zones as JSON objects, without the columns that hold only defaults."""
    columns: dict[str, Any] = dict(zip("xy", network.zone_xy.T, strict=True))
    columns["z"] = network.zone_z
    if (network.vehicles != 1).any():
        columns["vehicles"] = network.vehicles
    if network.velocity_mps is not None:
        columns["vx_mps"], columns["vy_mps"] = network.velocity_mps.T
    return _objects_from_columns(id=network.zone_ids, **columns, **_service_columns(network))


def _saved_buildings(buildings: Buildings) -> object:
    """Return the buildings as JSON: lists of corners, or GeoJSON if any has a height or a hole."""
    if (buildings.height is None and buildings.courtyard is None) or not len(buildings):
        return [outline.tolist() for outline in buildings.outlines()] or None
    features = [
        {
            "type": "Feature",
            "properties": {"height": max(height, _LOWEST_ROOF_M)} if np.isfinite(height) else {},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[*ring.tolist(), ring[0].tolist()] for ring in rings],
            },
        }
        for rings, height in zip(buildings.polygons(), buildings.roofs_m.tolist(), strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def _saved_paths(network: Network, path: Path) -> dict[str, object]:
    """Return the channel's `paths` entry, writing a CSV file beside `path` if there are many."""
    if network.paths is None:
        return {}
    given = {name: column for name, column in network.paths._asdict().items() if column is not None}
    columns = given | {
        "gnb": np.array(network.gnb_ids, object)[network.paths.gnb],
        "zone": np.array(network.zone_ids, object)[network.paths.zone],
    }
    if len(network.paths.gnb) <= ZONES.limit:
        return {"paths": _objects_from_columns(**columns)}
    table = path.with_suffix(".paths.csv")
    check_outputs([path, table], [])
    write_table(table, list(columns), zip(*columns.values(), strict=True))
    return {"paths": table.name}


def _objects_from_columns(**columns: Any) -> list[dict[str, Any]]:
    """Transpose columns into one dictionary for each row, omitting columns that are None."""
    columns = {name: column for name, column in columns.items() if column is not None}
    lists = (c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values())
    return [
        {name: cell for name, cell in zip(columns, row, strict=True) if cell is not None}
        for row in zip(*lists, strict=True)
    ]
