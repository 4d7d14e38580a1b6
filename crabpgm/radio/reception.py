"""Kernels that find each zone's serving beams, signal and interference, in plans and schedules.

A beam is named here by `gnb × rf_chains + rf_chain`. Powers are in units of the noise power.
A row of `pointing` is where a vehicle's array faces: the cosine and sine of its azimuth and, in
three dimensions, of its elevation. It is zero for a vehicle with no server, which receives nothing.
`elements` is N, the side of a square array, and `floor` is `RadioSettings.sidelobe_floor`.
"""

import math
from typing import NamedTuple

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
    realised_gain,
)
from crabpgm.radio.links import Links
from crabpgm.radio.settings import RadioSettings
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import inline, kernel

UNSERVED = -1
TIE_RATIO = 1 + 1e-11
"""Beams whose powers are within this ratio are tied, and the first in the file serves."""


class LinkBudget(NamedTuple):
    """The radio settings that the kernels need to turn a path's gain into a received power."""

    power: float
    """A gNB's transmit power over the noise."""
    vehicle_elements: float
    sidelobe_floor: float

    @classmethod
    def of(cls, radio: RadioSettings) -> "LinkBudget":
        """Return the link budget of a network's radio settings."""
        return cls(radio.power_over_noise, float(radio.vehicle_array), radio.sidelobe_floor)


@inline
def _power_share(beams: Floats) -> float:
    """Return the share of a gNB's power that each of its active beams gets."""
    active = 0
    for rf_chain in range(len(beams)):
        active += beams[rf_chain, ELEMENTS] > 0
    return 1 / max(active, 1)


@inline
def _association_gain(links: Links, link: int, beam: Floats, floor: float) -> float:
    """Return the gain by which association ranks a beam on a link, or 0 outside its main lobe.

    It is the sum over paths of path gain × transmit gain, with no receive gain. `beam` is a
    steering row, and `floor` the side-lobe floor.
    """
    gain, strongest = 0.0, links.path_start[link]
    if not in_main_lobe(beam, links.departure[0, strongest], links.departure[1, strongest]):
        return gain
    for path in range(strongest, links.path_start[link + 1]):
        cos, sin = links.departure[0, path], links.departure[1, path]
        across, ahead = off_axis(beam[NORMAL_COS], beam[NORMAL_SIN], cos, sin)
        u, vertical = across - beam[OFFSET], 1.0
        amplitude = links.amplitude[path]
        path_gain = amplitude.real**2 + amplitude.imag**2
        if links.departure_elevation.size:
            cos, sin = links.departure_elevation[0, path], links.departure_elevation[1, path]
            across, up, ahead = off_axis_in_space(
                across, ahead, beam[TILT_COS], beam[TILT_SIN], cos, sin
            )
            u, v = across - beam[OFFSET_ACROSS], up - beam[OFFSET_UP]
            vertical = array_gain(beam[ELEMENTS], v, 1.0, 0.0) / beam[ELEMENTS] ** 2
        ideal = vertical * array_gain(beam[ELEMENTS], u, 1.0, 0.0)
        gain += path_gain * realised_gain(ideal, beam[ELEMENTS], ahead, floor)
    return gain


