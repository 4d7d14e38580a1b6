"""Anytime marginal MAP, for models where elimination with the targets last does not fit.

Marginal MAP maximises over the *targets* the sum over all other variables. Weighted mini-buckets
bound it from above, with Hölder weights that sum to 1 for a summed variable and that are cooled to
0 for a target. Any elimination order gives a true bound, since a sum of maxima is at least the
maximum of the sums. So both are tried: a constrained order, which is wide but exact if no bucket
is split, and an unconstrained one, which needs fewer splits.

Candidates come from a MAP search and from the mini-buckets. If the sum at fixed targets fits, they
are scored exactly, and improved by large neighbourhood search. If it does not, the candidate of the
highest estimated sum is chosen, and its score is a proved lower bound on that sum.

References:
    Park and Darwiche, "Solving MAP exactly using systematic search", UAI 2003.
    Liu and Ihler, "Variational algorithms for marginal MAP", JMLR 2013.
    Marinescu, Dechter and Ihler, "AND/OR search for marginal MAP", UAI 2014.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.conditioning import Conditioned, NoPossibleStateError, condition
from crabpgm.mrf.exact import junction_tree
from crabpgm.mrf.exact.buckets import Buckets, bucket_entries, build_buckets
from crabpgm.mrf.exact.ordering import EliminationOrder, breadth_first_order, min_fill
from crabpgm.mrf.map_search import portfolio
from crabpgm.mrf.map_search.graph_cuts import try_graph_cuts
from crabpgm.mrf.map_search.incumbent import best_states
from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.minibucket.anytime import find_possible_state, minibucket
from crabpgm.mrf.minibucket.weighted import MiniBuckets, iteration_work, memory_bytes
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.work_rates import MIN_FILL_WORK_PER_S, MINIBUCKET_WORK_PER_S
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.clock import OutOfTimeError, now_s
from crabpgm.support.progress import stage

_FIRST_LIMIT, _LIMIT_GROWTH = 16.0, 8.0
"""The table entries of the first mini-buckets, and the factor by which each next size grows."""
_ITERATIONS, _COOLING = 10, 0.6
_LEAST_MOVE_ENTRIES, _FAILURES_PER_DOUBLING = 1e5, 6
"""A neighbourhood's elimination may have this many entries at first, and more as moves fail."""


def search_marginal_map(query: Query, answer: Answer) -> None:
    """Improve the joint state of the query's targets and the upper bound, until the budget ends.

    Only the targets' entries of `answer.states` have a meaning.

    Raises:
        NoPossibleStateError: every joint state is proved to have probability zero.
    """
    if query.maximised is None or query.maximised.all():
        _search_all_variables(replace(query, task="MAP", is_target=None), answer)
        return
    with stage("marginal MAP", query.budget.left_s) as advance, contextlib.suppress(OutOfTimeError):
        _MarginalMapSearch(query, query.maximised, answer, advance).run()


def _search_all_variables(query: Query, answer: Answer) -> None:
    """Run graph cuts where they apply, and then the MAP search, within exactly this budget."""
    try_graph_cuts(replace(query, budget=replace(query.budget, is_limit=True)), answer)
    if not answer.exact:
        portfolio.search(query, answer)


