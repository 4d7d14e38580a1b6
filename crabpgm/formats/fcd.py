"""Reads and writes SUMO's floating car data."""

import re
from collections.abc import Iterable, Iterator
from xml.sax.saxutils import quoteattr

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.columns import FCD_VEHICLES, SAMPLES
from crabpgm.formats.markup import COMMENT, END, Element, Kind, read_elements, records_of
from crabpgm.formats.numerals import Notation
from crabpgm.formats.records import Records
from crabpgm.simulation.trace import Frame
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_KIND = Kind("SUMO floating car data (written by --fcd-output)", ("fcd-export",))
_GEO_OPTION = re.compile(r'<fcd-output\.geo\s+value="(true|1|yes|on)"', re.IGNORECASE)


def says_degrees(path: PathLike) -> bool:
    """Whether the options that SUMO notes at the head of the file include --fcd-output.geo."""
    for element in read_elements(path, _KIND, {COMMENT, *_KIND.roots}):
        if element.tag != COMMENT:
            break
        if _GEO_OPTION.search(element.attributes["text"]):
            return True
    return False


def fcd_frames(path: PathLike, skim_before_s: float = -np.inf) -> Iterator[Frame]:
    """A frame for each time step, in the file's own coordinates. Persons are left out.

    The steps before `skim_before_s` come out empty, which is several times quicker.
    """

    def is_early(step: Element) -> bool:
        try:
            return Notation().seconds(step.attributes.get("time")) < skim_before_s
        except ValueError:
            return False

    time_s = -np.inf
    vehicles: list[Element] | None = None
    for element in read_elements(path, _KIND, {"timestep", END + "timestep", "vehicle"}, is_early):
        if element.tag == "vehicle" and vehicles is not None:
            vehicles.append(element)
            if len(vehicles) > SAMPLES.limit:
                SAMPLES.check_count(f"{path}, line {element.line}", len(vehicles))
        elif element.tag == "timestep" and vehicles is None:
            time_s, vehicles = _time_after(time_s, element, path), []
        elif element.tag == END + "timestep" and vehicles is not None:
            yield _frame(time_s, vehicles, path)
            vehicles = None
        else:
            raise InputError(f"{path}, line {element.line}: <{element.tag}> is out of place")


def _time_after(previous_s: float, step: Element, path: PathLike) -> float:
    records = records_of([step], SAMPLES, path)
    time_s = float(records.numbers("time")[0])
    if time_s <= previous_s:
        records.refuse(0, f"time {time_s:.12g} follows time {previous_s:.12g}; times must rise")
    return time_s


def _frame(time_s: float, vehicles: list[Element], path: PathLike) -> Frame:
    records = records_of(vehicles, FCD_VEHICLES, path)
    velocity_mps = sumo_velocities(records, "speed", "angle")
    return Frame(time_s, records.unique_ids(), records.pairs("x", "y"), velocity_mps)


def sumo_velocities(records: Records, speed: str, angle: str) -> Floats | None:
    """Velocities, if every record has a speed and an angle. SUMO's is clockwise from north."""
    if not all(all(records.column(name)) for name in (speed, angle)):
        return None
    turn = np.radians(records.numbers(angle))
    heading = np.column_stack([np.sin(turn), np.cos(turn)])
    return np.asarray((records.numbers(speed)[:, None] * heading).round(3) + 0.0)


def fcd_text(frames: Iterable[Frame]) -> Iterator[str]:
    """The text of a file of floating car data, a time step at a time."""
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<fcd-export>\n'
    for frame in frames:
        motion = [""] * len(frame.ids)
        if frame.velocity_mps is not None:
            east, north = frame.velocity_mps.T
            polar = zip(
                np.degrees(np.arctan2(east, north)) % 360, np.hypot(east, north), strict=True
            )
            motion = [f' angle="{angle:.3f}" speed="{speed:.4f}"' for angle, speed in polar]
        yield f'    <timestep time="{float(frame.time_s)}">\n'
        yield "".join(
            f'        <vehicle id={quoteattr(name)} x="{x}" y="{y}"{moves}/>\n'
            for name, (x, y), moves in zip(frame.ids, frame.xy.tolist(), motion, strict=True)
        )
        yield "    </timestep>\n"
    yield "</fcd-export>\n"
