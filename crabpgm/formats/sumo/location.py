"""Georeferences a SUMO file from its `location` element and the options in its header comment.

The declared projection can be wrong, so it is checked against the file's own boundaries.
"""

import contextlib
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import WGS84, Projection, parse_crs
from crabpgm.formats.limits import MAX_COORDINATE_M
from crabpgm.formats.messages import quoted, warn
from crabpgm.formats.xml_files import COMMENT, XmlElement
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_NO_PROJECTION = ("", "!", "-", ".")
_DATUM = re.compile(r"\+datum=(?!WGS84)\w+")
_MARGIN_M = 20.0
_GRID_ERROR_M = 5.0
"""The largest error to expect where SUMO shifted a datum by a grid file that PROJ lacks here."""


class SumoLocation(NamedTuple):
    """A SUMO `location` element: degrees are projected by `parameter`, then `offset_m` is added."""

    parameter: str
    """The PROJ string, which is empty where there is no projection."""
    offset_m: Floats
    plane_box: Floats | None
    """The low and high corners of the file's content in metres (`convBoundary`)."""
    degrees_box: Floats | None
    """The low and high corners of the source map (`origBoundary`), if it was in degrees."""

    @classmethod
    def from_element(cls, element: XmlElement, path: PathLike) -> "SumoLocation":
        """Parse a `location` element of the file `path`."""
        parameter = " ".join(element.attributes.get("projParameter", "").split())
        degrees_box = _parse_boundary(element.attributes.get("origBoundary", ""))
        if degrees_box is not None and (np.abs(degrees_box) > (180, 90)).any():
            degrees_box = None
        return cls(
            "" if parameter in _NO_PROJECTION else parameter,
            parse_points(element, "netOffset", path, "0,0")[0],
            _parse_boundary(element.attributes.get("convBoundary", "")),
            degrees_box,
        )

    def projection(self, probe_xy: Floats) -> Projection:
        """Return the projection from degrees to the file's metres, with its offset included.

        Whether SUMO shifted the datum depends on how it was installed, so the candidate that fits
        the file's boundaries is chosen. `probe_xy` is any point of the file.
        """
        choices = list(self._candidates(probe_xy))
        if self.plane_box is None or self.degrees_box is None or len(choices) == 1:
            return choices[0]
        for choice in choices:
            # Each side of a whole map's content lies between those of two corners of its source.
            low_m, high_m = (self.plane_box - side for side in self._sides(choice)[::-1])
            nudge_m = np.clip(0, low_m.max(axis=0), high_m.min(axis=0))
            if (np.maximum(low_m, -high_m) < _GRID_ERROR_M).all():
                return _with_false_origin(choice.crs, nudge_m.round(2))
        return choices[0]

    def overhang_m(self, projection: Projection) -> Floats:
        """Return how far the file's content extends past each side of its projected source map."""
        if self.plane_box is None or self.degrees_box is None:
            return np.zeros((2, 2))
        low, high = self._sides(projection)
        return np.array([low[0] - self.plane_box[0], self.plane_box[1] - high[1]])

    def _sides(self, projection: Projection) -> tuple[Floats, Floats]:
        """Project the four sides of the source map, and return their minimum and maximum x or y."""
        assert self.degrees_box is not None
        lon, lat = np.linspace(self.degrees_box[0], self.degrees_box[1], 3).T
        points = np.stack(np.meshgrid(lon, lat, indexing="ij"), axis=-1)
        xy = np.nan_to_num(projection.to_plane(points.reshape(-1, 2)), posinf=1e12).reshape(3, 3, 2)
        sides = np.array([[xy[0, :, 0], xy[:, 0, 1]], [xy[-1, :, 0], xy[:, -1, 1]]])
        return sides.min(axis=2), sides.max(axis=2)

    def _candidates(self, probe_xy: Floats) -> Iterator[Projection]:
        """Yield the possible projections: with the declared datum shift, and then without it."""
        declared = Projection(self.parameter, "projParameter")
        with contextlib.suppress(InputError):
            yield declared.shifted(self.offset_m, probe_xy)
            return
        with warnings.catch_warnings(
            action="ignore"
        ):  # PROJ warns that its strings lose the datum.
            bare = parse_crs(self.parameter, "projParameter").to_proj4() or ""
            datum = _DATUM.search(self.parameter)
            shift = datum[0] if datum else _helmert_term(declared, probe_xy - self.offset_m)
        bare = " ".join(term for term in bare.split() if term not in ("+no_defs", "+type=crs"))
        for crs in (f"{bare} {shift}".strip(), bare):
            yield _with_false_origin(crs, self.offset_m)


def trusted_projection(
    location: SumoLocation, options: dict[str, str], probe_xy: Floats, path: PathLike
) -> Projection | None:
    """Return a road network's projection, or None if it has none that can be trusted.

    It is dropped, with a warning, if netconvert's `options` or the file's boundaries contradict it.
    """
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
    """Raise an error if netconvert rotated, flipped or inverted what `location` describes.

    `--proj.scale` is harmless, since it only gives the unit of the source.
    """
    for name in ("proj.rotate", "flip-y-axis", "proj.inverse"):
        if not re.fullmatch(r"[-+0.]*|false", options.get(name, ""), re.IGNORECASE):
            raise InputError(f"netconvert's --{name} is not part of it")


def _with_false_origin(crs: str, offset_m: Floats) -> Projection:
    """Return the projection of a PROJ string, with `offset_m` added to its false origin."""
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


def _helmert_term(projection: Projection, xy: Floats) -> str:
    """Return the `+towgs84` term that best shifts a projection's datum at `xy`, or "" if none."""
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


def _parse_boundary(text: str) -> Floats | None:
    """Parse SUMO's "x0,y0,x1,y1" into low and high corners, or return None if it is not valid."""
    with contextlib.suppress(ValueError):
        box = np.array([float(value) for value in text.split(",")]).reshape(2, 2)
        if (np.abs(box) <= MAX_COORDINATE_M).all() and (box[0] <= box[1]).all() and box.any():
            return box
    return None


def parse_points(element: XmlElement, name: str, path: PathLike, default: str = "") -> Floats:
    """Parse an attribute such as `0,0 10,0 10,5` into (x, y) rows, dropping any elevation."""
    text = element.attributes.get(name, "").strip() or default
    with contextlib.suppress(ValueError):
        pairs = (point.split(",")[:2] for point in text.split())
        points = np.array([(float(x), float(y)) for x, y in pairs]).reshape(-1, 2)
        if (np.abs(points) <= MAX_COORDINATE_M).all():
            return points
    raise InputError(
        f"{path}, line {element.line}: {name} must be points such as 10.5,20, not {quoted(text)}"
    )


_OPTION = re.compile(r'<([\w.-]{1,60})\s{1,20}value="([^"]{0,200})"')


def header_options(elements: Iterable[XmlElement]) -> dict[str, str]:
    """Return the options that a SUMO program recorded in the comments at the top of its output."""
    comments = itertools.takewhile(lambda element: element.tag == COMMENT, elements)
    return {
        name: value
        for comment in comments
        for name, value in _OPTION.findall(comment.attributes["text"])
    }


def is_true(value: str | None) -> bool:
    """Return whether an attribute's value is one of SUMO's spellings of true."""
    return (value or "").lower() in ("1", "true", "t", "yes", "on", "x")
