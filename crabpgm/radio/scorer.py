"""The reference answer to "what is this plan worth"."""

from typing import NamedTuple

import numpy as np

from crabpgm.radio.antenna import steering
from crabpgm.radio.beams import Codebook
from crabpgm.radio.channels.select import build_links
from crabpgm.radio.links import Links
from crabpgm.radio.network import Network
from crabpgm.radio.rates import Metrics, spectral_efficiency, summarise, time_shares
from crabpgm.radio.reception import UNSERVED, associate, measure
from crabpgm.support.arrays import Floats, Ints


class Reception(NamedTuple):
    """What each zone gets from a choice of beams, before any sharing."""

    serving: Ints
    """Shape (zones, comp_gnbs): `gnb × slots + slot`, strongest first, padded with `UNSERVED`."""
    sinr: Floats
    efficiency: Floats


class Scorer:
    """Scores choices on one network, under the full model.

    `links` default to the network's large-scale channel.
    """

    def __init__(self, network: Network, links: Links | None = None) -> None:
        self.network = network
        self.codebook = Codebook(network)
        self.links = build_links(network) if links is None else links

    def receive(self, choice: Ints) -> Reception:
        """Association and SINR. CoMP servers are taken to be in phase: their amplitudes add."""
        beams, serving, pointing = self._associate(choice)
        signal, interference = self._measure(self.links, beams, serving, pointing)
        sinr = signal / (1 + interference)
        return Reception(serving, sinr, spectral_efficiency(sinr, self.network.radio.rate))

    def link_powers(self, choice: Ints) -> tuple[Floats, Floats]:
        """What each link delivers, over the noise: from its serving beam, and from its others.

        A zone with no server faces nowhere, and gets neither.
        """
        beams, serving, pointing = self._associate(choice)
        zone = self.links.zone
        apart = self.links._replace(zone=np.arange(len(zone)))
        signal, interference = self._measure(apart, beams, serving[zone], pointing[zone])
        return signal, np.where(serving[zone, 0] == UNSERVED, 0.0, interference)

    def _associate(self, choice: Ints) -> tuple[Floats, Ints, Floats]:
        beams, zones = steering(self.codebook, choice), len(self.network.zone_ids)
        serving = np.full((zones, self.network.radio.comp_gnbs), UNSERVED, np.int64)
        pointing = np.zeros((zones, 4))
        associate(self.links, beams, serving, np.zeros(serving.shape), pointing)
        return beams, serving, pointing

    def _measure(
        self, links: Links, beams: Floats, serving: Ints, pointing: Floats
    ) -> tuple[Floats, Floats]:
        radio = self.network.radio
        receiver = radio.power_over_noise, float(radio.vehicle_array)
        amplitude, interference = np.zeros(len(serving)), np.zeros(len(serving))
        measure(links, beams, *receiver, serving, pointing, amplitude, interference)
        return amplitude**2, interference

    def rates_bps(self, choice: Ints) -> Floats:
        """The rate of one vehicle in each zone."""
        serving, _, efficiency = self.receive(choice)
        shares = time_shares(serving, efficiency, self.network.vehicles)
        return self.network.radio.bandwidth_hz * efficiency * shares

    def metrics(self, choice: Ints, fairness: float) -> Metrics:
        return summarise(self.rates_bps(choice), self.network.vehicles, fairness)
