"""Holds what all methods of a simulation share: the vehicles' positions and the radio channel."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import Schedule, encode_schedule, refuse_comp
from crabpgm.radio.channels.fading import FadingChannel
from crabpgm.radio.channels.select import build_links
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.links import concatenate_ranges, group_starts
from crabpgm.radio.network import DEFAULT_ZONE_Z_M, Network
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import ChannelSettings
from crabpgm.simulation.accumulators import MapSquares
from crabpgm.simulation.method_specs import MethodSpec
from crabpgm.simulation.playback import Fleet, Playback
from crabpgm.simulation.settings import SimulationSettings, settings_by_method
from crabpgm.simulation.timeline import frames_in_window
from crabpgm.simulation.trace import Trace
from crabpgm.support.arrays import Floats, Ints

_VEHICLE_DEFAULTS = {"zone_z": DEFAULT_ZONE_Z_M, "demand_mbps": np.inf, "utility_weight": 1.0}
"""A vehicle takes these fields from the trace, or the network's zone with its id, or from here."""
_MAP_SQUARE_M = 25.0
_ERROR_STREAM = 3
"""This number separates the random stream of position errors from others with the same seed."""
_MOST_BATCH_ROWS = 8192
"""A batch has at most this many vehicles, and this many gNBs, counted over all its steps."""
_MOST_BATCH_PAIRS = 2**19
"""A batch has at most this many pairs of a gNB and a vehicle, counted over all its steps."""


@dataclass(frozen=True)
class StepBatch:
    """A batch is a series of equal steps with the same vehicles, which are scored all at once.

    In a small network a step is so little work that Python's overhead would dwarf it.
    """

    fleet: Fleet
    length_s: float
    square: Ints
    """Each vehicle's map square in each step, as `MapSquares` numbers it: (steps, vehicles)."""
    weight: Floats
    demand_mbps: Floats
    scorer: Scorer
    """This scores a network with a separate copy of every gNB and vehicle for each step.

    Its gNBs are numbered `gnb × steps + step`, and its zones `step × vehicles + vehicle`.
    """
    step_scorers: Callable[[], list[Scorer]]
    """This returns an ordinary scorer for each step, and builds them on the first call."""


