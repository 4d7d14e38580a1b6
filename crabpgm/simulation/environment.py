"""Holds what all methods of a simulation share: the vehicles' positions and the radio channel."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.planning.plan import Plan
from crabpgm.radio.channels.fading import FadingChannel
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.links import concatenate_ranges, group_starts
from crabpgm.radio.network import DEFAULT_ZONE_Z_M, Network
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import ChannelSettings
from crabpgm.simulation.accumulators import MapSquares
from crabpgm.simulation.playback import Fleet
from crabpgm.simulation.settings import SimulationSettings, settings_by_method
from crabpgm.simulation.timeline import frames_in_window
from crabpgm.simulation.trace import Trace
from crabpgm.support.arrays import Floats, Ints

_MAP_SQUARE_M = 25.0
_ERROR_STREAM = 3
"""This number separates the random stream of position errors from others with the same seed."""


class Environment:
    """The environment gives planners their view of the network, and each step its true channel.

    `network` has the simulation's channel model. The simulation's seed is added to the channel's,
    so seed 0 keeps the network's own draws. `present_s` and `in_range_s` sum the vehicle time on
    the road, and in range of a gNB.
    """

    def __init__(self, network: Network, settings: SimulationSettings) -> None:
        model = settings.channel or network.channel.model
        seed = (network.channel.seed + settings.seed) % 2**63
        self._settings = settings
        self._static_paths = StaticPathLookup(network) if model == "paths" else None
        if not self._static_paths:
            # Phases that are not known are a fact about given paths, and not about another model.
            coherent = network.channel.coherent or model != network.channel.model
            channel = ChannelSettings(model=model, seed=seed, coherent=coherent)
            network = replace(network, channel=channel, paths=None)
        self.network = network
        self._fading = FadingChannel(network) if model == "3gpp" else None
        self._height_of = dict(zip(network.zone_ids, network.zone_heights.tolist(), strict=True))
        self._last: tuple[Fleet, Scorer] | None = None
        self.squares = MapSquares(settings.zone_size_m or _MAP_SQUARE_M)
        self.present_s = self.in_range_s = 0.0

    def validate(self, trace: Trace) -> None:
        """Raise `InputError` before the run if a stored plan or the trace does not fit the network.

        Ray-traced paths hold only for stationary vehicles, so that channel also refuses motion,
        position error and grouping into zones.
        """
        for spec in self._settings.specs:
            if isinstance(spec.target, Plan):
                try:
                    Codebook(self.network).encode(spec.target.beams)
                except InputError as error:
                    raise type(error)(f"{spec.text or spec.name}: {error}") from None
        if not self._static_paths:
            return
        for own in settings_by_method(self._settings):
            for name in ("position_error_m", "zone_size_m"):
                if getattr(own, name):
                    raise InputError(
                        f"{name}: the paths channel does not support it, since its paths hold only "
                        "where they were traced; choose the direct or the 3gpp channel"
                    )
        for frame in frames_in_window(trace, self._settings):
            self._static_paths.zones(frame.time_s, frame.ids, frame.xy)

    def observed_network(self, fleet: Fleet, period: int, error_m: float) -> Network:
        """Return the network that planners see: with position error, and grouped into zones if
        asked.

        Each period draws new position errors, which are the same for every method.
        """
        if error_m:
            rng = np.random.default_rng([self._settings.seed, _ERROR_STREAM, period])
            fleet = fleet._replace(xy=fleet.xy + error_m * rng.standard_normal(fleet.xy.shape))
        present, size_m = self._network_with(fleet), self._settings.zone_size_m
        return present.grouped(size_m) if size_m else present

    def advance(self, fleet: Fleet, length_s: float) -> Scorer:
        """Advance the channel by one step, and return a scorer for the fleet's true positions."""
        if self._fading:
            now = self._network_with(fleet)
            scorer = Scorer(now, self._fading.advance(fleet.number, fleet.xy, now.zone_z))
        elif self._last and _stood_still(self._last[0], fleet):
            scorer = self._last[1]
        else:
            scorer = Scorer(self._network_with(fleet))
        self._last = fleet, scorer
        self.present_s += length_s * len(fleet.ids)
        self.in_range_s += length_s * np.count_nonzero(np.bincount(scorer.links.zone))
        return scorer

    def _network_with(self, fleet: Fleet) -> Network:
        """Return the network with one zone for each vehicle of the fleet, in place of its own
        zones.
        """
        if self._static_paths:
            zone = self._static_paths.zones(fleet.time_s, fleet.ids, fleet.xy)
            return self._static_paths.network(fleet.ids, zone)
        heights = None
        if self.network.zone_z is not None:
            heights = np.array([self._height_of.get(name, DEFAULT_ZONE_Z_M) for name in fleet.ids])
        return replace(
            self.network,
            zone_z=heights,
            zone_ids=fleet.ids,
            zone_xy=fleet.xy,
            vehicles=np.ones(len(fleet.ids), np.int64),
            velocity_mps=fleet.velocity_mps,
        )


def _stood_still(before: Fleet, now: Fleet) -> bool:
    """Return whether two fleets have the same vehicles at exactly the same positions."""
    return np.array_equal(before.number, now.number) and np.array_equal(before.xy, now.xy)


_SAME_PLACE_M = 0.05
"""A vehicle this close to a zone stands at it. The margin allows for rounding in files."""


class StaticPathLookup:
    """This lookup gives stationary vehicles the ray-traced paths of the zones they stand at."""

    def __init__(self, network: Network) -> None:
        from scipy.spatial import KDTree

        if network.paths is None:
            raise InputError("channel: 'paths' needs a network that lists channel.paths")
        self._network, self._paths = network, network.paths
        self._zone_of = {name: zone for zone, name in enumerate(network.zone_ids)}
        self._tree = KDTree(network.zone_xy)
        self._order = np.argsort(network.paths.zone, kind="stable")
        self._start = group_starts(network.paths.zone[self._order], len(network.zone_ids))

    def zones(self, time_s: float, ids: Sequence[str], xy: Floats) -> Ints:
        """Return the index of the zone at which each vehicle stands, by its id or else its
        position.

        A vehicle that stands at no zone raises `InputError`.
        """
        xy = np.asarray(xy, np.float64).reshape(-1, 2)
        zone = np.array([self._zone_of.get(name, -1) for name in ids], np.int64)
        named, offset_m = zone >= 0, np.zeros(len(zone))
        offset_m[named] = np.hypot(*(xy[named] - self._network.zone_xy[zone[named]]).T)
        offset_m[~named], zone[~named] = self._tree.query(xy[~named])
        for place in np.flatnonzero(offset_m > _SAME_PLACE_M)[:1]:
            where = "where its paths were traced" if named[place] else "the nearest zone"
            raise InputError(
                f"the paths channel holds only for vehicles that stand still, and at {time_s:g} s "
                f"{ids[place]!r} is {offset_m[place]:.3g} m from {where}; choose the direct or the "
                "3gpp channel"
            )
        return zone

    def network(self, ids: tuple[str, ...], zone: Ints) -> Network:
        """Return the network with a zone for each vehicle, with the paths of its `zone` entry."""
        traced = self._network
        picked, start = concatenate_ranges(self._start[zone], self._start[zone + 1])
        paths = self._paths.take(self._order[picked])
        return replace(
            traced,
            zone_ids=ids,
            zone_xy=traced.zone_xy[zone],
            zone_z=None if traced.zone_z is None else traced.zone_z[zone],
            vehicles=np.ones(len(ids), np.int64),
            velocity_mps=None,
            paths=paths._replace(zone=np.repeat(np.arange(len(ids)), np.diff(start))),
        )
