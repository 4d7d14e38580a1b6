"""The total rate of one gNB, or of two, with all the others silent: the factors of CRAB's MRF.

A table over two gNBs' configurations factorises. The scorer's kernels run once per configuration,
giving what it delivers to a vehicle that faces either gNB, and an entry only compares and adds.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import steering
from crabpgm.radio.links import Links, concatenate_ranges, group_starts
from crabpgm.radio.rates import (
    CQI_INDICES,
    cqi_table,
    spectral_efficiency,
)
from crabpgm.radio.reception import TIE_RATIO, UNSERVED, LinkBudget, accumulate_powers, associate
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import inline, kernel
from crabpgm.support.threads import in_parallel

_VALUES_PER_BATCH = 2**19
"""Pairs are taken in batches of about this many links × configurations, to bound the memory.
Long lists get smaller batches, so that Ctrl-C is soon heard."""


class _SoloReception(NamedTuple):
    """What each configuration (rows) delivers over each link (columns) if no other gNB emits."""

    rf_chain: Ints
    """The RF chain of the serving beam, or the number of RF chains if no beam serves the link."""
    strength: Floats
    amplitude: Floats
    interference: Floats
    efficiency: Floats
    vehicles: Floats
    """How many vehicles each link's zone holds. It has no rows."""


