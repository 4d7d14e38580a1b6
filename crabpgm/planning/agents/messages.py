"""All that one gNB can tell another. Arrays are in the types that would be sent, and so counted."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crabpgm.radio.links import Links
from crabpgm.support.arrays import Floats, Singles

Packed = NDArray[Any]

HEADER_BYTES = 16
"""The sender, the receiver, the exchange, and flags that say which parts follow."""

_PACKED = {"i": np.int32, "f": np.float32, "c": np.complex64}
_UNPACKED = {"i": np.int64, "f": np.float64, "c": np.complex128}


class Survey(NamedTuple):
    """The sender's mast, and its links to the vehicles that it shares with the receiver."""

    position: Floats
    """x, y and height."""
    panels_deg: Floats
    links: tuple[Links, ...]
    """For each instant, packed. Zones go by their addresses."""


class Offer(NamedTuple):
    """The sender's candidates in one round of max-product, for one plan after another."""

    counts: Packed
    """By plan. The first candidate of each is the configuration that the sender holds."""
    beams: Packed
    """Shape (candidates, slots)."""
    loads: Singles
    """Shape (candidates, tallies, 3): what its beams would carry."""


class Message(NamedTuple):
    sender: int
    exchange: int
    beams: Packed
    """Shape (plans, slots)."""
    loads: Singles
    """Shape (plans, tallies, 3): what those beams carry beyond the receiver's reach."""
    wants_survey: bool
    survey: Survey | None
    offer: Offer | None
    beliefs: Singles | None
    """Max-product's message: the worth of each candidate on offer, leaving the receiver out."""

    def size(self) -> tuple[int, int]:
        """The numbers that it holds, and its bytes."""
        arrays = [self.beams, self.loads]
        if self.survey is not None:
            arrays += self.survey[:-1]
            arrays += [part for links in self.survey.links for part in _arrays(links).values()]
        if self.offer is not None:
            arrays += self.offer
        if self.beliefs is not None:
            arrays.append(self.beliefs)
        values, size = 0, HEADER_BYTES
        for array in arrays:
            values, size = values + array.size, size + array.nbytes
        return values, size


def packed(links: Links) -> Links:
    """In 32 bits, which is all that the search uses."""
    return _cast(links, _PACKED)


def unpacked(links: Links) -> Links:
    return _cast(links, _UNPACKED)


def _cast(links: Links, types: dict[str, Any]) -> Links:
    cast = {name: part.astype(types[part.dtype.kind]) for name, part in _arrays(links).items()}
    return links._replace(**cast)


def _arrays(links: Links) -> dict[str, Any]:
    return {name: part for name, part in links._asdict().items() if isinstance(part, np.ndarray)}
