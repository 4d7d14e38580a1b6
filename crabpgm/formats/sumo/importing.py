"""Implements `crabpgm import-sumo`: builds a network from SUMO's roads, polygons and vehicles."""

import dataclasses
import itertools
import os
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import BoundingBox
from crabpgm.formats.messages import warn
from crabpgm.formats.sumo.location import SumoLocation, header_options, trusted_projection
from crabpgm.formats.sumo.polygons import RoadNetwork, read_buildings
from crabpgm.formats.tables.layouts import GNBS, TableLayout
from crabpgm.formats.trace.loading import open_trace
from crabpgm.formats.trace.snapshots import parse_user_time, time_in, time_text, with_vehicles
from crabpgm.formats.xml_files import COMMENT, XmlFileKind, read_elements, records_from_elements
from crabpgm.radio.network import Network
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Floats
from crabpgm.support.progress import stage
from crabpgm.support.writing import PathLike

_ROADS = XmlFileKind("a SUMO road network (.net.xml)", ("net",))
_JUNCTIONS = TableLayout(
    "traffic lights", (GNBS["id"], GNBS["x"], GNBS["y"]), GNBS.limit, "give a --bbox"
)
_SAME_TIME_S = 1e-6


class SumoImport(NamedTuple):
    """An imported network, with the junction of each gNB and the time step that was taken."""

    network: Network
    junctions: tuple[str, ...]
    """SUMO's id for the junction of each gNB."""
    time_s: float


def import_sumo(
    net: PathLike,
    fcd: PathLike,
    poly: PathLike | None = None,
    *,
    time_s: float | str | None = None,
    box: BoundingBox | None = None,
    building_types: Collection[str] = ("building",),
    zone_size_m: float | None = None,
) -> SumoImport:
    """Build a network with a gNB at each traffic light and a zone for each vehicle at one time.

    XML is streamed, and that of the trace is read no further than `time_s`.

    Args:
        net: The road network. This file and the next two may be gzipped.
        fcd: Floating car data as XML, CSV or Parquet, or any other trace.
        poly: Polygons, of which the buildings block.
        time_s: The time step to take, in seconds or as hh:mm:ss. By default the first.
        box: The area to keep, in the road network's metres.
        building_types: A polygon blocks if its type is one of these, or that and then a dot.
        zone_size_m: The side of the squares whose vehicles are merged into one zone.

    Returns:
        The network, the junction of each gNB, and the time that was taken. The network has a
        `crs` only if the road network's projection agrees with its own boundaries.

    Raises:
        InputError: A file cannot be read, no traffic light is in the area, or the trace has no
            such time step.

    Examples:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     net, fcd = pathlib.Path(folder, "a.net.xml"), pathlib.Path(folder, "a.csv")
        ...     _ = net.write_text('<net><junction id="J" type="traffic_light" x="0" y="0"/></net>')
        ...     _ = fcd.write_text("timestep_time;vehicle_id;vehicle_x;vehicle_y\\n6;bus;200;40")
        ...     network, junctions, time_s = import_sumo(net, fcd)
        >>> network.gnb_ids, junctions, network.zone_ids, time_s
        (('g0',), ('J',), ('bus',), 6.0)
    """
    box = box or BoundingBox()
    wanted = None if time_s is None else parse_user_time(time_s)
    with stage(f"reading {net}"):
        junctions, gnb_xy, location = _read_traffic_lights(net, box)
    options = header_options(read_elements(net, _ROADS, {COMMENT, *_ROADS.roots}))
    projection = location and trusted_projection(location, options, gnb_xy[0], net)
    network = Network(
        gnb_ids=tuple(f"g{number}" for number in range(len(junctions))),
        gnb_xy=gnb_xy,
        zone_ids=(),
        zone_xy=np.zeros((0, 2)),
        vehicles=np.zeros(0, np.int64),
        crs=projection.crs if projection else None,
        sources=tuple(str(path) for path in (net, fcd, poly) if path is not None),
    )
    if zone_size_m is not None:
        network.grouped(zone_size_m)  # Refuses a bad size before the long read.
    skim_before_s = wanted - _SAME_TIME_S if isinstance(wanted, float) else -np.inf
    trace = open_trace(os.fspath(fcd), network, location and location.offset_m, skim_before_s)
    if poly is not None:
        roads = RoadNetwork(location, projection, gnb_xy)
        with stage(f"reading {poly}"):
            buildings = read_buildings(poly, roads, building_types, box.intersects)
        network = dataclasses.replace(network, buildings=buildings)
    frame = _frame_at(trace, None if time_s is None else time_in(trace, time_s), fcd)
    inside = box.intersects(frame.xy, frame.xy)
    if not inside.any():
        where = "in --bbox" if frame.ids else "on the road"
        warn(f"{fcd}: no vehicle is {where} at {time_text(frame.time_s)}; choose another --time")
    network = with_vehicles(network, frame, inside)
    if zone_size_m is not None:
        network = network.grouped(zone_size_m)
    return SumoImport(network, junctions, frame.time_s)


def _read_traffic_lights(
    net: PathLike, box: BoundingBox
) -> tuple[tuple[str, ...], Floats, SumoLocation | None]:
    """Return the ids and positions of the traffic-light junctions in `box`, and the location."""
    location, lights = None, []
    for element in read_elements(net, _ROADS, {"location", "junction"}):
        if element.tag == "location":
            location = SumoLocation.from_element(element, net)
        elif element.attributes.get("type", "").startswith("traffic_light"):
            lights.append(element)
    if not lights:
        raise InputError(
            f"{net}: no junction has traffic lights, so there is nowhere to put a gNB; "
            "netconvert --tls.guess can add some"
        )
    records = records_from_elements(lights, _JUNCTIONS, net)
    xy = records.pairs("x", "y")
    inside = box.intersects(xy, xy)
    if not inside.any():
        extent = ",".join(f"{value:.0f}" for value in (*xy.min(axis=0), *xy.max(axis=0)))
        raise InputError(
            f"{net}: no traffic light lies in --bbox, which is in the road network's metres; "
            f"the lights span {extent}"
        )
    _JUNCTIONS.check_count(str(net), int(inside.sum()))
    return tuple(itertools.compress(records.unique_ids(), inside)), xy[inside], location


def _frame_at(frames: Iterable[Frame], time_s: float | None, fcd: PathLike) -> Frame:
    """Return the trace's frame at `time_s`, or its first frame if `time_s` is None.

    If no frame has that time, it raises an `InputError` that names the file `fcd` and the nearest
    times.
    """
    before_s = None
    with stage(f"reading {fcd}") as advance:
        for frame in frames:
            if time_s is None or abs(frame.time_s - time_s) <= _SAME_TIME_S:
                return frame
            if frame.time_s > time_s:
                nearest = f"the first is at {frame.time_s:.12g}"
                if before_s is not None:
                    nearest = f"the nearest are at {before_s:.12g} and {frame.time_s:.12g}"
                break
            if before_s is None:
                advance(0, total=time_s - frame.time_s)
            else:
                advance(frame.time_s - before_s)
            before_s = frame.time_s
        else:
            nearest = f"the last is at {before_s:.12g}"
    raise InputError(f"{fcd}: there is no time step at {time_s:.12g} s; {nearest}")
