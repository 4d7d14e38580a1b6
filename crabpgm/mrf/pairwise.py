"""`PairwiseMRF`, the model that users build, and the forms in which inference reads it."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import ModelError
from crabpgm.mrf.model.bulk import flat_from_arrays
from crabpgm.mrf.model.checks import (
    checked_logs,
    checked_states,
    describe,
    to_python_name,
    unknown_variable_error,
)
from crabpgm.mrf.model.factors import Factor, FactorSet, pack_distinct_tables
from crabpgm.mrf.model.flat import Edge, FlatModel, SoftEvidence, VariableIndex, start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.model.tables import PairwiseTables
from crabpgm.support.arrays import Floats


class PairwiseMRF:
    """A Markov random field over discrete variables: p(x) ∝ Π φ_i(x_i) · Π ψ_ij(x_i, x_j).

    Any hashable value can name a variable or a state. Potentials are copied in, and need not be
    normalised. A second factor on the same variables multiplies the first.

    Examples:
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("a", states=["off", "on"], potential=[1, 3])
        >>> mrf.add_variable("b", states=3)
        >>> mrf.add_edge("a", "b", [[1, 2, 3], [4, 5, 6]])
        >>> mrf
        <PairwiseMRF: 2 variables, 1 edges>
    """

    def __init__(self) -> None:
        # At least one of the two forms is present, and the other is made from it on demand.
        self._named: FactorSet | None = FactorSet()
        self._frozen: FlatModel | None = None

    @classmethod
    def from_arrays(cls, log_unary: ArrayLike, edges: ArrayLike, log_pairwise: ArrayLike) -> Self:
        """Build a model of variables 0..n-1 with k states each, in bulk from arrays.

        Args:
            log_unary: shape (n, k). -inf rules a state out, which also pads a smaller variable.
            edges: shape (e, 2). An edge that is listed twice gets the product of its tables.
            log_pairwise: shape (e, k, k), or (k, k) for one table that all edges share, which is
                kept once. A table's rows are the states of its edge's first variable.

        Returns:
            The model, which shares no memory with the arrays.

        Raises:
            ModelError: the shapes disagree, a log is NaN or +inf, or an edge is a self-loop or
                names no variable.
            TooLargeError: the tables would not fit in memory.

        Examples:
            >>> PairwiseMRF.from_arrays(np.zeros((3, 4)), [(0, 1), (1, 2)], 1.5 * np.eye(4))
            <PairwiseMRF: 3 variables, 2 edges>
        """
        mrf = cls()
        mrf._named, mrf._frozen = None, flat_from_arrays(log_unary, edges, log_pairwise)
        return mrf

    def add_variable(
        self,
        variable: Hashable,
        states: int | Iterable[Hashable],
        potential: ArrayLike | None = None,
        *,
        log_potential: ArrayLike | None = None,
    ) -> None:
        """Add a variable.

        Args:
            variable: any hashable name.
            states: their labels, or a number of states to label 0, 1, ...
            potential: a finite number, 0 or more, for each state. All ones by default.
            log_potential: its logarithms instead, where -inf is a zero.

        Raises:
            ModelError: the name is taken, a label is repeated, or the potential is wrong.
            TooLargeError: the states would not fit in memory.

        Examples:
            >>> mrf = PairwiseMRF()
            >>> mrf.add_variable("lamp", ["off", "on"], [1, 3])
            >>> mrf.potential("lamp")
            array([1., 3.])
        """
        variable = to_python_name(variable)
        if not _is_hashable(variable):
            raise ModelError(f"{describe([variable])}: a variable's name must be hashable")
        if variable in self._factors.states:
            raise ModelError(f"{describe([variable])}: is in the model already")
        labels = checked_states(variable, states)
        if potential is not None or log_potential is not None:
            logs = checked_logs([variable], (len(labels),), potential, log_potential)
            self._factors.multiply(Factor((variable,), logs))
        self._factors.states[variable] = labels
        self._frozen = None

    def add_edge(
        self,
        first: Hashable,
        second: Hashable,
        potential: ArrayLike | None = None,
        *,
        log_potential: ArrayLike | None = None,
    ) -> None:
        """Add a factor on two variables. It multiplies any that they have already.

        Args:
            first: the variable whose states are the table's rows.
            second: the variable whose states are its columns.
            potential: the table, of finite numbers, 0 or more.
            log_potential: its logarithms instead, where -inf is a zero.

        Raises:
            ModelError: a variable is unknown, the two are the same, or the table is wrong.

        Examples:
            >>> mrf = PairwiseMRF()
            >>> mrf.add_variable("a", 2)
            >>> mrf.add_variable("b", 3)
            >>> mrf.add_edge("a", "b", [[1, 2, 3], [4, 5, 6]])
            >>> mrf.edges
            [('a', 'b')]
        """
        self.add_factor((first, second), potential, log_potential=log_potential)

    def add_factor(
        self,
        variables: Iterable[Hashable],
        potential: ArrayLike | None = None,
        *,
        log_potential: ArrayLike | None = None,
    ) -> None:
        """Add a factor on any number of variables. It multiplies any that they have already.

        Args:
            variables: one for each axis of the table.
            potential: the table, of finite numbers, 0 or more.
            log_potential: its logarithms instead, where -inf is a zero.

        Raises:
            ModelError: a variable is unknown or repeated, or the table is wrong.

        Examples:
            >>> mrf = PairwiseMRF()
            >>> for name in "abc":
            ...     mrf.add_variable(name, 2)
            >>> mrf.add_factor(["a", "b", "c"], [[[1, 0], [0, 1]], [[0, 1], [1, 0]]])  # c = a xor b
            >>> mrf.scopes
            [('a', 'b', 'c')]
        """
        scope = self._checked_scope(variables)
        logs = checked_logs(scope, self._factors.shape(scope), potential, log_potential)
        self._factors.multiply(Factor(scope, logs))
        self._frozen = None

    @property
    def variables(self) -> list[Hashable]:
        """The variables, in the order they were added."""
        return list(self._flat.variables if self._named is None else self._named.states)

    @property
    def edges(self) -> list[Edge]:
        """The pairs of variables that have a factor, in the order they were added."""
        if self._named is None:
            return self._flat.edge_names(slice(None))
        return [(scope[0], scope[1]) for scope in self.scopes if len(scope) == 2]

    @property
    def scopes(self) -> list[tuple[Hashable, ...]]:
        """The variables of every factor, whatever its size."""
        return [factor.scope for factor in self._factors.factors.values()]

    def states(self, variable: Hashable) -> list[Hashable]:
        """List a variable's states.

        Args:
            variable: its name.

        Returns:
            The labels, in the order that its tables and marginals use.

        Raises:
            ModelError: the variable is unknown.

        Examples:
            >>> mrf = PairwiseMRF()
            >>> mrf.add_variable("die", 3)
            >>> mrf.states("die")
            [0, 1, 2]
        """
        if self._named is None and (node := self._flat.find(variable)) is not None:
            return list(self._flat.states[node])
        return list(self._factors.states[self._checked_scope([variable])[0]])

    def log_potential(self, *variables: Hashable) -> Floats:
        """Read a table as logarithms.

        Args:
            variables: a variable, the ends of an edge, or those of a larger factor, in any order.

        Returns:
            A copy of the table, with its axes in that order.

        Raises:
            ModelError: a variable is unknown, or two or more have no factor.

        Examples:
            >>> mrf = PairwiseMRF.from_arrays([[0, -np.inf]], [], [])
            >>> mrf.log_potential(0)
            array([  0., -inf])
        """
        scope = self._checked_scope(variables)
        if len(scope) > 1 and frozenset(scope) not in self._factors.factors:
            raise ModelError(f"{describe(scope)}: is not in the model")
        return self._factors.logs(scope).copy()

    def potential(self, *variables: Hashable) -> Floats:
        """Read a table.

        Args:
            variables: as for `log_potential`.

        Returns:
            The exponential of `log_potential`, which may overflow or underflow.

        Raises:
            ModelError: a variable is unknown, or two or more have no factor.

        Examples:
            >>> mrf = PairwiseMRF.from_arrays(np.zeros((2, 2)), [(0, 1)], np.log([[1, 2], [3, 4]]))
            >>> mrf.potential(1, 0)
            array([[1., 3.],
                   [2., 4.]])
        """
        return np.asarray(np.exp(self.log_potential(*variables)))

    def log_score(self, assignment: Mapping[Any, Hashable] | ArrayLike) -> float:
        """Score a joint state.

        Args:
            assignment: a state label for every variable. Or each one's position in its list of
                states, in the order of `variables`, as `state_indices` and `sample` give them.

        Returns:
            The sum of the log-potentials there, which is log p + log Z.

        Raises:
            ModelError: a variable has no state, or one is unknown.

        Examples:
            >>> mrf = PairwiseMRF.from_arrays([[0, 1], [0, 2]], [(0, 1)], 4 * np.eye(2))
            >>> mrf.log_score({0: 1, 1: 0}), mrf.log_score([1, 1])
            (1.0, 7.0)
        """
        flat = self._flat
        states = flat.positions(assignment)
        if self._named is None:
            rows, columns = states[flat.edges.T]
            entries = flat.tables.start[flat.table_of] + rows * flat.common_size + columns
            unary = flat.log_unary[flat.state_start[:-1] + states]
            return float(unary.sum() + flat.tables.logs[entries].sum())
        chosen = dict(zip(flat.variables, states.tolist(), strict=True))
        factors = self._factors.factors.values()
        return float(sum(logs[tuple(chosen[name] for name in scope)] for scope, logs in factors))

    def copy(self) -> Self:
        """Copy the model.

        Returns:
            An equal model, which can be edited without changing this one.

        Examples:
            >>> mrf = PairwiseMRF()
            >>> mrf.copy().add_variable("a", 2)
            >>> mrf.variables
            []
        """
        twin = type(self)()
        twin._named, twin._frozen = self._named and self._named.copy(), self._frozen
        return twin

    __copy__ = copy

    @classmethod
    def from_networkx(cls, graph: Any) -> Self:
        """Build a model from a graph's `states`, `potential` and `log_potential` attributes.

        A table's rows belong to the node that its edge's `rows` attribute names. Without that,
        they belong to a directed edge's source, or else to the end that joined the graph first.

        Args:
            graph: a networkx graph of any kind.

        Returns:
            The model, with the graph's nodes as variables, in its order.

        Raises:
            ModelError: a node has no states, an edge has no table, or a table is wrong.

        Examples:
            >>> import networkx as nx
            >>> graph = nx.Graph()
            >>> graph.add_nodes_from("ab", states=["off", "on"])
            >>> graph.add_edge("a", "b", potential=[[1, 2], [3, 4]], rows="b")
            >>> PairwiseMRF.from_networkx(graph).edges
            [('b', 'a')]
        """
        from crabpgm.mrf.io.networkx_bridge import fill_from_networkx

        return fill_from_networkx(cls(), graph)

    @classmethod
    def from_pgmpy(cls, model: Any) -> Self:
        """Build a model from a pgmpy model.

        A variable's states take the order of the first factor that names them. Other factors are
        aligned by label, or by position if they name none.

        Args:
            model: a `DiscreteMarkovNetwork`, `FactorGraph` or `DiscreteBayesianNetwork`.

        Returns:
            The model, with the same names for variables and states.

        Raises:
            ModelError: factors disagree on a variable's states, or could be aligned in two ways;
                or a Bayesian network has a CPD that is missing, or that pgmpy would refuse.

        Examples:
            >>> lamp = PairwiseMRF()
            >>> lamp.add_variable("lamp", ["off", "on"], [1, 3])
            >>> PairwiseMRF.from_pgmpy(lamp.to_pgmpy()).states("lamp")
            ['off', 'on']
        """
        from crabpgm.mrf.io.pgmpy_bridge import fill_from_pgmpy

        return fill_from_pgmpy(cls(), model)

    def to_networkx(self) -> Any:
        """Export the model to networkx.

        Returns:
            A `networkx.Graph` that `from_networkx` reads back. A table is its `potential`, or its
            `log_potential` where floats could not hold that.

        Raises:
            ModelError: a factor has three or more variables, or a variable is called None.

        Examples:
            >>> mrf = PairwiseMRF.from_arrays(np.zeros((2, 2)), [(0, 1)], np.log([[1, 2], [3, 4]]))
            >>> mrf.to_networkx().edges[0, 1]["potential"]
            array([[1., 2.],
                   [3., 4.]])
        """
        from crabpgm.mrf.io.networkx_bridge import as_networkx

        return as_networkx(self)

    def to_pgmpy(self, *, factor_graph: bool = False) -> Any:
        """Export the model to pgmpy.

        Args:
            factor_graph: whether to make a `FactorGraph`.

        Returns:
            That, or a `DiscreteMarkovNetwork`, with the same names for variables and states.

        Warns:
            CrabWarning: a table lies outside the range of floats, and was rescaled.

        Examples:
            >>> mrf = PairwiseMRF.from_arrays(np.zeros((2, 2)), [(0, 1)], np.log([[1, 2], [3, 4]]))
            >>> mrf.to_pgmpy().has_edge(0, 1)
            True
        """
        from crabpgm.mrf.io.pgmpy_bridge import as_pgmpy

        return as_pgmpy(self, factor_graph)

    def __contains__(self, variable: object) -> bool:
        if self._named is None:
            return self._flat.find(variable) is not None
        variable = to_python_name(variable)
        return _is_hashable(variable) and variable in self._named.states

    def __repr__(self) -> str:
        sizes = [] if self._named is None else list(map(len, self._named.factors))
        edges = len(self._flat.edges) if self._named is None else sizes.count(2)
        count = sum(size > 2 for size in sizes)
        larger = f", {count} larger factors" if count else ""
        return f"<PairwiseMRF: {len(self.variables)} variables, {edges} edges{larger}>"

    @property
    def _flat(self) -> FlatModel:
        """The model as pairwise flat arrays, which are cached until it is edited."""
        if self._frozen is None:
            self._frozen = self._factors.flatten()
        return self._frozen

    @property
    def _factors(self) -> FactorSet:
        """The model as named factors, which a model built from arrays makes on first use."""
        if self._named is None:
            self._named = FactorSet.from_flat(self._flat)
        return self._named

    def _checked_scope(self, variables: Iterable[Hashable]) -> tuple[Hashable, ...]:
        """Return a factor's variables as a tuple, or raise if one is unknown or repeated."""
        if isinstance(variables, str | set | frozenset) or not isinstance(variables, Iterable):
            raise ModelError(f"a factor's variables must be a list, not {variables!r}")
        scope = tuple(map(to_python_name, variables))
        for variable in scope:
            if variable not in self:
                place = describe(scope) if len(scope) > 1 else "the model"
                raise unknown_variable_error(place, variable, self.variables)
        if len(set(scope)) < len(scope):
            raise ModelError(f"{describe(scope)}: joins a variable to itself (a self-loop)")
        return scope


