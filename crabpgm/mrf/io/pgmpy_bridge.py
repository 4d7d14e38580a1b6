"""Models to and from pgmpy. Importing this module imports pgmpy, which takes seconds."""

import itertools
import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from crabpgm.errors import ModelError
from crabpgm.mrf.model.checks import describe, position_in
from crabpgm.mrf.model.factors import Factor, as_plain_numbers

__all__ = ["DiscreteFactor", "VariableElimination", "as_pgmpy", "fill_from_pgmpy", "markov_network"]

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # About parts of pgmpy that we do not use.
    from pgmpy.factors.discrete import DiscreteFactor
    from pgmpy.inference import VariableElimination
    from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork, FactorGraph

if TYPE_CHECKING:
    from crabpgm.mrf.model.field import MarkovField

Model = TypeVar("Model", bound="MarkovField")


def fill_from_pgmpy(mrf: Model, model: Any) -> Model:
    """Add a pgmpy model's variables and factors to an empty model.

    A variable's states take the order of the first factor that names them. Other factors are
    aligned by label, or by position if they name none.
    """
    factors = _factors(model)
    states: dict[Hashable, Sequence[Hashable]] = {}
    for factor in factors:
        for variable in factor.variables:
            labels = factor.state_names[variable]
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


def as_pgmpy(mrf: "MarkovField", factor_graph: bool) -> Any:
    """The model in pgmpy, with a factor on every variable, since pgmpy fails on one without."""
    variables = mrf.variables
    if None in variables:
        raise ModelError("variable None: pgmpy does not allow that name")
    scopes = [(variable,) for variable in variables] + [s for s in mrf.scopes if len(s) > 1]
    ours = [Factor(scope, mrf.log_potential(*scope)) for scope in scopes]
    for constant_holder in ours[:1]:
        constant_holder.logs[...] += mrf.log_potential()
    factors = [
        DiscreteFactor(list(scope), table.shape, table, {name: mrf.states(name) for name in scope})
        for table, scope in zip(as_plain_numbers(ours), scopes, strict=True)
    ]
    if not factor_graph:
        return markov_network(variables, factors)
    graph = FactorGraph()
    graph.add_nodes_from(variables)
    graph.add_factors(*factors)
    graph.add_edges_from((variable, factor) for factor in factors for variable in factor.variables)
    return graph


def markov_network(variables: Sequence[Hashable], factors: Sequence[Any]) -> Any:
    """The network in which every factor's variables are a clique."""
    network = DiscreteMarkovNetwork()
    network.add_nodes_from(variables)
    for factor in factors:
        network.add_edges_from(itertools.combinations(factor.variables, 2))
    network.factors.extend(factors)  # add_factors would list all nodes again for each factor.
    return network


def _factors(model: Any) -> list[Any]:
    if isinstance(model, DiscreteBayesianNetwork):
        return [table.to_factor() for table in model.get_cpds()]
    if isinstance(model, DiscreteMarkovNetwork | FactorGraph):
        return list(model.factors)
    raise ModelError(
        "expected a DiscreteMarkovNetwork, FactorGraph or DiscreteBayesianNetwork, "
        f"not a {type(model).__name__}"
    )


def _unnamed(labels: Sequence[Hashable]) -> bool:
    """pgmpy numbers the states of a factor that was given no names."""
    return list(labels) == list(range(len(labels)))


def _state_order(factor: Any, variable: Hashable, states: Sequence[Hashable]) -> list[int]:
    """Where a factor keeps each of a variable's states."""
    own = factor.state_names[variable]
    order = [place for label in states if (place := position_in(own, label)) is not None]
    if _unnamed(own) and len(order) < len(states) == len(own):
        return list(range(len(own)))
    if not len(order) == len(states) == len(own):
        raise ModelError(
            f"{describe([variable])}: one factor calls its states {list(states)}, "
            f"and another {list(own)}"
        )
    return order
