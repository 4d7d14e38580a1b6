"""The `cawbm` baseline: our reading of conflict-aware weighted bipartite matching.

A beam *covers* the zones in its main lobe that it reaches with enough SNR, and weighs the sum of
their vehicles' noise-limited rates. Two beams conflict if they cover a common zone, or if one gNB
cannot form both. A central planner takes beams, heaviest first, and skips any that conflicts.
While gNBs have beams to spare, it goes round again with a lower SNR counting as coverage.
"""

import math

import numpy as np
from pydantic import Field

from crabpgm.planning.incremental.beam_patterns import pattern, steer
from crabpgm.planning.incremental.link_tables import (
    RATES,
    VEHICLES,
    ZONE,
    LinkTables,
    build_link_tables,
)
from crabpgm.planning.incremental.state import level_of, most_links
from crabpgm.planning.options import Options
from crabpgm.planning.planner import MethodOutput, PlanningTask, method
from crabpgm.planning.tilting import tilt_at_vehicles
from crabpgm.planning.walk import place
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Bools, Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_kernel
from crabpgm.support.jit.float32x16 import LANES, bits, lowest_bit, store
from crabpgm.support.memory import require_memory

_RELAXATION = 0.1
"""The factor by which the SNR that counts as coverage falls from pass to pass."""
_TIE_BREAK = 1e-6
"""Of two beams with one rate, the one with the higher SNR is a little heavier."""


class CawbmOptions(Options):
    beams: int = Field(default=4, ge=1)
    min_snr_db: float = Field(default=40.0, ge=-100, le=200)


@method(CawbmOptions, central=True)
def cawbm(task: PlanningTask, options: CawbmOptions) -> MethodOutput:
    tables = build_link_tables([task.scorer], options.fairness, simplify=True)
    choice = task.scorer.codebook.empty_assignment()
    weights_shape = len(choice), len(tables.beams)
    advice = "raise radio.direction_step_deg"
    require_memory(32.0 * math.prod(weights_shape), "a weight for every beam", advice)
    beams, links = min(options.beams, tables.slots), most_links(tables)
    work = np.zeros((1, links), np.float32), np.zeros(links, np.int64)
    matched = np.zeros(len(tables.zones), np.bool_)
    least_snr, lowest = 10 ** (options.min_snr_db / 10), float(tables.thresholds[0, 1])
    while True:
        rule, weights = (1 / beams, max(least_snr, lowest)), np.zeros(weights_shape)
        _weigh(tables, rule, *work, np.flatnonzero(choice[:, beams - 1] == OFF), weights)
        useful = np.flatnonzero(weights)
        order = useful[np.argsort(-weights.ravel()[useful], kind="stable")]
        _match(tables, rule, *work, order, beams, matched, choice)
        if least_snr <= lowest:
            return MethodOutput(tilt_at_vehicles(task.scorer, choice))
        least_snr *= _RELAXATION


@lean_helper
def _cover(
    tables: LinkTables, rule: tuple[float, float], snr: Singles, found: Ints, gnb: int, beam: int
) -> int:
    """List and count the links that a beam covers. `rule` is its share of power and least SNR."""
    first, count, aim = tables.gnb_start[gnb], 0, steer(tables, gnb, beam)
    for at in range(0, tables.gnb_start[gnb + 1] - first, LANES):
        lobe = pattern(tables.rays, first + at, aim)[1] * rule[0]
        store(snr, 0, at, lobe)
        flags = bits(lobe >= rule[1])
        while flags:
            found[count] = first + at + lowest_bit(flags)
            count += 1
            flags &= flags - 1
    return count


@lean_kernel
def _weigh(
    tables: LinkTables,
    rule: tuple[float, float],
    snr: Singles,
    found: Ints,
    gnbs: Ints,
    weights: Floats,
) -> None:
    for gnb in gnbs:
        for beam in range(weights.shape[1]):
            for link in found[: _cover(tables, rule, snr, found, gnb, beam)]:
                heard = snr[0, link - tables.gnb_start[gnb]]
                rate = tables.earnings[level_of(tables, heard), RATES]
                vehicles = tables.zones[tables.links[link, ZONE], VEHICLES]
                weights[gnb, beam] += vehicles * rate * (1 + _TIE_BREAK * math.log1p(heard))


@lean_kernel
def _match(
    tables: LinkTables,
    rule: tuple[float, float],
    snr: Singles,
    found: Ints,
    order: Ints,
    beams: int,
    matched: Bools,
    choice: Ints,
) -> None:
    for entry in order:
        gnb, beam = divmod(entry, len(tables.beams))
        slot = 0
        while slot < beams and choice[gnb, slot] != OFF:
            slot += 1
        if slot == beams or place(tables, choice[gnb], gnb, slot, beam) != slot:
            continue
        covered, conflict = found[: _cover(tables, rule, snr, found, gnb, beam)], False
        for link in covered:
            conflict |= matched[tables.links[link, ZONE]]
        if not conflict:
            choice[gnb, slot] = beam
            for link in covered:
                matched[tables.links[link, ZONE]] = True
