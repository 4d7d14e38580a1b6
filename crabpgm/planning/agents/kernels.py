"""These kernels do an agent's numerical work, on tables that hold only its own neighbourhood.

A *load* is a server's beam sums. The tables give the part of a neighbour's load that comes from the
agent's own zones, and the neighbour reports the rest.
"""

from typing import NamedTuple

from crabpgm.planning.incremental.link_tables import RATES, SERVED, VEHICLES, ZONE, LinkTables
from crabpgm.planning.incremental.pair_terms import (
    CandidateTables,
    PairWorkspace,
    add_candidate,
    clear_candidates,
    compute_pair_terms,
)
from crabpgm.planning.incremental.state import (
    NO_SERVER,
    SearchState,
    associate_zone,
    beam_utility,
    set_assignment,
    set_beams,
)
from crabpgm.planning.incremental.view import (
    LINK,
    ZONE_VEHICLES,
    ZONES,
    GnbView,
    adopt_beams,
    open_view,
)
from crabpgm.planning.search.fusion import list_fusion_candidates
from crabpgm.planning.search.metropolis import metropolis_steps
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Bools, Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel


class Knowledge(NamedTuple):
    """What an agent believes about the beams and loads of its members: its neighbours and
    itself.
    """

    me: int
    beams: Ints
    """Shape (members, plans, RF chains)."""
    loads: Singles
    """Shape (members, plans, servers, 3): the reported loads from zones beyond the agent's range.
    """
    reaches: Bools
    """Shape (members, zones)."""
    assignment: Ints
    """Scratch space for the members' beams in one plan."""


class Offers(NamedTuple):
    """Every member's candidates, by member and plan. Where there is no offer, the count is 0."""

    counts: Ints
    beams: Ints
    loads: Singles
    gains: Floats
    """The utility gain of each of the agent's own candidates, by plan."""


