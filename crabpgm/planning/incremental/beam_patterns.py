"""What one beam puts on a gNB's links and paths: `radio.antenna`, a vector at a time."""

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
    FIRST_PATH,
    GAIN,
    HEARING,
    PATHS,
    RISE_COS,
    RISE_SIN,
    SIN,
    LinkTables,
)
from crabpgm.radio.antenna import BACK_LOBE
from crabpgm.support.arrays import Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline
from crabpgm.support.jit.float32x16 import (
    LANES,
    Lanes,
    lane_numbers,
    lane_sum,
    load,
    magnitude,
    nearest,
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


class Aim(NamedTuple):
    """The planar part of a steering row, as in `antenna`."""

    normal_cos: float
    normal_sin: float
    offset: float
    half_sin: float
    elements: float
    """0 if no panel faces the beam."""


@lean_inline
def _has_panels(tables: LinkTables, gnb: int) -> bool:
    return tables.panels.shape[1] > 0 and not math.isnan(tables.panels[gnb, 0, 0])


@lean_inline
def steer(tables: LinkTables, gnb: int, beam: int) -> Aim:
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
    return Aim(normal_cos, normal_sin, offset, tables.beams[beam, BEAM_HALF_SIN], elements)


@lean_inline
def _sine(x: Lanes) -> Lanes:
    """sin(πx) for |x| ≤ 1/2, to single precision."""
    square = x * x
    tail = -0.5992645293 + square * (0.0821458866 + square * (-0.0073704309 + square * 0.00045))
    return x * (math.pi + square * (-5.16771278 + square * (2.5501640399 + square * tail)))


@lean_inline
def _array_factor(u: Lanes, elements: float) -> Lanes:
    """F(u), but for its phase and its sign."""
    half = magnitude(0.5 * u - nearest(0.5 * u)) + 1e-12
    turns = half * elements
    return _sine(turns - nearest(turns)) / _sine(half)


@lean_inline
def _phase(u: Lanes, elements: float) -> Lanes:
    """The phase that `_array_factor` leaves out, in turns."""
    half = 0.5 * u - nearest(0.5 * u)
    return 0.5 * (half * (elements - 1) + nearest((magnitude(half) + 1e-12) * elements))


@lean_inline
def _cosine(turns: Lanes) -> Lanes:
    return _sine(0.5 - 2.0 * magnitude(turns - nearest(turns)))


@lean_inline
def pattern(rays: Singles, at: int, aim: Aim) -> tuple[Lanes, Lanes]:
    """What a level beam at full power puts on a vector of rays, and the same in its main lobe."""
    cos, sin = load(rays, COS, at), load(rays, SIN, at)
    u = sin * aim.normal_cos - cos * aim.normal_sin - aim.offset
    ahead = cos * aim.normal_cos + sin * aim.normal_sin >= -_EDGE_SLACK
    ratio = _array_factor(u, aim.elements)
    power = load(rays, GAIN, at) * ratio * ratio
    inside = ahead & (magnitude(u) <= aim.half_sin + _EDGE_SLACK)
    return where(ahead, power, power * BACK_LOBE), where(inside, power, 0.0)


@lean_helper
def radiate(tables: LinkTables, gnb: int, beam: int, fields: Singles, row: int) -> None:
    """Write a beam's field, at full power, to the rows from `row`."""
    aim, paths = steer(tables, gnb, beam), tables.paths
    tilt_cos, tilt_sin = tables.beams[beam, BEAM_TILT_COS], tables.beams[beam, BEAM_TILT_SIN]
    lean_cos, lean_sin, offset_up = tilt_cos, tilt_sin, 0.0
    if _has_panels(tables, gnb):
        lean_cos, lean_sin, offset_up = 1.0, 0.0, tilt_sin
    first, last = tables.gnb_path_start[gnb], tables.gnb_path_start[gnb + 1]
    for at in range(first, last, LANES):
        cos, sin = load(paths, COS, at), load(paths, SIN, at)
        across = sin * aim.normal_cos - cos * aim.normal_sin
        ahead = cos * aim.normal_cos + sin * aim.normal_sin
        size, v = splat(1.0), splat(0.0)
        if len(paths) > RISE_COS:
            cos, sin = load(paths, RISE_COS, at), load(paths, RISE_SIN, at)
            across, level = cos * across, cos * ahead
            v = offset_up - (sin * lean_cos - level * lean_sin)
            ahead = level * lean_cos + sin * lean_sin
            size = _array_factor(v, aim.elements) * (1 / aim.elements)
        u = tilt_cos * aim.offset - across
        size = size * _array_factor(u, aim.elements)
        size = where(ahead >= -_EDGE_SLACK, size, size * math.sqrt(BACK_LOBE))
        store(fields, row + POWER, at - first, load(paths, GAIN, at) * size * size)
        if len(tables.hearing) > IMAGINARY:
            turns = _phase(u, aim.elements) + _phase(v, aim.elements)
            store(fields, row + REAL, at - first, size * _cosine(turns))
            store(fields, row + IMAGINARY, at - first, size * _cosine(turns - 0.25))
        else:
            store(fields, row + REAL, at - first, size * size)


@lean_inline
def strength_on(
    tables: LinkTables, gnb: int, link: int, aim: Aim, fields: Singles, row: int
) -> float:
    """What association compares: a field's power on a link, or 0 outside the main lobe."""
    cos, sin, total = tables.rays[COS, link], tables.rays[SIN, link], splat(0.0)
    u = sin * aim.normal_cos - cos * aim.normal_sin - aim.offset
    if min(aim.half_sin - abs(u), cos * aim.normal_cos + sin * aim.normal_sin) < -_EDGE_SLACK:
        return 0.0
    first = tables.links[link, FIRST_PATH] - tables.gnb_path_start[gnb]
    count = tables.links[link, PATHS]
    for at in range(0, count, LANES):
        power = load(fields, row + POWER, first + at)
        total = total + where(lane_numbers() < count - at, power, 0.0)
    return float(lane_sum(total))


@lean_inline
def heard_on(
    tables: LinkTables, gnb: int, link: int, facing: int, fields: Singles, row: int
) -> float:
    """A field's SNR over a link, at a vehicle that faces the `facing`th of its zone's links."""
    first = tables.links[link, FIRST_PATH] - tables.gnb_path_start[gnb]
    count = tables.links[link, PATHS]
    hearing = tables.links[link, HEARING] + facing * count
    real, imaginary, coherent = splat(0.0), splat(0.0), len(tables.hearing) > IMAGINARY
    for at in range(0, count, LANES):
        counted = lane_numbers() < count - at
        a, c = load(fields, row + REAL, first + at), load(tables.hearing, REAL, hearing + at)
        real = real + where(counted, a * c, 0.0)
        if coherent:
            b = load(fields, row + IMAGINARY, first + at)
            d = load(tables.hearing, IMAGINARY, hearing + at)
            real = real - where(counted, b * d, 0.0)
            imaginary = imaginary + where(counted, a * d + b * c, 0.0)
    total = float(lane_sum(real))
    return total**2 + float(lane_sum(imaginary)) ** 2 if coherent else total
