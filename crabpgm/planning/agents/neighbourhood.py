"""This module builds an agent's model of its surroundings from its site and from messages."""

from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.planning.agents.kernels import SENT_SUMS, Knowledge
from crabpgm.planning.agents.messages import Messages, Survey, packed, unpacked
from crabpgm.planning.agents.sites import Site, pick
from crabpgm.planning.incremental.link_tables import LinkTables, build_link_tables
from crabpgm.planning.incremental.state import SearchState, make_state
from crabpgm.planning.incremental.view import GnbView, make_view
from crabpgm.radio.codebook import OFF
from crabpgm.radio.links import Links
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Bools, Ints

PATIENCE = 8
"""A neighbour that has sent nothing for this many exchanges is taken to have stopped transmitting.
"""


class Neighbourhood:
    """An agent's model of its *members*: its own gNB and its neighbours, in the order of addresses.

    A neighbour counts as silent until its survey has arrived, and again once its messages stop.
    """

    def __init__(self, site: Site, plans: int, fairness: float) -> None:
        self._site, self._fairness = site, fairness
        me = int(np.searchsorted(site.neighbours, site.address))
        self.addresses: Ints = np.insert(site.neighbours, me, site.address)
        self._reaches, members = np.insert(site.shared, me, True, axis=0), len(self.addresses)
        self.surveys: list[Survey | None] = [None] * members
        self.surveys[me] = self.survey_for(me)
        self.lacks_survey: Bools = np.arange(members) != me
        self.wants_survey = np.zeros(members, np.bool_)
        """Whether each member's latest message asked for this gNB's survey."""
        self._latest_exchange = np.full(members, -1)
        self._heard_at = np.full(members, -PATIENCE - 1)
        self.search_arrays = self._build_search_arrays()
        tables = self.search_arrays[0]
        own = tables.rf_chains * tables.scenarios
        self.known = Knowledge(
            me=me,
            beams=np.full((plans, members, tables.rf_chains), OFF, np.int64),
            loads=np.zeros((members, plans, own, SENT_SUMS), np.float32),
            reaches=self._reaches,
        )

    def survey_for(self, member: int) -> Survey:
        """Return this gNB's position, and its links to the zones that it shares with a member."""
        site, own = self._site, self._site.scenarios[0]
        shared = (self._reaches[member, np.searchsorted(site.zones, at.zone)] for at in site.links)
        return Survey(
            np.append(own.gnb_xy[0], own.gnb_heights),
            np.array(own.panels_deg[0] if own.panels_deg else (), np.float64),
            tuple(
                packed(pick(at, rows.nonzero()[0]))
                for at, rows in zip(site.links, shared, strict=True)
            ),
        )

    def receive(self, inbox: Messages | None, now: int) -> None:
        """Update the neighbours' beams, loads and surveys from the messages of step `now`.

        A message that a later one has overtaken contributes only its survey.
        """
        beams, loads = self.known.beams.swapaxes(0, 1), self.known.loads
        if inbox is not None:
            members = self.addresses.searchsorted(inbox.sender)
            self._heard_at[members] = now
            if None in self.surveys:
                self._store_surveys(members, inbox)
            is_news = inbox.exchange > self._latest_exchange[members]
            if np.count_nonzero(is_news) < len(members):
                members, inbox = members[is_news], inbox.take(np.flatnonzero(is_news))
            # Of several messages from one member, NumPy assigns the last, which is the newest.
            self._latest_exchange[members] = inbox.exchange
            self.wants_survey[members] = inbox.wants_survey
            beams[members], loads[members] = inbox.beams, inbox.loads
        if np.count_nonzero(fell_silent := self._heard_at == now - PATIENCE):
            beams[fell_silent], loads[fell_silent] = OFF, 0

    def _store_surveys(self, members: Ints, inbox: Messages) -> None:
        """Store each new neighbour's position and links, and rebuild the search tables if needed.

        `members` is the index in the neighbourhood of the sender of each message of `inbox`.
        """
        is_stale = False
        for member, attachment in zip(members.tolist(), inbox.attachments, strict=True):
            if self.lacks_survey[member] and attachment and attachment.survey is not None:
                self.surveys[member], self.lacks_survey[member] = attachment.survey, False
                is_stale = True
        if is_stale:
            self.search_arrays = self._build_search_arrays()

    def _build_search_arrays(self) -> tuple[LinkTables, SearchState, GnbView]:
        """Build the search's tables, state and view from the links that are known so far."""
        own, blank = self._site.scenarios[0], np.zeros(3)
        xyz = np.array([blank if one is None else one.position for one in self.surveys])
        masts: dict[str, Any] = {
            "gnb_ids": tuple(map(str, self.addresses)),
            "gnb_xy": xyz[:, :2],
            "gnb_z": xyz[:, 2],
            "panels_deg": tuple(
                () if one is None else tuple(one.panels_deg.tolist()) for one in self.surveys
            )
            if own.panels_deg
            else (),
        }
        scenarios = [
            Scorer(replace(network, **masts), self._links_at(scenario))
            for scenario, network in enumerate(self._site.scenarios)
        ]
        tables = build_link_tables(scenarios, self._fairness)
        return tables, make_state(tables), make_view(tables)

    def _links_at(self, scenario: int) -> Links:
        """Return the known links of this gNB and its neighbours in one scenario.

        Zones are numbered locally. A neighbour that has not yet sent its links has none.
        """
        parts = [one.links[scenario] for one in self.surveys if one is not None]
        counts = [0 if one is None else len(one.links[scenario].zone) for one in self.surveys]
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name, value in parts[0]._asdict().items()
            if isinstance(value, np.ndarray)
        }
        paths = np.concatenate([np.diff(part.path_start) for part in parts])
        joined["gnb_start"], joined["path_start"] = (
            np.cumsum([0, *counts]),
            np.r_[0, paths.cumsum()],
        )
        joined["zone"] = np.searchsorted(self._site.zones, joined["zone"])
        return unpacked(parts[0]._replace(**joined))
