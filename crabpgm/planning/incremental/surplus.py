"""CoMP in a view: how a trial changes the surplus (see `state`) of zones with several servers."""

import numpy as np

from crabpgm.planning.incremental.link_tables import SERVED, VEHICLES, ZONE, LinkTables
from crabpgm.planning.incremental.state import NOBODY, State, worth_each
from crabpgm.planning.incremental.view_memory import (
    ALL_ZONES,
    CROWD,
    IN_VIEW,
    IS_TOUCHED,
    KNOWN,
    LEVEL,
    LINK,
    NEW_LEVEL,
    NEW_TALLY,
    TALLY,
    TRIAL,
    ZONES,
    View,
    know,
)
from crabpgm.support.jit.decorators import lean_helper, lean_inline


@lean_helper
def add_sharers(tables: LinkTables, state: State, view: View, gnb: int) -> None:
    """List the zones out of view that have several servers, one of which the gNB can affect."""
    zones, affected, levels = view.zones, view.sizes[KNOWN], state.outcomes[:, tables.servers]
    for at in range(view.sizes[ZONES]):
        if zones[CROWD, at]:
            link = tables.gnb_start[gnb] + int(zones[LINK, at])
            view.lists[IN_VIEW, tables.links[link, ZONE]] = 1
    for zone in range(len(tables.zones)):
        in_view, view.lists[IN_VIEW, zone] = view.lists[IN_VIEW, zone], 0
        if in_view or levels[zone] == 0 or state.outcomes[zone, 1] == NOBODY:
            continue
        servers, shares, at = state.outcomes[zone, : tables.servers], False, view.sizes[ALL_ZONES]
        for tally in servers:
            shares |= tally != NOBODY and 0 <= view.local[tally] < affected
        if shares:
            view.sizes[ALL_ZONES] += 1
            zones[CROWD, at] = tables.zones[zone, VEHICLES]
            zones[LEVEL, at] = zones[NEW_LEVEL, at] = levels[zone]
            zones[TALLY, at] = zones[NEW_TALLY, at] = know(tables, state, view, servers[0])
            for rank in range(1, len(servers)):
                view.staying[at, rank - 1] = NOBODY
                if servers[rank] != NOBODY:
                    view.staying[at, rank - 1] = know(tables, state, view, servers[rank])


@lean_inline
def _is_touched(view: View, tally: int) -> bool:
    return tally != NOBODY and view.lists[IS_TOUCHED, tally] != 0


@lean_inline
def _surplus(tables: LinkTables, view: View, zone: int, on_trial: bool) -> float:
    level = int(view.zones[NEW_LEVEL if on_trial else LEVEL, zone])
    credited, least = 0.0, np.inf
    for rank in range(tables.servers * (level > 0)):
        tally = int(view.zones[NEW_TALLY if on_trial else TALLY, zone])
        tally = view.staying[zone, rank - 1] if rank else tally
        if tally != NOBODY:
            column = SERVED + TRIAL * (on_trial and _is_touched(view, tally))
            each = worth_each(tables, level, view.tallies[tally, column])
            credited, least = credited + each, min(least, each)
    return float(view.zones[CROWD, zone] * max(credited - least, 0.0))


@lean_helper
def added_surplus(tables: LinkTables, view: View) -> float:
    """For the trial whose tallies are touched now."""
    added = 0.0
    for zone in range(view.sizes[ALL_ZONES]):
        if view.staying[zone, 0] == NOBODY or not view.zones[CROWD, zone]:
            continue
        touched = _is_touched(view, int(view.zones[TALLY, zone]))
        for tally in view.staying[zone]:
            touched |= _is_touched(view, tally)
        if touched:
            added += _surplus(tables, view, zone, True) - _surplus(tables, view, zone, False)
    return added
