"""Range queries and line-of-sight tests between gNBs and zones."""

import functools
import math

import numpy as np

from crabpgm.radio.buildings import Buildings
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import inline, kernel, lean_helper
from crabpgm.support.memory import require_memory
from crabpgm.support.threads import in_parallel

FEWER_LINKS = "lower radio.range_m, or group the vehicles into zones"

_BYTES_PER_PAIR = 400
"""What a gNB–zone pair costs in bytes, once a planner has built its scenarios."""

_MAX_CELLS_ALONG = 256
_SHORTEST_REACH_M = 1024.0
_NO_ROOFS = np.zeros(0)

# A segment is a row of x0, y0, x1, y1. In three dimensions, these columns hold its ends' heights.
_Z0, _Z1 = 4, 5


def pairs_in_range(
    origins: Floats, targets: Floats, range_m: float, advice: str = FEWER_LINKS
) -> tuple[Ints, Ints]:
    """Return the indices (origin, target) of all pairs at most `range_m` apart, sorted by both.

    `advice` tells the user what to lower if the pairs would not fit in memory.
    """
    origins = np.array(origins, np.float64, order="C")
    order = np.argsort(targets[:, 0], kind="stable")
    x, y = (np.ascontiguousarray(targets[order, axis], np.float64) for axis in (0, 1))
    strips = np.searchsorted(x, origins[:, :1] + np.array([-1.001, 1.001]) * range_m)
    counts = np.zeros(len(origins), np.int64)
    in_parallel(_count_in_range, origins, strips, x, y, float(range_m), counts, most=len(x) // 4096)
    require_memory(float(counts.sum()) * _BYTES_PER_PAIR, f"{counts.sum():,} links", advice)
    found = np.empty(counts.sum(), np.int64)
    _list_in_range(origins, strips, x, y, float(range_m), found)
    origin = np.repeat(np.arange(len(origins)), counts)
    return origin, np.sort(origin * len(x) + order[found]) % max(len(x), 1)


@inline
def _within(across: float, along: float, range_m: float) -> bool:
    """Return whether the vector (`across`, `along`) is at most `range_m` long, within rounding."""
    return across * across + along * along <= range_m * range_m * (1 + 1e-14)


@kernel
def _count_in_range(
    part: int,
    parts: int,
    origins: Floats,
    strips: Ints,
    x: Floats,
    y: Floats,
    range_m: float,
    counts: Ints,
) -> None:
    """Write into `counts` the number of targets within `range_m` of each origin.

    The targets are at `x` and `y`, sorted by x. Each origin's row of `strips` gives the first and
    the end of those whose x alone is in range. This is thread `part` of `parts`.
    """
    for origin in range(part, len(origins), parts):
        xs, ys = x[strips[origin, 0] : strips[origin, 1]], y[strips[origin, 0] : strips[origin, 1]]
        x0, y0, count = origins[origin, 0], origins[origin, 1], 0
        for target in range(len(xs)):
            count += _within(xs[target] - x0, ys[target] - y0, range_m)
        counts[origin] = count


@kernel
def _list_in_range(
    origins: Floats, strips: Ints, x: Floats, y: Floats, range_m: float, found: Ints
) -> None:
    """Write into `found` the index of every target within `range_m`, origin after origin.

    The targets are at `x` and `y`, sorted by x. Each origin's row of `strips` gives the first and
    the end of those whose x alone is in range.
    """
    count = 0
    for origin in range(len(origins)):
        for target in range(strips[origin, 0], strips[origin, 1]):
            near = _within(x[target] - origins[origin, 0], y[target] - origins[origin, 1], range_m)
            if near and count < len(found):
                found[count] = target
                count += 1


def line_of_sight(buildings: Buildings, starts: Floats, ends: Floats) -> Bools:
    """Return whether each segment from `starts` to `ends` is clear of every building.

    Touching an outline blocks a segment. Where the points have a third coordinate, a segment may
    pass over a roof whose height is known, and end in a courtyard.

    Walls are filed in a hashed grid, and a segment stops at the first that it meets. A tree query
    such as shapely's finds every crossing, which costs much of a planner's second.
    """
    clear = np.ones(len(starts), np.bool_)
    if not len(buildings.corners) or not len(starts):
        return clear
    segments = np.hstack([starts[:, :2], ends[:, :2], starts[:, 2:], ends[:, 2:]], dtype=np.float64)
    longest_m = max(float(np.abs(ends - starts)[:, :2].max()), _SHORTEST_REACH_M)
    grid = _wall_grid(buildings, 2.0 ** math.ceil(math.log2(longest_m)))
    roofs = _NO_ROOFS if buildings.height is None or starts.shape[1] == 2 else buildings.roofs_m
    first_wall = np.append(buildings.start[buildings.exteriors], buildings.start[-1])
    in_parallel(
        _test_sight,
        segments,
        *grid,
        first_wall.astype(np.int64),
        roofs,
        clear,
        most=len(clear) // 2048,
    )
    return clear


@functools.lru_cache(1)
def _wall_grid(buildings: Buildings, reach_m: float) -> tuple[Floats, float, Ints, Ints]:
    """Return a spatial hash of the walls, for segments of up to `reach_m`.

    The result is the walls, the cell size, each bucket's offset and the buckets' wall indices. It
    is cached because a simulation asks for it at every step.
    """
    walls = buildings.walls()
    wall_spans = np.abs(walls[:, 2:] - walls[:, :2]).max(axis=1)
    cell_m = float(max(2 * wall_spans.mean(), max(wall_spans.max(), reach_m) / _MAX_CELLS_ALONG))
    buckets = 1 << (2 * len(walls)).bit_length()
    start = np.zeros(buckets + 1, np.int64)
    _hash_walls(walls, cell_m, start, np.empty(0, np.int64))
    start = np.cumsum(start)
    filed = np.empty(start[-1], np.int64)
    _hash_walls(walls, cell_m, start, filed)
    return walls, cell_m, start, filed


@lean_helper
def _buckets_along(segment: Floats, cell_m: float, buckets: int, found: Ints) -> int:
    """List in `found` the hash bucket of each cell that a segment touches; return the count.

    The grid has cells of side `cell_m`, hashed into `buckets` buckets, a power of two.
    """
    x0, y0 = segment[0] / cell_m, segment[1] / cell_m
    x1, y1 = segment[2] / cell_m, segment[3] / cell_m
    steep = abs(y1 - y0) > abs(x1 - x0)
    if steep:
        x0, y0, x1, y1 = y0, x0, y1, x1
    if x0 > x1:
        x0, y0, x1, y1 = x1, y1, x0, y0
    slope = (y1 - y0) / (x1 - x0) if x1 > x0 else 0.0
    count, margin = 0, 1e-6
    for column in range(math.floor(x0 - margin), math.floor(x1 + margin) + 1):
        entry = y0 + slope * (max(x0, column) - x0)
        leave = y0 + slope * (min(x1, column + 1) - x0)
        lowest = math.floor(min(entry, leave) - margin)
        for row in range(lowest, math.floor(max(entry, leave) + margin) + 1):
            first, second = (row, column) if steep else (column, row)
            found[count] = (first * 73856093 + second * 19349663) & (buckets - 1)
            count += 1
    return count


@kernel
def _hash_walls(walls: Floats, cell_m: float, start: Ints, filed: Ints) -> None:
    """Sort walls into hash buckets: count them if `filed` is empty, and otherwise list them.

    For listing, `start` must hold each bucket's end, and is left holding its beginning.
    """
    found = np.empty(4 * (_MAX_CELLS_ALONG + 4), np.int64)
    for wall in range(len(walls)):
        for index in range(_buckets_along(walls[wall], cell_m, len(start) - 1, found)):
            if len(filed):
                start[found[index]] -= 1
                filed[start[found[index]]] = wall
            else:
                start[found[index]] += 1


@inline
def _cross_product(line: Floats, x: float, y: float) -> float:
    """Return a cross product: positive if a point is left of a line, and negative if right."""
    return float((line[2] - line[0]) * (y - line[1]) - (line[3] - line[1]) * (x - line[0]))


@inline
def _segments_meet(a: Floats, b: Floats) -> bool:
    """Return whether two closed segments share a point."""
    if _cross_product(a, b[0], b[1]) * _cross_product(a, b[2], b[3]) > 0:
        return False
    if _cross_product(b, a[0], a[1]) * _cross_product(b, a[2], a[3]) > 0:
        return False
    return bool(
        min(a[0], a[2]) <= max(b[0], b[2])
        and min(b[0], b[2]) <= max(a[0], a[2])
        and min(a[1], a[3]) <= max(b[1], b[3])
        and min(b[1], b[3]) <= max(a[1], a[3])
    )


@lean_helper
def _under_roof(segment: Floats, wall: int, walls: Floats, first_wall: Ints, roofs: Floats) -> bool:
    """Return whether a segment that meets a wall passes below that building's roof.

    Within the outline it is lowest at a wall, or at an end that lies inside. `wall` indexes
    `walls`, `first_wall` is where each building's walls begin, and `roofs` holds the buildings'
    heights.
    """
    building, above = 0, len(roofs)
    while above - building > 1:
        middle = (building + above) // 2
        building, above = (middle, above) if first_wall[middle] <= wall else (building, middle)
    roof, z0, z1 = roofs[building], segment[_Z0], segment[_Z1]
    if min(z0, z1) >= roof:
        return False
    before = _cross_product(walls[wall], segment[0], segment[1])
    after = _cross_product(walls[wall], segment[2], segment[3])
    # A wall that runs along the segment is settled by its neighbours, which end on it.
    if before != after and not z0 + (z1 - z0) * before / (before - after) >= roof:
        return True
    x, y = (segment[0], segment[1]) if z0 < z1 else (segment[2], segment[3])
    # Count crossings over all of the building's walls, so that a courtyard is outside it.
    inside = False
    for other in range(first_wall[building], first_wall[building + 1]):
        rises = walls[other, 3] > y
        if (walls[other, 1] > y) != rises and (_cross_product(walls[other], x, y) > 0) == rises:
            inside = not inside
    return inside or math.isnan(roof)


@kernel
def _test_sight(
    part: int,
    parts: int,
    segments: Floats,
    walls: Floats,
    cell_m: float,
    start: Ints,
    filed: Ints,
    first_wall: Ints,
    roofs: Floats,
    clear: Bools,
) -> None:
    """Set `clear` to false for each of the `segments` that a building blocks.

    `walls`, `cell_m`, `start` and `filed` are the spatial hash that `_wall_grid` returns.
    `first_wall` is where each building's walls begin, and `roofs` holds the buildings' heights, or
    is empty if every wall blocks. This is thread `part` of `parts`.
    """
    found = np.empty(4 * (_MAX_CELLS_ALONG + 4), np.int64)
    for index in range(len(segments) * part // parts, len(segments) * (part + 1) // parts):
        segment = segments[index]
        for step in range(_buckets_along(segment, cell_m, len(start) - 1, found)):
            for entry in range(start[found[step]], start[found[step] + 1]):
                wall = filed[entry]
                if _segments_meet(segment, walls[wall]) and (
                    not len(roofs) or _under_roof(segment, wall, walls, first_wall, roofs)
                ):
                    clear[index] = False
                    break
            if not clear[index]:
                break
