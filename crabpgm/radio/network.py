"""A network: where the gNBs, the vehicles and the buildings are, and the radio they use."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.radio import checks
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.settings import SETTING_DEFAULTS, ChannelSettings, RadioSettings
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.notebook import html_table

DEFAULT_GNB_Z_M = 10.0
DEFAULT_ZONE_Z_M = 1.5


class GivenPaths(NamedTuple):
    """The user's own paths, one entry each, for the `paths` channel.

    `gnb` and `zone` are positions in the network. `departure_deg` is the direction in which a path
    leaves the gNB; `arrival_deg` is the direction in which the vehicle looks to see it come in.
    The elevations go with them, positive above the horizon; None stands for level.
    A path's amplitude is 10^(`gain_db` / 20) exp(+j `phase_deg`), so a delay lowers its phase.
    """

    gnb: Ints
    zone: Ints
    gain_db: Floats
    phase_deg: Floats
    departure_deg: Floats
    arrival_deg: Floats
    departure_elevation_deg: Floats | None = None
    arrival_elevation_deg: Floats | None = None

    def take(self, rows: Ints) -> "GivenPaths":
        """Return the paths at these row indices, in that order."""
        return GivenPaths._make(None if column is None else column[rows] for column in self)

    def checked(self, gnbs: int, zones: int) -> "GivenPaths":
        """Return the paths with every column validated, for so many gNBs and zones."""
        paths, ends = range(np.size(self.gnb)), {"gnb": gnbs, "zone": zones}
        columns: dict[str, Any] = {}
        for name, given in self._asdict().items():
            where = f"paths.{name}"
            if name in ends:
                columns[name] = at = checks.counts(where, given, "path", paths)
                checks.require(at < ends[name], where, at, "path", paths, "is not in the network")
            elif given is not None or name not in self._field_defaults:
                columns[name] = checks.finite(where, given, "path", paths)
        return GivenPaths(**columns)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network:
    """The gNBs, vehicles and buildings of a network at one instant, with its radio settings.

    Get one from `load_network`, `Network.from_tables` or `generate_city`. A *zone* is a position
    that holds one or more vehicles. Positions are metres in a plane, and directions are degrees
    counter-clockwise from +x.

    Raises:
        InputError: repeated ids, numbers that are not finite, counts that are negative or not
            whole, or shapes that disagree.

    Examples:
        >>> Network(gnb_ids=["g"], gnb_xy=[[0, 0]], zone_ids=["z"], zone_xy=[[50, 0]], vehicles=[3])
        <Network: 1 gNBs, 3 vehicles in 1 zones, 0 buildings>
    """

    gnb_ids: tuple[str, ...]
    gnb_xy: Floats
    """The x and y of each gNB in metres, with shape (gNBs, 2)."""
    zone_ids: tuple[str, ...]
    zone_xy: Floats
    """The x and y of each zone in metres, with shape (zones, 2)."""
    vehicles: Ints
    """How many vehicles each zone holds."""
    velocity_mps: Floats | None = None
    """The velocity of each zone along x and y, with shape (zones, 2), or None if unknown."""
    gnb_z: Floats | None = None
    """Metres above the ground, where they are given. Only three dimensions use them."""
    zone_z: Floats | None = None
    demand_mbps: Floats | None = None
    """The most that each vehicle of a zone can use, where it is given. Infinity means no limit."""
    utility_weight: Floats | None = None
    """How much each vehicle of a zone counts in the utility, where it is given."""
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

    def __post_init__(self) -> None:
        gnbs = checks.unique_ids("gnb_ids", self.gnb_ids)
        zones = checks.unique_ids("zone_ids", self.zone_ids)
        checked: dict[str, Any] = {
            "gnb_ids": gnbs,
            "zone_ids": zones,
            "gnb_xy": checks.finite("gnb_xy", self.gnb_xy, "gNB", gnbs, 2),
            "zone_xy": checks.finite("zone_xy", self.zone_xy, "zone", zones, 2),
            "vehicles": checks.counts("vehicles", self.vehicles, "zone", zones),
            "panels_deg": checks.panels(self.panels_deg, gnbs),
        }
        if self.velocity_mps is not None:
            moving = checks.finite("velocity_mps", self.velocity_mps, "zone", zones, 2)
            checked["velocity_mps"] = moving
        for name, kind, ids in (("gnb_z", "gNB", gnbs), ("zone_z", "zone", zones)):
            if getattr(self, name) is not None:
                checked[name] = checks.finite(name, getattr(self, name), kind, ids)
        if self.demand_mbps is not None:
            checked["demand_mbps"] = checks.demands(self.demand_mbps, zones)
        if self.utility_weight is not None:
            checked["utility_weight"] = checks.weights(self.utility_weight, zones)
        for name, part in _PARTS.items():
            given = getattr(self, name)
            if not isinstance(given, part) and not (given is None and part is GivenPaths):
                raise InputError(
                    f"{name} must be a {part.__name__}, not a {type(given).__name__}; "
                    "Network.from_tables takes plain mappings, lists and tables"
                )
        if self.paths is not None:
            checked["paths"] = self.paths.checked(len(gnbs), len(zones))
        self.__dict__.update(checked)

    @classmethod
    def from_tables(
        cls,
        gnbs: Any,
        zones: Any = None,
        buildings: Any = None,
        radio: Mapping[str, Any] | RadioSettings | None = None,
        *,
        channel: Mapping[str, Any] | ChannelSettings | None = None,
        paths: Any = None,
        crs: str | None = None,
    ) -> "Network":
        """Build a network from data in memory, with the spellings, units and checks of a file.

        Args:
            gnbs: a DataFrame or a mapping of columns, named as in a file; or an (n, 2) array.
            zones: the vehicles, in the same forms.
            buildings: outlines, each a list of corners; or GeoJSON.
            radio: the `radio` keys to change.
            channel: the `channel` keys to change.
            paths: a table of paths, for the `paths` channel.
            crs: the projection of x and y, as PROJ reads it.

        Returns:
            The network.

        Raises:
            InputError: names the table, the row and the cause.

        Examples:
            >>> gnbs = {"id": ["mast"], "x": [0], "y": [0]}
            >>> Network.from_tables(gnbs, [[50, 0], [0, 80]], radio={"max_beams": 2})
            <Network: 1 gNBs, 2 vehicles in 2 zones, 0 buildings>
        """
        from crabpgm.formats.network import network_from_tables

        return network_from_tables(
            gnbs, zones, buildings, radio, channel=channel, paths=paths, crs=crs
        )

    @property
    def gnb_heights(self) -> Floats:
        """Each gNB's height in metres: `gnb_z`, or 10 where that is not given."""
        return np.full(len(self.gnb_ids), DEFAULT_GNB_Z_M) if self.gnb_z is None else self.gnb_z

    @property
    def zone_heights(self) -> Floats:
        """Each zone's height in metres: `zone_z`, or 1.5 where that is not given."""
        return np.full(len(self.zone_ids), DEFAULT_ZONE_Z_M) if self.zone_z is None else self.zone_z

    @property
    def zone_demands_mbps(self) -> Floats:
        """Each zone's `demand_mbps`, or infinity where it has none."""
        return np.full(len(self.zone_ids), np.inf) if self.demand_mbps is None else self.demand_mbps

    @property
    def zone_weights(self) -> Floats:
        """Each zone's `utility_weight`, or 1 where that is not given."""
        return np.ones(len(self.zone_ids)) if self.utility_weight is None else self.utility_weight

    def with_settings(self, /, **changes: Any) -> "Network":
        """Return a checked copy of the network with some radio or channel settings changed.

        Args:
            **changes: new values for any keys of a network file's `radio` and `channel`.

        Returns:
            The copy. The network itself is left as it is.

        Raises:
            InputError: an unknown setting, with a suggestion, or a value out of range.

        Examples:
            >>> network = Network.from_tables([[0, 0]], [[50, 0]])
            >>> changed = network.with_settings(max_beams=2, model="3gpp")
            >>> changed.radio.max_beams, changed.channel.model, network.radio.max_beams
            (2, '3gpp', 4)
        """
        from crabpgm.formats.network import change_settings

        return change_settings(self, changes, "with_settings")

    def _repr_html_(self) -> str:
        counts = {
            "gNBs": len(self.gnb_ids),
            "vehicles": self.vehicles.sum(),
            "zones": len(self.zone_ids),
            "buildings": self.buildings.count,
        }
        changed = {
            name: value
            for name, value in recorded_settings(self).items()
            if value != _as_in_json(SETTING_DEFAULTS[name])
        }
        rows = [(name, f"{count:,}") for name, count in counts.items()]
        return html_table("Network", [*rows, *changed.items()])

    def __repr__(self) -> str:
        return (
            f"<Network: {len(self.gnb_ids)} gNBs, {self.vehicles.sum()} vehicles in "
            f"{len(self.zone_ids)} zones, {self.buildings.count} buildings>"
        )

    def grouped(self, size_m: float) -> "Network":
        """Return the network with the vehicles of each `size_m` square merged into one zone.

        Args:
            size_m: the side of a square.

        Returns:
            A network whose zones stand at the mean positions of their vehicles. Vehicles that
            differ in demand or weight stay in separate zones.

        Raises:
            InputError: a size under 1 mm, or a network on given paths.

        Examples:
            >>> Network.from_tables([[0, 0]], [[51, 1], [53, 3]]).grouped(10).zone_xy.tolist()
            [[52.0, 2.0]]
        """
        return group_into_squares(self, size_m)[0]


