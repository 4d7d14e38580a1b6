"""Where on Earth a SUMO file lies: its `location` element, checked against its own boundaries."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.geography import WGS84, Projection, parse_crs
from crabpgm.formats.limits import MAX_COORDINATE_M
from crabpgm.formats.markup import Element
from crabpgm.formats.messages import quoted, warn
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_NO_PROJECTION = ("", "!", "-", ".")
_DATUM = re.compile(r"\+datum=(?!WGS84)\w+")
_MARGIN_M = 20.0
_GRID_ERROR_M = 5.0
"""SUMO may shift a datum by a grid that PROJ lacks here, and then differs by up to this much."""


class Location(NamedTuple):
    """SUMO projects longitude and latitude by `parameter`, and then adds `offset_m`."""

    parameter: str
    """Empty where there is no projection."""
    offset_m: Floats
    plane_box: Floats | None
    """The lowest and the highest corner of the file's content."""
    degrees_box: Floats | None
    """Those of the map that it was made from, if that was in degrees."""

    @classmethod
    def of(cls, element: Element, path: PathLike) -> "Location":
        parameter = " ".join(element.attributes.get("projParameter", "").split())
        degrees_box = _box(element.attributes.get("origBoundary", ""))
        if degrees_box is not None and (np.abs(degrees_box) > (180, 90)).any():
            degrees_box = None
        return cls(
            "" if parameter in _NO_PROJECTION else parameter,
            points_of(element, "netOffset", path, "0,0")[0],
            _box(element.attributes.get("convBoundary", "")),
            degrees_box,
        )

    def projection(self, probe_xy: Floats) -> Projection:
        """To the file's own metres. What SUMO made of a datum depends on how it was installed."""
        choices = list(self._candidates(probe_xy))
        if self.plane_box is None or self.degrees_box is None or len(choices) == 1:
            return choices[0]
        for choice in choices:
            # Each side of a whole map's content lies between those of two corners of its source.
            low_m, high_m = (self.plane_box - side for side in self._sides(choice)[::-1])
            nudge_m = np.clip(0, low_m.max(axis=0), high_m.min(axis=0))
            if (np.maximum(low_m, -high_m) < _GRID_ERROR_M).all():
                return _moved(choice.crs, nudge_m.round(2))
        return choices[0]

    def overhang_m(self, projection: Projection) -> Floats:
        """How far the content reaches past each side of the map that it was made from."""
        if self.plane_box is None or self.degrees_box is None:
            return np.zeros((2, 2))
        low, high = self._sides(projection)
        return np.array([low[0] - self.plane_box[0], self.plane_box[1] - high[1]])

    def _sides(self, projection: Projection) -> tuple[Floats, Floats]:
        """The least and the most x or y along each side of the source, as two boxes."""
        assert self.degrees_box is not None
        lon, lat = np.linspace(self.degrees_box[0], self.degrees_box[1], 3).T
        points = np.stack(np.meshgrid(lon, lat, indexing="ij"), axis=-1)
        xy = np.nan_to_num(projection.to_plane(points.reshape(-1, 2)), posinf=1e12).reshape(3, 3, 2)
        sides = np.array([[xy[0, :, 0], xy[:, 0, 1]], [xy[-1, :, 0], xy[:, -1, 1]]])
        return sides.min(axis=2), sides.max(axis=2)

    def _candidates(self, probe_xy: Floats) -> Iterator[Projection]:
        """With the datum that the parameter names; then, if that makes a difference, without."""
        declared = Projection(self.parameter, "projParameter")
        with contextlib.suppress(InputError):
            yield declared.shifted(self.offset_m, probe_xy)
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PROJ warns that its strings lose the datum.
            bare = parse_crs(self.parameter, "projParameter").to_proj4() or ""
            datum = _DATUM.search(self.parameter)
            shift = datum[0] if datum else _helmert(declared, probe_xy - self.offset_m)
        bare = " ".join(term for term in bare.split() if term not in ("+no_defs", "+type=crs"))
        for crs in (f"{bare} {shift}".strip(), bare):
            yield _moved(crs, self.offset_m)


