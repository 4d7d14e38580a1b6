"""This module searches beam assignments with the Metropolis rule, one beam of one gNB at a time.

A *move* proposes a new beam for one RF chain. A *pass* visits every gNB for a number of moves. The
proposals favour promising beams and are not symmetric, so the chain serves only to optimise.

References:
    Metropolis, Rosenbluth, Rosenbluth, Teller and Teller, "Equation of state calculations by fast
    computing machines", Journal of Chemical Physics, 1953.
"""

import functools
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
    TARGET_CQIS,
    UTILITY,
    GnbView,
    adopt_beams,
    commit_view,
    keep_beam,
    make_view,
    open_view,
    try_beam,
)
from crabpgm.radio.codebook import ANGLE_SLACK_DEG, OFF
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel
from crabpgm.support.jit.hints import optimise_for_size

_LINKS_PER_PIECE = 30_000
"""A pass over more links than this runs in pieces, between which it can be stopped."""


class MetropolisChain:
    """A Markov chain over beam assignments, which tracks its utility and its best state.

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
        self.visit = functools.partial(visit_gnbs, tables, self.state, self.view)
        self._gnbs, self._is_over = np.arange(len(start)), is_over
        self._random = np.random.default_rng([seed, stream])
        self.best, self.best_utility = start, -np.inf
        self.reset_to(start)

    @property
    def assignment(self) -> Ints:
        """A copy of the chain's current beam assignment."""
        return self.state.assignment.copy()

    def key(self) -> int:
        """Draw a fresh seed for a kernel from the chain's random stream."""
        return int(self._random.integers(2**62))

    def reset_to(self, assignment: Ints) -> None:
        """Put the chain at an assignment, and recompute its utility from scratch."""
        self._record_utility(set_assignment(self.tables, self.state, assignment, self.view.scratch))

    def run_pass(self, temperature: float, moves: int) -> None:
        """Visit each gNB in turn, and try `moves` Metropolis moves on its beams."""
        gained, key, gnbs = 0.0, self.key(), self._gnbs
        step = max(len(gnbs) * _LINKS_PER_PIECE // max(len(self.tables.links), 1), 1)
        for first in range(0, len(gnbs), step):
            piece = gnbs[first : first + step], self.state.assignment[first : first + step]
            gained += self.visit(*piece, moves, temperature, key + first)
            if self._is_over():
                break
        self._record_utility(self.utility + gained)

    def accept_improving_groups(self, assignment: Ints, groups: Ints) -> None:
        """Move each group of gNBs to its beams in `assignment`, and back if the utility falls.

        `groups` gives the number of each gNB's group.
        """
        before = self.assignment
        movers = np.flatnonzero((assignment != before).any(axis=1))
        movers = movers[np.argsort(groups[movers], kind="stable")]
        for group in np.split(movers, np.flatnonzero(np.diff(groups[movers])) + 1):
            if self.visit(group, assignment[group], 0, 0.0, 0) < 0:
                self.visit(group, before[group], 0, 0.0, 0)
        self.reset_to(self.assignment)

    def _record_utility(self, utility: float) -> None:
        """Set the chain's current utility, and remember the assignment if it is the best so far."""
        self.utility: float = utility
        if utility > self.best_utility:
            self.best, self.best_utility = self.assignment, utility


@lean_kernel
def visit_gnbs(
    tables: LinkTables,
    state: SearchState,
    view: GnbView,
    gnbs: Ints,
    beams: Ints,
    moves: int,
    temperature: float,
    key: int,
) -> float:
    """Give each listed gNB in turn its row of `beams`, then run Metropolis moves from there.

    The rows are updated to the beams that the moves end on. Returns the utility gained. `state` is
    changed in place, `moves` is the number for each gNB, and `key` seeds them.
    """
    optimise_for_size()
    gained = 0.0
    for visit in range(len(gnbs)):
        gnb = gnbs[visit]
        open_view(tables, state, view, gnb)
        gained += adopt_beams(tables, view, gnb, beams[visit])
        if moves:
            gained += metropolis_steps(tables, view, gnb, moves, temperature, key + visit)
        commit_view(tables, state, view, gnb)
        for rf_chain in range(tables.rf_chains):
            beams[visit, rf_chain] = view.beams[rf_chain]
    return gained


# Cumulative shares of the kinds of move. The rest aim a beam at a zone.
_SWITCH_OFF, _NUDGE, _RESIZE = 0.01, 0.16, 0.24

_RETILT = 0.35
"""The share of moves that also tilt a beam by one step. Half of those keep its direction."""

_RESTORE = 0.15
"""With a switch cost, this share of the moves brings back one of the gNB's start beams."""

_ROUNDING = 1e-10
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@lean_inline
def random_bits(counter: int) -> int:
    """Return 63 pseudo-random bits as a function of a counter, by SplitMix64."""
    value = np.uint64(counter) * _GOLDEN
    value = (value ^ (value >> np.uint64(30))) * _MULTIPLIERS[0]
    value = (value ^ (value >> np.uint64(27))) * _MULTIPLIERS[1]
    return np.int64((value ^ (value >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@lean_inline
def _uniform(word: int, field: int) -> float:
    """Return one of the four 15-bit fields of a random word as a uniform number in (0, 1)."""
    return (((word >> (15 * field)) & 0x7FFF) + 0.5) / 0x8000


@lean_inline
def _beams_overlap(beams: Floats, first: int, second: int) -> bool:
    """Return whether the main lobes of the beams numbered `first` and `second` overlap.

    `beams` is `LinkTables.beams`.
    """
    turn = abs(beams[first, BEAM_DIRECTION_DEG] - beams[second, BEAM_DIRECTION_DEG])
    needed = 0.5 * (beams[first, BEAM_WIDTH_DEG] + beams[second, BEAM_WIDTH_DEG]) - ANGLE_SLACK_DEG
    return bool(turn < needed or 360 - turn < needed)


@lean_inline
def rf_chain_for(tables: LinkTables, beams: Ints, gnb: int, rf_chain: int, beam: int) -> int:
    """Return the RF chain on which a gNB could form `beam`, or -1 if no placement is feasible.

    That is the RF chain of the one beam that it overlaps and would replace, or else `rf_chain`.
    """
    optimise_for_size()
    elements = steer(tables, gnb, beam).elements
    overlaps, target, used = 0, rf_chain, elements * elements
    for other in range(tables.rf_chains):
        if beams[other] != OFF:
            size = tables.beams[beams[other], BEAM_ELEMENTS]
            used += size * size
            if _beams_overlap(tables.beams, beam, beams[other]):
                overlaps, target = overlaps + 1, other
    if beams[target] != OFF:
        size = tables.beams[beams[target], BEAM_ELEMENTS]
        used -= size * size
    return target if overlaps < 2 and elements > 0 and used <= tables.element_budget else -1


@lean_inline
def _propose(tables: LinkTables, view: GnbView, gnb: int, word: int) -> tuple[int, int]:
    """Draw a move from the random bits `word`: an RF chain, and a beam or `OFF` to put on it.

    The move switches a beam off, nudges or resizes it, or aims a new beam at one of the targets.
    """
    directions, per_tilt, more = tables.directions, tables.per_tilt, random_bits(word)
    rf_chain, kind = int(_uniform(more, 0) * tables.rf_chains), _uniform(word, 0)
    if tables.switch_cost > 0 and _uniform(random_bits(more), 0) < _RESTORE:
        return rf_chain, tables.start_beams[gnb, int(kind * tables.rf_chains)]
    # Choose a beam to start from, and a width. Narrow beams pay more often, so they are likelier.
    near, targets = view.beams[rf_chain], view.sizes[TARGET_BEAMS]
    width = int(_uniform(word, 1) * _uniform(word, 1) * (per_tilt // directions))
    if near != OFF and kind < _RESIZE:
        if kind < _SWITCH_OFF:
            return rf_chain, OFF
        if kind < _NUDGE:
            width = near % per_tilt // directions
    elif targets:
        # The better of two targets replaces the less useful of two beams.
        target, other = int(_uniform(word, 2) * targets), int(_uniform(more, 1) * targets)
        is_better = view.lists[TARGET_CQIS, other] > view.lists[TARGET_CQIS, target]
        near = view.lists[TARGET_BEAMS, other if is_better else target]
        other, sums = int(_uniform(more, 2) * tables.rf_chains), view.beam_sums
        if sums[other * tables.scenarios, UTILITY] < sums[rf_chain * tables.scenarios, UTILITY]:
            rf_chain = other
    else:
        return rf_chain, OFF
    # Turn it by up to half its width, and in three dimensions sometimes tilt it by one step.
    steps = 0.5 * tables.beams[width * directions, BEAM_WIDTH_DEG] * directions / 360
    turn = math.floor((2 * _uniform(word, 3) - 1) * (steps if steps > 0.75 else 0.75) + 0.5)
    tilt = near // per_tilt
    if len(tables.beams) > per_tilt and _uniform(more, 3) < _RETILT:
        tilted = tilt + 2 * (more >> 60 & 1) - 1
        tilt = tilted if 0 <= tilted * per_tilt < len(tables.beams) else tilt
        turn *= more >> 61 & 1
    return rf_chain, int(tilt * per_tilt + width * directions + (near + turn) % directions)


@lean_helper
def metropolis_steps(
    tables: LinkTables, view: GnbView, gnb: int, moves: int, temperature: float, key: int
) -> float:
    """Try `moves` one-beam changes in a gNB's view, and return the utility gained.

    A loss Δ is accepted with probability exp(−Δ / temperature), and `key` seeds the moves. At zero
    temperature, the beams that add nothing are switched off at the end.
    """
    optimise_for_size()
    gained, counter = 0.0, random_bits(key)
    for move in range(moves + (tables.rf_chains if temperature == 0 else 0)):
        word = random_bits(counter + 2 * move)
        rf_chain, beam = _propose(tables, view, gnb, random_bits(counter + 2 * move + 1))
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
