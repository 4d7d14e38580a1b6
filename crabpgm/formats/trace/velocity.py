"""Reads the velocities of a trace: two components, or a speed and a heading.

Where a header does not give the unit, or the direction from which headings are measured, they are
inferred from how the positions change.
"""

import contextlib
import math
import re
from typing import NamedTuple

import numpy as np

from crabpgm.formats.limits import MAX_SPEED_MPS
from crabpgm.formats.messages import note, quoted, warn
from crabpgm.formats.tables.cells import is_blank
from crabpgm.formats.tables.records import Records
from crabpgm.formats.tables.units import (
    ANGLE_UNITS,
    COMPASS_POINTS_DEG,
    SPEED_UNITS,
    Units,
    unit_in,
)
from crabpgm.support.arrays import Bools, Floats, Ints

_LEAST_MOVE_M = 0.2

_LIKELY_UNITS = ("m/s", "km/h", "mph", "knots")
_WITH_UNIT = re.compile(r"[+-]?[\d.,]+(\D+)")
_COMPONENTS = ("vx_mps", "vy_mps")
_FASTEST_MPS = 70
_FARTHEST_OFF_DEG = 30
_MOST_RADIANS = 4 * math.pi


class Displacements(NamedTuple):
    """The moves between consecutive reports of each vehicle, against which units are checked.

    `start` and `end` are row indices, and `interval` is in the unit of the table's times.
    """

    start: Ints
    end: Ints
    interval: Floats
    shift_m: Floats

    @classmethod
    def of(
        cls, time: Floats, vehicle: Ints, xy: Floats, *, simultaneous: bool = False
    ) -> "Displacements":
        """Compute the moves from each row's time, vehicle number and position.

        Moves between two reports of the same time are kept only with `simultaneous`.
        """
        order = np.lexsort((time, vehicle))
        start, end = order[:-1], order[1:]
        kept = (vehicle[start] == vehicle[end]) & (vehicle[start] >= 0)
        kept &= simultaneous | (time[end] - time[start] > 1e-12)
        start, end = start[kept], end[kept]
        return cls(start, end, time[end] - time[start], xy[end] - xy[start])

    @property
    def moved(self) -> Bools:
        """Whether each move is long enough to show a speed and a direction."""
        return np.asarray(np.hypot(*self.shift_m.T) >= _LEAST_MOVE_M)

    @property
    def speed(self) -> Floats:
        """The mean speed of each move, in metres per unit of the table's times."""
        return np.asarray(np.hypot(*self.shift_m.T) / self.interval)

    @property
    def jumps(self) -> Bools:
        """Whether each move is one that a single vehicle cannot have made. Times are in seconds.

        Such a move is too fast, or it takes no time and is not on the way to the next report. Two
        fixes in one second lie along the track, but two vehicles with one id zigzag.
        """
        length_m = np.hypot(*self.shift_m.T)
        direct_m = np.hypot(*(self.shift_m + np.roll(self.shift_m, -1, axis=0)).T)
        detour = length_m + np.roll(length_m, -1) > 1.5 * direct_m + 5
        zigzag = (self.interval == 0) & (self.end == np.roll(self.start, -1)) & detour
        return np.asarray(zigzag | (length_m > _FASTEST_MPS * np.maximum(self.interval, 1)))

    def mean_of(self, values: Floats) -> Floats:
        """Average a column over the two ends of each move in which the vehicle moved."""
        return np.asarray((values[self.start] + values[self.end])[self.moved] / 2)

    def ratio_of(self, speed: Floats) -> float:
        """Return the median ratio of the stated speeds to those of the moves, or NaN."""
        ratios = self.mean_of(speed) / self.speed[self.moved]
        ratios = ratios[ratios > 0]
        return float(np.median(ratios)) if len(ratios) else np.nan


class HeadingConvention(NamedTuple):
    """A way to measure headings: `zero_deg + scale * heading` is degrees clockwise from +y."""

    name: str = "degrees clockwise from +y"
    scale: float = 1.0
    zero_deg: float = 0.0

    def directions(self, heading: Floats) -> Floats:
        """Return the unit vectors (x, y) of headings."""
        turn = np.radians(self.zero_deg + self.scale * heading)
        return np.column_stack([np.sin(turn), np.cos(turn)])

    def velocities(self, speed_mps: Floats, heading: Floats) -> Floats:
        """Return the velocity vectors of speeds and headings, to the nearest mm/s."""
        return (speed_mps[:, None] * self.directions(heading)).round(3) + 0.0