class Environment:
    """The environment gives planners their view of the network, and each step its true channel.

    `network` has the simulation's channel model. The simulation's seed is added to the channel's,
    so seed 0 keeps the network's own draws. `present_s` and `in_range_s` sum the vehicle time on
    the road, and in range of a gNB.
    """

    def __init__(self, network: Network, trace: Trace, settings: SimulationSettings) -> None:
        model = settings.channel or network.channel.model
        seed = (network.channel.seed + settings.seed) % 2**63
        self._trace, self._settings = trace, settings
        self._static_paths = StaticPathLookup(network) if model == "paths" else None
        if not self._static_paths:
            # Phases that are not known are a fact about given paths, and not about another model.
            coherent = network.channel.coherent or model != network.channel.model
            channel = ChannelSettings(model=model, seed=seed, coherent=coherent)
            network = replace(network, channel=channel, paths=None)
        self.network = network
        self._fading = FadingChannel(network) if model == "3gpp" else None
        self._by_id = {
            name: dict(zip(network.zone_ids, column.tolist(), strict=True))
            for name in _VEHICLE_DEFAULTS
            if (column := getattr(network, name)) is not None
        }
        for name in ("demand_mbps", "utility_weight"):
            if given := getattr(trace, name):
                self._by_id[name] = self._by_id.get(name, {}) | dict(given)
        self._columns = functools.lru_cache(1)(self._vehicle_columns)
        self._last: tuple[StepBatch, Floats] | None = None
        self.squares = MapSquares(settings.zone_size_m or _MAP_SQUARE_M)
        self.present_s = self.in_range_s = 0.0

    def validate(self) -> None:
        """Raise `InputError` before the run if a stored plan or the trace does not fit the network.

        Ray-traced paths hold only for stationary vehicles, so that channel also refuses motion,
        position error and grouping into zones.
        """
        for spec in self._settings.specs:
            try:
                self._validate_method(spec)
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
        for frame in frames_in_window(self._trace, self._settings):
            self._static_paths.zones(frame.time_s, frame.ids, frame.xy)

    def _validate_method(self, spec: MethodSpec) -> None:
        """Refuse a schedule under CoMP, and a stored plan or schedule that is infeasible."""
        if spec.method.makes == "schedule":
            refuse_comp(self.network)
        if isinstance(spec.target, Plan):
            Codebook(self.network).encode(spec.target.beams)
        elif isinstance(spec.target, Schedule):
            encode_schedule(self.network, spec.target)
            frames = frames_in_window(self._trace, self._settings)
            if all(spec.target.attachment.keys().isdisjoint(frame.ids) for frame in frames):
                message = f"{spec.name}: the schedule names none of the trace's vehicles"
                warnings.warn(f"{message}, so it serves nobody", CrabWarning, stacklevel=2)

    def observed_network(self, fleet: Fleet, period: int, error_m: float) -> Network:
        """Return the network that a planner sees, with an error of `error_m` in the positions.

        Each period draws new position errors, which are the same for every method.
        """
        if error_m:
            rng = np.random.default_rng([self._settings.seed, _ERROR_STREAM, period])
            fleet = fleet._replace(xy=fleet.xy + error_m * rng.standard_normal(fleet.xy.shape))
        return self._network_with(fleet)

    def batches(self, playback: Playback, times_s: Floats, length_s: float) -> Iterator[StepBatch]:
        """Advance through the steps whose midpoints are `times_s`, and yield them in batches."""
        while len(times_s):
            vehicles = len(playback.at(float(times_s[0])).ids)
            fleet, xy = playback.over(times_s[: self._batch_size(vehicles)])
            batch, times_s = self._batch(fleet, xy, length_s), times_s[len(xy) :]
            self._last = batch, xy
            self.present_s += length_s * batch.square.size
            self.in_range_s += length_s * np.count_nonzero(np.bincount(batch.scorer.links.zone))
            yield batch

    def _batch_size(self, fleet_size: int) -> int:
        """Return the most steps to score at once. Only the `direct` channel takes several."""
        if self._fading or self._static_paths:
            return 1
        gnbs = len(self.network.gnb_ids)
        rows, pairs = max(gnbs, fleet_size, 1), max(gnbs * fleet_size, 1)
        return max(1, min(_MOST_BATCH_ROWS // rows, _MOST_BATCH_PAIRS // pairs))

    def _batch(self, fleet: Fleet, xy: Floats, length_s: float) -> StepBatch:
        """Build the channel of the steps in which the fleet is at `xy`, (steps, vehicles, 2)."""
        if self._last and not self._fading:
            last, last_xy = self._last
            if np.array_equal(last.fleet.number, fleet.number) and np.array_equal(last_xy, xy):
                return replace(last, length_s=length_s)
        now = self._network_with(fleet)
        if self._fading:
            scorer = Scorer(now, self._fading.advance(fleet.number, fleet.xy, now.zone_z))
        else:
            scorer = Scorer(now) if len(xy) == 1 else _side_by_side(now, xy)

        @functools.cache
        def step_scorers() -> list[Scorer]:
            return [scorer] if len(xy) == 1 else [Scorer(replace(now, zone_xy=at)) for at in xy]

        square = self.squares.of(xy)
        weight, demand_mbps = now.zone_weights, now.zone_demands_mbps
        return StepBatch(fleet, length_s, square, weight, demand_mbps, scorer, step_scorers)

    def _network_with(self, fleet: Fleet) -> Network:
        """Return the network with a zone for each vehicle of the fleet, in place of its own."""
        columns = self._columns(fleet.ids)
        if self._static_paths:
            zone = self._static_paths.zones(fleet.time_s, fleet.ids, fleet.xy)
            return self._static_paths.network(fleet.ids, zone, columns)
        return replace(
            self.network,
            zone_ids=fleet.ids,
            zone_xy=fleet.xy,
            vehicles=np.ones(len(fleet.ids), np.int64),
            velocity_mps=fleet.velocity_mps,
            **columns,
        )

    def _vehicle_columns(self, ids: tuple[str, ...]) -> dict[str, Any]:
        """Return these vehicles' heights, demands and weights, as far as any vehicle has them."""
        return {
            name: np.array([value_of.get(vehicle, _VEHICLE_DEFAULTS[name]) for vehicle in ids])
            for name, value_of in self._by_id.items()
        }


def _side_by_side(network: Network, xy: Floats) -> Scorer:
    """Return a scorer for one independent copy of the network for each step's positions `xy`.

    `StepBatch.scorer` gives the numbering. The copies' links are built in one call, to the same
    gNBs, and then each gNB's links are split by step.
    """
    (steps, vehicles, _), gnbs = xy.shape, len(network.gnb_ids)
    columns: dict[str, Any] = {
        name: np.tile(column, steps)
        for name in ("vehicles", *_VEHICLE_DEFAULTS)
        if (column := getattr(network, name)) is not None
    }
    zone_ids, zone_xy = _numbered_ids(steps * vehicles), xy.reshape(-1, 2)
    stacked = replace(network, zone_ids=zone_ids, zone_xy=zone_xy, velocity_mps=None, **columns)
    links = build_links(stacked)
    copy = links.gnb * steps + links.zone // max(vehicles, 1)
    stacked = replace(
        stacked,
        gnb_ids=_numbered_ids(gnbs * steps),
        gnb_xy=np.repeat(network.gnb_xy, steps, axis=0),
        gnb_z=np.repeat(network.gnb_heights, steps),
        panels_deg=tuple(panels for panels in network.panels_deg for _ in range(steps)),
    )
    return Scorer(stacked, links._replace(gnb_start=group_starts(copy, gnbs * steps)))


@functools.lru_cache(8)
def _numbered_ids(count: int) -> tuple[str, ...]:
    """Return `count` distinct ids, for the gNBs or zones of a network that no user sees."""
    return tuple(map(str, range(count)))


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
        """Return the zone at which each vehicle stands, found by its id or else its position.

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

    def network(self, ids: tuple[str, ...], zone: Ints, columns: dict[str, Any]) -> Network:
        """Return the network with a zone for each vehicle, with the paths of its `zone` entry.

        `columns` are further fields of the new zones. Their heights are those that were traced.
        """
        traced = self._network
        picked, start = concatenate_ranges(self._start[zone], self._start[zone + 1])
        paths = self._paths.take(self._order[picked])
        if traced.zone_z is not None:
            columns = columns | {"zone_z": traced.zone_z[zone]}
        return replace(
            traced,
            zone_ids=ids,
            zone_xy=traced.zone_xy[zone],
            vehicles=np.ones(len(ids), np.int64),
            velocity_mps=None,
            paths=paths._replace(zone=np.repeat(np.arange(len(ids)), np.diff(start))),
            **columns,
        )
