"""This module defines the messages between gNBs, and the backhaul that carries and counts them.

Arrays have the data types in which they would be sent, so their sizes are the traffic.
"""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crabpgm.radio.links import Links
from crabpgm.support.arrays import Floats, Singles

Packed = NDArray[Any]

HEADER_BYTES = 16
"""A header holds the sender, the receiver, the exchange, and flags for the parts that follow."""

_PACKED = {"i": np.int32, "f": np.float32, "c": np.complex64}
_UNPACKED = {"i": np.int64, "f": np.float64, "c": np.complex128}


class Survey(NamedTuple):
    """The sender's position and panels, and its links to the zones that it shares with the
    receiver.
    """

    position: Floats
    """x, y and height."""
    panels_deg: Floats
    links: tuple[Links, ...]
    """The links in each scenario, in 32 bits. Zones are named by their addresses."""


class Offer(NamedTuple):
    """The sender's candidates in one fusion round, listed plan after plan."""

    counts: Packed
    """By plan. The first candidate of each is the configuration that the sender holds."""
    beams: Packed
    """Shape (candidates, RF chains)."""
    loads: Singles
    """Shape (candidates, servers, 3): the beam sums that the sender would have with each candidate.
    """


class Message(NamedTuple):
    """What one gNB sends to one neighbour in one exchange."""

    sender: int
    exchange: int
    beams: Packed
    """Shape (plans, RF chains)."""
    loads: Singles
    """Shape (plans, servers, 3): the sender's beam sums from the zones beyond the receiver's range.
    """
    wants_survey: bool
    survey: Survey | None
    offer: Offer | None
    beliefs: Singles | None
    """The sender's log belief in each offered candidate, without the receiver's own message."""

    def size(self) -> tuple[int, int]:
        """Return how many numbers the message holds, and its size in bytes."""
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
    """Return the links in 32-bit types for sending, which is all the precision that the search
    uses.
    """
    return _cast(links, _PACKED)


def unpacked(links: Links) -> Links:
    """Return received links in the 64-bit types that the scorer takes."""
    return _cast(links, _UNPACKED)


def _cast(links: Links, types: dict[str, Any]) -> Links:
    """Return the links with each array converted to the type that `types` gives for its kind."""
    cast = {name: part.astype(types[part.dtype.kind]) for name, part in _arrays(links).items()}
    return links._replace(**cast)


def _arrays(links: Links) -> dict[str, Any]:
    """Return the array fields of `links` by name."""
    return {name: part for name, part in links._asdict().items() if isinstance(part, np.ndarray)}


def random_stream(seed: int, name: str, purpose: str) -> np.random.Generator:
    """Return a random generator that depends on a gNB's id, and not on its position in the file."""
    digest = hashlib.blake2b(f"{purpose} {name}".encode(errors="surrogatepass"), digest_size=16)
    return np.random.default_rng([seed, int.from_bytes(digest.digest())])


class Backhaul:
    """A simulated network that loses each message with probability `loss`, or delays it at random.

    The delay is from 0 to `delay` exchanges.
    """

    def __init__(self, names: Sequence[str], seed: int, loss: float, delay: int) -> None:
        self._loss, self._delay = loss, delay
        self._streams = [random_stream(seed, name, "backhaul") for name in names]
        self._under_way: dict[int, dict[int, list[Message]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self.sent = np.zeros((len(names), 3), np.int64)
        """By sender: messages, values and bytes, lost ones included."""

    def post(self, sender: int, outbox: Mapping[int, Message]) -> None:
        """Send one gNB's messages, which are given by receiver."""
        lost, late = self._streams[sender].random((2, len(outbox)))
        fates = np.where(lost < self._loss, -1, (late * (self._delay + 1)).astype(np.int64))
        values = size = 0
        for (receiver, message), fate in zip(outbox.items(), fates.tolist(), strict=True):
            its_values, its_size = message.size()
            values, size = values + its_values, size + its_size
            if fate >= 0:
                self._under_way[message.exchange + fate][receiver].append(message)
        self.sent[sender] += len(outbox), values, size

    def deliver(self, exchange: int) -> Mapping[int, list[Message]]:
        """Remove and return the messages that arrive in an exchange, by receiver."""
        return self._under_way.pop(exchange, {})
