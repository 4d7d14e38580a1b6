"""Models in the format of the UAI inference competitions.

A model file holds, separated by any whitespace: MARKOV or BAYES; the number of variables and the
number of states of each; the number of factors and each one's scope, as a size and the variables;
then each one's table, as a size and the entries, with the scope's last variable changing fastest.

A file whose name ends in `.LG`, as toulbar2 has it, is the same with natural logarithms as entries.
"""

import math
import re
import warnings
from collections.abc import Iterable, Iterator

from crabpgm.errors import CrabWarning, InputError, TooLargeError
from crabpgm.mrf.io.conditionals import (
    checked_conditionals,
    nothing_to_normalise,
    warn_of_pyagrum_order,
)
from crabpgm.mrf.io.tokenizer import TokenReader, open_tokens, quoted
from crabpgm.mrf.model.factors import Factor, FactorSet, potentials_for_export
from crabpgm.mrf.pairwise import PairwiseMRF, factors_of, flat_form, from_factors
from crabpgm.support.arrays import Floats
from crabpgm.support.memory import require_memory
from crabpgm.support.writing import PathLike, suffix_of, write_pieces

MAX_VARIABLES = 10_000_000
MAX_FACTORS = 30_000_000
MAX_STATES = 50_000_000
"""Over all variables together."""
MAX_ENTRIES = 500_000_000
"""Over all tables together."""
MAX_SCOPE_SIZE = 32

_KINDS = ("MARKOV", "BAYES")
_BY_PYAGRUM = re.compile(r"MARKOV\n\d+ # nbr Nodes\n|BAYES\n\d+\n(\d+ )+\n\d+\n(\d+ )+  # \S")
"""pyAgrum does not name itself in a UAI file, but no other writer comments in just this way."""
_BYTES_PER_ITEM = 700
_BYTES_PER_ENTRY = 32


def read_uai(path: PathLike, *, normalise: bool = False) -> PairwiseMRF:
    """Read a MARKOV or BAYES model in the UAI format.

    Args:
        path: The file, which may be compressed with gzip, xz or bzip2. If its suffix is .LG, its
            entries are natural logarithms.
        normalise: Whether to scale each row of a BAYES model's tables to sum to one.

    Returns:
        The model, with variables and states numbered from 0.

    Raises:
        InputError: the file is malformed. The message names the line.
        TooLargeError: the model is past a limit, or would not fit in memory.

    Warns:
        CrabWarning: the rows of a BAYES table do not sum to one, or pyAgrum wrote the file and
            its tables are read in pyAgrum's order.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("pair.uai").write_text("MARKOV 2  2 2  1  2 0 1  4  1 2 3 4")
        >>> read_uai("pair.uai").potential(0, 1)
        array([[1., 2.],
               [3., 4.]])
    """
    with open_tokens(path, holds_logs=_holds_logs(path)) as tokens:
        kind = tokens.token("the word MARKOV or BAYES")
        if "\ufffd" in kind or not kind.isprintable():
            raise InputError(f"{path}: not a text file, nor one compressed with gzip, xz or bzip2")
        if kind.upper() not in _KINDS:
            raise tokens.error(f"a UAI model starts with MARKOV or BAYES, not {quoted(kind)}")
        if normalise and kind.upper() != "BAYES":
            raise nothing_to_normalise(path)
        sizes = _read_sizes(tokens)
        scopes = _read_scopes(tokens, sizes)
        if _BY_PYAGRUM.match(tokens.opening):
            scopes = _scopes_in_pyagrum_order(path, kind, scopes)
        entries = sum(sizes) + sum(math.prod(sizes[v] for v in scope) for scope in scopes)
        require_model_memory(path, entries, len(sizes) + len(scopes))
        factors = [
            Factor(tuple(scope), _read_table(tokens, number, scope, [sizes[v] for v in scope]))
            for number, scope in enumerate(scopes)
        ]
        tokens.require_end(f"the last of the {len(scopes):,} tables")
    if kind.upper() == "BAYES":
        factors = checked_conditionals(path, factors, normalise)
    built = FactorSet()
    built.states = dict(enumerate(map(range, sizes)))
    for factor in factors:
        built.multiply(factor)
    return from_factors(built)


def write_uai(mrf: PairwiseMRF, path: PathLike) -> None:
    """Write a MARKOV model in the UAI format.

    The format has no names: variables and states are numbered in the order that the model has them.

    Args:
        mrf: The model.
        path: The file. With the suffix .LG it holds natural logarithms, which need no rescaling.
            A further .gz, .xz or .bz2 compresses it.

    Raises:
        OutputError: the file cannot be written.

    Warns:
        CrabWarning: a table lies outside the range of floats, and was rescaled.

    Examples:
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("a", ["off", "on"], [1, 3])
        >>> write_uai(mrf, "one.uai")
        >>> read_uai("one.uai").potential(0)
        array([1., 3.])
    """
    write_pieces(path, (f"{line}\n" for line in _lines(mrf, _holds_logs(path))))