@lean_helper
def _load_plan(
    tables: LinkTables, state: SearchState, view: GnbView, known: Knowledge, plan: int
) -> float:
    """Set the search state to one plan's beams and reported loads; return the mean utility of a
    beam.
    """
    own, total, beams = known.loads.shape[2], 0.0, 0
    for member in range(len(known.beams)):
        for rf_chain in range(tables.rf_chains):
            known.assignment[member, rf_chain] = known.beams[member, plan, rf_chain]
            beams += known.assignment[member, rf_chain] != OFF
    set_assignment(tables, state, known.assignment, view.scratch)
    for server in range(len(state.beam_sums)):
        sums = state.beam_sums[server]
        for column in range(3):
            sums[column] += known.loads[server // own, plan, server % own, column]
        total += beam_utility(tables, sums[0], sums[1], sums[2])
    return total / max(beams, 1)


@lean_inline
def _add_load_reports(
    tables: LinkTables, state: SearchState, known: Knowledge, reports: Singles
) -> None:
    """Add each zone that the agent serves to the load reported to each member that does not reach
    it.

    Under CoMP a zone's rate is set by its busiest server, so only that one reports the rate.
    """
    own, zones = known.loads.shape[2], known.reaches.shape[1]
    for zone in range(len(tables.zones)):
        cqi = state.outcomes[zone, tables.servers]
        for rank in range(tables.servers * (cqi > 0)):
            server = state.outcomes[zone, rank] - known.me * own
            if not 0 <= server < own:
                continue
            vehicles, is_busiest = state.beam_sums[state.outcomes[zone, rank], SERVED], True
            for other in state.outcomes[zone, : tables.servers]:
                is_busiest &= other == NO_SERVER or state.beam_sums[other, SERVED] <= vehicles
            for member in range(len(reports)):
                if not known.reaches[member, zone % zones]:
                    for column in range(3):
                        term = tables.zones[zone, VEHICLES] * tables.cqi_terms[cqi, column]
                        reports[member, server, column] += term * (is_busiest or column != RATES)


@lean_kernel
def improve_plans(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    known: Knowledge,
    moves: Ints,
    temperatures: Floats,
    key: int,
    reports: Singles,
) -> None:
    """Run Metropolis moves on the agent's beams in each plan, and fill in the loads to report.

    `moves` and `temperatures` are by plan, the latter relative to the mean beam utility. `reports`
    is shaped as `known.loads`, and must be zero.
    """
    me = known.me
    for plan in range(len(moves)):
        temperature = temperatures[plan] * _load_plan(tables, state, view, known, plan)
        if moves[plan]:
            open_view(tables, state, view, me)
            metropolis_steps(tables, view, me, moves[plan], temperature, key + plan)
            set_beams(tables, state, me, view.beams, view.scratch)
            for rf_chain in range(tables.rf_chains):
                known.beams[me, plan, rf_chain] = view.beams[rf_chain]
            for at in range(view.sizes[ZONES]):
                if view.zones[ZONE_VEHICLES, at]:
                    link = tables.gnb_start[me] + int(view.zones[LINK, at])
                    associate_zone(tables, state, tables.links[link, ZONE])
        _add_load_reports(tables, state, known, reports[:, plan])


@lean_kernel
def make_offer(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    known: Knowledge,
    candidates: CandidateTables,
    partners: Ints,
    offers: Offers,
) -> float:
    """List the agent's candidates for each plan: the combinations of its beams with
    `partners[plan]`.

    They go into `offers`, and the mean utility of a beam is returned.
    """
    me, mean_beam_utility = known.me, 0.0
    for plan in range(len(partners)):
        mean_beam_utility += _load_plan(tables, state, view, known, plan) / len(partners)
        for rf_chain in range(tables.rf_chains):
            known.assignment[me, rf_chain] = partners[plan, rf_chain]
        list_fusion_candidates(tables, state, view, candidates, known.assignment, partners[plan])
        offers.counts[me, plan] = candidates.counts[me]
        open_view(tables, state, view, me)
        for index in range(candidates.counts[me]):
            adopt_beams(tables, view, me, candidates.beams[me, index])
            offers.gains[plan, index] = candidates.gains[me, index]
            for rf_chain in range(tables.rf_chains):
                offers.beams[me, plan, index, rf_chain] = view.beams[rf_chain]
            for server in range(known.loads.shape[2]):
                for column in range(3):
                    offers.loads[me, plan, index, server, column] = view.beam_sums[server, column]
    return mean_beam_utility


@lean_helper
def _load_offer(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    candidates: CandidateTables,
    offers: Offers,
    member: int,
    plan: int,
    own: bool,
) -> None:
    """Enter a member's offered candidates for one plan into the candidate tables.

    A neighbour's candidates take the loads that it reported, since it alone sees all its zones.
    """
    loads, gain = offers.loads[member, plan], 0.0
    open_view(tables, state, view, member)
    clear_candidates(tables, state, view, candidates, member)
    for index in range(1, offers.counts[member, plan]):
        gain += adopt_beams(tables, view, member, offers.beams[member, plan, index])
        for server in range(0 if own else loads.shape[1]):
            for column in range(3):
                held = state.beam_sums[member * loads.shape[1] + server, column]
                delta = loads[index, server, column] - loads[0, server, column]
                view.beam_sums[server, column] = held + delta
        add_candidate(tables, state, view, candidates, member, gain)


@lean_kernel
def compute_edge_terms(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    known: Knowledge,
    candidates: CandidateTables,
    workspace: PairWorkspace,
    offers: Offers,
    pairs: Ints,
    pair_terms: Floats,
    strengths: Floats,
) -> None:
    """Compute, for each plan, the edge terms between the agent's candidates and those of some
    members.

    The agent's own gains are recomputed, since it may have heard more since it made its offer.
    """
    for plan in range(len(pair_terms)):
        if offers.counts[known.me, plan] > 1:
            _load_plan(tables, state, view, known, plan)
            _load_offer(tables, state, view, candidates, offers, known.me, plan, True)
            for index in range(offers.counts[known.me, plan]):
                offers.gains[plan, index] = candidates.gains[known.me, index]
            for pair in pairs:
                member = pair[0] + pair[1] - known.me
                candidates.counts[member] = 1
                if offers.counts[member, plan] > 1:
                    _load_offer(tables, state, view, candidates, offers, member, plan, False)
            terms = pair_terms[plan]
            compute_pair_terms(tables, state, candidates, pairs, workspace, terms, strengths[plan])
