"""The buildings of a network: prisms with flat roofs, which may have courtyards."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import InputError
from crabpgm.radio import checks
from crabpgm.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Buildings:
    """The buildings' outlines, stored flat: outline i is `corners[start[i]:start[i + 1]]`.

    An outline closes itself, so its first corner is not repeated. The outlines of a building's
    courtyards follow its exterior outline. `len` counts outlines, and `count` buildings.
    """

    corners: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    start: Ints = field(default_factory=lambda: np.zeros(1, np.int64))
    height: Floats | None = None
    """Each outline's roof, in metres above the ground. NaN, or None for all: not known."""
    courtyard: Bools | None = None
    """Whether each outline is a hole in the building before it, or None if there are no holes."""

    def __post_init__(self) -> None:
        checks.finite("buildings: position", self.corners, "corner", range(len(self.corners)), 2)
        if self.height is not None:
            height = checks.shaped("buildings.height", self.height, (len(self),), "outlines")
            checks.require(
                ~(height < 0), "height", height, "building", range(len(self)), "is negative"
            )
            object.__setattr__(self, "height", height)
        if self.courtyard is not None:
            holes = np.asarray(self.courtyard, bool)
            if holes.shape != (len(self),) or holes[:1].any():
                raise InputError("buildings.courtyard needs a flag for each outline, first False")
            object.__setattr__(self, "courtyard", holes if holes.any() else None)

    @classmethod
    def from_outlines(
        cls, outlines: Iterable[ArrayLike], height: ArrayLike | None = None
    ) -> "Buildings":
        """Build the flat arrays from a list of corners for each building, and optional heights."""
        arrays = [np.asarray(outline, np.float64).reshape(-1, 2) for outline in outlines]
        if not arrays:
            return cls()
        start = np.cumsum([0, *map(len, arrays)], dtype=np.int64)
        return cls(np.concatenate(arrays), start, None if height is None else np.asarray(height))

    @classmethod
    def from_polygons(
        cls, polygons: Sequence[Sequence[ArrayLike]], height: ArrayLike | None = None
    ) -> "Buildings":
        """Build the flat arrays from each building's exterior and courtyards, and its height."""
        if height is not None:
            height = np.repeat(height, [len(rings) for rings in polygons])
        holes = np.array([ring > 0 for rings in polygons for ring in range(len(rings))], bool)
        return replace(cls.from_outlines(itertools.chain(*polygons), height), courtyard=holes)

    def __len__(self) -> int:
        return len(self.start) - 1

    @property
    def exteriors(self) -> Ints:
        """The index of each building's exterior outline."""
        return np.arange(len(self)) if self.courtyard is None else np.flatnonzero(~self.courtyard)

    @property
    def count(self) -> int:
        """The number of buildings, which unlike `len` does not count their courtyards."""
        return len(self.exteriors)

    @property
    def roofs_m(self) -> Floats:
        """The height of each building, which is NaN where it is not known."""
        return np.full(self.count, np.nan) if self.height is None else self.height[self.exteriors]

    def outlines(self) -> list[Floats]:
        """Return each outline's corners, as an array of shape (corners, 2)."""
        return np.split(self.corners, self.start[1:-1]) if len(self) else []

    def polygons(self) -> list[list[Floats]]:
        """Return each building's outlines: its exterior, and then its courtyards."""
        outlines, bounds = self.outlines(), [*self.exteriors.tolist(), len(self)]
        return [outlines[first:last] for first, last in itertools.pairwise(bounds)]

    def walls(self) -> Floats:
        """Return every side of every outline, as rows of x0, y0, x1, y1."""
        following = np.arange(1, len(self.corners) + 1)
        filled = np.diff(self.start) > 0
        following[self.start[1:][filled] - 1] = self.start[:-1][filled]
        return np.hstack([self.corners, self.corners[following]])

    def take(self, wanted: Bools) -> "Buildings":
        """Return the buildings whose exterior is `wanted`, a flag for each outline, kept whole."""
        kept = np.repeat(wanted[self.exteriors], np.diff(self.exteriors, append=len(self)))
        sizes = np.diff(self.start)
        return Buildings(
            self.corners[np.repeat(kept, sizes)],
            np.append(0, np.cumsum(sizes[kept])),
            None if self.height is None else self.height[kept],
            None if self.courtyard is None else self.courtyard[kept],
        )

    def contain(self, xy: Floats, z: Floats | None = None) -> Bools:
        """Return whether each point lies inside a building and, if `z` is given, below its roof.

        `xy` has a row of x and y for each point, and `z` holds their heights.
        """
        if not len(self) or not len(xy):
            return np.zeros(len(xy), bool)
        import shapely

        footprints = [shapely.Polygon(rings[0], rings[1:]) for rings in self.polygons()]
        building, point = shapely.STRtree(shapely.points(xy)).query(footprints, "contains")
        if z is not None:
            point = point[~(z[point] >= self.roofs_m[building])]
        return np.isin(np.arange(len(xy)), point)


def oriented(rings: Sequence[Floats]) -> list[Floats]:
    """Return a building's outlines with the exterior counter-clockwise and courtyards clockwise.

    The solid then lies to the left of every wall, as GeoJSON, meshes and filled paths expect.
    """
    turned = []
    for number, ring in enumerate(rings):
        x, y = (ring - ring[:1]).T
        clockwise = x[:-1] @ y[1:] < y[:-1] @ x[1:]
        turned.append(ring if clockwise == (number > 0) else ring[::-1])
    return turned
