"""Reads and writes network.json."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from crabpgm.errors import InputError, OutputError
from crabpgm.formats.columns import GNBS, PATHS, ZONES, Layout
from crabpgm.formats.documents import (
    check_format,
    collector_paused,
    read_json,
    read_settings,
    write_json,
)
from crabpgm.formats.limits import MAX_PANELS, check_count
from crabpgm.formats.outlines import Outlines, read_outlines
from crabpgm.formats.placing import place
from crabpgm.formats.records import Records, records_from_objects
from crabpgm.formats.spelling import closest, is_note, shown, sort_keys, squeezed, warn
from crabpgm.formats.tables import read_batches, read_table, write_table
from crabpgm.radio.network import GivenPaths, Network
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.support.arrays import Ints
from crabpgm.support.writing import PathLike, check_outputs, suffix_of

NETWORK_FORMAT = 1
_KEYS = ("format", "crs", "encoding", "radio", "channel", "gnbs", "zones", "buildings")
_COUNTS = ("count", "cars", "vehiclecount", "vehiclescount", "numberofvehicles", "users")
_TOO_MANY = (
    f"a network holds up to {GNBS.limit:,} gNBs and {ZONES.limit:,} zones: split the area, merge "
    "vehicles into zones, keep only the buildings near gNBs, and put paths in a CSV file"
)


@collector_paused()
def load_network(source: PathLike | Mapping[str, Any]) -> Network:
    """Read a network file, or the object that one would hold.

    The tables and GeoJSON that it names are found relative to the file, or for an object, to the
    working folder. A fault raises `InputError`, which names the file, the place and the cause.

    >>> load_network({"gnbs": [{"id": "g0", "x": 0, "y": 0}],
    ...               "zones": [{"id": "z0", "x": 100, "y": 0, "vehicles": 3}]})
    <Network: 1 gNBs, 3 vehicles in 1 zones, 0 buildings>
    """
    if isinstance(source, str | os.PathLike):
        document = read_json(source, ZONES.limit, _TOO_MANY)
        return _Reader(document, os.fspath(source), [os.fspath(source)]).network()
    return _Reader(source, "network", []).network()


class _Reader:
    """One network document, and the files that it has led to."""

    def __init__(self, document: object, where: str, sources: list[str]) -> None:
        self._where, self._sources = where, sources
        self._folder = Path(sources[0]).parent if sources else Path()
        self._entries, unknown = sort_keys(document, _KEYS, where)
        check_format(self._entries.get("format", NETWORK_FORMAT), NETWORK_FORMAT, where)
        if "zones" not in self._entries and has_beams(self._entries.get("gnbs")):
            raise InputError(f"{where}: this is a plan, not a network")
        for key in unknown:
            _check_unknown(key, where)
        for key in ("gnbs", "zones"):
            if key not in self._entries:
                raise InputError(f"{where}: {key!r} is missing; a network needs gnbs and zones")

    def network(self) -> Network:
        where = self._where
        radio = read_settings(RadioSettings, self._entries.get("radio", {}), f"{where}: radio")
        channel, listed_paths = self._channel()
        gnbs, zones = self._records("gnbs", GNBS), self._records("zones", ZONES)
        if not gnbs.count:
            raise InputError(f"{gnbs.where}: there is no gNB; a network needs at least one")
        _warn_of_unused_notes(gnbs, zones)
        gnb_ids, zone_ids = gnbs.unique_ids(), zones.unique_ids()
        placed = place(gnbs, zones, self._outlines(), self._text("crs"), where)
        moving = zones.has("vx_mps") or zones.has("vy_mps")
        paths = None if listed_paths is None else self._paths(listed_paths, gnb_ids, zone_ids)
        return Network(
            gnb_ids=gnb_ids,
            zone_ids=zone_ids,
            vehicles=zones.numbers("vehicles").astype(np.int64),
            velocity_mps=zones.pairs("vx_mps", "vy_mps") if moving else None,
            panels_deg=_panels(gnbs),
            radio=radio,
            channel=channel,
            paths=paths,
            sources=tuple(self._sources),
            **placed._asdict(),
        )

    def _text(self, key: str) -> str | None:
        value = self._entries.get(key)
        if value is not None and not isinstance(value, str | int):
            raise InputError(f"{self._where}: {key} must be text, not {shown(value)}")
        return None if value is None else str(value).strip() or None

    def _file(self, name: str | os.PathLike[str], key: str) -> Path:
        """The file that a key names. A name typed on Windows may have its slashes and case."""
        text = os.fspath(name).strip()
        path = self._folder / text
        if not os.path.exists(path):
            path = self._folder / text.replace("\\", "/")
        if not os.path.isfile(path):
            near = os.path.isdir(path.parent) and closest(path.name, os.listdir(path.parent))
            hint = f"; did you mean {near!r}?" if near and near != path.name else ""
            raise InputError(f"{self._where}: {key}: there is no file {path}{hint}")
        self._sources.append(str(path))
        return path

    def _records(self, key: str, layout: Layout) -> Records:
        value = self._entries[key]
        if isinstance(value, str | os.PathLike):
            return read_table(self._file(value, key), layout, self._text("encoding"))
        return records_from_objects(value, layout, f"{self._where}: {key}")

    def _outlines(self) -> Outlines:
        value = self._entries.get("buildings", [])
        if isinstance(value, str | os.PathLike):
            path = self._file(value, "buildings")
            return read_outlines(read_json(path, advice="keep those near the gNBs"), str(path))
        return read_outlines(value, f"{self._where}: buildings")

    def _channel(self) -> tuple[ChannelSettings, object]:
        where, value = f"{self._where}: channel", self._entries.get("channel", {})
        entries: Any = {"model": value} if isinstance(value, str) else value
        known, others = sort_keys(entries, ["paths"], where)
        for key in others:
            if closest(key, ["paths"]) and not is_note(key):
                raise InputError(f"{where}: unknown setting {shown(key)}; did you mean 'paths'?")
        channel = read_settings(ChannelSettings, {key: entries[key] for key in others}, where)
        if known and "model" not in channel.model_fields_set:
            channel = channel.model_copy(update={"model": "paths"})
        if channel.model == "paths" and not known:
            raise InputError(f"{where}: the model 'paths' needs 'paths': a list, or a CSV file")
        return channel, known.get("paths")

    def _paths(self, value: object, gnb_ids: Sequence[str], zone_ids: Sequence[str]) -> GivenPaths:
        batches: Iterable[Records]
        if isinstance(value, str | os.PathLike):
            path = self._file(value, "channel.paths")
            batches = read_batches(path, PATHS, 100_000, self._text("encoding"), bounded=True)
        else:
            batches = [records_from_objects(value, PATHS, f"{self._where}: channel.paths")]
        gnbs, zones = ({name: at for at, name in enumerate(ids)} for ids in (gnb_ids, zone_ids))
        parts = [
            [
                _positions(batch, "gnb", gnbs),
                _positions(batch, "zone", zones),
                *map(batch.numbers, GivenPaths._fields[2:]),
            ]
            for batch in batches
        ]
        return GivenPaths._make(map(np.concatenate, zip(*parts, strict=True)))


def has_beams(gnbs: object) -> bool:
    """Whether a file's `gnbs` are those of a plan."""
    return isinstance(gnbs, list) and any(isinstance(g, Mapping) and "beams" in g for g in gnbs)


