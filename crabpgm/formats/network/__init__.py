"""The network file, and the assembly of a network from site lists, maps and in-memory tables."""

from crabpgm.formats.network.reading import has_beams, load_network, network_from_tables
from crabpgm.formats.network.saving import NETWORK_FORMAT, check_network_output, save_network
from crabpgm.formats.network.settings import change_settings

__all__ = [
    "NETWORK_FORMAT",
    "change_settings",
    "check_network_output",
    "has_beams",
    "load_network",
    "network_from_tables",
    "save_network",
]