@kernel
def associate(
    links: Links, beams: Floats, floor: float, serving: Ints, strength: Floats, pointing: Floats
) -> None:
    """Associate each zone with the strongest held beams whose main lobes cover it.

    `serving` (zones, comp_gnbs) gets those beams, strongest first and one per gNB at most.
    `strength`, of that shape and zero at first, gets their gains without the receive gain.
    `pointing` (zones, 4) gets the direction of each vehicle's array: at its strongest server.
    `beams` holds each gNB's steering rows, and `floor` is the side-lobe floor.
    """
    rf_chains, comp = beams.shape[1], serving.shape[1]
    for gnb in range(len(beams)):
        share = _power_share(beams[gnb])
        for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
            # Find this gNB's strongest beam on the link.
            best, best_chain = 0.0, 0
            for rf_chain in range(rf_chains):
                if beams[gnb, rf_chain, ELEMENTS] > 0:
                    received = share * _association_gain(links, link, beams[gnb, rf_chain], floor)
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
def _array_response(
    u: Floats, v: Floats, ahead: Floats, elements: float, floor: float, coherent: bool, out: Floats
) -> None:
    """Write an array's response towards each direction (u, v) into a column of `out`.

    The response is a complex amplitude, real part over imaginary part, if `coherent`, and otherwise
    a power gain in the first row. `v` is empty in the plane. The array has `elements` on a side and
    the side-lobe `floor`. `ahead` is negative for a direction behind it.
    """
    real, imag = out[0], out[1]
    # Power gains in the plane are the common case, and take a single pass.
    if not coherent and not len(v):
        for path in range(len(u)):
            real[path] = array_gain(elements, u[path], ahead[path], floor)
        return
    for path in range(len(u)):
        real[path], imag[path] = array_factor(elements, u[path])
    for path in range(len(v)):
        x, y = array_factor(elements, v[path])
        real[path], imag[path] = (
            (real[path] * x - imag[path] * y) / elements,
            (real[path] * y + imag[path] * x) / elements,
        )
    if not coherent:
        for path in range(len(u)):
            ideal = real[path] * real[path] + imag[path] * imag[path]
            real[path] = realised_gain(ideal, elements, ahead[path], floor)
        return
    # The back lobe and the floor change the magnitude alone. With no floor, that needs no root.
    if floor == 0:
        for path in range(len(u)):
            scale = math.sqrt(BACK_LOBE) if ahead[path] < -EDGE_SLACK else 1.0
            real[path], imag[path] = scale * real[path], scale * imag[path]
        return
    # The offset gives a perfect null a phase.
    for path in range(len(u)):
        x, y = real[path] + 1e-100, imag[path]
        ideal = x * x + y * y
        scale = math.sqrt(realised_gain(ideal, elements, ahead[path], floor) / ideal)
        real[path], imag[path] = scale * x, scale * y


@kernel
def receive_response(
    links: Links, picked: Ints, pointing: Floats, elements: float, floor: float
) -> Floats:
    """Return the paths of the picked links, each multiplied by the response of a vehicle's array.

    The vehicle of `picked[i]` faces as `pointing[i]`. The result has a column for each path, link
    after link: real part over imaginary part, or the power in its first row if not coherent. The
    array has `elements` on a side, and the side-lobe `floor`.
    """
    path_start, count, spatial = links.path_start, 0, links.arrival_elevation.size > 0
    for link in picked:
        count += path_start[link + 1] - path_start[link]
    u, v, ahead = np.empty(count), np.empty(count if spatial else 0), np.empty(count)
    out, at = np.empty((2, count)), np.uint64(0)
    # Find each path's direction as the array sees it.
    for row in range(len(picked)):
        facing_cos, facing_sin, link = pointing[row, 0], pointing[row, 1], picked[row]
        for path in range(np.uint64(path_start[link]), np.uint64(path_start[link + 1])):
            cos, sin = links.arrival[0, path], links.arrival[1, path]
            u[at], ahead[at] = off_axis(facing_cos, facing_sin, cos, sin)
            if spatial:
                cos, sin = links.arrival_elevation[0, path], links.arrival_elevation[1, path]
                u[at], v[at], ahead[at] = off_axis_in_space(
                    u[at], ahead[at], pointing[row, 2], pointing[row, 3], cos, sin
                )
            at += np.uint64(1)
    _array_response(u, v, ahead, elements, floor, links.coherent, out)
    # Multiply the response by the path's own amplitude or power.
    at = np.uint64(0)
    for link in picked:
        for path in range(np.uint64(path_start[link]), np.uint64(path_start[link + 1])):
            x, y = links.amplitude[path].real, links.amplitude[path].imag
            if links.coherent:
                real, imag = out[0, at], out[1, at]
                out[0, at], out[1, at] = real * x - imag * y, real * y + imag * x
            else:
                out[0, at] *= x * x + y * y
            at += np.uint64(1)
    return out


@inline
def _departures_off_beam(
    links: Links, first: int, beam: Floats, u: Floats, v: Floats, ahead: Floats
) -> None:
    """Write the direction (u, v) in which each path from `first` on leaves a beam's array.

    The signs are reversed, because the transmit response is the conjugate of the array factor.
    `ahead` gets each path's component along the array's normal.
    """
    cos, sin = links.departure[0, first:], links.departure[1, first:]
    normal_cos, normal_sin, offset = beam[NORMAL_COS], beam[NORMAL_SIN], beam[OFFSET]
    for path in range(len(u)):
        across, ahead[path] = off_axis(normal_cos, normal_sin, cos[path], sin[path])
        u[path] = offset - across
    cos, sin = links.departure_elevation[0, first:], links.departure_elevation[1, first:]
    for path in range(len(v)):
        across, up, ahead[path] = off_axis_in_space(
            offset - u[path], ahead[path], beam[TILT_COS], beam[TILT_SIN], cos[path], sin[path]
        )
        u[path], v[path] = beam[OFFSET_ACROSS] - across, beam[OFFSET_UP] - up


