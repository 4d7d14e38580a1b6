"""The editable form of a model: its variables and factors by name."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.mrf.model.checks import describe
from crabpgm.mrf.model.flat import Edge, FlatModel, start_offsets
from crabpgm.mrf.model.tables import PairwiseTables
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory

FLOAT_LOG_RANGE = 700.0
"""A float holds `exp(x)` in full for `|x|` up to this."""

_SMALLEST_SHARED = 64
"""A table of fewer entries is not worth comparing with the one before."""


class Factor(NamedTuple):
    """A table of log-potentials with one axis for each variable of its scope."""

    scope: tuple[Hashable, ...]
    logs: Floats

    def over(self, scope: Sequence[Hashable]) -> Floats:
        """Return the log table with its axes in the order of `scope`, a permutation of its own."""
        axes = {variable: axis for axis, variable in enumerate(self.scope)}
        return self.logs.transpose([axes[variable] for variable in scope])

    def times(self, inner: Iterable["Factor"]) -> "Factor":
        """Return the product of this factor with factors whose scopes are subsets of its own."""
        logs = self.logs
        for factor in inner:
            lacking = [axis for axis, name in enumerate(self.scope) if name not in factor.scope]
            aligned = factor.over([name for name in self.scope if name in factor.scope])
            logs = np.asarray(logs + np.expand_dims(aligned, lacking))
        return Factor(self.scope, logs)


class FactorSet:
    """A model's variables and factors, with at most one factor for each set of variables.

    Tables are replaced and never written to, so copies of a set can share them.
    """

    def __init__(self) -> None:
        self.states: dict[Hashable, Sequence[Hashable]] = {}
        self.factors: dict[frozenset[Hashable], Factor] = {}
        self._last_table: Floats = np.empty(0)

    @classmethod
    def from_flat(cls, flat: FlatModel) -> Self:
        """Build the named factors of a flat model that has no auxiliary nodes."""
        built = cls()
        built.states = dict(zip(flat.variables, flat.states, strict=True))
        for node, variable in enumerate(flat.variables):
            built.multiply(Factor((variable,), flat.log_unary[flat.span(node)]))
        tables = [flat.log_table(edge) for edge in np.unique(flat.table_of, return_index=True)[1]]
        for scope, table in zip(flat.edge_names(slice(None)), flat.table_of.tolist(), strict=True):
            built.factors[frozenset(scope)] = Factor(scope, tables[table])
        return built

    def copy(self) -> Self:
        """Return a copy that can be edited on its own, and shares this set's tables."""
        twin = type(self)()
        twin.states, twin.factors = dict(self.states), dict(self.factors)
        return twin

    def multiply(self, factor: Factor) -> None:
        """Multiply a factor into the model.

        If its variables have a factor already, that keeps its place and its axis order. Consecutive
        edges with equal tables share the first one's array.
        """
        key = frozenset(factor.scope)
        if (old := self.factors.get(key)) is not None:
            factor = Factor(old.scope, np.asarray(old.logs + factor.over(old.scope)))
        if factor.logs.size >= _SMALLEST_SHARED and len(factor.scope) == 2:
            if not np.array_equal(factor.logs, self._last_table):
                self._last_table = factor.logs
            factor = Factor(factor.scope, self._last_table)
        self.factors[key] = factor

    def logs(self, scope: Sequence[Hashable]) -> Floats:
        """Return the log table on some variables, which is all zeros if they have no factor."""
        factor = self.factors.get(frozenset(scope))
        return np.zeros(self.shape(scope)) if factor is None else factor.over(scope)

    def shape(self, scope: Sequence[Hashable]) -> tuple[int, ...]:
        """Return the number of states of each variable in a scope."""
        return tuple(len(self.states[variable]) for variable in scope)

    def nested_factors(self) -> list[tuple[Factor, list[Factor]]]:
        """Pair each factor that lies in no larger one with the non-unary factors inside its scope.

        Message passing would take a factor and one nested in it for a loop, so the inner one is
        multiplied into the outer. An inner factor is listed only once.
        """
        outer: dict[frozenset[Hashable], list[Factor]] = {}
        holding: dict[Hashable, list[frozenset[Hashable]]] = defaultdict(list)
        inner = set()
        for key in sorted((key for key in self.factors if len(key) > 1), key=len, reverse=True):
            factor = self.factors[key]
            around = min((holding[variable] for variable in factor.scope), key=len)
            if (host := next(filter(key.issubset, around), None)) is not None:
                outer.setdefault(host, []).append(factor)
                inner.add(key)
            elif len(key) > 2:
                for variable in factor.scope:
                    holding[variable].append(key)
        return [(f, outer.get(key, [])) for key, f in self.factors.items() if key not in inner]

    def flatten(self) -> FlatModel:
        """Convert the model to pairwise arrays, with an auxiliary node for each larger factor."""
        nodes = {variable: node for node, variable in enumerate(self.states)}
        unaries = [self.logs([variable]) for variable in self.states]
        pairs = [factor for factor in self.factors.values() if len(factor.scope) == 2]
        larger = []
        if any(len(key) > 2 for key in self.factors):
            nested_factors = self.nested_factors()
            pairs = [factor for factor, _ in nested_factors if len(factor.scope) == 2]
            larger = [nest for nest in nested_factors if len(nest[0].scope) > 2]
        edges = [(nodes[row], nodes[column]) for (row, column), _ in pairs]
        tables = [factor.logs for factor in pairs]
        _require_auxiliary_memory([factor for factor, _ in larger])
        folded: dict[Edge, tuple[int, int]] = {}
        for factor, inner in larger:
            tie = {variable: len(edges) + axis for axis, variable in enumerate(factor.scope)}
            for row, column in (scope for scope, _ in inner if len(scope) == 2):
                folded[row, column] = tie[row], tie[column]
            edges += [(len(unaries), nodes[variable]) for variable in factor.scope]
            unary, *ties = _auxiliary_node_tables(factor.logs, factor.times(inner).logs)
            unaries.append(unary)
            tables += ties
        sizes = {len(unary) for unary in unaries}
        table_of, table_start, logs = pack_distinct_tables(tables)
        return FlatModel(
            variables=list(self.states),
            states=list(self.states.values()),
            state_start=start_offsets([len(unary) for unary in unaries]),
            log_unary=_concatenate(unaries),
            edges=np.array(edges, np.int64).reshape(-1, 2),
            tables=PairwiseTables(table_start, logs, sizes.pop() if len(sizes) == 1 else 0),
            table_of=table_of,
            scopes=[factor.scope for factor, _ in larger],
            log_constant=float(self.logs([])),
            folded=folded,
        )


