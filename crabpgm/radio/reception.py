"""Kernels that find each zone's serving beams and its SINR.

A beam is named here by `gnb × rf_chains + rf_chain`. Powers are in units of the noise power.
A row of `pointing` is where a vehicle's array faces: the cosine and sine of its azimuth and, in
three dimensions, of its elevation.
"""

import math

import numpy as np

from crabpgm.radio.antenna import (
    BACK_LOBE,
    EDGE_SLACK,
    ELEMENTS,
    NORMAL_COS,
    NORMAL_SIN,
    OFFSET,
    OFFSET_ACROSS,
    OFFSET_UP,
    TILT_COS,
    TILT_SIN,
    array_factor,
    array_gain,
    in_main_lobe,
    off_axis,
    off_axis_in_space,
)
from crabpgm.radio.links import Links
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import inline, kernel

UNSERVED = -1
TIE_RATIO = 1 + 1e-11
"""Beams whose powers are within this ratio are tied, and the first in the file serves."""


@inline
def _beam_power(beams: Floats, power: float) -> float:
    """Return the power of each of a gNB's beams: `power`, split equally among the active ones."""
    active = 0
    for rf_chain in range(len(beams)):
        active += beams[rf_chain, ELEMENTS] > 0
    return power / max(active, 1)


@inline
def _association_gain(links: Links, link: int, beam: Floats) -> float:
    """Return the gain by which association ranks a beam on a link, or 0 outside its main lobe.

    It is the sum over paths of path gain × transmit gain, with no receive gain.
    """
    gain, strongest = 0.0, links.path_start[link]
    if not in_main_lobe(beam, links.departure[0, strongest], links.departure[1, strongest]):
        return gain
    for path in range(strongest, links.path_start[link + 1]):
        cos, sin = links.departure[0, path], links.departure[1, path]
        across, ahead = off_axis(beam[NORMAL_COS], beam[NORMAL_SIN], cos, sin)
        u = across - beam[OFFSET]
        amplitude = links.amplitude[path]
        path_gain = amplitude.real**2 + amplitude.imag**2
        if links.departure_elevation.size:
            cos, sin = links.departure_elevation[0, path], links.departure_elevation[1, path]
            across, up, ahead = off_axis_in_space(
                across, ahead, beam[TILT_COS], beam[TILT_SIN], cos, sin
            )
            u, v = across - beam[OFFSET_ACROSS], up - beam[OFFSET_UP]
            path_gain *= array_gain(beam[ELEMENTS], v, 1.0) / beam[ELEMENTS] ** 2
        gain += path_gain * array_gain(beam[ELEMENTS], u, ahead)
    return gain


@kernel
def associate(
    links: Links, beams: Floats, serving: Ints, strength: Floats, pointing: Floats
) -> None:
    """Fill `serving` (zones, comp_gnbs), strongest first and one beam per gNB at most.

    `strength`, of that shape and zero at first, gets each server's gain before the vehicle's own.
    `pointing` (zones, 4) gets the direction of each vehicle's array: at its strongest server.
    """
    rf_chains, comp = beams.shape[1], serving.shape[1]
    for gnb in range(len(beams)):
        share = _beam_power(beams[gnb], 1.0)
        for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
            # Find this gNB's strongest beam on the link.
            best, best_chain = 0.0, 0
            for rf_chain in range(rf_chains):
                if beams[gnb, rf_chain, ELEMENTS] > 0:
                    received = share * _association_gain(links, link, beams[gnb, rf_chain])
                    if received > best * TIE_RATIO:
                        best, best_chain = received, rf_chain
            # Insert it into the zone's servers, which are sorted by strength.
            zone, rank = links.zone[link], comp
            while rank > 0 and best > strength[zone, rank - 1] * TIE_RATIO:
                rank -= 1
                if rank + 1 < comp:
                    strength[zone, rank + 1] = strength[zone, rank]
                    serving[zone, rank + 1] = serving[zone, rank]
            if rank < comp:
                strength[zone, rank] = best
                serving[zone, rank] = gnb * rf_chains + best_chain
            # The vehicle turns to its strongest server.
            if rank == 0:
                for part in range(2):
                    strongest = links.path_start[link]
                    pointing[zone, part] = links.arrival[part, strongest]
                    if links.arrival_elevation.size:
                        pointing[zone, 2 + part] = links.arrival_elevation[part, strongest]


@kernel
def _apply_array_factor(
    sin_of: Floats, cos_of: Floats, elements: float, coherent: bool, given: Floats, out: Floats
) -> None:
    """Multiply paths (real parts over imaginary parts) by F, with u and cos(φ − ψ) as given.

    Paths that are not coherent are powers, in the first row, and are multiplied by |F|².
    """
    real, imag, out_real, out_imag = given[0], given[1], out[0], out[1]
    if not coherent:
        for path in range(len(sin_of)):
            cos, sin = array_factor(elements, sin_of[path])
            lobe = BACK_LOBE if cos_of[path] < -EDGE_SLACK else 1.0
            out_real[path] = real[path] * lobe * (cos * cos + sin * sin)
        return
    for path in range(len(sin_of)):
        cos, sin = array_factor(elements, sin_of[path])
        lobe = math.sqrt(BACK_LOBE) if cos_of[path] < -EDGE_SLACK else 1.0
        given_real, given_imag = lobe * real[path], lobe * imag[path]
        out_real[path] = given_real * cos - given_imag * sin
        out_imag[path] = given_real * sin + given_imag * cos


