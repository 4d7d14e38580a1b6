"""How much of a network a search can afford to model within a time limit.

A sweep takes time for each path, and for each pair of links that meet at a zone. Where too few
sweeps would fit, a zone keeps only its strongest links, and hears the rest as a steady noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from crabpgm.radio.links import group_starts
from crabpgm.radio.scorer import Scorer

_S_PER_LINK, _S_PER_FURTHER_PATH, _S_PER_MEETING = 4e-7, 2e-7, 1e-9
"""A sweep's cost on an ordinary core. Only the size of the model follows from it."""

_WANTED_SWEEPS, _FEWEST_LINKS = 100, 12

_S_PER_SCORED_PATH, _CLOSING_SCORES, _MOST_CLOSING_SHARE = 7e-8, 4, 0.25


def searching_s(instants: Sequence[Scorer], limit_s: float) -> float:
    """The limit, less what it will take to score the last few plans by the full model."""
    paths = sum(len(at.links.amplitude) for at in instants)
    closing_s = _CLOSING_SCORES * _S_PER_SCORED_PATH * paths
    return limit_s - min(closing_s, _MOST_CLOSING_SHARE * limit_s)


def affordable_copies(scorer: Scorer, limit_s: float) -> float:
    """How many times over the network could be modelled in full."""
    return limit_s / (_WANTED_SWEEPS * max(_sweep_s(scorer, math.inf), 1e-9))


def _sweep_s(scorer: Scorer, most: float) -> float:
    links = scorer.links
    kept = np.minimum(np.bincount(links.zone), most)
    further = len(links.amplitude) / max(len(links.zone), 1) - 1
    each_s = _S_PER_LINK + further * _S_PER_FURTHER_PATH
    return float(kept.sum() * each_s + np.square(kept).sum() * (1 + further) * _S_PER_MEETING)


def thinned(scorer: Scorer, limit_s: float) -> Scorer:
    """The scorer itself if enough sweeps fit in the limit, or else one with fewer links."""
    links, radio = scorer.links, scorer.network.radio
    most = crowd = int(np.bincount(links.zone).max(initial=0))
    while most > _FEWEST_LINKS and _WANTED_SWEEPS * _sweep_s(scorer, most) > limit_s:
        most = max(most * 2 // 3, _FEWEST_LINKS)
    if most == crowd:
        return scorer
    gain = np.add.reduceat(np.abs(links.amplitude) ** 2, links.path_start[:-1])
    order = np.argsort(links.zone * 2048.0 - np.log(np.maximum(gain, 1e-300)))
    first = group_starts(links.zone[order], len(scorer.network.zone_ids))
    kept = np.sort(order[np.arange(len(order)) - first[links.zone[order]] < most])
    # Over all bearings, an array of side N has a mean gain of about N / π. Beams point at
    # vehicles and not at random, so they are heard at about twice that.
    gain[kept] = 0
    antennas = 2 * scorer.codebook.elements.max() * radio.vehicle_array / math.pi**2
    noise = 1 + antennas * radio.power_over_noise * np.bincount(links.zone, gain)
    few = links.take_separately(kept, group_starts(links.gnb[kept], len(scorer.network.gnb_ids)))
    quieter = np.repeat(noise[links.zone[kept]] ** -0.5, np.diff(few.path_start))
    few = few._replace(zone=links.zone[kept], amplitude=few.amplitude * quieter)
    return Scorer(scorer.network, few)