def pack_distinct_tables(tables: Sequence[Floats]) -> tuple[Ints, Ints, Floats]:
    """Concatenate tables into one array, storing an array object that recurs only once.

    Returns each table's index among the distinct ones, their start offsets, and their entries.
    """
    distinct = {id(table): table for table in tables}
    numbers = dict(zip(distinct, itertools.count()))
    return (
        np.array([numbers[id(table)] for table in tables], np.int64),
        start_offsets([table.size for table in distinct.values()]),
        _concatenate(list(distinct.values())),
    )


def potentials_for_export(factors: Iterable[Factor]) -> Iterator[Floats]:
    """Yield each factor's table as potentials, rescaled with a warning if it would overflow."""
    changed, log_z_change = [], 0.0
    for scope, logs in factors:
        shift = 0.0
        if not exp_is_representable(logs):
            finite = logs[logs > -np.inf]
            shift = max((finite.max() + finite.min()) / 2, finite.max() - FLOAT_LOG_RANGE)
            changed.append(scope)
            log_z_change -= shift
        with np.errstate(under="ignore"):
            potentials = np.asarray(np.exp(logs - shift))
        yield potentials
    if changed:
        warnings.warn(
            f"{len(changed)} tables, the first on {describe(changed[0])}, lie outside the range of "
            f"floats and were rescaled: log Z changes by {log_z_change:.17g}, and an entry under "
            "1e-600 of its table's largest may become zero",
            CrabWarning,
            stacklevel=2,
        )


def exp_is_representable(logs: Floats) -> bool:
    """Return whether the exponentials of some logs neither overflow nor underflow a float."""
    return bool(np.abs(logs[logs > -np.inf]).max(initial=0.0) <= FLOAT_LOG_RANGE)


def _auxiliary_node_tables(logs: Floats, product: Floats) -> Iterator[Floats]:
    """Yield the log tables that express a larger factor as a node of a pairwise model.

    The node's states are the factor's non-zero entries. Its unary comes first, and then for each
    variable a table that ties the node to that variable's state. The unary is read from `product`,
    the table with the nested factors multiplied in. Their zeros do not remove states, so that a
    warm start still fits when they change.
    """
    entries = np.flatnonzero(logs > -np.inf) if logs.max() > -np.inf else np.zeros(1, np.int64)
    yield product.ravel()[entries]
    for size, states in zip(logs.shape, np.unravel_index(entries, logs.shape), strict=True):
        yield np.where(states[:, None] == np.arange(size), 0.0, -np.inf)


def _require_auxiliary_memory(larger: list[Factor]) -> None:
    """Raise `TooLargeError` if the auxiliary nodes of these factors would not fit in memory.

    Each table that ties a node to a variable is held as logs and weights, and has two messages.
    """
    if larger:
        entries = [np.count_nonzero(logs > -np.inf) * sum(logs.shape) for _, logs in larger]
        largest = describe(larger[int(np.argmax(entries))].scope)
        advice = f"split the largest, {largest}, into smaller ones"
        require_memory(32.0 * sum(entries), "the factors over three or more variables", advice)


def _concatenate(arrays: list[Floats]) -> Floats:
    """Flatten arrays and join them into one, which is empty if there are none."""
    return np.concatenate(arrays, axis=None) if arrays else np.empty(0)
