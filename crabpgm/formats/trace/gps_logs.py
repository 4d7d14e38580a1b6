"""Reads the logs of GPS receivers: GPX 1.0 and 1.1 tracks, and NMEA 0183 sentences.

Both give times and positions only, so velocities come from the positions.
"""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from crabpgm.errors import InputError
from crabpgm.formats.messages import warn
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.records import Records
from crabpgm.formats.xml_files import END, TEXT, XmlFileKind, read_elements
from crabpgm.support.reading import read_lines

GPX = XmlFileKind("a GPX file", ("gpx",))
NMEA_SENTENCE = re.compile(r"\$(?!P)[A-Z]{2}([A-Z]{3}),[^$*\r\n]*(?:\*[0-9A-Fa-f]{2})?")
_NMEA_FIXES = ("RMC", "GGA", "GLL")
"""The sentences that give a position, best first. Only RMC has the date."""


class GpsPoint(NamedTuple):
    """One point of a log. Its time or its position is None if the receiver gave none."""

    line: int
    id: str
    time: object = None
    lat: object = None
    lon: object = None


def default_vehicle_id(path: str) -> str:
    """Return the id of a vehicle that its file does not name: the file's name without suffixes."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", path)).stem


def log_batches(path: str, is_gpx: bool, layout: TableLayout, batch_rows: int) -> Iterator[Records]:
    """Yield a GPX or NMEA file as records, without the points that lack a time or a fix."""
    points = _gpx_points(path) if is_gpx else _nmea_points(path)
    total = used = 0
    while batch := list(itertools.islice(points, batch_rows)):
        total += len(batch)
        if batch := [point for point in batch if all(cell is not None for cell in point)]:
            used += len(batch)
            yield _records_of(batch, layout, path)
    if not used:
        cause = "routes and waypoints have no motion" if is_gpx else "no sentence has a valid fix"
        raise InputError(f"{path}: holds no recorded track with times; {cause}")
    if used < total:
        cause = "no time or position" if is_gpx else "no fix, or a bad checksum"
        warn(f"{path}: left out {total - used:,} of {total:,} points: they have {cause}")


def _records_of(points: list[GpsPoint], layout: TableLayout, path: str) -> Records:
    """Transpose points into the columns of a trace."""
    cells = dict(zip(GpsPoint._fields, zip(*points, strict=True), strict=True))
    lines, headers = cells.pop("line"), {name: name for name in GpsPoint._fields[1:]}
    return Records(
        layout, path, len(points), cells, lambda row: f"{path}, line {lines[row]}", headers=headers
    )


def _gpx_points(path: str) -> Iterator[GpsPoint]:
    """Yield the points of a GPX file's tracks. Each track is a vehicle with a name of its own."""
    tags = {"trk", "trkseg", "trkpt", END + "trkpt", TEXT + "name", TEXT + "time"}
    taken: set[str] = set()
    name, at_head, point = default_vehicle_id(path), False, None
    for tag, attributes, line in read_elements(path, GPX, tags):
        text = attributes.get("text", "").strip()
        if tag == "trk":
            name, at_head = default_vehicle_id(path), True
        elif tag == TEXT + "name" and at_head and text:
            name = text
        elif tag == "trkseg" and at_head:
            name, at_head = name if name not in taken else f"{name} ({len(taken) + 1})", False
            taken.add(name)
        elif tag == "trkpt":
            point = GpsPoint(line, name, None, attributes.get("lat"), attributes.get("lon"))
        elif tag == TEXT + "time" and point and text and not point.time:
            point = point._replace(time=text)
        elif tag == END + "trkpt" and point:
            yield point
            point = None


def _nmea_points(path: str) -> Iterator[GpsPoint]:
    """Yield a point for each sentence of the best type that an NMEA log begins with.

    A logger's own text may surround a sentence. The whole log is one vehicle.
    """
    import pynmea2

    def sentences() -> Iterator[tuple[int, re.Match[str]]]:
        """Yield each NMEA sentence of the file with its line number."""
        for line, text in enumerate(read_lines(path, "latin-1"), 1):
            yield from ((line, found) for found in NMEA_SENTENCE.finditer(text))

    types = {found[1] for _, found in itertools.islice(sentences(), 1000)}
    best = next((kind for kind in _NMEA_FIXES if kind in types), None)
    name = default_vehicle_id(path)
    for line, found in (each for each in sentences() if each[1][1] == best):
        try:
            fix = pynmea2.parse(found[0])
            if not (fix.is_valid and fix.lat_dir in ("N", "S") and fix.lon_dir in ("E", "W")):
                raise ValueError
            time = fix.datetime if best == "RMC" else fix.timestamp.isoformat()
            yield GpsPoint(line, name, time, fix.latitude, fix.longitude)
        except (ValueError, TypeError, AttributeError):  # pynmea2 leaves a bad field as text.
            yield GpsPoint(line, name)
