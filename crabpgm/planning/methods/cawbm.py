"""The `cawbm` baseline is our reading of conflict-aware weighted bipartite matching.

A beam *covers* the zones in its main lobe that it reaches with enough SNR, and its weight is the
sum of their vehicles' noise-limited rates. Two beams conflict if they cover a common zone, or if
one gNB cannot form both. A central planner takes beams, heaviest first, and skips any that
conflicts. While gNBs have beams to spare, it repeats this with a lower SNR counting as coverage.
"""

import math

import numpy as np
from pydantic import Field

from crabpgm.planning.incremental.link_powers import beam_powers, steer
from crabpgm.planning.incremental.link_tables import (
    RATES,
    VEHICLES,
    ZONE,
    LinkTables,
    build_link_tables,
)
from crabpgm.planning.incremental.state import cqi_index, most_links
from crabpgm.planning.options import Options
from crabpgm.planning.planner import MethodOutput, PlanningTask, method
from crabpgm.planning.search.metropolis import rf_chain_for
from crabpgm.planning.tilting import tilt_at_vehicles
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
    """Choose beams by greedy matching, lowering the SNR threshold down to the lowest CQI's."""
    tables = build_link_tables([task.scorer], options.fairness, simplify=True)
    assignment = task.scorer.codebook.empty_assignment()
    weights_shape = len(assignment), len(tables.beams)
    advice = "raise radio.direction_step_deg"
    require_memory(32.0 * math.prod(weights_shape), "a weight for every beam", advice)
    beams, links = min(options.beams, tables.rf_chains), most_links(tables)
    work = np.zeros((1, links), np.float32), np.zeros(links, np.int64)
    matched = np.zeros(len(tables.zones), np.bool_)
    least_snr, lowest = 10 ** (options.min_snr_db / 10), float(tables.thresholds[0, 1])
    while True:
        rule, weights = (1 / beams, max(least_snr, lowest)), np.zeros(weights_shape)
        _weigh_beams(tables, rule, *work, np.flatnonzero(assignment[:, beams - 1] == OFF), weights)
        useful = np.flatnonzero(weights)
        order = useful[np.argsort(-weights.ravel()[useful], kind="stable")]
        _match_greedily(tables, rule, *work, order, beams, matched, assignment)
        if least_snr <= lowest:
            return MethodOutput(tilt_at_vehicles(task.scorer, assignment))
        least_snr *= _RELAXATION


@lean_helper
def _covered_links(
    tables: LinkTables, rule: tuple[float, float], snr: Singles, found: Ints, gnb: int, beam: int
) -> int:
    """List in `found` the links that a beam covers, with their SNRs in `snr`, and return how many.

    `rule` is the beam's share of the power and the least SNR that counts as coverage.
    """
    first, count, steering = tables.gnb_start[gnb], 0, steer(tables, gnb, beam)
    for at in range(0, tables.gnb_start[gnb + 1] - first, LANES):
        lobe = beam_powers(tables.rays, first + at, steering)[1] * rule[0]
        store(snr, 0, at, lobe)
        flags = bits(lobe >= rule[1])
        while flags:
            found[count] = first + at + lowest_bit(flags)
            count += 1
            flags &= flags - 1
    return count


@lean_kernel
def _weigh_beams(
    tables: LinkTables,
    rule: tuple[float, float],
    snr: Singles,
    found: Ints,
    gnbs: Ints,
    weights: Floats,
) -> None:
    """Fill `weights` with the summed noise-limited rate of the vehicles that each beam covers.

    `rule` is a beam's share of the power and the least SNR that counts as coverage. `snr` and
    `found` are scratch.
    """
    for gnb in gnbs:
        for beam in range(weights.shape[1]):
            for link in found[: _covered_links(tables, rule, snr, found, gnb, beam)]:
                link_snr = snr[0, link - tables.gnb_start[gnb]]
                rate = tables.cqi_terms[cqi_index(tables, link_snr), RATES]
                vehicles = tables.zones[tables.links[link, ZONE], VEHICLES]
                weights[gnb, beam] += vehicles * rate * (1 + _TIE_BREAK * math.log1p(link_snr))


@lean_kernel
def _match_greedily(
    tables: LinkTables,
    rule: tuple[float, float],
    snr: Singles,
    found: Ints,
    order: Ints,
    beams: int,
    matched: Bools,
    assignment: Ints,
) -> None:
    """Add beams to `assignment` in `order`, unless infeasible or covering a `matched` zone.

    An item of `order` is `gnb × codebook size + beam`, and a gNB gets at most `beams`. `rule` is a
    beam's share of the power and the least SNR that counts as coverage. `matched` is updated, and
    `snr` and `found` are scratch.
    """
    for entry in order:
        gnb, beam = divmod(entry, len(tables.beams))
        rf_chain = 0
        while rf_chain < beams and assignment[gnb, rf_chain] != OFF:
            rf_chain += 1
        if (
            rf_chain == beams
            or rf_chain_for(tables, assignment[gnb], gnb, rf_chain, beam) != rf_chain
        ):
            continue
        covered, conflict = found[: _covered_links(tables, rule, snr, found, gnb, beam)], False
        for link in covered:
            conflict |= matched[tables.links[link, ZONE]]
        if not conflict:
            assignment[gnb, rf_chain] = beam
            for link in covered:
                matched[tables.links[link, ZONE]] = True
