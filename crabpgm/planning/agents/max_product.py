"""This module holds one agent's part in a fusion move that is solved by distributed max-product.

The MRF is that of `search.fusion`: u_g(a) on nodes, and χ_gh(a, b) − u_g(a) − u_h(b) on edges. In
logarithms, neighbour h sends its belief in each candidate b without g's own message, and g computes

    m_hg(a) = max over b of [edge(a, b) + belief of h in b].

Agent g computes the edge table itself, since it reaches all the zones that the two share. The
messages of all plans travel together.
"""

from collections.abc import Sequence

import numpy as np

from crabpgm.planning.agents.kernels import Offers, compute_edge_terms, make_offer
from crabpgm.planning.agents.messages import Message, Offer
from crabpgm.planning.agents.neighbourhood import Neighbourhood
from crabpgm.planning.incremental.pair_terms import make_candidate_tables, make_pair_workspace
from crabpgm.support.arrays import Floats, Ints, Singles

_CANDIDATES = 16
_NEGLIGIBLE_INTERFERENCE = 0.2

_NEGLIGIBLE_EDGE = 0.002
"""An edge whose terms are all below this share of the mean beam utility carries no messages."""

_DISCOUNT = 0.01
"""This share of the mean beam utility is subtracted from positive edge terms; see `search.fusion`.
"""


class FusionRound:
    """One agent's state in one fusion move: the offers, the edge tables and the max-product
    messages.

    It is created in the step that sends the agent's offer, and each later step is one iteration.
    """

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        partners: Ints,
        now: int,
        beam_type: np.dtype[np.integer],
    ) -> None:
        self._neighbourhood, self._began = neighbourhood, now
        me, (members, plans, own_servers, _) = (
            neighbourhood.known.me,
            neighbourhood.known.loads.shape,
        )
        shape = members, plans, _CANDIDATES
        self._offers = offers = Offers(
            counts=np.zeros(shape[:2], np.int64),
            beams=np.zeros((*shape, partners.shape[1]), np.int64),
            loads=np.zeros((*shape, own_servers, 3), np.float32),
            gains=np.full(shape[1:], -np.inf),
        )
        candidates = make_candidate_tables(
            neighbourhood.search_arrays[0], _CANDIDATES, _NEGLIGIBLE_INTERFERENCE
        )
        self._mean_beam_utility = make_offer(
            *neighbourhood.search_arrays, neighbourhood.known, candidates, partners, offers
        )
        self._listed = np.zeros(shape, np.bool_)
        own = self._listed[me] = np.isfinite(offers.gains)
        self._offer = Offer(
            offers.counts[me].astype(np.uint8),
            offers.beams[me, own].astype(beam_type),
            offers.loads[me, own],
        )
        self._edges: dict[int, Floats] = {}
        """By member, where the edge matters: its table, by plan, its candidate and the agent's."""
        self._latest: dict[int, Message] = {}
        self._messages: dict[int, Floats] = {}
        self._update_beliefs()

    def iterate(self, inbox: Sequence[Message], damping: float) -> None:
        """Update the messages from the neighbours' latest beliefs of this round."""
        if fresh := self._read_offers(inbox):
            self._add_edges(fresh)
        for member, edge in self._edges.items():
            theirs = np.full(edge.shape[:2], -np.inf)
            theirs[self._listed[member]] = self._latest[member].beliefs
            message = (edge + theirs[:, :, None]).max(axis=1)
            message -= message[:, :1]
            old = self._messages.get(member, message)
            self._messages[member] = damping * old + (1 - damping) * message
        self._update_beliefs()

    def attachments(self, member: int) -> tuple[Offer | None, Singles | None]:
        """Return the offer and beliefs to send to a member, or nothing if their edge is
        negligible.
        """
        if member in self._edges:
            return self._offer, self._packed(self._beliefs - self._messages[member])
        return (None, None) if member in self._latest else (self._offer, self._packed_beliefs)

    def assignment(self) -> Ints:
        """Return the agent's beams of highest belief in each plan. A tie keeps the
        current beams.
        """
        best = self._beliefs.argmax(axis=1)
        return np.asarray(
            self._offers.beams[self._neighbourhood.known.me, np.arange(len(best)), best]
        )

    def _update_beliefs(self) -> None:
        """Set each candidate's belief to its own utility gain plus all incoming messages."""
        self._beliefs: Floats = sum(self._messages.values(), self._offers.gains)
        self._packed_beliefs = self._packed(self._beliefs)

    def _packed(self, beliefs: Floats) -> Singles:
        """Return the beliefs in the candidates that the agent offered, in 32 bits for sending."""
        return np.asarray(beliefs[self._listed[self._neighbourhood.known.me]], np.float32)

    def _read_offers(self, inbox: Sequence[Message]) -> dict[int, Offer]:
        """Keep each neighbour's latest beliefs of this round, and return the new offers."""
        fresh = {}
        for message in inbox:
            member, offer = self._neighbourhood.members[message.sender], message.offer
            if offer is None or self._neighbourhood.surveys[member] is None:
                continue
            latest = self._latest.get(member)
            if message.exchange >= (self._began if latest is None else latest.exchange):
                self._latest[member] = message
                if latest is None:
                    fresh[member] = offer
        return fresh

    def _add_edges(self, fresh: dict[int, Offer]) -> None:
        """Store newly received offers, and compute the edge table between the agent and each
        sender.
        """
        members, offers, new = sorted(fresh), self._offers, np.zeros_like(self._listed)
        counts, beams, loads = zip(*map(fresh.__getitem__, members), strict=True)
        offers.counts[members] = counts
        new[members] = np.arange(_CANDIDATES) < offers.counts[members, :, None]
        offers.beams[new], offers.loads[new] = np.concatenate(beams), np.concatenate(loads)
        self._listed |= new
        neighbourhood, tables, me = (
            self._neighbourhood,
            self._neighbourhood.search_arrays[0],
            self._neighbourhood.known.me,
        )
        pairs = np.array([sorted((member, me)) for member in members], np.int64)
        terms = np.zeros((len(self._beliefs), len(pairs), _CANDIDATES, _CANDIDATES))
        strengths = np.zeros(terms.shape[:2])
        room = (
            make_candidate_tables(tables, _CANDIDATES, _NEGLIGIBLE_INTERFERENCE),
            make_pair_workspace(tables, _CANDIDATES),
        )
        compute_edge_terms(
            *neighbourhood.search_arrays,
            neighbourhood.known,
            *room,
            self._offers,
            pairs,
            terms,
            strengths,
        )
        for pair in np.flatnonzero(
            strengths.max(axis=0) > _NEGLIGIBLE_EDGE * self._mean_beam_utility
        ).tolist():
            edge = terms[:, pair] if members[pair] < me else terms[:, pair].swapaxes(1, 2)
            self._edges[members[pair]] = edge - edge.clip(0, _DISCOUNT * self._mean_beam_utility)
