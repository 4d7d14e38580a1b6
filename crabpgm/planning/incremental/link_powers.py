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
    FACINGS,
    FIRST_ENTRY,
    FIRST_PATH,
    FIRST_RX_GAIN,
    GAIN,
    PATH_COLUMNS,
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
    load,
    magnitude,
    splat,
    square_root,
    store,
    where,
)
from crabpgm.support.jit.hints import optimise_for_size

# The rows of a gNB's *link powers*: the power of all its beams, that of the strongest beam whose
# main lobe holds the zone, and that beam's RF chain. With several paths, `SIGNAL` is the
# association power, and `TOTAL` adds the power of the other beams at a vehicle that faces the link.
TOTAL, SIGNAL, RF_CHAIN = range(3)
POWER_ROWS = 3

# The rows of `SearchState.received`: the power of the beam on `RF_CHAIN`, and that of the rest.
SERVING_BEAM, OTHER_BEAMS = range(2)

# A beam's *field* is the gNB array's response on each path: the real and imaginary parts or, if
# paths are not coherent, the power gain in the first row.
REAL, IMAGINARY = range(2)
FIELD_ROWS = 2

# The rows of the scratch table. After one gNB's link powers come one block's received powers, the
# receive gains that a view gathers, and from `FIELDS` on the field of each RF chain's beam.
BLOCK_RECEIVED, LEADER_RX_GAINS, FIELDS = 3, 5, 7

_EDGE_SLACK = 2e-7


class Steering(NamedTuple):
    """How an array is steered in azimuth to form one beam; see `radio.antenna` for the geometry."""

    normal_cos: float
    normal_sin: float
    offset: float
    half_sin: float
    elements: float
    """The elements along one side of the array, or 0 if no panel faces the beam."""
    least_gain: float
    """The side-lobe floor, as a power gain."""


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
    half_sin, least_gain = (
        tables.beams[beam, BEAM_HALF_SIN],
        tables.sidelobe_floor * elements * elements,
    )
    return Steering(normal_cos, normal_sin, offset, half_sin, elements, least_gain)


@lean_inline
def beam_powers(rays: Singles, at: int, steering: Steering) -> tuple[Lanes, Lanes]:
    """Return the SNR that an untilted beam at full power gives one vector of single-path links.

    The second result is the same SNR inside the beam's main lobe, and 0 outside it. The links are
    the SIMD vector of columns of `rays` that begins at `at`.
    """
    cos, sin = load(rays, COS, at), load(rays, SIN, at)
    u = sin * steering.normal_cos - cos * steering.normal_sin - steering.offset
    ahead = cos * steering.normal_cos + sin * steering.normal_sin >= -_EDGE_SLACK
    factor = array_factor_lanes(u, steering.elements)
    gain = factor * factor
    power = load(rays, GAIN, at) * where(gain > steering.least_gain, gain, steering.least_gain)
    inside = ahead & (magnitude(u) <= steering.half_sin + _EDGE_SLACK)
    return where(ahead, power, power * BACK_LOBE), where(inside, power, 0.0)


@lean_inline
def path_columns(tables: LinkTables, gnb: int, block: int) -> tuple[int, int]:
    """Return the first column, among its gNB's, and the column count of a block's paths.

    A block is one SIMD vector of links, and `block` is the index of its first.
    """
    first = tables.links[block, FIRST_PATH] - tables.links[tables.gnb_start[gnb], FIRST_PATH]
    return first, tables.links[block, PATH_COLUMNS]


