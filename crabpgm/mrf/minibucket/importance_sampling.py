"""Self-normalised importance sampling, which estimates log Z and marginals from a proposal.

References:
    Liu, Fisher and Ihler, "Probabilistic variational bounds for graphical models", NeurIPS 2015.
    James and Stein, "Estimation with quadratic loss", Berkeley Symposium 1961.
"""

import math

import numpy as np

from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints


def james_stein(sampled: Floats, variance: float, beliefs: Floats) -> Floats:
    """Shrink sampled marginals towards `beliefs`, by the positive-part James-Stein rule.

    `variance` is that of the sampled estimate, summed over all states. A gap between the two that
    this noise can explain leaves `beliefs` unchanged.
    """
    gap = float(np.square(sampled - beliefs).sum())
    return sampled + variance / gap * (beliefs - sampled) if gap > variance else beliefs


class ImportanceSamples:
    """Running sums of importance weights, scaled by the largest weight so far to avoid overflow."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._largest_log_weight, self.count = graph, -math.inf, 0
        self._total = self._squares = 0.0
        self._by_state = np.zeros(len(graph.log_unary))

    def add(self, states: Ints, log_weights: Floats) -> None:
        """Accumulate a batch of joint states, as rows, with their log importance weights."""
        self.count += len(states)
        top = max(self._largest_log_weight, float(log_weights.max()))
        if top == -math.inf:
            return
        rescaling, self._largest_log_weight = math.exp(self._largest_log_weight - top), top
        with np.errstate(under="ignore"):
            weights = np.exp(log_weights - top)
            self._total = self._total * rescaling + float(weights.sum())
            self._squares = self._squares * rescaling**2 + float(weights @ weights)
            significant = weights > 1e-9
            places = (states[significant] + self._graph.state_start[:-1]).ravel()
            each = np.repeat(weights[significant], states.shape[1])
            self._by_state = self._by_state * rescaling + np.bincount(
                places, each, len(self._by_state)
            )

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size: how many exact samples would be as informative as these."""
        return self._total**2 / self._squares if self._total else 0.0

    @property
    def log_z(self) -> float:
        """The estimate of log Z, which is the log of the mean importance weight."""
        return self._largest_log_weight + math.log(self._total / self.count)

    @property
    def marginals(self) -> Floats:
        """The weighted frequency of each state of each variable, laid out like `log_unary`."""
        return self._by_state / self._total
