"""A Metropolis walk over one gNB's configurations: the local search behind the planners."""

import math

import numpy as np

from crabpgm.planning.incremental.beam_patterns import steer
from crabpgm.planning.incremental.link_tables import (
    BEAM_DIRECTION_DEG,
    BEAM_ELEMENTS,
    BEAM_WIDTH_DEG,
    LinkTables,
)
from crabpgm.planning.incremental.view import View, keep_beam, try_beam
from crabpgm.planning.incremental.view_memory import AIMS
from crabpgm.radio.codebook import ANGLE_SLACK_DEG, OFF
from crabpgm.support.arrays import Ints
from crabpgm.support.jit.decorators import lean_helper, lean_inline

# Cumulative shares of the kinds of move. The rest aim a beam at a zone.
_SWITCH_OFF, _NUDGE, _RESIZE = 0.02, 0.3, 0.45

_RETILT = 0.35
"""The share of moves that also tilt a beam by one step. Half of those keep its direction."""

_ROUNDING = 1e-10
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@lean_inline
def random_bits(counter: int) -> int:
    """63 random bits, as a function of a counter (SplitMix64), so no thread shares a generator."""
    value = np.uint64(counter) * _GOLDEN
    value = (value ^ (value >> np.uint64(30))) * _MIX[0]
    value = (value ^ (value >> np.uint64(27))) * _MIX[1]
    return np.int64((value ^ (value >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@lean_inline
def _unit(word: int, field: int) -> float:
    """One of four 15-bit fields of a random word, as a number in (0, 1)."""
    return (((word >> (15 * field)) & 0x7FFF) + 0.5) / 0x8000


@lean_inline
def apart_deg(tables: LinkTables, first: int, second: int) -> float:
    """The angle between two beams."""
    turn = abs(tables.beams[first, BEAM_DIRECTION_DEG] - tables.beams[second, BEAM_DIRECTION_DEG])
    return float(min(turn, 360 - turn))


@lean_inline
def clash(tables: LinkTables, first: int, second: int) -> bool:
    """Whether two beams of one gNB would overlap."""
    needed = 0.5 * (tables.beams[first, BEAM_WIDTH_DEG] + tables.beams[second, BEAM_WIDTH_DEG])
    return bool(apart_deg(tables, first, second) < needed - ANGLE_SLACK_DEG)


@lean_inline
def place(tables: LinkTables, beams: Ints, gnb: int, slot: int, beam: int) -> int:
    """The slot where a beam fits: that of the one beam it overlaps, else `slot`; or -1 for none."""
    clashes, target = 0, slot
    for other in range(tables.slots):
        if other != slot and beams[other] != OFF and clash(tables, beam, beams[other]):
            clashes, target = clashes + 1, other
    if clashes == 1 and beams[slot] != OFF and clash(tables, beam, beams[slot]):
        return -1
    used = steer(tables, gnb, beam).elements ** 2
    if clashes > 1 or used == 0:
        return -1
    for other in range(tables.slots):
        if other != target and beams[other] != OFF:
            used += tables.beams[beams[other], BEAM_ELEMENTS] ** 2
    return target if used <= tables.element_budget else -1


@lean_inline
def feasible(tables: LinkTables, beams: Ints, gnb: int) -> bool:
    fits = True
    for slot in range(tables.slots):
        fits &= beams[slot] == OFF or place(tables, beams, gnb, slot, beams[slot]) == slot
    return fits


@lean_inline
def _propose(tables: LinkTables, view: View, slot: int, word: int) -> int:
    """A beam for a slot: the present one nudged or resized, one aimed at a zone, or none."""
    directions, present, kind = tables.directions, view.beams[slot], _unit(word, 0)
    per_tilt = tables.per_tilt
    width = int(_unit(word, 1) ** 2 * (per_tilt // directions))  # Narrow beams more often pay.
    if present != OFF and kind < _SWITCH_OFF:
        return OFF
    if present != OFF and kind < _RESIZE:
        near = present
        if kind < _NUDGE:
            width = present % per_tilt // directions
    elif view.sizes[AIMS]:
        near = view.lists[AIMS, int(_unit(word, 2) * view.sizes[AIMS])]
    else:
        return OFF
    steps = 0.5 * tables.beams[width * directions, BEAM_WIDTH_DEG] * directions / 360
    turn, tilt = int(np.rint((2 * _unit(word, 3) - 1) * max(steps, 0.75))), 0
    if len(tables.beams) > per_tilt:
        tilt, more = near // per_tilt, random_bits(word)
        if _unit(more, 0) < _RETILT:
            tilt = min(max(tilt + 2 * (more >> 15 & 1) - 1, 0), len(tables.beams) // per_tilt - 1)
            turn *= more >> 16 & 1
    return int(tilt * per_tilt + width * directions + (near + turn + directions) % directions)


@lean_helper
def walk(
    tables: LinkTables, view: View, gnb: int, moves: int, temperature: float, key: int
) -> float:
    """Try `moves` changes of one beam, keeping a loss Δ with probability exp(−Δ / temperature).

    Returns the utility gained. `key` seeds the walk. At a temperature of zero it ends by switching
    off each beam that adds nothing.
    """
    gained, counter = 0.0, random_bits(key)
    for move in range(moves + (tables.slots if temperature == 0 else 0)):
        word = random_bits(counter + 2 * move)
        slot = int(_unit(word, 0) * tables.slots)
        beam = _propose(tables, view, slot, random_bits(counter + 2 * move + 1))
        if move >= moves:
            slot, beam = move - moves, OFF
        if beam != OFF:
            slot = place(tables, view.beams, gnb, slot, beam)
        if slot < 0 or beam == view.beams[slot]:
            continue
        gain = try_beam(tables, view, gnb, slot, beam)
        loss = -gain - _ROUNDING
        # The first test only saves the logarithm: no 15-bit draw is below exp(−12).
        if loss > 12 * temperature or (loss > 0 and loss > -temperature * math.log(_unit(word, 1))):
            continue
        keep_beam(tables, view, slot, beam)
        gained += gain
    return gained
