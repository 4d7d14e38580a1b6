"""Says what a network that was just written holds."""

from crabpgm.radio.network import Network


def contents(network: Network) -> str:
    """For example: 58 gNBs, 1,181 vehicles in 403 zones, 2,309 buildings."""
    vehicles = _counted(int(network.vehicles.sum()), "vehicle")
    if (network.vehicles != 1).any():
        vehicles += f" in {_counted(len(network.zone_ids), 'zone')}"
    gnbs = _counted(len(network.gnb_ids), "gNB")
    return f"{gnbs}, {vehicles}, {_counted(len(network.buildings), 'building')}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
