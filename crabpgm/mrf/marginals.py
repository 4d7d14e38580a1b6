"""The read-only mappings through which results hand out their marginals."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import islice
from typing import TypeVar

from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.support.arrays import Floats

Key = TypeVar("Key")


class LazyMapping(Mapping[Key, Floats]):
    """A mapping whose arrays are made on access. It prints its first 20 items like a dict."""

    def __repr__(self) -> str:
        shown = [f"{key!r}: {self[key]!r}" for key in islice(self, 20)]
        return "{" + ", ".join(shown + ["..."] * (len(self) > len(shown))) + "}"


class Marginals(LazyMapping[Hashable]):
    """Maps each variable to its probabilities, which are slices of one flat array."""

    def __init__(self, names: VariableIndex, probabilities: Floats) -> None:
        self._names, self._probabilities = names, probabilities

    def __getitem__(self, variable: Hashable) -> Floats:
        node = self._names.find(variable)
        if node is None:
            raise KeyError(variable)
        return self._probabilities[self._names.span(node)].copy()

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._names.variables)

    def __len__(self) -> int:
        return len(self._names.variables)