@inline
def _link_gain(
    sent: Floats, sent_at: int, received: Floats, received_at: int, paths: int, coherent: bool
) -> float:
    """Return a link's power gain: the sum over its paths of transmit × receive response.

    Amplitudes add if `coherent`, and otherwise powers. Unsigned indices compile to faster loops.
    The link's `paths` columns begin at `sent_at` in the transmit responses `sent`, and at
    `received_at` in `received`.
    """
    real, imag, one, other = 0.0, 0.0, np.uint64(sent_at), np.uint64(received_at)
    if not coherent:
        for path in range(np.uint64(paths)):
            real += sent[0, one + path] * received[0, other + path]
        return real
    for path in range(np.uint64(paths)):
        x, y = sent[0, one + path], sent[1, one + path]
        gain_x, gain_y = received[0, other + path], received[1, other + path]
        real += x * gain_x - y * gain_y
        imag += x * gain_y + y * gain_x
    return real * real + imag * imag


@kernel
def link_coupling(
    links: Links, gnb: int, beams: Floats, via: Ints, pointing: Floats, budget: LinkBudget
) -> Floats:
    """Return the power that each of a gNB's `beams`, at full power, delivers over each link `via`.

    The vehicle of `via[i]` faces as `pointing[i]`, and the shape is (links, beams). `via` must be
    links of this gNB, and may repeat. The scores of plans and schedules all come from here.
    """
    power, vehicle_elements, floor = budget
    # A vehicle's array treats all of the gNB's beams alike, so apply it once.
    received = receive_response(links, via, pointing, vehicle_elements, floor)
    path_start, first_link = links.path_start, links.gnb_start[gnb]
    first = path_start[first_link]
    count = path_start[links.gnb_start[gnb + 1]] - first
    u, ahead, sent = np.empty(count), np.empty(count), np.empty((2, count))
    v = np.empty(count if links.departure_elevation.size else 0)
    coupling = np.zeros((len(via), len(beams)))
    for column in range(len(beams)):
        elements = beams[column, ELEMENTS]
        if elements == 0:
            continue
        # Find the beam's response along every path of the gNB.
        _departures_off_beam(links, first, beams[column], u, v, ahead)
        _array_response(u, v, ahead, elements, floor, links.coherent, sent)
        # Combine the two responses along each link's paths. One path a link needs no inner loop.
        if count == links.gnb_start[gnb + 1] - first_link and not links.coherent:
            for row in range(len(via)):
                gain = sent[0, np.uint64(via[row] - first_link)] * received[0, row]
                coupling[row, column] = power * gain
            continue
        at = 0
        for row in range(len(via)):
            begin, end = path_start[np.uint64(via[row])], path_start[np.uint64(via[row] + 1)]
            gain = _link_gain(sent, begin - first, received, at, end - begin, links.coherent)
            coupling[row, column] = power * gain
            at += end - begin
    return coupling


@kernel
def own_beam_snr(links: Links, beams: Floats, pointing: Floats, budget: LinkBudget) -> Floats:
    """Return the SNR of each link under its own row of `beams`, all of one width, at full power.

    A row of `beams` is a steering row, and a row of `pointing` is where the link's vehicle faces.
    """
    power, vehicle_elements, floor = budget
    received = receive_response(links, np.arange(len(beams)), pointing, vehicle_elements, floor)
    path_start, count = links.path_start, len(links.amplitude)
    u, ahead, sent = np.empty(count), np.empty(count), np.empty((2, count))
    v, elements = np.empty(count if links.departure_elevation.size else 0), 0.0
    for link in range(len(beams)):
        begin, end = path_start[link], path_start[link + 1]
        _departures_off_beam(
            links, begin, beams[link], u[begin:end], v[begin:end], ahead[begin:end]
        )
        elements = max(elements, beams[link, ELEMENTS])
    _array_response(u, v, ahead, elements, floor, links.coherent, sent)
    snr = np.empty(len(beams))
    for link in range(len(beams)):
        begin, end = path_start[link], path_start[link + 1]
        gain = _link_gain(sent, begin, received, begin, end - begin, links.coherent)
        snr[link] = power * gain if beams[link, ELEMENTS] > 0 else 0.0
    return snr


