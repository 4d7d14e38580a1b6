"""This module defines the messages between gNBs, and the backhaul that carries and counts them.

Arrays have the data types in which they would be sent, so their sizes are the traffic.
"""

import hashlib
import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from crabpgm.radio.links import Links
from crabpgm.support.arrays import Bools, Floats, Ints, Singles

Packed = NDArray[Any]

HEADER_BYTES = 16
"""A header holds the sender, the receiver, the exchange, and flags for the parts that follow."""

_PACKED = {"i": np.int32, "f": np.float32, "c": np.complex64}
_UNPACKED = {"i": np.int64, "f": np.float64, "c": np.complex128}


class Survey(NamedTuple):
    """The sender's position and panels, and its links to the zones shared with the receiver."""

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
    deltas: Singles
    """Shape (candidates, servers, 3): how each candidate would change the sender's loads."""


@dataclass(slots=True)
class Attachment:
    """The parts that only some messages carry."""

    survey: Survey | None = None
    offer: Offer | None = None
    beliefs: Singles | None = None
    """The sender's log belief in each offered candidate, without the receiver's own message."""

    def size(self) -> tuple[int, int]:
        """Return how many numbers the attachment holds, and its size in bytes."""
        arrays = [] if self.offer is None or self.beliefs is None else [*self.offer, self.beliefs]
        if self.survey is not None:
            arrays += self.survey[:-1]
            arrays += [part for links in self.survey.links for part in _arrays(links).values()]
        values = size = 0
        for array in arrays:
            values, size = values + array.size, size + array.nbytes
        return values, size


class Messages(NamedTuple):
    """A batch of messages, one in each row. A message goes from one gNB to one neighbour.

    Batches let NumPy route an exchange at once, without any work in Python for each message.
    """

    sender: Ints
    receiver: Ints
    exchange: Ints
    wants_survey: Bools
    beams: Packed
    """Shape (messages, plans, RF chains): the sender's beams."""
    loads: Singles
    """Shape (messages, plans, servers, 3): the sender's loads from beyond the receiver's range."""
    attachments: NDArray[np.object_]
    """An `Attachment` for each message, or None."""

    def take(self, rows: Ints) -> "Messages":
        """Return a copy of some of the messages."""
        return Messages._make([column.take(rows, 0) for column in self])

    def sizes(self) -> Ints:
        """Return, for each message, how many numbers it holds and its size in bytes."""
        beams, loads = self.beams[:1], self.loads[:1]
        fixed = beams.size + loads.size, HEADER_BYTES + beams.nbytes + loads.nbytes
        sizes = np.tile(fixed, (len(self.sender), 1))
        if len(rows := np.flatnonzero(self.attachments)):
            sizes[rows] += [attachment.size() for attachment in self.attachments[rows]]
        return sizes


def _concatenated(batches: Iterable[Messages]) -> Messages:
    """Return one batch with the messages of several, in order."""
    return Messages._make(map(np.concatenate, zip(*batches, strict=True)))


def packed(links: Links) -> Links:
    """Return the links in the 32-bit types in which they are sent."""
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
        self._under_way: dict[int, list[Messages]] = defaultdict(list)
        self.sent = np.zeros((len(names), 3), np.int64)
        """By sender: messages, values and bytes, lost ones included."""

    def post(self, outboxes: Mapping[int, Messages]) -> None:
        """Queue one exchange's messages for delivery, with random loss and delay, and count them.

        `outboxes` maps each sending gNB to its messages.
        """
        if not outboxes:
            return
        messages = _concatenated(outboxes.values())
        np.add.at(self.sent, messages.sender, np.insert(messages.sizes(), 0, 1, axis=1))
        arrival = messages.exchange
        if self._loss or self._delay:
            draws = [
                self._streams[gnb].random((2, len(box.sender))) for gnb, box in outboxes.items()
            ]
            lost, late = np.hstack(draws)
            delays = (late * (self._delay + 1)).astype(np.int64)
            arrival = np.where(lost < self._loss, -1, arrival + delays)
        for exchange in np.unique(arrival[arrival >= 0]).tolist():
            self._under_way[exchange].append(messages.take(np.flatnonzero(arrival == exchange)))

    def deliver(self, exchange: int) -> dict[int, Messages]:
        """Remove and return the messages that arrive in an exchange: by receiver, oldest first."""
        if exchange not in self._under_way:
            return {}
        messages = _concatenated(self._under_way.pop(exchange))
        order = np.argsort(messages.receiver, kind="stable")
        receivers, firsts = np.unique(messages.receiver[order], return_index=True)
        spans = itertools.pairwise([*firsts.tolist(), len(order)])
        return {
            gnb: messages.take(order[first:last])
            for gnb, (first, last) in zip(receivers.tolist(), spans, strict=True)
        }
