"""Simulates the traffic of a synthetic city, with car following, turns and traffic lights."""

import numpy as np

from crabpgm.errors import InputError
from crabpgm.simulation.city.streets import Streets
from crabpgm.support.arrays import Bools, Floats, Ints

STEP_S = 1.0
_SPACING_M = 7.0
_ACCELERATION_MPS2 = 2.0
_BRAKING_MPS2 = 4.0
_CYCLE_S = 60.0
_ALL_RED_S = 4.0
_FULLEST_SHARE = 0.6
_TURN_WEIGHTS = np.array([4.0, 1.0, 0.0, 1.0])
"""These weigh the choice between going straight on, left, back and right at a junction."""


def capacity(streets: Streets) -> int:
    """Return the most vehicles that the streets can hold while leaving them room to move."""
    return int(_FULLEST_SHARE * _places_per_lane(streets).sum())


def _places_per_lane(streets: Streets) -> Ints:
    """Return the number of vehicles that fit on each lane when they queue."""
    return np.asarray(np.hypot(*(streets.end_xy - streets.start_xy).T) // _SPACING_M, np.int64)


class Traffic:
    """This traffic model moves a fixed set of vehicles along the streets, one second at a time.

    A vehicle is `along_m` past the start of its lane. That is negative while it crosses the
    junction before the lane, on a straight line from the end of the lane that it came from.
    """

    def __init__(
        self, streets: Streets, lights: Ints, vehicles: int, random: np.random.Generator
    ) -> None:
        self._streets, self._random = streets, random
        self._length_m = np.hypot(*(streets.end_xy - streets.start_xy).T)
        self._has_light = np.isin(streets.leads_to, lights)
        offset_s = random.uniform(0, _CYCLE_S, len(streets.exits))
        self._phase_s = offset_s[streets.leads_to] + streets.heading % 2 * _CYCLE_S / 2
        self._time_s = 0.0
        self._lane, self._along_m = self._place_vehicles(vehicles)
        self._came_from = self._lane.copy()
        self._next_lane = self._choose_exits(self._lane)
        self._speed_factor = random.uniform(0.85, 1.15, vehicles)
        self._speed_mps = np.zeros(vehicles)

    def advance(self) -> None:
        """Move every vehicle for a second, at the highest speed from which it can stop safely."""
        reaction = _BRAKING_MPS2 * STEP_S
        safe_mps = np.sqrt(reaction**2 + 2 * _BRAKING_MPS2 * self._stopping_room_m()) - reaction
        wanted_mps = np.minimum(
            self._speed_mps + _ACCELERATION_MPS2 * STEP_S,
            self._speed_factor * self._streets.limit_mps[self._lane],
        )
        self._speed_mps = np.minimum(wanted_mps, safe_mps)
        self._along_m += self._speed_mps * STEP_S
        self._time_s += STEP_S

        passed = np.flatnonzero(self._along_m > self._length_m[self._lane] + 1e-6)
        left, entered = self._lane[passed], self._next_lane[passed]
        self._along_m[passed] -= self._length_m[left] + self._crossing_m(left, entered)
        self._came_from[passed], self._lane[passed] = left, entered
        self._next_lane[passed] = self._choose_exits(entered)

    def observe(self) -> tuple[Floats, Floats]:
        """Return the vehicles' positions and velocities, rounded to the centimetre."""
        streets = self._streets
        start = streets.start_xy[self._lane]
        ahead = np.where(
            self._along_m[:, None] < 0,
            start - streets.end_xy[self._came_from],
            streets.end_xy[self._lane] - start,
        )
        ahead /= np.hypot(*ahead.T)[:, None]
        xy, velocity = start + ahead * self._along_m[:, None], ahead * self._speed_mps[:, None]
        # Adding zero turns -0.0, which would show in the files, into 0.0.
        return xy.round(2) + 0.0, velocity.round(2) + 0.0

    def _stopping_room_m(self) -> Floats:
        """Return each vehicle's free distance: to where its leader could stop, or a red light."""
        lane, along_m = self._lane, self._along_m
        order = np.argsort(lane * (2 * self._length_m.max() + 100) + along_m)
        in_line = lane[order[:-1]] == lane[order[1:]]
        follower, leader = order[:-1][in_line], order[1:][in_line]
        stop_m = along_m + self._speed_mps**2 / (2 * _BRAKING_MPS2)
        rearmost_m = np.full(len(self._length_m), np.inf)
        np.minimum.at(rearmost_m, lane, along_m)

        to_line_m = self._length_m[lane] - along_m
        room_m = to_line_m + self._crossing_m(lane, self._next_lane) + rearmost_m[self._next_lane]
        room_m[follower] = np.minimum(stop_m[leader], along_m[leader] + 6) - along_m[follower]
        room_m -= _SPACING_M
        must_stop = self._red()[lane] & (stop_m <= self._length_m[lane] + 1e-6)
        return np.asarray(np.where(must_stop, np.minimum(room_m, to_line_m), room_m).clip(0.0))

    def _red(self) -> Bools:
        """Return whether each lane now ends at a red light."""
        waiting = (self._time_s + self._phase_s) % _CYCLE_S >= _CYCLE_S / 2 - _ALL_RED_S
        return np.asarray(self._has_light & waiting)

    def _crossing_m(self, left: Ints, entered: Ints) -> Floats:
        """Return the distances across junctions, from the lanes `left` to the lanes `entered`."""
        across = self._streets.start_xy[entered] - self._streets.end_xy[left]
        return np.asarray(np.hypot(*across.T))

    def _choose_exits(self, lanes: Ints) -> Ints:
        """Draw the next lane for a vehicle on each of `lanes`, weighted by turn and popularity."""
        streets = self._streets
        exits = streets.exits[streets.leads_to[lanes]]
        turn = (np.arange(4) - streets.heading[lanes, None]) % 4
        weights = (exits >= 0) * streets.popularity[exits] * _TURN_WEIGHTS[turn][:, :, None]
        race = weights / self._random.exponential(size=weights.shape)
        winner = race.reshape(-1, 8).argmax(axis=1)
        return np.asarray(exits.reshape(-1, 8)[np.arange(len(lanes)), winner])

    def _place_vehicles(self, vehicles: int) -> tuple[Ints, Floats]:
        """Draw each vehicle's starting lane and place on it, favouring busy or signalled lanes."""
        places = _places_per_lane(self._streets)
        lane = np.repeat(np.arange(len(places), dtype=np.int64), places)
        if vehicles > (most := capacity(self._streets)):
            raise InputError(
                f"vehicles: these streets hold at most {most:,}, not {vehicles:,}; "
                "lower it, or raise the size or the block length"
            )
        along_m = _SPACING_M * (np.arange(len(lane)) - (np.cumsum(places) - places)[lane])
        weights = (self._streets.popularity * (1 + self._has_light))[lane]
        taken = np.argsort(self._random.exponential(size=len(lane)) / weights)[:vehicles]
        taken.sort()
        return lane[taken], along_m[taken]
