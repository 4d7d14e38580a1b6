"""Blocked Gibbs sampling with cutset conditioning, which also gives a lower bound on log Z.

Fixing the variables of a cutset leaves a model that exact elimination can afford. Its log Z sums a
subset of the joint states, so it is a true lower bound on the whole. Sampling from it, with another
cutset each time, is blocked Gibbs sampling, and the mean of its exact marginals is a
Rao-Blackwellised estimate.

References:
    Jensen, Kjærulff and Kong, "Blocking Gibbs sampling in very large probabilistic expert
    systems", International Journal of Human-Computer Studies 1995.
    Bidyuk and Dechter, "On finding minimal w-cutset", UAI 2004.
"""

import math

import numpy as np

from crabpgm.mrf.conditioning import Conditioned, condition
from crabpgm.mrf.exact.buckets import build_buckets
from crabpgm.mrf.exact.junction_tree import Goal, JunctionTree
from crabpgm.mrf.exact.ordering import min_fill
from crabpgm.mrf.exact.workspace import WorkCallback
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints

_LEAST_LOSS, _LOSS_SPREAD, _ORDER_SPREAD = 0.2, 0.4, 0.1
_ORDERING_WORK, _ORDERING_WORK_PER_SCOPE_ENTRY = 2e7, 400
_TRIES = 8
_RUN_GROWTH = 1.4


class BlockedGibbs:
    """One blocked Gibbs chain, which starts from a joint state of non-zero probability."""

    def __init__(
        self, graph: FactorGraph, states: Ints, rng: np.random.Generator, on_work: WorkCallback
    ) -> None:
        self._graph, self._states, self._rng, self._on_work = graph, states, rng, on_work
        self._total_to_largest = graph.variable_count / 8
        """The entries of all buckets over those of the largest, in the last block planned."""
        self._bytes_per_entry = 4.0
        self._marginal_sums = np.zeros((2, 2, len(graph.log_unary)))
        """For each half of the steps: the weighted sum of marginals, and the sum of weights."""
        self.steps = 0

    def step(self, beliefs: Floats, entries: float, memory_bytes: float) -> float:
        """Resample all the variables outside a random cutset, and return a lower bound on log Z.

        The block's elimination has about `entries` table entries. The cutset prefers variables
        whose `beliefs` have low entropy. It must not depend on the current state, or the chain
        would be biased.
        """
        graph = self._graph
        entropy = -np.add.reduceat(beliefs * np.log(beliefs + 1e-300), graph.state_start[:-1])
        block = self._plan_block(entropy, _LOSS_SPREAD, "MAR", entries, memory_bytes)
        if block is None:
            return -math.inf
        rest, run, is_drawn = block
        bound = run.forward(self._on_work)
        self._states = rest.whole_states(run.draw(1, self._rng, self._on_work)[0])
        marginals = rest.whole_marginals(run.marginals(self._on_work))
        # Later steps count for more, as the chain forgets where it began.
        self.steps += 1
        weights = math.sqrt(self.steps) * np.repeat(is_drawn, graph.sizes)
        # The steps go to the halves by turns, in runs that grow, so the two are nearly independent.
        self._marginal_sums[int(math.log(self.steps, _RUN_GROWTH)) % 2] += (
            weights * marginals,
            weights,
        )
        return bound

    def estimates(self, beliefs: Floats) -> Floats:
        """Return marginals from each half of the steps, with `beliefs` for unsampled variables."""
        sums, weights = self._marginal_sums[:, 0], self._marginal_sums[:, 1]
        return np.divide(sums, weights, out=np.stack((beliefs, beliefs)), where=weights > 0)

    def lower_bound(self, beliefs: Floats, entries: float, memory_bytes: float) -> float:
        """Return a lower bound on log Z, by fixing a cutset at the chain's current state.

        The cutset is the one that loses the least probability, according to `beliefs`.

        The exact sum over the other variables may take about `entries` table entries.
        """
        loss = -np.log(np.maximum(beliefs[self._graph.state_start[:-1] + self._states], 1e-9))
        block = self._plan_block(loss, 0.0, "PR", entries, memory_bytes)
        return -math.inf if block is None else block[1].forward(self._on_work)

    def _plan_block(
        self, loss: Floats, spread: float, goal: Goal, entries: float, memory_bytes: float
    ) -> tuple[Conditioned, JunctionTree, Bools] | None:
        """Choose a cutset that leaves an elimination of about `entries` entries, and plan that.

        `loss` is the cost of putting each variable in the cutset, and `spread` the log-normal noise
        on it.

        Returns:
            The model conditioned on the cutset, its elimination, and a mask of the variables
            outside the cutset; or None if no try fits.
        """
        graph = self._graph
        count, sizes = graph.variable_count, graph.sizes.astype(np.float64)
        noise = self._rng.lognormal(0.0, [[spread], [_ORDER_SPREAD]], (2, count))
        loss = (_LEAST_LOSS + loss) / np.log(sizes) * noise[0]
        most_work = _ORDERING_WORK + _ORDERING_WORK_PER_SCOPE_ENTRY * len(graph.scope_variables)
        for left in range(_TRIES, 0, -1):
            # Min-fill moves a variable to the cutset whenever a bucket would exceed `limit`.
            entries = min(entries, memory_bytes / self._bytes_per_entry)
            limit = max(entries / self._total_to_largest, 1.0)
            order, total, _ = min_fill(graph, sizes, noise[1], math.inf, most_work, limit, loss)
            self._on_work(0.0)
            is_complete = len(order) == count
            self._total_to_largest = (
                max(total / limit, 1.0) if is_complete else 8 * self._total_to_largest
            )
            # Try again, with the limit recalibrated, if the block is far too large or too small.
            if not is_complete or (total > 2 * entries and limit > 1):
                continue
            may_grow = left > _TRIES / 2 and (goal == "PR" or not self.steps)
            if may_grow and total < entries / 4 and order.min() < 0:
                continue
            # Fix the cutset at the current state, and plan the elimination of the rest.
            is_drawn = np.zeros(count, np.bool_)
            is_drawn[order[order >= 0]] = True
            allowed = np.repeat(is_drawn, graph.sizes)
            allowed[graph.state_start[:-1] + self._states] = True
            rest = condition(graph, allowed)
            own_order = np.searchsorted(rest.free, order[np.isin(order, rest.free)])
            if not len(own_order) or not (buckets := build_buckets(rest.graph, own_order)):
                return None
            run = JunctionTree(rest.graph, buckets, goal, memory_bytes)
            if run.memory_bytes <= memory_bytes:
                return rest, run, is_drawn
            self._bytes_per_entry = 2 * max(run.memory_bytes / total, self._bytes_per_entry)
        return None
