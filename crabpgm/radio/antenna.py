"""The response of a square array with half-wavelength spacing.

An N × N array whose normal points at ψ, steered to δ, answers a path at φ with

    F = Σ_{n<N} exp(jπ n u),    u = sin(φ − ψ) − sin(δ − ψ),

and |F|² is its power gain, times `BACK_LOBE` behind the array. An array that turns to face its
beam has ψ = δ. A fixed panel does not, and its beams broaden as they leave the normal.

In three dimensions the array answers with F(u) F(v) / N. For a normal at elevation ε, a beam at
elevation e and a path at elevation t,

    u = cos t sin(φ − ψ) − cos e sin(δ − ψ),    v = sin t cos ε − cos t cos(φ − ψ) sin ε − v₀.

An array that faces its beam has ε = e and v₀ = 0. A fixed panel is upright: ε = 0 and v₀ = sin e.

Angles reach these kernels as cosine and sine, and sines are polynomials, so loops over them
vectorise.
"""

import math

import numpy as np

from crabpgm.radio.beams import OFF, Codebook
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import inline

BACK_LOBE = 1e-3
EDGE_SLACK = 1e-12
"""Keeps a path exactly on the edge of a lobe, or at right angles to the array, inside."""

# The columns of a steering row: cos ψ, sin ψ, sin(δ − ψ), sin(α / 2) and N; and for three
# dimensions cos ε, sin ε, cos e sin(δ − ψ) and v₀.
NORMAL_COS, NORMAL_SIN, OFFSET, HALF_WIDTH_SIN, ELEMENTS = range(5)
TILT_COS, TILT_SIN, OFFSET_ACROSS, OFFSET_UP = range(5, 9)

_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(8, -1, -1)
)


def normals_deg(direction_deg: Floats, panels_deg: Floats) -> Floats:
    """ψ for beams of shape (gNBs, n): the gNB's nearest panel, or with none the beam itself."""
    if not panels_deg.size:
        return direction_deg
    facing = np.cos(np.radians(direction_deg[:, :, None] - panels_deg[:, None, :]))
    nearest = np.nan_to_num(facing, nan=-2.0).round(12).argmax(axis=2)
    panel = np.take_along_axis(panels_deg, nearest, axis=1)
    return np.where(np.isnan(panel), direction_deg, panel)


def steering(codebook: Codebook, choice: Ints) -> Floats:
    """A row per beam of a choice, shape (gNBs, slots, 9). An unused slot has no elements."""
    tilt, width, direction = codebook.split(choice)
    direction_deg = codebook.directions_deg[direction]
    normal = np.radians(normals_deg(direction_deg, codebook.panels_deg))
    offset = np.sin(np.radians(direction_deg) - normal)
    elevation = np.radians(codebook.elevations_deg[tilt])
    upright = np.isfinite(codebook.panels_deg).any(axis=1)[:, None]
    lean = np.where(upright, 0.0, elevation)
    columns = [
        np.cos(normal),
        np.sin(normal),
        offset,
        np.sin(np.radians(codebook.widths_deg[width] / 2)),
        np.where(choice == OFF, 0.0, codebook.elements[width]),
        np.cos(lean),
        np.sin(lean),
        np.cos(elevation) * offset,
        np.sin(elevation - lean),
    ]
    return np.stack(columns, axis=-1)


@inline
def sin_pi(x: float) -> float:
    """sin(πx), to about 1e-13."""
    turns = np.rint(x)
    rest = x - turns
    square = rest * rest
    c = _SINE_SERIES
    low = c[4] + square * (c[3] + square * (c[2] + square * (c[1] + square * c[0])))
    value = rest * (c[8] + square * (c[7] + square * (c[6] + square * (c[5] + square * low))))
    return float(value if turns == 2.0 * np.floor(0.5 * turns) else -value)


@inline
def array_amplitude(elements: float, u: float, ahead: float) -> float:
    """F without its phase exp(jπ(N − 1)u/2). `ahead` is cos(φ − ψ)."""
    half = 0.5 * u
    turns = np.rint(half)
    rest = half - turns + 1e-30
    # Sliding u by a whole period leaves F as it is, but turns the phase by π when N is even.
    flipped = turns != 0.0 and elements == 2.0 * np.floor(0.5 * elements)
    value = sin_pi(elements * rest) / sin_pi(rest)
    value = -value if flipped else value
    return value * math.sqrt(BACK_LOBE) if ahead < -EDGE_SLACK else value


@inline
def in_main_lobe(beam: Floats, cos: float, sin: float) -> bool:
    """Whether a steering row's main lobe, edge included, holds a direction."""
    across, ahead = off_axis(beam[NORMAL_COS], beam[NORMAL_SIN], cos, sin)
    return bool(min(beam[HALF_WIDTH_SIN] - abs(across - beam[OFFSET]), ahead) >= -EDGE_SLACK)


@inline
def off_axis(normal_cos: float, normal_sin: float, cos: float, sin: float) -> tuple[float, float]:
    """sin(φ − ψ) and cos(φ − ψ)."""
    return sin * normal_cos - cos * normal_sin, cos * normal_cos + sin * normal_sin


@inline
def off_axis_in_space(
    across: float, ahead: float, tilt_cos: float, tilt_sin: float, cos: float, sin: float
) -> tuple[float, float, float]:
    """A path's components across, up and ahead of an array that leans by ε.

    `across` and `ahead` are from `off_axis`, and `cos` and `sin` are of the path's elevation.
    """
    level = cos * ahead
    return cos * across, sin * tilt_cos - level * tilt_sin, level * tilt_cos + sin * tilt_sin
