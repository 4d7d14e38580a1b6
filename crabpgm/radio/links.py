"""The channel between gNBs and zones, as sparse lists of paths."""

from typing import Any, NamedTuple

import numpy as np

from crabpgm.support.arrays import Complexes, Floats, Ints

_PLANAR = np.zeros((2, 0))


class Links(NamedTuple):
    """Every gNB–zone pair in range, sorted by gNB, and the paths of each.

    gNB g has links `gnb_start[g]:gnb_start[g + 1]`, and link l has at least one path, namely
    `path_start[l]:path_start[l + 1]`. The first is the strongest, and gives the zone's bearing.
    """

    gnb_start: Ints
    zone: Ints
    path_start: Ints
    amplitude: Complexes
    """Per path, between isotropic antennas: the paper's h / √L."""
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
        """Whether the paths have elevations."""
        return self.departure_elevation.size > 0

    @property
    def gnb(self) -> Ints:
        """Each link's gNB."""
        return np.repeat(np.arange(len(self.gnb_start) - 1), np.diff(self.gnb_start))

    def rise_deg(self, paths: Ints) -> Floats:
        """The elevations at which some paths leave."""
        if not self.spatial:
            return np.zeros(len(paths))
        return np.asarray(np.degrees(np.arctan2(*self.departure_elevation[::-1, paths])))

    def facing(self, picked: Ints) -> Floats:
        """The rows of `pointing` (see `reception`) for vehicles that face the picked links."""
        strongest, pointing = self.path_start[picked], np.zeros((len(picked), 4))
        pointing[:, :2] = self.arrival[:, strongest].T
        if self.spatial:
            pointing[:, 2:] = self.arrival_elevation[:, strongest].T
        return pointing

    def unshared(self, picked: Ints, start: Ints) -> "Links":
        """The picked links, each to a zone of its own, in runs `start` that stand for gNBs."""
        path, path_start = spans(self.path_start[picked], self.path_start[picked + 1])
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


def spans(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """The ranges `first[i]:last[i]` joined together, and where each begins (then the end)."""
    start = np.append(0, np.cumsum(last - first))
    return np.arange(start[-1]) + np.repeat(first - start[:-1], last - first), start


def starts_of(owner: Ints, owners: int) -> Ints:
    """Where each owner's entries begin in a list sorted by owner, and then where the list ends."""
    return np.searchsorted(owner, np.arange(owners + 1)).astype(np.int64)


def unit_vectors(angle_rad: Floats) -> Floats:
    """Cosines over sines, as `Links` stores directions."""
    return np.stack([np.cos(angle_rad), np.sin(angle_rad)])
