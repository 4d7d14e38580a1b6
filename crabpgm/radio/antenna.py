"""The array factor of a uniform planar array with half-wavelength spacing.

An N × N array whose normal points at ψ, steered to δ, answers a path at φ with

    F = Σ_{n<N} exp(jπ n u),    u = sin(φ − ψ) − sin(δ − ψ),

and |F|² is its power gain, times `BACK_LOBE` behind the array. An array that turns to face its
beam has ψ = δ. A fixed panel does not, and its beams broaden as they leave the normal.

In three dimensions the array answers with F(u) F(v) / N. For a normal at elevation ε, a beam at
elevation e and a path at elevation t,

    u = cos t sin(φ − ψ) − cos e sin(δ − ψ),    v = sin t cos ε − cos t cos(φ − ψ) sin ε − v₀.

An array that faces its beam has ε = e and v₀ = 0. A fixed panel is upright: ε = 0 and v₀ = sin e.

A side-lobe floor raises any power gain to at least a set fraction of the peak N².

This module is the only place that computes F. `array_factor` does so in double precision for the
scorer, and the functions named `..._lanes` in single precision for the searches' SIMD kernels.
Angles reach them as cosine and sine, and trigonometric functions are rational approximations, so
loops over them vectorise.
"""

import math

import numpy as np

from crabpgm.radio.codebook import OFF, Codebook
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import inline, lean_inline
from crabpgm.support.jit.float32x16 import Lanes, magnitude, nearest

BACK_LOBE = 1e-3
"""The factor on the power gain in directions behind the array."""
EDGE_SLACK = 1e-12
"""A tolerance: a path on the edge of a lobe, or at right angles to the array, counts as inside."""

# A steering row describes one beam of width α to the kernels. Its columns are cos ψ, sin ψ,
# sin(δ − ψ), sin(α / 2) and N; and for three dimensions cos ε, sin ε, cos e sin(δ − ψ) and v₀.
NORMAL_COS, NORMAL_SIN, OFFSET, HALF_WIDTH_SIN, ELEMENTS = range(5)
TILT_COS, TILT_SIN, OFFSET_ACROSS, OFFSET_UP = range(5, 9)

_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(8, -1, -1)
)


def normals_deg(direction_deg: Floats, panels_deg: Floats) -> Floats:
    """Return the azimuth ψ of the array that forms each beam, for directions of shape (gNBs, n).

    It is that of the gNB's nearest fixed panel, or the beam's own direction if the gNB has none.
    """
    if not panels_deg.size:
        return direction_deg
    facing = np.cos(np.radians(direction_deg[:, :, None] - panels_deg[:, None, :]))
    closest = np.nan_to_num(facing, nan=-2.0).round(12).argmax(axis=2)
    panel = np.take_along_axis(panels_deg, closest, axis=1)
    return np.where(np.isnan(panel), direction_deg, panel)


def steering(codebook: Codebook, assignment: Ints, gnbs: Ints | slice = slice(None)) -> Floats:
    """Return the steering row of each beam of an assignment, in shape (gNBs, RF chains, 9).

    The row of an unused RF chain has zero elements. `gnbs` says which gNBs the assignment covers.
    """
    tilt, width, direction = codebook.split(assignment)
    direction_deg = codebook.directions_deg[direction]
    normal = np.radians(normals_deg(direction_deg, codebook.panels_deg[gnbs]))
    offset = np.sin(np.radians(direction_deg) - normal)
    elevation = np.radians(codebook.elevations_deg[tilt])
    upright = np.isfinite(codebook.panels_deg[gnbs]).any(axis=1)[:, None]
    lean = np.where(upright, 0.0, elevation)
    columns = [
        np.cos(normal),
        np.sin(normal),
        offset,
        np.sin(np.radians(codebook.widths_deg[width] / 2)),
        np.where(assignment == OFF, 0.0, codebook.elements[width]),
        np.cos(lean),
        np.sin(lean),
        np.cos(elevation) * offset,
        np.sin(elevation - lean),
    ]
    return np.stack(columns, axis=-1)


@inline
def sin_pi(x: float) -> float:
    """Return sin(πx) to about 1e-13, by a Taylor polynomial that vectorises."""
    turns = np.rint(x)
    rest = x - turns
    square = rest * rest
    c = _SINE_SERIES
    low = c[4] + square * (c[3] + square * (c[2] + square * (c[1] + square * c[0])))
    value = rest * (c[8] + square * (c[7] + square * (c[6] + square * (c[5] + square * low))))
    return float(value if turns == 2.0 * np.floor(0.5 * turns) else -value)


