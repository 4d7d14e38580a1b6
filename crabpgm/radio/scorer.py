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
        radio, zones = self.network.radio, len(self.network.zone_ids)
        beams = steering(self.codebook, choice)
        serving = np.full((zones, radio.comp_gnbs), UNSERVED, np.int64)
        pointing = np.zeros((zones, 2))
        associate(self.links, beams, serving, np.zeros(serving.shape), pointing)
        amplitude, interference = np.zeros(zones), np.zeros(zones)
        measure(
            self.links,
            beams,
            radio.power_over_noise,
            float(radio.vehicle_array),
            serving,
            pointing,
            amplitude,
            interference,
        )
        sinr = amplitude**2 / (1 + interference)
        return Reception(serving, sinr, spectral_efficiency(sinr, radio.rate))

    def rates_bps(self, choice: Ints) -> Floats:
        """The rate of one vehicle in each zone."""
        serving, _, efficiency = self.receive(choice)
        shares = time_shares(serving, efficiency, self.network.vehicles)
        return self.network.radio.bandwidth_hz * efficiency * shares

    def metrics(self, choice: Ints, fairness: float) -> Metrics:
        return summarise(self.rates_bps(choice), self.network.vehicles, fairness)
