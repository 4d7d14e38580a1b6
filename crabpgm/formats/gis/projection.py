"""Converts between longitude and latitude and metres in a plane, and tells the two apart.

pyproj is slow to import, so each function imports it only when it is needed.
"""

import contextlib
import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.messages import quoted, warn
from crabpgm.support.arrays import Bools, Floats

if TYPE_CHECKING:
    import pyproj

WGS84 = "OGC:CRS84"
FARTHEST_M = 500e3
"""No position of a network, nor of its trace, may be farther than this from its gNBs."""
_SCALE_ERROR = 0.01
_SAME_SPOT = 2e-6


class BoundingBox(NamedTuple):
    """An axis-aligned rectangle that includes its edges. By default it is unbounded."""

    x0: float = -np.inf
    y0: float = -np.inf
    x1: float = np.inf
    y1: float = np.inf

    @classmethod
    def parse(cls, text: str) -> "BoundingBox":
        """Parse the value of `--bbox`, which is X0,Y0,X1,Y1."""
        try:
            x0, y0, x1, y1 = map(float, text.split(","))
        except ValueError:
            raise InputError(f"--bbox must be four numbers, X0,Y0,X1,Y1, not {text!r}") from None
        if not (x0 < x1 and y0 < y1):
            raise InputError(f"--bbox must have X0 below X1 and Y0 below Y1, not {text!r}")
        return cls(x0, y0, x1, y1)

    def intersects(self, low_xy: Floats, high_xy: Floats) -> Bools:
        """Return whether each box, given by its low and high corners, touches this one."""
        return np.asarray(((high_xy >= self[:2]) & (low_xy <= self[2:])).all(axis=1))


