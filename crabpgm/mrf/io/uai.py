"""Models in the format of the UAI inference competitions.

A model file holds, separated by any whitespace: MARKOV or BAYES; the number of variables and the
number of states of each; the number of factors and each one's scope, as a size and the variables;
then each one's table, as a size and the entries, with the scope's last variable changing fastest.
"""

import math
from collections.abc import Iterable, Iterator

from crabpgm.errors import TooLargeError
from crabpgm.mrf.io.conditionals import warn_unless_conditional
from crabpgm.mrf.io.tokenizer import Words, open_words, shown
from crabpgm.mrf.model.factors import Factor, FactorSet, potentials_for_export
from crabpgm.mrf.pairwise import PairwiseMRF, factors_of, flat_form, from_factors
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


def read_uai(path: PathLike) -> PairwiseMRF:
    """Read a MARKOV or BAYES model in the UAI format.

    >>> from pathlib import Path
    >>> _ = Path("pair.uai").write_text("MARKOV 2  2 2  1  2 0 1  4  1 2 3 4")
    >>> read_uai("pair.uai").potential(0, 1)
    array([[1., 2.],
           [3., 4.]])

    Args:
        path: the file, gzipped or not.

    Returns:
        The model, with variables and states numbered from 0.

    Raises:
        InputError: the file is malformed. The message names the line.
        TooLargeError: the model is past a limit, or would not fit in memory.

    Warns:
        CrabWarning: the rows of a BAYES table do not sum to one.
    """
    with open_words(path) as words:
        kind = words.word("the word MARKOV or BAYES")
        if kind.upper() not in _KINDS:
            raise words.fault(f"a UAI model starts with MARKOV or BAYES, not {shown(kind)}")
        sizes = _read_sizes(words)
        scopes = _read_scopes(words, sizes)
        entries = sum(sizes) + sum(math.prod(sizes[v] for v in scope) for scope in scopes)
        require_room(path, entries, len(sizes) + len(scopes))
        factors = [
            Factor(tuple(scope), _read_table(words, number, scope, [sizes[v] for v in scope]))
            for number, scope in enumerate(scopes)
        ]
        words.require_end(f"the last of the {len(scopes):,} tables")
    if kind.upper() == "BAYES":
        warn_unless_conditional(path, factors)
    built = FactorSet()
    built.states = dict(enumerate(map(range, sizes)))
    for factor in factors:
        built.multiply(factor)
    return from_factors(built)


def write_uai(mrf: PairwiseMRF, path: PathLike) -> None:
    """Write a MARKOV model in the UAI format.

    The format has no names: variables and states are numbered in the order that the model has them.

    >>> mrf = PairwiseMRF()
    >>> mrf.add_variable("a", ["off", "on"], [1, 3])
    >>> write_uai(mrf, "one.uai")
    >>> read_uai("one.uai").potential(0)
    array([1., 3.])

    Args:
        mrf: the model.
        path: the file, which is gzipped if its name ends in .gz.

    Raises:
        OutputError: the file cannot be written.

    Warns:
        CrabWarning: a table lies outside the range of floats, and was rescaled.
    """
    write_pieces(path, (f"{line}\n" for line in _lines(mrf)))


def require_room(path: PathLike, entries: int, items: int) -> None:
    """Refuse a file whose table entries, and variables and factors, would not fit in memory."""
    needed = _BYTES_PER_ENTRY * entries + _BYTES_PER_ITEM * items
    require_memory(needed, f"{path}: the model", "use a smaller one")


def _read_sizes(words: Words) -> list[int]:
    sizes, total = [], 0
    for variable in range(words.count("variables", MOST_VARIABLES)):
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
    for number in range(words.count("factors", MOST_FACTORS)):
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
    for _ in range(words.count(f"variables of {factor}", LARGEST_SCOPE)):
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
    return words.log_potentials(count, table).reshape(shape)


def _lines(mrf: PairwiseMRF) -> Iterator[str]:
    flat, factors = flat_form(mrf), factors_of(mrf)
    yield "MARKOV"
    yield str(len(flat.variables))
    yield _spaced(map(len, flat.states))
    yield str(len(factors))
    for scope, _ in factors:
        yield _spaced([len(scope), *map(flat.find, scope)])
    for table in potentials_for_export(factors):
        yield f"\n{table.size}"
        for row in table.reshape(-1, table.shape[-1] if table.ndim else 1).tolist():
            # Fifteen digits hide the rounding of a trip through logarithms.
            yield _spaced(f"{value:.15g}" for value in row)


def _spaced(values: Iterable[object]) -> str:
    return " ".join(map(str, values))