@kernel
def _listening_links(links: Links, gnb: int, pointing: Floats) -> tuple[Ints, Floats]:
    """Return a gNB's links to the zones that face some server, and those zones' `pointing` rows."""
    first, last = links.gnb_start[gnb], links.gnb_start[gnb + 1]
    via, rows, count = np.empty(last - first, np.int64), np.empty((last - first, 4)), 0
    for link in range(first, last):
        zone = links.zone[link]
        if pointing[zone, 0] != 0 or pointing[zone, 1] != 0:
            via[count] = link
            for part in range(4):
                rows[count, part] = pointing[zone, part]
            count += 1
    return via[:count], rows[:count]


@kernel
def accumulate_powers(
    links: Links,
    beams: Floats,
    budget: LinkBudget,
    serving: Ints,
    pointing: Floats,
    amplitude: Floats,
    interference: Floats,
) -> None:
    """Add what every held beam in range delivers to each zone's `amplitude` or `interference`.

    A beam listed in the zone's row of `serving` adds its amplitude, and any other its power.
    `pointing` is where each zone's vehicles face.
    """
    rf_chains = beams.shape[1]
    for gnb in range(len(beams)):
        via, facing = _listening_links(links, gnb, pointing)
        coupling = link_coupling(links, gnb, beams[gnb], via, facing, budget)
        share = _power_share(beams[gnb])
        for row in range(len(via)):
            zone = links.zone[via[row]]
            for rf_chain in range(rf_chains):
                received, serves = share * coupling[row, rf_chain], False
                for rank in range(serving.shape[1]):
                    serves |= serving[zone, rank] == gnb * rf_chains + rf_chain
                if serves:
                    amplitude[zone] += math.sqrt(received)
                else:
                    interference[zone] += received


@kernel
def accumulate_slot_powers(
    links: Links,
    beams: Floats,
    budget: LinkBudget,
    table: Ints,
    column: Ints,
    pointing: Floats,
    signal: Floats,
    interference: Floats,
    link_interference: Floats,
) -> None:
    """Find the `signal` and `interference` of each entry of a slot table, in flat arrays.

    `beams[gnb]` lists a gNB's tracking beams, and `column`, in the table's shape, says which of
    them serves each entry, or is negative. `link_interference` gets each link's total over slots.
    `pointing` is where each zone's vehicles face.
    """
    slots, gnbs, rf_chains = table.shape
    # Chain together the entries of each zone, and split each gNB's power in each slot.
    latest, earlier = np.full(len(pointing), -1), np.empty(table.size, np.int64)
    share = np.empty((gnbs, slots))
    for slot in range(slots):
        for gnb in range(gnbs):
            emitted = 0
            for rf_chain in range(rf_chains):
                if column[slot, gnb, rf_chain] >= 0:
                    zone, entry = (
                        table[slot, gnb, rf_chain],
                        (slot * gnbs + gnb) * rf_chains + rf_chain,
                    )
                    earlier[entry], latest[zone] = latest[zone], entry
                    emitted += 1
            share[gnb, slot] = 1 / max(emitted, 1)
    for gnb in range(gnbs):
        # A vehicle faces the same link in every slot, so one table of couplings serves them all.
        via, facing = _listening_links(links, gnb, pointing)
        coupling = link_coupling(links, gnb, beams[gnb], via, facing, budget)
        for row in range(len(via)):
            # In each slot that serves this zone, add what the gNB emits then.
            entry = latest[links.zone[via[row]]]
            while entry >= 0:
                slot, unwanted = entry // (gnbs * rf_chains), 0.0
                for rf_chain in range(rf_chains):
                    if column[slot, gnb, rf_chain] >= 0:
                        received = share[gnb, slot] * coupling[row, column[slot, gnb, rf_chain]]
                        if (slot * gnbs + gnb) * rf_chains + rf_chain == entry:
                            signal[entry] = received
                        else:
                            unwanted += received
                interference[entry] += unwanted
                link_interference[via[row]] += unwanted
                entry = earlier[entry]
