"""The network file, and the other ways in which a network comes in."""

from crabpgm.formats.network.reading import has_beams, load_network, network_from_tables
from crabpgm.formats.network.saving import NETWORK_FORMAT, check_network_output, save_network

__all__ = [
    "NETWORK_FORMAT",
    "check_network_output",
    "has_beams",
    "load_network",
    "network_from_tables",
    "save_network",
]
