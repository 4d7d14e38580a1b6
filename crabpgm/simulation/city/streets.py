"""Generates the map of a synthetic city: an uneven street grid, its lanes, and its buildings."""

from dataclasses import dataclass

import numpy as np

from crabpgm.radio.buildings import Buildings
from crabpgm.support.arrays import Floats, Ints

LANE_WIDTH_M = 3.2
STOP_LINE_M = 10.0
"""This is the distance from the centre of a junction to the ends of its lanes."""

_SETBACK_M = 11.0
_AVENUE_SHARE = 0.3
_SQUARE_SHARE = 0.12
_EMPTY_LOT_SHARE = 0.15
_SPEED_LIMITS_MPS = np.array([30, 50]) / 3.6


@dataclass(frozen=True)
class Streets:
    """A street map holds the junctions, and the one-way lanes between them.

    A lane's `heading` is 0, 1, 2 or 3 for roughly east, north, west or south.
    """

    junction_xy: Floats
    """The positions have shape (size, size, 2), by column and row. Junctions are numbered in that
    order.
    """
    start_xy: Floats
    end_xy: Floats
    heading: Ints
    leads_to: Ints
    """This is the number of the junction at each lane's end."""
    exits: Ints
    """The lanes that leave each junction have shape (junctions, 4, 2), by heading and from the
    centre line outwards. An absent lane is -1.
    """
    limit_mps: Floats
    popularity: Floats
    """Drivers choose each lane with a probability proportional to this weight."""


def generate_streets(size: int, block_m: float, random: np.random.Generator) -> Streets:
    """Generate an uneven grid with `size` streets each way. Avenues have two lanes a direction."""
    xy = _junctions(size, block_m, random)
    is_avenue = random.random((2, size)) < _AVENUE_SHARE
    street_popularity = random.lognormal(0, 0.5, (2, size)) * np.where(is_avenue, 1.5, 1)

    column, row, heading, side = (axis.ravel() for axis in np.indices((size, size, 4, 2)))
    to_column = column + np.array([1, 0, -1, 0])[heading]
    to_row = row + np.array([0, 1, 0, -1])[heading]
    street = (heading % 2, np.where(heading % 2, column, row))
    exists = (np.minimum(to_column, to_row) >= 0) & (np.maximum(to_column, to_row) < size)
    exists &= (side == 0) | is_avenue[street]

    origin, target = xy[column[exists], row[exists]], xy[to_column[exists], to_row[exists]]
    ahead = (target - origin) / np.hypot(*(target - origin).T)[:, None]
    to_the_right = ahead[:, ::-1] * [1, -1] * (LANE_WIDTH_M * (side[exists, None] + 0.5))
    return Streets(
        junction_xy=xy,
        start_xy=origin + to_the_right + STOP_LINE_M * ahead,
        end_xy=target + to_the_right - STOP_LINE_M * ahead,
        heading=heading[exists],
        leads_to=(to_column * size + to_row)[exists],
        exits=np.where(exists, np.cumsum(exists) - 1, -1).reshape(-1, 4, 2),
        limit_mps=_SPEED_LIMITS_MPS[is_avenue[street][exists].astype(np.int64)],
        popularity=street_popularity[street][exists],
    )


def generate_buildings(streets: Streets, random: np.random.Generator) -> Buildings:
    """Generate up to four buildings in each block, with alleys between. Some blocks stay empty."""
    xy = streets.junction_xy
    blocks = np.stack([xy[:-1, :-1], xy[1:, :-1], xy[1:, 1:], xy[:-1, 1:]], 2).reshape(-1, 4, 2)
    blocks = blocks[random.random(len(blocks)) >= _SQUARE_SHARE]
    sides_m = np.linalg.norm(np.roll(blocks, -1, 1) - blocks, axis=2)
    extent_m = np.minimum(sides_m[:, :2], sides_m[:, 2:])[:, None]

    # A lot is a box in its block's own coordinates, which run from 0 to 1 along each side.
    far_half = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], bool)
    split = random.uniform(0.42, 0.58, (len(blocks), 1, 2))
    kerb = (_SETBACK_M + random.uniform(0, 2, (len(blocks), 4, 2))) / extent_m
    alley = random.uniform(0.005, 0.04, (len(blocks), 4, 2))
    low = np.where(far_half, split + alley, kerb)
    high = np.where(far_half, 1 - kerb, split - alley)
    u, v = np.moveaxis(np.where(far_half, high[:, :, None], low[:, :, None]), -1, 0)
    weights = np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], -1)
    lots = np.einsum("blcw,bwx->blcx", weights, blocks).reshape(-1, 4, 2)
    lots = lots[random.random(len(lots)) >= _EMPTY_LOT_SHARE]
    return Buildings(lots.reshape(-1, 2).round(2), 4 * np.arange(len(lots) + 1, dtype=np.int64))


def _junctions(size: int, block_m: float, random: np.random.Generator) -> Floats:
    """Return the positions of the junctions, on a jittered grid of shape (size, size, 2).

    The grid is rotated slightly, so that no street lies along a direction of the codebook.
    """
    offsets_m = np.cumsum(block_m * random.uniform(0.7, 1.3, (2, size)), axis=1)
    xy = np.stack(np.meshgrid(*offsets_m, indexing="ij"), -1)
    xy += block_m * random.uniform(-0.06, 0.06, xy.shape)
    turn = np.radians(random.uniform(-12, 12))
    xy = xy @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    return np.asarray(xy - xy.min(axis=(0, 1)) + 2 * STOP_LINE_M, np.float64)
