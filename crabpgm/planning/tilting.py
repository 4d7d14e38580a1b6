"""This module tilts the beams of the baselines, which choose their beams by azimuth alone."""

import numpy as np

from crabpgm.radio.codebook import OFF, angle_between_deg
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints

_STRONG = 0.01
"""A beam is tilted for the vehicles within 20 dB of the strongest in its main lobe."""


def tilt_at_vehicles(scorer: Scorer, assignment: Ints) -> Ints:
    """Return the assignment with each beam tilted to the median elevation of its vehicles."""
    codebook, links, tilts = scorer.codebook, scorer.links, np.zeros_like(assignment)
    if len(codebook.elevations_deg) == 1:
        return assignment
    _, width, direction = codebook.split(assignment)
    for gnb, rf_chain in np.argwhere(assignment != OFF):
        own = slice(*links.gnb_start[gnb : gnb + 2])
        path, vehicles = links.path_start[own], scorer.network.vehicles[links.zone[own]]
        bearing_deg = np.degrees(np.arctan2(*links.departure[::-1, path]))
        apart_deg = angle_between_deg(
            bearing_deg, codebook.directions_deg[direction[gnb, rf_chain]]
        )
        held = (apart_deg <= codebook.widths_deg[width[gnb, rf_chain]] / 2) & (vehicles > 0)
        gain, rise_deg = (
            np.abs(links.amplitude[path]) ** 2 * held,
            links.departure_elevation_deg(path),
        )
        weights = vehicles * (gain >= _STRONG * gain.max())
        median = np.quantile(rise_deg, [0.5], weights=weights, method="inverted_cdf")
        tilts[gnb, rf_chain] = codebook.nearest_tilt(median)[0]
    return codebook.tilted(assignment, tilts)
