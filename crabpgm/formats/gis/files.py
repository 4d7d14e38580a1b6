"""Opens a map file: detects its format from its contents, and unpacks it from a zip archive."""

import contextlib
import json
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from crabpgm.errors import InputError
from crabpgm.formats.archives import choose_part, members, read_member
from crabpgm.formats.gis.gdal import read_with_gdal
from crabpgm.formats.gis.geojson import is_geojson, read_geojson, read_geojson_sequence
from crabpgm.formats.gis.kml import read_kml
from crabpgm.formats.gis.layer import Layer
from crabpgm.formats.gis.osm import read_osm_pbf, read_osm_xml, read_overpass
from crabpgm.formats.json_files import parse_json
from crabpgm.formats.limits import MAX_FILE_BYTES
from crabpgm.formats.tables.workbooks import is_workbook
from crabpgm.support.memory import require_memory
from crabpgm.support.reading import first_bytes, marked_encoding, read_blocks, read_text
from crabpgm.support.writing import PathLike

_FOR_GDAL = re.compile(rb"SQLite format 3|\x00\x00\x27\x0a|fgb\x03")
"""The magic bytes of GeoPackage, shapefile and FlatGeobuf. GDAL gets no other format, since some
of its formats can refer to other files and to servers.
"""
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MAPS = (".gpkg", ".fgb", ".geojson", ".geojsonl", ".geojsons", ".kml", ".osm", ".pbf")
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods")
_ADVICE = "export a smaller area"


@dataclass(frozen=True)
class SourceFile:
    """An input file, with the options that say what to read from it."""

    path: PathLike
    holding: str
    """What is wanted from the file, in the plural: gNBs, zones or buildings."""
    part: str | None = None
    """The sheet, layer or member of an archive."""
    encoding: str | None = None


@dataclass(frozen=True)
class _ExtractedPath(os.PathLike[str]):
    """The path of a file extracted from an archive, which prints as the archive's name."""

    file: Path
    name: str

    def __fspath__(self) -> str:
        return str(self.file)

    def __str__(self) -> str:
        return self.name


@contextlib.contextmanager
def unpacked(source: SourceFile) -> Iterator[SourceFile]:
    """Yield the wanted member of a zip archive as a temporary file, or any other source as is."""
    path = source.path
    if not first_bytes(path).startswith(b"PK\x03\x04") or is_workbook(path):
        yield source
        return
    inside = {member.filename: member for member in members(path)}
    groups = (
        [name for name in inside if name.lower().endswith(suffixes)]
        for suffixes in (_SHAPEFILE, _MAPS, _TABLES, (".json", ".xml", ".txt"))
    )
    if source.part in inside and not source.part.lower().endswith(_SHAPEFILE):
        names = [source.part]
    elif not (names := next(filter(None, groups), [])):
        raise InputError(f"{path}: the archive holds no table, shapefile or other map")
    with tempfile.TemporaryDirectory(prefix="crabpgm-") as folder:
        if names[0].lower().endswith(_SHAPEFILE):
            for name in names:
                member = PurePosixPath(name.replace("\\", "/"))
                stem = re.sub(r"[^\w -]", "_", member.stem[:80])
                file = Path(folder, stem + member.suffix.lower())
                if file.exists():
                    raise InputError(f"{path}: holds {member.name} twice; unpack it, and name one")
                file.write_bytes(read_member(path, inside[name]))
            yield replace(source, path=_ExtractedPath(Path(folder), str(path)))
        else:
            # After #, the user names a member if there are several, and otherwise a part of it.
            names_member = len(names) > 1 or source.part == names[0]
            wanted, part = (source.part, None) if names_member else (None, source.part)
            name = choose_part(str(path), names, "file", source.holding, wanted)
            file = Path(folder, "member" + PurePosixPath(name).suffix)
            file.write_bytes(read_member(path, inside[name]))
            yield replace(source, path=_ExtractedPath(file, f"{path}#{name}"), part=part)


def read_map(source: SourceFile) -> Layer | object | None:
    """Read a file in any map format, and return its `Layer`.

    JSON that is not a map is returned as its parsed value, and a table or workbook as None.
    """
    path = source.path
    if os.path.isdir(path) or _FOR_GDAL.match(head := first_bytes(path)):
        return read_with_gdal(path, source.part, source.holding, source.encoding)
    if head[6:15] == b"OSMHeader":
        return read_osm_pbf(path)
    if is_workbook(path):
        return None
    start = next(read_blocks(path, marked_encoding(head) or "latin-1"), "")
    start = start.lstrip("\ufeff\x1e \t\r\n")
    if root := re.match(r"(?:<[?!](?:--.*?--|[^>]*)>\s*)*+<(?:\w+:)?(\w+)", start, re.DOTALL):
        if root[1] == "osm":
            return read_osm_xml(path)
        if root[1] in ("kml", "Document", "Folder"):
            return read_kml(path)
        if start[1] in "?!" or "xmlns" in start[:1000]:
            raise InputError(
                f"{path}: XML that is neither KML nor OpenStreetMap's; export it as GeoJSON or CSV"
            )
    named_json = re.search(r"json\w?(\.gz)?$", str(path).lower())
    if named_json or re.match(r"\{|\[\s*[\[{\]]", start):
        return _read_any_json(source)
    return None


def _read_any_json(source: SourceFile) -> object:
    """Read a JSON or JSON Lines file: as a `Layer` if it is a map, or else as its parsed value."""
    where = str(source.path)
    text = read_text(source.path, MAX_FILE_BYTES, source.encoding)
    if "\x1e" in text[:10] or re.search(r"\}[ \t]*[\r\n]\s*\{", text):
        require_memory(12 * len(text), f"{where}: reading it", _ADVICE)
        values = list(_json_sequence(text, where))
        if values and is_geojson(values[0][1]):
            return read_geojson_sequence(iter(values), where)
        return [value for _, value in values]
    return as_layer(parse_json(text, where, advice=_ADVICE), where)


def as_layer(value: object, where: str) -> Layer | object:
    """Convert GeoJSON or an Overpass API reply to a `Layer`, and return any other value as is."""
    if isinstance(value, Mapping) and isinstance(value.get("elements"), list):
        return read_overpass(value, where)
    first = value[0] if isinstance(value, list | tuple) and value else value
    return read_geojson(value, where) if is_geojson(first) else value


def _json_sequence(text: str, where: str) -> Iterator[tuple[str, object]]:
    """Yield the location and the value of each JSON text in a sequence, such as JSON Lines.

    A location is the file's name, `where`, and a line number. Invalid JSON raises `InputError`.
    """
    decode, gap = json.JSONDecoder(strict=False).raw_decode, re.compile(r"[\s\x1e\x1a,]*")
    line, counted, end = 1, 0, 0
    while (skipped := gap.match(text, end)) and (start := skipped.end()) < len(text):
        line, counted = line + text.count("\n", counted, start), start
        try:
            value, end = decode(text, start)
        except json.JSONDecodeError as error:
            raise InputError(f"{where}, line {error.lineno}: not valid JSON: {error.msg}") from None
        except (RecursionError, ValueError):
            raise InputError(f"{where}, line {line}: nested too deeply, or a vast number") from None
        yield f"{where}, line {line}", value
