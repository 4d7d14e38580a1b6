"""Generates a synthetic city as a network, and traces of the traffic on its streets."""

import functools
import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crabpgm.errors import InputError
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.network import Network
from crabpgm.simulation.city.streets import Streets, generate_buildings, generate_streets
from crabpgm.simulation.city.traffic import STEP_S, Traffic, capacity
from crabpgm.simulation.trace import Frame, Trace
from crabpgm.support.arrays import Ints
from crabpgm.support.memory import require_memory
from crabpgm.support.progress import stage

_VEHICLES_PER_JUNCTION = 10
_WARM_UP_STEPS = 40
_LONGEST_TRACE_S = 86_400
_RANGES = {
    "seed": (0, 2**63 - 1),
    "size": (2, 140),
    "block_m": (60.0, 2000.0),
    "vehicles": (0, 500_000),
    "gnb_share": (0.0, 1.0),
}


def generate_city(
    *,
    seed: int = 0,
    size: int = 7,
    block_m: float = 150.0,
    vehicles: int | None = None,
    gnb_share: float = 0.5,
    buildings: bool = True,
) -> Network:
    """Generate a street grid with buildings, gNBs at the traffic lights, and vehicles.

    Args:
        seed: the same seed gives the same city.
        size: the grid has `size` × `size` junctions, from 2 to 140.
        block_m: the mean distance between junctions, from 60 to 2,000.
        vehicles: the number of vehicles; by default ten for each junction, if they fit.
        gnb_share: the share of junctions with lights and a gNB. At least one has them.
        buildings: whether the blocks have buildings. Leaving them out changes nothing else.

    Returns:
        The city at time zero, with a zone for each vehicle.

    Raises:
        InputError: a value out of range, or more vehicles than the streets hold.
        TooLargeError: the city needs more memory than there is.

    Examples:
        >>> generate_city(size=4, buildings=False)
        <Network: 8 gNBs, 160 vehicles in 160 zones, 0 buildings>
    """
    return City(seed, size, block_m, vehicles, gnb_share, buildings).network()


def generate_traffic(
    duration_s: float = 10,
    *,
    draw: int = 0,
    seed: int = 0,
    size: int = 7,
    block_m: float = 150.0,
    vehicles: int | None = None,
    gnb_share: float = 0.5,
) -> Trace:
    """Generate traffic on the streets that `generate_city` makes from the same arguments.

    Args:
        duration_s: the length of the trace, up to a day.
        draw: draw 0 starts from the city's own vehicles. Each other is independent of it.
        seed: as in `generate_city`.
        size: as in `generate_city`.
        block_m: as in `generate_city`.
        vehicles: as in `generate_city`.
        gnb_share: as in `generate_city`.

    Returns:
        A trace with a sample every second, which is driven as it is read.

    Raises:
        InputError: a value out of range.
        TooLargeError: the city needs more memory than there is.

    Examples:
        >>> [len(frame.ids) for frame in generate_traffic(3, size=4)]
        [160, 160, 160]
    """
    return City(seed, size, block_m, vehicles, gnb_share).trace(duration_s, draw)


@dataclass(frozen=True)
class City:
    """A city holds the options of `generate_city`, which determine its map and traffic."""

    seed: int = 0
    size: int = 7
    block_m: float = 150.0
    vehicles: int | None = None
    gnb_share: float = 0.5
    buildings: bool = True

    def __post_init__(self) -> None:
        for name, (lowest, highest) in _RANGES.items():
            value = self._vehicle_count if name == "vehicles" else getattr(self, name)
            whole = isinstance(lowest, int)
            kind = numbers.Integral if whole else numbers.Real
            if not (isinstance(value, kind) and lowest <= float(value) <= highest):
                raise InputError(
                    f"{name} must be a {'whole ' * whole}number from {lowest:,.0f} "
                    f"to {highest:,.0f}, not {value!r}"
                )
        needed_bytes = 50 * self.size**2 * self.block_m + 600 * self._vehicle_count
        require_memory(needed_bytes, "this city", "lower its size, block length or vehicles")

    def network(self) -> Network:
        """Return the city as a network, with the vehicles at their positions at time zero."""
        streets, lights = self._streets_and_lights()
        (first,) = self._frames(1)
        mast_xy = streets.junction_xy.reshape(-1, 2)[lights]
        mast_xy += self._random("masts").uniform(-4, 4, mast_xy.shape)
        outlines = Buildings()
        if self.buildings:
            outlines = generate_buildings(streets, self._random("buildings"))
        return Network(
            gnb_ids=tuple(f"g{number}" for number in range(len(lights))),
            gnb_xy=mast_xy.round(2),
            zone_ids=first.ids,
            zone_xy=first.xy,
            vehicles=np.ones(len(first.ids), np.int64),
            velocity_mps=first.velocity_mps,
            buildings=outlines,
        )

    def trace(self, duration_s: float, draw: int = 0) -> Trace:
        """Return a trace with a frame a second. Draw 0 starts from the network's vehicles."""
        if not (isinstance(draw, numbers.Integral) and draw >= 0):
            raise InputError(f"draw must be a whole number from 0, not {draw!r}")
        if not isinstance(duration_s, numbers.Real) or not 0 < duration_s <= _LONGEST_TRACE_S:
            raise InputError(
                f"the duration must be above 0 and at most {_LONGEST_TRACE_S:,} s, not {duration_s}"
            )
        return Trace(functools.partial(self._frames, math.ceil(duration_s / STEP_S), draw))

    @property
    def _vehicle_count(self) -> int:
        """The number of vehicles asked for, which by default is ten for each junction."""
        return _VEHICLES_PER_JUNCTION * self.size**2 if self.vehicles is None else self.vehicles

    def _random(self, purpose: str) -> np.random.Generator:
        """Return a separate random stream for each purpose, so that options stay independent."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def _streets_and_lights(self) -> tuple[Streets, Ints]:
        """Return the street grid, and the numbers of the junctions that have traffic lights."""
        count = max(1, math.floor(self.gnb_share * self.size**2 + 0.5))
        lights = np.sort(self._random("lights").permutation(self.size**2)[:count])
        return generate_streets(self.size, self.block_m, self._random("streets")), lights

    def _frames(self, count: int, draw: int = 0) -> Iterator[Frame]:
        """Drive traffic draw `draw`, and after a warm-up yield `count` frames 1 s apart."""
        streets, lights = self._streets_and_lights()
        fleet = (
            min(self._vehicle_count, capacity(streets)) if self.vehicles is None else self.vehicles
        )
        traffic = Traffic(streets, lights, fleet, self._random(f"traffic{draw or ''}"))
        ids = tuple(f"v{number}" for number in range(fleet))
        with stage("driving", _WARM_UP_STEPS + count) as advance:
            for step in range(-_WARM_UP_STEPS, count):
                traffic.advance()
                advance()
                if step >= 0:
                    yield Frame(step * STEP_S, ids, *traffic.observe())
