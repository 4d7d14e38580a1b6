"""Reads a network from its JSON file and the files that it names, or from tables in memory."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from crabpgm.errors import InputError
from crabpgm.formats.gis.files import SourceFile
from crabpgm.formats.gis.geojson import is_geojson
from crabpgm.formats.gis.outlines import read_outlines
from crabpgm.formats.json_files import check_format, gc_paused, read_json, read_settings
from crabpgm.formats.keys import closest_key, is_note, split_known_keys
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.network.assembly import NetworkParts, assemble_network
from crabpgm.formats.network.saving import NETWORK_FORMAT
from crabpgm.formats.sites.reading import SITE_LIST, ZONE_LIST, as_gnbs, as_zones, read_list
from crabpgm.formats.tables.dataframes import records_from_table
from crabpgm.formats.tables.files import open_table
from crabpgm.formats.tables.layouts import GNBS, PATHS, ZONES, TableLayout
from crabpgm.formats.tables.records import Records, records_from_objects
from crabpgm.radio.network import Network
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike

_KEYS = ("format", "crs", "encoding", "radio", "channel", "gnbs", "zones", "buildings")
_TOO_MANY = (
    f"a network holds up to {GNBS.limit:,} gNBs and {ZONES.limit:,} zones: split the area, merge "
    "vehicles into zones, keep only the buildings near gNBs, and put paths in a CSV file"
)


@gc_paused()
def load_network(source: PathLike | Mapping[str, Any]) -> Network:
    """Read a network file, or the object that one would hold.

    Args:
        source: The name of a JSON file, which may be gzipped, or the same structure as a `dict`.
            The site lists, tables and maps that it names are found relative to the file, or for
            a `dict`, to the working folder.

    Returns:
        The network, in metres. If its positions were latitude and longitude, its `crs` is the
        projection that was used.

    Raises:
        InputError: A file is missing, wrong or ambiguous. The message names the file, the place
            and the cause.
        TooLargeError: A file is past a limit, or would not fit in memory.

    Examples:
        >>> load_network({"gnbs": [{"id": "g0", "x": 0, "y": 0}],
        ...               "zones": [{"id": "z0", "x": 100, "y": 0, "vehicles": 3}]})
        <Network: 1 gNBs, 3 vehicles in 1 zones, 0 buildings>
    """
    with stage("reading the network"):
        if isinstance(source, str | os.PathLike):
            document = read_json(source, ZONES.limit, _TOO_MANY)
            return _NetworkReader(document, os.fspath(source), [os.fspath(source)]).network()
        return _NetworkReader(source, "network", []).network()


@gc_paused()
def network_from_tables(
    gnbs: object,
    zones: object = None,
    buildings: object = None,
    radio: RadioSettings | Mapping[str, Any] | None = None,
    *,
    channel: ChannelSettings | Mapping[str, Any] | str | None = None,
    paths: object = None,
    crs: object = None,
) -> Network:
    """Build a network for `Network.from_tables`, reading each argument as that key of a file."""
    if isinstance(radio, RadioSettings):
        radio = radio.model_dump()
    settings: Any = {"model": channel} if isinstance(channel, str) else channel
    if isinstance(channel, ChannelSettings):
        settings = channel.model_dump(exclude_unset=True)
    if paths is not None and isinstance(settings, Mapping | None):
        settings = {**(settings or {}), "paths": paths}
    document = {
        "gnbs": [] if gnbs is None else gnbs,
        "zones": [] if zones is None else zones,
        "buildings": buildings,
        "radio": radio,
        "channel": settings,
        "crs": crs.to_string() if hasattr(crs, "to_string") else crs,
    }
    return _NetworkReader(document, "from_tables", [], as_lists=True).network()


def find_source(
    name: PathLike, holding: str, encoding: str | None, folder: Path = Path(), where: str = ""
) -> SourceFile:
    """Resolve a file name that may end in `#SHEET` or `#LAYER`, or use Windows backslashes.

    The name is relative to `folder`. `holding` says what is wanted from the file: gNBs, zones or
    buildings. A missing file is an error that suggests a similar name.
    """
    text = os.fspath(name).strip()
    splits = [
        (text[:at], text[at + 1 :].strip()) for at in range(len(text))[:300] if text[at] == "#"
    ]
    for file, part in [(text, ""), *splits]:
        for path in (folder / file, folder / file.replace("\\", "/")):
            if os.path.isfile(path):
                return SourceFile(path, holding, part or None, encoding)
    path = folder / text.replace("\\", "/")
    near = os.path.isdir(path.parent) and closest_key(path.name, os.listdir(path.parent))
    hint = f"; did you mean {near!r}?" if near and near != path.name else ""
    raise InputError(f"{where}there is no file {str(path)[:300]}{hint}")


class _NetworkReader:
    """Reads one network document, and records in `sources` each file that it names.

    With `as_lists`, in-memory tables are read as site lists, whose headers are matched loosely.
    """

    def __init__(
        self, document: object, where: str, sources: list[str], *, as_lists: bool = False
    ) -> None:
        self._where, self._sources, self._as_lists = where, sources, as_lists
        self._folder = Path(sources[0]).parent if sources else Path()
        self._entries, unknown = split_known_keys(document, _KEYS, where)
        check_format(self._entries.get("format", NETWORK_FORMAT), NETWORK_FORMAT, where)
        if "gnbs" not in self._entries and "slots" in unknown:
            raise InputError(f"{where}: this is a schedule, not a network")
        if "zones" not in self._entries and has_beams(self._entries.get("gnbs")):
            raise InputError(f"{where}: this is a plan, not a network")
        for key in unknown:
            _check_unknown_key(key, where)
        for key in ("gnbs", "zones"):
            if key not in self._entries:
                raise InputError(f"{where}: {key!r} is missing; a network needs gnbs and zones")

    def network(self) -> Network:
        """Read every section of the document, and assemble the network."""
        where = self._where
        radio = read_settings(RadioSettings, self._entries.get("radio", {}), f"{where}: radio")
        channel, paths = self._channel()
        parts = NetworkParts(
            self._records("gnbs", GNBS),
            self._records("zones", ZONES),
            read_outlines(self._entry("buildings", "buildings"), f"{where}: buildings"),
            radio,
            channel,
            None if paths is None else self._paths(paths),
            self._text("crs"),
        )
        return assemble_network(parts, where, self._sources)

    def _text(self, key: str) -> str | None:
        """Return the text of a top-level key, or None if it is absent or blank."""
        value = self._entries.get(key)
        if value is not None and not isinstance(value, str | int):
            raise InputError(f"{self._where}: {key} must be text, not {quoted(value)}")
        return None if value is None else str(value).strip() or None

    def _entry(self, key: str, holding: str) -> object:
        """Return the value of a top-level key, with a file name resolved to a `SourceFile`.

        `holding` says what is wanted from such a file: "gNBs", "zones" or "buildings".
        """
        value = self._entries.get(key, [])
        return self._source(value, key, holding) if isinstance(value, str | os.PathLike) else value

    def _source(self, name: PathLike, key: str, holding: str) -> SourceFile:
        """Resolve the file named under `key`, and add it to the network's sources.

        `holding` says what is wanted from the file, such as "gNBs" or "buildings".
        """
        where = f"{self._where}: {key}: "
        source = find_source(name, holding, self._text("encoding"), self._folder, where)
        self._sources.append(str(source.path))
        return source

    def _records(self, key: str, layout: TableLayout) -> Records:
        """Return the gNBs or zones under `key`: inline objects, or the rows of a site list."""
        value, where = self._entry(key, layout.plural), f"{self._where}: {key}"
        in_json = isinstance(value, list | tuple | Mapping | int | float) and not is_geojson(value)
        if in_json and not self._as_lists:
            return records_from_objects(value, layout, where)
        if layout is GNBS:
            return as_gnbs(read_list(value, SITE_LIST, where))
        return as_zones(read_list(value, ZONE_LIST, where))

    def _channel(self) -> tuple[ChannelSettings, object]:
        """Return the channel settings, and the unparsed value of `channel.paths` if it is given."""
        where, value = f"{self._where}: channel", self._entries.get("channel", {})
        entries: Any = {"model": value} if isinstance(value, str) else value
        known, others = split_known_keys(entries, ["paths"], where)
        for key in others:
            if closest_key(key, ["paths"]) and not is_note(key):
                raise InputError(f"{where}: unknown setting {quoted(key)}; did you mean 'paths'?")
        channel = read_settings(ChannelSettings, {key: entries[key] for key in others}, where)
        if known and "model" not in channel.model_fields_set:
            channel = channel.model_copy(update={"model": "paths"})
        if channel.model == "paths" and not known:
            raise InputError(f"{where}: the model 'paths' needs 'paths': a list, or a CSV file")
        return channel, known.get("paths")

    def _paths(self, value: object) -> Iterator[Records]:
        """Yield the rows of `channel.paths` in batches, from a table file or an inline list."""
        where = f"{self._where}: channel.paths"
        if not isinstance(value, str | os.PathLike):
            read = records_from_table if self._as_lists else records_from_objects
            yield read(value, PATHS, where)
            return
        source = self._source(value, "channel.paths", PATHS.plural)
        table, count = open_table(source.path, PATHS, source.encoding, sheet=source.part), 0
        table.check_size()
        for batch in table.batches(100_000):
            count += batch.count
            PATHS.check_count(str(source.path), count)
            yield batch


def has_beams(gnbs: object) -> bool:
    """Return whether a document's `gnbs` list has beams, and so is a plan's, not a network's."""
    return isinstance(gnbs, list) and any(isinstance(g, Mapping) and "beams" in g for g in gnbs)


def _check_unknown_key(key: object, where: str) -> None:
    """Raise `InputError` for a top-level key that looks misspelt or misplaced; warn of any other.

    Keys that are conventionally comments, such as `notes`, pass in silence.
    """
    if is_note(key):
        return
    if name := closest_key(key, _KEYS, 0.7):
        raise InputError(f"{where}: unknown key {quoted(key)}; did you mean {name!r}?")
    sections = {
        "radio": [*RadioSettings.model_fields],
        "channel": [*ChannelSettings.model_fields, "paths"],
    }
    for section, names in sections.items():
        if name := closest_key(key, names):
            raise InputError(f"{where}: {quoted(key)} belongs inside {section!r}, as {name!r}")
    warn(f"{where}: ignored the key {quoted(key)}; a network's keys are {', '.join(_KEYS)}")
