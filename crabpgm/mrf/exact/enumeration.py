"""Exact inference on a tiny model by enumerating its joint states, with no kernel to compile."""

import math

import numpy as np

from crabpgm.mrf.conditioning import NoPossibleStateError
from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats

_MAX_STATES, _MAX_FACTORS = 2**12, 200


def is_tiny(query: Query) -> bool:
    """Return whether the model has so few joint states that NumPy can enumerate them at once."""
    graph = query.graph
    most = min(_MAX_STATES, query.budget.memory_bytes / 24)
    few = graph.variable_count <= math.log2(_MAX_STATES) and graph.factor_count <= _MAX_FACTORS
    return few and math.prod(graph.sizes.tolist()) <= most


def enumerate_states(query: Query, answer: Answer) -> None:
    """Answer the query exactly by scoring every joint state."""
    scores = joint_scores(query.graph)
    if (total := float(scores.max())) == -math.inf:
        raise NoPossibleStateError
    with np.errstate(under="ignore"):
        if query.maximised is not None:
            summed = tuple(np.flatnonzero(~query.maximised).tolist())
            scores = np.logaddexp.reduce(scores, axis=summed, keepdims=True)
            total = float(scores.max())
        if query.task in ("MAP", "MMAP"):
            answer.states = np.array(np.unravel_index(scores.argmax(), scores.shape), np.int64)
        else:
            weights, axes = np.exp(scores - total), list(range(scores.ndim))
            rows = [np.einsum(weights, axes, [axis]) / weights.sum() for axis in axes]
            answer.marginals = np.concatenate(rows)
            answer.log_z = total = total + math.log(weights.sum())
    answer.prove(total, "exact")


def joint_scores(graph: FactorGraph) -> Floats:
    """Return the log score of every joint state, with an axis for each variable."""
    states = np.indices(graph.sizes.tolist(), sparse=True)
    scores = np.full(graph.sizes, graph.log_constant)
    for first, own in zip(graph.state_start, states, strict=False):
        scores += graph.log_unary[first + own]
    for factor in range(graph.factor_count):
        scores += graph.table(factor)[tuple(states[variable] for variable in graph.scope(factor))]
    return scores
