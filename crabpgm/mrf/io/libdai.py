"""Models in libDAI's `.fg` format.

A file holds the number of factors, and for each: the number of its variables, their labels, their
numbers of states, the number of entries listed, and each entry's index and value. The first
variable changes fastest, and an entry that is not listed is zero.
"""

import math

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.io import uai
from crabpgm.mrf.io.tokenizer import Words, open_words
from crabpgm.mrf.model.factors import Factor, FactorSet
from crabpgm.mrf.pairwise import PairwiseMRF, from_factors
from crabpgm.support.writing import PathLike


def read_fg(path: PathLike) -> PairwiseMRF:
    """The model, whose variables are the file's labels in rising order."""
    sizes: dict[int, int] = {}
    listed, total = [], 0
    with open_words(path) as words:
        for number in range(words.count("factors", uai.MOST_FACTORS)):
            scope = _read_scope(words, f"factor {number}", sizes)
            size = math.prod(sizes[label] for label in scope)
            total += size
            if total > uai.MOST_ENTRIES:
                limit = f"the limit is {uai.MOST_ENTRIES:,} entries in all"
                raise words.fault(f"factor {number} is too large to hold: {limit}", TooLargeError)
            listed.append((scope, _read_entries(words, f"factor {number}", size)))
        words.require_end(f"the last of the {len(listed):,} factors")
    uai.require_room(path, total + sum(sizes.values()), len(sizes) + len(listed))
    built = FactorSet()
    built.states = {label: range(sizes[label]) for label in sorted(sizes)}
    for scope, entries in listed:
        shape = built.shape(scope)
        logs = np.full(math.prod(shape), -np.inf)
        logs[list(entries)] = list(entries.values())
        built.multiply(Factor(scope, logs.reshape(shape, order="F").copy()))
    return from_factors(built)


def _read_scope(words: Words, factor: str, sizes: dict[int, int]) -> tuple[int, ...]:
    arity = words.count(f"variables of {factor}", uai.LARGEST_SCOPE)
    scope = tuple(words.whole(f"a variable of {factor}") for _ in range(arity))
    for label in scope:
        if scope.count(label) > 1:
            raise words.fault(f"{factor} names variable {label} twice")
        size = words.whole(f"the number of states of variable {label}")
        if not size:
            raise words.fault(f"variable {label} needs at least one state")
        if sizes.setdefault(label, size) != size:
            raise words.fault(
                f"variable {label} has {size} states in {factor}, but {sizes[label]} before"
            )
    return scope


def _read_entries(words: Words, factor: str, size: int) -> dict[int, float]:
    """The logarithm at each index that is listed."""
    entries: dict[int, float] = {}
    count = words.whole(f"the number of entries of {factor}")
    if count > size:
        raise words.fault(f"{factor} claims {count:,} entries, but has {size:,} joint states")
    for _ in range(count):
        index = words.whole(f"an index of {factor}")
        if index >= size:
            raise words.fault(f"{factor} lists entry {index}, but has {size:,}, numbered from 0")
        if index in entries:
            raise words.fault(f"{factor} lists entry {index} twice")
        entries[index] = words.log_potentials(1, factor)[0]
    return entries
