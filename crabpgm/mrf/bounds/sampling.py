"""Importance sampling: weighs draws from the mini-buckets by how often they should have come."""

import math

import numpy as np

from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints


def shrunk(sampled: Floats, variance: float, beliefs: Floats) -> Floats:
    """Move from beliefs towards a sampled estimate, as far as chance cannot explain the gap.

    `variance` is the estimate's, summed over all states. This is James and Stein's rule.
    """
    gap = float(np.square(sampled - beliefs).sum())
    return sampled + variance / gap * (beliefs - sampled) if gap > variance else beliefs


class WeightedDraws:
    """Running sums of the weights, as shares of the largest so far."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._top, self.count = graph, -math.inf, 0
        self._total = self._squares = 0.0
        self._by_state = np.zeros(len(graph.log_unary))

    def add(self, states: Ints, log_weights: Floats) -> None:
        self.count += len(states)
        top = max(self._top, float(log_weights.max()))
        if top == -math.inf:
            return
        fading, self._top = math.exp(self._top - top), top
        with np.errstate(under="ignore"):
            weights = np.exp(log_weights - top)
            self._total = self._total * fading + float(weights.sum())
            self._squares = self._squares * fading**2 + float(weights @ weights)
            matter = weights > 1e-9
            places = (states[matter] + self._graph.state_start[:-1]).ravel()
            each = np.repeat(weights[matter], states.shape[1])
            self._by_state = self._by_state * fading + np.bincount(
                places, each, len(self._by_state)
            )

    @property
    def effective(self) -> float:
        """The number of exact draws that these are worth (Kish's effective sample size)."""
        return self._total**2 / self._squares if self._total else 0.0

    @property
    def log_z(self) -> float:
        return self._top + math.log(self._total / self.count)

    @property
    def marginals(self) -> Floats:
        return self._by_state / self._total
