"""Carries messages one hop, loses some, delays some, and counts them all."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from crabpgm.planning.agents.messages import Message


def stream(seed: int, name: str, purpose: str) -> np.random.Generator:
    """Random numbers that depend on a gNB's id, and not on where it stands in the file."""
    digest = hashlib.blake2b(f"{purpose} {name}".encode(errors="surrogatepass"), digest_size=16)
    return np.random.default_rng([seed, int.from_bytes(digest.digest())])


class Backhaul:
    """Each message is lost with the chance `loss`, or else is late by 0 to `delay` exchanges."""

    def __init__(self, names: Sequence[str], seed: int, loss: float, delay: int) -> None:
        self._loss, self._delay = loss, delay
        self._streams = [stream(seed, name, "backhaul") for name in names]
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
        """What arrives in an exchange, by receiver."""
        return self._under_way.pop(exchange, {})
