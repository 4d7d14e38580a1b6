"""The exact log-likelihood of a Markov random field and its gradient, by the junction tree.

A row's log-likelihood is the log partition function given its observations, less that of the whole
model. The gradient is the expected count of each table entry given the data, less the count that
the model expects. Gaps are summed out, which is right when they are missing at random.

References:
    Koller and Friedman, "Probabilistic Graphical Models", MIT Press, 2009, section 20.3.
"""

import numpy as np

from crabpgm.mrf.evidence_table import NOT_OBSERVED
from crabpgm.mrf.exact.row_batches import BatchJunctionTree
from crabpgm.mrf.fitting.data import WeightedRows
from crabpgm.mrf.fitting.parameters import parameter_count, table_offsets
from crabpgm.mrf.method import Budget
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats

_ENTRIES_AT_ONCE = 2**22


class LogLikelihood:
    """The log-likelihood of some rows, as a function of the vector of parameters.

    Raises:
        TooLargeError: the junction tree does not fit in memory.
    """

    def __init__(self, graph: FactorGraph, rows: WeightedRows, rng: np.random.Generator) -> None:
        self._tree = BatchJunctionTree(graph, Budget.from_now(), rng)
        self._state_count = len(graph.log_unary)
        # Complete rows need no inference: their counts are the same for all parameters.
        has_gap = (rows.states == NOT_OBSERVED).any(axis=1)
        complete = WeightedRows(rows.states[~has_gap], rows.weights[~has_gap])
        self._complete_counts = _observed_counts(graph, complete)
        # The model's own term is a row that observes nothing, with the opposite of all the weight.
        self._inferred = WeightedRows(
            np.vstack([rows.states[has_gap], np.full(graph.variable_count, NOT_OBSERVED)]),
            np.append(rows.weights[has_gap], -rows.weights.sum()),
        )
        self.work = self._tree.work * len(self._inferred.weights)
        """The table entries that one evaluation processes."""

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood and its gradient."""
        log_unary, logs = np.split(parameters, [self._state_count])
        log_z, by_state, by_entry = self._tree.expected_counts(log_unary, logs, *self._inferred)
        value = self._complete_counts @ parameters + self._inferred.weights @ log_z
        return float(value), self._complete_counts + np.append(by_state, by_entry)

    def data_counts(self) -> Floats:
        """Return how often the data select each parameter, with a gap shared among its states."""
        log_unary, logs = np.split(np.zeros_like(self._complete_counts), [self._state_count])
        weights = np.maximum(self._inferred.weights, 0.0)
        counts = self._tree.expected_counts(log_unary, logs, self._inferred.states, weights)[1:]
        return self._complete_counts + np.concatenate(counts)


def _observed_counts(graph: FactorGraph, rows: WeightedRows) -> Floats:
    """Return the total weight of the complete rows that select each parameter."""
    counts = np.zeros(parameter_count(graph))
    step = max(1, _ENTRIES_AT_ONCE // (graph.variable_count + len(graph.scope_variables)))
    for first in range(0, len(rows.states), step):
        states, weights = rows.states[first : first + step], rows.weights[first : first + step]
        selected = graph.state_start[:-1] + states
        if graph.factor_count:
            steps = states[:, graph.scope_variables] * graph.axis_stride
            entries = np.add.reduceat(steps, graph.scope_start[:-1], axis=1)
            selected = np.hstack([selected, table_offsets(graph) + entries])
        counts += np.bincount(selected.ravel(), weights.repeat(selected.shape[1]), len(counts))
    return counts
