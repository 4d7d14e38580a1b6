"""Detects the coordinate system of a trace, and converts its positions to the network's metres."""

import contextlib
import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from crabpgm.errors import InputError
from crabpgm.formats.gis.projection import (
    Projection,
    could_be_degrees,
    distance_to_box_m,
    evidently_degrees,
    share_finer_than,
)
from crabpgm.formats.messages import warn
from crabpgm.radio.network import Network
from crabpgm.support.arrays import Floats

DeclaredCoordinates = Literal["degrees", "unshifted"] | None
"""What a file says of its positions. SUMO's are unshifted under --fcd-output.utm."""

SAMPLE_POINTS = 500
_TOWN_M = 30e3
_REGION_M = 300e3

_projection = functools.lru_cache(maxsize=8)(Projection)


@dataclass(frozen=True)
class CoordinateTransform:
    """The conversion from a trace's positions to metres in the network's plane."""

    crs: str | None = None
    """The network's projection, if the positions have to be projected."""
    source_crs: str | None = None
    """The projection that they are in, if they are not degrees."""
    offset_m: tuple[float, float] = (0, 0)

    @property
    def from_degrees(self) -> bool:
        """Whether the trace's positions are longitude and latitude."""
        return self.crs is not None and self.source_crs is None

    def metres(self, points: Floats) -> Floats:
        """Convert points to the network's plane. Those that it cannot reach are not finite."""
        if self.source_crs is not None:
            points = _projection(self.source_crs).to_lon_lat(points)
        if self.crs is not None:
            return _projection(self.crs).to_plane(points).round(3)
        return (points + self.offset_m).round(3) if any(self.offset_m) else points


def detect_transform(
    where: str,
    points: Floats,
    declared: DeclaredCoordinates,
    network: Network | None,
    offset_m: Floats | None,
) -> CoordinateTransform:
    """Work out from sample points whether a trace is in degrees, in UTM or in local metres.

    `declared` is what the file itself says, and `offset_m` is the `netOffset` of SUMO's road
    network, if that is known.
    """
    if declared == "degrees" or (declared is None and _are_degrees(points, network)):
        if network is None or network.crs is None:
            raise InputError(
                f"{where}: the positions are longitude and latitude, and the network has no "
                "projection (crs) to turn them into metres; give the trace in metres "
                "(in SUMO, without --fcd-output.geo), or the network in lat and lon"
            )
        return CoordinateTransform(network.crs)
    if network is None or not len(points):
        return CoordinateTransform()
    shifted = None if offset_m is None else CoordinateTransform(offset_m=(offset_m[0], offset_m[1]))
    if declared and shifted:
        return shifted
    if distance_to_box_m(points, network.gnb_xy) <= _TOWN_M:
        return CoordinateTransform()
    for name, plane in [("unshifted", shifted)] if shifted else _projections_around(network):
        if distance_to_box_m(plane.metres(points), network.gnb_xy) <= _TOWN_M:
            if not declared:
                warn(f"{where}: x and y are far from the network, so read them as {name} metres")
            return plane
    if declared:
        raise InputError(
            f"{where}: the positions are unshifted (--fcd-output.utm), and the network does not "
            "say how SUMO shifted it; write the trace without that option"
        )
    return CoordinateTransform()


def _projections_around(network: Network) -> list[tuple[str, CoordinateTransform]]:
    """List, by name, the transforms from the UTM and Gauss-Krüger zones around a network.

    These are the projections that SUMO's netconvert chooses by itself.
    """
    if network.crs is None:
        return []
    lon, lat = _projection(network.crs).to_lon_lat(network.gnb_xy[:1])[0]
    zones = []
    with contextlib.suppress(ValueError, OverflowError, InputError):
        own = int(lon + 180) // 6 + 1
        # A map that straddles two zones is wholly in one, and SUMO's are all northern.
        for zone in (own, own % 60 + 1, (own - 2) % 60 + 1):
            for south in ("", " +south")[: 1 + (lat < 0)]:
                utm = f"+proj=utm +zone={zone}{south} +datum=WGS84"
                zones.append((f"UTM zone {zone}", CoordinateTransform(network.crs, utm)))
    terms = dict(term.partition("=")[::2] for term in network.crs.split())
    if terms.get("+lon_0") in ("3", "6", "9", "12", "15") and terms.get("+k") == "1":
        with contextlib.suppress(KeyError, ValueError):
            easting_m = int(terms["+lon_0"]) // 3 * 1e6 + 5e5
            offset_m = float(terms["+x_0"]) - easting_m, float(terms["+y_0"])
            zones.append(("Gauss-Krüger", CoordinateTransform(offset_m=offset_m)))
    return zones


def north_deg(crs: str, xy: Floats) -> float:
    """Return the clockwise angle from a projection's +y axis to true north, at a point."""
    azimuth_deg = _projection(crs).azimuths_deg(xy[None], np.array([90.0]))[0]
    return float(np.nan_to_num((180 - azimuth_deg) % 360 - 180))


def _are_degrees(points: Floats, network: Network | None) -> bool:
    """Return whether points that are headed x and y are really longitude and latitude."""
    if not could_be_degrees(points) or _at_a_zone(points[0], network):
        return False
    span = np.ptp(points, axis=0).max()
    if network is not None and network.crs is not None:
        if _lands_in_town(points, network.crs, network.gnb_xy):
            return True
    elif span < 1 and share_finer_than(points, 0) > 0.5 and _out_of_reach(points[0], network):
        return True
    if span == 0:
        # A lone position is degrees if it has the decimals of a satellite fix.
        return share_finer_than(points, 3) > 0 and share_finer_than(points, 8) == 0
    return evidently_degrees(points)


def _at_a_zone(xy: Floats, network: Network | None) -> bool:
    """Return whether a point coincides with a zone, and so is in the network's own metres."""
    return network is not None and bool((np.hypot(*(network.zone_xy - xy).T) < 0.01).any())


def _lands_in_town(lon_lat: Floats, crs: str, gnb_xy: Floats) -> bool:
    """Return whether points, taken as degrees, start near a gNB and stay in its region."""
    xy = _projection(crs).to_plane(lon_lat)
    starts_near = np.hypot(*(gnb_xy - xy[0]).T).min() <= _TOWN_M
    return bool(starts_near and (np.hypot(*(xy - xy[0]).T) <= _REGION_M).all())


def _out_of_reach(xy: Floats, network: Network | None) -> bool:
    """Return whether a point, taken as metres, is over twice the radio range from every gNB."""
    if network is None:
        return False
    return bool(np.hypot(*(network.gnb_xy - xy).T).min() > 2 * network.radio.range_m)
