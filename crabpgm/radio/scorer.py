"""The reference scorer, from which every reported rate and metric comes."""

from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import steering
from crabpgm.radio.channels.select import build_links
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.links import Links
from crabpgm.radio.network import Network
from crabpgm.radio.rates import Metrics, metrics_from_rates, spectral_efficiency, time_shares
from crabpgm.radio.reception import UNSERVED, accumulate_powers, associate
from crabpgm.support.arrays import Floats, Ints


class Reception(NamedTuple):
    """Each zone's serving beams, SINR and spectral efficiency, before time is shared."""

    serving: Ints
    """Shape (zones, comp_gnbs): flat assignment indices, strongest first, or `UNSERVED`."""
    sinr: Floats
    efficiency: Floats


class Scorer:
    """Computes what beam assignments deliver on one network, under the full radio model.

    `links` default to the network's large-scale channel.
    """

    def __init__(self, network: Network, links: Links | None = None) -> None:
        self.network = network
        self.codebook = Codebook(network)
        self.links = build_links(network) if links is None else links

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
        signal, interference = self._measure(apart, beams, serving[zone], pointing[zone])
        return signal, np.where(serving[zone, 0] == UNSERVED, 0.0, interference)

    def _associate(self, assignment: Ints) -> tuple[Floats, Ints, Floats]:
        """Return the beams' steering rows, each zone's serving beams, and where it points."""
        beams, zones = steering(self.codebook, assignment), len(self.network.zone_ids)
        serving = np.full((zones, self.network.radio.comp_gnbs), UNSERVED, np.int64)
        pointing = np.zeros((zones, 4))
        associate(self.links, beams, serving, np.zeros(serving.shape), pointing)
        return beams, serving, pointing

    def _measure(
        self, links: Links, beams: Floats, serving: Ints, pointing: Floats
    ) -> tuple[Floats, Floats]:
        """Return the signal power and the interference power at each zone of `links`."""
        radio = self.network.radio
        receiver = radio.power_over_noise, float(radio.vehicle_array)
        amplitude, interference = np.zeros(len(serving)), np.zeros(len(serving))
        accumulate_powers(links, beams, *receiver, serving, pointing, amplitude, interference)
        return amplitude**2, interference

    def rates_bps(self, assignment: Ints) -> Floats:
        """Return the rate of one vehicle in each zone, in bits per second."""
        serving, _, efficiency = self.receive(assignment)
        shares = time_shares(serving, efficiency, self.network.vehicles)
        return self.network.radio.bandwidth_hz * efficiency * shares

    def metrics(self, assignment: Ints, fairness: float) -> Metrics:
        """Return the total rate, coverage and utility of a beam assignment."""
        return metrics_from_rates(self.rates_bps(assignment), self.network.vehicles, fairness)