_PARTS = {
    "buildings": Buildings,
    "radio": RadioSettings,
    "channel": ChannelSettings,
    "paths": GivenPaths,
}


def subnetwork(network: Network, gnbs: Ints, zones: Ints) -> Network:
    """Return the network of the gNBs and zones at these indices, with no buildings or paths."""

    def rows(column: Floats | None, picked: Ints) -> Floats | None:
        """Return the picked rows of a column, or None if the column is absent."""
        return None if column is None else column[picked]

    return Network(
        gnb_ids=tuple(network.gnb_ids[gnb] for gnb in gnbs),
        gnb_xy=network.gnb_xy[gnbs],
        gnb_z=rows(network.gnb_z, gnbs),
        panels_deg=network.panels_deg and tuple(network.panels_deg[gnb] for gnb in gnbs),
        zone_ids=tuple(network.zone_ids[zone] for zone in zones),
        zone_xy=network.zone_xy[zones],
        zone_z=rows(network.zone_z, zones),
        vehicles=network.vehicles[zones],
        demand_mbps=rows(network.demand_mbps, zones),
        utility_weight=rows(network.utility_weight, zones),
        velocity_mps=rows(network.velocity_mps, zones),
        radio=network.radio,
        channel=network.channel,
    )


def recorded_settings(network: Network) -> dict[str, Any]:
    """Return the radio and channel settings in one mapping, as a plan or schedule records them."""
    settings = network.radio.model_dump() | network.channel.model_dump()
    return {name: _as_in_json(value) for name, value in settings.items()}


