"""Lays out a model's log-potentials as one vector of parameters, and turns that back into a model.

The vector is a `FactorGraph`'s `log_unary` followed by its `logs`: one parameter for each state of
each variable, and one for each entry of each table.
"""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from crabpgm.errors import ModelError
from crabpgm.mrf.model.checks import describe
from crabpgm.mrf.model.factors import Factor, FactorSet
from crabpgm.mrf.model.flat import VariableIndex, start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.pairwise import PairwiseMRF, from_factors
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory

_BYTES_PER_PARAMETER = 600
"""L-BFGS keeps two vectors for each remembered step, and SciPy adds its own workspace."""


def blank_graph(names: VariableIndex, graph: FactorGraph, share_edges: bool) -> FactorGraph:
    """Return `graph`'s structure with all log-potentials zero, and a table for each factor.

    With `share_edges`, all factors over two variables have the same table.
    """
    shapes = [graph.table(factor).shape for factor in range(graph.factor_count)]
    owner = np.arange(graph.factor_count)
    edges = [factor for factor, shape in enumerate(shapes) if share_edges and len(shape) == 2]
    for edge in edges:
        if shapes[edge] != shapes[edges[0]]:
            first, other = (describe(_scope(names, graph, each)) for each in (edges[0], edge))
            raise ModelError(
                f"the edges cannot share a table: {first} has the shape {shapes[edges[0]]}, "
                f"and {other} has {shapes[edge]}"
            )
        owner[edge] = edges[0]
    owners, table_of = np.unique(owner, return_inverse=True)
    table_start = start_offsets([math.prod(shapes[factor]) for factor in owners])
    count = len(graph.log_unary) + table_start[-1]
    require_memory(_BYTES_PER_PARAMETER * count, f"fitting {count:,} parameters", "use fewer")
    return replace(
        graph,
        log_unary=np.zeros(len(graph.log_unary)),
        table_of=table_of,
        table_start=table_start,
        logs=np.zeros(table_start[-1]),
        log_constant=0.0,
    )


def parameter_count(graph: FactorGraph) -> int:
    """Return the length of the vector of parameters."""
    return len(graph.log_unary) + len(graph.logs)


def table_offsets(graph: FactorGraph) -> Ints:
    """Return where each factor's table begins in the vector of parameters."""
    return len(graph.log_unary) + graph.table_start[graph.table_of]


def uses_of_parameters(graph: FactorGraph) -> Floats:
    """Return how many factors each parameter appears in, which is 1 unless its table is shared."""
    by_table = np.bincount(graph.table_of, minlength=len(graph.table_start) - 1)
    return np.append(np.ones(len(graph.log_unary)), np.repeat(by_table, np.diff(graph.table_start)))


def fitted_model(names: VariableIndex, graph: FactorGraph, parameters: Floats) -> PairwiseMRF:
    """Return the model that a vector of parameters describes, in the user's own names.

    Many tables give the same distribution. So that fitted ones can be read and compared, each
    table's main effects are moved into the unary factors, and every table has a mean of zero.
    """
    log_unary, logs = np.split(parameters.copy(), [len(graph.log_unary)])
    graph = replace(graph, logs=logs)
    centred: dict[int, tuple[Floats, list[Floats]]] = {}
    larger = []
    for factor, table in enumerate(graph.table_of.tolist()):
        if table not in centred:
            centred[table] = _split_main_effects(graph.table(factor))
        interaction, effects = centred[table]
        for node, effect in zip(graph.scope(factor), effects, strict=True):
            log_unary[names.span(node)] += effect
        larger.append(Factor(_scope(names, graph, factor), interaction))

    factors = FactorSet()
    factors.states = dict(zip(names.variables, names.states, strict=True))
    for node, variable in enumerate(names.variables):
        unary = log_unary[names.span(node)]
        factors.multiply(Factor((variable,), unary - unary.mean()))
    for each in larger:
        factors.multiply(each)
    return from_factors(factors)


def _split_main_effects(table: Floats) -> tuple[Floats, list[Floats]]:
    """Return a log table less its main effects, and the main effect along each axis.

    A main effect is the mean of the table over all the other axes.
    """
    interaction, effects = table, []
    for axis in range(table.ndim):
        others = tuple(other for other in range(table.ndim) if other != axis)
        effect = interaction.mean(axis=others, keepdims=True)
        interaction = interaction - effect
        effects.append(effect.ravel())
    return interaction, effects


def _scope(names: VariableIndex, graph: FactorGraph, factor: int) -> tuple[Hashable, ...]:
    """Return the names of a factor's variables."""
    return tuple(names.variables[node] for node in graph.scope(factor).tolist())
