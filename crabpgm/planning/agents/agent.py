"""One gNB that answers its neighbours' last known beams: distributed stochastic search."""

from collections.abc import Sequence

import numpy as np

from crabpgm.planning.agents.backhaul import stream
from crabpgm.planning.agents.kernels import respond
from crabpgm.planning.agents.messages import Message, Offer, Packed
from crabpgm.planning.agents.neighbourhood import Neighbourhood
from crabpgm.planning.agents.options import AgentOptions
from crabpgm.planning.agents.sites import Site
from crabpgm.support.arrays import Floats, Ints, Singles

_COLD_SHARE = 0.1
"""This much of the run, at its end, is at a temperature of zero."""

_LAST_ACTIVATION = 0.5
"""The chance of moving falls to this share of what it was at first."""

_RECOVERY = 20
"""With beams to start from, a run of fewer exchanges is cooler: it could not win back a loss."""

_LONGEST_WAIT = 3
"""With beams to start from, an agent waits this many exchanges at most to hear every neighbour."""


class Agent:
    """Takes a step before the first exchange, and one after each.

    In a step it walks, with some chance, while its neighbours are taken to hold still. It keeps its
    beams in one or more plans, which never meet here. Those of the first are the ones it emits.
    """

    def __init__(
        self, site: Site, options: AgentOptions, start: Ints | None, plans: int = 1
    ) -> None:
        self._address, self._options, self._is_warm = site.address, options, start is not None
        self._random = stream(options.seed, site.name, "agent")
        self._around = Neighbourhood(site, plans, options.fairness)
        self._plans: Ints = self._around.known.beams[self._around.known.me]
        if start is not None:
            self._plans[:] = start
        self._beam_type = np.min_scalar_type(-len(self._around.scorer[0].beams))
        self._now = 0

    @property
    def beams(self) -> Ints:
        """What it emits, which is feasible at every step."""
        return np.array(self._plans[0])

    def step(self, inbox: Sequence[Message]) -> dict[int, Message]:
        """Hear what has arrived, decide, and return the next message for each neighbour."""
        self._around.hear(inbox, self._now)
        moves, heats = self._decide(inbox)
        known, key = self._around.known, int(self._random.integers(2**62))
        loads = np.zeros_like(known.loads)
        respond(*self._around.scorer, known, moves, heats, key, loads)
        outbox = self._write(self._plans.astype(self._beam_type), loads)
        self._now += 1
        return outbox

    def _decide(self, inbox: Sequence[Message]) -> tuple[Ints, Floats]:
        """For each plan, how many moves to try in this step, and at what heat."""
        options, plans = self._options, len(self._plans)
        if self._is_waiting():
            return np.zeros(plans, np.int64), np.zeros(plans)
        if self._now == 0:
            return np.full(plans, options.moves), np.zeros(plans)
        progress = (self._now - 1) / options.exchanges
        chance = options.activation * (1 - (1 - _LAST_ACTIVATION) * progress)
        heat = options.heat * (min(options.exchanges / _RECOVERY, 1) if self._is_warm else 1)
        heats = np.full(plans, heat * max(1 - progress / (1 - _COLD_SHARE), 0.0))
        return options.moves * (self._random.random(plans) < chance), heats

    def _is_waiting(self) -> bool:
        return self._is_warm and self._now < _LONGEST_WAIT and None in self._around.surveys

    def _write(self, beams: Packed, loads: Singles) -> dict[int, Message]:
        """The survey goes with the first message, and again to a neighbour that asks for it."""
        around, now, outbox = self._around, self._now, {}
        for address, member in around.members.items():
            if address != self._address:
                latest, lacks = around.latest[member], around.surveys[member] is None
                asked = now == 0 or (latest is not None and latest.wants_survey)
                survey = around.survey_for(member) if asked else None
                outbox[address] = Message(
                    self._address,
                    now,
                    beams,
                    loads[member].copy(),
                    lacks and now > 0,
                    survey,
                    *self._enclosures(member),
                )
        return outbox

    def _enclosures(self, member: int) -> tuple[Offer | None, Singles | None]:
        return None, None
