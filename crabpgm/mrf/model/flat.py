"""A model frozen into flat arrays, which is the form that inference works on."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import ImpossibleModelError, ModelError
from crabpgm.mrf.model.checks import (
    as_floats,
    describe,
    impossible_error,
    position_in,
    to_python_name,
    unknown_state_error,
    unknown_variable_error,
)
from crabpgm.mrf.model.tables import PairwiseTables
from crabpgm.support.arrays import Floats, Ints

Edge = tuple[Hashable, Hashable]
Evidence = Mapping[Any, Hashable]


@dataclass(frozen=True, eq=False)
class VariableIndex:
    """x"""

    variables: Sequence[Hashable]
    states: Sequence[Sequence[Hashable]]
    state_start: Ints
    """Node `i` owns `state_start[i]:state_start[i + 1]` of `log_unary`."""

    @cached_property
    def sizes(self) -> Ints:
        """The number of states of each node."""
        return self.state_start[1:] - self.state_start[:-1]

    def span(self, node: int) -> slice:
        """Where a node's states lie in `log_unary`, and in beliefs."""
        return slice(self.state_start[node], self.state_start[node + 1])

    def find(self, variable: object) -> int | None:
        """The node of a variable, if there is one."""
        if isinstance(self.variables, range):
            return position_in(self.variables, variable)
        variable = to_python_name(variable)
        return self._nodes.get(variable) if isinstance(variable, Hashable) else None

    def observed(self, evidence: Evidence | None) -> dict[int, int]:
        """Evidence as the position of each observed node's state."""
        if evidence is None:
            return {}
        if not isinstance(evidence, Mapping):
            raise ModelError("evidence must be a mapping from variables to state labels")
        positions = {}
        for variable, label in evidence.items():
            node = self.find(variable)
            if node is None:
                raise unknown_variable_error("evidence", variable, self.variables)
            position = position_in(self.states[node], label)
            if position is None:
                raise unknown_state_error("evidence", variable, label, self.states[node])
            positions[node] = position
        return positions

    def positions(self, assignment: Evidence | ArrayLike) -> Ints:
        """Each variable's position among its states, from a label for each or from those."""
        count = len(self.variables)
        if isinstance(assignment, Mapping):
            chosen = self.observed(assignment)
            for node in range(count):
                if node not in chosen:
                    raise ModelError(
                        f"the assignment gives no state to {describe([self.variables[node]])}"
                    )
            return np.array([chosen[node] for node in range(count)], np.int64)
        given = as_floats(assignment, "an assignment that is not a mapping")
        if given.shape != (count,):
            raise ModelError(f"the assignment has shape {given.shape}, not ({count},)")
        known = (given >= 0) & (given < self.sizes[:count]) & (given == np.floor(given))
        if not known.all():
            node = int(known.argmin())
            state = np.asarray(assignment)[node]
            raise unknown_state_error(
                "the assignment", self.variables[node], state, range(self.sizes[node])
            )
        return given.astype(np.int64)

    @cached_property
    def _nodes(self) -> dict[Hashable, int]:
        return {variable: node for node, variable in enumerate(self.variables)}


@dataclass(frozen=True, eq=False)
class FlatModel(VariableIndex):
    """Nodes and edges by number.

    The first nodes are the user's variables. After them comes one auxiliary node for each factor
    over three or more variables, whose states are that factor's non-zero entries. Likewise the
    user's edges come first, then those that tie each auxiliary node to its variables. A factor
    whose variables all lie in a larger one is folded into that, and has no node or edge.
    """

    log_unary: Floats
    edges: Ints
    """Shape (edges, 2): the node of each table's rows, and the node of its columns."""
    tables: PairwiseTables
    table_of: Ints
    """Each edge's table. Edges may share one."""
    scopes: Sequence[tuple[Hashable, ...]] = ()
    """The variables of each auxiliary node's factor."""
    log_constant: float = 0.0
    folded: Mapping[Edge, tuple[int, int]] = field(default_factory=dict)
    """For each edge that was folded into a larger factor, that factor's ties to its two ends."""

    @cached_property
    def common_size(self) -> int:
        """The number of states that every node has, or 0 if they differ."""
        largest = int(self.sizes.max(initial=0))
        return largest if largest * len(self.sizes) == len(self.log_unary) else 0

    @property
    def own_edge_count(self) -> int:
        """How many edges join two of the user's variables."""
        return len(self.edges) - sum(map(len, self.scopes))

    def log_table(self, edge: int) -> Floats:
        """A view of one edge's table."""
        first, last = self.tables.start[self.table_of[edge] :][:2]
        return self.tables.logs[first:last].reshape(self.sizes[self.edges[edge]])

    def name(self, node: int) -> Hashable:
        """A node's variable, or for an auxiliary node the variables of its factor."""
        extra = node - len(self.variables)
        return self.variables[node] if extra < 0 else self.scopes[extra]

    def edge_names(self, edges: Ints | slice) -> list[Edge]:
        """The ends of some edges, by name."""
        return [(self.name(row), self.name(column)) for row, column in self.edges[edges].tolist()]

    def log_unary_given(self, evidence: Evidence | None) -> Floats:
        """`log_unary`, with every state that the evidence rules out at -inf."""
        observed = self.observed(evidence)
        log_unary = self.log_unary.copy() if observed else self.log_unary
        for node, position in observed.items():
            own = log_unary[self.span(node)]
            own[:position] = own[position + 1 :] = -np.inf
        return log_unary

    def impossible(self, node: int, evidence: Evidence | None) -> ImpossibleModelError:
        """The error for a node that is left with no state."""
        extra = node - len(self.variables)
        return impossible_error(
            [self.variables[node]] if extra < 0 else self.scopes[extra], evidence
        )


def start_offsets(lengths: ArrayLike) -> Ints:
    """Where each of some pieces begins when they are laid end to end, and where the last ends."""
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))
