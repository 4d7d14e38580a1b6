"""This module samples beam assignments with the Metropolis rule, one beam of one gNB at a time.

A *move* proposes a new beam for one RF chain. A *pass* visits every gNB for a number of moves.

References:
    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller, "Equation of state calculations by fast
    computing machines", Journal of Chemical Physics, 1953.
"""

import math
from collections.abc import Callable

import numpy as np

from crabpgm.planning.incremental.link_powers import steer
from crabpgm.planning.incremental.link_tables import (
    BEAM_DIRECTION_DEG,
    BEAM_ELEMENTS,
    BEAM_WIDTH_DEG,
    LinkTables,
)
from crabpgm.planning.incremental.state import SearchState, make_state, set_assignment
from crabpgm.planning.incremental.view import (
    TARGET_BEAMS,
    GnbView,
    adopt_beams,
    commit_view,
    keep_beam,
    make_view,
    open_view,
    try_beam,
)
from crabpgm.radio.codebook import ANGLE_SLACK_DEG, OFF
from crabpgm.support.arrays import Ints
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel

_LINKS_PER_PIECE = 30_000
"""A pass over more links than this runs in pieces, between which it can be stopped."""


class MetropolisChain:
    """A Markov chain over beam assignments, which tracks its utility and its best assignment so
    far.

    Each chain has its own memory and random stream, so chains on different threads share nothing.
    """

    def __init__(
        self,
        tables: LinkTables,
        start: Ints,
        seed: int,
        stream: int,
        is_over: Callable[[], bool] = lambda: False,
    ) -> None:
        self.tables, self.state, self.view = tables, make_state(tables), make_view(tables)
        self._is_over = is_over
        self._random = np.random.default_rng([seed, stream])
        self.best, self.best_utility = start, -np.inf
        self.reset_to(start)

    @property
    def assignment(self) -> Ints:
        return self.state.assignment.copy()

    def key(self) -> int:
        """Draw a fresh seed for a kernel from the chain's random stream."""
        return int(self._random.integers(2**62))

    def reset_to(self, assignment: Ints) -> None:
        """Put the chain at an assignment, and recompute its utility from scratch."""
        self._record_utility(set_assignment(self.tables, self.state, assignment, self.view.scratch))

    def run_pass(self, temperature: float, moves: int) -> None:
        """Visit each gNB in turn, and try `moves` Metropolis moves on its beams."""
        gained, key, gnbs = 0.0, self.key(), len(self.state.assignment)
        step = max(gnbs * _LINKS_PER_PIECE // max(len(self.tables.links), 1), 1)
        for first in range(0, gnbs, step):
            piece = first, min(first + step, gnbs)
            gained += _run_pass(self.tables, self.state, self.view, piece, moves, temperature, key)
            if self._is_over():
                break
        self._record_utility(self.utility + gained)

    def accept_improving_groups(self, assignment: Ints, groups: Ints) -> None:
        """Move each group of gNBs in turn to its beams in `assignment`, and back if the utility
        falls.

        `groups` gives the number of each gNB's group.
        """
        before = self.assignment
        movers = np.flatnonzero((assignment != before).any(axis=1))
        movers = movers[np.argsort(groups[movers], kind="stable")]
        for group in np.split(movers, np.flatnonzero(np.diff(groups[movers])) + 1):
            if _move_group(self.tables, self.state, self.view, group, assignment) < 0:
                _move_group(self.tables, self.state, self.view, group, before)
        self.reset_to(self.assignment)

    def _record_utility(self, utility: float) -> None:
        """Set the chain's current utility, and remember the assignment if it is the best so far."""
        self.utility: float = utility
        if utility > self.best_utility:
            self.best, self.best_utility = self.assignment, utility


@lean_kernel
def _run_pass(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    gnbs: tuple[int, int],
    moves: int,
    temperature: float,
    key: int,
) -> float:
    """Run Metropolis moves on each gNB in the range `gnbs`, and return the utility gained."""
    gained = 0.0
    for gnb in range(gnbs[0], gnbs[1]):
        open_view(tables, state, view, gnb)
        gained += metropolis_steps(tables, view, gnb, moves, temperature, key + gnb)
        commit_view(tables, state, view, gnb)
    return gained


@lean_kernel
def _move_group(
    tables: LinkTables, state: SearchState, view: GnbView, gnbs: Ints, assignment: Ints
) -> float:
    """Give some gNBs their beams from `assignment`, and return the utility gained."""
    gained = 0.0
    for gnb in gnbs:
        open_view(tables, state, view, gnb)
        gained += adopt_beams(tables, view, gnb, assignment[gnb])
        commit_view(tables, state, view, gnb)
    return gained


# Cumulative shares of the kinds of move. The rest aim a beam at a zone.
_SWITCH_OFF, _NUDGE, _RESIZE = 0.02, 0.3, 0.45

_RETILT = 0.35
"""The share of moves that also tilt a beam by one step. Half of those keep its direction."""

_ROUNDING = 1e-10
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@lean_inline
def random_bits(counter: int) -> int:
    """Return 63 pseudo-random bits for a counter (SplitMix64), so that threads share no
    generator.
    """
    value = np.uint64(counter) * _GOLDEN
    value = (value ^ (value >> np.uint64(30))) * _MULTIPLIERS[0]
    value = (value ^ (value >> np.uint64(27))) * _MULTIPLIERS[1]
    return np.int64((value ^ (value >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@lean_inline
def _uniform(word: int, field: int) -> float:
    """Return one of the four 15-bit fields of a random word as a uniform number in (0, 1)."""
    return (((word >> (15 * field)) & 0x7FFF) + 0.5) / 0x8000


@lean_inline
def apart_deg(tables: LinkTables, first: int, second: int) -> float:
    """Return the angle between the directions of two beams, in degrees."""
    turn = abs(tables.beams[first, BEAM_DIRECTION_DEG] - tables.beams[second, BEAM_DIRECTION_DEG])
    return float(min(turn, 360 - turn))


@lean_inline
def beams_overlap(tables: LinkTables, first: int, second: int) -> bool:
    """Return whether the main lobes of two beams of one gNB would overlap."""
    needed = 0.5 * (tables.beams[first, BEAM_WIDTH_DEG] + tables.beams[second, BEAM_WIDTH_DEG])
    return bool(apart_deg(tables, first, second) < needed - ANGLE_SLACK_DEG)


@lean_inline
def rf_chain_for(tables: LinkTables, beams: Ints, gnb: int, rf_chain: int, beam: int) -> int:
    """Return the RF chain on which a gNB could form `beam`, or -1 if no placement is feasible.

    That is the RF chain of the one beam that it overlaps and would replace, or else `rf_chain`.
    """
    clashes, target = 0, rf_chain
    for other in range(tables.rf_chains):
        if other != rf_chain and beams[other] != OFF and beams_overlap(tables, beam, beams[other]):
            clashes, target = clashes + 1, other
    if clashes == 1 and beams[rf_chain] != OFF and beams_overlap(tables, beam, beams[rf_chain]):
        return -1
    used = steer(tables, gnb, beam).elements ** 2
    if clashes > 1 or used == 0:
        return -1
    for other in range(tables.rf_chains):
        if other != target and beams[other] != OFF:
            used += tables.beams[beams[other], BEAM_ELEMENTS] ** 2
    return target if used <= tables.element_budget else -1


@lean_inline
def is_feasible(tables: LinkTables, beams: Ints, gnb: int) -> bool:
    """Return whether a gNB can form these beams together: no overlap, and enough antenna
    elements.
    """
    fits = True
    for rf_chain in range(tables.rf_chains):
        fits &= (
            beams[rf_chain] == OFF
            or rf_chain_for(tables, beams, gnb, rf_chain, beams[rf_chain]) == rf_chain
        )
    return fits


@lean_inline
def _propose(tables: LinkTables, view: GnbView, rf_chain: int, word: int) -> int:
    """Draw a new beam for an RF chain: its beam nudged or resized, one aimed at a zone, or `OFF`.

    `word` supplies the random bits.
    """
    directions, present, kind = tables.directions, view.beams[rf_chain], _uniform(word, 0)
    per_tilt = tables.per_tilt
    width = int(_uniform(word, 1) ** 2 * (per_tilt // directions))  # Narrow beams more often pay.
    if present != OFF and kind < _SWITCH_OFF:
        return OFF
    if present != OFF and kind < _RESIZE:
        near = present
        if kind < _NUDGE:
            width = present % per_tilt // directions
    elif view.sizes[TARGET_BEAMS]:
        near = view.lists[TARGET_BEAMS, int(_uniform(word, 2) * view.sizes[TARGET_BEAMS])]
    else:
        return OFF
    steps = 0.5 * tables.beams[width * directions, BEAM_WIDTH_DEG] * directions / 360
    turn, tilt = int(np.rint((2 * _uniform(word, 3) - 1) * max(steps, 0.75))), 0
    if len(tables.beams) > per_tilt:
        tilt, more = near // per_tilt, random_bits(word)
        if _uniform(more, 0) < _RETILT:
            tilt = min(max(tilt + 2 * (more >> 15 & 1) - 1, 0), len(tables.beams) // per_tilt - 1)
            turn *= more >> 16 & 1
    return int(tilt * per_tilt + width * directions + (near + turn + directions) % directions)


@lean_helper
def metropolis_steps(
    tables: LinkTables, view: GnbView, gnb: int, moves: int, temperature: float, key: int
) -> float:
    """Try `moves` one-beam changes in a gNB's view, and return the utility gained.

    A loss Δ is accepted with probability exp(−Δ / temperature), and `key` seeds the moves. At zero
    temperature, the beams that add nothing are switched off at the end.
    """
    gained, counter = 0.0, random_bits(key)
    for move in range(moves + (tables.rf_chains if temperature == 0 else 0)):
        word = random_bits(counter + 2 * move)
        rf_chain = int(_uniform(word, 0) * tables.rf_chains)
        beam = _propose(tables, view, rf_chain, random_bits(counter + 2 * move + 1))
        if move >= moves:
            rf_chain, beam = move - moves, OFF
        if beam != OFF:
            rf_chain = rf_chain_for(tables, view.beams, gnb, rf_chain, beam)
        if rf_chain < 0 or beam == view.beams[rf_chain]:
            continue
        gain = try_beam(tables, view, gnb, rf_chain, beam)
        loss = -gain - _ROUNDING
        # The first test only saves the logarithm: no 15-bit draw is below exp(−12).
        if loss > 12 * temperature or (
            loss > 0 and loss > -temperature * math.log(_uniform(word, 1))
        ):
            continue
        keep_beam(tables, view, rf_chain, beam)
        gained += gain
    return gained