class _MarginalMapSearch:
    """One anytime run for marginal MAP, which keeps its best state and bounds in `answer`."""

    def __init__(
        self, query: Query, is_target: Bools, answer: Answer, advance: Callable[..., None]
    ) -> None:
        self.query, self.graph, self.budget, self.rng = query, query.graph, query.budget, query.rng
        self.is_target, self.answer, self._advance = is_target, answer, advance
        self._reported_s = now_s()
        self._sum_entries = math.inf
        """The table entries of the exact sum at fixed targets, or infinity if it does not fit."""
        self._sum_order: Ints = np.empty(0, np.int64)
        """An order for that sum, which ends with the targets."""
        self._candidates: dict[str, Ints] = {}
        """The latest joint state from each source, if the sum does not fit."""
        self._move_size, self._failures = 4.0, 0
        """The targets that a neighbourhood move frees, and how many moves have not gained."""
        self._work_per_s = MINIBUCKET_WORK_PER_S

    def run(self) -> None:
        """Start from a MAP search, tighten the bound, and spend the rest on the joint state."""
        answer = self.answer
        answer.offer_states(best_states(self.graph, self.graph.log_unary), "greedy")
        answer.offer_upper(self._independent_bound())
        self._on_work()
        states = self._search_map()
        self._plan_sum()
        if states is not None:
            self._offer(states, "search")
        self._tighten_bound(now_s() + 0.6 * self.budget.left_s)
        if self._sum_entries < math.inf:
            self._search_neighbourhoods(self.budget.deadline_s)
        elif not answer.exact:
            self._choose_by_estimates()

    def _search_map(self) -> Ints | None:
        """Return a probable joint state of all variables, or None if no possible one is found."""
        query, found = replace(self.query, task="MAP", is_target=None), Answer(self.graph)
        _search_all_variables(query.share(0.15), found)
        states = found.states if found.lower > -math.inf else find_possible_state(query.share(0.7))
        if states is not None:
            self.answer.offer_states(states, "search")  # One term of the sum is a lower bound.
        return states

    def _independent_bound(self) -> float:
        """Return a loose upper bound, from each table's maximum and each unary's maximum or sum."""
        graph, first = self.graph, self.graph.state_start[:-1]
        tables = np.maximum.reduceat(graph.logs, graph.table_start[:-1])[graph.table_of]
        maxima = np.maximum.reduceat(graph.log_unary, first)
        unaries = np.where(self.is_target, maxima, np.logaddexp.reduceat(graph.log_unary, first))
        terms = np.concatenate((tables, unaries, [graph.log_constant]))
        return float(terms.sum() + 1e-13 * np.abs(terms).sum())

    def _plan_sum(self) -> None:
        """Order the summed variables, and record whether several exact sums fit the budget."""
        graph, is_summed = self.graph, ~self.is_target
        # Only the structure matters here, so zeros must not rule anything out.
        rest = self._given_targets(
            np.zeros(graph.variable_count, np.int64), self.is_target, ignore_zeros=True
        )
        budget = self.budget.share(0.15)
        orders = junction_tree.orders_within_budget(rest.graph, budget, self.rng)
        with contextlib.suppress(TooLargeError):
            run = junction_tree.build_junction_tree(rest.graph, orders[:1], "PR", budget)
            if run.work < 3 * MINIBUCKET_WORK_PER_S * max(budget.left_s, 0.001):
                summed = np.flatnonzero(is_summed)[orders[0].variables]
                self._sum_order = np.concatenate((summed, np.flatnonzero(self.is_target)))
                self._sum_entries = orders[0].entries

    def _given_targets(self, states: Ints, fixed: Bools, ignore_zeros: bool = False) -> Conditioned:
        """Return the model with the `fixed` targets at their `states`.

        Raises:
            NoPossibleStateError: arc consistency shows that those states are impossible.
        """
        graph = self.graph
        allowed = np.repeat(~fixed, graph.sizes)
        allowed[graph.state_start[:-1] + states] = True
        if ignore_zeros:
            graph = replace(graph, logs=np.zeros(len(graph.logs)))
        return condition(graph, allowed)

    def _order_within(self, rest: Conditioned) -> Ints:
        """Return the planned elimination order, in the variable numbers of the model `rest`."""
        return np.searchsorted(rest.free, self._sum_order[np.isin(self._sum_order, rest.free)])

    def _offer(self, states: Ints, method: str) -> None:
        """Make a joint state's targets the answer, if they score higher than the best so far.

        The score is the exact sum over the other variables if that fits, and otherwise the joint
        state's own. `method` names the algorithm that found it.
        """
        if self._sum_entries == math.inf:
            self._candidates[method] = states
            self.answer.offer_states(states, method)
            return
        with contextlib.suppress(NoPossibleStateError, TooLargeError):
            rest = self._given_targets(states, self.is_target)
            order = self._order_within(rest)
            self._solve(rest, EliminationOrder(order, self._sum_entries), method)

    def _solve(self, rest: Conditioned, order: EliminationOrder, method: str) -> bool:
        """Solve marginal MAP exactly with some targets fixed, and return whether that is a gain.

        `rest` is the model with those targets fixed. A gain is recorded in the answer, under
        `method`.

        Raises:
            NoPossibleStateError: the fixed targets are impossible.
            TooLargeError: the elimination would not fit the memory or the time.
        """
        answer, states, score = self.answer, np.empty(0, np.int64), rest.graph.log_constant
        if len(rest.free):
            is_target = self.is_target[rest.free]
            run = junction_tree.build_junction_tree(
                rest.graph, [order], "MMAP" if is_target.any() else "PR", self.budget, is_target
            )
            score = run.forward(self._on_work)
            states = np.zeros(len(rest.free), np.int64)
            if is_target.any():
                states = run.draw(1, None, self._on_work)[0]
        is_gain = score - 1e-12 * (1 + abs(score)) > answer.lower
        if is_gain:
            answer.states, answer.lower, answer.method = rest.whole_states(states), score, method
            answer.offer_upper(answer.upper)
        return is_gain

    def _tighten_bound(self, until_s: float) -> None:
        """Run ever larger mini-buckets in both orders, with neighbourhood moves in between."""
        graph, budget, limit = self.graph, self.budget, _FIRST_LIMIT
        orders = {
            is_constrained: junction_tree.orders_within_budget(
                graph, budget.share(0.15), self.rng, self.is_target if is_constrained else None
            )[0].variables
            for is_constrained in (True, False)
        }
        while orders and not self.answer.exact:
            began_s, bounds = now_s(), {}
            for is_constrained, order in list(orders.items()):
                buckets = build_buckets(graph, order, limit)
                self._on_work()
                if buckets is None or not self._affords(buckets, until_s):
                    del orders[is_constrained]
                    continue
                bounds[is_constrained] = self._run_minibuckets(buckets, until_s)
                if buckets.reparameterisation.max() < 0:
                    del orders[is_constrained]
            # Larger sizes are costly, so they go only to the order that has the tighter bound.
            taken_s = now_s() - began_s
            if len(bounds) == len(orders) == 2 and taken_s > 0.1 * (until_s - now_s()):
                del orders[max(bounds, key=bounds.__getitem__)]
            if self._sum_entries < math.inf:
                self._search_neighbourhoods(min(now_s() + 0.3 * taken_s, until_s))
            limit *= _LIMIT_GROWTH

    def _affords(self, buckets: Buckets, until_s: float) -> bool:
        """Return whether mini-buckets fit the memory, and two iterations fit before `until_s`."""
        in_time = 2.5 * iteration_work(buckets) < self._work_per_s * (until_s - now_s())
        return in_time and memory_bytes(self.graph, buckets) <= self.budget.memory_bytes

    def _run_minibuckets(self, buckets: Buckets, until_s: float) -> float:
        """Return an upper bound on the marginal MAP score from these weighted mini-buckets.

        Moments are matched while the targets' weights cool to 0, until `until_s` at the latest. The
        answer keeps the bound and the decoded joint state, where they improve on it.
        """
        minibuckets, began_s = MiniBuckets(self.graph, buckets), now_s()
        is_maximised, uniform = self.is_target[buckets.variable], minibuckets.uniform_weights

        def weights_at(temperature: float) -> Floats:
            """Return the Hölder weights, with the maximised variables' scaled by `temperature`."""
            return uniform * np.where(is_maximised, temperature, 1.0)

        if buckets.reparameterisation.max() >= 0:
            gap = min(self.answer.upper - self.answer.lower, self.graph.variable_count)
            temperature = max(gap / self.graph.variable_count, 1e-6)
            minibuckets.start(weights_at(temperature), self._on_work)
            step = min(1.0, 1.5 * math.sqrt(uniform.min()))
            for done in range(1, _ITERATIONS + 1):
                minibuckets.beliefs(self._on_work)
                temperature *= _COOLING
                minibuckets.tighten(weights_at(temperature), step, self._on_work)
                iteration_s = max(now_s() - began_s, 1e-6) / done
                self._work_per_s = iteration_work(buckets) / iteration_s
                if now_s() + iteration_s > until_s:
                    break
        bound = minibuckets.forward(weights_at(0.0), self._on_work) + minibuckets.rounding_margin()
        self.answer.offer_upper(bound)
        states = minibuckets.draw(1, None)[0][0]
        del minibuckets
        self._offer(states, "mini-buckets")
        return bound

    def _search_neighbourhoods(self, until_s: float) -> None:
        """Free a few targets at a time and solve for them exactly, until `until_s`.

        The neighbourhoods grow as moves fail to gain, and the search ends when they no longer fit.
        """
        answer, target_count = self.answer, int(self.is_target.sum())
        while now_s() < until_s and not answer.exact and answer.lower > -math.inf:
            most_entries = (_LEAST_MOVE_ENTRIES + 4 * self._sum_entries) * 2 ** (
                self._failures / _FAILURES_PER_DOUBLING
            )
            affordable = min(self._work_per_s * self.budget.left_s, self.budget.memory_bytes / 16)
            if most_entries > affordable and self._failures > 4 * _FAILURES_PER_DOUBLING:
                if not self.budget.is_limit:
                    return
                self._failures = 0
                continue
            size = min(int(self._move_size), target_count)
            entries = self._move(size, min(most_entries, max(affordable, 2 * self._sum_entries)))
            if entries == math.inf:
                self._move_size = max(0.8 * size, 1.0)
                self._failures += size <= 1
            elif size == target_count:
                answer.offer_upper(answer.lower)
            elif entries < most_entries / 2:
                self._move_size = 1.1 * size + 1
            self._on_work()

    def _move(self, size: int, most_entries: float) -> float:
        """Re-optimise the `size` targets nearest to a random one, with all other targets fixed.

        Returns the entries of the elimination, or infinity if it would exceed `most_entries`.
        """
        assert self.answer.states is not None
        targets = np.flatnonzero(self.is_target)
        nearest = breadth_first_order(self.graph, self.rng.permutation(targets))
        fixed = self.is_target.copy()
        fixed[nearest[self.is_target[nearest]][:size]] = False
        rest = self._given_targets(self.answer.states, fixed)
        last, count = self.is_target[rest.free], len(rest.free)
        noise = np.exp(0.1 * self.rng.standard_normal(count))
        most_work = MIN_FILL_WORK_PER_S * max(0.1 * self.budget.left_s, 0.005)
        order, entries, _ = min_fill(
            rest.graph, rest.graph.sizes.astype(float), noise, most_entries, most_work, last=last
        )
        if len(order) < count:
            # On a grid, the order that was found for the sum is often far better than min-fill's.
            order = self._order_within(rest)
            if (buckets := build_buckets(rest.graph, order, math.inf, most_entries)) is None:
                return math.inf
            entries = float(bucket_entries(buckets).sum())
        try:
            is_gain = self._solve(rest, EliminationOrder(order, entries), "neighbourhoods")
        except TooLargeError:
            return math.inf
        self._failures = (
            max(self._failures - _FAILURES_PER_DOUBLING, 0) if is_gain else self._failures + 1
        )
        return entries

    def _choose_by_estimates(self) -> None:
        """Keep the candidate whose sum has the highest estimate, with a lower bound on that sum.

        Each target's most probable state under approximate marginals is a candidate too.
        """
        answer, marginal = self.answer, self._estimate(self.graph, 0.3)
        if marginal is not None and marginal.marginals is not None:
            self._candidates["marginals"] = best_states(self.graph, marginal.marginals)
        distinct = {
            states[self.is_target].tobytes(): (method, states)
            for method, states in self._candidates.items()
        }
        highest = -math.inf
        for done, (method, states) in enumerate(distinct.values()):
            with contextlib.suppress(NoPossibleStateError):
                rest = self._given_targets(states, self.is_target)
                found = self._estimate(rest.graph, 1 / (len(distinct) - done))
                if found is not None and found.log_z is not None:
                    lower = max(found.lower, self.graph.score(states))
                    estimate = min(max(found.log_z, lower), found.upper)
                    if estimate > highest and lower > -math.inf and estimate >= answer.lower:
                        highest, answer.states = estimate, states
                        answer.lower, answer.method = lower, method
                        answer.offer_upper(answer.upper)

    def _estimate(self, graph: FactorGraph, share: float) -> Answer | None:
        """Estimate a graph's marginals and log Z in a share of the time left, if anything fits."""
        found = Answer(graph)
        if not graph.variable_count:
            found.solve_empty()
            return found
        try:
            budget = replace(self.budget.share(share), is_limit=True)
            minibucket(Query.on_graph("MAR", graph, budget, self.rng), found)
        except TooLargeError:
            return None
        return found

    def _on_work(self, work: float = 0.0) -> None:
        """Report the current bounds as progress, and raise `OutOfTimeError` at the deadline.

        The elimination calls this with the `work` just done, which is ignored.
        """
        if now_s() > self._reported_s + 0.1:
            lower, upper = self.answer.lower / math.log(10), self.answer.upper / math.log(10)
            label = f"marginal MAP: log10 score {lower:.6g}, at most {upper:.6g}"
            self._advance(now_s() - self._reported_s, label)
            self._reported_s = now_s()
        if self.budget.spent:
            raise OutOfTimeError