class PairRates:
    """Computes the total rate in Gb/s of single gNBs and of pairs, for candidate configurations.

    `configurations` holds beam numbers, in shape (gNBs, configurations, RF chains).
    """

    def __init__(self, scorer: Scorer, configurations: Ints) -> None:
        self._radio, self._links = scorer.network.radio, scorer.links
        self._budget = LinkBudget.of(self._radio)
        self._rf_chains = scorer.codebook.rf_chains
        self._beams = [
            steering(scorer.codebook, assignment) for assignment in configurations.swapaxes(0, 1)
        ]
        self._solo = self._receive_solo(scorer.network.vehicles[self._links.zone])
        self._beam_sums = np.zeros((*configurations.shape[:2], self._rf_chains + 1, 2))
        _sum_by_beam(self._links.gnb_start, self._solo, self._beam_sums)

    def single(self) -> Floats:
        """Return each gNB's total rate when it emits alone, in shape (gNBs, configurations)."""
        vehicles, rates = self._beam_sums[..., 0], self._beam_sums[..., 1]
        return np.asarray((rates / np.maximum(vehicles, 1)).sum(axis=2) * self._bandwidth_ghz)

    def joint(self, pairs: Ints) -> Floats:
        """Return the total rate of each pair of gNBs, for every two configurations of theirs.

        The shape is (pairs, configurations, configurations). A pair lists its lower index first.
        """
        states = len(self._beams)
        tables = np.zeros((len(pairs), states, states))
        work = (
            np.cumsum(np.diff(self._links.gnb_start)[pairs[:, 0]] + 1)
            * states
            * max(states // 32, 1)
        )
        cuts = np.flatnonzero(np.diff(work // _VALUES_PER_BATCH)) + 1
        batches = list(zip(np.split(pairs, cuts), np.split(tables, cuts), strict=True))
        abandoned = threading.Event()

        def fill(part: int, parts: int) -> None:
            """Fill in the tables of the batches of pairs that fall to thread `part` of `parts`."""
            for batch, out in batches[part::parts]:
                if not abandoned.is_set():
                    self._fill(np.ascontiguousarray(batch), out)

        in_parallel(fill, most=len(batches), on_failure=abandoned.set)
        tables *= self._bandwidth_ghz
        return tables

    @property
    def _bandwidth_ghz(self) -> float:
        return self._radio.bandwidth_hz / 1e9

    def _receive_solo(self, vehicles: Ints) -> _SoloReception:
        """Compute association and SINR on each link, for each configuration of its gNB.

        All other gNBs are silent. `vehicles` counts the vehicles of each link's zone.
        """
        count = len(vehicles)
        links = self._links._replace(zone=np.arange(count))
        serving = np.full((len(self._beams), count, 1), UNSERVED, np.int64)
        strength, amplitude, interference = np.zeros((3, len(self._beams), count))
        for state, beams in enumerate(self._beams):
            pointing = np.zeros((count, 4))
            gains = strength[state].reshape(-1, 1)
            associate(links, beams, self._budget.sidelobe_floor, serving[state], gains, pointing)
            heard = amplitude[state], interference[state]
            accumulate_powers(links, beams, self._budget, serving[state], pointing, *heard)
        rf_chain = np.where(serving == UNSERVED, self._rf_chains, serving % self._rf_chains)[
            ..., 0
        ].copy()
        efficiency = spectral_efficiency(amplitude**2 / (1 + interference), self._radio.rate)
        return _SoloReception(
            rf_chain, strength, amplitude, interference, efficiency, vehicles.astype(float)
        )

    def _fill(self, pairs: Ints, tables: Floats) -> None:
        """Write into `tables` the total spectral efficiency of a batch of pairs of gNBs."""
        shared, start = _shared_zones(self._links, pairs)
        first_beam = np.repeat(np.arange(len(pairs)), np.diff(start)) * self._rf_chains
        cross = np.zeros((2, 2, len(self._beams), shared.shape[1]))
        for side in range(2):
            links = self._links.take_separately(shared[side], start)
            pointing = self._links.facing(shared[1 - side])
            for state, beams in enumerate(self._beams):
                rf_chain = self._solo.rf_chain[state, shared[side]]
                serving = np.where(
                    rf_chain < self._rf_chains, first_beam + rf_chain, UNSERVED
                ).reshape(-1, 1)
                emitted, heard = beams[pairs[:, side]], cross[side, :, state]
                accumulate_powers(
                    links, emitted, self._budget, serving, pointing, heard[0], heard[1]
                )
        rate = self._radio.rate
        cqi = np.zeros((2, 0)) if rate == "shannon" else np.array(cqi_table(rate))
        rules = self._radio.comp_gnbs > 1, cqi
        _fill_pair_tables(pairs, shared, start, self._solo, cross, self._beam_sums, rules, tables)


def _shared_zones(links: Links, pairs: Ints) -> tuple[Ints, Ints]:
    """Find the zones that both gNBs of each pair reach.

    Returns the two links of every such zone, in shape (2, n), and the offset of each pair's zones.
    """
    zones, listed, keys = int(links.zone.max(initial=0)) + 1, [], []
    for side in pairs.T:
        own, runs = concatenate_ranges(links.gnb_start[side], links.gnb_start[side + 1])
        listed.append(own)
        keys.append(np.repeat(np.arange(len(pairs)) * zones, np.diff(runs)) + links.zone[own])
    both, first, second = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    return np.stack([listed[0][first], listed[1][second]]), group_starts(both // zones, len(pairs))


@kernel
def _sum_by_beam(gnb_start: Ints, solo: _SoloReception, beam_sums: Floats) -> None:
    """Add up each beam's served vehicles and their efficiencies, by gNB and configuration.

    `solo` is what each link receives with the other gNBs silent. The two sums are added to
    `beam_sums[gnb, configuration, rf_chain]`.
    """
    for state in range(len(solo.rf_chain)):
        for gnb in range(len(beam_sums)):
            for link in range(gnb_start[gnb], gnb_start[gnb + 1]):
                efficiency, rf_chain = solo.efficiency[state, link], solo.rf_chain[state, link]
                beam_sums[gnb, state, rf_chain, 0] += solo.vehicles[link] * (efficiency > 0)
                beam_sums[gnb, state, rf_chain, 1] += solo.vehicles[link] * efficiency


@inline
def _efficiency(sinr: float, cqi: Floats) -> float:
    """Return the spectral efficiency at one SINR: by a `cqi_table`, or Shannon's if it is empty."""
    if not cqi.size:
        return math.log1p(sinr) / math.log(2)
    cqi_index = 0
    for index in range(1, CQI_INDICES):
        cqi_index += sinr >= cqi[0, index]
    return float(cqi[1, cqi_index])


@inline
def _add_zone(
    sums: Floats, first_chain: int, second_chain: int, vehicles: float, efficiency: float
) -> None:
    """Add a zone's served vehicles and their efficiency to `sums`, for a pair of gNBs.

    The two chains are the RF chains with which the pair's first and second gNB serve the zone.
    """
    sums[first_chain, second_chain, 0] += vehicles * (efficiency > 0)
    sums[first_chain, second_chain, 1] += vehicles * efficiency


@inline
def _take_total(sums: Floats, beam_loads: Floats) -> float:
    """Return a pair of gNBs' sum over vehicles of efficiency × time share, and zero `sums`.

    `sums` holds the served vehicles and their total efficiency, indexed by the serving RF chain of
    each gNB of the pair; the last index means none. `beam_loads` is scratch space.
    """
    none = len(sums) - 1
    for rf_chain in range(none):
        beam_loads[0, rf_chain] = beam_loads[1, rf_chain] = 0.0
        for other in range(none + 1):
            beam_loads[0, rf_chain] += sums[rf_chain, other, 0]
            beam_loads[1, rf_chain] += sums[other, rf_chain, 0]
    total = 0.0
    for first in range(none + 1):
        for second in range(none + 1):
            if sums[first, second, 0] > 0:
                total += sums[first, second, 1] / max(beam_loads[0, first], beam_loads[1, second])
            sums[first, second, 0] = sums[first, second, 1] = 0.0
    return total


@kernel
def _fill_pair_tables(
    pairs: Ints,
    shared: Ints,
    start: Ints,
    solo: _SoloReception,
    cross: Floats,
    beam_sums: Floats,
    rules: tuple[bool, Floats],
    tables: Floats,
) -> None:
    """Fill each gNB pair's table with its total spectral efficiency, by configuration of each.

    `shared` and `start` are from `_shared_zones`. `cross[side]` holds the amplitude and the
    interference that one gNB delivers to a vehicle that faces the other. `rules` holds whether CoMP
    applies, and the CQI table.
    """
    comp, cqi = rules
    rf_chain, strength, amplitude, interference, efficiency, vehicles = solo
    states, none = tables.shape[1], beam_sums.shape[2] - 1
    sums, beam_loads = np.zeros((none + 1, none + 1, 2)), np.zeros((2, none + 1))
    for pair in range(len(pairs)):
        for entry in range(states * states):
            a, b = divmod(entry, states)
            # Start from what each gNB delivers when the other is silent.
            for beam in range(none):
                for column in range(2):
                    sums[beam, none, column] = beam_sums[pairs[pair, 0], a, beam, column]
                    sums[none, beam, column] = beam_sums[pairs[pair, 1], b, beam, column]
            # Correct that for each zone which both gNBs reach.
            for zone in range(start[pair], start[pair + 1]):
                g, h = shared[0, zone], shared[1, zone]
                first, second = rf_chain[a, g], rf_chain[b, h]
                if first == none and second == none:
                    continue
                _add_zone(sums, first, none, -vehicles[g], efficiency[a, g])
                _add_zone(sums, none, second, -vehicles[g], efficiency[b, h])
                # The stronger gNB serves. The other one interferes, or with CoMP adds its signal.
                second_wins = strength[b, h] > strength[a, g] * TIE_RATIO
                state, link, side, other = (b, h, 0, a) if second_wins else (a, g, 1, b)
                signal, other_signal = amplitude[state, link], cross[side, 0, other, zone]
                noise = 1 + interference[state, link] + cross[side, 1, other, zone]
                if comp:
                    signal += other_signal
                else:
                    noise += other_signal * other_signal
                    first, second = (none, second) if second_wins else (first, none)
                _add_zone(sums, first, second, vehicles[g], _efficiency(signal**2 / noise, cqi))
            tables[pair, a, b] = max(_take_total(sums, beam_loads), 0.0)
