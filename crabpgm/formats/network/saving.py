"""Writes a network file, in the oldest format that holds all of it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from crabpgm.errors import OutputError
from crabpgm.formats.columns import ZONES
from crabpgm.formats.documents import write_json
from crabpgm.formats.tables import write_table
from crabpgm.radio.network import Network
from crabpgm.support.writing import PathLike, check_outputs, suffix_of

NETWORK_FORMAT = 1


def save_network(
    network: Network, path: PathLike, *, gnb_notes: Mapping[str, Sequence[str]] | None = None
) -> None:
    """Write a network as a file that `load_network` reads back unchanged.

    `gnb_notes` adds keys to the gNBs, each with a value for every gNB. Only if there are more
    paths than a network file may hold do they go in a table beside it, `NAME.paths.csv`.
    """
    gnbs = _objects(id=network.gnb_ids, x=network.gnb_xy[:, 0], y=network.gnb_xy[:, 1])
    for key, notes in (gnb_notes or {}).items():
        for gnb, note in zip(gnbs, notes, strict=True):
            gnb.setdefault(key, note)
    for gnb, azimuths in zip(gnbs, network.panels_deg, strict=False):
        gnb.update({"panels_deg": azimuths} if azimuths else {})
    document = {
        "format": NETWORK_FORMAT,
        "crs": network.crs,
        "radio": network.radio.model_dump(),
        "channel": network.channel.model_dump() | _saved_paths(network, Path(path)),
        "gnbs": gnbs,
        "zones": _zone_objects(network),
        "buildings": [outline.tolist() for outline in network.buildings.outlines()] or None,
    }
    write_json(path, {key: value for key, value in document.items() if value is not None})


def check_network_output(path: PathLike) -> None:
    """Refuse a name that promises a format in which networks are not written."""
    if suffix_of(path) in (".csv", ".geojson", ".xml"):
        raise OutputError(f"{path}: a network is written as JSON; name it .json")


def _zone_objects(network: Network) -> list[dict[str, Any]]:
    columns: dict[str, Any] = dict(zip("xy", network.zone_xy.T, strict=True))
    if (network.vehicles != 1).any():
        columns["vehicles"] = network.vehicles
    if network.velocity_mps is not None:
        columns["vx_mps"], columns["vy_mps"] = network.velocity_mps.T
    return _objects(id=network.zone_ids, **columns)


def _saved_paths(network: Network, path: Path) -> dict[str, object]:
    if network.paths is None:
        return {}
    columns = network.paths._asdict() | {
        "gnb": np.array(network.gnb_ids, object)[network.paths.gnb],
        "zone": np.array(network.zone_ids, object)[network.paths.zone],
    }
    if len(network.paths.gnb) <= ZONES.limit:
        return {"paths": _objects(**columns)}
    table = path.with_suffix(".paths.csv")
    check_outputs([path, table], [])
    write_table(table, list(columns), zip(*columns.values(), strict=True))
    return {"paths": table.name}


def _objects(**columns: Any) -> list[dict[str, Any]]:
    lists = (c.tolist() if isinstance(c, np.ndarray) else c for c in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
