"""An agent's work on the incremental scorer. The tables hold its neighbourhood, not the network.

A *load* is a beam's tally. The tables give the part of a neighbour's load that comes from the
agent's own zones; the neighbour reports the rest.
"""

from typing import NamedTuple

from crabpgm.planning.incremental.candidates import CandidateTables, add_candidate, clear_candidates
from crabpgm.planning.incremental.interaction import PairWorkspace, interactions
from crabpgm.planning.incremental.link_tables import RATES, SERVED, VEHICLES, ZONE, LinkTables
from crabpgm.planning.incremental.state import NOBODY, State, move_to, serve, switch_on, worth
from crabpgm.planning.incremental.view import View, adopt, open_view
from crabpgm.planning.incremental.view_memory import CROWD, LINK, ZONES
from crabpgm.planning.mixtures import draw_mixtures
from crabpgm.planning.walk import walk
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Bools, Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel


class Knowledge(NamedTuple):
    """What an agent holds true of its neighbourhood's *members*: its neighbours, and itself."""

    me: int
    beams: Ints
    """Shape (members, plans, slots)."""
    loads: Singles
    """Shape (members, plans, tallies, 3): beyond the agent's reach, as they were reported."""
    reaches: Bools
    """Shape (members, zones)."""
    choice: Ints
    """Room for one plan."""


class Offers(NamedTuple):
    """Every member's candidates, by member and plan. Where there is no offer, the count is 0."""

    counts: Ints
    beams: Ints
    loads: Singles
    gains: Floats
    """The agent's own, by plan."""


@lean_helper
def _take_up(tables: LinkTables, state: State, view: View, known: Knowledge, plan: int) -> float:
    """Make a plan the state's, and return what a beam is worth in the neighbourhood."""
    own, total, beams = known.loads.shape[2], 0.0, 0
    for member in range(len(known.beams)):
        for slot in range(tables.slots):
            known.choice[member, slot] = known.beams[member, plan, slot]
            beams += known.choice[member, slot] != OFF
    move_to(tables, state, known.choice, view.scratch)
    for tally in range(len(state.tallies)):
        sums = state.tallies[tally]
        for column in range(3):
            sums[column] += known.loads[tally // own, plan, tally % own, column]
        total += worth(tables, sums[0], sums[1], sums[2])
    return total / max(beams, 1)


@lean_inline
def _report(tables: LinkTables, state: State, known: Knowledge, reports: Singles) -> None:
    """Add each zone that the agent serves to the load for each member that does not reach it.

    Under CoMP a zone's rate is set by its busiest server, so only that one reports the rate.
    """
    own, zones = known.loads.shape[2], known.reaches.shape[1]
    for zone in range(len(tables.zones)):
        level = state.outcomes[zone, tables.servers]
        for rank in range(tables.servers * (level > 0)):
            tally = state.outcomes[zone, rank] - known.me * own
            if not 0 <= tally < own:
                continue
            crowd, is_busiest = state.tallies[state.outcomes[zone, rank], SERVED], True
            for other in state.outcomes[zone, : tables.servers]:
                is_busiest &= other == NOBODY or state.tallies[other, SERVED] <= crowd
            for member in range(len(reports)):
                if not known.reaches[member, zone % zones]:
                    for column in range(3):
                        earned = tables.zones[zone, VEHICLES] * tables.earnings[level, column]
                        reports[member, tally, column] += earned * (is_busiest or column != RATES)


@lean_kernel
def respond(
    tables: LinkTables,
    state: State,
    view: View,
    known: Knowledge,
    moves: Ints,
    heats: Floats,
    key: int,
    reports: Singles,
) -> None:
    """In each plan, walk for its number of `moves`, and add up the agent's load for each member.

    `heats` are shares of what a beam is worth. `reports` is shaped as `known.loads`, and zero.
    """
    me = known.me
    for plan in range(len(moves)):
        temperature = heats[plan] * _take_up(tables, state, view, known, plan)
        if moves[plan]:
            open_view(tables, state, view, me)
            walk(tables, view, me, moves[plan], temperature, key + plan)
            switch_on(tables, state, me, view.beams, view.scratch)
            for slot in range(tables.slots):
                known.beams[me, plan, slot] = view.beams[slot]
            for at in range(view.sizes[ZONES]):
                if view.zones[CROWD, at]:
                    link = tables.gnb_start[me] + int(view.zones[LINK, at])
                    serve(tables, state, tables.links[link, ZONE])
        _report(tables, state, known, reports[:, plan])


@lean_kernel
def propose(
    tables: LinkTables,
    state: State,
    view: View,
    known: Knowledge,
    candidates: CandidateTables,
    partners: Ints,
    offers: Offers,
) -> float:
    """Make the agent's own offer: in each plan, the mixtures of its beams with `partners[plan]`.

    Returns what a beam is worth.
    """
    me, beam_worth = known.me, 0.0
    for plan in range(len(partners)):
        beam_worth += _take_up(tables, state, view, known, plan) / len(partners)
        for slot in range(tables.slots):
            known.choice[me, slot] = partners[plan, slot]
        draw_mixtures(tables, state, view, candidates, known.choice, partners[plan])
        offers.counts[me, plan] = candidates.counts[me]
        open_view(tables, state, view, me)
        for index in range(candidates.counts[me]):
            adopt(tables, view, me, candidates.beams[me, index])
            offers.gains[plan, index] = candidates.gains[me, index]
            for slot in range(tables.slots):
                offers.beams[me, plan, index, slot] = view.beams[slot]
            for tally in range(known.loads.shape[2]):
                for column in range(3):
                    offers.loads[me, plan, index, tally, column] = view.tallies[tally, column]
    return beam_worth


@lean_helper
def _enter(
    tables: LinkTables,
    state: State,
    view: View,
    candidates: CandidateTables,
    offers: Offers,
    member: int,
    plan: int,
    own: bool,
) -> None:
    """List a member's candidates. A neighbour's have the loads that it gave: it sees them whole."""
    loads, gain = offers.loads[member, plan], 0.0
    open_view(tables, state, view, member)
    clear_candidates(tables, state, view, candidates, member)
    for index in range(1, offers.counts[member, plan]):
        gain += adopt(tables, view, member, offers.beams[member, plan, index])
        for tally in range(0 if own else loads.shape[1]):
            for column in range(3):
                held = state.tallies[member * loads.shape[1] + tally, column]
                shift = loads[index, tally, column] - loads[0, tally, column]
                view.tallies[tally, column] = held + shift
        add_candidate(tables, state, view, candidates, member, gain)


@lean_kernel
def couple(
    tables: LinkTables,
    state: State,
    view: View,
    known: Knowledge,
    candidates: CandidateTables,
    workspace: PairWorkspace,
    offers: Offers,
    pairs: Ints,
    pair_terms: Floats,
    strengths: Floats,
) -> None:
    """For each plan, the `interactions` of the agent's candidates with those of some members.

    Its own gains are worked out again, since it may have heard more than when it made its offer.
    """
    for plan in range(len(pair_terms)):
        if offers.counts[known.me, plan] > 1:
            _take_up(tables, state, view, known, plan)
            _enter(tables, state, view, candidates, offers, known.me, plan, True)
            for index in range(offers.counts[known.me, plan]):
                offers.gains[plan, index] = candidates.gains[known.me, index]
            for pair in pairs:
                member = pair[0] + pair[1] - known.me
                candidates.counts[member] = 1
                if offers.counts[member, plan] > 1:
                    _enter(tables, state, view, candidates, offers, member, plan, False)
            terms = pair_terms[plan]
            interactions(tables, state, candidates, pairs, workspace, terms, strengths[plan])
