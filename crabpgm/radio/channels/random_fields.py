"""Gaussian random fields by the sum-of-sinusoids method, correlated as exp(−distance).

A field is a sum of plane waves, √(2/M) Σ_m sin(k_m · x + ξ_m), so it can be read anywhere without a
stored map. Its autocorrelation is the Fourier transform of the density of the k_m, and exp(−r)
calls for P(|k| > κ) = 1/√(1 + κ²). Distances are in units of the correlation distance.
"""

import math

import numpy as np

from crabpgm.radio.antenna import sin_pi
from crabpgm.support.arrays import Floats
from crabpgm.support.jit.decorators import kernel, vector_kernel

_DOUBLINGS = 7
WAVES = 2**_DOUBLINGS
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def draw_waves(rng: np.random.Generator) -> Floats:
    """Draw the plane waves of one field, in shape (3, WAVES): k along x, k along y, and ξ.

    All are in half turns. Sizes and directions are spread evenly over their distributions, so that
    a single field, and not only the average of many, has the right autocorrelation.
    """
    rank = rng.permutation(WAVES)
    size = np.sqrt((WAVES / (rank + 0.5)) ** 2 - 1) / math.pi
    angle = rank * _GOLDEN_ANGLE + rng.uniform(0, 2 * math.pi)
    return np.stack([size * np.cos(angle), size * np.sin(angle), rng.uniform(0, 2, WAVES)])


@vector_kernel
def field_at(waves: Floats, x: float, y: float) -> float:
    """Return the value of a random field at the point (x, y).

    `waves` holds the sinusoids whose sum is the field, as `draw_waves` returns them.
    """
    total = 0.0
    for wave in range(WAVES):
        total += sin_pi(waves[0, wave] * x + waves[1, wave] * y + waves[2, wave])
    return total * math.sqrt(2 / WAVES)


@vector_kernel
def fields_at(waves: Floats, x: float, y: float, values: Floats, scratch: Floats) -> None:
    """Fill `values` with `WAVES` uncorrelated Gaussian random fields at the point (x, y).

    They add the same waves with the signs of the rows of a Hadamard matrix.
    """
    for wave in range(WAVES):
        phase = waves[0, wave] * x + waves[1, wave] * y + waves[2, wave]
        scratch[wave] = sin_pi(phase) * math.sqrt(2 / WAVES)
    _butterflies(scratch, values)
    for _ in range(_DOUBLINGS // 2):
        _butterflies(values, scratch)
        _butterflies(scratch, values)


@vector_kernel
def _butterflies(given: Floats, out: Floats) -> None:
    """Write to `out` one pass of the fast Walsh–Hadamard transform of `given`."""
    for pair in range(WAVES // 2):
        first, second = given[pair], given[pair + WAVES // 2]
        out[2 * pair] = first + second
        out[2 * pair + 1] = first - second


@kernel
def to_uniform(normal: float) -> float:
    """Map a unit normal value to a uniform one, by the normal distribution function."""
    return 0.5 * math.erfc(-normal / math.sqrt(2))


@kernel
def uniform_field(waves: Floats, places: Floats) -> Floats:
    """Return a field's value at each of `places` (n, 2), mapped to be uniform on (0, 1).

    `waves` holds the sinusoids whose sum is the Gaussian field.
    """
    values = np.empty(len(places))
    for index in range(len(places)):
        values[index] = to_uniform(field_at(waves, places[index, 0], places[index, 1]))
    return values