@lean_inline
def compute_field(
    tables: LinkTables, gnb: int, block: int, beam: int, scratch: Singles, row: int
) -> Lanes:
    """Write a beam's field on one block's paths to `scratch`, and return its association powers.

    The field is the gNB array's response, and starts at `row`. A block is the SIMD vector of links
    from `block` on. A link's *association power*, by which beams compete to serve its zone, is the
    sum over its paths at full power without the vehicle's beamforming. It is 0 outside the main
    lobe.
    """
    steering, paths, total = steer(tables, gnb, beam), tables.paths, splat(0.0)
    # An array that faces its beam leans with the tilt, and a fixed panel stays upright.
    tilt_cos, tilt_sin = tables.beams[beam, BEAM_TILT_COS], tables.beams[beam, BEAM_TILT_SIN]
    lean_cos, lean_sin, offset_up = tilt_cos, tilt_sin, 0.0
    if _has_panels(tables, gnb):
        lean_cos, lean_sin, offset_up = 1.0, 0.0, tilt_sin
    first, (column, width) = tables.links[block, FIRST_PATH], path_columns(tables, gnb, block)
    for at in range(0, width, LANES):
        # Find each path's direction as the array sees it.
        cos, sin = load(paths, COS, first + at), load(paths, SIN, first + at)
        across = sin * steering.normal_cos - cos * steering.normal_sin
        ahead = cos * steering.normal_cos + sin * steering.normal_sin
        factor, v = splat(1.0), splat(0.0)
        if len(paths) > RISE_COS:
            cos, sin = load(paths, RISE_COS, first + at), load(paths, RISE_SIN, first + at)
            across, horizontal = cos * across, cos * ahead
            v = offset_up - (sin * lean_cos - horizontal * lean_sin)
            ahead = horizontal * lean_cos + sin * lean_sin
            factor = array_factor_lanes(v, steering.elements) * (1 / steering.elements)
        # Compute the power gain, with the side-lobe floor and then the back lobe.
        u = tilt_cos * steering.offset - across
        factor = factor * array_factor_lanes(u, steering.elements)
        gain = where(factor * factor > steering.least_gain, factor * factor, steering.least_gain)
        gain = where(ahead >= -_EDGE_SLACK, gain, gain * BACK_LOBE)
        total = total + load(paths, GAIN, first + at) * gain
        if len(tables.rx_gains) > IMAGINARY:
            turns = array_phase_lanes(u, steering.elements) + where(factor < 0.0, 0.5, 0.0)
            turns, size = turns + array_phase_lanes(v, steering.elements), square_root(gain)
            store(scratch, row + REAL, column + at, size * cos_turns_lanes(turns))
            store(scratch, row + IMAGINARY, column + at, size * cos_turns_lanes(turns - 0.25))
        else:
            store(scratch, row + REAL, column + at, gain)
    # Keep the links whose strongest path is in the main lobe.
    cos, sin = load(tables.rays, COS, block), load(tables.rays, SIN, block)
    u = sin * steering.normal_cos - cos * steering.normal_sin - steering.offset
    in_front = cos * steering.normal_cos + sin * steering.normal_sin >= -_EDGE_SLACK
    return where(in_front & (magnitude(u) <= steering.half_sin + _EDGE_SLACK), total, 0.0)


@lean_inline
def received_powers(
    fields: Singles,
    field_corner: tuple[int, int],
    rx_gains: Singles,
    rx_corner: tuple[int, int],
    width: int,
    coherent: bool,
) -> Lanes:
    """Return the SNR of each link of a block: a beam's field times the receive gains, over paths.

    Each corner is the row and column at which the block's `width` columns start in that table. A
    block is one SIMD vector of links. Their paths add as amplitudes if `coherent`, and otherwise as
    powers.
    """
    (row, column), (rx_row, rx_column) = field_corner, rx_corner
    real, imaginary = splat(0.0), splat(0.0)
    for at in range(0, width, LANES):
        a, c = load(fields, row + REAL, column + at), load(rx_gains, rx_row + REAL, rx_column + at)
        real = real + a * c
        if coherent:
            b = load(fields, row + IMAGINARY, column + at)
            d = load(rx_gains, rx_row + IMAGINARY, rx_column + at)
            real, imaginary = real - b * d, imaginary + a * d + b * c
    return real * real + imaginary * imaginary if coherent else real


@lean_inline
def _power_share(beams: Ints) -> float:
    """Return the share of a gNB's transmit power that each of its active beams gets."""
    active = 0
    for rf_chain in range(len(beams)):
        active += beams[rf_chain] != OFF
    return 1 / active if active else 1.0


