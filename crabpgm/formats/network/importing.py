"""Implements `crabpgm import`: builds a network from site lists, traces and maps.

It reports what was read, merged and left out.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.files import SourceFile
from crabpgm.formats.gis.outlines import read_outlines, warn_if_inside_buildings
from crabpgm.formats.gis.projection import BoundingBox, Projection
from crabpgm.formats.json_files import gc_paused
from crabpgm.formats.messages import counted, note, quoted, warn
from crabpgm.formats.network.assembly import NetworkParts, assemble_network
from crabpgm.formats.network.placement import gap_between_m
from crabpgm.formats.network.reading import find_source
from crabpgm.formats.network.settings import apply_settings
from crabpgm.formats.sites.reading import SITE_LIST, ZONE_LIST, as_gnbs, as_zones, read_list
from crabpgm.formats.sites.selection import Selection
from crabpgm.formats.tables.layouts import TableLayout
from crabpgm.formats.tables.overrides import Overrides
from crabpgm.formats.tables.records import Records
from crabpgm.formats.trace import is_trace, zones_at
from crabpgm.formats.trace.columns import REPORTS
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.network import Network, subnetwork
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.support.arrays import Floats
from crabpgm.support.progress import stage


@dataclass(frozen=True)
class ImportRequest:
    """The options of `crabpgm import`. A file's name may end in `#SHEET` or `#LAYER`."""

    gnbs: str
    zones: str | None = None
    buildings: str | None = None
    crs: str | None = None
    encoding: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """The header or position given for each column's name. Names for zones start with `zones.`."""
    units: Mapping[str, str] = field(default_factory=dict)
    time_format: str | None = None
    time_zone: str | None = None
    only: Mapping[str, Collection[str]] = field(default_factory=dict)
    settings: Mapping[str, str] = field(default_factory=dict)
    box: BoundingBox | None = None
    time: str | None = None
    zone_size_m: float | None = None

    def sources(self) -> dict[str, SourceFile]:
        """Return the input files, keyed by what each holds: gNBs, zones or buildings."""
        names = {"gNBs": self.gnbs, "zones": self.zones, "buildings": self.buildings}
        return {
            holding: find_source(name, holding, self.encoding, where=f"--{holding.lower()}: ")
            for holding, name in names.items()
            if name is not None
        }


@gc_paused()
def import_network(request: ImportRequest) -> Network:
    """Read the files of an import request, apply its filters, and return the network."""
    sources = request.sources()
    radio, channel = apply_settings(RadioSettings(), ChannelSettings(), request.settings, "--set")
    if channel.model == "paths":
        raise InputError("--set: the channel 'paths' needs paths; `crabpgm raytrace` makes them")
    of_sites, of_zones = _overrides(request)
    listed = sources.get("zones")
    may_be_trace = not {"vehicles", "z"} & set(of_zones.columns)  # Only a list has these.
    trace = listed if listed and may_be_trace and is_trace(listed, of_zones) else None
    if request.time is not None and trace is None:
        raise InputError(
            "--time needs --zones to be a trace, with rows for several times; if it is one, give "
            "--column zones.time=HEADER"
        )

    selection = Selection(request.box, request.only)
    sites = _read_rows(sources["gNBs"], SITE_LIST.with_overrides(of_sites), selection)
    if selection and not sites.count:
        raise InputError(f"{sites.where}: no site is left{selection.why_empty()}")
    gnbs, zones = as_gnbs(sites), read_list([], ZONE_LIST, "zones")
    if listed and not trace:
        in_box = Selection(request.box, None, selection.in_degrees)
        zones = _read_rows(listed, ZONE_LIST.with_overrides(of_zones), in_box)
    with stage("reading the buildings"):
        outlines = read_outlines(sources.get("buildings", []), "buildings")
    if "buildings" in sources:
        note(f"{sources['buildings'].path}: read {_describe_buildings(outlines.buildings)}")
    parts = NetworkParts(gnbs, as_zones(zones), outlines, radio, channel, crs=request.crs)
    network = assemble_network(parts, "import", [str(source.path) for source in sources.values()])

    if trace:
        network, instant = zones_at(network, trace, request.time, of_zones)
        note(f"{trace.path}: read {counted(len(network.zone_ids), 'vehicle')} {instant}")
    if request.box:
        network = _crop(network, request.box, bool(selection.in_degrees))
    if request.zone_size_m is not None:
        network = network.grouped(request.zone_size_m)
    warn_if_inside_buildings(network)
    gap_m = gap_between_m(network.zone_xy, network.gnb_xy) if network.zone_ids else 0
    if gap_m > network.radio.range_m:
        warn(
            f"no vehicle is within {gap_m:,.0f} m of a gNB; are the files of one place, and in one "
            "coordinate system?"
        )
    return network


