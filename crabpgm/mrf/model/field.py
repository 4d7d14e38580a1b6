"""The model that users build."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from crabpgm.errors import ModelError
from crabpgm.mrf.model.bulk import flat_from_arrays
from crabpgm.mrf.model.checks import checked_logs, checked_states, describe, unknown_variable
from crabpgm.mrf.model.factors import Factor, FactorSet
from crabpgm.mrf.model.flat import Edge, FlatModel
from crabpgm.support.arrays import Floats


class MarkovField:
    """`PairwiseMRF` without its bridges: all that a method or a bridge needs of a model."""

    def __init__(self) -> None:
        # At least one of the two forms is present, and the other is made from it on demand.
        self._named: FactorSet | None = FactorSet()
        self._frozen: FlatModel | None = None

    @classmethod
    def from_arrays(cls, log_unary: ArrayLike, edges: ArrayLike, log_pairwise: ArrayLike) -> Self:
        """A model of variables 0..n-1 with k states each, built in bulk.

        The shapes are (n, k), (e, 2) and (e, k, k), and `log_pairwise[e, a, b]` is for state `a`
        of `edges[e, 0]`. A log of -inf rules a state out, which also pads a smaller variable.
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
        """Add a variable with labelled states, or with a number of states labelled 0, 1, ..."""
        if not _can_hash(variable):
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
        """Add a factor on two variables. The table's rows are the states of `first`."""
        self.add_factor((first, second), potential, log_potential=log_potential)

    def add_factor(
        self,
        variables: Iterable[Hashable],
        potential: ArrayLike | None = None,
        *,
        log_potential: ArrayLike | None = None,
    ) -> None:
        """Add a factor on any number of variables, as a table with an axis for each."""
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
        """A variable's state labels, in the order that its tables and marginals use."""
        if self._named is None and (node := self._flat.find(variable)) is not None:
            return list(self._flat.states[node])
        self._checked_scope([variable])
        return list(self._factors.states[variable])

    def log_potential(self, *variables: Hashable) -> Floats:
        """A copy of the log table on a variable, an edge or a larger scope, axes as asked."""
        scope = self._checked_scope(variables)
        if len(scope) > 1 and frozenset(scope) not in self._factors.factors:
            raise ModelError(f"{describe(scope)}: is not in the model")
        return self._factors.logs(scope).copy()

    def potential(self, *variables: Hashable) -> Floats:
        """The exponential of `log_potential`."""
        return np.asarray(np.exp(self.log_potential(*variables)))

    def log_score(self, assignment: Mapping[Any, Hashable]) -> float:
        """The sum of the log-potentials at a state label for every variable."""
        flat = self._flat
        chosen = {flat.variables[node]: state for node, state in flat.observed(assignment).items()}
        for variable in flat.variables:
            if variable not in chosen:
                raise ModelError(f"the assignment gives no state to {describe([variable])}")
        factors = self._factors.factors.values()
        return float(sum(logs[tuple(chosen[name] for name in scope)] for scope, logs in factors))

    def copy(self) -> Self:
        """An equal model, which can be edited without changing this one."""
        twin = type(self)()
        twin._named, twin._frozen = self._named and self._named.copy(), self._frozen
        return twin

    __copy__ = copy

    def __contains__(self, variable: object) -> bool:
        if self._named is None:
            return self._flat.find(variable) is not None
        return _can_hash(variable) and variable in self._named.states

    def __repr__(self) -> str:
        sizes = [] if self._named is None else list(map(len, self._named.factors))
        edges = len(self._flat.edges) if self._named is None else sizes.count(2)
        count = sum(size > 2 for size in sizes)
        larger = f", {count} larger factors" if count else ""
        return f"<PairwiseMRF: {len(self.variables)} variables, {edges} edges{larger}>"

    @property
    def _flat(self) -> FlatModel:
        if self._frozen is None:
            self._frozen = self._factors.flatten()
        return self._frozen

    @property
    def _factors(self) -> FactorSet:
        if self._named is None:
            self._named = FactorSet.from_flat(self._flat)
        return self._named

    def _checked_scope(self, variables: Iterable[Hashable]) -> tuple[Hashable, ...]:
        if isinstance(variables, str | set | frozenset) or not isinstance(variables, Iterable):
            raise ModelError(f"a factor's variables must be a list, not {variables!r}")
        scope = tuple(variables)
        for variable in scope:
            if variable not in self:
                place = describe(scope) if len(scope) > 1 else "the model"
                raise unknown_variable(place, variable, self.variables)
        if len(set(scope)) < len(scope):
            raise ModelError(f"{describe(scope)}: joins a variable to itself (a self-loop)")
        return scope


def flat_form(mrf: MarkovField) -> FlatModel:
    """The model as it stands now, for inference. Later edits do not reach it."""
    if not isinstance(mrf, MarkovField):
        raise ModelError(
            f"expected a PairwiseMRF, not a {type(mrf).__name__}; "
            "see PairwiseMRF.from_networkx and PairwiseMRF.from_pgmpy"
        )
    return mrf._flat


def factors_of(mrf: MarkovField) -> Sequence[Factor]:
    """Every factor as it was given, with no auxiliary nodes. The tables must not be written to."""
    return list(mrf._factors.factors.values())


def folded_factors_of(mrf: MarkovField) -> Sequence[Factor]:
    """The factors as belief propagation sees them, with each inner one folded into a larger."""
    return [factor.times(inner) for factor, inner in mrf._factors.nests()]


def _can_hash(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
