"""Chooses a network's channel model."""

from crabpgm.radio.channels.direct import direct_links
from crabpgm.radio.channels.given import given_links
from crabpgm.radio.links import Links
from crabpgm.radio.network import Network


def build_links(network: Network) -> Links:
    """The large-scale channel: all that a planner may know. It holds no fading."""
    if network.channel.model == "3gpp":
        from crabpgm.radio.channels.umi import umi_links

        return umi_links(network)
    return given_links(network) if network.channel.model == "paths" else direct_links(network)
