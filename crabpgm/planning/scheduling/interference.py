"""The interference between tracking beams, tabulated for the links that a schedule may use.

A *candidate* is a gNB–zone link over which the zone may be served. Its beam tracks the zone, so
what one candidate's beam does to another candidate's vehicle is a fixed number, their *coupling*.
Noise and coupling are stored as fractions of the listener's signal, at the gNBs' full power. When
candidate c is served by a gNB that emits k beams, and each other gNB h emits k_h, therefore

    1 / SINR(c) = k × (noise(c) + Σ_h Σ_{beams b of h} coupling(c, b) / k_h)
                  + Σ_{its own gNB's other beams b} coupling(c, b).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crabpgm.radio.codebook import OFF
from crabpgm.radio.links import concatenate_ranges, group_starts
from crabpgm.radio.network import Network
from crabpgm.radio.rates import cqi_table, spectral_efficiency
from crabpgm.radio.scorer import IDLE, Scorer
from crabpgm.support.arrays import Bools, Floats, Ints, Singles
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel

_NEGLIGIBLE_SHARE = 0.1
"""A gNB is only background noise to a listener if none of its beams adds this share of the noise
and interference that the listener can bear at its best rate."""

_SHANNON_STEPS_DB = np.concatenate([np.arange(-30.0, -10.0, 4.0), np.arange(-10.0, 61.0)])

_MISSING = -1
_GNBS_PER_REGION = 128
_BYTES_PER_COUPLING = 12
_COUPLINGS_PER_THREAD = 200_000


class RateSteps(NamedTuple):
    """A staircase of spectral efficiency over SINR. Its steps are called CQI indices here."""

    lowest_sinr: Floats
    """The SINR at which each step begins. It starts at 0, and rises by at least 0.6 dB a step."""
    efficiency: Floats


def rate_steps(network: Network) -> RateSteps:
    """Return the network's CQI table, or Shannon's curve cut into steps of 1 dB."""
    if network.radio.rate != "shannon":
        return RateSteps(*cqi_table(network.radio.rate))
    sinr = np.append(0.0, 10 ** (_SHANNON_STEPS_DB / 10))
    return RateSteps(sinr, spectral_efficiency(sinr, "shannon"))


class CandidateLinks(NamedTuple):
    """The gNB–zone links that a schedule may use, sorted by gNB and then by zone."""

    gnb: Ints
    zone: Ints
    snr: Floats
    """The SNR of the link's tracking beam at the gNB's full power."""

    def subset(self, keep: Bools) -> "CandidateLinks":
        """Return the links that `keep` marks."""
        return CandidateLinks(self.gnb[keep], self.zone[keep], self.snr[keep])

    def rank_in_zone(self, *keys: Floats | Bools) -> Ints:
        """Return each link's rank among the links of its zone, where 0 is the best.

        Higher values of `keys` rank first, one key after another, and a higher SNR breaks ties.
        """
        falling = [-np.asarray(key, np.float64) for key in (self.snr, *reversed(keys))]
        order = np.lexsort([*falling, self.zone])
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order)) - np.searchsorted(self.zone[order], self.zone[order])
        return rank

    def encode(self, slot_table: Ints) -> Ints:
        """Turn a slot table's zones into indices of these links, or `IDLE` where none matches."""
        gnb = np.arange(slot_table.shape[1])[:, None]
        found = _find(_pair_key(self.gnb, self.zone), _pair_key(gnb, slot_table))
        return np.where((slot_table == IDLE) | (found == _MISSING), IDLE, found)

    def decode(self, served: Ints) -> Ints:
        """Turn `served`, an array of indices of these links, into zones. `IDLE` stays as it is."""
        return np.append(self.zone, IDLE)[served]


class CouplingBlock(NamedTuple):
    """The coupling from one gNB's candidates (columns) to the candidates that hear them (rows)."""

    listeners: Ints
    coupling: Singles


class Region(NamedTuple):
    """Some gNBs and the zones that they may serve, which no other gNB disturbs."""

    gnbs: Ints
    zones: Ints