def _overrides(request: ImportRequest) -> tuple[Overrides, Overrides]:
    """Split `--column` and `--unit` between the site list and the vehicles, and check them."""
    given: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for flag, pairs in (("--column", request.columns), ("--unit", request.units)):
        for key, value in pairs.items():
            table, _, name = key.lower().rpartition(".")
            if table not in ("", "gnbs", "zones"):
                raise InputError(f"{flag}: {quoted(key)} must start with gnbs. or zones.")
            # Only a trace has times, speeds and headings, so those need no prefix.
            of_trace = name in ("time", "date", "speed", "heading")
            given[flag, table or ("zones" if of_trace else "gnbs")][name] = value
    sites = Overrides(given["--column", "gnbs"], given["--unit", "gnbs"])
    columns, units = given["--column", "zones"], given["--unit", "zones"]
    zones = Overrides(columns, units, request.time_format, request.time_zone, "zones.")
    sites.check([column.name for column in SITE_LIST.columns])
    zones.check(list({column.name: None for column in ZONE_LIST.columns + REPORTS.columns}))
    return sites, zones


def _read_rows(source: SourceFile, layout: TableLayout, selection: Selection) -> Records:
    """Read a list of sites or zones, keep the selected rows, and report the columns used."""
    with stage(f"reading {source.path}"):
        prefilter = selection.prefilter if selection else None
        rows = read_list(source, layout, str(source.path), prefilter)
    rows = selection.apply(rows) if selection else rows
    if rows.count or not selection:
        used = {name: header for name, header in rows.headers.items() if rows.has(name)}
        if used.get("site") == used.get("id"):
            used.pop("site", None)
        read = [n if n == header else f"{n} from {quoted(header)}" for n, header in used.items()]
        note(f"{rows.where}: read {counted(rows.count, 'row')}{': ' * bool(read)}{', '.join(read)}")
    return rows


def _describe_buildings(buildings: Buildings) -> str:
    """Return a phrase that counts the buildings, those with a height, and their courtyards."""
    known, courtyards = int(np.isfinite(buildings.roofs_m).sum()), len(buildings) - buildings.count
    holes = f", and {counted(courtyards, 'courtyard')}" if courtyards else ""
    return f"{counted(buildings.count, 'outline')} of buildings, {known:,} with a height{holes}"


def _crop(network: Network, box: BoundingBox, in_degrees: bool) -> Network:
    """Return the network without the zones and the buildings that lie wholly outside `box`.

    `in_degrees` says that the box is of longitude and latitude.
    """

    def as_box(xy: Floats) -> Floats:
        """Convert positions to the coordinates of the box: degrees, or the network's metres."""
        return Projection(network.crs).to_lon_lat(xy) if in_degrees and network.crs else xy

    # What the projection rounds off must not drop a vehicle that stands on the edge.
    points, slack = as_box(network.zone_xy), 1e-9
    zones = np.flatnonzero(box.intersects(points - slack, points + slack))
    buildings = network.buildings
    if len(buildings):
        corners, starts = as_box(buildings.corners), buildings.start[:-1]
        near = box.intersects(
            np.minimum.reduceat(corners, starts), np.maximum.reduceat(corners, starts)
        )
        buildings = buildings.take(near)
    gone = {
        "zone": len(network.zone_ids) - len(zones),
        "building": network.buildings.count - buildings.count,
    }
    if any(gone.values()):
        counts = " and ".join(counted(count, noun) for noun, count in gone.items() if count)
        note(f"left out {counts} outside --bbox")
    kept = subnetwork(network, np.arange(len(network.gnb_ids)), zones)
    return replace(kept, buildings=buildings, crs=network.crs, sources=network.sources)
