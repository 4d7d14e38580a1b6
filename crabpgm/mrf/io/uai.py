"""Models and evidence in the format of the UAI inference competitions.

A model file holds, separated by any whitespace: MARKOV or BAYES; the number of variables and the
number of states of each; the number of factors and each one's scope, as a size and the variables;
then each one's table, as a size and the entries, with the scope's last variable changing fastest.
"""

import contextlib
import math
import os
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from crabpgm.errors import CrabWarning, InputError, TooLargeError
from crabpgm.mrf.io.tokenizer import Words, open_words, shown
from crabpgm.mrf.model.factors import Factor, FactorSet, as_plain_numbers
from crabpgm.mrf.model.field import factors_of, flat_form
from crabpgm.mrf.pairwise import PairwiseMRF, from_factors
from crabpgm.support.arrays import Floats
from crabpgm.support.memory import require_memory
from crabpgm.support.writing import PathLike, write_pieces

MOST_VARIABLES = 10_000_000
MOST_FACTORS = 30_000_000
MOST_STATES = 50_000_000
"""Over all variables together."""
MOST_ENTRIES = 500_000_000
"""Over all tables together."""
LARGEST_SCOPE = 32

_KINDS = ("MARKOV", "BAYES")
_BYTES_PER_ITEM = 700
_BYTES_PER_ENTRY = 32


def is_uai(path: PathLike) -> bool:
    """Whether a file is meant as a UAI model, by its name or else by its first word."""
    if str(path).lower().endswith((".uai", ".uai.gz")):
        return True
    if not os.path.isfile(path):  # A pipe can be read only once.
        return False
    with contextlib.suppress(InputError), open_words(path) as words:
        return words.word("its first word").upper() in _KINDS
    return False


def read_uai(path: PathLike) -> PairwiseMRF:
    """Read a MARKOV or BAYES model, gzipped or not. Variables and states are numbered from 0."""
    with open_words(path) as words:
        kind = words.word("the word MARKOV or BAYES")
        if kind.upper() not in _KINDS:
            raise words.fault(f"a UAI model starts with MARKOV or BAYES, not {shown(kind)}")
        sizes = _read_sizes(words)
        scopes = _read_scopes(words, sizes)
        entries = sum(sizes) + sum(math.prod(sizes[v] for v in scope) for scope in scopes)
        needed = _BYTES_PER_ENTRY * entries + _BYTES_PER_ITEM * (len(sizes) + len(scopes))
        require_memory(needed, f"{path}: the model", "use a smaller one")
        built = FactorSet()
        built.states = dict(enumerate(map(range, sizes)))
        with np.errstate(divide="ignore"):
            for number, scope in enumerate(scopes):
                table = _read_table(words, number, scope, [sizes[variable] for variable in scope])
                built.multiply(Factor(tuple(scope), np.asarray(np.log(table))))
        if not words.at_end():
            extra = shown(words.word("its end"))
            raise words.fault(f"{extra} follows the last of the {len(scopes):,} tables")
    return from_factors(built)


def write_uai(mrf: PairwiseMRF, path: PathLike) -> None:
    """Write a MARKOV model, gzipped if the name ends in .gz.

    The format has no names: variables and states are numbered in the order that the model has them.
    """
    write_pieces(path, (f"{line}\n" for line in _lines(mrf)))


def read_evidence(path: PathLike, *, sample: int | None = None) -> dict[int, int]:
    """Read the observed state of some variables, to pass as `evidence`.

    The file holds `n variable state ...`, or in the older layout a count of samples and then that
    for each. If there are several, `sample` chooses one, counting from 0.
    """
    numbers = []
    with open_words(path) as words:
        line_lengths = words.line_lengths()
        while not words.at_end():
            numbers.append(words.whole("each count, variable and state"))
            if len(numbers) > 2 * MOST_VARIABLES + 2:
                raise words.fault("more numbers than the limit for evidence", TooLargeError)
    samples = _samples(numbers, line_lengths, path)
    if sample is None and len(samples) > 1:
        raise InputError(
            f"{path}: holds {len(samples)} samples; choose one with the sample option, "
            f"from 0 to {len(samples) - 1}"
        )
    if not 0 <= (sample or 0) < len(samples):
        raise InputError(f"{path}: has no sample {sample}; the last is {len(samples) - 1}")
    pairs = samples[sample or 0]
    evidence: dict[int, int] = {}
    for variable, state in zip(pairs[::2], pairs[1::2], strict=True):
        if evidence.setdefault(variable, state) != state:
            raise InputError(
                f"{path}: variable {variable} is observed as both {evidence[variable]} and {state}"
            )
    return evidence


