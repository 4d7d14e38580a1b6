"""These kernels do an agent's numerical work, on tables that hold only its own neighbourhood.

A *load* is a server's beam sums. The tables give the part of a neighbour's load that comes from the
agent's own zones, and the neighbour reports the rest.
"""

from typing import NamedTuple

from crabpgm.planning.incremental.link_tables import (
    LOAD,
    LOG_RATES,
    LOG_WEIGHTS,
    RATES,
    SUMS,
    LinkTables,
)
from crabpgm.planning.incremental.state import (
    NO_SERVER,
    SearchState,
    associate_zone,
    beam_utility,
    set_assignment,
    set_beams,
)
from crabpgm.planning.incremental.view import ZONES, GnbView, open_view
from crabpgm.planning.search.metropolis import metropolis_steps
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Bools, Ints, Singles
from crabpgm.support.jit.decorators import lean_inline, lean_kernel
from crabpgm.support.jit.float64x4 import load as load_quad
from crabpgm.support.jit.hints import optimise_for_size

SKIP = -1
"""As a number of moves, this leaves a plan alone and does not recompute its loads."""

SENT_SUMS = 3
"""A load is sent as three of the beam sums: `LOG_WEIGHTS` is added into `LOG_RATES`."""


class Knowledge(NamedTuple):
    """What an agent believes about the beams and loads of its members, which include itself."""

    me: int
    beams: Ints
    """Shape (plans, members, RF chains)."""
    loads: Singles
    """Shape (members, plans, servers, 3): the reported loads from beyond the agent's range."""
    reaches: Bools
    """Shape (members, zones): whether each member reaches each of the agent's zones."""


@lean_kernel
def load_plan(
    tables: LinkTables, state: SearchState, scratch: Singles, known: Knowledge, plan: int
) -> float:
    """Load the agent's plan number `plan` into `state`, and return its mean utility per beam.

    The neighbours' reported loads are added to the beam sums. `scratch` is working memory.
    """
    own, total, beams = known.loads.shape[2], 0.0, 0
    set_assignment(tables, state, known.beams[plan], scratch)
    for member in range(len(known.loads)):
        for rf_chain in range(tables.rf_chains):
            beams += state.assignment[member, rf_chain] != OFF
        for server in range(own):
            row = member * own + server
            for column in range(SENT_SUMS):
                state.beam_sums[row, column] += known.loads[member, plan, server, column]
            total += beam_utility(tables, load_quad(state.beam_sums, SUMS * row))
    return total / beams if beams else 0.0


@lean_inline
def _compute_load_reports(
    tables: LinkTables, state: SearchState, known: Knowledge, plan: int, reports: Singles
) -> None:
    """Write to `reports` the load on the agent's beams that each neighbour cannot see.

    That is the vehicles and rates, in one plan, of the zones beyond that neighbour's range. Under
    CoMP a zone's rate is set by its busiest server, so only that one reports the rate.
    """
    own, zones = known.loads.shape[2], known.reaches.shape[1]
    for member in range(len(reports)):
        for server in range(own):
            for column in range(SENT_SUMS):
                reports[member, plan, server, column] = 0.0
    for zone in range(len(tables.zones)):
        cqi = state.outcomes[zone, tables.servers]
        for rank in range(tables.servers * (cqi > 0)):
            server = state.outcomes[zone, rank]
            if not known.me * own <= server < (known.me + 1) * own:
                continue
            weights, terms = tables.weights[zone], tables.cqi_terms[cqi]
            rates = weights[RATES] * terms[RATES]
            log_rates = weights[LOG_RATES] * terms[LOG_RATES] + weights[LOG_WEIGHTS]
            if tables.servers > 1:
                for other in state.outcomes[zone, : tables.servers]:
                    if (
                        other != NO_SERVER
                        and state.beam_sums[other, LOAD] > state.beam_sums[server, LOAD]
                    ):
                        rates = 0.0
            for member in range(len(reports)):
                if not known.reaches[member, zone % zones]:
                    report = reports[member, plan, server - known.me * own]
                    report[LOAD] += weights[LOAD]
                    report[RATES] += rates
                    report[LOG_RATES] += log_rates


@lean_kernel
def improve_plans(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    known: Knowledge,
    moves: Ints,
    temperature: float,
    key: int,
    reports: Singles,
) -> None:
    """Run Metropolis moves on the agent's beams in each plan, and fill in the loads to report.

    `moves` is by plan, and a plan with `SKIP` keeps its old reports. `temperature` is relative to
    the mean utility of a beam. `reports` is shaped as `known.loads`.
    """
    optimise_for_size()
    me = known.me
    for plan in range(len(moves)):
        if moves[plan] == SKIP:
            continue
        scale = load_plan(tables, state, view.scratch, known, plan)
        if moves[plan]:
            open_view(tables, state, view, me)
            metropolis_steps(tables, view, me, moves[plan], scale * temperature, key + plan)
            set_beams(tables, state, me, view.beams, view.scratch)
            for rf_chain in range(tables.rf_chains):
                known.beams[plan, me, rf_chain] = view.beams[rf_chain]
            for at in range(view.sizes[ZONES]):
                if view.lists[ZONES, at] >= 0:
                    associate_zone(tables, state, view.lists[ZONES, at])
        _compute_load_reports(tables, state, known, plan, reports)
