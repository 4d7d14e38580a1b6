"""Converts models to and from pgmpy. Importing this module imports pgmpy, which takes seconds."""

import itertools
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from crabpgm.errors import ModelError
from crabpgm.mrf.model.checks import describe, position_in
from crabpgm.mrf.model.factors import Factor, potentials_for_export

__all__ = ["DiscreteFactor", "VariableElimination", "as_pgmpy", "fill_from_pgmpy", "markov_network"]

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # About parts of pgmpy that we do not use.
    from pgmpy.factors.discrete import DiscreteFactor
    from pgmpy.inference import VariableElimination
    from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork, FactorGraph

if TYPE_CHECKING:
    from crabpgm.mrf.pairwise import PairwiseMRF

Model = TypeVar("Model", bound="PairwiseMRF")

_PGMPY_TOLERANCE = 0.01


def fill_from_pgmpy(mrf: Model, model: Any) -> Model:
    """Add a pgmpy model's variables and factors to an empty model.

    A variable's states take the order of the first factor that names them. Other factors are
    aligned by label, or by position if they name none. pgmpy cannot tell no names from the names
    0, 1, ..., so where the two rules would differ, the model is refused, as pgmpy refuses it.
    """
    factors = _factors(model)
    states: dict[Hashable, Sequence[Hashable]] = {}
    for factor in factors:
        for variable in factor.variables:
            labels = _labels(factor, variable)
            if variable not in states or (_unnamed(states[variable]) and not _unnamed(labels)):
                states[variable] = labels
    nodes = [node for node in model.nodes if not isinstance(node, DiscreteFactor)]
    for variable in dict.fromkeys([*nodes, *states]):
        if variable not in states:
            raise ModelError(f"{describe([variable])}: has no factor, so its states are unknown")
        mrf.add_variable(variable, states[variable])
    for factor in factors:
        orders = [_state_order(factor, name, states[name]) for name in factor.variables]
        mrf.add_factor(factor.variables, np.asarray(factor.values)[np.ix_(*orders)])
    return mrf


def as_pgmpy(mrf: "PairwiseMRF", factor_graph: bool) -> Any:
    """Return the model as pgmpy's Markov network, or as its factor graph.

    Every variable gets a unary factor, since pgmpy fails on a variable without a factor.
    """
    variables = mrf.variables
    if None in variables:
        raise ModelError("variable None: pgmpy does not allow that name")
    scopes = [(variable,) for variable in variables] + [s for s in mrf.scopes if len(s) > 1]
    ours = [Factor(scope, mrf.log_potential(*scope)) for scope in scopes]
    for constant_holder in ours[:1]:
        constant_holder.logs[...] += mrf.log_potential()
    factors = [
        DiscreteFactor(list(scope), table.shape, table, {name: mrf.states(name) for name in scope})
        for table, scope in zip(potentials_for_export(ours), scopes, strict=True)
    ]
    if not factor_graph:
        return markov_network(variables, factors)
    graph = FactorGraph()
    graph.add_nodes_from(variables)
    graph.add_factors(*factors)
    graph.add_edges_from((variable, factor) for factor in factors for variable in factor.variables)
    return graph


def markov_network(variables: Sequence[Hashable], factors: Sequence[Any]) -> Any:
    """Return pgmpy's Markov network of these factors, in which each scope is a clique."""
    network = DiscreteMarkovNetwork()
    network.add_nodes_from(variables)
    for factor in factors:
        network.add_edges_from(itertools.combinations(factor.variables, 2))
    network.factors.extend(factors)  # add_factors would list all nodes again for each factor.
    return network


def _factors(model: Any) -> list[Any]:
    """Return the factors of a pgmpy model, or raise `ModelError` for an unsupported kind."""
    if isinstance(model, DiscreteBayesianNetwork):
        return _conditionals(model)
    if isinstance(model, DiscreteMarkovNetwork | FactorGraph):
        return list(model.factors)
    raise ModelError(
        "expected a DiscreteMarkovNetwork, FactorGraph or DiscreteBayesianNetwork, "
        f"not a {type(model).__name__}"
    )


def _conditionals(network: Any) -> list[Any]:
    """Return a Bayesian network's CPDs, after the checks that pgmpy makes before inference."""
    tables = {table.variable: table for table in network.get_cpds()}
    for node in network.nodes:
        place, table = describe([node]), tables.get(node)
        if table is None:
            raise ModelError(f"{place}: has no CPD")
        given, parents = list(table.variables[1:]), list(network.predecessors(node))
        if set(given) != set(parents):
            raise ModelError(f"{place}: its parents are {parents}, but its CPD is given {given}")
        if not np.allclose(np.asarray(table.values).sum(axis=0), 1, atol=_PGMPY_TOLERANCE):
            raise ModelError(f"{place}: the probabilities of its CPD do not sum to one")
    return list(tables.values())


def _unnamed(labels: Sequence[Hashable]) -> bool:
    """Return whether state labels are 0, 1, ..., which pgmpy gives to states without names."""
    return list(labels) == list(range(len(labels)))


def _labels(factor: Any, variable: Hashable) -> Sequence[Hashable]:
    """Return a pgmpy factor's labels for a variable's states, or 0, 1, ... if it has none."""
    size = int(factor.cardinality[factor.variables.index(variable)])
    labels: Sequence[Hashable] = factor.state_names.get(variable, range(size))
    if len(labels) != size:
        raise ModelError(
            f"{describe([variable])}: has {size} states in a factor that calls them {list(labels)}"
        )
    return labels


def _state_order(factor: Any, variable: Hashable, states: Sequence[Hashable]) -> list[int]:
    """Return the index, in a pgmpy factor's table, of each of a variable's `states`."""
    own = _labels(factor, variable)
    clash = f"{describe([variable])}: one factor calls its states {list(states)}, and another"
    if _unnamed(own) and len(own) == len(states):
        numbers: dict[Hashable, int] = {
            key: place for place in range(len(own)) for key in (place, str(place))
        }
        if any(numbers.get(label, place) != place for place, label in enumerate(states)):
            raise ModelError(
                f"{clash} {list(own)} or nothing, so they could be matched by label or by "
                "position; give both the same state_names"
            )
        return list(range(len(own)))
    order = [place for label in states if (place := position_in(own, label)) is not None]
    if not len(order) == len(states) == len(own):
        raise ModelError(f"{clash} {list(own)}")
    return order