@dataclass(frozen=True)
class InterferenceModel:
    """The candidates, with each one's noise and a block of coupling for each gNB."""

    links: CandidateLinks
    noise: Floats
    blocks: list[CouplingBlock]

    @property
    def gnb_start(self) -> Ints:
        """Where each gNB's candidates begin, followed by the number of candidates."""
        return group_starts(self.links.gnb, len(self.blocks))

    def subset(self, keep: Bools) -> "InterferenceModel":
        """Return the model of only the candidates that `keep` marks."""
        if keep.all():
            return self
        renumbered, start, blocks = np.cumsum(keep) - 1, self.gnb_start, []
        for gnb, (listeners, coupling) in enumerate(self.blocks):
            rows, columns = keep[listeners], keep[start[gnb] : start[gnb + 1]]
            blocks.append(CouplingBlock(renumbered[listeners[rows]], coupling[rows][:, columns]))
        return InterferenceModel(self.links.subset(keep), self.noise[keep], blocks)

    def regions(self) -> list[Region]:
        """Split the network into regions that do not interact. Small ones are joined.

        Searching one part at a time keeps its tables in the processor's cache.
        """
        links, gnbs = self.links, len(self.blocks)
        part = np.zeros(gnbs, np.int64)
        if gnbs > 2 * _GNBS_PER_REGION:
            from scipy.sparse import coo_array, csgraph

            # Join each gNB to the zones that hear it, which include those that it may serve.
            heard = [links.zone[block.listeners] for block in self.blocks]
            ends = np.repeat(np.arange(gnbs), list(map(len, heard))), gnbs + np.concatenate(heard)
            nodes = gnbs + int(links.zone.max(initial=0)) + 1
            graph = coo_array((np.ones(len(ends[0]), bool), ends), (nodes, nodes))
            component = csgraph.connected_components(graph, directed=False)[1][:gnbs]
            part = np.cumsum(np.bincount(component))[component] // _GNBS_PER_REGION
        return [
            Region(np.flatnonzero(part == one), np.unique(links.zone[part[links.gnb] == one]))
            for one in np.unique(part)
        ]

    def within_cells(self) -> "InterferenceModel":
        """Return the model without the coupling between gNBs, which a gNB alone cannot know."""
        blocks = []
        for gnb, (listeners, coupling) in enumerate(self.blocks):
            own = self.links.gnb[listeners] == gnb
            blocks.append(CouplingBlock(listeners[own], coupling[own]))
        return InterferenceModel(self.links, self.noise, blocks)

    def mean_interference(self, served: Ints) -> Floats:
        """Return what each candidate hears from other gNBs, as a mean over a schedule's slots.

        `served` holds candidate indices, with shape (slots, gNBs, RF chains).
        """
        active = served != IDLE
        power_share = active / np.maximum(active.sum(axis=2, keepdims=True), 1)
        mean_power = np.bincount(served[active], power_share[active], len(self.noise)) / len(served)
        interference, start = np.zeros(len(self.noise)), self.gnb_start
        for gnb, (listeners, coupling) in enumerate(self.blocks):
            heard = np.einsum("lc,c->l", coupling, mean_power[start[gnb] : start[gnb + 1]])
            interference[listeners] += np.where(self.links.gnb[listeners] == gnb, 0.0, heard)
        return interference


def usable_links(scenarios: Sequence[Scorer]) -> CandidateLinks:
    """Return the links over which a tracking beam can be formed in any of the scenarios.

    A link's SNR is its geometric mean over the scenarios, with 0 dB where it is missing, so that a
    link that will break counts as weaker than one that will last. Zones with no vehicles are left
    out.
    """
    keys, log_snrs = [], []
    for scorer in scenarios:
        snr = scorer.tracking_snr() * (scorer.network.vehicles[scorer.links.zone] > 0)
        keys.append(_pair_key(scorer.links.gnb, scorer.links.zone)[snr > 0])
        log_snrs.append(np.log(snr[snr > 0]))
    key, position = np.unique(np.concatenate(keys), return_inverse=True)
    log_snr = np.bincount(position, np.concatenate(log_snrs), len(key)) / len(scenarios)
    return CandidateLinks(key >> 32, key & 0xFFFFFFFF, np.exp(log_snr))


