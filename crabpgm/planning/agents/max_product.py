"""This module holds one agent's part in a fusion move that is solved by distributed max-product.

The MRF is that of `search.fusion`: u_g(a) on nodes, and χ_gh(a, b) − u_g(a) − u_h(b) on edges. In
logarithms, neighbour h sends its belief in each candidate b without g's own message, and g computes

    m_hg(a) = max over b of [edge(a, b) + belief of h in b].

Agent g computes the edge table itself, since it reaches all the zones that the two share. The
messages of all plans travel together.
"""

import numpy as np
from numpy.typing import NDArray

from crabpgm.planning.agents.kernels import SENT_SUMS, load_plan
from crabpgm.planning.agents.messages import Attachment, Messages, Offer
from crabpgm.planning.agents.neighbourhood import Neighbourhood
from crabpgm.planning.incremental.link_tables import LOG_RATES, LOG_WEIGHTS
from crabpgm.planning.incremental.pair_terms import (
    CandidateTables,
    compute_pair_terms,
    make_candidate_tables,
    make_pair_workspace,
    own_delta_columns,
    score_candidates,
)
from crabpgm.planning.search.fusion import fusion_candidates
from crabpgm.support.arrays import Floats, Ints

_CANDIDATES = 16
_NEGLIGIBLE_INTERFERENCE = 0.2

_NEGLIGIBLE_EDGE = 0.002
"""An edge whose terms are all below this share of the mean beam utility carries no messages."""

_DISCOUNT = 0.01
"""This share of the mean beam utility is subtracted from positive edge terms; see `search.fusion`.
"""


