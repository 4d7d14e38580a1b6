"""This module computes the power that a beam, or all of a gNB's beams, deliver over each link."""

import math
from typing import NamedTuple

from crabpgm.planning.incremental.link_tables import (
    BEAM_COS,
    BEAM_ELEMENTS,
    BEAM_HALF_SIN,
    BEAM_SIN,
    BEAM_TILT_COS,
    BEAM_TILT_SIN,
    COS,
    COUPLING,
    ENTRIES,
    ENTRY,
    FIRST_ENTRY,
    FIRST_PATH,
    FIRST_RX_GAIN,
    GAIN,
    PATHS,
    RISE_COS,
    RISE_SIN,
    SIN,
    ZONE,
    LinkTables,
)
from crabpgm.radio.antenna import BACK_LOBE, array_factor_lanes, array_phase_lanes, cos_turns_lanes
from crabpgm.radio.codebook import OFF
from crabpgm.support.arrays import Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import (
    LANES,
    Lanes,
    lane_numbers,
    lane_sum,
    load,
    magnitude,
    splat,
    store,
    where,
)

# The rows of a beam's *field*, which has a column for each path of its gNB: the array's response,
# real part and imaginary, and the path's power before the vehicle's gain. Where paths are not
# coherent, the first holds the power gain.
REAL, IMAGINARY, POWER = range(3)
FIELD_ROWS = 3

_EDGE_SLACK = 2e-7


class Steering(NamedTuple):
    """How an array is steered in azimuth to form one beam; see `radio.antenna` for the geometry."""

    normal_cos: float
    normal_sin: float
    offset: float
    half_sin: float
    elements: float
    """The elements along one side of the array, or 0 if no panel faces the beam."""


@lean_inline
def _has_panels(tables: LinkTables, gnb: int) -> bool:
    return tables.panels.shape[1] > 0 and not math.isnan(tables.panels[gnb, 0, 0])


@lean_inline
def steer(tables: LinkTables, gnb: int, beam: int) -> Steering:
    """Return the steering with which a gNB forms a beam, on its nearest panel if it has panels."""
    cos, sin = tables.beams[beam, BEAM_COS], tables.beams[beam, BEAM_SIN]
    normal_cos, normal_sin, elements = cos, sin, tables.beams[beam, BEAM_ELEMENTS]
    if _has_panels(tables, gnb):
        best = 0.0
        for panel in range(tables.panels.shape[1]):
            panel_cos, panel_sin = tables.panels[gnb, panel, 0], tables.panels[gnb, panel, 1]
            facing = cos * panel_cos + sin * panel_sin
            if facing > best + 1e-10:
                best, normal_cos, normal_sin = facing, panel_cos, panel_sin
        if best == 0:
            elements = 0.0
    offset = sin * normal_cos - cos * normal_sin
    return Steering(normal_cos, normal_sin, offset, tables.beams[beam, BEAM_HALF_SIN], elements)


@lean_inline
def beam_powers(rays: Singles, at: int, steering: Steering) -> tuple[Lanes, Lanes]:
    """Return the SNR that an untilted beam at full power gives one SIMD vector of single-path
    links.

    The second result is the same SNR inside the beam's main lobe, and 0 outside it.
    """
    cos, sin = load(rays, COS, at), load(rays, SIN, at)
    u = sin * steering.normal_cos - cos * steering.normal_sin - steering.offset
    ahead = cos * steering.normal_cos + sin * steering.normal_sin >= -_EDGE_SLACK
    ratio = array_factor_lanes(u, steering.elements)
    power = load(rays, GAIN, at) * ratio * ratio
    inside = ahead & (magnitude(u) <= steering.half_sin + _EDGE_SLACK)
    return where(ahead, power, power * BACK_LOBE), where(inside, power, 0.0)