def flat_form(mrf: PairwiseMRF) -> FlatModel:
    """Return a snapshot of the model as pairwise flat arrays, for belief propagation."""
    if not isinstance(mrf, PairwiseMRF):
        raise ModelError(
            f"expected a PairwiseMRF, not a {type(mrf).__name__}; "
            "see PairwiseMRF.from_networkx and PairwiseMRF.from_pgmpy"
        )
    return mrf._flat


def graph_form(mrf: PairwiseMRF) -> tuple[VariableIndex, FactorGraph]:
    """Return a snapshot of the model as the index of its variables and a factor graph."""
    if not isinstance(mrf, PairwiseMRF) or mrf._named is None:
        flat = flat_form(mrf)
        scope_start, ends = 2 * np.arange(len(flat.edges) + 1), flat.edges.ravel()
        tables = flat.table_of, flat.tables.start, flat.tables.logs
        return flat, FactorGraph(
            flat.state_start, flat.log_unary, scope_start, ends, *tables, flat.log_constant
        )
    states = mrf._named.states
    nodes = {variable: node for node, variable in enumerate(states)}
    state_start = start_offsets([len(labels) for labels in states.values()])
    log_unary, log_constant, larger = np.zeros(state_start[-1]), 0.0, []
    for factor in factors_of(mrf):
        if len(factor.scope) > 1:
            larger.append(factor)
        elif factor.scope:
            first = state_start[nodes[factor.scope[0]]]
            log_unary[first : first + len(factor.logs)] = factor.logs
        else:
            log_constant = float(factor.logs)
    names = VariableIndex(list(states), list(states.values()), state_start)
    return names, FactorGraph(
        state_start,
        log_unary,
        start_offsets([len(factor.scope) for factor in larger]),
        np.array([nodes[variable] for factor in larger for variable in factor.scope], np.int64),
        *pack_distinct_tables([factor.logs for factor in larger]),
        log_constant,
    )