def _read_sizes(words: Words) -> list[int]:
    sizes, total = [], 0
    for variable in range(_read_count(words, "variables", MOST_VARIABLES)):
        sizes.append(words.whole(f"the number of states of variable {variable}"))
        total += sizes[-1]
        if not sizes[-1]:
            raise words.fault(f"variable {variable} needs at least one state")
        if total > MOST_STATES:
            cause = f"variable {variable} is too large: the limit is {MOST_STATES:,} states in all"
            raise words.fault(cause, TooLargeError)
    return sizes


def _read_scopes(words: Words, sizes: list[int]) -> list[list[int]]:
    scopes, total = [], 0
    for number in range(_read_count(words, "factors", MOST_FACTORS)):
        scopes.append(_read_scope(words, f"factor {number}", len(sizes)))
        entries = math.prod(sizes[variable] for variable in scopes[-1])
        total += entries
        if total > MOST_ENTRIES:
            raise words.fault(
                f"the table of factor {number} is too large to hold: it has {entries:.3g} "
                f"entries, and the limit is {MOST_ENTRIES:,} in all",
                TooLargeError,
            )
    return scopes


def _read_scope(words: Words, factor: str, variables: int) -> list[int]:
    scope: list[int] = []
    for _ in range(_read_count(words, f"variables of {factor}", LARGEST_SCOPE)):
        variable = words.whole(f"a variable of {factor}")
        if variable >= variables:
            raise words.fault(
                f"{factor} names variable {variable}, but there are {variables}, numbered from 0"
            )
        if variable in scope:
            raise words.fault(f"{factor} names variable {variable} twice")
        scope.append(variable)
    return scope


def _read_table(words: Words, number: int, scope: list[int], shape: list[int]) -> Floats:
    table = f"the table of factor {number}"
    count = words.whole(f"the size of {table}")
    if count != math.prod(shape):
        raise words.fault(
            f"{table} claims {count:,} entries, but its variables {scope} "
            f"have {math.prod(shape):,} joint states"
        )
    return words.potentials(count, table).reshape(shape)


def _read_count(words: Words, things: str, most: int) -> int:
    count = words.whole(f"the number of {things}")
    if count > most:
        cause = f"the number of {things} is too large: {count:,}, and the limit is {most:,}"
        raise words.fault(cause, TooLargeError)
    return count


def _samples(numbers: list[int], line_lengths: list[int], path: PathLike) -> list[list[int]]:
    """Each sample as variable, state, variable, state, ..."""
    if not numbers:
        warnings.warn(f"{path}: is empty, so nothing is observed", CrabWarning, stacklevel=3)
        return [[]]
    count, *rest = numbers
    older = _older_samples(count, rest)
    # Numbers that fit both layouts are samples only if each sample has a line to itself.
    lined_up = older and line_lengths == [1] + [1 + len(sample) for sample in older]
    if len(rest) == 2 * count and not lined_up:
        return [rest]
    if older is None:
        raise InputError(
            f"{path}: starts with {count}, but the {len(rest)} numbers after that are neither "
            f"{count} pairs of a variable and its state nor {count} samples; is it cut short?"
        )
    return older


def _older_samples(count: int, numbers: list[int]) -> list[list[int]] | None:
    samples, place = [], 0
    while place < len(numbers):
        end = place + 1 + 2 * numbers[place]
        samples.append(numbers[place + 1 : end])
        place = end
    return samples if (len(samples), place) == (count, len(numbers)) else None


def _lines(mrf: PairwiseMRF) -> Iterator[str]:
    flat, factors = flat_form(mrf), factors_of(mrf)
    yield "MARKOV"
    yield str(len(flat.variables))
    yield _spaced(map(len, flat.states))
    yield str(len(factors))
    for scope, _ in factors:
        yield _spaced([len(scope), *map(flat.find, scope)])
    for table in as_plain_numbers(factors):
        yield f"\n{table.size}"
        for row in table.reshape(-1, table.shape[-1] if table.ndim else 1).tolist():
            # Fifteen digits hide the rounding of a trip through logarithms.
            yield _spaced(f"{value:.15g}" for value in row)


def _spaced(values: Iterable[object]) -> str:
    return " ".join(map(str, values))