@inline
def _tangent_ratio(half_turns: float) -> tuple[float, float]:
    """Return (x, y) such that y / x is the tangent of π × `half_turns`, to about 1e-14.

    It is ten terms of Lambert's continued fraction for the tangent: far less work than two sines.
    """
    angle = math.pi * (half_turns - np.rint(half_turns))
    s = angle * angle
    x = (654729075 - 310134825 * s) + s * s * ((18918900 - 315315 * s) + s * s * (1485 - s))
    y = (654729075 - 91891800 * s) + s * s * ((2837835 - 25740 * s) + s * s * 55)
    return float(x), float(y * angle)


@inline
def array_factor(elements: float, u: float) -> tuple[float, float]:
    """Return the real and imaginary parts of the array factor F(u) of a row of N `elements`.

    With a = πu / 2 it is exp(jNa) sin(Na) × exp(−ja) / sin(a), and each of the two factors depends
    only on its angle's tangent.
    """
    half = 0.5 * u - np.rint(0.5 * u) + 1e-30
    (x, y), (x_n, y_n) = _tangent_ratio(half), _tangent_ratio(elements * half)
    size = y_n / (y * (x_n * x_n + y_n * y_n))
    return size * (x_n * x + y_n * y), size * (y_n * x - x_n * y)


@inline
def array_gain(elements: float, u: float, ahead: float, floor: float) -> float:
    """Return the power gain |F(u)|² of an N × N array in the plane, with floor and back lobe.

    `elements` is N, and `u` the path's direction sine less the beam's. `ahead` is negative behind
    the array, and `floor` is the least gain as a fraction of the peak.
    """
    real, imag = array_factor(elements, u)
    return realised_gain(real * real + imag * imag, elements, ahead, floor)


@inline
def realised_gain(ideal_gain: float, elements: float, ahead: float, floor: float) -> float:
    """Return a power gain raised to the side-lobe floor, and lowered if it is behind the array.

    `elements` is N, the side of the array. `floor` is the least gain as a fraction of the peak N²,
    and `ahead` is the cosine of the angle from the array's normal.
    """
    gain = max(ideal_gain, floor * elements * elements)
    return gain * BACK_LOBE if ahead < -EDGE_SLACK else gain


@inline
def in_main_lobe(beam: Floats, cos: float, sin: float) -> bool:
    """Return whether an azimuth, given by its cosine and sine, is in a beam's main lobe.

    `beam` is a steering row. The lobe has the beam's half-power width, edge included.
    """
    across, ahead = off_axis(beam[NORMAL_COS], beam[NORMAL_SIN], cos, sin)
    return bool(min(beam[HALF_WIDTH_SIN] - abs(across - beam[OFFSET]), ahead) >= -EDGE_SLACK)


@inline
def off_axis(normal_cos: float, normal_sin: float, cos: float, sin: float) -> tuple[float, float]:
    """Return sin(φ − ψ) and cos(φ − ψ): a direction's components across and ahead of an array."""
    return sin * normal_cos - cos * normal_sin, cos * normal_cos + sin * normal_sin


@inline
def off_axis_in_space(
    across: float, ahead: float, tilt_cos: float, tilt_sin: float, cos: float, sin: float
) -> tuple[float, float, float]:
    """Return a path's components across, up and ahead of an array that is tilted by ε.

    `across` and `ahead` are from `off_axis`, and `cos` and `sin` are of the path's elevation.
    """
    level = cos * ahead
    return cos * across, sin * tilt_cos - level * tilt_sin, level * tilt_cos + sin * tilt_sin


@lean_inline
def sin_pi_lanes(x: Lanes) -> Lanes:
    """Return sin(πx) in each SIMD lane, for |x| ≤ 1/2, to single precision."""
    square = x * x
    tail = -0.5992645293 + square * (0.0821458866 + square * (-0.0073704309 + square * 0.00045))
    return x * (math.pi + square * (-5.16771278 + square * (2.5501640399 + square * tail)))


@lean_inline
def array_factor_lanes(u: Lanes, elements: float) -> Lanes:
    """Return ±|F(u)| in each SIMD lane: the array factor without its phase.

    `elements` is the side of the array, and `u` the path's direction sine less the beam's.
    """
    half = magnitude(0.5 * u - nearest(0.5 * u)) + 1e-12
    turns = half * elements
    return sin_pi_lanes(turns - nearest(turns)) / sin_pi_lanes(half)


@lean_inline
def array_phase_lanes(u: Lanes, elements: float) -> Lanes:
    """Return the phase of F(u) that `array_factor_lanes` leaves out, in turns, in each lane.

    F is the array factor of a row of `elements`, and `u` the path's direction sine less the beam's.
    """
    half = 0.5 * u - nearest(0.5 * u)
    return 0.5 * (half * (elements - 1) + nearest((magnitude(half) + 1e-12) * elements))


@lean_inline
def cos_turns_lanes(turns: Lanes) -> Lanes:
    """Return cos(2π × `turns`) in each SIMD lane, to single precision."""
    return sin_pi_lanes(0.5 - 2.0 * magnitude(turns - nearest(turns)))
