"""What every kind of map file is read into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True)
class Feature:
    """One thing on a map, in the coordinates of its file, which are not yet checked."""

    place: str
    """Where it stands in its file, for a message."""
    tags: Mapping[str, Any]
    points: list[Any] = field(default_factory=list)
    rings: list[Any] = field(default_factory=list)
    """Of polygons, holes too, and of closed lines."""
    others: list[str] = field(default_factory=list)
    """What else it is made of, in words for a tally."""

    def add_line(self, line: Sequence[Any]) -> None:
        if len(line) > 3 and line[0] == line[-1]:
            self.rings.append(line)
        else:
            self.others.append("open line(s)")


@dataclass(frozen=True)
class Layer:
    where: str
    features: Sequence[Feature]
    crs: str | None = None
    """The coordinate system, if the file declares one."""
    is_osm: bool = False
    """Whether it is OpenStreetMap's own data, where every building is tagged as one."""
