"""Serves the vehicles that appear, or lose their gNB, while a schedule is in force."""

import numpy as np

from crabpgm.planning.scheduling.ascent import SlotAscent
from crabpgm.planning.scheduling.interference import model_interference, usable_links
from crabpgm.radio.scorer import IDLE, Scorer
from crabpgm.support.arrays import Ints

_CREDITS = (4.0, 2.0, 1.0, 0.5, 0.2, 0.0)
"""In successive passes, a newcomer counts as already having this multiple of the median rate.

A vehicle with no rate would take the first turns on offer, whatever harm they did. Lowering its
credit step by step makes it take the least harmful turns of the whole cycle first.
"""


def admit(scorer: Scorer, slot_table: Ints, zones: Ints, fairness: float) -> Ints:
    """Return a slot table in which `zones` are attached anew, each to its strongest gNB.

    A newcomer gets an idle RF chain, or another vehicle's turn, wherever that raises the utility.
    No other turn changes, and no other vehicle is handed over.
    """
    table = np.where(np.isin(slot_table, zones), IDLE, slot_table)
    links = usable_links([scorer])
    arriving = np.isin(links.zone, zones) & (links.rank_in_zone() == 0)
    if not arriving.any():
        return table
    modelled = arriving | np.isin(np.arange(len(links.zone)), links.encode(table))
    model = model_interference([scorer], links.subset(modelled))

    search = SlotAscent(scorer.network, model, fairness, table, np.random.default_rng(0))
    search.may_enter[:] = arriving[modelled]
    median_mbps = np.median(search.rates_mbps())
    for credit in _CREDITS:
        search.credit_mbps[zones] = credit * median_mbps
        search.improve(0.0)
    # Other gNBs keep the turns of vehicles that are expected in range, but are not there yet.
    gnbs = np.unique(links.gnb[arriving])
    table[:, gnbs] = search.slot_table()[:, gnbs]
    return table
