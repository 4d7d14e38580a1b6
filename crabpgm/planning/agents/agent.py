"""This module defines the agent of distributed stochastic search, and the options of all agents."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, field_validator

from crabpgm.errors import InputError
from crabpgm.planning.agents.kernels import SKIP, improve_plans
from crabpgm.planning.agents.messages import Attachment, Messages, random_stream
from crabpgm.planning.agents.neighbourhood import Neighbourhood
from crabpgm.planning.agents.sites import Site
from crabpgm.planning.options import HorizonOptions
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Ints
from crabpgm.support.spelling import did_you_mean


class AgentOptions(HorizonOptions):
    """The options that `dsa` and `crab-distributed` share."""

    exchanges: int = Field(default=100, ge=0, le=10**6)
    loss: float = Field(default=0.0, ge=0, le=1)
    delay: int = Field(default=0, ge=0, le=10**6)
    down: tuple[str, ...] = ()
    copies: int = Field(default=8, ge=1, le=10**4)
    moves: int = Field(ge=1, le=10**5)
    heat: float = Field(ge=0, le=100)
    activation: float = Field(default=0.9, gt=0, le=1)

    @field_validator("down", mode="before")
    @classmethod
    def _as_ids(cls, value: object) -> object:
        """Read the option `down` from comma-separated text, one id, or a collection of ids."""
        if isinstance(value, str):
            return [name.strip() for name in value.split(",") if name.strip()]
        if not isinstance(value, Iterable):
            value = [] if value is None else [value]
        ids = [str(one) if isinstance(one, numbers.Integral) else one for one in value]
        return sorted(ids, key=str) if isinstance(value, set | frozenset) else ids


def check_down(network: Network, options: AgentOptions) -> None:
    """Raise `InputError` if the option `down` names a gNB that is not in the network."""
    known = set(network.gnb_ids)
    for name in options.down:
        if name not in known:
            hint = did_you_mean(name, network.gnb_ids)
            raise InputError(f"down: gNB {name!r} is not in the network{hint}")


_COLD_SHARE = 0.1
"""This share of the run, at its end, is at a temperature of zero."""

_LAST_ACTIVATION = 0.5
"""The probability of searching in a step falls to this share of its first value."""

_RECOVERY = 20
"""A warm-started run of fewer exchanges than this is cooler, since it could not win back a loss."""

_SHORT_RUN = 30
"""Beyond this many exchanges, the moves of a step are increasingly divided among the plans."""

_LONGEST_WAIT = 3
"""A warm-started agent waits at most this many exchanges for its neighbours' surveys."""


class Agent:
    """One gNB that improves its own beams in response to its neighbours' last known beams.

    It takes one step before the first exchange, and one after each. In a step it runs Metropolis
    moves with some probability. It keeps its beams in one or more plans, and transmits those of the
    first.
    """

    def __init__(
        self, site: Site, options: AgentOptions, start: Ints | None, plans: int = 1
    ) -> None:
        self._address, self._options, self._is_warm = site.address, options, start is not None
        self._random = random_stream(options.seed, site.name, "agent")
        self._neighbourhood = Neighbourhood(site, plans, options.fairness)
        self._plans: Ints = self._neighbourhood.known.beams[:, self._neighbourhood.known.me]
        if start is not None:
            self._plans[:] = start
        self._beam_type = np.min_scalar_type(-len(self._neighbourhood.search_arrays[0].beams))
        self._others = np.flatnonzero(self._neighbourhood.addresses != site.address)
        self._reports = np.zeros_like(self._neighbourhood.known.loads)
        self._senders, self._receivers = np.full(len(self._others), site.address), site.neighbours
        self._now = 0

    @property
    def beams(self) -> Ints:
        """The beams that the gNB transmits now, which are feasible at every step."""
        return np.array(self._plans[0])

    def step(self, inbox: Messages | None) -> Messages:
        """Take in the messages that have arrived, search, and return one for each neighbour."""
        neighbourhood = self._neighbourhood
        neighbourhood.receive(inbox, self._now)
        moves, temperature = self._decide(inbox)
        effort = moves, temperature, int(self._random.random() * 2**53)
        arrays = *neighbourhood.search_arrays, neighbourhood.known
        improve_plans(*arrays, *effort, self._reports)
        return self._outbox()

    def _decide(self, inbox: Messages | None) -> tuple[Ints, float]:
        """Return how many moves to try in each plan in this step, and the relative temperature."""
        options, plans = self._options, len(self._plans)
        if self._is_warm and self._now < _LONGEST_WAIT and self._neighbourhood.lacks_survey.any():
            return np.zeros(plans, np.int64), 0.0
        moves = math.ceil(options.moves / min(max(options.exchanges / _SHORT_RUN, 1), plans))
        if self._now == 0:
            return np.full(plans, moves), 0.0
        progress = (self._now - 1) / options.exchanges
        chance = options.activation * (1 - (1 - _LAST_ACTIVATION) * progress)
        temperature = options.heat * (min(options.exchanges / _RECOVERY, 1) if self._is_warm else 1)
        temperature *= max(1 - progress / (1 - _COLD_SHARE), 0.0)
        # With several plans, it does not pay to recompute the loads of those that rest.
        resting = SKIP if plans > 1 else 0
        return np.where(self._random.random(plans) < chance, moves, resting), temperature

    def _outbox(self) -> Messages:
        """Return this step's message to each neighbour, once the search has run.

        The gNB's survey (its position and shared links) goes with the first message, and again to a
        neighbour that asks for it.
        """
        neighbourhood, now, others = self._neighbourhood, self._now, self._others
        attachments = self._attachments()
        for member in neighbourhood.wants_survey.nonzero()[0] if now else others:
            survey = neighbourhood.survey_for(int(member))
            attachments[member] = replace(attachments[member] or Attachment(), survey=survey)
        self._now += 1
        return Messages(
            sender=self._senders,
            receiver=self._receivers,
            exchange=np.array([now]).repeat(len(others)),
            wants_survey=neighbourhood.lacks_survey[others] if now else np.zeros(len(others), bool),
            beams=self._plans.astype(self._beam_type)[None].repeat(len(others), 0),
            loads=self._reports.take(others, 0),
            attachments=attachments[others],
        )

    def _attachments(self) -> NDArray[np.object_]:
        """Return the fusion candidates and beliefs for each gNB in the neighbourhood, if any.

        Only a max-product agent has them, so here every entry is None.
        """
        return np.empty(len(self._others) + 1, object)