class VelocityFormat(NamedTuple):
    """How one table gives its velocities: their unit, and its convention for headings."""

    unit: str | None = None
    """The unit of speed, or None if the table gives no velocities."""
    compass: HeadingConvention | None = None
    """The convention of the headings, or None if the table gives two components."""
    decimals: int | None = None
    """The number of decimals to which speeds and headings are first rounded, if any."""

    def read(self, batch: Records) -> Floats:
        """Return a batch's velocity vectors in m/s, with NaN where they are not known."""
        if self.unit is None:
            return np.full((batch.count, 2), np.nan)
        if self.compass is None:
            velocity = _components(batch) * SPEED_UNITS[self.unit][0]
            if (fast := (np.abs(velocity) > MAX_SPEED_MPS).any(axis=1)).any():
                batch.refuse(int(fast.argmax()), f"the velocity is over {MAX_SPEED_MPS:,.0f} m/s")
            return velocity
        speed, heading = _readings(batch, "speed"), _readings(batch, "heading")
        if self.decimals is not None:
            speed, heading = speed.round(self.decimals), heading.round(self.decimals)
        speed_mps = speed * SPEED_UNITS[self.unit][0]
        # Receivers give -1 for what they do not know, and no heading at a standstill.
        speed_mps[(speed_mps < 0) | (speed_mps > MAX_SPEED_MPS)] = np.nan
        return self.compass.velocities(speed_mps, np.where(speed_mps == 0, 0, heading))

    def unreadable(self, batch: Records, velocity_mps: Floats) -> list[int]:
        """Return the rows whose speed and heading are filled in but gave no velocity."""
        if self.compass is None:
            return []
        speed, heading = batch.column("speed"), batch.column("heading")
        unknown = np.flatnonzero(np.isnan(velocity_mps[:, 0])).tolist()
        return [row for row in unknown if not (is_blank(speed[row]) or is_blank(heading[row]))]

    def notes(self) -> list[str]:
        """Return notes for the user on the units that were used."""
        if self.compass is None:
            return [f"velocities in {self.unit}"] if self.unit not in (None, "m/s") else []
        return [f"speeds in {self.unit}, headings in {self.compass.name}"]


SUMO = VelocityFormat("m/s", HeadingConvention())


def stated_speeds(batch: Records) -> Floats | None:
    """Return the speeds that a table states, in its own unit, or None if it has none."""
    if batch.has("vx_mps", "vy_mps"):
        return np.asarray(np.hypot(*_components(batch).T))
    return _readings(batch, "speed") if batch.has("speed") else None


def detect_velocity_format(
    first: Records, steps: Displacements, north_deg: float, *, in_degrees: bool
) -> VelocityFormat:
    """Infer the unit of speed and the heading convention from a trace's first batch.

    `north_deg` is the clockwise angle from the network's +y to true north.
    """
    speed, headers = stated_speeds(first), first.headers
    has_heading = first.has("heading") and headers["heading"] != headers.get("id")
    if not first.has("vx_mps", "vy_mps") and has_heading == (speed is None):
        lacking = "speed" if has_heading else "heading"
        note(f"{first.where}: with no column '{lacking}', velocities come from the positions")
        return VelocityFormat()
    if speed is None:
        return VelocityFormat()
    ratio = steps.ratio_of(speed)
    if first.has("vx_mps", "vy_mps"):
        unit = unit_in(first.unit_text("vx_mps"), SPEED_UNITS) or "m/s"
        return _with_speed_check(VelocityFormat(unit), first, "vx_mps", steps, ratio)
    compass = _heading_convention(first, steps, north_deg, in_degrees)
    named = _stated_unit(first, "speed", SPEED_UNITS)
    unit = named or min(_LIKELY_UNITS, key=lambda unit: abs(math.log(ratio * SPEED_UNITS[unit][0])))
    if compass is None or (not named and abs(math.log(ratio * SPEED_UNITS[unit][0])) > 0.25):
        warn(
            f"{first.where}: {quoted(headers['speed'])} and {quoted(headers['heading'])} do not "
            "agree with how the vehicles move, so velocities are taken from the positions"
        )
        return VelocityFormat()
    if not named and (unit != "m/s" or math.isnan(ratio)) and (speed > 0).any():
        why = "with nothing to check it by" if math.isnan(ratio) else "to agree with the positions"
        warn(
            f"{first.where}: read {quoted(headers['speed'])} as {unit}, {why}; to settle it, give "
            f"{first.option('unit', unit, 'speed')}, or a header such as speed_kmh"
        )
    return _with_speed_check(VelocityFormat(unit, compass), first, "speed", steps, ratio)