class Projection:
    """A map projection whose x and y are metres to the east and north."""

    def __init__(self, crs: str, where: str = "crs") -> None:
        import pyproj

        self.crs = crs
        self._plane = parse_crs(crs, where)
        axes = self._plane.axis_info[:2]
        if not self._plane.is_projected or any(axis.unit_name != "metre" for axis in axes):
            raise InputError(
                f"{where}: {quoted(crs)} is not a projection in metres; "
                "leave crs out, and give positions as lat and lon"
            )
        try:
            self._forward = pyproj.Transformer.from_crs(WGS84, self._plane, always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(f"{where}: PROJ cannot convert positions to {quoted(crs)}") from None

    @classmethod
    def around(cls, lon_lat: Floats) -> "Projection":
        """Return a transverse Mercator projection centred on the median of these points."""
        turn = (lon_lat[:, 0] - lon_lat[0, 0] + 180) % 360 - 180
        lon = (lon_lat[0, 0] + np.quantile(turn, 0.5, method="lower") + 180) % 360 - 180
        lat = np.quantile(lon_lat[:, 1], 0.5, method="lower")
        return cls(f"+proj=tmerc +lat_0={lat:.2f} +lon_0={lon:.2f} +datum=WGS84 +units=m")

    def to_plane(self, lon_lat: Floats) -> Floats:
        """Project (lon, lat) rows to metres. Points that cannot be projected are not finite."""
        return np.column_stack(self._forward.transform(*lon_lat.T.tolist()))

    def to_lon_lat(self, xy: Floats) -> Floats:
        """Convert (x, y) rows in metres to WGS 84 longitude and latitude."""
        x, y = xy.T.tolist()
        return np.column_stack(self._forward.transform(x, y, direction="INVERSE"))

    def azimuths_deg(self, xy: Floats, directions_deg: Floats) -> Floats:
        """Convert directions at `xy`, counter-clockwise from +x, to bearings from true north."""
        turn = np.radians(directions_deg)
        return self._measure(xy, np.column_stack([np.cos(turn), np.sin(turn)]))[0] % 360

    def check_scale(self, xy: Floats, where: str) -> None:
        """Raise `InputError` if the projection distorts distances at `xy` by over 1%.

        Web Mercator does so away from the equator.
        """
        for length_m in self._measure(np.array([xy, xy]), np.eye(2))[1]:
            if not abs(length_m - 1) <= _SCALE_ERROR:
                raise InputError(
                    f"{where}: {quoted(self.crs)} distorts distances here: one of its metres is "
                    f"{length_m:.2f} m; use a local projection, or lat and lon without crs"
                )

    def shifted(self, offset_m: Floats, probe_xy: Floats) -> "Projection":
        """Return this projection with `offset_m` added to its false easting and northing.

        The result is verified by a round trip of `probe_xy`, a point in the shifted plane.
        """
        import pyproj

        description = self._plane.to_json_dict()
        conversion = description.get("source_crs", description).get("conversion", {})
        for parameter in conversion.get("parameters", ()):
            for axis, word in enumerate(("easting", "northing")):
                if word in parameter["name"].lower():
                    parameter["value"] += float(offset_m[axis])
        conversion["name"] = "unknown"
        conversion.pop("id", None)
        with warnings.catch_warnings(action="ignore"):  # PROJ warns that its strings lose names.
            text = pyproj.CRS.from_json_dict(description).to_proj4()
        moved = Projection(text.replace(" +no_defs", "").replace(" +type=crs", ""))
        back = moved.to_plane(self.to_lon_lat((probe_xy - offset_m)[None]))
        if not np.allclose(back, probe_xy, rtol=0, atol=0.01):
            raise InputError(f"PROJ cannot add an offset to {quoted(self.crs)}")
        return moved

    def _measure(self, xy: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Return the geodesic azimuth and length on the ellipsoid of each step from `xy`."""
        import pyproj

        ends = np.hstack([self.to_lon_lat(xy), self.to_lon_lat(xy + steps)])
        azimuth_deg, _, length_m = pyproj.Geod(ellps="WGS84").inv(*ends.T.tolist())
        return np.asarray(azimuth_deg), np.asarray(length_m)


def parse_crs(crs: str, where: str) -> "pyproj.CRS":
    """Parse a coordinate reference system with PROJ, raising `InputError` if it is unknown."""
    import pyproj

    try:
        return pyproj.CRS(crs)
    except (pyproj.exceptions.CRSError, ValueError):
        raise InputError(
            f"{where}: PROJ does not know {quoted(crs)}; give a code such as 'EPSG:32632'"
        ) from None


def is_wgs84(crs: str, where: str) -> bool:
    """Return whether a coordinate system is WGS 84 degrees, in either axis order, 2D or 3D."""
    if crs == WGS84:
        return True
    return parse_crs(crs, f"{where}: crs").to_2d().equals(WGS84, ignore_axis_order=True)


def reproject(points: Floats, crs: str, where: str) -> Floats:
    """Convert (east, north) rows in the system `crs` to WGS 84 longitude and latitude."""
    import pyproj

    source = parse_crs(crs, f"{where}: crs")
    for rough in (False, True):
        with contextlib.suppress(pyproj.exceptions.ProjError):
            transformer = pyproj.Transformer.from_crs(
                source, WGS84, always_xy=True, allow_ballpark=rough
            )
            break
    else:
        raise InputError(f"{where}: PROJ cannot convert from {quoted(source.name)}")
    if rough and not re.match("WGS ?(19)?84|GRS ?(19)?80", getattr(source.ellipsoid, "name", "")):
        warn(
            f"{where}: PROJ knows no shift from the datum of {quoted(source.name)} to WGS 84, so "
            "positions may be off by 100 m or more"
        )
    return np.column_stack(transformer.transform(*points.T.tolist()))


def far_from(xy: Floats, centre_xy: Floats) -> Bools:
    """Return whether each point is over `FARTHEST_M` from `centre_xy`, or failed to project."""
    return np.asarray(~(np.hypot(*(xy - centre_xy).T) <= FARTHEST_M))


def distance_to_box_m(xy: Floats, sites_xy: Floats) -> float:
    """Return the distance from the bounding box of some sites to the nearest of the points `xy`."""
    nearest = xy.clip(sites_xy.min(axis=0), sites_xy.max(axis=0))
    return float(np.nan_to_num(np.hypot(*(xy - nearest).T), nan=np.inf).min())


def check_near_network(xy: Floats, centre_xy: Floats, place: Callable[[int], str]) -> None:
    """Raise `InputError` if a point of `xy` is over 500 km from `centre_xy`, as if swapped.

    `place` names the point with a given index in the error message.
    """
    if (far := far_from(xy, centre_xy)).any():
        raise InputError(
            f"{place(int(far.argmax()))}: lies more than {FARTHEST_M / 1000:.0f} km from the "
            "rest of the network; are latitude and longitude swapped, or mistyped?"
        )


def could_be_degrees(points: Floats) -> bool:
    """Return whether there are points, and all lie in the range of longitude and latitude."""
    if not len(points):
        return False
    smaller, larger = np.sort(np.abs(points).max(axis=0))
    return bool(smaller <= 90 and larger <= 180)


def evidently_degrees(points: Floats) -> bool:
    """Return whether points make sense only as degrees, since as metres they span under 2 m.

    Points that coincide, lie around the origin, or have round values are not evidence.
    """
    if not could_be_degrees(points) or np.abs(points).max() < 2:
        return False
    span = np.ptp(points, axis=0).max()
    return bool(
        (_SAME_SPOT < span < 0.25 and share_finer_than(points, 0) > 0.5)
        or (_SAME_SPOT < span < 2 and share_finer_than(points, 2) >= 0.5)
    )


def share_finer_than(values: Floats, decimals: int) -> float:
    """Return the fraction of the values that have more than `decimals` decimal places."""
    return float(np.mean(np.abs(values - values.round(decimals)) > 1e-11))