class FusionRound:
    """One agent's state in one fusion move: the offers, edge tables and max-product messages.

    It is created in the step that sends the agent's offer, and each later step is one iteration.
    Its arrays are indexed by member, plan and candidate.
    """

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        partners: Ints,
        now: int,
        beam_type: np.dtype[np.integer],
    ) -> None:
        """Offer, in each plan, the combinations of the agent's beams with `partners[plan]`."""
        self._neighbourhood, known = neighbourhood, neighbourhood.known
        tables, me = neighbourhood.search_arrays[0], known.me
        members, plans, own_servers, _ = known.loads.shape
        shape = members, plans, _CANDIDATES
        self._counts = np.zeros(shape[:2], np.int64)
        self._beams = np.zeros((*shape, tables.rf_chains), np.int64)
        self._deltas = np.zeros((*shape, own_servers, SENT_SUMS), np.float32)
        self._gains = np.empty(shape[1:])
        self._their_beliefs, self._messages = np.full(shape, -np.inf), np.zeros(shape)
        self._latest_exchange = np.full(members, now)
        self._edge_members = np.zeros(0, np.int64)
        """The members whose edge is not negligible."""
        self._edges = np.zeros((0, plans, _CANDIDATES, _CANDIDATES))
        """The table of each such edge, by plan, the member's candidate and the agent's."""

        self._beams[me], self._counts[me] = fusion_candidates(
            tables, known.beams[:, me], partners, _CANDIDATES
        )
        candidates = make_candidate_tables(tables, _CANDIDATES, _NEGLIGIBLE_INTERFERENCE)
        columns, self._mean_beam_utility = own_delta_columns(tables)[me], 0.0
        for plan in range(plans):
            self._mean_beam_utility += self._score(candidates, plan, [me]) / plans
            deltas = candidates.deltas[:, columns]
            deltas[..., LOG_RATES] += deltas[..., LOG_WEIGHTS]
            self._deltas[me, plan] = deltas[..., :SENT_SUMS]
        self._is_offered = np.isfinite(self._gains)
        self._offer = Offer(
            self._counts[me].astype(np.uint8),
            self._beams[me, self._is_offered].astype(beam_type),
            self._deltas[me, self._is_offered],
        )

    def iterate(self, inbox: Messages | None, damping: float) -> None:
        """Update the messages from the neighbours' latest beliefs of this round."""
        old_edges = len(self._edges)
        if inbox is not None and (fresh := self._read_offers(inbox)):
            self._add_edges(fresh)
        members = self._edge_members
        messages = (self._edges + self._their_beliefs[members, :, :, None]).max(axis=2)
        messages -= messages[:, :, :1]
        old = self._messages[members[:old_edges]]
        messages[:old_edges] = damping * old + (1 - damping) * messages[:old_edges]
        self._messages[members] = messages

    def attachments(self) -> NDArray[np.object_]:
        """Return, for each neighbour, the agent's candidate beams and its beliefs in them.

        The entry is None for a neighbour whose edge proved negligible.
        """
        beliefs, attachments = self._beliefs(), np.empty(len(self._counts), object)
        whole = beliefs[self._is_offered].astype(np.float32)
        attachments[self._counts[:, 0] == 0] = Attachment(None, self._offer, whole)
        cavities = (beliefs - self._messages[self._edge_members])[:, self._is_offered]
        for member, cavity in zip(self._edge_members, cavities.astype(np.float32), strict=True):
            attachments[member] = Attachment(None, self._offer, cavity.copy())
        return attachments

    def assignment(self) -> Ints:
        """Return the agent's beams of highest belief in each plan. A tie keeps the current ones."""
        best = self._beliefs().argmax(axis=1)
        return np.asarray(self._beams[self._neighbourhood.known.me, np.arange(len(best)), best])

    def _beliefs(self) -> Floats:
        """Return each own candidate's log belief: its utility gain plus all incoming messages."""
        return np.asarray(self._gains + self._messages.sum(axis=0))

    def _score(self, candidates: CandidateTables, plan: int, members: list[int]) -> float:
        """Load a plan, score some members' candidates in it, and return its mean beam utility.

        `members` are indices of gNBs in the neighbourhood, and the scores go to `candidates`. The
        utility gains of the agent's own candidates are stored, since it may have heard more since
        it last scored them.
        """
        known, (tables, state, view) = self._neighbourhood.known, self._neighbourhood.search_arrays
        mean_beam_utility = load_plan(tables, state, view.scratch, known, plan)
        candidates.beams[:], candidates.counts[:] = self._beams[:, plan], 1
        candidates.counts[members] = self._counts[members, plan]
        score_candidates(tables, state, view, candidates)
        self._gains[plan] = candidates.gains[known.me]
        return mean_beam_utility

    def _read_offers(self, inbox: Messages) -> list[int]:
        """Store the neighbours' candidate beams and latest beliefs from `inbox`.

        Returns the indices of the neighbours whose candidates had not arrived before.
        """
        neighbourhood, latest = self._neighbourhood, {}
        members = neighbourhood.addresses.searchsorted(inbox.sender)
        usable = (inbox.exchange >= self._latest_exchange[members]) & ~neighbourhood.lacks_survey[
            members
        ]
        for member, exchange, attachment in zip(
            members[usable].tolist(), inbox.exchange[usable], inbox.attachments[usable], strict=True
        ):
            if attachment and attachment.offer:
                latest[member], self._latest_exchange[member] = attachment, exchange
        senders = sorted(latest)
        if fresh := [member for member in senders if self._counts[member, 0] == 0]:
            counts, beams, deltas = zip(*(latest[member].offer for member in fresh), strict=True)
            self._counts[fresh] = counts
            places = self._offered_places(fresh)
            self._beams[places], self._deltas[places] = (
                np.concatenate(beams),
                np.concatenate(deltas),
            )
        if senders:
            beliefs = np.concatenate([latest[member].beliefs for member in senders])
            self._their_beliefs[self._offered_places(senders)] = beliefs
        return fresh

    def _offered_places(self, members: list[int]) -> tuple[Ints, Ints, Ints]:
        """Return the neighbour, plan and candidate index of each candidate that `members` sent."""
        row, plan, index = np.nonzero(np.arange(_CANDIDATES) < self._counts[members, :, None])
        return np.array(members)[row], plan, index

    def _add_edges(self, members: list[int]) -> None:
        """Compute the MRF's edge tables to some neighbours, and keep those that are not negligible.

        `members` are their indices in the agent's neighbourhood.
        """
        (tables, state, _), me = self._neighbourhood.search_arrays, self._neighbourhood.known.me
        pairs = np.array([sorted((member, me)) for member in members], np.int64)
        terms = np.zeros((len(self._gains), len(pairs), _CANDIDATES, _CANDIDATES))
        strengths, columns = np.zeros(terms.shape[:2]), own_delta_columns(tables)[members]
        candidates = make_candidate_tables(tables, _CANDIDATES, _NEGLIGIBLE_INTERFERENCE)
        workspace = make_pair_workspace(tables, _CANDIDATES)
        for plan in np.flatnonzero(self._counts[me] > 1).tolist():
            self._score(candidates, plan, [me, *members])
            # A neighbour alone sees all its zones, so its own word on its loads replaces ours.
            candidates.deltas[:, columns, :SENT_SUMS] = self._deltas[members, plan].swapaxes(0, 1)
            candidates.deltas[:, columns, LOG_WEIGHTS] = 0.0
            compute_pair_terms(
                tables, state, candidates, pairs, workspace, terms[plan], strengths[plan]
            )
        kept = strengths.max(axis=0) > _NEGLIGIBLE_EDGE * self._mean_beam_utility
        edges, others = terms[:, kept].swapaxes(0, 1), np.array(members)[kept]
        edges[others > me] = edges[others > me].swapaxes(2, 3)
        edges -= edges.clip(0, _DISCOUNT * self._mean_beam_utility)
        self._edges = np.concatenate([self._edges, edges])
        self._edge_members = np.concatenate([self._edge_members, others])
