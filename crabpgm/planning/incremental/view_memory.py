"""The working memory of a view, and the names of its rows."""

from typing import NamedTuple

import numpy as np

from crabpgm.planning.incremental.link_tables import LOG_RATES, RATES, SERVED, LinkTables
from crabpgm.planning.incremental.state import State, make_scratch, most_links, worth
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_inline
from crabpgm.support.jit.float32x16 import Lanes, bits, load, lowest_bit, store

# The rows of `View.zones`, which has a column for each zone in view. It begins with the three rows
# of `LinkTables.rays`.
LINK = 3  # The gNB's link to the zone, counted from its first.
CROWD = 4  # The zone's vehicles.
OWN_TALLY = 5  # The tally of the gNB's slot 0, at the zone's instant.
OWN_NOISE = 6  # Noise and the other gNBs, at a vehicle that faces this one.
RIVAL = 7  # The strength that the gNB must beat to serve: that of the server it would replace.
RIVAL_TALLY = 8
RIVAL_NOISE = 9  # Noise and interference, but for this gNB's, while the rival serves.
RIVAL_HEARS = 10  # One path: the share of this gNB's power that then interferes.
# All paths only. The leader is the strongest other gNB; without CoMP, it is the rival.
LEADER = 11  # Its strength. The vehicle faces this gNB only if that is beaten.
LEADER_FACING = 12  # Its link, counted among the zone's.
OWN_AMPLITUDE = 13  # Of the servers that stay, at a vehicle that faces this gNB.
JOINT_AMPLITUDE, JOINT_NOISE = 14, 15  # The same facing the leader, with the rival replaced.
RIVAL_AMPLITUDE = 16  # Of all the servers, while the rival is one.
# The zone's outcome: the tally of the gNB or of the rival, and a level of efficiency.
TALLY, LEVEL = 17, 18
FLOOR, CEILING = 19, 20  # The SINRs between which the level holds.
NEW_TALLY, NEW_LEVEL, NEW_SINR = 21, 22, 23  # With the beam on trial.
OPENING_TALLY, OPENING_LEVEL = 24, 25  # When the view was opened.
# Then come three rows for the beam on trial, and three for each slot: the beam's power at a vehicle
# that faces the gNB, its strength within its main lobe, and its power at one that faces the leader.
ON_TRIAL = 26
FACED, LOBE, ASIDE = range(3)
BEAM_ROWS = 3

# Columns of `View.tallies`: three sums and their worth, then the same for the trial.
WORTH, TRIAL, TRIAL_WORTH = 3, 4, 7

# Rows of `View.lists`, with their lengths in `View.sizes`.
AIMS = 0  # A beam number for each way in which there is a zone that the gNB could serve.
KNOWN = 1  # For each row of `View.tallies`, its row in the state.
CHANGED = 2  # The zones whose outcome the trial changes.
TOUCHED = 3  # The tallies that it changes.
IS_TOUCHED = 4  # By tally.
RANKED = 5  # One zone's rivals.
IN_VIEW = 6  # By zone of the network, under CoMP, while the view is being opened.
# Sizes alone: the gNB's own zones, padded to whole vectors; and those with the zones that are out
# of its range, but share a server with one within it under CoMP.
ZONES, ALL_ZONES = 7, 8


class View(NamedTuple):
    """Reused from gNB to gNB. Each thread needs its own."""

    beams: Ints
    zones: Singles
    staying: Ints
    """By zone, under CoMP: the tallies of the servers that stay whatever the gNB does."""
    tallies: Floats
    """Private copies, the gNB's own first."""
    lists: Ints
    sizes: Ints
    local: Ints
    """For each tally of the state, its row here, or -1."""
    scratch: Singles


def make_view(tables: LinkTables) -> View:
    zones, own = most_links(tables), tables.slots * tables.instants
    all_tallies = (len(tables.gnb_start) - 1) * own
    tallies = zones + own
    if tables.servers > 1:
        zones, tallies = zones + len(tables.zones), all_tallies
    # Small arrays are padded, so that two threads' never share a cache line.
    return View(
        beams=np.full(tables.slots + 16, OFF, np.int64)[: tables.slots],
        zones=np.zeros((ON_TRIAL + BEAM_ROWS * (tables.slots + 1), zones), np.float32),
        staying=np.zeros((zones, tables.servers - 1), np.int64),
        tallies=np.zeros((tallies, 8)),
        lists=np.zeros((IN_VIEW + 1, max(zones, tallies)), np.int64),
        sizes=np.zeros(24, np.int64),
        local=np.full(all_tallies, -1, np.int64),
        scratch=make_scratch(tables),
    )


@lean_inline
def slot_row(slot: int) -> int:
    return ON_TRIAL + BEAM_ROWS * (slot + 1)


@lean_inline
def know(tables: LinkTables, state: State, view: View, tally: int) -> int:
    """The row of a tally's private copy, which is made on first use."""
    if view.local[tally] < 0:
        row = view.sizes[KNOWN]
        view.sizes[KNOWN] += 1
        view.local[tally], view.lists[KNOWN, row] = row, tally
        sums = state.tallies[tally]
        for column in range(3):
            view.tallies[row, column] = sums[column]
        view.tallies[row, WORTH] = worth(tables, sums[SERVED], sums[RATES], sums[LOG_RATES])
    return int(view.local[tally])


@lean_inline
def add_aim(view: View, aim: int) -> None:
    aims = view.sizes[AIMS]
    if aims == 0 or view.lists[AIMS, aims - 1] != aim:
        view.lists[AIMS, aims] = aim
        view.sizes[AIMS] += 1


@lean_inline
def note_outcomes(view: View, at: int, sinr: Lanes, tally: Lanes, changed: int) -> int:
    """Keep a vector of zones' trial outcomes, list those that differ, and return the new count."""
    zones = view.zones
    store(zones, NEW_SINR, at, sinr)
    store(zones, NEW_TALLY, at, tally)
    moved = (sinr < load(zones, FLOOR, at)) | (sinr >= load(zones, CEILING, at))
    flags = bits(moved | (tally != load(zones, TALLY, at)))
    while flags:
        view.lists[CHANGED, changed] = at + lowest_bit(flags)
        changed += 1
        flags &= flags - 1
    return changed