@lean_helper
def compute_link_powers(
    tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, out: Singles, row: int, column: int
) -> None:
    """Write each link's total power, serving power and serving RF chain under a gNB's `beams`.

    They go to `out`, with their top left corner at `row` and `column`. With several paths, the
    beams' fields are left in `scratch`.
    """
    optimise_for_size()
    first, share = tables.gnb_start[gnb], _power_share(beams)
    for block in range(first, tables.gnb_start[gnb + 1], LANES):
        signal, strongest, serving, others = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
        for rf_chain in range(len(beams)):
            if beams[rf_chain] == OFF:
                continue
            if tables.is_simple:
                power, lobe = beam_powers(tables.rays, block, steer(tables, gnb, beams[rf_chain]))
            else:
                field = FIELDS + FIELD_ROWS * rf_chain
                lobe = compute_field(tables, gnb, block, beams[rf_chain], scratch, field)
                power = powers_when_facing(tables, gnb, block, scratch, field, 0)
            stronger = lobe > signal
            others = others + where(stronger, serving, power)
            serving, signal = where(stronger, power, serving), where(stronger, lobe, signal)
            strongest = where(stronger, rf_chain, strongest)
        at = column + block - first
        store(out, row + TOTAL, at, (signal + others) * share)
        store(out, row + SIGNAL, at, signal * share)
        store(out, row + RF_CHAIN, at, strongest)


@lean_inline
def powers_when_facing(
    tables: LinkTables, gnb: int, block: int, scratch: Singles, field: int, run: int
) -> Lanes:
    """Return a beam's SNRs on a block's links, with vehicles facing as in a run of `rx_gains`.

    A block is the SIMD vector of links from `block` on. In `run` 0 each vehicle faces this link,
    and in run k its zone's k-th link. The gNB array's response starts at row `field` of `scratch`.
    """
    (column, width), coherent = path_columns(tables, gnb, block), len(tables.rx_gains) > IMAGINARY
    rx_corner = 0, tables.links[block, FIRST_RX_GAIN] + run * width
    return received_powers(scratch, (field, column), tables.rx_gains, rx_corner, width, coherent)


@lean_helper
def store_received_powers(
    tables: LinkTables, gnb: int, beams: Ints, scratch: Singles, received: Singles
) -> None:
    """Write a gNB's part of `SearchState.received`, for every link that its zones may face.

    `compute_link_powers` must have left the link powers and fields of the same beams in `scratch`.
    """
    optimise_for_size()
    first, share, links = tables.gnb_start[gnb], _power_share(beams), tables.links
    for block in range(first, tables.gnb_start[gnb + 1], LANES):
        has_lobe = load(scratch, SIGNAL, block - first) > 0.0
        serving_chain = where(has_lobe, load(scratch, RF_CHAIN, block - first), -1.0)
        for facing in range(links[block, FACINGS]):
            # Split each link's power into that of its serving beam and that of the others.
            serving, others = splat(0.0), splat(0.0)
            for rf_chain in range(len(beams)):
                if beams[rf_chain] != OFF:
                    field = FIELDS + FIELD_ROWS * rf_chain
                    power = powers_when_facing(tables, gnb, block, scratch, field, 1 + facing)
                    serving = where(serving_chain != rf_chain, serving, power)
                    others = others + where(serving_chain != rf_chain, power, 0.0)
            store(scratch, BLOCK_RECEIVED + SERVING_BEAM, LANES * facing, serving * share)
            store(scratch, BLOCK_RECEIVED + OTHER_BEAMS, LANES * facing, others * share)
        # Copy each link's powers into its own column of its zone's square of facings by entries.
        for lane in range(LANES):
            zone = links[block + lane, ZONE]
            if zone < 0:
                break
            entries = tables.zones[zone, ENTRIES]
            entry = links[block + lane, ENTRY] - tables.zones[zone, FIRST_ENTRY]
            top = links[block + lane, COUPLING] - entry * entries + entry
            for facing in range(entries):
                at, column = top + facing * entries, LANES * facing + lane
                received[SERVING_BEAM, at] = scratch[BLOCK_RECEIVED + SERVING_BEAM, column]
                received[OTHER_BEAMS, at] = scratch[BLOCK_RECEIVED + OTHER_BEAMS, column]
