"""The total rate of one gNB, or of two, with all the others silent.

A table over two gNBs' configurations factorises. The reference kernels run once per configuration,
giving what it delivers to a vehicle that faces either gNB, and an entry only compares and adds.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import steering
from crabpgm.radio.links import Links, spans, starts_of
from crabpgm.radio.rates import CQI_EFFICIENCY, CQI_SINR, spectral_efficiency
from crabpgm.radio.reception import TIE, UNSERVED, associate, measure
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import inline, kernel
from crabpgm.support.threads import in_parallel

_VALUES_PER_BATCH = 2**19
"""Pairs are taken in batches of about this many links × configurations, to bound the memory.
Long lists get smaller batches, so that Ctrl-C is soon heard."""


class _Alone(NamedTuple):
    """What each configuration (rows) gives each link (columns), when no other gNB emits."""

    slot: Ints
    """Of the serving beam; the number of slots where there is none."""
    strength: Floats
    amplitude: Floats
    interference: Floats
    efficiency: Floats
    vehicles: Floats
    """By link alone."""


class PairRates:
    """Rates in Gb/s for lists of configurations, shape (gNBs, configurations, slots)."""

    def __init__(self, scorer: Scorer, configurations: Ints) -> None:
        self._radio, self._links = scorer.network.radio, scorer.links
        self._slots = scorer.codebook.slots
        self._beams = [
            steering(scorer.codebook, choice) for choice in configurations.swapaxes(0, 1)
        ]
        self._alone = self._hear_alone(scorer.network.vehicles[self._links.zone])
        self._tallies = np.zeros((*configurations.shape[:2], self._slots + 1, 2))
        _tally_alone(self._links.gnb_start, self._alone, self._tallies)

    def single(self) -> Floats:
        """Shape (gNBs, configurations)."""
        vehicles, rates = self._tallies[..., 0], self._tallies[..., 1]
        return np.asarray((rates / np.maximum(vehicles, 1)).sum(axis=2) * self._gigahertz)

    def joint(self, pairs: Ints) -> Floats:
        """Shape (pairs, configurations, configurations), for pairs of gNBs in rising order."""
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
            for batch, out in batches[part::parts]:
                if not abandoned.is_set():
                    self._fill(np.ascontiguousarray(batch), out)

        in_parallel(fill, most=len(batches), on_failure=abandoned.set)
        tables *= self._gigahertz
        return tables

    @property
    def _gigahertz(self) -> float:
        return self._radio.bandwidth_hz / 1e9

    @property
    def _receiver(self) -> tuple[float, float]:
        return self._radio.power_over_noise, float(self._radio.vehicle_array)

    def _hear_alone(self, vehicles: Ints) -> _Alone:
        count = len(vehicles)
        links = self._links._replace(zone=np.arange(count))
        serving = np.full((len(self._beams), count, 1), UNSERVED, np.int64)
        strength, amplitude, interference = np.zeros((3, len(self._beams), count))
        for state, beams in enumerate(self._beams):
            pointing = np.zeros((count, 4))
            associate(links, beams, serving[state], strength[state].reshape(-1, 1), pointing)
            heard = amplitude[state], interference[state]
            measure(links, beams, *self._receiver, serving[state], pointing, *heard)
        slot = np.where(serving == UNSERVED, self._slots, serving % self._slots)[..., 0].copy()
        efficiency = spectral_efficiency(amplitude**2 / (1 + interference), self._radio.rate)
        return _Alone(slot, strength, amplitude, interference, efficiency, vehicles.astype(float))

    def _fill(self, pairs: Ints, tables: Floats) -> None:
        shared, start = _shared_zones(self._links, pairs)
        first_beam = np.repeat(np.arange(len(pairs)), np.diff(start)) * self._slots
        across = np.zeros((2, 2, len(self._beams), shared.shape[1]))
        for side in range(2):
            links = self._links.unshared(shared[side], start)
            pointing = self._links.facing(shared[1 - side])
            for state, beams in enumerate(self._beams):
                slot = self._alone.slot[state, shared[side]]
                serving = np.where(slot < self._slots, first_beam + slot, UNSERVED).reshape(-1, 1)
                emitted, heard = beams[pairs[:, side]], across[side, :, state]
                measure(links, emitted, *self._receiver, serving, pointing, heard[0], heard[1])
        rules = self._radio.comp_gnbs > 1, self._radio.rate == "shannon"
        _combine(pairs, shared, start, self._alone, across, self._tallies, rules, tables)


def _shared_zones(links: Links, pairs: Ints) -> tuple[Ints, Ints]:
    """The two links of each zone that a pair of gNBs shares, shape (2, n), and each pair's run."""
    zones, listed, keys = int(links.zone.max(initial=0)) + 1, [], []
    for side in pairs.T:
        own, runs = spans(links.gnb_start[side], links.gnb_start[side + 1])
        listed.append(own)
        keys.append(np.repeat(np.arange(len(pairs)) * zones, np.diff(runs)) + links.zone[own])
    both, first, second = np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)
    return np.stack([listed[0][first], listed[1][second]]), starts_of(both // zones, len(pairs))


@kernel
def _tally_alone(gnb_start: Ints, alone: _Alone, tallies: Floats) -> None:
    """Per gNB, configuration and slot: the vehicles served, and the sum of their efficiencies."""
    for state in range(len(alone.slot)):
        for gnb in range(len(tallies)):
            for link in range(gnb_start[gnb], gnb_start[gnb + 1]):
                efficiency, slot = alone.efficiency[state, link], alone.slot[state, link]
                tallies[gnb, state, slot, 0] += alone.vehicles[link] * (efficiency > 0)
                tallies[gnb, state, slot, 1] += alone.vehicles[link] * efficiency


@inline
def _efficiency(sinr: float, shannon: bool) -> float:
    if shannon:
        return math.log1p(sinr) / math.log(2)
    level = 0
    for cqi in range(1, len(CQI_SINR)):
        level += sinr >= CQI_SINR[cqi]
    return float(CQI_EFFICIENCY[level])


@inline
def _add(sums: Floats, first: int, second: int, vehicles: float, efficiency: float) -> None:
    sums[first, second, 0] += vehicles * (efficiency > 0)
    sums[first, second, 1] += vehicles * efficiency


@inline
def _total(sums: Floats, loads: Floats) -> float:
    """Σ efficiency × share. `sums` is by the slots of both servers; the last stands for none."""
    none = len(sums) - 1
    for slot in range(none):
        loads[0, slot] = loads[1, slot] = 0.0
        for other in range(none + 1):
            loads[0, slot] += sums[slot, other, 0]
            loads[1, slot] += sums[other, slot, 0]
    total = 0.0
    for first in range(none + 1):
        for second in range(none + 1):
            if sums[first, second, 0] > 0:
                total += sums[first, second, 1] / max(loads[0, first], loads[1, second])
            sums[first, second, 0] = sums[first, second, 1] = 0.0
    return total


@kernel
def _combine(
    pairs: Ints,
    shared: Ints,
    start: Ints,
    alone: _Alone,
    across: Floats,
    tallies: Floats,
    rules: tuple[bool, bool],
    tables: Floats,
) -> None:
    """`across[side]` is the amplitude and interference from one gNB while facing the other."""
    comp, shannon = rules
    slot, strength, amplitude, interference, efficiency, vehicles = alone
    states, none = tables.shape[1], tallies.shape[2] - 1
    sums, loads = np.zeros((none + 1, none + 1, 2)), np.zeros((2, none + 1))
    for pair in range(len(pairs)):
        for entry in range(states * states):
            a, b = divmod(entry, states)
            for beam in range(none):
                for column in range(2):
                    sums[beam, none, column] = tallies[pairs[pair, 0], a, beam, column]
                    sums[none, beam, column] = tallies[pairs[pair, 1], b, beam, column]
            for zone in range(start[pair], start[pair + 1]):
                g, h = shared[0, zone], shared[1, zone]
                first, second = slot[a, g], slot[b, h]
                if first == none and second == none:
                    continue
                _add(sums, first, none, -vehicles[g], efficiency[a, g])
                _add(sums, none, second, -vehicles[g], efficiency[b, h])
                second_wins = strength[b, h] > strength[a, g] * TIE
                state, link, side, other = (b, h, 0, a) if second_wins else (a, g, 1, b)
                signal, guest = amplitude[state, link], across[side, 0, other, zone]
                noise = 1 + interference[state, link] + across[side, 1, other, zone]
                if comp:
                    signal += guest
                else:
                    noise += guest * guest
                    first, second = (none, second) if second_wins else (first, none)
                _add(sums, first, second, vehicles[g], _efficiency(signal**2 / noise, shannon))
            tables[pair, a, b] = max(_total(sums, loads), 0.0)
