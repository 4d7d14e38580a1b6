"""`crab-distributed`: damped max-product between neighbours, over candidates that they renew.

Each gNB keeps its beams in a few plans, emits those of the first, and improves them all as `dsa`
would. Every few exchanges it stops to offer, in each plan, the mixtures of its beams with those of
another plan, and max-product chooses among all gNBs' offers. So each neighbourhood keeps whichever
plan did better there, although nobody ever knows what a whole plan is worth.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from crabpgm.planning.agents.agent import Agent
from crabpgm.planning.agents.max_product import Round
from crabpgm.planning.agents.messages import Message, Offer
from crabpgm.planning.agents.options import AgentOptions, check_down
from crabpgm.planning.agents.protocol import run
from crabpgm.planning.agents.sites import Site
from crabpgm.planning.planner import MethodOutput, PlanningTask, method
from crabpgm.support.arrays import Floats, Ints, Singles

_OPENING_SHARE = 0.5
"""This much of the run, at its start, has no rounds: a hot walk undoes what a round gains."""

_WALKS_BETWEEN, _CLOSING_WALKS = 3, 2


class CrabDistributedOptions(AgentOptions):
    moves: int = Field(default=300, ge=1, le=10**5)
    heat: float = Field(default=0.05, ge=0, le=100)
    plans: int = Field(default=3, ge=2, le=64)
    iterations: int = Field(default=2, ge=0, le=1000)
    damping: float = Field(default=0.3, ge=0, lt=1)


@method(CrabDistributedOptions, central=False, starts=True, precheck=check_down)
def crab_distributed(task: PlanningTask, options: CrabDistributedOptions) -> MethodOutput:
    return run(task, options, MaxProductAgent, timetable(options))


def timetable(options: CrabDistributedOptions) -> range:
    """The steps in which rounds begin. Every gNB works it out from the options."""
    last = options.exchanges - _CLOSING_WALKS - options.iterations
    first = max(round(_OPENING_SHARE * options.exchanges), 2)
    return range(last, first - 1, -(1 + options.iterations + _WALKS_BETWEEN))[::-1]


class MaxProductAgent(Agent):
    """An `Agent` whose beams hold still during a round, and move to its answer at the end."""

    _options: CrabDistributedOptions

    def __init__(self, site: Site, options: CrabDistributedOptions, start: Ints | None) -> None:
        super().__init__(site, options, start, options.plans)
        self._timetable = timetable(options)
        self._round: Round | None = None
        self._round_ends = 0

    def _decide(self, inbox: Sequence[Message]) -> tuple[Ints, Floats]:
        now, plans = self._now, len(self._plans)
        if self._round is not None:
            self._round.iterate(inbox, self._options.damping)
        elif now in self._timetable:
            turn = 1 + self._timetable.index(now) % (plans - 1)
            partners = np.roll(self._plans, -turn, axis=0)
            self._round = Round(self._around, partners, now, self._beam_type)
            self._round_ends = now + self._options.iterations
        else:
            return super()._decide(inbox)
        if now == self._round_ends:
            self._plans[:], self._round = self._round.choice(), None
        return np.zeros(plans, np.int64), np.zeros(plans)

    def _enclosures(self, member: int) -> tuple[Offer | None, Singles | None]:
        return (None, None) if self._round is None else self._round.enclosures(member)