def _check_unknown(key: object, where: str) -> None:
    if is_note(key):
        return
    if name := closest(key, _KEYS, 0.7):
        raise InputError(f"{where}: unknown key {shown(key)}; did you mean {name!r}?")
    sections = {"radio": [*RadioSettings.model_fields], "channel": ["model", "seed", "paths"]}
    for section, names in sections.items():
        if name := closest(key, names):
            raise InputError(f"{where}: {shown(key)} belongs inside {section!r}, as {name!r}")
    warn(f"{where}: ignored the key {shown(key)}; a network's keys are {', '.join(_KEYS)}")


def _warn_of_unused_notes(gnbs: Records, zones: Records) -> None:
    """Some notes look as if they were meant to have an effect."""
    for key in zones.extras:
        if squeezed(key) in _COUNTS and not zones.has("vehicles"):
            warn(f"{zones.where}: {shown(key)} is only a note; name it 'vehicles' to have it count")
    for key in gnbs.extras:
        if name := closest(key, RadioSettings.model_fields, 0.9):
            warn(f"{gnbs.where}: {shown(key)} on a gNB is only a note; radio.{name} is for all")


def _panels(gnbs: Records) -> tuple[tuple[float, ...], ...]:
    panels = gnbs.number_lists("panels_deg") if gnbs.has("panels_deg") else []
    for row, azimuths in enumerate(panels):
        check_count(gnbs.place(row), len(azimuths), MAX_PANELS, "panels", "shorten panels_deg")
    return tuple(panels) if any(panels) else ()


def _positions(paths: Records, name: str, position: Mapping[str, int]) -> Ints:
    ids = paths.ids(name)
    found = np.array([position.get(text, -1) for text in ids], np.int64)
    if (found < 0).any():
        row = int(found.argmin())
        paths.refuse(row, f"{name} {shown(ids[row])} is not in the network")
    return found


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
