"""A network: where the gNBs, the vehicles and the buildings are, and the radio they use."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import InputError
from crabpgm.radio.settings import ChannelSettings, RadioSettings
from crabpgm.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Buildings:
    """Outlines, stored flat: outline i is `corners[start[i]:start[i + 1]]`, and closes itself."""

    corners: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    start: Ints = field(default_factory=lambda: np.zeros(1, np.int64))

    @classmethod
    def from_outlines(cls, outlines: Iterable[ArrayLike]) -> "Buildings":
        arrays = [np.asarray(outline, np.float64).reshape(-1, 2) for outline in outlines]
        if not arrays:
            return cls()
        return cls(np.concatenate(arrays), np.cumsum([0, *map(len, arrays)], dtype=np.int64))

    def __len__(self) -> int:
        return len(self.start) - 1

    def outlines(self) -> list[Floats]:
        return np.split(self.corners, self.start[1:-1]) if len(self) else []

    def walls(self) -> Floats:
        """Every side of every outline, as rows of x0, y0, x1, y1."""
        following = np.arange(1, len(self.corners) + 1)
        filled = np.diff(self.start) > 0
        following[self.start[1:][filled] - 1] = self.start[:-1][filled]
        return np.hstack([self.corners, self.corners[following]])


class GivenPaths(NamedTuple):
    """The user's own paths, one entry each, for the `paths` channel.

    `gnb` and `zone` are positions in the network. `departure_deg` is the direction in which a path
    leaves the gNB; `arrival_deg` is the direction in which the vehicle looks to see it come in.
    """

    gnb: Ints
    zone: Ints
    gain_db: Floats
    phase_deg: Floats
    departure_deg: Floats
    arrival_deg: Floats


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """One instant of a network. Get one from `load_network` or `generate_city`.

    Positions are metres in a plane, and directions degrees counter-clockwise from +x.
    """

    gnb_ids: tuple[str, ...]
    gnb_xy: Floats
    """Shape (gNBs, 2)."""
    zone_ids: tuple[str, ...]
    zone_xy: Floats
    """Shape (zones, 2)."""
    vehicles: Ints
    """How many vehicles each zone holds."""
    velocity_mps: Floats | None = None
    """Shape (zones, 2), where it is known."""
    buildings: Buildings = field(default_factory=Buildings)
    panels_deg: tuple[tuple[float, ...], ...] = ()
    """Empty, or each gNB's fixed panel azimuths. A gNB with none turns an array to each beam."""
    radio: RadioSettings = field(default_factory=RadioSettings)
    channel: ChannelSettings = field(default_factory=ChannelSettings)
    paths: GivenPaths | None = None
    crs: str | None = None
    """The projection that gave x and y, as PROJ reads it, where the file had lat and lon."""
    sources: tuple[str, ...] = ()
    """The files that were read: the network file, then any that it names."""

    def __repr__(self) -> str:
        return (
            f"<Network: {len(self.gnb_ids)} gNBs, {self.vehicles.sum()} vehicles in "
            f"{len(self.zone_ids)} zones, {len(self.buildings)} buildings>"
        )

    def grouped(self, size_m: float) -> "Network":
        """The network with the vehicles of each `size_m` square merged into one zone."""
        return group_into_squares(self, size_m)[0]


def require_network(network: object) -> None:
    if not isinstance(network, Network):
        raise InputError("network must be a Network; read a file with load_network")


def group_into_squares(network: Network, size_m: float) -> tuple[Network, Ints]:
    """Merge zones by square. Also gives, for each old zone, the position of its new one.

    A new zone stands at the mean position of its vehicles, since the middle of its square may
    well be inside a building.
    """
    if not 1e-3 <= size_m < np.inf:
        raise InputError(f"the zone size must be at least 0.001 m, not {size_m}")
    if network.channel.model == "paths":
        raise InputError("the paths channel does not support grouping: its paths name the zones")
    cells = np.floor(network.zone_xy / size_m).astype(np.int64)
    squares, member = np.unique(cells, axis=0, return_inverse=True)
    member = member.ravel().astype(np.int64)
    weight = np.maximum(network.vehicles, 1e-9)

    def total(values: Floats | Ints) -> Floats:
        return np.bincount(member, values, len(squares)).astype(np.float64)

    def mean(pairs: Floats) -> Floats:
        return np.column_stack([total(weight * column) / total(weight) for column in pairs.T])

    grouped = replace(
        network,
        zone_ids=tuple(f"z{column}_{row}" for column, row in squares.tolist()),
        zone_xy=mean(network.zone_xy),
        vehicles=total(network.vehicles).astype(np.int64),
        velocity_mps=None if network.velocity_mps is None else mean(network.velocity_mps),
    )
    return grouped, member
