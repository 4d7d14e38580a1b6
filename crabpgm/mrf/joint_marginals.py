"""Exact joint marginals of several variables, computed on demand after inference."""

import contextlib
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.conditioning import Conditioned
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.exact.enumeration import is_tiny, joint_scores
from crabpgm.mrf.marginals import LazyMapping
from crabpgm.mrf.method import Answer, Budget, Query, usable_bytes
from crabpgm.mrf.model.flat import VariableIndex, start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.relevance import Relevance, Subgraph
from crabpgm.support.arrays import Floats
from crabpgm.support.memory import require_memory

_UNKNOWN_TREE_S = 10.0
"""The time allowed for the pass over all factors, if the answer did not come from one tree."""


class JointMarginals:
    """Gives the joint marginal of any variables of a conditioned model that was solved exactly.

    The first request for variables that share a factor runs the answer's junction tree once more,
    for the marginals of all factors. `infer` does not do that itself, as it slows the backward
    pass. Any other request is an elimination of its own, on what can affect those variables.
    """

    def __init__(self, conditioned: Conditioned, part: Subgraph, answer: Answer) -> None:
        self.whole = conditioned.whole
        self._conditioned, self._part, self._answer = conditioned, part, answer

    def of(self, nodes: Sequence[int]) -> Floats:
        """Return the joint marginal of some variables of the whole model, with an axis for each."""
        shape = [int(self.whole.sizes[node]) for node in nodes]
        require_memory(48.0 * math.prod(map(float, shape)), "the joint", "ask for fewer variables")
        found = self._of_free([self._number_if_free[n] for n in nodes if n in self._number_if_free])
        if found.size == math.prod(shape):
            return found.reshape(shape)
        # The states that conditioning removed have probability zero.
        allowed, start = self._conditioned.allowed, self.whole.state_start
        left = [np.flatnonzero(allowed[start[node] : start[node + 1]]) for node in nodes]
        joint = np.zeros(shape)
        joint[np.ix_(*left)] = found.reshape([len(states) for states in left])
        return joint

    def _of_free(self, variables: list[int]) -> Floats:
        """Return the joint marginal of some variables of the conditioned graph, as a new array."""
        if not variables:
            return np.ones(())
        if self._tiny_joint is not None:
            return _summed_to(self._tiny_joint, range(self._tiny_joint.ndim), variables)
        own = [self._number_in_part.get(variable, -1) for variable in variables]
        if min(own) >= 0 and (found := self._from_answer(own)) is not None:
            return found
        is_wanted = np.isin(np.arange(self._conditioned.graph.variable_count), variables)
        part, _ = self._relevance.split(is_wanted)
        own = np.searchsorted(part.variables, variables).tolist()
        if len(own) > 1:
            return junction_tree.joint_marginal(part.graph, usable_bytes(), own)
        budget, rng = Budget.from_now(), np.random.default_rng(0)
        marginals = junction_tree.solve_exactly(part.graph, "MAR", budget, rng).marginals
        assert marginals is not None
        return marginals[part.graph.state_positions(np.array(own))]

    def _from_answer(self, variables: list[int]) -> Floats | None:
        """Return the joint marginal of `variables` from inference that was already done, or None.

        That needs a single variable whose marginal is known, or a factor that covers them all.
        """
        graph, marginals = self._part.graph, self._answer.marginals
        if len(variables) == 1 and marginals is not None:
            found = marginals[graph.state_positions(np.array(variables))]
            return None if np.isnan(found[0]) else found
        factor = min(set.intersection(*(self._factors_on[v] for v in variables)), default=None)
        if factor is None or self._factor_marginals is None:
            return None
        entries, start = self._factor_marginals
        scope = graph.scope(factor)
        table = entries[start[factor] : start[factor + 1]].reshape(graph.sizes[scope])
        return _summed_to(table, scope.tolist(), variables)

    @cached_property
    def _tiny_joint(self) -> Floats | None:
        """The probability of every joint state, if there are few enough to enumerate."""
        graph, budget = self._conditioned.graph, Budget.from_now()
        if not is_tiny(Query.on_graph("MAR", graph, budget, np.random.default_rng(0))):
            return None
        scores = joint_scores(graph)
        with np.errstate(under="ignore"):
            weights: Floats = np.exp(scores - scores.max())
            weights /= weights.sum()
        return weights

    @cached_property
    def _factor_marginals(self) -> tuple[Floats, list[int]] | None:
        """The marginals of the solved part's factors and their offsets, if one pass gives them."""
        graph, order = self._part.graph, self._answer.order
        budget = Budget.from_now(_UNKNOWN_TREE_S if order is None else None)
        with contextlib.suppress(TooLargeError):
            start = start_offsets(np.diff(graph.table_start)[graph.table_of]).tolist()
            return junction_tree.all_factor_marginals(graph, order, budget), start
        return None

    @cached_property
    def _factors_on(self) -> list[set[int]]:
        """For each variable of the solved part, the factors that it is in."""
        graph = self._part.graph
        factors: list[set[int]] = [set() for _ in range(graph.variable_count)]
        for variable, factor in zip(
            graph.scope_variables.tolist(), graph.axis_factor.tolist(), strict=True
        ):
            factors[variable].add(factor)
        return factors

    @cached_property
    def _number_if_free(self) -> dict[int, int]:
        """The number in the conditioned graph of each variable that conditioning did not fix."""
        return {node: variable for variable, node in enumerate(self._conditioned.free.tolist())}

    @cached_property
    def _number_in_part(self) -> dict[int, int]:
        """The number in the solved part of each variable of the conditioned graph that is in it."""
        return {variable: own for own, variable in enumerate(self._part.variables.tolist())}

    @cached_property
    def _relevance(self) -> Relevance:
        """The pruner that finds which part of the model can affect some variables."""
        return Relevance(self._conditioned.graph)


