"""Reads Bayesian networks in the Bayesian Interchange Format (BIF).

The format is that of F. Cozman, "The Interchange Format for Bayesian Networks", version 0.15, 1998.
Its names are plain words, but pgmpy and bnlearn write a user's names as they are, with spaces,
brackets and commas. So each list of names is split in whichever way fits what is known about it.
"""

import itertools
import math
import re
from collections.abc import Iterator

from crabpgm.errors import InputError
from crabpgm.mrf.io.bayes_net import (
    BayesNetBuilder,
    Family,
    describe_variable,
    parse_entries,
    split_numbers,
)
from crabpgm.mrf.io.braced_text import BracedText
from crabpgm.mrf.io.tokenizer import quoted
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_BLOCK = re.compile(r"\s*(network|variable|probability)\b([^{}]*)\{((?:[^{}]|\{[^{}]*\})*+)\}")
_PROPERTY = re.compile(r"(?:^|(?<=;))\s*property\s[^;]*;")
_STATES = re.compile(r"type\s+discrete\s*\[\s*(\d+)\s*\]\s*\{([^}]+)\}\s*;")


def read_bif(path: PathLike, normalise: bool = False) -> PairwiseMRF:
    """Read a BIF file, scaling each row of its tables to sum to one if `normalise` is set."""
    text, network = BracedText(path), BayesNetBuilder(path)
    blocks = list(text.blocks(_BLOCK))
    for line, keyword, head, body in blocks:
        if keyword == "variable":
            with network.at_line(line):
                name = text.unquote(head)
                network.add_variable(name, _read_states(text, name, _PROPERTY.sub("", body)))
    for line, keyword, head, body in blocks:
        if keyword == "probability":
            with network.at_line(line):
                family = _read_family(text, network, head)
                logs = _read_table(text, network, family, _PROPERTY.sub("", body))
                network.add_table(family, logs)
    return network.model(normalise)


def _read_states(text: BracedText, variable: str, body: str) -> list[str]:
    """Return the state labels in a variable's block, split so as to give the declared number."""
    if declared := _STATES.search(body):
        for labels in _possible_splits(text, declared[2]):
            if str(len(labels)) == declared[1]:
                return labels
    cause = "needs `type discrete [ n ] { ... };` with n states"
    raise InputError(f"{describe_variable(variable)}: {cause}")


def _read_family(text: BracedText, network: BayesNetBuilder, head: str) -> Family:
    """Return a table's parents and then its child, from the `head` of its BIF block.

    The head is `( child | parents )` or `( child parents )`.
    """
    child, bar, parents = head.removeprefix("(").removesuffix(")").partition("|")
    if bar or network.find(text.unquote(child)) is not None:
        return network.family(text.unquote(child), _split_variables(text, network, parents))
    first, *others = _split_variables(text, network, child) or [""]
    return network.family(first, others)


def _split_variables(text: BracedText, network: BayesNetBuilder, listed: str) -> list[str]:
    """Split a list of variables so that all are declared ones, or failing that at its commas."""
    for names in _possible_splits(text, listed):
        if all(network.find(name) is not None for name in names):
            return names
    return next(_possible_splits(text, listed))


def _read_table(text: BracedText, network: BayesNetBuilder, family: Family, body: str) -> Floats:
    """Return the log-probabilities in a table's block, with the child changing fastest.

    The block holds one `table`, in which the child changes slowest, or else a row for each joint
    state of the parents, where a `default` row stands for those that are not listed.
    """
    *parents, child = family
    place, shape = describe_variable(child), network.shape(family)
    statements = list(filter(None, map(str.strip, body.split(";"))))
    if len(statements) == 1 and statements[0].startswith("table"):
        tokens = split_numbers(statements[0].removeprefix("table"))
        return parse_entries(child, tokens, math.prod(shape)).reshape(shape[-1], -1).T.copy()

    parent_states = [set(network.states[parent]) for parent in parents]
    rows: dict[tuple[str, ...], list[str]] = {}
    default = None
    for statement in statements:
        if statement.startswith("default"):
            entries = default = split_numbers(statement.removeprefix("default"))
        else:
            labels, _, numbers = statement.removeprefix("(").rpartition(")")
            row = _match_parent_states(text, labels, parent_states)
            if row is None or row in rows:
                cause = "is not a joint state of its parents" if row is None else "is listed twice"
                shown = quoted(text.unquote(labels or statement))
                raise InputError(f"{place}: the row {shown} {cause}")
            entries = rows[row] = split_numbers(numbers)
        if len(entries) != shape[-1]:
            raise InputError(
                f"{place}: the row {quoted(text.unquote(statement))} has {len(entries):,} entries "
                f"where {shape[-1]:,} are needed"
            )

    tokens = []
    for row in itertools.product(*(network.states[parent] for parent in parents)):
        if (listed := rows.get(row, default)) is None:
            raise InputError(f"{place}: its table has no row for ({', '.join(row)[:200]})")
        tokens += listed
    return parse_entries(child, tokens, len(tokens))


def _match_parent_states(
    text: BracedText, labels: str, parent_states: list[set[str]]
) -> tuple[str, ...] | None:
    """Split a row's labels into one state of each parent, or return None if no split does that."""
    for row in _possible_splits(text, labels):
        if len(row) == len(parent_states) and all(map(set.__contains__, parent_states, row)):
            return tuple(row)
    return None


def _possible_splits(text: BracedText, listed: str) -> Iterator[list[str]]:
    """Yield the ways in which a list of names may be meant, the most common first.

    They are: at every comma; at commas outside brackets, for `(0, 20], (20, 40]`; at commas that
    a space follows, for `1,000, 2,000`; at spaces; and as a single name.
    """

    def names(pieces: list[str]) -> list[str]:
        """Return the pieces that are not blank, with their quoted strings put back."""
        return [text.unquote(piece) for piece in pieces if piece.strip()]

    yield names(listed.split(","))
    yield names(_split_outside_brackets(listed))
    yield names(listed.split(", "))
    if "," not in listed:
        yield names(listed.split())
    yield names([listed])


def _split_outside_brackets(listed: str) -> list[str]:
    """Split at the commas that lie in no brackets. Either `)` or `]` closes `(` or `[`."""
    names: list[list[str]] = []
    depth = 0
    for piece in listed.split(","):
        if depth <= 0:
            names.append([])
            depth = 0
        names[-1].append(piece)
        depth += sum(map(piece.count, "([")) - sum(map(piece.count, ")]"))
    return [",".join(pieces) for pieces in names]