def model_interference(scenarios: Sequence[Scorer], links: CandidateLinks) -> InterferenceModel:
    """Tabulate the coupling between `links`, as a mean over equally likely scenarios.

    A gNB that is too faint to matter to a listener gets no row for it. Its mean interference joins
    the listener's noise instead.
    """
    gnbs, zones = len(scenarios[0].network.gnb_ids), len(scenarios[0].network.zone_ids)
    views = [_ScenarioView(scorer, links) for scorer in scenarios]
    start = group_starts(links.gnb, gnbs)
    per_zone = np.bincount(links.zone, minlength=zones)
    in_range = scenarios[0].links
    couplings = float(np.bincount(in_range.gnb, per_zone[in_range.zone], gnbs) @ np.diff(start))
    require_memory(
        _BYTES_PER_COUPLING * couplings,
        "the interference between the tracking beams",
        "group the vehicles into zones, or lower radio.range_m",
    )
    by_zone, zone_start = np.argsort(links.zone, kind="stable"), np.append(0, np.cumsum(per_zone))
    best_sinr = rate_steps(scenarios[0].network).lowest_sinr[-1]
    bearable = np.maximum(scenarios[0].codebook.beams_per_slot / links.snr, 1 / best_sinr)
    blocks = [CouplingBlock(np.zeros(0, np.int64), np.zeros((0, 0), np.float32))] * gnbs
    background = [(np.zeros(0, np.int64), np.zeros(0, np.float32))] * gnbs

    def tabulate(part: int, parts: int) -> None:
        """Compute the coupling from the beams of the gNBs that fall to thread `part` of `parts`."""
        for gnb in np.flatnonzero(np.diff(start))[part::parts].tolist():
            near = np.unique(np.concatenate([view.zones_in_range(gnb) for view in views]))
            listeners = by_zone[concatenate_ranges(zone_start[near], zone_start[near + 1])[0]]
            coupling = np.zeros((len(listeners), start[gnb + 1] - start[gnb]), np.float32)
            for view in views:
                view.add_coupling(gnb, slice(start[gnb], start[gnb + 1]), listeners, coupling)
            coupling /= (len(views) * links.snr[listeners, None]).astype(np.float32)
            matters = coupling.max(axis=1) > _NEGLIGIBLE_SHARE * bearable[listeners]
            matters |= links.gnb[listeners] == gnb
            blocks[gnb] = CouplingBlock(listeners[matters], coupling[matters])
            background[gnb] = listeners[~matters], coupling.mean(axis=1)[~matters]

    in_parallel(tabulate, most=int(couplings * len(views)) // _COUPLINGS_PER_THREAD)
    noise = 1 / links.snr
    for listeners, interference in background:
        noise[listeners] += interference
    return InterferenceModel(links, noise, blocks)


class _ScenarioView:
    """A view matches the candidates to the links of one scenario, which may lack some of them."""

    def __init__(self, scorer: Scorer, candidates: CandidateLinks) -> None:
        self._scorer, self._candidates = scorer, candidates
        self._keys = _pair_key(scorer.links.gnb, scorer.links.zone)
        self._link = _find(self._keys, _pair_key(candidates.gnb, candidates.zone))
        self._beam = np.append(scorer.tracking_beams(), OFF)[self._link]

    def zones_in_range(self, gnb: int) -> Ints:
        """Return the zones that have a link to `gnb` in this scenario."""
        links = self._scorer.links
        return links.zone[links.gnb_start[gnb] : links.gnb_start[gnb + 1]]

    def add_coupling(self, gnb: int, own: slice, listeners: Ints, total: Singles) -> None:
        """Add to `total` the power over noise that `listeners` get from the gNB's `own` beams."""
        first, last = self._scorer.links.gnb_start[gnb : gnb + 2]
        via = _find(self._keys[first:last], _pair_key(gnb, self._candidates.zone[listeners]))
        rows, beams = (via != _MISSING) & (self._link[listeners] != _MISSING), self._beam[own]
        if rows.any() and (beams != OFF).any():
            # Vehicles along one street share a beam, which need be evaluated only once.
            distinct, column = np.unique(beams, return_inverse=True)
            facing = self._link[listeners[rows]]
            power = self._scorer.coupling(gnb, np.maximum(distinct, 0), facing, first + via[rows])
            padded = np.zeros((len(rows), len(distinct)), np.float32)
            padded[rows] = power * (distinct != OFF)
            total += padded.take(column, axis=1)


def _pair_key(gnb: Ints | int, zone: Ints) -> Ints:
    """Return one integer for each gNB–zone pair, which sorts by gNB and then by zone."""
    return np.asarray((np.int64(1 << 32) * gnb) + zone, np.int64)


def _find(keys: Ints, wanted: Ints) -> Ints:
    """Return the position in `keys` of each wanted key, or `_MISSING` if it is not there."""
    order = np.append(np.argsort(keys, kind="stable"), _MISSING)
    position = order[np.searchsorted(keys[order[:-1]], wanted)]
    return np.where(np.append(keys, _MISSING)[position] == wanted, position, _MISSING)