@lean_helper
def compute_path_fields(tables: LinkTables, gnb: int, beam: int, fields: Singles, row: int) -> None:
    """Write a beam's response on each path of its gNB, at full power, to `fields` from `row` on."""
    steering, paths = steer(tables, gnb, beam), tables.paths
    tilt_cos, tilt_sin = tables.beams[beam, BEAM_TILT_COS], tables.beams[beam, BEAM_TILT_SIN]
    lean_cos, lean_sin, offset_up = tilt_cos, tilt_sin, 0.0
    if _has_panels(tables, gnb):
        lean_cos, lean_sin, offset_up = 1.0, 0.0, tilt_sin
    first, last = tables.gnb_path_start[gnb], tables.gnb_path_start[gnb + 1]
    for at in range(first, last, LANES):
        cos, sin = load(paths, COS, at), load(paths, SIN, at)
        across = sin * steering.normal_cos - cos * steering.normal_sin
        ahead = cos * steering.normal_cos + sin * steering.normal_sin
        size, v = splat(1.0), splat(0.0)
        if len(paths) > RISE_COS:
            cos, sin = load(paths, RISE_COS, at), load(paths, RISE_SIN, at)
            across, horizontal = cos * across, cos * ahead
            v = offset_up - (sin * lean_cos - horizontal * lean_sin)
            ahead = horizontal * lean_cos + sin * lean_sin
            size = array_factor_lanes(v, steering.elements) * (1 / steering.elements)
        u = tilt_cos * steering.offset - across
        size = size * array_factor_lanes(u, steering.elements)
        size = where(ahead >= -_EDGE_SLACK, size, size * math.sqrt(BACK_LOBE))
        store(fields, row + POWER, at - first, load(paths, GAIN, at) * size * size)
        if len(tables.rx_gains) > IMAGINARY:
            turns = array_phase_lanes(u, steering.elements) + array_phase_lanes(
                v, steering.elements
            )
            store(fields, row + REAL, at - first, size * cos_turns_lanes(turns))
            store(fields, row + IMAGINARY, at - first, size * cos_turns_lanes(turns - 0.25))
        else:
            store(fields, row + REAL, at - first, size * size)


@lean_inline
def association_power(
    tables: LinkTables, gnb: int, link: int, steering: Steering, fields: Singles, row: int
) -> float:
    """Return the power by which a beam competes to serve a link's zone, or 0 outside its main lobe.

    It is summed over the link's paths from the beam's `fields`, without the vehicle's beamforming.
    """
    cos, sin, total = tables.rays[COS, link], tables.rays[SIN, link], splat(0.0)
    u = sin * steering.normal_cos - cos * steering.normal_sin - steering.offset
    if (
        min(steering.half_sin - abs(u), cos * steering.normal_cos + sin * steering.normal_sin)
        < -_EDGE_SLACK
    ):
        return 0.0
    first = tables.links[link, FIRST_PATH] - tables.gnb_path_start[gnb]
    count = tables.links[link, PATHS]
    for at in range(0, count, LANES):
        power = load(fields, row + POWER, first + at)
        total = total + where(lane_numbers() < count - at, power, 0.0)
    return float(lane_sum(total))


@lean_inline
def received_power(
    tables: LinkTables, gnb: int, link: int, facing: int, fields: Singles, row: int
) -> float:
    """Return a beam's SNR over a multipath link, when the vehicle faces its zone's
    `facing`th link.
    """
    first = tables.links[link, FIRST_PATH] - tables.gnb_path_start[gnb]
    count = tables.links[link, PATHS]
    rx_gains = tables.links[link, FIRST_RX_GAIN] + facing * count
    real, imaginary, coherent = splat(0.0), splat(0.0), len(tables.rx_gains) > IMAGINARY
    for at in range(0, count, LANES):
        counted = lane_numbers() < count - at
        a, c = load(fields, row + REAL, first + at), load(tables.rx_gains, REAL, rx_gains + at)
        real = real + where(counted, a * c, 0.0)
        if coherent:
            b = load(fields, row + IMAGINARY, first + at)
            d = load(tables.rx_gains, IMAGINARY, rx_gains + at)
            real = real - where(counted, b * d, 0.0)
            imaginary = imaginary + where(counted, a * d + b * c, 0.0)
    total = float(lane_sum(real))
    return total**2 + float(lane_sum(imaginary)) ** 2 if coherent else total


# The rows of a gNB's *link powers*: the power of all its beams, that of the strongest beam whose
# main lobe holds the zone, and that beam's RF chain. With several paths, `SIGNAL` is association
# power, and `TOTAL` adds the power of the other beams at a vehicle that faces the link.
TOTAL, SIGNAL, RF_CHAIN = range(3)
POWER_ROWS = 3

# The rows of `SearchState.received`: the power of the beam on `RF_CHAIN`, and that of the rest.
SERVING_BEAM, OTHER_BEAMS = range(2)


@lean_inline
def _power_share(beams: Ints) -> float:
    """Return the share of a gNB's transmit power that each of its active beams gets."""
    active = 0
    for rf_chain in range(len(beams)):
        active += beams[rf_chain] != OFF
    return 1 / max(active, 1)


