"""The codebook that numbers the beams, and the rules that make a configuration feasible."""

import itertools
import math
import reprlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning, InfeasiblePlanError, InputError, TooLargeError
from crabpgm.radio.beam import Beam, Configuration
from crabpgm.radio.network import Network, require_network
from crabpgm.radio.settings import elements_for
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.spelling import closest_match

OFF = -1
"""The beam number of an RF chain that emits nothing."""

ANGLE_SLACK_DEG = 1e-9
MAX_DIRECTIONS = 36_000


def angle_between_deg(first: Floats | float, second: Floats | float) -> Floats:
    """Return the absolute difference of two angles, wrapped to between 0° and 180°."""
    return np.asarray(abs((first - second + 180.0) % 360.0 - 180.0), np.float64)


def _nearest_index(values: list[float], wanted: float) -> int:
    """Return the index of the value nearest to `wanted`. For a few values it beats NumPy."""
    gaps = [abs(value - wanted) for value in values]
    return gaps.index(min(gaps))


class Codebook:
    """A network's codebook: every beam that its gNBs can form, each with a number.

    A beam's number is `(tilt × widths + width) × directions + direction`, where each is an index:
    into `elevations_deg` (falling; in the plane, 0° alone), `widths_deg` and `directions_deg`.

    Inside the package a plan is a *beam assignment*: an array of beam numbers, of shape
    (gNBs, `rf_chains`), padded with `OFF`. `rf_chains` is the most beams that a gNB can emit at
    once, given both `max_beams` and its antenna elements. `beams_per_slot` is the same for the
    beams of a schedule, which are all of the narrowest width.
    """

    def __init__(self, network: Network) -> None:
        require_network(network)
        radio = network.radio
        self._network = network
        self.step_deg = radio.direction_step_deg
        if self.step_deg * MAX_DIRECTIONS < 360 - ANGLE_SLACK_DEG:
            raise TooLargeError(
                f"radio.direction_step_deg: {self.step_deg:g} gives more than the limit of "
                f"{MAX_DIRECTIONS:,} directions; raise it to {360 / MAX_DIRECTIONS:g} or more"
            )
        self.directions = math.ceil((360 - ANGLE_SLACK_DEG) / self.step_deg)
        self.directions_deg = np.round(np.arange(self.directions) * self.step_deg, 10)
        self.widths_deg = np.unique(np.array(radio.beamwidths_deg, np.float64))
        self.elements = np.array([elements_for(width) for width in self.widths_deg], np.int64)
        self.element_budget = radio.gnb_array**2
        self.rf_chains = min(radio.max_beams, self.element_budget // int(self.elements.min()) ** 2)
        self.beams_per_slot = min(
            radio.max_beams, self.element_budget // int(self.elements[0]) ** 2
        )
        offered = np.array(radio.elevations_deg if radio.spatial else [0.0], np.float64)
        self.elevations_deg = np.unique(offered)[::-1] + 0.0
        self.per_tilt = self.directions * len(self.widths_deg)
        self.size = self.per_tilt * len(self.elevations_deg)
        self.panels_deg = np.full(
            (len(network.gnb_ids), max(map(len, network.panels_deg), default=0)), np.nan
        )
        for gnb, azimuths in enumerate(network.panels_deg):
            self.panels_deg[gnb, : len(azimuths)] = azimuths

    def beam(self, number: int) -> Beam:
        """Return the beam that has this number."""
        tilt, rest = divmod(number, self.per_tilt)
        width, direction = divmod(rest, self.directions)
        return Beam(
            float(self.directions_deg[direction]),
            float(self.widths_deg[width]),
            float(self.elevations_deg[tilt]),
        )

    def split(self, numbers: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the tilt, width and direction indices of beam numbers. `OFF` counts as beam 0."""
        tilt, rest = np.divmod(np.maximum(numbers, 0), self.per_tilt)
        return tilt, *np.divmod(rest, self.directions)

    def nearest_tilt(self, elevation_deg: Floats) -> Ints:
        """Return the index in `elevations_deg` of the tilt nearest to each elevation."""
        between = (self.elevations_deg[1:] + self.elevations_deg[:-1]) / 2
        return np.searchsorted(-between, -elevation_deg).astype(np.int64)

    def tracking_beams(self, gnb: Ints, azimuth_deg: Floats, elevation_deg: Floats) -> Ints:
        """Return the narrowest beam nearest to each direction, or `OFF` if no panel can form it."""
        turn_deg = azimuth_deg.round(9) % 360
        direction = np.minimum(np.rint(turn_deg / self.step_deg), self.directions - 1)
        direction = direction.astype(np.int64)
        direction[360 - turn_deg <= np.abs(turn_deg - self.directions_deg[direction])] = 0
        beams = self.tilted(direction, self.nearest_tilt(elevation_deg))
        if not self.panels_deg.size:
            return beams
        return np.where(self.can_point_at(gnb, self.directions_deg[direction]), beams, OFF)

    def tilted(self, numbers: Ints, tilt: Ints | int) -> Ints:
        """Return the numbers of the same beams at another tilt index. `OFF` stays `OFF`."""
        return np.where(numbers == OFF, OFF, numbers % self.per_tilt + tilt * self.per_tilt)

    def configuration(self, row: Ints) -> Configuration:
        """Return the beams of one gNB's row of an assignment, in rising order of direction."""
        return tuple(sorted(self.beam(number) for number in row.tolist() if number != OFF))

    def ordered(self, assignment: Ints) -> Ints:
        """Return the assignment with each gNB's beams sorted by direction, as plans list them.

        The order matters because the first of two equally strong beams serves a zone.
        """
        direction = np.where(assignment == OFF, self.directions, assignment % self.directions)
        return np.take_along_axis(assignment, np.argsort(direction, axis=-1), axis=-1)

    def empty_assignment(self) -> Ints:
        """Return the beam assignment in which no gNB emits."""
        return np.full((len(self._network.gnb_ids), self.rf_chains), OFF, np.int64)

    def decode(self, assignment: Ints) -> dict[str, Configuration]:
        """Convert a beam assignment to each gNB's beams, by gNB id."""
        return dict(zip(self._network.gnb_ids, map(self.configuration, assignment), strict=True))

    def encode(self, beams: Mapping[str, Iterable[Sequence[float]]]) -> Ints:
        """Convert beams by gNB id to a beam assignment, checking that they are feasible.

        Raises:
            InfeasiblePlanError: names the gNB and the rule that it breaks.
        """
        position = {name: gnb for gnb, name in enumerate(self._network.gnb_ids)}
        assignment = self.empty_assignment()
        for name, user_beams in beams.items():
            if name not in position:
                raise InfeasiblePlanError(
                    f"gNB {name!r} is not in the network{unknown_gnb_hint(name, position)}"
                )
            configuration = _parse_beams(name, user_beams)
            if not self._network.radio.spatial:
                configuration = _without_tilt(configuration)
            if violation := self.violation(position[name], configuration):
                raise InfeasiblePlanError(f"gNB {name!r}: {violation}")
            assignment[position[name], : len(configuration)] = list(map(self.number, configuration))
        return assignment

    def violation(self, gnb: int, configuration: Configuration) -> str | None:
        """Describe the first feasibility rule that a gNB's beams break, or return None."""
        radio = self._network.radio
        if len(configuration) > radio.max_beams:
            return f"has {len(configuration)} beams, and max_beams is {radio.max_beams}"
        for beam in configuration:
            if violation := self._beam_violation(gnb, beam):
                return violation
        used = sum(elements_for(beam.width_deg) ** 2 for beam in configuration)
        if used > self.element_budget:
            return (
                f"its beams need {used} antenna elements, and the array has "
                f"{self.element_budget} (gnb_array is {radio.gnb_array})"
            )
        for first, second in itertools.combinations(configuration, 2):
            apart = float(angle_between_deg(first.direction_deg, second.direction_deg))
            needed = (first.width_deg + second.width_deg) / 2
            if apart < needed - ANGLE_SLACK_DEG:
                return (
                    f"the beams at {first.direction_deg:g}° and {second.direction_deg:g}° overlap: "
                    f"they are {apart:g}° apart, and their widths need {needed:g}°"
                )
        return None

    def can_point_at(self, gnb: Ints | int, direction_deg: Floats | float) -> Bools:
        """Return whether a gNB can steer to each azimuth: with fixed panels, one must face it."""
        panels = self.panels_deg[gnb]
        apart = angle_between_deg(np.expand_dims(direction_deg, -1), np.nan_to_num(panels))
        facing = (apart < 90 - ANGLE_SLACK_DEG) & ~np.isnan(panels)
        return np.asarray(facing.any(axis=-1) | np.isnan(panels).all(axis=-1))

    def _beam_violation(self, gnb: int, beam: Beam) -> str | None:
        """Describe why a gNB cannot form one beam, or return None if it can."""
        if not any(
            abs(width - beam.width_deg) <= ANGLE_SLACK_DEG for width in self.widths_deg.tolist()
        ):
            widths = ", ".join(f"{width:g}" for width in self.widths_deg)
            return f"width {beam.width_deg:g}° is not in the codebook (beamwidths_deg: {widths})"
        if not math.isfinite(beam.direction_deg) or (
            angle_between_deg(self._direction_index(beam) * self.step_deg, beam.direction_deg)
            > 1e-6
        ):
            return (
                f"direction {beam.direction_deg:g}° is not in the codebook "
                f"(direction_step_deg is {self.step_deg:g})"
            )
        if not any(abs(tilt - beam.elevation_deg) <= 1e-6 for tilt in self.elevations_deg.tolist()):
            tilts = ", ".join(f"{tilt:g}" for tilt in self.elevations_deg)
            return (
                f"elevation {beam.elevation_deg:g}° is not in the codebook "
                f"(elevations_deg: {tilts})"
            )
        if self.panels_deg.size and not self.can_point_at(gnb, beam.direction_deg):
            return f"none of its panels faces the beam at {beam.direction_deg:g}°"
        return None

    def number(self, beam: Beam) -> int:
        """Return the number of the codebook's beam that is nearest to this one."""
        width = _nearest_index(self.widths_deg.tolist(), beam.width_deg)
        tilt = _nearest_index(self.elevations_deg.tolist(), beam.elevation_deg)
        return tilt * self.per_tilt + width * self.directions + self._direction_index(beam)

    def _direction_index(self, beam: Beam) -> int:
        """Return the index in `directions_deg` of a beam's direction, rounded to the step."""
        turn = beam.direction_deg % 360
        return 0 if turn > 360 - 1e-6 else round(turn / self.step_deg) % self.directions


def unknown_gnb_hint(name: object, ids: Iterable[str]) -> str:
    """Return the suggestion that ends the error message about an unknown gNB id."""
    by_text = {str(known).casefold(): known for known in ids}
    found = closest_match(str(name).strip().casefold(), by_text)
    if found is not None:
        return f"; did you mean {by_text[found]!r}?"
    return "" if isinstance(name, str) else "; gNBs go by id, as in network.gnb_ids"


def _without_tilt(configuration: Configuration) -> Configuration:
    """Return the beams with no tilt, for a planar network, and warn if any had one.

    Plan format 1 ignored a beam's `elevation_deg`, so a tilt in the plane is not an error.
    """
    if not any(beam.elevation_deg for beam in configuration):
        return configuration
    message = 'the beams\' tilt is ignored, since radio.geometry is "planar" and not "3d"'
    warnings.warn(message, CrabWarning, stacklevel=1)
    return tuple(Beam(*beam) for beam in configuration)


def _parse_beams(gnb: str, user_beams: Any) -> Configuration:
    """Convert what a user gave for one gNB to `Beam`s, or raise `InputError`.

    Each item may be a `Beam`, a pair, a triple that ends in an elevation, or an object as in a plan
    file.
    """

    def read(beam: Any) -> Beam:
        """Convert one item that a user gave to a `Beam` of floats, or raise if it is not one."""
        if isinstance(beam, str | bytes | set | frozenset):
            raise TypeError
        if not isinstance(beam, Beam):
            beam = Beam(**beam) if isinstance(beam, Mapping) else Beam._make(beam)
        return Beam(float(beam.direction_deg), float(beam.width_deg), float(beam.elevation_deg))

    try:
        listed = list(user_beams)
    except TypeError:
        listed = [None]
    try:
        return tuple(map(read, listed))
    except (TypeError, ValueError, OverflowError):
        alone = isinstance(user_beams, Beam | Mapping) or all(
            isinstance(one, Real) for one in listed
        )
        advice = "; put even a single beam in a list" if alone else ""
        advice = "; a silent gNB has []" if user_beams is None else advice
        raise InputError(
            f"gNB {gnb!r}: beams must be (direction, width) pairs or Beams, in a list, "
            f"not {reprlib.repr(user_beams)}{advice}"
        ) from None
