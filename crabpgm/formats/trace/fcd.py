"""Reads SUMO's floating car data (FCD): streams its XML, and recognises its tables.

The format is described at https://sumo.dlr.de/docs/Simulation/Output/FCDOutput.html.
"""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import check_near_network, could_be_degrees
from crabpgm.formats.keys import normalised_key
from crabpgm.formats.limits import MAX_ZONES
from crabpgm.formats.messages import note, quoted, warn
from crabpgm.formats.sumo.location import header_options, is_true
from crabpgm.formats.tables.cells import NumberFormat, is_blank
from crabpgm.formats.tables.layouts import POSITION, VELOCITY, Column, TableLayout
from crabpgm.formats.tables.records import Records
from crabpgm.formats.trace.coordinates import (
    SAMPLE_POINTS,
    CoordinateTransform,
    DeclaredCoordinates,
    detect_transform,
)
from crabpgm.formats.trace.external_sort import check_frame_size
from crabpgm.formats.trace.times import LATEST_S
from crabpgm.formats.trace.timestamps import parse_timestamp
from crabpgm.formats.trace.velocity import HeadingConvention
from crabpgm.formats.xml_files import (
    COMMENT,
    END,
    XmlElement,
    XmlFileKind,
    read_elements,
    records_from_elements,
)
from crabpgm.radio.network import Network
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Floats

FCD = XmlFileKind("SUMO floating car data (written by --fcd-output), or GPX", ("fcd-export",))
_VEHICLES = TableLayout(
    "vehicles at one time",
    (
        Column("id", "", "id"),
        *POSITION[:2],
        replace(VELOCITY[0], name="speed", default=None),
        Column("angle", "Degrees clockwise from the network's +y."),
    ),
    MAX_ZONES,
)
_SAMPLE_FRAMES = 100_000

_DEFAULT_TYPES = ("DEFAULT_PEDTYPE", "DEFAULT_CONTAINERTYPE")
_ATTRIBUTE = re.compile(
    "time|id|[xyz]|angle|type|(speed|pos|acceleration)(lat)?|lane|edge|slope|signals|distance|"
    "odometer|vehicle|tag"
)
_ON_FOOT = re.compile(r"(?:^|_)(?:ped|pedestrian|person)(?:_|$)")
_LANE = re.compile(r"\S+_\d\d?")


def open_fcd(
    path: str, network: Network | None, offset_m: Floats | None, skim_before_s: float
) -> Callable[[], Iterator[Frame]]:
    """Check an FCD XML file, and return a function that streams its frames in the network's plane.

    Time steps before `skim_before_s` come out empty, which is far quicker than parsing them.
    """
    options = header_options(read_elements(path, FCD, {COMMENT, *FCD.roots}))
    declared: DeclaredCoordinates = "unshifted" if is_true(options.get("fcd-output.utm")) else None
    if is_true(options.get("fcd-output.geo")):
        declared = "degrees"
    plane = detect_transform(path, _first_points(path), declared, network, offset_m)
    read = functools.partial(_frames, path, skim_before_s)
    if network is None or plane == CoordinateTransform():
        return read
    read = functools.partial(_placed, read, path, plane, network.gnb_xy[0])
    next(read(), None)
    return read


def _first_points(path: str) -> Floats:
    """Return the first positions in an FCD file, enough to tell degrees from metres."""
    points = None
    for frame in itertools.islice(_frames(path), _SAMPLE_FRAMES):
        points = frame.xy if points is None else np.vstack([points, frame.xy])
        if len(points) >= SAMPLE_POINTS or (len(points) and not could_be_degrees(points)):
            break
    if points is None:
        raise InputError(f"{path}: the trace has no time step")
    return points


def _placed(
    read: Callable[[], Iterator[Frame]], path: str, plane: CoordinateTransform, centre_xy: Floats
) -> Iterator[Frame]:
    """Yield the frames of `read()` with their positions converted to metres by `plane`.

    A vehicle over 500 km from `centre_xy` raises `InputError`.
    """
    for frame in read():
        xy = plane.metres(frame.xy)
        check_near_network(xy, centre_xy, functools.partial(_vehicle_place, path, frame))
        yield frame._replace(xy=xy)


def _vehicle_place(path: str, frame: Frame, row: int) -> str:
    """Name one vehicle of a frame, with its file and time, for a message."""
    return f"{path}: vehicle {quoted(frame.ids[row])} at time {frame.time_s:.12g}"


