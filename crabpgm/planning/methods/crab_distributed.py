"""The method `crab-distributed` runs local search and max-product between neighbouring gNBs.

Each gNB keeps its beams in a few plans, transmits those of the first, and improves them all as
`dsa` would. Every few exchanges it pauses for a fusion move: in each plan it offers the
combinations of its beams with those of another plan, and damped max-product chooses among all gNBs'
offers. So each neighbourhood keeps whichever plan did better there, although no gNB knows a whole
plan's utility.
"""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from crabpgm.planning.agents.agent import Agent, AgentOptions, check_down
from crabpgm.planning.agents.kernels import SKIP
from crabpgm.planning.agents.max_product import FusionRound
from crabpgm.planning.agents.messages import Messages
from crabpgm.planning.agents.protocol import run_agents
from crabpgm.planning.agents.sites import Site
from crabpgm.planning.planner import MethodOutput, PlanningTask, method
from crabpgm.support.arrays import Ints

_OPENING_SHARE = 0.45
"""This first share of the run has no fusion moves, since hot search would undo their gains."""

_CLOSING_SHARE, _FEWEST_CLOSING_STEPS = 0.06, 2
"""This last share of the run only polishes the plan that the fusion moves have left."""

_SEARCHES_BETWEEN = 3


class CrabDistributedOptions(AgentOptions):
    moves: int = Field(default=300, ge=1, le=10**5)
    heat: float = Field(default=0.05, ge=0, le=100)
    plans: int = Field(default=3, ge=2, le=64)
    iterations: int = Field(default=2, ge=0, le=1000)
    damping: float = Field(default=0.3, ge=0, lt=1)


@method(
    CrabDistributedOptions,
    central=False,
    starts=True,
    precheck=check_down,
    plans_for=("utility_weight",),
)
def crab_distributed(task: PlanningTask, options: CrabDistributedOptions) -> MethodOutput:
    """Plan with one `MaxProductAgent` for each gNB."""
    return run_agents(task, options, MaxProductAgent, round_starts(options))


def round_starts(options: CrabDistributedOptions) -> range:
    """Return the steps at which fusion rounds begin, which every gNB derives from the options."""
    closing = max(round(_CLOSING_SHARE * options.exchanges), _FEWEST_CLOSING_STEPS)
    last = options.exchanges - closing - options.iterations
    first = max(round(_OPENING_SHARE * options.exchanges), 2)
    return range(last, first - 1, -(1 + options.iterations + _SEARCHES_BETWEEN))[::-1]


class MaxProductAgent(Agent):
    """An `Agent` that also takes part in fusion rounds, during which its beams stay fixed."""

    _options: CrabDistributedOptions

    def __init__(self, site: Site, options: CrabDistributedOptions, start: Ints | None) -> None:
        super().__init__(site, options, start, options.plans)
        self._round_starts = round_starts(options)
        self._round: FusionRound | None = None
        self._round_ends = 0

    def _decide(self, inbox: Messages | None) -> tuple[Ints, float]:
        """Start, continue or finish a fusion round if one is due, or else search as usual.

        Returns the number of Metropolis moves to try in each plan, and the relative temperature.
        """
        now, plans, starts = self._now, len(self._plans), self._round_starts
        # From the start of the last round on, only the transmitted plan still matters.
        is_closing = not starts or now >= starts[-1]
        if self._round is not None:
            self._round.iterate(inbox, self._options.damping)
        elif now in starts:
            partners = np.roll(self._plans, -(1 + starts.index(now) % (plans - 1)), axis=0)
            if is_closing:
                partners[1:] = self._plans[1:]
            self._round = FusionRound(self._neighbourhood, partners, now, self._beam_type)
            self._round_ends = now + self._options.iterations
        else:
            moves, temperature = super()._decide(inbox)
            if is_closing:
                moves[0], moves[1:] = self._options.moves * (moves[0] > 0), SKIP
            return moves, temperature
        if now < self._round_ends:
            return np.full(plans, SKIP), 0.0
        self._plans[:], self._round = self._round.assignment(), None
        return np.zeros(plans, np.int64), 0.0

    def _attachments(self) -> NDArray[np.object_]:
        """Return the candidates and beliefs for each neighbour, if a fusion round is under way."""
        return super()._attachments() if self._round is None else self._round.attachments()