@lean_inline
def field_row(rf_chain: int) -> int:
    """Return the first row of the scratch table that holds the path fields of an RF
    chain's beam.
    """
    return POWER_ROWS + FIELD_ROWS * rf_chain


@lean_helper
def compute_link_powers(
    tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, out: Singles, row: int, column: int
) -> None:
    """Write the `TOTAL`, `SIGNAL` and `RF_CHAIN` rows that a gNB's beams give its links.

    They go to `out`, with their top left corner at `row` and `column`.
    """
    first, count = tables.gnb_start[gnb], tables.gnb_start[gnb + 1] - tables.gnb_start[gnb]
    share = _power_share(beams)
    for at in range(0, count, LANES):
        total, signal, strongest = splat(0.0), splat(0.0), splat(0.0)
        for rf_chain in range(len(beams) * tables.is_simple):
            if beams[rf_chain] != OFF:
                power, lobe = beam_powers(
                    tables.rays, first + at, steer(tables, gnb, beams[rf_chain])
                )
                stronger = lobe > signal
                total = total + power
                signal, strongest = (
                    where(stronger, lobe, signal),
                    where(stronger, rf_chain, strongest),
                )
        store(out, row + TOTAL, column + at, total * share)
        store(out, row + SIGNAL, column + at, signal * share)
        store(out, row + RF_CHAIN, column + at, strongest)
    if not tables.is_simple:
        _link_powers_multipath(tables, gnb, beams, scratch, out, row, column)


@lean_inline
def _link_powers_multipath(
    tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, out: Singles, row: int, column: int
) -> None:
    """Do the work of `compute_link_powers` for multipath links. The rows of `out` must be zero."""
    first, last, share = tables.gnb_start[gnb], tables.gnb_start[gnb + 1], _power_share(beams)
    total, signal = out[row + TOTAL, column:], out[row + SIGNAL, column:]
    strongest = out[row + RF_CHAIN, column:]
    for rf_chain in range(len(beams)):
        if beams[rf_chain] != OFF:
            compute_path_fields(tables, gnb, beams[rf_chain], scratch, field_row(rf_chain))
            steering = steer(tables, gnb, beams[rf_chain])
            for link in range(first, last):
                strength = share * association_power(
                    tables, gnb, link, steering, scratch, field_row(rf_chain)
                )
                if strength > signal[link - first]:
                    signal[link - first], strongest[link - first] = strength, rf_chain
    for link in range(first, last):
        zone, at = tables.links[link, ZONE], link - first
        if zone >= 0:
            serving = int(strongest[at]) if signal[at] > 0 else -1
            facing = tables.links[link, ENTRY] - tables.zones[zone, FIRST_ENTRY]
            others = _interference_from_beams(tables, gnb, link, facing, beams, serving, scratch)
            total[at] = signal[at] + share * others


@lean_inline
def _interference_from_beams(
    tables: LinkTables,
    gnb: int,
    link: int,
    facing: int,
    beams: Ints,
    excluded: int,
    scratch: Singles,
) -> float:
    """Return the summed SNR over a link of all a gNB's beams but that on RF chain `excluded`."""
    total = 0.0
    for rf_chain in range(len(beams)):
        if beams[rf_chain] != OFF and rf_chain != excluded:
            total += received_power(tables, gnb, link, facing, scratch, field_row(rf_chain))
    return total


@lean_helper
def store_received_powers(
    tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, received: Singles
) -> None:
    """Write a gNB's part of `SearchState.received`, for every link that its zones may face.

    `compute_link_powers` must have left the fields of the same beams in `scratch`.
    """
    first, share = tables.gnb_start[gnb], _power_share(beams)
    for link in range(first, tables.gnb_start[gnb + 1]):
        zone = tables.links[link, ZONE]
        if zone < 0:
            continue
        entry = tables.zones[zone, FIRST_ENTRY]
        rf_chain = int(scratch[RF_CHAIN, link - first]) if scratch[SIGNAL, link - first] > 0 else -1
        for facing in range(tables.zones[zone, ENTRIES]):
            at = tables.links[tables.entry_link[entry + facing], COUPLING]
            at += tables.links[link, ENTRY] - entry
            received[SERVING_BEAM, at] = 0.0
            if rf_chain >= 0:
                power = received_power(tables, gnb, link, facing, scratch, field_row(rf_chain))
                received[SERVING_BEAM, at] = share * power
            received[OTHER_BEAMS, at] = share * _interference_from_beams(
                tables, gnb, link, facing, beams, rf_chain, scratch
            )
