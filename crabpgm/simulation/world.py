"""All that the methods of a simulation share: the traffic and the channel."""

from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError
from crabpgm.planning.plan import Plan
from crabpgm.radio.channels.fading import FadingChannel
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import DEFAULT_ZONE_Z_M, Network
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import ChannelSettings
from crabpgm.simulation.accumulators import Squares
from crabpgm.simulation.motion import Fleet
from crabpgm.simulation.settings import Settings, apart
from crabpgm.simulation.standing import Standing
from crabpgm.simulation.timeline import frames_needed
from crabpgm.simulation.trace import Trace

_MAP_SQUARE_M = 25.0
_ERROR_STREAM = 3


class World:
    """`network` is on the simulation's channel. Seed 0 leaves it the network's own draws."""

    def __init__(self, network: Network, settings: Settings) -> None:
        model = settings.channel or network.channel.model
        seed = (network.channel.seed + settings.seed) % 2**63
        self._settings = settings
        self._standing = Standing(network) if model == "paths" else None
        if not self._standing:
            # Phases that are not known are a fact about given paths, and not about another model.
            coherent = network.channel.coherent or model != network.channel.model
            channel = ChannelSettings(model=model, seed=seed, coherent=coherent)
            network = replace(network, channel=channel, paths=None)
        self.network = network
        self._fading = FadingChannel(network) if model == "3gpp" else None
        self._height_of = dict(zip(network.zone_ids, network.zone_heights.tolist(), strict=True))
        self._last: tuple[Fleet, Scorer] | None = None
        self.squares = Squares(settings.zone_size_m or _MAP_SQUARE_M)
        self.present_s = self.in_range_s = 0.0

    def check(self, trace: Trace) -> None:
        """Before the long work: refuses plans that do not fit, and what paths cannot follow."""
        for entrant in self._settings.entrants:
            if isinstance(entrant.given, Plan):
                try:
                    Codebook(self.network).encode(entrant.given.beams)
                except InputError as error:
                    raise type(error)(f"{entrant.text or entrant.name}: {error}") from None
        if not self._standing:
            return
        for own in apart(self._settings):
            for name in ("position_error_m", "zone_size_m"):
                if getattr(own, name):
                    raise InputError(
                        f"{name}: the paths channel does not support it, since its paths hold only "
                        "where they were traced; choose the direct or the 3gpp channel"
                    )
        for frame in frames_needed(trace, self._settings):
            self._standing.zones(frame.time_s, frame.ids, frame.xy)

    def as_planners_see(self, fleet: Fleet, period: int, error_m: float) -> Network:
        """Each period has its own position errors, which are the same for every method."""
        if error_m:
            rng = np.random.default_rng([self._settings.seed, _ERROR_STREAM, period])
            fleet = fleet._replace(xy=fleet.xy + error_m * rng.standard_normal(fleet.xy.shape))
        present, size_m = self._with(fleet), self._settings.zone_size_m
        return present.grouped(size_m) if size_m else present

    def advance(self, fleet: Fleet, length_s: float) -> Scorer:
        """The scorer of the next step."""
        if self._fading:
            now = self._with(fleet)
            scorer = Scorer(now, self._fading.advance(fleet.number, fleet.xy, now.zone_z))
        elif self._last and _stood_still(self._last[0], fleet):
            scorer = self._last[1]
        else:
            scorer = Scorer(self._with(fleet))
        self._last = fleet, scorer
        self.present_s += length_s * len(fleet.ids)
        self.in_range_s += length_s * np.count_nonzero(np.bincount(scorer.links.zone))
        return scorer

    def _with(self, fleet: Fleet) -> Network:
        if self._standing:
            zone = self._standing.zones(fleet.time_s, fleet.ids, fleet.xy)
            return self._standing.network(fleet.ids, zone)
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
    return np.array_equal(before.number, now.number) and np.array_equal(before.xy, now.xy)