def from_factors(factors: FactorSet) -> PairwiseMRF:
    """Wrap a set of already validated factors in a `PairwiseMRF`, without copying it."""
    mrf = PairwiseMRF()
    mrf._named = factors
    return mrf


def from_graph(graph: FactorGraph) -> PairwiseMRF:
    """Return a factor graph as a model whose variables and states are named by their numbers."""
    mrf, states = PairwiseMRF(), [range(size) for size in graph.sizes.tolist()]
    if len(graph.scope_variables) == 2 * graph.factor_count:
        mrf._named, mrf._frozen = None, FlatModel(
            range(len(states)), states, graph.state_start, graph.log_unary,
            graph.scope_variables.reshape(-1, 2), PairwiseTables(graph.table_start, graph.logs),
            graph.table_of, log_constant=graph.log_constant,
        )  # fmt: skip
        return mrf
    factors = mrf._factors
    factors.states = dict(enumerate(states))
    factors.multiply(Factor((), np.array(graph.log_constant)))
    for variable, logs in enumerate(np.split(graph.log_unary, graph.state_start[1:-1])):
        factors.multiply(Factor((variable,), logs))
    for factor in range(graph.factor_count):
        factors.multiply(Factor(tuple(graph.scope(factor).tolist()), graph.table(factor)))
    return mrf


def with_soft_evidence(mrf: PairwiseMRF, soft_evidence: SoftEvidence | None) -> PairwiseMRF:
    """Return a model with each likelihood multiplied into its variable's unary potential."""
    if soft_evidence is None:
        return mrf
    names, twin = graph_form(mrf)[0], mrf.copy()
    if twin._named is None:
        twin._frozen = replace(mrf._flat, log_unary=mrf._flat.log_unary_given(None, soft_evidence))
    else:
        for node, logs in names.log_likelihoods(soft_evidence).items():
            twin.add_factor([names.variables[node]], log_potential=logs)
    return twin


def factors_of(mrf: PairwiseMRF) -> Sequence[Factor]:
    """Return the model's factors as they were given. Their tables must not be written to."""
    return list(mrf._factors.factors.values())


def folded_factors_of(mrf: PairwiseMRF) -> Sequence[Factor]:
    """Return the model's factors with each nested one multiplied into a factor that contains it.

    These are the factors that belief propagation sees.
    """
    return [factor.times(inner) for factor, inner in mrf._factors.nested_factors()]


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
