"""Builds a Bayesian network from the variables and conditional tables that a reader finds."""

import contextlib
import graphlib
import math
import warnings
from collections.abc import Iterator, Sequence

from crabpgm.errors import CrabError, CrabWarning, InputError
from crabpgm.mrf.io.conditionals import checked_conditionals
from crabpgm.mrf.io.tokenizer import parse_as_logs, quoted
from crabpgm.mrf.io.uai import MAX_SCOPE_SIZE
from crabpgm.mrf.model.checks import checked_states, describe, unknown_variable_error
from crabpgm.mrf.model.factors import Factor, FactorSet
from crabpgm.mrf.pairwise import PairwiseMRF, from_factors
from crabpgm.support.arrays import Floats
from crabpgm.support.memory import require_memory
from crabpgm.support.writing import PathLike

MAX_FILE_BYTES = 2**28

_BYTES_PER_ENTRY = 200

Family = tuple[str, ...]
"""A variable's parents followed by the variable itself, which are the axes of its table."""


class BayesNetBuilder:
    """Collects a network's variables and tables, and checks each as it is added."""

    def __init__(self, path: PathLike) -> None:
        self.states: dict[str, list[str]] = {}
        self._path = path
        self._by_lower_case: dict[str, str] = {}
        self._tables: dict[str, Factor] = {}

    @contextlib.contextmanager
    def at_line(self, line: object) -> Iterator[None]:
        """Put the file's name and this line number in front of any error in the context."""
        try:
            yield
        except CrabError as error:
            raise type(error)(f"{self._path}, line {line}: {error}") from None

    def add_variable(self, name: str, states: list[str]) -> None:
        """Declare a variable. If all its state labels are blank, they become "0", "1", ..."""
        if name in self.states:
            raise InputError(f"{describe_variable(name)}: is declared twice")
        if not any(states):
            states = [str(position) for position in range(len(states))]
        checked_states(name[:100], states)
        self.states[name], self._by_lower_case[name.lower()] = states, name

    def find(self, name: str) -> str | None:
        """Return the declared variable that has this name, ignoring case if none has it exactly."""
        return name if name in self.states else self._by_lower_case.get(name.lower())

    def family(self, child: str, parents: Sequence[str]) -> Family:
        """Check the variables of a new table, and return their declared names, the child last."""
        place, family = f"the table of {describe_variable(child)}", []
        for name in [*parents, child]:
            if (declared := self.find(name)) is None:
                raise unknown_variable_error(place, name[:100], self.states)
            family.append(declared)
        if len(set(family)) < len(family) or len(family) > MAX_SCOPE_SIZE:
            raise InputError(f"{place} needs distinct variables, {MAX_SCOPE_SIZE} at most")
        if family[-1] in self._tables:
            raise InputError(f"{place} is given twice")
        entries = math.prod(self.shape(family))
        require_memory(_BYTES_PER_ENTRY * entries, place, "give it fewer parents")
        return tuple(family)

    def shape(self, variables: Sequence[str]) -> tuple[int, ...]:
        """Return the number of states of each of some declared variables."""
        return tuple(len(self.states[name]) for name in variables)

    def add_table(self, family: Family, logs: Floats) -> None:
        """Add a conditional table, given as log-probabilities with the child changing fastest."""
        self._tables[family[-1]] = Factor(family, logs.reshape(self.shape(family)))

    def add_table_text(self, family: Family, text: str) -> None:
        """Add a conditional table, given as a text of probabilities with the child fastest."""
        count = math.prod(self.shape(family))
        self.add_table(family, parse_entries(family[-1], split_numbers(text), count))

    def model(self, normalise: bool) -> PairwiseMRF:
        """Return the finished model, with each row scaled to sum to one if `normalise` is set."""
        if not self.states:
            raise InputError(f"{self._path}: declares no variable")
        for name in self.states:
            if name not in self._tables:
                cause = "has no table; is the file cut short?"
                raise InputError(f"{self._path}: {describe_variable(name)}: {cause}")
        self._warn_of_cycle()
        factors = FactorSet()
        factors.states = {name: tuple(states) for name, states in self.states.items()}
        for table in checked_conditionals(self._path, list(self._tables.values()), normalise):
            factors.multiply(table)
        return from_factors(factors)

    def _warn_of_cycle(self) -> None:
        """Warn if a variable is its own ancestor, so that the tables are no joint distribution."""
        parents = {child: table.scope[:-1] for child, table in self._tables.items()}
        try:
            graphlib.TopologicalSorter[object](parents).prepare()
        except graphlib.CycleError as error:
            warnings.warn(
                f"{self._path}: {describe_variable(error.args[1][0])} is its own ancestor, so this "
                "is not a Bayesian network; its tables are multiplied as they stand",
                CrabWarning,
                stacklevel=5,
            )


def describe_variable(name: str) -> str:
    """Return "variable 'name'" for an error message, with a very long name shortened."""
    return describe([name[:100]])


def split_numbers(text: str) -> list[str]:
    """Split a list of numbers that are separated by commas or whitespace."""
    return text.replace(",", " ").split()


def parse_entries(child: str, tokens: list[str], count: int) -> Floats:
    """Return the logarithms of the entries of `child`'s table, of which there must be `count`."""
    place = f"the table of {describe_variable(child)}"
    if len(tokens) != count:
        raise InputError(f"{place} has {len(tokens):,} entries where {count:,} are needed")
    logs = parse_as_logs(tokens) if "".join(tokens).isascii() else None
    if logs is None:
        bad = next(each for each in tokens if not each.isascii() or parse_as_logs([each]) is None)
        raise InputError(f"{place} holds {quoted(bad)}, not a finite number, 0 or more")
    return logs


def not_a_chance_node(name: str, kind: str) -> InputError:
    """Return the error for a node that is not a discrete random variable with a table."""
    return InputError(
        f"{describe_variable(name)}: is a node of the kind {quoted(kind)}; "
        "only discrete chance nodes are read"
    )