def _as_in_json(value: object) -> object:
    """Return a setting's value as it reads back from JSON, where a tuple becomes a list."""
    return list(value) if isinstance(value, tuple) else value


def require_network(network: object) -> None:
    """Raise `InputError` unless the argument is a `Network`."""
    if not isinstance(network, Network):
        raise InputError("network must be a Network; read a file with load_network")


def group_into_squares(network: Network, size_m: float) -> tuple[Network, Ints]:
    """Merge the zones in each grid square, and return the network and each old zone's new index.

    A new zone stands at the mean position of its vehicles, since the middle of its square may well
    be inside a building. Vehicles that differ in demand or weight stay in separate zones.
    """
    if not 1e-3 <= size_m < np.inf:
        raise InputError(f"the zone size must be at least 0.001 m, not {size_m}")
    if network.channel.model == "paths":
        raise InputError("the paths channel does not support grouping: its paths name the zones")
    cells = np.floor(network.zone_xy / size_m).astype(np.int64)
    needs = np.column_stack([network.zone_demands_mbps, network.zone_weights])
    kind = np.unique(needs, axis=0, return_inverse=True)[1].ravel()
    squares, first, member = np.unique(
        np.column_stack([cells, kind]), axis=0, return_index=True, return_inverse=True
    )
    member = member.ravel().astype(np.int64)
    weight = np.maximum(network.vehicles, 1e-9)

    def total(values: Floats | Ints) -> Floats:
        """Sum a value of each old zone over the new zone that it joins."""
        return np.bincount(member, values, len(squares)).astype(np.float64)

    def mean(pairs: Floats) -> Floats:
        """Average each column over the old zones that a new zone joins, weighted by vehicles."""
        return np.column_stack([total(weight * column) / total(weight) for column in pairs.T])

    grouped = replace(
        network,
        zone_ids=tuple(f"z{x}_{y}" + (f"_{k}" if k else "") for x, y, k in squares.tolist()),
        demand_mbps=None if network.demand_mbps is None else network.demand_mbps[first],
        utility_weight=None if network.utility_weight is None else network.utility_weight[first],
        zone_xy=mean(network.zone_xy),
        zone_z=None if network.zone_z is None else mean(network.zone_z[:, None])[:, 0],
        vehicles=total(network.vehicles).astype(np.int64),
        velocity_mps=None if network.velocity_mps is None else mean(network.velocity_mps),
    )
    return grouped, member