def require_model_memory(path: PathLike, entries: int, items: int) -> None:
    """Raise `TooLargeError` if the model in the file `path` would not fit in memory.

    `entries` counts the entries of all its tables, and `items` its variables and factors.
    """
    needed = _BYTES_PER_ENTRY * entries + _BYTES_PER_ITEM * items
    require_memory(needed, f"{path}: the model", "use a smaller one")


def _holds_logs(path: PathLike) -> bool:
    """Return whether a file's name says that its entries are logarithms."""
    return suffix_of(path) == ".lg"


def _read_sizes(tokens: TokenReader) -> list[int]:
    """Read the number of variables, and return each one's number of states."""
    sizes, total = [], 0
    for variable in range(tokens.count("variables", MAX_VARIABLES)):
        sizes.append(tokens.integer(f"the number of states of variable {variable}"))
        total += sizes[-1]
        if not sizes[-1]:
            raise tokens.error(f"variable {variable} needs at least one state")
        if total > MAX_STATES:
            cause = f"variable {variable} is too large: the limit is {MAX_STATES:,} states in all"
            raise tokens.error(cause, TooLargeError)
    return sizes


def _read_scopes(tokens: TokenReader, sizes: list[int]) -> list[list[int]]:
    """Read the number of factors, and return each one's scope, checking the tables' total size."""
    scopes, total = [], 0
    for number in range(tokens.count("factors", MAX_FACTORS)):
        scopes.append(_read_scope(tokens, f"factor {number}", len(sizes)))
        entries = math.prod(sizes[variable] for variable in scopes[-1])
        total += entries
        if total > MAX_ENTRIES:
            raise tokens.error(
                f"the table of factor {number} is too large to hold: it has {entries:.3g} "
                f"entries, and the limit is {MAX_ENTRIES:,} in all",
                TooLargeError,
            )
    return scopes


def _read_scope(tokens: TokenReader, factor: str, variables: int) -> list[int]:
    """Read one factor's scope: its size, then distinct variables numbered below `variables`."""
    scope: list[int] = []
    for _ in range(tokens.count(f"variables of {factor}", MAX_SCOPE_SIZE)):
        variable = tokens.integer(f"a variable of {factor}")
        if variable >= variables:
            raise tokens.error(
                f"{factor} names variable {variable}, but there are {variables}, numbered from 0"
            )
        if variable in scope:
            raise tokens.error(f"{factor} names variable {variable} twice")
        scope.append(variable)
    return scope


def _scopes_in_pyagrum_order(path: PathLike, kind: str, scopes: list[list[int]]) -> list[list[int]]:
    """Return the scopes of a file by pyAgrum in the order of their tables' axes, and warn of it.

    In a Bayesian network pyAgrum has the child change fastest, and then the first parent. In a
    Markov network it uses the order in which the factor was built, which the file does not record.
    """
    if kind == "BAYES":
        if any(len(scope) > 2 for scope in scopes):
            warn_of_pyagrum_order(path)
        return [scope[-2::-1] + scope[-1:] for scope in scopes]
    if any(len(scope) > 1 for scope in scopes):
        warnings.warn(
            f"{path}: was written by pyAgrum, which does not record the order of a table's axes; "
            "the lowest-numbered variable is taken to change fastest, which is right only if each "
            "factor was built with its variables in the model's order",
            CrabWarning,
            stacklevel=4,
        )
    return [sorted(scope, reverse=True) for scope in scopes]


def _read_table(tokens: TokenReader, number: int, scope: list[int], shape: list[int]) -> Floats:
    """Read the table of factor `number`, and return its log-potentials in the given shape."""
    table = f"the table of factor {number}"
    count = tokens.integer(f"the size of {table}")
    if count != math.prod(shape):
        raise tokens.error(
            f"{table} claims {count:,} entries, but its variables {scope} "
            f"have {math.prod(shape):,} joint states"
        )
    return tokens.log_potentials(count, table).reshape(shape)


def _lines(mrf: PairwiseMRF, as_logs: bool) -> Iterator[str]:
    """Yield the lines of a model's UAI file, without line ends."""
    flat, factors = flat_form(mrf), factors_of(mrf)
    yield "MARKOV"
    yield str(len(flat.variables))
    yield _spaced(map(len, flat.states))
    yield str(len(factors))
    for scope, _ in factors:
        yield _spaced([len(scope), *map(flat.find, scope)])
    for table in (logs for _, logs in factors) if as_logs else potentials_for_export(factors):
        yield f"\n{table.size}"
        for row in table.reshape(-1, table.shape[-1] if table.ndim else 1).tolist():
            # Fifteen digits hide the rounding of a trip through logarithms.
            yield _spaced(f"{value:.15g}" for value in row)


def _spaced(values: Iterable[object]) -> str:
    """Join values into one line, with spaces between them."""
    return " ".join(map(str, values))
