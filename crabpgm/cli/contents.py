"""Says what a network that was just written holds."""

from crabpgm.cli.terminal import counted
from crabpgm.radio.network import Network


def contents(network: Network) -> str:
    """Summarise a network, as in "58 gNBs, 1,181 vehicles in 403 zones, 2,309 buildings"."""
    vehicles = counted(int(network.vehicles.sum()), "vehicle")
    if (network.vehicles != 1).any():
        vehicles += f" in {counted(len(network.zone_ids), 'zone')}"
    gnbs = counted(len(network.gnb_ids), "gNB")
    return f"{gnbs}, {vehicles}, {counted(network.buildings.count, 'building')}"
