"""The state that the algorithms of the MAP search share: the best joint state, and proposals."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.work_rates import MAP_SEARCH_WORK_PER_S
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import OutOfTimeError

Steps = Iterator[float]
"""A running search algorithm. It pauses often, and yields the work done since the last pause."""

STEP_WORK = 5e6
"""The work that an algorithm aims to do between two pauses: about 10 ms."""
CALL_WORK = 3e4
"""The work that a few calls from Python cost, however small the model."""


class Incumbent:
    """The best joint state so far, ranked first by the zeros that it meets and then by score."""

    def __init__(self, query: Query, answer: Answer) -> None:
        self.graph, self.budget = query.graph, query.budget
        self.rng, self.answer = query.rng, answer
        graph, firsts = self.graph, self.graph.table_start[:-1]
        possible = np.where(graph.logs > -np.inf, graph.logs, np.inf)
        self.floors: Floats = np.minimum.reduceat(possible, firsts)
        """Each table's smallest finite log entry."""
        peaks = np.maximum.reduceat(graph.logs, firsts)
        self.spreads: Floats = peaks - self.floors
        """The range of each table's finite log entries."""
        self.has_zeros = np.minimum.reduceat(graph.logs, firsts) == -np.inf
        self.pass_work = CALL_WORK + 15.0 * (graph.variable_count + len(graph.scope_variables))
        """The work of scoring one joint state."""
        self.proposals: dict[tuple[str, int], Ints] = {}
        """The latest state from each method, until the neighbourhood search takes it up."""
        self.states, self.score = np.zeros(graph.variable_count, np.int64), -np.inf
        if answer.states is None:
            self.offer(best_states(graph, graph.log_unary), "greedy")
        else:
            self.offer(answer.states, answer.method)
        answer.offer_upper(independent_maxima(graph))

    @cached_property
    def relaxed(self) -> FactorGraph:
        """The model with each zero replaced by a big-M penalty, larger than any possible gain."""
        unary = self.graph.variable_count * np.ptp(self.graph.log_unary)
        return self.softened(1.0 + unary + self.spreads[self.graph.table_of].sum())

    def softened(self, penalty: float) -> FactorGraph:
        """Return the model with each zero replaced by its table's smallest log less `penalty`."""
        if not self.has_zeros.any():
            return self.graph
        floors = np.repeat(self.floors - penalty, np.diff(self.graph.table_start))
        return replace(self.graph, logs=np.maximum(self.graph.logs, floors))

    def offer(self, states: Ints, method: str) -> float:
        """Keep a joint state if it is no worse than the best, and return its log score.

        The score counts each zero as a big-M penalty. Accepting ties lets the search cross
        plateaus. `method` names the algorithm that found it.
        """
        score = self.relaxed.score(states)
        if score > self.score:
            self.answer.offer_states(states, method)
        if score >= self.score:
            self.states, self.score = states.copy(), score
        return score

    def propose(self, states: Ints, method: str, chain: int = 0) -> float:
        """Keep a joint state if it is no worse than the best, and return its big-M log score.

        The worse of the two is queued for a fusion move. The queue keeps one state for each
        `method` and each number of its Markov `chain`.
        """
        before = self.states
        score = self.offer(states, method)
        self.proposals[method, chain] = states.copy() if self.states is before else before
        return score

    def affords(self, work: float) -> bool:
        """Return whether this much uninterruptible work fits in the time left."""
        return work < MAP_SEARCH_WORK_PER_S * self.budget.left_s

    def check_deadline(self, work: float = 0.0) -> None:
        """Raise `OutOfTimeError` if the deadline has passed. Eliminations call this as they go."""
        if self.budget.spent:
            raise OutOfTimeError


def best_states(graph: FactorGraph, values: Floats) -> Ints:
    """Return each variable's first argmax of `values`, which is laid out like `log_unary`."""
    first = graph.state_start[:-1]
    tops = np.flatnonzero(values == np.repeat(np.maximum.reduceat(values, first), graph.sizes))
    return tops[np.searchsorted(tops, first)] - first


def independent_maxima(graph: FactorGraph) -> float:
    """Return the sum of every factor's largest log, which is a loose bound on the MAP score."""
    unaries = np.maximum.reduceat(graph.log_unary, graph.state_start[:-1])
    tables = np.maximum.reduceat(graph.logs, graph.table_start[:-1])
    return float(graph.log_constant + unaries.sum() + tables[graph.table_of].sum())