def _with_speed_check(
    found: VelocityFormat, first: Records, name: str, steps: Displacements, ratio: float
) -> VelocityFormat:
    """Return the velocity format `found`, after warning if the positions contradict it.

    `ratio` is that of the speeds in the column `name` to the speeds that the positions show.
    """
    ratio *= SPEED_UNITS[found.unit or "m/s"][0]
    if steps.moved.sum() >= 10 and abs(math.log(ratio)) > 0.45:
        warn(
            f"{first.where}: read {quoted(first.headers[name])} as {found.unit}, which is "
            f"{ratio:.2g} times as fast as the vehicles move; check the units, those of time too"
        )
    return found


def _heading_convention(
    first: Records, steps: Displacements, north_deg: float, in_degrees: bool
) -> HeadingConvention | None:
    """Return the heading convention that fits the vehicles' moves, or None if none does.

    The most usual convention is kept, unless another fits far better. `steps` are the moves between
    the reports of the `first` batch, and `north_deg` is the clockwise angle from +y to true north.
    If positions are `in_degrees`, north is the usual zero.
    """
    header, unit = first.headers["heading"], _stated_unit(first, "heading", ANGLE_UNITS)
    heading, moved_m = _readings(first, "heading"), steps.shift_m[steps.moved]
    scales = {name: size for name, (size, _) in ANGLE_UNITS.items()}
    if unit and (unit == "radians" or first.layout.overrides.unit_of("heading")):
        scales = {unit: scales[unit]}
    elif (np.abs(heading) > _MOST_RADIANS).mean() > 0.5:
        del scales["radians"]
    zeros = {"true north": north_deg, "+y": 0.0}
    choices = [
        HeadingConvention(f"{unit} clockwise from {zero}", scale, zeros[zero])
        for unit, scale in scales.items()
        for zero in (zeros if in_degrees or "true" in header.lower() else reversed(zeros))
    ]
    choices += [
        HeadingConvention(f"{u} counter-clockwise from +x", -s, 90) for u, s in scales.items()
    ]
    errors_deg = []
    for compass in choices:
        east, north = steps.mean_of(compass.directions(heading)).T
        off = np.angle((east + 1j * north) * (moved_m[:, 0] - 1j * moved_m[:, 1]), deg=True)
        # On a grid of streets, half of all steps may agree by chance.
        errors_deg.append(np.abs(off[~np.isnan(off)]).mean() if not np.isnan(off).all() else 0)
    best = int(np.argmin(errors_deg))
    if errors_deg[0] <= 2 * errors_deg[best] + 0.05:
        return choices[0] if errors_deg[0] <= 2 * _FARTHEST_OFF_DEG else None
    if errors_deg[best] > _FARTHEST_OFF_DEG:
        return None
    if errors_deg[0] > 10:
        warn(f"{first.where}: read {quoted(header)} as {choices[best].name}, as the vehicles move")
    return choices[best]


def _components(batch: Records) -> Floats:
    """Return the columns vx and vy. A blank beside a number is zero, and two blanks are NaN."""
    velocity = np.column_stack([_readings(batch, name, strict=True) for name in _COMPONENTS])
    return np.where(np.isnan(velocity).all(axis=1, keepdims=True), np.nan, np.nan_to_num(velocity))


def _stated_unit(batch: Records, name: str, units: Units) -> str | None:
    """Return the unit of a column as the user gives it, or else as its cells or its header do."""
    texts = batch.layout.overrides.unit_of(name), _suffix(batch, name), batch.unit_text(name)
    return next(filter(None, (unit_in(text or "", units) for text in texts)), None)


def _suffix(batch: Records, name: str) -> str:
    """Return the unit that follows the number in a column's first cell, as in `32 km/h`."""
    first = next((cell for cell in batch.column(name) if not is_blank(cell)), "")
    found = _WITH_UNIT.fullmatch(str(first).strip())
    return found[1] if found else ""


def _readings(batch: Records, name: str, *, strict: bool = False) -> Floats:
    """Return a column of speeds or headings as numbers, with NaN for blanks.

    An unreadable cell is NaN too, or with `strict` raises `InputError`.
    """
    cells = batch.column(name)
    values, suffix = None, "" if strict else _suffix(batch, name)
    if batch.notation.is_plain:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            values = np.fromiter(map(float, cells), np.float64, batch.count)

    def convert(cell: object) -> float:
        """Parse one speed or heading, without its unit. A heading may be a compass point."""
        text = "" if cell is None else str(cell).strip().removesuffix(suffix).strip(" °")
        try:
            return batch.notation.number(text) if text else np.nan
        except ValueError:
            if strict:
                raise
            return COMPASS_POINTS_DEG.get(text.lower(), np.nan) if name == "heading" else np.nan

    if values is None:
        values = np.array(batch.converted(name, convert), np.float64)
    return np.where(np.abs(values) < 1e12, values, np.nan)
