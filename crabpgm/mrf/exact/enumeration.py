"""A tiny model is one table, so a first try needs no wait for the compiler."""

import math

import numpy as np

from crabpgm.mrf.conditioning import NoPossibleStateError
from crabpgm.mrf.method import Answer, Query

_MOST_STATES, _MOST_FACTORS = 2**12, 200


def is_tiny(query: Query) -> bool:
    graph = query.graph
    most = min(_MOST_STATES, query.budget.memory_bytes / 24)
    few = graph.variable_count <= math.log2(_MOST_STATES) and graph.factor_count <= _MOST_FACTORS
    return few and math.prod(graph.sizes.tolist()) <= most


def enumerate_states(query: Query, answer: Answer) -> None:
    """Answer from the score of every joint state."""
    graph = query.graph
    states = np.indices(graph.sizes.tolist(), sparse=True)
    scores = np.full(graph.sizes, graph.log_constant)
    for first, own in zip(graph.state_start, states, strict=False):
        scores += graph.log_unary[first + own]
    for factor in range(graph.factor_count):
        scores += graph.table(factor)[tuple(states[variable] for variable in graph.scope(factor))]
    if (total := float(scores.max())) == -math.inf:
        raise NoPossibleStateError
    if query.task == "MAP":
        answer.states = np.array(np.unravel_index(scores.argmax(), scores.shape), np.int64)
    else:
        with np.errstate(under="ignore"):
            shares, axes = np.exp(scores - total), list(range(scores.ndim))
            rows = [np.einsum(shares, axes, [axis]) / shares.sum() for axis in axes]
        answer.marginals = np.concatenate(rows)
        answer.log_z = total = total + math.log(shares.sum())
    answer.prove(total, "exact")
