"""The public `Beam` type: a direction, a width and a tilt."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self


class _Pair(NamedTuple):
    """The direction and width that a `Beam` unpacks as. Its tilt is kept outside the tuple."""

    direction_deg: float
    width_deg: float


class Beam(_Pair):
    """One beam of a gNB. It unpacks as (direction, width), and equals that pair if not tilted.

    Attributes:
        direction_deg: where it points, counter-clockwise from +x.
        width_deg: its half-power width.
        elevation_deg: its tilt, positive above the horizon. It counts in three dimensions.

    Examples:
        >>> direction, width = beam = Beam(30, 5, elevation_deg=-4)
        >>> direction, width, beam.elevation_deg
        (30, 5, -4)
        >>> beam == (30, 5), Beam(30, 5) == (30, 5)
        (False, True)
    """

    elevation_deg: float = 0.0
    __match_args__ = ("direction_deg", "width_deg", "elevation_deg")

    def __new__(cls, direction_deg: float, width_deg: float, elevation_deg: float = 0.0) -> Self:
        beam = tuple.__new__(cls, (direction_deg, width_deg))
        if elevation_deg != 0:
            beam.__dict__["elevation_deg"] = elevation_deg
        return beam

    @classmethod
    def _make(cls, iterable: Iterable[Any]) -> Self:  # type: ignore[override]
        return cls(*_angles(iterable))

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | self.__dict__

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    __replace__ = _replace

    def __reduce__(self) -> tuple[type[Self], tuple[float, ...]]:
        return type(self), _angles(self)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a Beam cannot be changed; use beam._replace({name}=...)")

    def __repr__(self) -> str:
        return f"Beam({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"

    def __hash__(self) -> int:
        return hash(_angles(self))

    def __eq__(self, other: object) -> bool:
        return _angles(self) == _angles(other) if isinstance(other, tuple) else NotImplemented

    def __ne__(self, other: object) -> bool:
        return _angles(self) != _angles(other) if isinstance(other, tuple) else NotImplemented


def _angles(beam: Iterable[Any]) -> tuple[Any, ...]:
    """Return a beam as a plain tuple, which ends in the elevation only if the beam is tilted."""
    return (*beam, *beam.__dict__.values()) if isinstance(beam, Beam) else tuple(beam)


Configuration = tuple[Beam, ...]
"""The beams that one gNB emits at once."""