def _frames(path: str, skim_before_s: float = -np.inf) -> Iterator[Frame]:
    """Yield a frame for each time step, in the file's own coordinates and without persons."""

    def is_early(step: XmlElement) -> bool:
        """Return whether a time step is so early that its vehicles can be skipped."""
        return _time_s(step) < skim_before_s

    time_s = -np.inf
    vehicles: list[XmlElement] | None = None
    for element in read_elements(path, FCD, {"timestep", END + "timestep", "vehicle"}, is_early):
        if element.tag == "vehicle" and vehicles is not None:
            vehicles.append(element)
            if len(vehicles) > _VEHICLES.limit:
                check_frame_size(f"{path}, line {element.line}", len(vehicles))
        elif element.tag == "timestep" and vehicles is None:
            time_s, vehicles = _time_after(time_s, element, path), []
        elif element.tag == END + "timestep" and vehicles is not None:
            yield _frame(time_s, vehicles, path)
            vehicles = None
        else:
            raise InputError(f"{path}, line {element.line}: <{element.tag}> is out of place")


def _time_s(step: XmlElement) -> float:
    """Return the seconds of a `<timestep>` element, or NaN if its time cannot be parsed."""
    text = step.attributes.get("time", "")
    with contextlib.suppress(ValueError):
        return parse_timestamp(text).seconds() if ":" in text else NumberFormat().number(text)
    return math.nan


def _time_after(previous_s: float, step: XmlElement, path: str) -> float:
    """Return a `<timestep>` element's seconds; raise `InputError` unless after `previous_s`."""
    time_s, at = _time_s(step), f"{path}, line {step.line}"
    if not abs(time_s) <= LATEST_S:
        text = quoted(step.attributes.get("time", ""))
        raise InputError(f"{at}: time must be seconds or hh:mm:ss, not {text}")
    if time_s <= previous_s:
        raise InputError(
            f"{at}: time {time_s:.12g} follows time {previous_s:.12g}; times must rise"
        )
    return time_s


def _frame(time_s: float, vehicles: list[XmlElement], path: str) -> Frame:
    """Make a frame from the `<vehicle>` elements of one time step."""
    records = records_from_elements(vehicles, _VEHICLES, path)
    velocity_mps = None
    if all(all(records.column(name)) for name in ("speed", "angle")):
        velocity_mps = HeadingConvention().velocities(
            records.numbers("speed"), records.numbers("angle")
        )
    return Frame(time_s, records.unique_ids(), records.pairs("x", "y"), velocity_mps)


def is_from_sumo(batch: Records) -> bool:
    """Return whether a table was written by SUMO, judging by its headers, lanes and types."""
    headers = {name: normalised_key(header) for name, header in batch.headers.items()}
    if headers.get("time") == "timesteptime" or headers.get("heading") == "vehicleangle":
        return True
    names = {*headers.values(), *map(normalised_key, batch.extras)}
    if names >= {"time", "x", "y"}:
        if len(names & {"angle", "pos", "lane", "edge", "slope"}) > 2:
            return True
        lanes = {str(lane) for lane in batch.cells.get("lane", ()) if not is_blank(lane)}
        if lanes and all(map(_LANE.fullmatch, lanes)) and all(map(_ATTRIBUTE.fullmatch, names)):
            return True
    return any(str(kind).startswith("DEFAULT_") for kind in batch.cells.get("type", ())[:100])


class PersonFilter:
    """Finds the rows of persons and containers, which SUMO's tables mix with the vehicles.

    A person is on no lane. Nor is a vehicle of the mesoscopic model, so where no row has a lane,
    the name of the type decides.
    """

    def __init__(self) -> None:
        self._by_lane = self._in_doubt = self._blind = False
        self._names: set[object] = set()

    def rows(self, batch: Records) -> list[bool]:
        """Return, for each row of a batch, whether it is a person or a container."""
        kinds = list(map(str, batch.column("type")))
        by_lane = self._by_lane = self._by_lane or batch.has("lane")
        on_foot = {
            kind
            for kind in set(kinds)
            if kind in _DEFAULT_TYPES or (not by_lane and _ON_FOOT.search(kind))
        }
        if not (by_lane or batch.has("tag")):
            self._blind |= batch.has("id")
            self._in_doubt |= bool(on_foot) or "person_" in batch.headers.get("id", "")
        found = [
            kind in on_foot or tag in ("person", "container") or (by_lane and is_blank(lane))
            for kind, tag, lane in zip(kinds, *map(batch.column, ("tag", "lane")), strict=True)
        ]
        self._names.update(map(str, itertools.compress(batch.column("id"), found)))
        return found

    def report_guesses(self, where: str) -> None:
        """After the last batch, say how many persons were left out, and warn if some may remain."""
        if count := len(self._names - {"", "None"}):
            note(f"{where}: left out {count:,} of its ids, as persons or containers")
        if self._in_doubt:
            warn(
                f"{where}: there are persons, and no lanes to tell them from vehicles, so only "
                "those of a type such as DEFAULT_PEDTYPE are left out; add sumo "
                "--person-fcd-output FILE to keep them apart"
            )
        elif self._blind and not self._by_lane:
            note(f"{where}: with no lanes to tell persons by, every id is taken for a vehicle")
