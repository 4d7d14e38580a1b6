"""Counts the vehicles that each beam covers, whether or not it serves them."""

import numpy as np

from crabpgm.radio.antenna import (
    EDGE_SLACK,
    HALF_WIDTH_SIN,
    NORMAL_COS,
    NORMAL_SIN,
    OFFSET,
    off_axis,
)
from crabpgm.radio.links import Links
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import kernel


@kernel
def count_in_lobes(links: Links, beams: Floats) -> Ints:
    """For each `gnb × slots + slot`, the zones in range whose bearing is in its main lobe."""
    counts = np.zeros(beams.shape[0] * beams.shape[1], np.int64)
    for gnb in range(len(beams)):
        for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
            strongest = links.path_start[link]
            cos, sin = links.departure[0, strongest], links.departure[1, strongest]
            for slot in range(beams.shape[1]):
                normal_cos, normal_sin = beams[gnb, slot, NORMAL_COS], beams[gnb, slot, NORMAL_SIN]
                across, ahead = off_axis(normal_cos, normal_sin, cos, sin)
                margin = beams[gnb, slot, HALF_WIDTH_SIN] - abs(across - beams[gnb, slot, OFFSET])
                counts[gnb * beams.shape[1] + slot] += min(margin, ahead) >= -EDGE_SLACK
    return counts
