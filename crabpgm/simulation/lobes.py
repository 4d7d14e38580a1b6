"""Counts the vehicles that each beam covers, whether or not it serves them."""

import numpy as np

from crabpgm.radio.antenna import in_main_lobe
from crabpgm.radio.links import Links
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import kernel


@kernel
def count_in_lobes(links: Links, beams: Floats) -> Ints:
    """For each `gnb × slots + slot`, the zones in range whose bearing is in its main lobe."""
    counts = np.zeros(beams.shape[0] * beams.shape[1], np.int64)
    for gnb in range(len(beams)):
        for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
            strongest = links.path_start[link]
            cos, sin = links.departure[0, strongest], links.departure[1, strongest]
            for slot in range(beams.shape[1]):
                counts[gnb * beams.shape[1] + slot] += in_main_lobe(beams[gnb, slot], cos, sin)
    return counts
