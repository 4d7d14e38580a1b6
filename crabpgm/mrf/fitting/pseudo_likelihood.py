"""The log pseudo-likelihood of a Markov random field and its gradient, which need no inference.

It is the sum, over rows and variables, of log P(variable | its neighbours). A *term* is one
variable with one joint state of itself and its neighbours, and rows that agree on those share it.
A row with a gap among them has no term for that variable, so the estimate is consistent when gaps
are missing completely at random.

References:
    Besag, "Statistical analysis of non-lattice data", The Statistician 24, 1975.
"""

import numpy as np
from scipy import sparse

from crabpgm.mrf.evidence_table import NOT_OBSERVED
from crabpgm.mrf.fitting.data import WeightedRows, merge_equal_rows
from crabpgm.mrf.fitting.parameters import parameter_count, table_offsets
from crabpgm.mrf.model.flat import start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory
from crabpgm.support.progress import stage

_BYTES_PER_NONZERO = 32


class LogPseudoLikelihood:
    """The log pseudo-likelihood of some rows, as a function of the vector of parameters.

    Each state of each term has a logit, which is a sum of parameters. One sparse matrix of ones
    takes the parameters to all the logits.
    """

    def __init__(self, graph: FactorGraph, rows: WeightedRows) -> None:
        by_column = WeightedRows(np.asfortranarray(rows.states), rows.weights)
        offsets, terms = table_offsets(graph), []
        nonzeros, next_check = 0, 0.0
        with stage("collecting the neighbourhoods", graph.variable_count) as advance:
            for variable in range(graph.variable_count):
                terms.append(_terms_of(graph, offsets, variable, by_column))
                if (nonzeros := nonzeros + terms[-1][0].size) > next_check:
                    next_check = 1.1 * nonzeros
                    needed = _BYTES_PER_NONZERO * next_check
                    require_memory(needed, "the pseudo-likelihood", "fit to fewer rows")
                advance()
        summands, own_states, weights = zip(*terms, strict=True)
        term_counts = np.array([len(each) for each in weights])
        self.has_terms = term_counts > 0
        """Whether each variable is, in some row, observed together with all its neighbours."""
        self._weights = np.concatenate(weights)
        self._sizes = np.repeat(graph.sizes, term_counts)
        self._first_logit = start_offsets(self._sizes)[:-1]
        self._observed_logit = self._first_logit + np.concatenate(own_states)
        widths = np.repeat([each.shape[-1] for each in summands], term_counts * graph.sizes)
        self._matrix = sparse.csr_array(
            (np.ones(nonzeros), np.concatenate(summands, axis=None), start_offsets(widths)),
            shape=(len(widths), parameter_count(graph)),
        )

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """Return the log pseudo-likelihood and its gradient."""
        # Take a softmax over the logits of each term.
        logits = self._matrix @ parameters
        logits -= np.maximum.reduceat(logits, self._first_logit).repeat(self._sizes)
        odds = np.exp(logits)
        totals = np.add.reduceat(odds, self._first_logit)
        value = self._weights @ (logits[self._observed_logit] - np.log(totals))
        # The derivative by each logit is its observed count less its expected count.
        residuals = -odds * (self._weights / totals).repeat(self._sizes)
        residuals[self._observed_logit] += self._weights
        return float(value), residuals @ self._matrix

    def data_counts(self) -> Floats:
        """Return the total weight of the terms whose observed state selects each parameter."""
        counts: Floats = self._weights @ self._matrix[self._observed_logit]
        return counts


def _terms_of(
    graph: FactorGraph, offsets: Ints, variable: int, rows: WeightedRows
) -> tuple[Ints, Ints, Floats]:
    """Return one variable's terms of the pseudo-likelihood: its conditionals given its neighbours.

    There is a term for each distinct joint state of the variable and its neighbours in `rows`.
    `offsets` says where each factor's parameters begin.

    Returns:
        The parameters that sum to each logit, with the shape (terms, states, 1 + factors); the
        variable's observed state in each term; and each term's weight.
    """
    start, all_axes = graph.incidence
    own_axes = all_axes[start[variable] : start[variable + 1]]
    factors = graph.axis_factor[own_axes]
    blanket = np.unique(np.concatenate([[variable], *map(graph.scope, factors)]))
    states = rows.states[:, blanket]
    usable = (states != NOT_OBSERVED).all(axis=1)
    states, weights = merge_equal_rows(WeightedRows(states[usable], rows.weights[usable]))
    observed = states[:, np.searchsorted(blanket, variable)]

    own_states = np.arange(graph.sizes[variable])
    summands = np.empty((len(states), len(own_states), 1 + len(factors)), np.int64)
    summands[..., 0] = graph.state_start[variable] + own_states
    for column, (factor, axis) in enumerate(zip(factors, own_axes, strict=True), start=1):
        strides = graph.axis_stride[graph.scope_start[factor] : graph.scope_start[factor + 1]]
        entry = offsets[factor] + states[:, np.searchsorted(blanket, graph.scope(factor))] @ strides
        moves = (own_states - observed[:, None]) * graph.axis_stride[axis]
        summands[..., column] = entry[:, None] + moves
    return summands, observed, weights
