"""Makes a network from SUMO's road network, polygons and floating car data."""

import dataclasses
import itertools
import os
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.columns import JUNCTIONS
from crabpgm.formats.geography import Projection, check_near
from crabpgm.formats.limits import MAX_COORDINATE_M, MAX_CORNERS, check_count
from crabpgm.formats.markup import Element, Kind, read_elements, records_of
from crabpgm.formats.outlines import drop_closing_corners, sized_in_degrees
from crabpgm.formats.spelling import shown, warn
from crabpgm.formats.trace import open_trace
from crabpgm.radio.network import Buildings, Network
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Bools, Floats
from crabpgm.support.writing import PathLike

_ROADS = Kind("a SUMO road network (.net.xml)", ("net",))
_POLYGONS = Kind(
    "a SUMO polygon file",
    ("additional", "additionals", "add", "shapes", "polygons", "polys", "pois"),
)
_NO_PROJECTION = ("", "!", "-", ".")
_SAME_TIME_S = 1e-6


class Box(NamedTuple):
    """An area in the road network's metres, edges included."""

    x0: float = -np.inf
    y0: float = -np.inf
    x1: float = np.inf
    y1: float = np.inf

    @classmethod
    def parse(cls, text: str) -> "Box":
        try:
            x0, y0, x1, y1 = map(float, text.split(","))
        except ValueError:
            raise InputError(f"--bbox must be four numbers, X0,Y0,X1,Y1, not {text!r}") from None
        if not (x0 < x1 and y0 < y1):
            raise InputError(f"--bbox must have X0 below X1 and Y0 below Y1, not {text!r}")
        return cls(x0, y0, x1, y1)

    def meets(self, low_xy: Floats, high_xy: Floats) -> Bools:
        """Whether each of some boxes, which may be points, touches this one."""
        return np.asarray(((high_xy >= self[:2]) & (low_xy <= self[2:])).all(axis=1))


class Imported(NamedTuple):
    network: Network
    junctions: tuple[str, ...]
    """SUMO's id for the junction of each gNB."""
    time_s: float


def import_sumo(
    net: PathLike,
    fcd: PathLike,
    poly: PathLike | None = None,
    *,
    time_s: float | None = None,
    box: Box | None = None,
    building_types: Collection[str] = ("building",),
    zone_size_m: float | None = None,
) -> Imported:
    """A gNB at each traffic-light junction, and a zone for each vehicle at one time step.

    Every file is streamed, and the trace is read no further than `time_s` (by default its first
    step). A polygon blocks if its type is one of `building_types`, or such a type and then a dot.
    """
    box = box or Box()
    if time_s is not None and not np.isfinite(time_s):
        raise InputError(f"--time must be a number of seconds, not {time_s}")
    junctions, gnb_xy, location = _read_net(net, box)
    projection = _projection(location, gnb_xy[0], net)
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
    trace = open_trace(
        os.fspath(fcd), network, -np.inf if time_s is None else time_s - _SAME_TIME_S
    )
    if poly is not None:
        buildings = _read_buildings(poly, box, building_types, projection, gnb_xy[0])
        network = dataclasses.replace(network, buildings=buildings)
    frame = _frame_at(trace, time_s, fcd)
    network = _with_vehicles(network, frame, box, fcd)
    if zone_size_m is not None:
        network = network.grouped(zone_size_m)
    return Imported(network, junctions, frame.time_s)


def _read_net(net: PathLike, box: Box) -> tuple[tuple[str, ...], Floats, Element | None]:
    location, lights = None, []
    for element in read_elements(net, _ROADS, {"location", "junction"}):
        if element.tag == "location":
            location = element
        elif element.attributes.get("type", "").startswith("traffic_light"):
            lights.append(element)
    if not lights:
        raise InputError(
            f"{net}: no junction has traffic lights, so there is nowhere to put a gNB; "
            "netconvert --tls.guess can add some"
        )
    records = records_of(lights, JUNCTIONS, net)
    xy = records.pairs("x", "y")
    inside = box.meets(xy, xy)
    if not inside.any():
        extent = ",".join(f"{value:.0f}" for value in (*xy.min(axis=0), *xy.max(axis=0)))
        raise InputError(
            f"{net}: no traffic light lies in --bbox, which is in the road network's metres; "
            f"the lights span {extent}"
        )
    JUNCTIONS.check_count(str(net), int(inside.sum()))
    return tuple(itertools.compress(records.unique_ids(), inside)), xy[inside], location


