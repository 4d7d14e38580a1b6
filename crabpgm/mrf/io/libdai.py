"""Models in the `.fg` format of libDAI (J. Mooij, JMLR 11, 2010).

A file holds the number of factors, and for each: the number of its variables, their labels, their
numbers of states, the number of entries listed, and each entry's index and value. The first
variable changes fastest, and an entry that is not listed is zero.
"""

import math

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.io import uai
from crabpgm.mrf.io.conditionals import nothing_to_normalise
from crabpgm.mrf.io.tokenizer import TokenReader, open_tokens
from crabpgm.mrf.model.factors import Factor, FactorSet
from crabpgm.mrf.pairwise import PairwiseMRF, from_factors
from crabpgm.support.writing import PathLike


def read_fg(path: PathLike, normalise: bool = False) -> PairwiseMRF:
    """Read a libDAI factor graph. Its variables are the file's numeric labels, in rising order.

    `normalise` applies only to Bayesian networks, so setting it raises `InputError`.
    """
    if normalise:
        raise nothing_to_normalise(path)
    sizes: dict[int, int] = {}
    listed, total = [], 0
    with open_tokens(path) as tokens:
        for number in range(tokens.count("factors", uai.MAX_FACTORS)):
            scope = _read_scope(tokens, f"factor {number}", sizes)
            size = math.prod(sizes[label] for label in scope)
            total += size
            if total > uai.MAX_ENTRIES:
                limit = f"the limit is {uai.MAX_ENTRIES:,} entries in all"
                raise tokens.error(f"factor {number} is too large to hold: {limit}", TooLargeError)
            listed.append((scope, _read_entries(tokens, f"factor {number}", size)))
        tokens.require_end(f"the last of the {len(listed):,} factors")
    uai.require_model_memory(path, total + sum(sizes.values()), len(sizes) + len(listed))
    built = FactorSet()
    built.states = {label: range(sizes[label]) for label in sorted(sizes)}
    for scope, entries in listed:
        shape = built.shape(scope)
        logs = np.full(math.prod(shape), -np.inf)
        logs[list(entries)] = list(entries.values())
        built.multiply(Factor(scope, logs.reshape(shape, order="F").copy()))
    return from_factors(built)


def _read_scope(tokens: TokenReader, factor: str, sizes: dict[int, int]) -> tuple[int, ...]:
    """Read a factor's variable labels and state counts, and record the counts in `sizes`.

    `factor` names the factor in errors, such as that for a count that contradicts `sizes`.
    """
    arity = tokens.count(f"variables of {factor}", uai.MAX_SCOPE_SIZE)
    scope = tuple(tokens.integer(f"a variable of {factor}") for _ in range(arity))
    for label in scope:
        if scope.count(label) > 1:
            raise tokens.error(f"{factor} names variable {label} twice")
        size = tokens.integer(f"the number of states of variable {label}")
        if not size:
            raise tokens.error(f"variable {label} needs at least one state")
        if sizes.setdefault(label, size) != size:
            raise tokens.error(
                f"variable {label} has {size} states in {factor}, but {sizes[label]} before"
            )
    return scope


def _read_entries(tokens: TokenReader, factor: str, size: int) -> dict[int, float]:
    """Read a sparse table of `size` entries, and return the log-potential at each listed index."""
    entries: dict[int, float] = {}
    count = tokens.integer(f"the number of entries of {factor}")
    if count > size:
        raise tokens.error(f"{factor} claims {count:,} entries, but has {size:,} joint states")
    for _ in range(count):
        index = tokens.integer(f"an index of {factor}")
        if index >= size:
            raise tokens.error(f"{factor} lists entry {index}, but has {size:,}, numbered from 0")
        if index in entries:
            raise tokens.error(f"{factor} lists entry {index} twice")
        entries[index] = tokens.log_potentials(1, factor)[0]
    return entries
