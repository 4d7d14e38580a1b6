"""What the parts of the search share: the best state so far, and those that may improve it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints

Steps = Iterator[float]
"""A part of the search. It pauses often, and yields its work: in units of `WORK_PER_S`."""

WORK_PER_S = 5e8
STEP_WORK = 5e6
CALL_WORK = 3e4
"""What a few calls from Python cost, however small the model."""


class OutOfTimeError(Exception):
    """Ends the search from within a step."""


class Incumbent:
    """Ranks states by the zeros that they meet and then by score, and keeps the best."""

    def __init__(self, query: Query, answer: Answer) -> None:
        self.graph, self.budget = query.graph, query.budget
        self.rng, self.answer = query.rng, answer
        graph, firsts = self.graph, self.graph.table_start[:-1]
        possible = np.where(graph.logs > -np.inf, graph.logs, np.inf)
        self.floors: Floats = np.minimum.reduceat(possible, firsts)
        """Each table's least entry that is not a zero."""
        peaks = np.maximum.reduceat(graph.logs, firsts)
        self.spreads: Floats = peaks - self.floors
        self.has_zeros = np.minimum.reduceat(graph.logs, firsts) == -np.inf
        self.pass_work = CALL_WORK + 15.0 * (graph.variable_count + len(graph.scope_variables))
        """Of scoring a state."""
        self.proposals: dict[tuple[str, int], Ints] = {}
        """The latest state from each method, until the neighbourhood search takes it up."""
        self.states, self.score = np.zeros(graph.variable_count, np.int64), -np.inf
        if answer.states is None:
            self.offer(best_states(graph, graph.log_unary), "greedy")
        else:
            self.offer(answer.states, answer.method)
        unary_peaks = np.maximum.reduceat(graph.log_unary, graph.state_start[:-1])
        answer.offer_upper(graph.log_constant + unary_peaks.sum() + peaks[graph.table_of].sum())

    @cached_property
    def relaxed(self) -> FactorGraph:
        """The model in which a zero costs more than all else together can gain."""
        unary = self.graph.variable_count * np.ptp(self.graph.log_unary)
        return self.softened(1.0 + unary + self.spreads[self.graph.table_of].sum())

    def softened(self, penalty: float) -> FactorGraph:
        """The model with each zero replaced by a penalty under the rest of its table."""
        if not self.has_zeros.any():
            return self.graph
        floors = np.repeat(self.floors - penalty, np.diff(self.graph.table_start))
        return replace(self.graph, logs=np.maximum(self.graph.logs, floors))

    def offer(self, states: Ints, method: str) -> float:
        """Keep a state that is at least as good, so as to cross plateaus. Gives its rank."""
        score = self.relaxed.score(states)
        if score > self.score:
            self.answer.offer_states(states, method)
        if score >= self.score:
            self.states, self.score = states.copy(), score
        return score

    def propose(self, states: Ints, method: str, chain: int = 0) -> float:
        """Offer a state, and leave the loser for fusion, since parts of it may be better."""
        before = self.states
        score = self.offer(states, method)
        self.proposals[method, chain] = states.copy() if self.states is before else before
        return score

    def affords(self, work: float) -> bool:
        """Whether there is time for work that cannot pause."""
        return work < WORK_PER_S * self.budget.left_s

    def watch(self, work: float = 0.0) -> None:
        if self.budget.spent:
            raise OutOfTimeError


def best_states(graph: FactorGraph, values: Floats) -> Ints:
    """Each variable's first state of the highest value. `values` is laid out like `log_unary`."""
    first = graph.state_start[:-1]
    tops = np.flatnonzero(values == np.repeat(np.maximum.reduceat(values, first), graph.sizes))
    return tops[np.searchsorted(tops, first)] - first