def _projection(location: Element | None, probe_xy: Floats, net: PathLike) -> Projection | None:
    """SUMO projects longitude and latitude by `projParameter`, and then adds `netOffset`."""
    parameter = location.attributes.get("projParameter", "").strip() if location else ""
    if location is None or parameter in _NO_PROJECTION:
        return None
    offset_m = _points(location, "netOffset", net, "0,0")[0]
    try:
        projection = Projection(parameter, "projParameter").shifted(offset_m, probe_xy)
        projection.check_scale(probe_xy, "projParameter")
    except InputError as error:
        warn(f"{net}: imported without its projection: {str(error).split(';')[0]}")
        return None
    return projection


def _read_buildings(
    poly: PathLike, box: Box, types: Collection[str], projection: Projection | None, near_xy: Floats
) -> Buildings:
    seen: Counter[str] = Counter()
    prefixes = tuple(f"{name.lower()}." for name in types)
    outlines: list[Floats] = []
    corners = found = 0
    for element in read_elements(poly, _POLYGONS, {"poly"}):
        kind = element.attributes.get("type", "")
        seen[kind] += 1
        if not f"{kind.strip().lower()}.".startswith(prefixes):
            continue
        outline = _points(element, "shape", poly)
        if len(outline) < 3:
            continue
        found += 1
        if _in_degrees(element, outline):
            outline = _projected(outline, projection, near_xy, f"{poly}, line {element.line}")
        if box.meets(outline.min(axis=0)[None], outline.max(axis=0)[None])[0]:
            outlines.append(outline)
            corners += len(outline)
            check_count(str(poly), corners, MAX_CORNERS, "corners", "give a --bbox")
    if not found:
        others = ", ".join(shown(kind) for kind, _ in seen.most_common(5)) or "none"
        warn(f"{poly}: no polygon is a building (types found: {others}); see --building-type")
    elif not outlines:
        warn(f"{poly}: none of its {found} buildings lies in --bbox")
    return drop_closing_corners(Buildings.from_outlines(outlines))


def _in_degrees(element: Element, outline: Floats) -> bool:
    """polyconvert --proj.plain-geo writes degrees, and its older versions do not say so."""
    if element.attributes.get("geo", "").lower() in ("1", "true", "yes", "on", "x"):
        return True
    return abs(outline[0, 0]) <= 180 and sized_in_degrees(Buildings.from_outlines([outline]))


def _projected(lon_lat: Floats, projection: Projection | None, near_xy: Floats, at: str) -> Floats:
    if projection is None:
        raise InputError(
            f"{at}: the polygon is in longitude and latitude, and the road network has no "
            "projection to turn that into metres; run polyconvert with --net-file"
        )
    xy = projection.to_plane(lon_lat).round(3)
    check_near(xy, near_xy, lambda _corner: at)
    return xy


def _points(element: Element, name: str, path: PathLike, default: str = "") -> Floats:
    """An attribute such as `0,0 10,0 10,5`. A third coordinate is a height, and is dropped."""
    text = element.attributes.get(name, "").strip() or default
    try:
        pairs = (point.split(",")[:2] for point in text.split())
        points = np.array([(float(x), float(y)) for x, y in pairs]).reshape(-1, 2)
        if (np.abs(points) <= MAX_COORDINATE_M).all():
            return points
    except ValueError:
        pass
    raise InputError(
        f"{path}, line {element.line}: {name} must be points such as 10.5,20, not {shown(text)}"
    )


def _frame_at(frames: Iterable[Frame], time_s: float | None, fcd: PathLike) -> Frame:
    before = None
    for frame in frames:
        if time_s is None or abs(frame.time_s - time_s) <= _SAME_TIME_S:
            return frame
        if frame.time_s > time_s:
            nearest = f"the first is at {frame.time_s:.12g}"
            if before is not None:
                nearest = f"the nearest are at {before:.12g} and {frame.time_s:.12g}"
            break
        before = frame.time_s
    else:
        nearest = f"the last is at {before:.12g}"
    raise InputError(f"{fcd}: there is no time step at {time_s:.12g} s; {nearest}")


def _with_vehicles(network: Network, frame: Frame, box: Box, fcd: PathLike) -> Network:
    inside = box.meets(frame.xy, frame.xy)
    if not inside.any():
        where = "in --bbox" if frame.ids else "on the road"
        warn(f"{fcd}: no vehicle is {where} at {frame.time_s:.12g} s; choose another --time")
    return dataclasses.replace(
        network,
        zone_ids=tuple(itertools.compress(frame.ids, inside)),
        zone_xy=frame.xy[inside],
        vehicles=np.ones(int(inside.sum()), np.int64),
        velocity_mps=None if frame.velocity_mps is None else frame.velocity_mps[inside],
    )
