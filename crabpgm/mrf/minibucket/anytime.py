"""The method `minibucket`: anytime bounds and estimates from ever larger mini-buckets.

The size limit of the mini-buckets (the i-bound, counted here in table entries) grows for as long as
time and memory allow. Each size gives an upper bound on log Z, a proposal for importance sampling,
and a joint state from which cutset conditioning gives a lower bound. The estimate comes from
importance sampling if its effective sample size is large enough, and otherwise from join-graph
propagation and blocked Gibbs sampling.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError, TooLargeError
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.exact.buckets import Buckets, build_buckets
from crabpgm.mrf.exact.ordering import EliminationOrder
from crabpgm.mrf.map_search.portfolio import search
from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.minibucket.blocked_gibbs import BlockedGibbs
from crabpgm.mrf.minibucket.importance_sampling import ImportanceSamples, james_stein
from crabpgm.mrf.minibucket.weighted import MiniBuckets, iteration_work, memory_bytes
from crabpgm.mrf.work_rates import MINIBUCKET_WORK_PER_S
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import OutOfTimeError, now_s
from crabpgm.support.progress import stage

DEFAULT_ANYTIME_S = 8.0
"""The time that an anytime method gets when the caller sets no limit."""

_NAME = "minibucket"
_GROWTH, _LEAST_GROWTH = 12.0, 2.0
_TIGHTENINGS, _LEAST_GAIN, _CUTSET_ROUNDS = 6, 0.02, 6
_PROPAGATIONS, _ENOUGH_PROPAGATIONS, _PROPAGATION_STEP, _BELIEF_TOLERANCE = 30, 6, 0.7, 1e-4
_ITERATIONS_AHEAD = 14
"""A size is taken on only if this many of its iterations fit in the time that is left."""
_BELIEFS_SAMPLE_SIZE = 20.0
"""Beliefs from message passing are trusted as much as this many exact samples."""
_AMPLE_SAMPLE_SIZE = 2e5
_STATES_AT_ONCE = 2**20
_FEWEST_STEPS, _STEPS_WANTED, _AMPLE_STEPS, _LEAST_ENTRIES_PER_SCOPE_ENTRY = 8, 200, 1000, 100
_VARIANCE_INFLATION = 2.0
"""Two chains with similar starts differ by less than their error, so their variance is scaled."""


def minibucket(query: Query, answer: Answer, orders: list[EliminationOrder] | None = None) -> None:
    """Improve the estimate of log Z and the marginals, and both bounds, until the budget ends.

    An estimate that `answer` already holds stays until there is a better one.

    Raises:
        TooLargeError: the smallest mini-buckets do not fit, and `answer` holds no estimate.
    """
    if query.task == "MAP":
        raise InputError(f"method {_NAME!r} is for MAR and PR; for MAP, use 'search'")
    query = query.within(DEFAULT_ANYTIME_S)
    orders = orders or junction_tree.orders_within_budget(
        query.graph, query.budget.share(0.5), query.rng
    )
    with stage("bounding", query.budget.left_s) as advance, contextlib.suppress(OutOfTimeError):
        _AnytimeMiniBuckets(query, answer, orders[0].variables, advance).run()
    if answer.log_z is None:
        short = "time" if query.budget.spent else "memory"
        raise TooLargeError(f"the smallest mini-buckets would need more {short} than is allowed")


def find_possible_state(query: Query) -> Ints | None:
    """Find any joint state of non-zero probability, by ever longer MAP searches, or give None."""
    for share in (0.05, 0.2, 1.0):
        found = Answer(query.graph)
        search(replace(query.share(share), task="MAP", is_target=None), found)
        if found.lower > -math.inf:
            return found.states
    return None


class _AnytimeMiniBuckets:
    """One run of the method `minibucket`, with the samples and beliefs of all sizes so far."""

    def __init__(
        self, query: Query, answer: Answer, order: Ints, advance: Callable[..., None]
    ) -> None:
        self.query, self.graph, self.budget, self.rng = query, query.graph, query.budget, query.rng
        self.answer, self.order, self._advance = answer, order, advance
        self._reported_s, self._size_limit, self._work_per_s = now_s(), 1.0, MINIBUCKET_WORK_PER_S
        self._samples: list[ImportanceSamples] = []
        self._best_state: Ints | None = None
        """The best joint state so far. `_previous_state` is the one that it displaced."""
        self._previous_state: Ints | None = None
        self._beliefs: Floats | None = answer.marginals
        self._bound_beliefs: Floats = np.empty(0)
        self._log_z, self._method = answer.log_z, answer.method
        self._is_propagated = answer.method == "bp"

    def run(self) -> None:
        """Work through ever larger mini-buckets, until the answer is exact or none fits."""
        buckets = self._plan(1.0)
        if buckets is not None:
            buckets = self._plan_larger(buckets, 0.0, 1.5 * iteration_work(buckets)) or buckets
        while buckets is not None and not self.answer.exact:
            buckets = self._run_at_size(buckets)

    def _run_at_size(self, buckets: Buckets) -> Buckets | None:
        """Run mini-bucket elimination at one size limit, and update the estimate and both bounds.

        Returns:
            The buckets of the next size, or None if this was the last and has used the time left.
        """
        work, began_s = iteration_work(buckets), now_s()
        minibuckets = MiniBuckets(self.graph, buckets)
        passes = self._tighten_upper_bound(minibuckets)
        if self.answer.exact:
            return None
        taken_s = max(now_s() - began_s, 1e-6)
        self._work_per_s = passes * work / taken_s
        self._samples.append(ImportanceSamples(self.graph))
        self._importance_sample(minibuckets, min(0.3 * taken_s, 0.2 * self.budget.left_s))
        # If a larger size fits the time left, spend little more on this one.
        affordable = self._work_per_s * self.budget.left_s / _ITERATIONS_AHEAD
        larger = self._plan_larger(buckets, _LEAST_GROWTH * work, min(_GROWTH * work, affordable))
        if larger is not None:
            if self._effective_sample_size() < _BELIEFS_SAMPLE_SIZE and not self._is_propagated:
                self._propagate_on_join_graph(minibuckets, 0.15 * self.budget.left_s)
            self._raise_lower_bound(min(0.3 * taken_s, 0.1 * self.budget.left_s), buckets)
            return larger
        # This is the last size. Keep to importance sampling unless its weights have collapsed.
        self._importance_sample(minibuckets, 0.1 * self.budget.left_s)
        if self._effective_sample_size() > _BELIEFS_SAMPLE_SIZE / 2:
            self._raise_lower_bound(0.1 * self.budget.left_s, buckets)
            self._importance_sample(minibuckets, self.budget.left_s)
            return None
        self._propagate_on_join_graph(minibuckets, 0.4 * self.budget.left_s)
        del minibuckets
        self._run_blocked_gibbs()
        return None

    def _tighten_upper_bound(self, minibuckets: MiniBuckets) -> int:
        """Lower the upper bound on log Z by moment matching, and return the iterations done.

        The step size shrinks whenever the bound rises. If no bucket is split, the answer is exact.
        """
        until_s = now_s() + 0.3 * self.budget.left_s
        bound = minibuckets.start(minibuckets.uniform_weights, self._on_work)
        if not (minibuckets.buckets.reparameterisation >= 0).any():
            answer = self.answer
            answer.marginals, answer.log_z = minibuckets.beliefs(self._on_work), bound
            answer.prove(bound, _NAME)
            return 1
        self.answer.offer_upper(bound + minibuckets.rounding_margin())
        # Many mini-buckets that all move at once overshoot.
        step, done = min(1.0, 1.5 * math.sqrt(minibuckets.uniform_weights.min())), 0
        while done < _TIGHTENINGS + 2 * (step < 0.5):
            beliefs, done = minibuckets.beliefs(self._on_work), done + 1
            self._bound_beliefs = beliefs
            if not self._is_propagated:
                self._set_beliefs(beliefs, bound)
            if now_s() > until_s:
                break
            before, bound = (
                bound,
                minibuckets.tighten(minibuckets.uniform_weights, step, self._on_work),
            )
            self.answer.offer_upper(bound + minibuckets.rounding_margin())
            if bound > before + _LEAST_GAIN:
                step /= 2.5
            elif before - bound < _LEAST_GAIN and done > 1:
                break
        return done

    def _propagate_on_join_graph(self, minibuckets: MiniBuckets, seconds: float) -> None:
        """Estimate the marginals and log Z by join-graph propagation, for up to `seconds`.

        The later iterations are averaged, in case they oscillate. Propagation tends to be
        overconfident, and the beliefs of the upper bound underconfident, so those two are averaged
        as well.
        """
        until_s, log_z = now_s() + seconds, minibuckets.start(1.0, self._on_work)
        mean = beliefs = minibuckets.beliefs(self._on_work)
        for done in range(1, _PROPAGATIONS + 1):
            estimate, before = minibuckets.propagate(_PROPAGATION_STEP, self._on_work), beliefs
            beliefs = minibuckets.beliefs(self._on_work)
            has_converged = bool(np.abs(beliefs - before).max() < _BELIEF_TOLERANCE)
            share = 1.0 if has_converged else min(1.0, 3 / done)
            mean, log_z = mean + share * (beliefs - mean), log_z + share * (estimate - log_z)
            if has_converged or done >= _ENOUGH_PROPAGATIONS or not self._is_propagated:
                self._is_propagated = True
                self._set_beliefs((mean + self._bound_beliefs) / 2, log_z)
            if has_converged or now_s() > until_s:
                break

    def _importance_sample(self, minibuckets: MiniBuckets, seconds: float) -> None:
        """Draw importance samples from the mini-buckets for `seconds`, updating the estimate."""
        until_s, samples = now_s() + seconds, self._samples[-1]
        most = max(1, _STATES_AT_ONCE // self.graph.variable_count)
        count = min(most, 64, max(1, _STATES_AT_ONCE // (2 * len(self.graph.log_unary))))
        while True:
            began_s = now_s()
            states, scores, log_proposals = minibuckets.draw(count, self.rng)
            samples.add(states, scores - log_proposals)
            if scores.max() > -math.inf:
                self._offer_state(states[scores.argmax()])
            self._update_estimate()
            self._on_work(0.0)
            fit = int(count * (until_s - now_s()) / max(now_s() - began_s, 1e-6))
            count = min(most, 4 * count, fit)
            if count < 1 or (
                self._effective_sample_size() > _AMPLE_SAMPLE_SIZE and not self.budget.is_limit
            ):
                return

    def _raise_lower_bound(self, seconds: float, in_memory: Buckets) -> None:
        """Raise the lower bound on log Z, by summing exactly over ever more of the variables.

        The other variables, a cutset, are fixed at their values in the best joint state so far.
        `in_memory` is the mini-buckets whose tables are still allocated, which leaves less memory.
        """
        if self._best_state is not None and self.answer.marginals is not None:
            chain = BlockedGibbs(self.graph, self._best_state, self.rng, self._on_work)
            spare_bytes = self.budget.memory_bytes - memory_bytes(self.graph, in_memory)
            until_s, entries = now_s() + seconds / 5, self._work_per_s * seconds / 4
            # Where zeros abound, the cutset rules out much more, and the rest is soon done.
            for _ in range(_CUTSET_ROUNDS):
                self._offer_lower(chain.lower_bound(self.answer.marginals, entries, spare_bytes))
                entries *= 4
                if now_s() > until_s:
                    break

    def _run_blocked_gibbs(self) -> None:
        """Refine the marginals and the lower bound by two blocked Gibbs chains, until time ends."""
        # Each chain needs a start of non-zero probability.
        starts = [
            states for states in (self._best_state, self._previous_state) if states is not None
        ]
        searching = self.query.share(0.6)
        while len(starts) < 2 and (found := find_possible_state(searching)) is not None:
            starts.append(found)
            self._offer_state(found)
        if not starts:
            return
        assert self._beliefs is not None
        spare_bytes, beliefs = self.budget.memory_bytes, self._beliefs
        chains = [
            BlockedGibbs(self.graph, states, self.rng, self._on_work) for states in (starts * 2)[:2]
        ]
        least = _LEAST_ENTRIES_PER_SCOPE_ENTRY * (len(self.graph.scope_variables) + 2000)
        entries = max(least, MINIBUCKET_WORK_PER_S * self.budget.left_s / _STEPS_WANTED)
        cutset_bound_at_s = now_s() + 0.7 * self.budget.left_s
        for done in itertools.count(1) if self.budget.is_limit else range(1, _AMPLE_STEPS):
            for chain in chains:
                self._offer_lower(chain.step(self._beliefs, entries, spare_bytes))
            if done >= _FEWEST_STEPS:
                # The disagreement between the chains, and between their halves, gives the variance.
                halves = np.array([chain.estimates(beliefs) for chain in chains])
                between, among = halves.mean(axis=1).var(axis=0), halves.var(axis=(0, 1)) / 3
                variance = _VARIANCE_INFLATION * float(max(between.sum(), among.sum()))
                self._beliefs = james_stein(halves.mean(axis=(0, 1)), variance, beliefs)
                self._update_estimate()
            if now_s() > cutset_bound_at_s:
                cutset_bound_at_s, most = math.inf, 0.3 * MINIBUCKET_WORK_PER_S * self.budget.left_s
                self._offer_lower(chains[0].lower_bound(self._beliefs, most, spare_bytes))

    def _offer_state(self, states: Ints) -> None:
        """Keep a joint state if it is the best so far. Its score is also a lower bound on log Z."""
        score = self.graph.score(states)
        if score > (-math.inf if self._best_state is None else self.graph.score(self._best_state)):
            self._best_state, self._previous_state = states.copy(), self._best_state
            self._offer_lower(score)

    def _offer_lower(self, bound: float) -> None:
        """Keep a lower bound on log Z, less a margin for rounding, if it is the highest so far."""
        rounding_margin = 1e-12 * (abs(bound) + self.graph.variable_count)
        self.answer.lower = max(self.answer.lower, bound - rounding_margin)

    def _set_beliefs(self, beliefs: Floats, log_z: float) -> None:
        """Store the marginals (`beliefs`) and log Z from message passing, and update the answer."""
        self._beliefs, self._log_z, self._method = beliefs, log_z, _NAME
        self._update_estimate()

    def _effective_sample_size(self) -> float:
        """Return the total effective sample size of the importance samples of all sizes."""
        return sum(samples.effective_size for samples in self._samples)

    def _update_estimate(self) -> None:
        """Set the answer's estimate to the pooled importance samples, shrunk towards beliefs."""
        assert self._beliefs is not None
        assert self._log_z is not None
        marginals, log_z, method = self._beliefs, self._log_z, self._method
        if useful := [
            samples
            for samples in self._samples
            if samples.effective_size > _BELIEFS_SAMPLE_SIZE / 4
        ]:
            sample_sizes = np.array([samples.effective_size for samples in useful])
            pooled = np.average(
                [samples.marginals for samples in useful], axis=0, weights=sample_sizes
            )
            variance = max(pooled @ (1 - pooled), marginals @ (1 - marginals)) / sample_sizes.sum()
            marginals = james_stein(pooled, variance, marginals)
            log_z = float(np.average([samples.log_z for samples in useful], weights=sample_sizes))
            method = _NAME
        self.answer.marginals, self.answer.log_z, self.answer.method = marginals, log_z, method

    def _plan(self, limit: float) -> Buckets | None:
        """Plan mini-buckets of up to `limit` entries, or return None if they exceed the memory."""
        buckets = build_buckets(self.graph, self.order, limit)
        fits = buckets and memory_bytes(self.graph, buckets) <= self.budget.memory_bytes
        return buckets if fits else None

    def _plan_larger(self, current: Buckets, least: float, most: float) -> Buckets | None:
        """Plan the largest mini-buckets whose iteration takes between `least` and `most` work.

        A plan of less than `least` work is returned too if it splits no bucket, or if memory rules
        out the next one. Otherwise the result is None.
        """
        found, limit, until_s = None, self._size_limit, now_s() + 0.15 * self.budget.left_s
        while (current.reparameterisation >= 0).any() and most >= least and now_s() < until_s:
            self._on_work(0.0)
            limit *= 2
            planned = self._plan(limit)
            if planned is None:
                break
            if iteration_work(planned) > most:
                if found and iteration_work(found) < least:
                    return None
                break
            found, current, self._size_limit = planned, planned, limit
        return found

    def _on_work(self, work: float) -> None:
        """Report the current bounds as progress, and raise `OutOfTimeError` at the deadline.

        The elimination calls this with the `work` just done, which is ignored.
        """
        if now_s() > self._reported_s + 0.1:
            lower, upper = self.answer.lower / math.log(10), self.answer.upper / math.log(10)
            self._advance(now_s() - self._reported_s, f"log10 Z from {lower:.6g} to {upper:.6g}")
            self._reported_s = now_s()
        if self.budget.spent:
            raise OutOfTimeError
