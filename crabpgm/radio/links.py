"""The channel between gNBs and zones, as sparse lists of paths."""

from typing import Any, NamedTuple

import numpy as np

from crabpgm.support.arrays import Complexes, Floats, Ints

_PLANAR = np.zeros((2, 0))


class Links(NamedTuple):
    """The channel of every gNB–zone pair in range (a *link*), as a sparse list of paths.

    gNB g has links `gnb_start[g]:gnb_start[g + 1]`, and link l has at least one path, namely
    `path_start[l]:path_start[l + 1]`. The first is the strongest, and gives the zone's bearing.
    """

    gnb_start: Ints
    zone: Ints
    path_start: Ints
    amplitude: Complexes
    """Each path's complex amplitude between isotropic antennas: the CRAB paper's h / √L."""
    departure: Floats
    """Shape (2, paths): cosine and sine of the direction in which a path leaves the gNB."""
    arrival: Floats
    """Shape (2, paths): the same for the direction in which the vehicle sees it come in."""
    coherent: bool
    """Whether a link's paths add with their phases. If not, powers add: the mean over fading."""
    departure_elevation: Floats = _PLANAR
    """Shape (2, paths): cosine and sine of the angle above the horizon. In the plane, (2, 0)."""
    arrival_elevation: Floats = _PLANAR

    @property
    def spatial(self) -> bool:
        """Whether the paths have elevations, as they do in three dimensions."""
        return self.departure_elevation.size > 0

    @property
    def gnb(self) -> Ints:
        """The index of each link's gNB."""
        return np.repeat(np.arange(len(self.gnb_start) - 1), np.diff(self.gnb_start))

    def departure_elevation_deg(self, paths: Ints) -> Floats:
        """Return the elevation at which each of these paths leaves its gNB; 0° in the plane."""
        if not self.spatial:
            return np.zeros(len(paths))
        return np.asarray(np.degrees(np.arctan2(*self.departure_elevation[::-1, paths])))

    def facing(self, picked: Ints) -> Floats:
        """Return where a vehicle points its array to face each picked link's strongest path.

        A row holds the cosine and sine of the azimuth, and then those of the elevation.
        """
        strongest, pointing = self.path_start[picked], np.zeros((len(picked), 4))
        pointing[:, :2] = self.arrival[:, strongest].T
        if self.spatial:
            pointing[:, 2:] = self.arrival_elevation[:, strongest].T
        return pointing

    def take_separately(self, picked: Ints, start: Ints) -> "Links":
        """Return a copy of the picked links in which each leads to a zone of its own.

        The kernels then give a result for each link, not a sum for each zone. `start` becomes
        `gnb_start`, so it says which runs of the picked links share a transmitter.
        """
        path, path_start = concatenate_ranges(self.path_start[picked], self.path_start[picked + 1])
        angles = ("departure", "arrival", "departure_elevation", "arrival_elevation")
        taken: dict[str, Any] = {
            name: np.take(getattr(self, name), path, axis=1)
            for name in (angles if self.spatial else angles[:2])
        }
        return self._replace(
            gnb_start=start,
            zone=np.arange(len(picked)),
            path_start=path_start,
            amplitude=self.amplitude[path],
            **taken,
        )


def concatenate_ranges(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """Return the ranges `first[i]:last[i]` as one array, and the offset of each, then the total."""
    start = np.append(0, np.cumsum(last - first))
    return np.arange(start[-1]) + np.repeat(first - start[:-1], last - first), start


def group_starts(owner: Ints, owners: int) -> Ints:
    """Return the CSR offsets of a list sorted by owner: where each group begins, then the end."""
    return np.searchsorted(owner, np.arange(owners + 1)).astype(np.int64)


def unit_vectors(angle_rad: Floats) -> Floats:
    """Return the angles as a row of cosines above a row of sines, as `Links` stores directions."""
    return np.stack([np.cos(angle_rad), np.sin(angle_rad)])
