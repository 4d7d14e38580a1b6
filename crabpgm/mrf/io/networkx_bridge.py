"""Converts models to and from networkx graphs, with the potentials as attributes."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import networkx as nx
import numpy as np

from crabpgm.errors import ModelError
from crabpgm.mrf.model.checks import as_floats, describe
from crabpgm.mrf.model.factors import exp_is_representable

if TYPE_CHECKING:
    from crabpgm.mrf.pairwise import PairwiseMRF

Model = TypeVar("Model", bound="PairwiseMRF")


def fill_from_networkx(mrf: Model, graph: Any) -> Model:
    """Add a graph's nodes and edges to an empty model."""
    if not isinstance(graph, nx.Graph):
        raise ModelError(f"expected a networkx graph, not a {type(graph).__name__}")
    for node, data in graph.nodes(data=True):
        mrf.add_variable(node, _states(node, data), **_potential_arguments(data))
    for first, second, data in graph.edges(data=True):
        rows = data.get("rows", first)
        if rows not in (first, second):
            raise ModelError(f"{describe([first, second])}: rows={rows!r} is neither of its ends")
        mrf.add_edge(rows, second if rows == first else first, **_potential_arguments(data))
    return mrf


def as_networkx(mrf: "PairwiseMRF") -> Any:
    """Return a pairwise model as a graph. A constant factor is folded into the first variable."""
    scopes = mrf.scopes
    for scope in scopes:
        if len(scope) > 2:
            raise ModelError(f"{describe(scope)}: a graph cannot hold it; use to_pgmpy")
    graph = nx.Graph()
    for variable in mrf.variables:
        if variable is None:
            raise ModelError("variable None: networkx does not allow that name for a node")
        logs = mrf.log_potential(variable) + (0.0 if graph else mrf.log_potential())
        graph.add_node(variable, states=mrf.states(variable), **_potential_attribute(logs))
    for first, second in mrf.edges:
        graph.add_edge(
            first, second, rows=first, **_potential_attribute(mrf.log_potential(first, second))
        )
    return graph


def _potential_attribute(logs: Any) -> dict[str, Any]:
    """Return a table as the attribute `potential`, or `log_potential` if floats would overflow.

    Only one form is stored, so that editing it cannot leave the other stale.
    """
    return {"potential": np.exp(logs)} if exp_is_representable(logs) else {"log_potential": logs}


def _potential_arguments(data: Mapping[str, Any]) -> dict[str, Any]:
    """Return a node's or an edge's `potential` and `log_potential`, as keyword arguments."""
    return {name: data.get(name) for name in ("potential", "log_potential")}


def _states(node: Hashable, data: Mapping[str, Any]) -> Any:
    """Return a node's state labels, or else the number of states that its potential implies."""
    if data.get("states") is not None:
        return data["states"]
    for values in _potential_arguments(data).values():
        if values is not None:
            return as_floats(values, f"{describe([node])}: the potential").size
    raise ModelError(f"{describe([node])}: needs a states, potential or log_potential attribute")
