"""This module builds an agent's model of its surroundings from its site and from messages."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.planning.agents.kernels import Knowledge
from crabpgm.planning.agents.messages import Message, Survey, packed, unpacked
from crabpgm.planning.agents.sites import Site, pick
from crabpgm.planning.incremental.link_tables import LinkTables, build_link_tables
from crabpgm.planning.incremental.state import SearchState, make_state
from crabpgm.planning.incremental.view import GnbView, make_view
from crabpgm.radio.codebook import OFF
from crabpgm.radio.links import Links
from crabpgm.radio.scorer import Scorer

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
        addresses = np.insert(site.neighbours, me, site.address).tolist()
        self.members: dict[int, int] = {address: row for row, address in enumerate(addresses)}
        self._reaches = np.insert(site.shared, me, True, axis=0)
        self.surveys: list[Survey | None] = [None] * len(addresses)
        self.surveys[me] = self.survey_for(me)
        self.latest: list[Message | None] = [None] * len(addresses)
        self._heard_at: list[int | None] = [None] * len(addresses)
        self.search_arrays = self._build_scorer()
        tables, state, _ = self.search_arrays
        self.known = Knowledge(
            me=me,
            beams=np.full((len(addresses), plans, tables.rf_chains), OFF, np.int64),
            loads=np.zeros(
                (len(addresses), plans, len(state.beam_sums) // len(addresses), 3), np.float32
            ),
            reaches=self._reaches,
            assignment=np.zeros((len(addresses), tables.rf_chains), np.int64),
        )

    def survey_for(self, member: int) -> Survey:
        """Return the survey for a member: this gNB's position, and its links to the zones they
        share.
        """
        site, own = self._site, self._site.scenarios[0]
        shared = (self._reaches[member, np.searchsorted(site.zones, at.zone)] for at in site.links)
        return Survey(
            np.append(own.gnb_xy[0], own.gnb_heights),
            np.array(own.panels_deg[0] if own.panels_deg else (), np.float64),
            tuple(map(packed, map(pick, site.links, map(np.flatnonzero, shared)))),
        )

    def receive(self, inbox: Iterable[Message], now: int) -> None:
        """Update the neighbours' beams, loads and surveys from the messages that have arrived.

        A message that a later one has overtaken contributes only its survey.
        """
        surveyed, beams, loads = False, self.known.beams, self.known.loads
        for message in inbox:
            member = self.members[message.sender]
            self._heard_at[member], latest = now, self.latest[member]
            if latest is None or message.exchange > latest.exchange:
                self.latest[member] = latest = message
            if message.survey is not None and self.surveys[member] is None:
                self.surveys[member], surveyed = message.survey, True
            if self.surveys[member] is not None:
                beams[member], loads[member] = latest.beams, latest.loads
        if surveyed:
            self.search_arrays = self._build_scorer()
        for member, heard_at in enumerate(self._heard_at):
            if heard_at == now - PATIENCE:
                beams[member], loads[member] = OFF, 0

    def _build_scorer(self) -> tuple[LinkTables, SearchState, GnbView]:
        """Build the search's tables, state and view from the agent's zones and the links known so
        far.
        """
        own, blank = self._site.scenarios[0], np.zeros(3)
        xyz = np.array([blank if one is None else one.position for one in self.surveys])
        masts: dict[str, Any] = {
            "gnb_ids": tuple(map(str, self.members)),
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
        """Return the links of all surveyed members in one scenario, with zones numbered locally."""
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
