"""The reference scorer, from which every reported rate and metric comes.

It scores two kinds of integer array. A *beam assignment*, of shape (gNBs, RF chains), holds the
beam numbers of a plan: see `Codebook`. A *slot table*, of shape (slots, gNBs, RF chains), holds a
schedule: the index of the zone that each RF chain serves in each slot, or `IDLE`. A zone appears
at most once in a slot, and under only one gNB in the whole table. A *decision* is an array of
either kind.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import steering
from crabpgm.radio.channels.select import build_links
from crabpgm.radio.codebook import OFF, Codebook
from crabpgm.radio.links import Links, group_starts
from crabpgm.radio.network import Network
from crabpgm.radio.rates import Metrics, metrics_from_rates, spectral_efficiency, time_shares
from crabpgm.radio.reception import (
    UNSERVED,
    LinkBudget,
    accumulate_powers,
    accumulate_slot_powers,
    associate,
    link_coupling,
    own_beam_snr,
)
from crabpgm.support.arrays import Bools, Floats, Ints

IDLE = -1
"""The entry of a slot table for an RF chain that serves no zone."""


class Reception(NamedTuple):
    """Each zone's serving beams, SINR and spectral efficiency, before time is shared."""

    serving: Ints
    """Shape (zones, comp_gnbs): flat assignment indices, strongest first, or `UNSERVED`."""
    sinr: Floats
    efficiency: Floats


class SlotReception(NamedTuple):
    """What a slot table delivers. The first three arrays have its shape, and 0 where no beam is."""

    snr: Floats
    sinr: Floats
    efficiency: Floats
    beam: Ints
    """The number of each zone's tracking beam, or `OFF` if none is emitted."""
    assignment: Ints
    """The distinct tracking beams of each gNB, in shape (gNBs, most), padded with `OFF`."""
    serving: Ints
    """The flat index of each zone's beam in `assignment`, or `UNSERVED`."""
    link_interference: Floats
    """The interference that each link carries, summed over the slots that serve its zone."""