@kernel
def _apply_vertical_factor(v: Floats, elements: float, coherent: bool, given: Floats) -> Floats:
    """Return the paths multiplied by F(v) / N, the array's response along its height."""
    out = np.empty(given.shape)
    _apply_array_factor(v, np.ones(len(v)), elements, coherent, given, out)
    scale = 1 / elements if coherent else 1 / (elements * elements)
    for path in range(len(v)):
        out[0, path] *= scale
        out[1, path] = out[1, path] * scale if coherent else 0.0
    return out


@inline
def _link_gain(paths: Floats, first: int, last: int, coherent: bool) -> float:
    """Return the power gain of paths `first:last`, added with their phases if `coherent`."""
    real, imag = 0.0, 0.0
    for path in range(np.uint64(first), np.uint64(last)):
        real += paths[0, path]
        imag += paths[1, path]
    return real * real + imag * imag if coherent else real


@kernel
def apply_receive_array(links: Links, gnb: int, pointing: Floats, elements: float) -> Floats:
    """Return a gNB's paths multiplied by the response of each vehicle's array.

    The result has real parts over imaginary parts, or powers in its first row if not coherent.
    """
    first = links.path_start[links.gnb_start[gnb]]
    count = links.path_start[links.gnb_start[gnb + 1]] - first
    across, ahead = np.empty(count), np.empty(count)
    paths, received_paths = np.empty((2, count)), np.empty((2, count))
    for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
        facing_cos, facing_sin = pointing[links.zone[link], 0], pointing[links.zone[link], 1]
        for path in range(links.path_start[link], links.path_start[link + 1]):
            cos, sin, at = links.arrival[0, path], links.arrival[1, path], path - first
            across[at], ahead[at] = off_axis(facing_cos, facing_sin, cos, sin)
            real, imag = links.amplitude[path].real, links.amplitude[path].imag
            paths[0, at] = real if links.coherent else real * real + imag * imag
            paths[1, at] = imag
    if links.arrival_elevation.size:
        up = np.empty(count)
        for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
            tilt_cos, tilt_sin = pointing[links.zone[link], 2], pointing[links.zone[link], 3]
            for path in range(links.path_start[link], links.path_start[link + 1]):
                cos, sin = links.arrival_elevation[0, path], links.arrival_elevation[1, path]
                at = path - first
                across[at], up[at], ahead[at] = off_axis_in_space(
                    across[at], ahead[at], tilt_cos, tilt_sin, cos, sin
                )
        paths = _apply_vertical_factor(up, elements, links.coherent, paths)
    _apply_array_factor(across, ahead, elements, links.coherent, paths, received_paths)
    return received_paths


@kernel
def _apply_tilt(
    links: Links, first: int, beam: Floats, u: Floats, ahead: Floats, received_paths: Floats
) -> Floats:
    """Apply a beam's vertical array factor to paths, and update `u` and `ahead` for elevation."""
    cos, sin = links.departure_elevation[0, first:], links.departure_elevation[1, first:]
    v = np.empty(len(u))
    for path in range(len(u)):
        across, up, ahead[path] = off_axis_in_space(
            beam[OFFSET] - u[path],
            ahead[path],
            beam[TILT_COS],
            beam[TILT_SIN],
            cos[path],
            sin[path],
        )
        u[path], v[path] = beam[OFFSET_ACROSS] - across, beam[OFFSET_UP] - up
    return _apply_vertical_factor(v, beam[ELEMENTS], links.coherent, received_paths)


@kernel
def accumulate_powers(
    links: Links,
    beams: Floats,
    power: float,
    vehicle_elements: float,
    serving: Ints,
    pointing: Floats,
    amplitude: Floats,
    interference: Floats,
) -> None:
    """Add what every beam in range delivers to each zone's `amplitude` or `interference`."""
    rf_chains = beams.shape[1]
    for gnb in range(len(beams)):
        # The vehicles' arrays treat all of a gNB's beams alike, so apply them once.
        received_paths = apply_receive_array(links, gnb, pointing, vehicle_elements)
        first, count = links.path_start[links.gnb_start[gnb]], received_paths.shape[1]
        cos, sin = links.departure[0, first:], links.departure[1, first:]
        u, ahead, paths = np.empty(count), np.empty(count), np.zeros((2, count))
        beam_power = _beam_power(beams[gnb], power)
        for rf_chain in range(rf_chains):
            beam = beams[gnb, rf_chain]
            if beam[ELEMENTS] == 0:
                continue
            # Apply this beam's transmit array to every path.
            normal_cos, normal_sin, offset = beam[NORMAL_COS], beam[NORMAL_SIN], beam[OFFSET]
            for path in range(count):
                across, ahead[path] = off_axis(normal_cos, normal_sin, cos[path], sin[path])
                u[path] = offset - across
            given = received_paths
            if links.departure_elevation.size:
                given = _apply_tilt(links, first, beam, u, ahead, received_paths)
            _apply_array_factor(u, ahead, beam[ELEMENTS], links.coherent, given, paths)
            # Combine each link's paths, and count the power as signal or as interference.
            for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
                zone, serves = links.zone[link], False
                begin, end = links.path_start[link] - first, links.path_start[link + 1] - first
                received = beam_power * _link_gain(paths, begin, end, links.coherent)
                for rank in range(serving.shape[1]):
                    serves |= serving[zone, rank] == gnb * rf_chains + rf_chain
                if serves:
                    amplitude[zone] += math.sqrt(received)
                else:
                    interference[zone] += received
