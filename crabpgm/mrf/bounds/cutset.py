"""Fixes a cutset, which leaves a model that elimination can afford, and solves that exactly.

Its log Z is a true lower bound on the whole one. Drawing from it, with another cutset each time,
is blocked Gibbs sampling, and the mean of its marginals is an estimate (Rao-Blackwellisation).

References:
    Jensen, Kjærulff and Kong, "Blocking Gibbs sampling in very large probabilistic expert systems".
    Bidyuk and Dechter, "On finding minimal w-cutset".
"""

import math

import numpy as np

from crabpgm.mrf.conditioning import Conditioned, condition
from crabpgm.mrf.exact.buckets import plan_buckets
from crabpgm.mrf.exact.junction_tree import Goal, JunctionTree
from crabpgm.mrf.exact.ordering import min_fill
from crabpgm.mrf.exact.workspace import WorkCallback
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints

_LEAST_LOSS, _LOSS_SPREAD, _ORDER_SPREAD = 0.2, 0.4, 0.1
_ORDERING_WORK, _ORDERING_WORK_PER_SLOT = 2e7, 400
_TRIES = 8
_RUN_GROWTH = 1.4


class BlockedGibbs:
    """A chain from a possible joint state."""

    def __init__(
        self, graph: FactorGraph, states: Ints, rng: np.random.Generator, watch: WorkCallback
    ) -> None:
        self._graph, self._states, self._rng, self._watch = graph, states, rng, watch
        self._spread = graph.variable_count / 8
        """The entries of all buckets over those of the largest, as last seen."""
        self._bytes_per_entry = 4.0
        self._tallies = np.zeros((2, 2, len(graph.log_unary)))
        """Weighted sums of marginals, and their weights, in two halves of the steps."""
        self.steps = 0

    def step(self, beliefs: Floats, entries: float, memory_bytes: float) -> float:
        """Draw all but a cutset anew, with about so many `entries`. Gives a lower bound on log Z.

        The cutset prefers variables that `beliefs` are sure of. It must not depend on the state.
        """
        graph = self._graph
        entropy = -np.add.reduceat(beliefs * np.log(beliefs + 1e-300), graph.state_start[:-1])
        block = self._block(entropy, _LOSS_SPREAD, "MAR", entries, memory_bytes)
        if block is None:
            return -math.inf
        rest, run, is_drawn = block
        bound = run.forward(self._watch)
        self._states = rest.whole_states(run.draw(1, self._rng, self._watch)[0])
        marginals = rest.whole_marginals(run.marginals(self._watch))
        # Later steps count for more, as the chain forgets where it began.
        self.steps += 1
        weights = math.sqrt(self.steps) * np.repeat(is_drawn, graph.sizes)
        # The steps go to the halves by turns, in runs that grow, so the two are nearly independent.
        self._tallies[int(math.log(self.steps, _RUN_GROWTH)) % 2] += weights * marginals, weights
        return bound

    def estimates(self, beliefs: Floats) -> Floats:
        """Marginals from each half of the steps, with `beliefs` where nothing was drawn."""
        sums, weights = self._tallies[:, 0], self._tallies[:, 1]
        return np.divide(sums, weights, out=np.stack((beliefs, beliefs)), where=weights > 0)

    def lower_bound(self, beliefs: Floats, entries: float, memory_bytes: float) -> float:
        """From the cutset that loses least probability at the present state, going by `beliefs`."""
        loss = -np.log(np.maximum(beliefs[self._graph.state_start[:-1] + self._states], 1e-9))
        block = self._block(loss, 0.0, "PR", entries, memory_bytes)
        return -math.inf if block is None else block[1].forward(self._watch)

    def _block(
        self, loss: Floats, spread: float, goal: Goal, entries: float, memory_bytes: float
    ) -> tuple[Conditioned, JunctionTree, Bools] | None:
        """The model given a cutset, its elimination, and which variables are outside the cutset."""
        graph = self._graph
        count, sizes = graph.variable_count, graph.sizes.astype(np.float64)
        noise = self._rng.lognormal(0.0, [[spread], [_ORDER_SPREAD]], (2, count))
        loss = (_LEAST_LOSS + loss) / np.log(sizes) * noise[0]
        most_work = _ORDERING_WORK + _ORDERING_WORK_PER_SLOT * len(graph.scope_variables)
        for left in range(_TRIES, 0, -1):
            entries = min(entries, memory_bytes / self._bytes_per_entry)
            limit = max(entries / self._spread, 1.0)
            order, total, _ = min_fill(graph, sizes, noise[1], math.inf, most_work, limit, loss)
            self._watch(0.0)
            is_whole = len(order) == count
            self._spread = max(total / limit, 1.0) if is_whole else 8 * self._spread
            if not is_whole or (total > 2 * entries and limit > 1):
                continue
            may_grow = left > _TRIES / 2 and (goal == "PR" or not self.steps)
            if may_grow and total < entries / 4 and order.min() < 0:
                continue
            is_drawn = np.zeros(count, np.bool_)
            is_drawn[order[order >= 0]] = True
            allowed = np.repeat(is_drawn, graph.sizes)
            allowed[graph.state_start[:-1] + self._states] = True
            rest = condition(graph, allowed)
            own_order = np.searchsorted(rest.free, order[np.isin(order, rest.free)])
            if not len(own_order) or not (buckets := plan_buckets(rest.graph, own_order)):
                return None
            run = JunctionTree(rest.graph, buckets, goal, memory_bytes)
            if run.memory_bytes <= memory_bytes:
                return rest, run, is_drawn
            self._bytes_per_entry = 2 * max(run.memory_bytes / total, self._bytes_per_entry)
        return None
