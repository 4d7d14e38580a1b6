"""One agent's part in one round of damped max-product, in the interaction form.

The model is that of `coordination`: u_g(a) on nodes, and χ_gh(a, b) − u_g(a) − u_h(b) on edges.
In logarithms, neighbour h sends its belief in each candidate b without the receiver's say, and g
works out

    m_hg(a) = max over b of [edge(a, b) + belief of h in b],

from an edge table that it computes itself: all the zones that the two share are its own. The
messages of all plans travel together.
"""

from collections.abc import Sequence

import numpy as np

from crabpgm.planning.agents.kernels import Offers, couple, propose
from crabpgm.planning.agents.messages import Message, Offer
from crabpgm.planning.agents.neighbourhood import Neighbourhood
from crabpgm.planning.incremental.candidates import make_candidate_tables
from crabpgm.planning.incremental.interaction import make_pair_workspace
from crabpgm.support.arrays import Floats, Ints, Singles

_CANDIDATES = 16
_NEGLIGIBLE_INTERFERENCE = 0.2

_FAINT = 0.002
"""An edge whose terms are all below this share of what a beam is worth carries no messages."""

_DISCOUNT = 0.01
"""Taken off an edge's gains, as a share of the same: terms among three gNBs are mostly losses."""


class Round:
    """Made in the step that sends the offer. Each later step is one iteration."""

    def __init__(
        self, around: Neighbourhood, partners: Ints, now: int, beam_type: np.dtype[np.integer]
    ) -> None:
        self._around, self._began = around, now
        me, (members, plans, tallies, _) = around.known.me, around.known.loads.shape
        shape = members, plans, _CANDIDATES
        self._offers = offers = Offers(
            counts=np.zeros(shape[:2], np.int64),
            beams=np.zeros((*shape, partners.shape[1]), np.int64),
            loads=np.zeros((*shape, tallies, 3), np.float32),
            gains=np.full(shape[1:], -np.inf),
        )
        candidates = make_candidate_tables(around.scorer[0], _CANDIDATES, _NEGLIGIBLE_INTERFERENCE)
        self._beam_worth = propose(*around.scorer, around.known, candidates, partners, offers)
        self._listed = np.zeros(shape, np.bool_)
        own = self._listed[me] = np.isfinite(offers.gains)
        self._offer = Offer(
            offers.counts[me].astype(np.uint8),
            offers.beams[me, own].astype(beam_type),
            offers.loads[me, own],
        )
        self._edges: dict[int, Floats] = {}
        """By member, where the edge is not faint: shape (plans, its candidates, the agent's)."""
        self._told: dict[int, Message] = {}
        self._messages: dict[int, Floats] = {}
        self._believe()

    def iterate(self, inbox: Sequence[Message], damping: float) -> None:
        """Update the messages from the neighbours' latest beliefs of this round."""
        if fresh := self._read(inbox):
            self._add_edges(fresh)
        for member, edge in self._edges.items():
            theirs = np.full(edge.shape[:2], -np.inf)
            theirs[self._listed[member]] = self._told[member].beliefs
            message = (edge + theirs[:, :, None]).max(axis=1)
            message -= message[:, :1]
            old = self._messages.get(member, message)
            self._messages[member] = damping * old + (1 - damping) * message
        self._believe()

    def enclosures(self, member: int) -> tuple[Offer | None, Singles | None]:
        """What to tell a member: nothing, once their edge has proved faint."""
        if member in self._edges:
            return self._offer, self._packed(self._beliefs - self._messages[member])
        return (None, None) if member in self._told else (self._offer, self._whole)

    def choice(self) -> Ints:
        """In each plan, the candidate of highest belief. A tie goes to the beams that are held."""
        best = self._beliefs.argmax(axis=1)
        return np.asarray(self._offers.beams[self._around.known.me, np.arange(len(best)), best])

    def _believe(self) -> None:
        self._beliefs: Floats = sum(self._messages.values(), self._offers.gains)
        self._whole = self._packed(self._beliefs)

    def _packed(self, beliefs: Floats) -> Singles:
        return np.asarray(beliefs[self._listed[self._around.known.me]], np.float32)

    def _read(self, inbox: Sequence[Message]) -> dict[int, Offer]:
        """Keep each neighbour's latest beliefs of this round, and return the new offers."""
        fresh = {}
        for message in inbox:
            member, offer = self._around.members[message.sender], message.offer
            if offer is None or self._around.surveys[member] is None:
                continue
            told = self._told.get(member)
            if message.exchange >= (self._began if told is None else told.exchange):
                self._told[member] = message
                if told is None:
                    fresh[member] = offer
        return fresh

    def _add_edges(self, fresh: dict[int, Offer]) -> None:
        members, offers, new = sorted(fresh), self._offers, np.zeros_like(self._listed)
        counts, beams, loads = zip(*map(fresh.__getitem__, members), strict=True)
        offers.counts[members] = counts
        new[members] = np.arange(_CANDIDATES) < offers.counts[members, :, None]
        offers.beams[new], offers.loads[new] = np.concatenate(beams), np.concatenate(loads)
        self._listed |= new
        around, tables, me = self._around, self._around.scorer[0], self._around.known.me
        pairs = np.array([sorted((member, me)) for member in members], np.int64)
        terms = np.zeros((len(self._beliefs), len(pairs), _CANDIDATES, _CANDIDATES))
        strengths = np.zeros(terms.shape[:2])
        room = (
            make_candidate_tables(tables, _CANDIDATES, _NEGLIGIBLE_INTERFERENCE),
            make_pair_workspace(tables, _CANDIDATES),
        )
        couple(*around.scorer, around.known, *room, self._offers, pairs, terms, strengths)
        for pair in np.flatnonzero(strengths.max(axis=0) > _FAINT * self._beam_worth).tolist():
            edge = terms[:, pair] if members[pair] < me else terms[:, pair].swapaxes(1, 2)
            self._edges[members[pair]] = edge - edge.clip(0, _DISCOUNT * self._beam_worth)
