"""The network as it is expected to be while a plan is in force."""

from dataclasses import replace

from crabpgm.radio.channels.select import forecast_links
from crabpgm.radio.scorer import Scorer

_INSTANTS = 3


def forecast(scorer: Scorer, horizon_s: float) -> list[Scorer]:
    """The middles of equal parts of the horizon, with every zone keeping its velocity.

    With no horizon, or nothing known to move, it is the present alone.
    """
    network = scorer.network
    if not horizon_s or network.velocity_mps is None or not network.velocity_mps.any():
        return [scorer]
    instants = []
    for part in range(_INSTANTS):
        ahead_xy = network.zone_xy + network.velocity_mps * horizon_s * (part + 0.5) / _INSTANTS
        links = forecast_links(network, ahead_xy)
        instants.append(Scorer(replace(network, zone_xy=ahead_xy), links))
    return instants
