"""A model's variables by number, and the pairwise flat arrays that belief propagation runs on."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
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
SoftEvidence = Mapping[Any, ArrayLike | Mapping[Any, float]]


@dataclass(frozen=True, eq=False)
class VariableIndex:
    """Translates between the names of variables and states and their positions in flat arrays.

    A variable's number is called its node.
    """

    variables: Sequence[Hashable]
    states: Sequence[Sequence[Hashable]]
    state_start: Ints
    """Node `i` owns `state_start[i]:state_start[i + 1]` of every array with a value per state."""

    @cached_property
    def sizes(self) -> Ints:
        """The number of states of each node."""
        return self.state_start[1:] - self.state_start[:-1]

    def span(self, node: int) -> slice:
        """Return the slice that a node's states take up in an array with a value per state."""
        return slice(self.state_start[node], self.state_start[node + 1])

    def find(self, variable: object) -> int | None:
        """Return the node of a variable, or None if the model has no such variable."""
        if isinstance(self.variables, range):
            return position_in(self.variables, variable)
        variable = to_python_name(variable)
        return self._nodes.get(variable) if isinstance(variable, Hashable) else None

    def find_by_spelling(self, name: object) -> int | None:
        """Return the node of a variable, or else of the one that prints as `name`, or None."""
        node = self.find(name)
        return self._nodes_by_spelling.get(str(name).strip()) if node is None else node

    def nodes(self, variables: Iterable[Hashable], place: str) -> list[int]:
        """Return each variable's node number, or raise if one is unknown or repeated.

        `place` names the argument in error messages.
        """
        if isinstance(variables, str | set | frozenset) or not isinstance(variables, Iterable):
            raise ModelError(f"{place}: give a list of variables, not {variables!r}")
        nodes: dict[int, None] = {}
        for variable in variables:
            node = self.find(variable)
            if node is None:
                raise unknown_variable_error(place, variable, self.variables)
            if node in nodes:
                raise ModelError(f"{place}: {describe([variable])} is listed twice")
            nodes[node] = None
        return list(nodes)

    def target_nodes(self, targets: Iterable[Hashable]) -> Ints:
        """Return the nodes of the targets in the order given, or for a set in the model's."""
        if isinstance(targets, set | frozenset):
            return np.array(sorted(self.nodes(list(targets), "targets")), np.int64)
        return np.array(self.nodes(targets, "targets"), np.int64)

    def subset(self, nodes: Ints) -> "VariableIndex":
        """Return a new `VariableIndex` of only the variables at `nodes`, in that order."""
        return VariableIndex(
            [self.variables[node] for node in nodes.tolist()],
            [self.states[node] for node in nodes.tolist()],
            start_offsets(self.sizes[nodes]),
        )

    def state_labels(self) -> tuple[list[Hashable], list[Hashable]]:
        """Return the variable and the label of every state, as two lists in array order."""
        pairs = zip(self.variables, self.states, strict=True)
        variables = [variable for variable, labels in pairs for _ in labels]
        return variables, [label for labels in self.states for label in labels]

    def log_likelihoods(self, soft_evidence: SoftEvidence | None) -> dict[int, Floats]:
        """Validate soft evidence, and return the log likelihood of each state of its nodes."""
        if soft_evidence is None:
            return {}
        if not isinstance(soft_evidence, Mapping):
            raise ModelError("soft_evidence must map variables to a likelihood for each state")
        found = {}
        nodes = self.nodes(list(soft_evidence), "soft_evidence")
        for node, given in zip(nodes, soft_evidence.values(), strict=True):
            variable, labels = self.variables[node], self.states[node]
            place = f"soft_evidence on {describe([variable])}"
            # A pandas Series is no Mapping, but its index names the states all the same.
            if hasattr(given, "items"):
                by_label = dict(given.items())
                for label in by_label:
                    if position_in(labels, label) is None:
                        raise unknown_state_error("soft_evidence", variable, label, labels)
                given = [by_label[label] for label in labels if label in by_label]
            likelihood = as_floats(given, place)
            if likelihood.shape != (len(labels),):
                raise ModelError(f"{place}: give a likelihood for each of its {len(labels)} states")
            if not (likelihood.min() >= 0 and likelihood.max() < np.inf):
                raise ModelError(f"{place}: each likelihood must be finite and not negative")
            with np.errstate(divide="ignore"):
                found[node] = np.log(likelihood)
        return found

    def observed(self, evidence: Evidence | None) -> dict[int, int]:
        """Validate evidence, and return the index of the observed state of each observed node."""
        if evidence is None:
            return {}
        if not isinstance(evidence, Mapping):
            raise ModelError(
                "evidence must be a mapping from variables to state labels, "
                f"not this {type(evidence).__name__}"
            )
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
        """Validate a full assignment, of labels or of indices, and return the state indices."""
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
        """The node number of each variable, by its name."""
        return {variable: node for node, variable in enumerate(self.variables)}

    @cached_property
    def _nodes_by_spelling(self) -> dict[str, int]:
        """The node number of each variable, by the text that it prints as."""
        return {str(variable): node for node, variable in enumerate(self.variables)}


@dataclass(frozen=True, eq=False)
class FlatModel(VariableIndex):
    """A pairwise model as flat arrays, with its nodes and edges by number.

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
        """Return a view of one edge's log table, with a row for each state of its first node."""
        first, last = self.tables.start[self.table_of[edge] :][:2]
        return self.tables.logs[first:last].reshape(self.sizes[self.edges[edge]])

    def name(self, node: int) -> Hashable:
        """Return a node's variable, or for an auxiliary node the scope of its factor."""
        extra = node - len(self.variables)
        return self.variables[node] if extra < 0 else self.scopes[extra]

    def edge_names(self, edges: Ints | slice) -> list[Edge]:
        """Return some edges as pairs of the names of their two ends."""
        return [(self.name(row), self.name(column)) for row, column in self.edges[edges].tolist()]

    def log_unary_given(
        self, evidence: Evidence | None, soft_evidence: SoftEvidence | None = None
    ) -> Floats:
        """Return `log_unary` plus the soft evidence, with -inf for the states ruled out."""
        observed, likelihoods = self.observed(evidence), self.log_likelihoods(soft_evidence)
        log_unary = self.log_unary.copy() if observed or likelihoods else self.log_unary
        for node, logs in likelihoods.items():
            log_unary[self.span(node)] += logs
        for node, position in observed.items():
            own = log_unary[self.span(node)]
            own[:position] = own[position + 1 :] = -np.inf
        return log_unary

    def impossible(self, node: int, evidence: Evidence | None) -> ImpossibleModelError:
        """Return the error to raise when all the states of a node have probability zero."""
        extra = node - len(self.variables)
        return impossible_error(
            [self.variables[node]] if extra < 0 else self.scopes[extra], evidence
        )


def start_offsets(lengths: ArrayLike) -> Ints:
    """Return where each piece begins when pieces of these lengths are joined, then the total."""
    return np.concatenate(([0], np.cumsum(lengths, dtype=np.int64)))


def concatenated_ranges(firsts: Ints, lengths: Ints) -> Ints:
    """Return the concatenation of `range(first, first + length)` for each pair."""
    ends = start_offsets(lengths)
    return np.repeat(firsts - ends[:-1], lengths) + np.arange(ends[-1])