class Scorer:
    """Computes what plans and schedules deliver on one network, under the full radio model.

    `links` default to the network's large-scale channel.
    """

    def __init__(self, network: Network, links: Links | None = None) -> None:
        self.network = network
        self.codebook = Codebook(network)
        self.links = build_links(network) if links is None else links
        self._budget = LinkBudget.of(network.radio)

    def receive(self, assignment: Ints) -> Reception:
        """Return each zone's serving beams and SINR. CoMP servers' amplitudes add in phase."""
        beams, serving, pointing = self._associate(assignment)
        signal, interference = self._measure(self.links, beams, serving, pointing)
        sinr = signal / (1 + interference)
        return Reception(serving, sinr, spectral_efficiency(sinr, self.network.radio.rate))

    def link_powers(self, assignment: Ints) -> tuple[Floats, Floats]:
        """Return each link's signal power and interference power, in units of the noise.

        A zone with no server faces nowhere, and gets neither.
        """
        beams, serving, pointing = self._associate(assignment)
        zone = self.links.zone
        apart = self.links._replace(zone=np.arange(len(zone)))
        return self._measure(apart, beams, serving[zone], pointing[zone])

    def _associate(self, assignment: Ints) -> tuple[Floats, Ints, Floats]:
        """Return the beams' steering rows, each zone's serving beams, and where it points."""
        beams, zones = steering(self.codebook, assignment), len(self.network.zone_ids)
        serving = np.full((zones, self.network.radio.comp_gnbs), UNSERVED, np.int64)
        pointing = np.zeros((zones, 4))
        floor = self._budget.sidelobe_floor
        associate(self.links, beams, floor, serving, np.zeros(serving.shape), pointing)
        return beams, serving, pointing

    def _measure(
        self, links: Links, beams: Floats, serving: Ints, pointing: Floats
    ) -> tuple[Floats, Floats]:
        """Return the signal power and the interference power at each zone of `links`.

        `beams`, `serving` and `pointing` are as `_associate` returns them.
        """
        amplitude, interference = np.zeros(len(serving)), np.zeros(len(serving))
        accumulate_powers(links, beams, self._budget, serving, pointing, amplitude, interference)
        return amplitude**2, interference

    def tracking_beams(self, picked: Ints | slice = slice(None)) -> Ints:
        """Return the number of the beam that tracks each link, or `OFF` if it cannot be formed.

        `picked` holds the indices of the links wanted, by default all.
        """
        links = self.links
        strongest = links.path_start[:-1][picked]
        azimuth_deg = np.degrees(np.arctan2(*links.departure[::-1, strongest]))
        elevation_deg = links.departure_elevation_deg(strongest)
        return self.codebook.tracking_beams(links.gnb[picked], azimuth_deg, elevation_deg)

    def tracking_snr(self) -> Floats:
        """Return each link's SNR when its tracking beam has all the power, or 0 if it has none."""
        beams = steering(self.codebook, self.tracking_beams()[:, None], self.links.gnb)[:, 0]
        pointing = self.links.facing(np.arange(len(beams)))
        return own_beam_snr(self.links, np.ascontiguousarray(beams), pointing, self._budget)

    def coupling(self, gnb: int, beams: Ints, facing: Ints, via: Ints) -> Floats:
        """Return the power over the noise that vehicles receive from beams of a gNB at full power.

        Row i is for a vehicle that faces link `facing[i]`, and receives over `via[i]`, this gNB's
        link to the same zone. There is a column for each beam number in `beams`.
        """
        rows = steering(self.codebook, beams[None], slice(gnb, gnb + 1))[0]
        via, pointing = np.ascontiguousarray(via, np.int64), self.links.facing(facing)
        return link_coupling(self.links, int(gnb), rows, via, pointing, self._budget)

    def receive_slots(self, table: Ints) -> SlotReception:
        """Return the SINR of every entry of a slot table, with each beam tracking its zone."""
        table, links = np.ascontiguousarray(table, np.int64), self.links
        zones, gnbs = len(self.network.zone_ids), table.shape[1]
        # Arrays by zone get one spare entry at the end, which is the one that `IDLE` indexes.
        attached = np.full(zones + 1, UNSERVED)
        attached[table] = np.arange(gnbs)[:, None]
        link = np.flatnonzero(attached[links.zone] == links.gnb)
        tracking = self.tracking_beams(link)
        link, tracking = link[tracking != OFF], tracking[tracking != OFF]
        zone = links.zone[link]

        # Zones in one direction share a beam, whose pattern is then computed once.
        distinct, which = np.unique(
            attached[zone] * self.codebook.size + tracking, return_inverse=True
        )
        owner, number = np.divmod(distinct, self.codebook.size)
        place = np.arange(len(distinct)) - group_starts(owner, gnbs)[owner]
        assignment = np.full((gnbs, place.max(initial=0) + 1), OFF, np.int64)
        assignment[owner, place] = number
        beam, column = np.full(zones, OFF, np.int64), np.full(zones + 1, UNSERVED, np.int64)
        beam[zone], column[zone] = tracking, place[which]
        pointing = np.zeros((zones, 4))
        pointing[zone] = links.facing(link)

        signal, interference, by_link = *np.zeros((2, table.size)), np.zeros(len(links.zone))
        given = links, steering(self.codebook, assignment), self._budget, table, column[table]
        accumulate_slot_powers(*given, pointing, signal, interference, by_link)
        sinr = (signal / (1 + interference)).reshape(table.shape)
        return SlotReception(
            snr=signal.reshape(table.shape),
            sinr=sinr,
            efficiency=spectral_efficiency(sinr, self.network.radio.rate),
            beam=beam,
            assignment=assignment,
            serving=np.where(beam == OFF, UNSERVED, (attached * assignment.shape[1] + column)[:-1]),
            link_interference=by_link,
        )

    def slot_rates_bps(self, table: Ints, reception: SlotReception) -> Floats:
        """Return the rate of one vehicle in each zone, given what `receive_slots` found."""
        network, radio = self.network, self.network.radio
        efficiency = sum_by_zone(table, reception.efficiency, len(network.zone_ids)) / len(table)
        zone_bps = radio.bandwidth_hz * (1 - radio.tracking_overhead) * efficiency
        return np.minimum(
            zone_bps / np.maximum(network.vehicles, 1), 1e6 * network.zone_demands_mbps
        )

    def rates_bps(self, decision: Ints) -> Floats:
        """Return the rate of one vehicle in each zone, under a beam assignment or a slot table."""
        if decision.ndim == 3:
            return self.slot_rates_bps(decision, self.receive_slots(decision))
        network, (serving, _, efficiency) = self.network, self.receive(decision)
        full_bps = network.radio.bandwidth_hz * efficiency
        demand_bps = 1e6 * network.zone_demands_mbps
        needed = np.divide(demand_bps, full_bps, out=np.zeros(len(full_bps)), where=full_bps > 0)
        shares = time_shares(serving, efficiency, network.vehicles, network.utility_weight, needed)
        return np.minimum(full_bps * shares, demand_bps)

    def metrics(self, decision: Ints, fairness: float) -> Metrics:
        """Return the metrics of a beam assignment or of a slot table."""
        vehicles, weights = self.network.vehicles, self.network.utility_weight
        return metrics_from_rates(self.rates_bps(decision), vehicles, fairness, weights)


def sum_by_zone(table: Ints, values: Floats | Bools, zones: int) -> Floats:
    """Return each zone's sum of `values`, which have the shape of the slot table."""
    return np.bincount(table.ravel() - IDLE, values.ravel(), zones + 1)[1:].astype(np.float64)
