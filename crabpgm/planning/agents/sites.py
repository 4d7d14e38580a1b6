"""This module cuts a network into what each gNB knows before it receives any message."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from crabpgm.radio.links import Links
from crabpgm.radio.network import Network, subnetwork
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Bools, Ints
from crabpgm.support.memory import require_memory

_BYTES_PER_KNOWN_LINK, _BYTES_PER_KNOWN_PATH, _BYTES_PER_COUPLING = 250, 60, 4


class Site(NamedTuple):
    """One gNB's own knowledge. Its arrays are copies, so none leads back to the network.

    The address of a gNB or a zone is its position in the file, which also settles ties.
    """

    address: int
    scenarios: tuple[Network, ...]
    """The network of this gNB alone and the zones that it reaches, in each scenario."""
    links: tuple[Links, ...]
    """Its links in each scenario. Zones are named by their addresses."""
    zones: Ints
    """The addresses of the zones that it reaches, in rising order."""
    neighbours: Ints
    """The addresses, in rising order, of the other gNBs that reach any of those zones."""
    shared: Bools
    """Shape (neighbours, zones): whether each neighbour reaches each zone."""

    @property
    def name(self) -> str:
        """The id of the site's gNB."""
        return self.scenarios[0].gnb_ids[0]


def sites_of(scenarios: Sequence[Scorer]) -> list[Site]:
    """Return each gNB's `Site`. A gNB reaches a zone if it does so in any scenario."""
    network = scenarios[0].network
    gnb = np.concatenate([at.links.gnb for at in scenarios])
    zone = np.concatenate([at.links.zone for at in scenarios])
    kept, shape = network.vehicles[zone] > 0, (len(network.gnb_ids), len(network.zone_ids))
    reach = sparse.csr_array((np.ones(kept.sum(), np.bool_), (gnb[kept], zone[kept])), shape)
    reach.sum_duplicates()
    heard = reach.T.tocsr()
    _require_memory(scenarios)
    sites = []
    for address in range(shape[0]):
        zones = reach.indices[reach.indptr[address] : reach.indptr[address + 1]].astype(np.int64)
        hearing = heard[zones].tocoo()
        gnbs, row = np.unique(hearing.col, return_inverse=True)
        shared = np.zeros((len(gnbs), len(zones)), np.bool_)
        shared[row, hearing.row] = True
        sites.append(
            Site(
                address=address,
                scenarios=tuple(
                    subnetwork(at.network, np.array([address]), zones) for at in scenarios
                ),
                links=tuple(_own_links(at, address) for at in scenarios),
                zones=zones,
                neighbours=gnbs[gnbs != address].astype(np.int64),
                shared=shared[gnbs != address],
            )
        )
    return sites


def pick(links: Links, picked: Ints) -> Links:
    """Return a copy of the picked links of one gNB."""
    return links.take_separately(picked, np.array([0, len(picked)]))._replace(
        zone=links.zone[picked]
    )


def _own_links(scorer: Scorer, gnb: int) -> Links:
    """Return a copy of a gNB's links to the zones that have vehicles."""
    own = np.arange(*scorer.links.gnb_start[gnb : gnb + 2])
    return pick(scorer.links, own[scorer.network.vehicles[scorer.links.zone[own]] > 0])


def _require_memory(scenarios: Sequence[Scorer]) -> None:
    """Raise `TooLargeError` if the agents' copies of their neighbours' links would not fit."""
    size = 0.0
    for at in scenarios:
        heard = np.bincount(at.links.zone).astype(np.float64)
        paths = np.bincount(at.links.zone, np.diff(at.links.path_start))
        one_copy = heard * (_BYTES_PER_KNOWN_LINK + _BYTES_PER_COUPLING * heard)
        if at.links.spatial or at.network.radio.comp_gnbs > 1 or (paths > heard).any():
            one_copy += paths * _BYTES_PER_KNOWN_PATH
            one_copy += 2 * _BYTES_PER_COUPLING * heard * (heard + paths)
        size += float(heard @ one_copy)
    fewer = ", or ask for fewer copies" if len(scenarios) > 3 else ""
    require_memory(
        size,
        "every gNB's copy of its neighbours' links",
        f"lower radio.range_m, or group the vehicles into zones{fewer}",
    )
