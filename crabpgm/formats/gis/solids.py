"""Works out a map's solids: which rings are courtyards, and where parts replace an outline.

The rules for parts follow OpenStreetMap's Simple 3D Buildings scheme
(wiki.openstreetmap.org/wiki/Simple_3D_Buildings). shapely is imported only if a map needs them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crabpgm.formats.messages import counted, note
from crabpgm.support.arrays import Floats

LEVEL_M = 3.0

_NEARLY_ALL = 0.9
_SLIVER_M = 2.0
"""A strip of an outline narrower than this, left between its parts, is an error of drawing."""


@dataclass(slots=True)
class Solid:
    """A building or a part of one, in the coordinates of its file."""

    place: str
    rings: list[Any]
    """The exterior and the courtyards. Before `find_courtyards`, any rings in any order."""
    roof_m: float
    """The height of its top above the ground, or NaN if that is not known."""
    base_m: float
    """The height of its underside, which is above 0 only for a raised part."""
    is_part: bool


def find_courtyards(solids: Sequence[Solid]) -> list[Solid]:
    """Split each solid into one for each exterior ring, followed by the rings that it encloses.

    Nesting decides, since files often have the order, winding or roles of rings wrong.
    """
    separated = []
    for solid in solids:
        if len(solid.rings) == 1:
            separated.append(solid)
            continue
        import shapely

        shapes = [_shape([ring]) for ring in solid.rings]
        areas, tree = shapely.area(shapes), shapely.STRtree(shapes)
        courtyards: dict[int, list[int]] = {}
        for ring in np.argsort(-areas, kind="stable").tolist():
            larger = [at for at in tree.query(shapes[ring]) if areas[at] > 1.001 * areas[ring]]
            around = [at for at in larger if _covered(shapes[ring], [shapes[at]]) > _NEARLY_ALL]
            # A ring directly inside a courtyard is an island, and so an exterior again.
            if (parent := min(around, key=lambda at: areas[at], default=None)) in courtyards:
                courtyards[parent].append(ring)
            else:
                courtyards[ring] = []
        for exterior, holes in sorted(courtyards.items()):
            rings = [solid.rings[ring] for ring in (exterior, *sorted(holes))]
            separated.append(replace(solid, rings=rings))
    return separated


def resolve_parts(solids: list[Solid], units_per_m: float, where: str) -> list[Solid]:
    """Return the solids that block, once parts replace outlines and overhangs are left out.

    `units_per_m` is roughly the length of a metre in the file's coordinates.
    """
    parts = [at for at, solid in enumerate(solids) if solid.is_part]
    if not parts:
        return solids
    import shapely

    shapes = [_shape(solid.rings) for solid in solids]
    tree = shapely.STRtree(shapes)
    near = {part: set(tree.query(shapes[part], "intersects").tolist()) for part in parts}

    # Find each outline's parts. One with no height replaces nothing, and takes the outline's.
    parts_of = defaultdict(list)
    for part in parts:
        has_height = not np.isnan(solids[part].roof_m)
        for outline in sorted(near[part]):
            if not solids[outline].is_part and _covered(shapes[part], [shapes[outline]]) > 0.5:
                if has_height:
                    parts_of[outline].append(part)
                elif solids[outline].roof_m > solids[part].base_m:
                    solids[part].roof_m = solids[outline].roof_m

    def add_supported_parts(standing: set[int]) -> None:
        """Add, from the ground up, each part that mostly rests on the solids in `standing`."""
        for part in sorted(parts, key=lambda at: solids[at].base_m):
            base_m, roof_m = solids[part].base_m, solids[part].roof_m
            # Heights from levels are rough, so allow a gap of one level or the part's thickness.
            lowest_m = base_m - np.fmax(LEVEL_M, roof_m - base_m)
            below = (shapes[at] for at in near[part] & standing if not solids[at].roof_m < lowest_m)
            if base_m <= 0 or _covered(shapes[part], below) > 0.5:
                standing.add(part)

    # An outline gives way to the parts that stand without it: wholly, or where they are lower.
    standing: set[int] = set()
    add_supported_parts(standing)
    remains: dict[int, list[list[Floats]]] = {}
    for outline, own in parts_of.items():
        own = [part for part in own if part in standing]
        top_m = np.nan_to_num(solids[outline].roof_m, nan=np.inf)
        if _covered(shapes[outline], [shapes[part] for part in own]) > _NEARLY_ALL:
            remains[outline] = []
        elif lower := [shapes[part] for part in own if solids[part].roof_m < top_m]:
            remains[outline] = _subtract(shapes[outline], lower, _SLIVER_M * units_per_m)

    # The outlines that are left are podiums for the other raised parts.
    standing |= {at for at, one in enumerate(solids) if not one.is_part and remains.get(at) != []}
    add_supported_parts(standing)
    if remains:
        note(f"{where}: parts replace all or some of {counted(len(remains), 'building outline')}")
    if overhangs := len(set(parts) - standing):
        note(f"{where}: left out {counted(overhangs, 'overhanging part')}, with nothing beneath")
    return [
        replace(solids[at], rings=rings)
        for at in sorted(standing)
        for rings in remains.get(at, [solids[at].rings])
    ]


def _shape(rings: Sequence[Floats]) -> Any:
    """Return an exterior and its holes as a shapely area, repaired if its rings cross."""
    import shapely

    polygon = shapely.Polygon(rings[0], rings[1:])
    return polygon if polygon.is_valid else shapely.make_valid(polygon).buffer(0)


def _covered(shape: Any, others: Iterable[Any]) -> float:
    """Return the fraction of a shape's area that the other shapes cover."""
    import shapely

    return float(shape.area and shape.intersection(shapely.union_all([*others])).area / shape.area)


def _subtract(shape: Any, others: Sequence[Any], narrowest: float) -> list[list[Floats]]:
    """Return the rings of each piece of a shape outside the others, without narrow strips.

    A strip is dropped if it is thinner than `narrowest`, in the shapes' own units.
    """
    import shapely

    rest = shape.difference(shapely.union_all(others))
    for distance in (-narrowest / 2, narrowest / 2):
        rest = rest.buffer(distance, join_style="mitre")
    pieces = (shapely.get_rings(piece) for piece in shapely.get_parts(rest) if piece.area)
    return [[shapely.get_coordinates(ring)[:-1] for ring in rings] for rings in pieces]