def trusted_projection(
    location: Location, options: dict[str, str], probe_xy: Floats, path: PathLike
) -> Projection | None:
    """A road network's projection, unless netconvert's `options` or its boundaries belie it."""
    if not location.parameter:
        return None
    try:
        _check_options(options)
        projection = location.projection(probe_xy)
        overhang_m = location.overhang_m(projection)
        if overhang_m.max() > _MARGIN_M and overhang_m.min() < -_MARGIN_M:
            raise InputError(
                f"it puts the roads {overhang_m.max():,.0f} m outside origBoundary, so the "
                "network has been turned or moved"
            )
        if (
            location.plane_box is not None
            and probe_xy[1] < location.plane_box[0, 1] - 1 < -probe_xy[1]
        ):
            raise InputError("its junctions lie below convBoundary, so it has been flipped")
        projection.check_scale(probe_xy, "projParameter")
    except InputError as error:
        warn(f"{path}: imported without its projection: {str(error).split(';')[0]}")
        return None
    if overhang_m.max() > _MARGIN_M:
        warn(
            f"{path}: the roads reach {overhang_m.max():,.0f} m outside origBoundary; unless some "
            "were added by hand, the network's crs is wrong"
        )
    return projection


def _check_options(options: dict[str, str]) -> None:
    """netconvert leaves these out of `location`. A scale only gives the unit of the source."""
    for name in ("proj.rotate", "flip-y-axis", "proj.inverse"):
        if not re.fullmatch(r"[-+0.]*|false", options.get(name, ""), re.IGNORECASE):
            raise InputError(f"netconvert's --{name} is not part of it")


def _moved(crs: str, offset_m: Floats) -> Projection:
    terms = dict(term.partition("=")[::2] for term in crs.split())
    if terms.get("+proj") == "utm":
        meridian, south = 6 * int(terms.pop("+zone")) - 183, terms.pop("+south", None) is not None
        terms |= {"+proj": "tmerc", "+lon_0": str(meridian), "+k": "0.9996", "+x_0": "500000"}
        terms["+y_0"] = str(10_000_000 * south)
    if "+x_0" not in terms or "+y_0" not in terms:
        raise InputError(f"PROJ cannot add an offset to {quoted(crs)}")
    for name, extra_m in zip(("+x_0", "+y_0"), offset_m, strict=True):
        terms[name] = f"{float(terms[name]) + extra_m:.3f}"
    return Projection(" ".join(f"{name}={value}".rstrip("=") for name, value in terms.items()))


def _helmert(projection: Projection, xy: Floats) -> str:
    """The best shift from a projection's datum to WGS 84 at a point, as a term of a PROJ string."""
    from pyproj import exceptions, transformer

    lon, lat = projection.to_lon_lat(xy[None])[0]
    with contextlib.suppress(exceptions.ProjError):
        area = transformer.AreaOfInterest(lon - 0.01, lat - 0.01, lon + 0.01, lat + 0.01)
        group = transformer.TransformerGroup(projection.crs, WGS84, area_of_interest=area)
        for way in group.transformers:
            for step in way.operations or ():
                if step.towgs84 and "Molodensky" not in step.method_name:
                    return "+towgs84=" + ",".join(map(str, step.towgs84))
    return ""


def _box(text: str) -> Floats | None:
    with contextlib.suppress(ValueError):
        box = np.array([float(value) for value in text.split(",")]).reshape(2, 2)
        if (np.abs(box) <= MAX_COORDINATE_M).all() and (box[0] <= box[1]).all() and box.any():
            return box
    return None


def points_of(element: Element, name: str, path: PathLike, default: str = "") -> Floats:
    """An attribute such as `0,0 10,0 10,5`. A third coordinate is the ground's, and is dropped."""
    text = element.attributes.get(name, "").strip() or default
    with contextlib.suppress(ValueError):
        pairs = (point.split(",")[:2] for point in text.split())
        points = np.array([(float(x), float(y)) for x, y in pairs]).reshape(-1, 2)
        if (np.abs(points) <= MAX_COORDINATE_M).all():
            return points
    raise InputError(
        f"{path}, line {element.line}: {name} must be points such as 10.5,20, not {quoted(text)}"
    )
