"""The method `minibucket`: ever larger mini-buckets, for as long as time and memory allow.

Each size gives an upper bound on log Z, a proposal for importance sampling, and a joint state from
which a cutset gives a lower bound. The estimate is that of the samples, as far as they are worth
much. Where they are not, it is that of belief propagation between the same mini-buckets.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError, TooLargeError
from crabpgm.mrf.bounds.cutset import BlockedGibbs
from crabpgm.mrf.bounds.minibuckets import MiniBuckets, iteration_work, memory_bytes
from crabpgm.mrf.bounds.sampling import WeightedDraws, shrunk
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.exact.buckets import Buckets, plan_buckets
from crabpgm.mrf.exact.ordering import EliminationOrder
from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.search.anytime import search
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage

SENSIBLE_S = 8.0
WORK_PER_S = 1e8
"""About what mini-buckets do, in logs. It serves until a pace has been measured."""

_NAME = "minibucket"
_GROWTH, _LEAST_GROWTH = 12.0, 2.0
_TIGHTENINGS, _LEAST_GAIN, _LOWERINGS = 6, 0.02, 6
_PROPAGATIONS, _ENOUGH_PROPAGATIONS, _PROPAGATION_STEP, _SETTLED = 30, 6, 0.7, 1e-4
_ITERATIONS_AHEAD = 14
"""A size is taken on only if this many of its iterations fit in the time that is left."""
_BELIEFS_WORTH = 20.0
"""Beliefs count as this many exact draws."""
_AMPLE_DRAWS = 2e5
_STATES_AT_ONCE = 2**20
_FEWEST_STEPS, _STEPS_WANTED, _AMPLE_STEPS, _LEAST_STEP_PER_SLOT = 8, 200, 1000, 100
_CAUTION = 2.0
"""Two chains that began alike differ by less than their error."""


class _OutOfTimeError(Exception):
    pass


def minibucket(query: Query, answer: Answer, orders: list[EliminationOrder] | None = None) -> None:
    """Improve the estimate and both bounds. One that `answer` holds stays until there is a better.

    Raises:
        TooLargeError: the smallest mini-buckets do not fit, and `answer` holds no estimate.
    """
    if query.task == "MAP":
        raise InputError(f"method {_NAME!r} is for MAR and PR; for MAP, use 'search'")
    query = query.within(SENSIBLE_S)
    orders = orders or junction_tree.orders_within_budget(
        query.graph, query.budget.share(0.5), query.rng
    )
    with stage("bounding", query.budget.left_s) as advance, contextlib.suppress(_OutOfTimeError):
        _Ascent(query, answer, orders[0].variables, advance).run()
    if answer.log_z is None:
        short = "time" if query.budget.spent else "memory"
        raise TooLargeError(f"the smallest mini-buckets would need more {short} than is allowed")


def _possible_state(query: Query) -> Ints | None:
    """Search for ever longer, since any state will do."""
    for share in (0.05, 0.2, 1.0):
        found = Answer(query.graph)
        search(replace(query.share(share), task="MAP"), found)
        if found.lower > -math.inf:
            return found.states
    return None


class _Ascent:
    def __init__(
        self, query: Query, answer: Answer, order: Ints, advance: Callable[..., None]
    ) -> None:
        self.query, self.graph, self.budget, self.rng = query, query.graph, query.budget, query.rng
        self.answer, self.order, self._advance = answer, order, advance
        self._told_s, self._limit, self._pace = now_s(), 1.0, WORK_PER_S
        self._draws: list[WeightedDraws] = []
        self._anchor: Ints | None = None
        """The best possible joint state so far. `_other` is the one that it displaced."""
        self._other: Ints | None = None
        self._beliefs: Floats | None = answer.marginals
        self._bound_beliefs: Floats = np.empty(0)
        self._log_z, self._method = answer.log_z, answer.method
        self._is_propagated = answer.method == "bp"

    def run(self) -> None:
        buckets = self._plan(1.0)
        if buckets is not None:
            buckets = self._larger(buckets, 0.0, 1.5 * iteration_work(buckets)) or buckets
        while buckets is not None and not self.answer.exact:
            buckets = self._climb(buckets)

    def _climb(self, buckets: Buckets) -> Buckets | None:
        """Get what one size has to give. Gives the next, if there is room for one."""
        work, began_s = iteration_work(buckets), now_s()
        regions = MiniBuckets(self.graph, buckets)
        passes = self._tighten(regions)
        if self.answer.exact:
            return None
        taken_s = max(now_s() - began_s, 1e-6)
        self._pace = passes * work / taken_s
        self._draws.append(WeightedDraws(self.graph))
        self._sample(regions, min(0.3 * taken_s, 0.2 * self.budget.left_s))
        affordable = self._pace * self.budget.left_s / _ITERATIONS_AHEAD
        larger = self._larger(buckets, _LEAST_GROWTH * work, min(_GROWTH * work, affordable))
        if larger is not None:
            if self._worth() < _BELIEFS_WORTH and not self._is_propagated:
                self._propagate(regions, 0.15 * self.budget.left_s)
            self._lower(min(0.3 * taken_s, 0.1 * self.budget.left_s), buckets)
            return larger
        self._sample(regions, 0.1 * self.budget.left_s)
        if self._worth() > _BELIEFS_WORTH / 2:
            self._lower(0.1 * self.budget.left_s, buckets)
            self._sample(regions, self.budget.left_s)
            return None
        self._propagate(regions, 0.4 * self.budget.left_s)
        del regions
        self._walk()
        return None

    def _tighten(self, regions: MiniBuckets) -> int:
        """Lower the upper bound, with shorter steps if it rises. Gives the iterations done."""
        until_s = now_s() + 0.3 * self.budget.left_s
        bound = regions.start(regions.shares, self._watch)
        if not (regions.buckets.reparameterisation >= 0).any():
            answer = self.answer
            answer.marginals, answer.log_z = regions.beliefs(self._watch), bound
            answer.prove(bound, _NAME)
            return 1
        self.answer.offer_upper(bound + regions.rounding())
        # Many mini-buckets that all move at once overshoot.
        step, done = min(1.0, 1.5 * math.sqrt(regions.shares.min())), 0
        while done < _TIGHTENINGS + 2 * (step < 0.5):
            beliefs, done = regions.beliefs(self._watch), done + 1
            self._bound_beliefs = beliefs
            if not self._is_propagated:
                self._believe(beliefs, bound)
            if now_s() > until_s:
                break
            before, bound = bound, regions.tighten(regions.shares, step, self._watch)
            self.answer.offer_upper(bound + regions.rounding())
            if bound > before + _LEAST_GAIN:
                step /= 2.5
            elif before - bound < _LEAST_GAIN and done > 1:
                break
        return done

    def _propagate(self, regions: MiniBuckets, seconds: float) -> None:
        """The mean of the later iterations is the estimate, in case they oscillate.

        It tends to be too sure, and the beliefs of the bound too unsure, so the two are averaged.
        """
        until_s, log_z = now_s() + seconds, regions.start(1.0, self._watch)
        mean = beliefs = regions.beliefs(self._watch)
        for done in range(1, _PROPAGATIONS + 1):
            estimate, before = regions.propagate(_PROPAGATION_STEP, self._watch), beliefs
            beliefs = regions.beliefs(self._watch)
            is_settled = bool(np.abs(beliefs - before).max() < _SETTLED)
            share = 1.0 if is_settled else min(1.0, 3 / done)
            mean, log_z = mean + share * (beliefs - mean), log_z + share * (estimate - log_z)
            if is_settled or done >= _ENOUGH_PROPAGATIONS or not self._is_propagated:
                self._is_propagated = True
                self._believe((mean + self._bound_beliefs) / 2, log_z)
            if is_settled or now_s() > until_s:
                break

    def _sample(self, regions: MiniBuckets, seconds: float) -> None:
        until_s, draws = now_s() + seconds, self._draws[-1]
        most = max(1, _STATES_AT_ONCE // self.graph.variable_count)
        count = min(most, 64, max(1, _STATES_AT_ONCE // (2 * len(self.graph.log_unary))))
        while True:
            began_s = now_s()
            states, scores, chances = regions.draw(count, self.rng)
            draws.add(states, scores - chances)
            if scores.max() > -math.inf:
                self._offer_anchor(states[scores.argmax()])
            self._estimate()
            self._watch(0.0)
            fit = int(count * (until_s - now_s()) / max(now_s() - began_s, 1e-6))
            count = min(most, 4 * count, fit)
            if count < 1 or (self._worth() > _AMPLE_DRAWS and not self.budget.is_limit):
                return

    def _lower(self, seconds: float, held: Buckets) -> None:
        if self._anchor is not None and self.answer.marginals is not None:
            chain = BlockedGibbs(self.graph, self._anchor, self.rng, self._watch)
            room = self.budget.memory_bytes - memory_bytes(self.graph, held)
            until_s, entries = now_s() + seconds / 5, self._pace * seconds / 4
            # Where zeros abound, the cutset rules out much more, and the rest is soon done.
            for _ in range(_LOWERINGS):
                self._offer_lower(chain.lower_bound(self.answer.marginals, entries, room))
                entries *= 4
                if now_s() > until_s:
                    break

    def _walk(self) -> None:
        """Spend the rest on blocked Gibbs sampling, which needs a possible state to start from."""
        starts = [states for states in (self._anchor, self._other) if states is not None]
        searching = self.query.share(0.6)
        while len(starts) < 2 and (found := _possible_state(searching)) is not None:
            starts.append(found)
            self._offer_anchor(found)
        if not starts:
            return
        assert self._beliefs is not None
        room, beliefs = self.budget.memory_bytes, self._beliefs
        chains = [
            BlockedGibbs(self.graph, states, self.rng, self._watch) for states in (starts * 2)[:2]
        ]
        least = _LEAST_STEP_PER_SLOT * (len(self.graph.scope_variables) + 2000)
        entries = max(least, WORK_PER_S * self.budget.left_s / _STEPS_WANTED)
        lowering_at_s = now_s() + 0.7 * self.budget.left_s
        for done in itertools.count(1) if self.budget.is_limit else range(1, _AMPLE_STEPS):
            for chain in chains:
                self._offer_lower(chain.step(self._beliefs, entries, room))
            if done >= _FEWEST_STEPS:
                halves = np.array([chain.estimates(beliefs) for chain in chains])
                between, among = halves.mean(axis=1).var(axis=0), halves.var(axis=(0, 1)) / 3
                variance = _CAUTION * float(max(between.sum(), among.sum()))
                self._beliefs = shrunk(halves.mean(axis=(0, 1)), variance, beliefs)
                self._estimate()
            if now_s() > lowering_at_s:
                lowering_at_s, most = math.inf, 0.3 * WORK_PER_S * self.budget.left_s
                self._offer_lower(chains[0].lower_bound(self._beliefs, most, room))

    def _offer_anchor(self, states: Ints) -> None:
        score = self.graph.score(states)
        if score > (-math.inf if self._anchor is None else self.graph.score(self._anchor)):
            self._anchor, self._other = states.copy(), self._anchor
            self._offer_lower(score)

    def _offer_lower(self, bound: float) -> None:
        rounding = 1e-12 * (abs(bound) + self.graph.variable_count)
        self.answer.lower = max(self.answer.lower, bound - rounding)

    def _believe(self, beliefs: Floats, log_z: float) -> None:
        self._beliefs, self._log_z, self._method = beliefs, log_z, _NAME
        self._estimate()

    def _worth(self) -> float:
        return sum(draws.effective for draws in self._draws)

    def _estimate(self) -> None:
        """Pool the samples of all sizes and the beliefs, each by what it is worth."""
        assert self._beliefs is not None
        assert self._log_z is not None
        marginals, log_z, method = self._beliefs, self._log_z, self._method
        if useful := [draws for draws in self._draws if draws.effective > _BELIEFS_WORTH / 4]:
            worths = np.array([draws.effective for draws in useful])
            pooled = np.average([draws.marginals for draws in useful], axis=0, weights=worths)
            variance = max(pooled @ (1 - pooled), marginals @ (1 - marginals)) / worths.sum()
            marginals = shrunk(pooled, variance, marginals)
            log_z = float(np.average([draws.log_z for draws in useful], weights=worths))
            method = _NAME
        self.answer.marginals, self.answer.log_z, self.answer.method = marginals, log_z, method

    def _plan(self, limit: float) -> Buckets | None:
        buckets = plan_buckets(self.graph, self.order, limit)
        fits = buckets and memory_bytes(self.graph, buckets) <= self.budget.memory_bytes
        return buckets if fits else None

    def _larger(self, current: Buckets, least: float, most: float) -> Buckets | None:
        """The largest size whose iteration takes up to `most` work, if that is `least` or more.

        One that splits nothing is always worth it, and so is any if memory stops the next.
        """
        found, limit, until_s = None, self._limit, now_s() + 0.15 * self.budget.left_s
        while (current.reparameterisation >= 0).any() and most >= least and now_s() < until_s:
            self._watch(0.0)
            limit *= 2
            planned = self._plan(limit)
            if planned is None:
                break
            if iteration_work(planned) > most:
                if found and iteration_work(found) < least:
                    return None
                break
            found, current, self._limit = planned, planned, limit
        return found

    def _watch(self, work: float) -> None:
        if now_s() > self._told_s + 0.1:
            lower, upper = self.answer.lower / math.log(10), self.answer.upper / math.log(10)
            self._advance(now_s() - self._told_s, f"log10 Z from {lower:.6g} to {upper:.6g}")
            self._told_s = now_s()
        if self.budget.spent:
            raise _OutOfTimeError
