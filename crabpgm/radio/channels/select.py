"""Builds a network's links with the channel model that its settings name."""

import warnings
from dataclasses import replace

from crabpgm.errors import CrabWarning, InputError
from crabpgm.radio.channels.direct import direct_links
from crabpgm.radio.channels.given import given_links
from crabpgm.radio.links import Links
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats

_LOWEST_GHZ, _HIGHEST_GHZ = 0.5, 100.0


def build_links(network: Network) -> Links:
    """Return the network's large-scale channel, which is all that a planner may know: no fading."""
    if network.channel.model == "paths":
        return given_links(network)
    if not _LOWEST_GHZ <= network.radio.carrier_ghz <= _HIGHEST_GHZ:
        warnings.warn(
            f"radio.carrier_ghz is {network.radio.carrier_ghz:g}, and the formulas of the "
            f"{network.channel.model} channel (3GPP TR 38.901) hold from {_LOWEST_GHZ:g} to "
            f"{_HIGHEST_GHZ:g} GHz",
            CrabWarning,
            stacklevel=2,
        )
    return forecast_links(network, network.zone_xy)


def forecast_links(network: Network, ahead_xy: Floats) -> Links:
    """Return the large-scale channel that a planner can expect once zones reach `ahead_xy`."""
    if network.channel.model == "paths":
        raise InputError("the paths channel does not support a horizon: its paths do not move")
    if network.channel.model == "3gpp":
        from crabpgm.radio.channels.umi import umi_links

        return umi_links(network, ahead_xy)
    return direct_links(network, ahead_xy)


def require_movable(network: Network) -> None:
    """Raise `InputError` if the channel cannot follow displaced zones, as given paths cannot."""
    if network.channel.model == "paths":
        raise InputError(
            "the paths channel does not support position_error_m: its paths hold only where "
            "they were traced"
        )


def displaced_links(network: Network, true_xy: Floats) -> Links:
    """Return the large-scale channel of zones that are really at `true_xy`.

    Unlike a forecast, it has the line of sight and the clusters of those positions.
    """
    require_movable(network)
    if network.channel.model == "3gpp":
        return build_links(replace(network, zone_xy=true_xy))
    return direct_links(network, true_xy)
