"""The in-memory form into which every map format is read: a layer of tagged features."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(slots=True)
class Feature:
    """One map feature, with its tags and its unvalidated coordinates as the file gives them."""

    place: str
    """The feature's position in its file, for error messages."""
    tags: Mapping[str, Any]
    points: list[Any] = field(default_factory=list)
    polygons: list[list[Any]] = field(default_factory=list)
    """The rings of each polygon, holes included, in any order. A closed line is a polygon too."""
    others: list[str] = field(default_factory=list)
    """A description of each other shape in the feature, such as "open line(s)", for warnings."""

    def add_line(self, line: Sequence[Any]) -> None:
        """Add a line string: as a polygon if it is closed, or else as an unusable shape."""
        if len(line) > 3 and line[0] == line[-1]:
            self.polygons.append([line])
        else:
            self.others.append("open line(s)")


@dataclass(frozen=True)
class Layer:
    """The features of one map file or layer. `where` names it in messages."""

    where: str
    features: Sequence[Feature]
    crs: str | None = None
    """The coordinate system, if the file declares one."""
    is_osm: bool = False
    """Whether this is raw OpenStreetMap data, in which every building is tagged as one."""