class FactorMarginals(LazyMapping[Any]):
    """Maps the scope of each factor, or of each edge only, in any order, to its joint marginal."""

    def __init__(
        self, names: VariableIndex, joints: JointMarginals, *, edges_only: bool = False
    ) -> None:
        self._names, self._joints = names, joints
        self._scopes = {
            frozenset(scope): scope
            for scope in _scopes(joints.whole)
            if len(scope) == 2 or not edges_only
        }

    def __getitem__(self, scope: Sequence[Hashable]) -> Floats:
        nodes = self._nodes(scope)
        if nodes is None:
            raise KeyError(scope)
        return self._joints.of(nodes)

    def __contains__(self, scope: object) -> bool:
        return self._nodes(scope) is not None

    def __iter__(self) -> Iterator[tuple[Hashable, ...]]:
        variables = self._names.variables
        return (tuple(variables[node] for node in scope) for scope in self._scopes.values())

    def __len__(self) -> int:
        return len(self._scopes)

    def _nodes(self, scope: object) -> list[int] | None:
        """Return the nodes of a scope in the order given, or None if no factor has that scope."""
        if not isinstance(scope, tuple | list | np.ndarray):
            return None
        nodes = [node for node in map(self._names.find, scope) if node is not None]
        known = self._scopes.get(frozenset(nodes))
        return nodes if known is not None and len(known) == len(nodes) == len(scope) else None


def _scopes(graph: FactorGraph) -> list[list[int]]:
    """Return the variables of every factor, as lists."""
    variables = graph.scope_variables.tolist()
    return [variables[first:last] for first, last in pairwise(graph.scope_start.tolist())]


def _summed_to(table: Floats, scope: Sequence[int], variables: list[int]) -> Floats:
    """Sum a table on `scope` down to some of its variables, as a new array in their order."""
    kept = [scope.index(variable) for variable in variables]
    if len(kept) == table.ndim:
        return table.transpose(kept).copy()
    others = [axis for axis in range(table.ndim) if axis not in kept]
    summed: Floats = table.transpose(kept + others).sum(axis=tuple(range(len(kept), table.ndim)))
    return summed
