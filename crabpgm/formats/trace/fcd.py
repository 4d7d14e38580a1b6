"""Streams SUMO's floating car data."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.geography import check_near, could_be_degrees
from crabpgm.formats.markup import COMMENT, END, Element, Kind, read_elements, records_of
from crabpgm.formats.numerals import Notation
from crabpgm.formats.spelling import shown
from crabpgm.formats.sumo_options import is_on, noted_options
from crabpgm.formats.trace.clock import LATEST_S
from crabpgm.formats.trace.layout import FCD_VEHICLES, check_crowd
from crabpgm.formats.trace.moments import read_moment
from crabpgm.formats.trace.plane import SAMPLE_POINTS, Declared, Plane, find_plane
from crabpgm.formats.trace.velocity import Compass
from crabpgm.radio.network import Network
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Floats

FCD = Kind("SUMO floating car data (written by --fcd-output), or GPX", ("fcd-export",))
_SAMPLE_FRAMES = 100_000


def open_fcd(
    path: str, network: Network | None, offset_m: Floats | None, skim_before_s: float
) -> Callable[[], Iterator[Frame]]:
    """What starts a pass. The steps before `skim_before_s` come out empty, and far sooner."""
    options = noted_options(read_elements(path, FCD, {COMMENT, *FCD.roots}))
    declared: Declared = "unshifted" if is_on(options.get("fcd-output.utm")) else None
    if is_on(options.get("fcd-output.geo")):
        declared = "degrees"
    plane = find_plane(path, _first_points(path), declared, network, offset_m)
    read = functools.partial(_frames, path, skim_before_s)
    if network is None or plane == Plane():
        return read
    read = functools.partial(_placed, read, path, plane, network.gnb_xy[0])
    next(read(), None)
    return read


def _first_points(path: str) -> Floats:
    points = None
    for frame in itertools.islice(_frames(path), _SAMPLE_FRAMES):
        points = frame.xy if points is None else np.vstack([points, frame.xy])
        if len(points) >= SAMPLE_POINTS or (len(points) and not could_be_degrees(points)):
            break
    if points is None:
        raise InputError(f"{path}: the trace has no time step")
    return points


def _placed(
    read: Callable[[], Iterator[Frame]], path: str, plane: Plane, centre_xy: Floats
) -> Iterator[Frame]:
    for frame in read():
        xy = plane.metres(frame.xy)
        check_near(xy, centre_xy, functools.partial(_vehicle_place, path, frame))
        yield frame._replace(xy=xy)


def _vehicle_place(path: str, frame: Frame, row: int) -> str:
    return f"{path}: vehicle {shown(frame.ids[row])} at time {frame.time_s:.12g}"


def _frames(path: str, skim_before_s: float = -np.inf) -> Iterator[Frame]:
    """A frame for each time step, in the file's own coordinates. Persons are left out."""

    def is_early(step: Element) -> bool:
        return _time_s(step) < skim_before_s

    time_s = -np.inf
    vehicles: list[Element] | None = None
    for element in read_elements(path, FCD, {"timestep", END + "timestep", "vehicle"}, is_early):
        if element.tag == "vehicle" and vehicles is not None:
            vehicles.append(element)
            if len(vehicles) > FCD_VEHICLES.limit:
                check_crowd(f"{path}, line {element.line}", len(vehicles))
        elif element.tag == "timestep" and vehicles is None:
            time_s, vehicles = _time_after(time_s, element, path), []
        elif element.tag == END + "timestep" and vehicles is not None:
            yield _frame(time_s, vehicles, path)
            vehicles = None
        else:
            raise InputError(f"{path}, line {element.line}: <{element.tag}> is out of place")


def _time_s(step: Element) -> float:
    """NaN if it is neither seconds, nor SUMO's `[days:]hh:mm:ss`, nor a date and time."""
    text = step.attributes.get("time", "")
    with contextlib.suppress(ValueError):
        return read_moment(text).seconds() if ":" in text else Notation().number(text)
    return math.nan


def _time_after(previous_s: float, step: Element, path: str) -> float:
    time_s, at = _time_s(step), f"{path}, line {step.line}"
    if not abs(time_s) <= LATEST_S:
        text = shown(step.attributes.get("time", ""))
        raise InputError(f"{at}: time must be seconds or hh:mm:ss, not {text}")
    if time_s <= previous_s:
        raise InputError(
            f"{at}: time {time_s:.12g} follows time {previous_s:.12g}; times must rise"
        )
    return time_s


def _frame(time_s: float, vehicles: list[Element], path: str) -> Frame:
    records = records_of(vehicles, FCD_VEHICLES, path)
    velocity_mps = None
    if all(all(records.column(name)) for name in ("speed", "angle")):
        velocity_mps = Compass().velocities(records.numbers("speed"), records.numbers("angle"))
    return Frame(time_s, records.unique_ids(), records.pairs("x", "y"), velocity_mps)
