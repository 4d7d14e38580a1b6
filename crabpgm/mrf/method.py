"""The interface of an inference method: the query that it is given, and the answer that it fills.

A method is a function `(query, answer)`. It works on `query.graph` and improves `answer` as it
goes, so that methods can follow one another, and the best so far is there after Ctrl-C. It returns
to Python often enough to notice both that and the end of its budget.
"""

import functools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from crabpgm.mrf.conditioning import Conditioned, NoPossibleStateError
from crabpgm.mrf.model.flat import Evidence
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.memory import available_bytes

if TYPE_CHECKING:
    from crabpgm.mrf.bp.result import BPResult

Task = Literal["MAR", "PR", "MAP", "MMAP"]

_ROUNDING = 1e-11
_MEMORY_SHARE = 0.7
_NEVER_S = 1e9


def usable_bytes() -> float:
    """Return how many bytes of the free memory an inference method may take."""
    return _usable_bytes(int(time.monotonic()))


@functools.lru_cache(maxsize=1)
def _usable_bytes(second: int) -> float:
    """Return the usable memory, cached for a second because asking the system is slow.

    `second` is the current time, and serves only as the cache key.
    """
    return _MEMORY_SHARE * available_bytes()


@dataclass(frozen=True)
class Budget:
    """The time and the memory that a method may use."""

    deadline_s: float
    """The deadline on the clock of `now_s`. With no time limit it is finite but far off."""
    memory_bytes: float
    is_limit: bool = True
    """Whether the caller set the deadline. If not, a method stops once its progress stalls."""

    @classmethod
    def unhurried(cls, memory_bytes: float) -> Self:
        """Return a budget with a memory limit and no time limit."""
        return cls(now_s() + _NEVER_S, memory_bytes, is_limit=False)

    @classmethod
    def from_now(cls, limit_s: float | None = None) -> Self:
        """Return a budget of all the usable memory, and of `limit_s` seconds if that is given."""
        if limit_s is None:
            return cls.unhurried(usable_bytes())
        return cls(now_s() + limit_s, usable_bytes())

    @property
    def left_s(self) -> float:
        """The seconds until the deadline, or 0 once it has passed."""
        return max(0.0, self.deadline_s - now_s())

    @property
    def spent(self) -> bool:
        """Whether the deadline has passed."""
        return now_s() >= self.deadline_s

    def share(self, fraction: float) -> Self:
        """Return a budget that ends after a fraction of the time that is left."""
        return replace(self, deadline_s=now_s() + fraction * self.left_s)


@dataclass(frozen=True, eq=False)
class Query:
    """A task on a model. Belief propagation reads `mrf` and `evidence`, the others `graph`."""

    task: Task
    mrf: PairwiseMRF | None
    """The user's model with any soft evidence, or None if `graph` is a pruned part of it."""
    evidence: Evidence | None
    conditioned: Conditioned
    budget: Budget
    rng: np.random.Generator
    is_target: Bools | None = None
    """The variables of `graph` whose marginals are wanted, or that MMAP maximises. None is all."""

    @property
    def graph(self) -> FactorGraph:
        """The model given the evidence: arc consistent, each variable with two or more states."""
        return self.conditioned.graph

    @classmethod
    def on_graph(
        cls,
        task: Task,
        graph: FactorGraph,
        budget: Budget,
        rng: np.random.Generator,
        is_target: Bools | None = None,
    ) -> Self:
        """Return a query on a graph that is conditioned already, such as a part of another."""
        allowed, free = np.ones(len(graph.log_unary), np.bool_), np.arange(graph.variable_count)
        return cls(
            task, None, None, Conditioned(graph, allowed, free, graph), budget, rng, is_target
        )

    @property
    def maximised(self) -> Bools | None:
        """For marginal MAP, the variables that must be eliminated last; otherwise None."""
        return self.is_target if self.task == "MMAP" else None

    def share(self, fraction: float) -> Self:
        """Return the same query with a fraction of the time that is left."""
        return replace(self, budget=self.budget.share(fraction))

    def within(self, default_s: float) -> Self:
        """Return the query with a deadline `default_s` from now, unless it has a time limit."""
        if self.budget.is_limit:
            return self
        return replace(self, budget=replace(self.budget, deadline_s=now_s() + default_s))


@dataclass(eq=False)
class Answer:
    """The best answer so far, in the variables and states of `graph`, and in natural logs."""

    graph: FactorGraph
    method: str = ""
    """The name of the method that found the estimate or the best joint state."""
    exact: bool = False
    lower: float = -math.inf
    """A proved bound on log Z, or for MAP the score of `states`."""
    upper: float = math.inf
    states: Ints | None = None
    log_z: float | None = None
    marginals: Floats | None = None
    """Probabilities laid out like `graph.log_unary`. Those of non-targets may be NaN."""
    order: Ints | None = None
    """The elimination order that gave an exact answer, for further passes on the same tree."""
    bp_result: "BPResult | None" = None
    """The last run of belief propagation on the user's model, which has beliefs on the edges."""

    def offer_states(self, states: Ints, method: str) -> float:
        """Keep a copy of a joint state if it is the best so far, and return its log score.

        `method` names the algorithm that found it.
        """
        score = self.graph.score(states)
        if self.states is None or score > self.lower:
            self.states, self.lower, self.method = states.astype(np.int64), score, method
            self.offer_upper(self.upper)
        return score

    def prove(self, value: float, method: str) -> None:
        """Record the exact log Z, or for MAP the optimal score, as both bounds."""
        self.method, self.exact, self.lower, self.upper = method, True, value, value

    def solve_empty(self) -> None:
        """Record the exact answer to every task on a graph that has no variables."""
        self.states, self.marginals = np.empty(0, np.int64), np.empty(0)
        self.log_z = self.graph.log_constant
        self.prove(self.log_z, "exact")

    def offer_upper(self, bound: float) -> None:
        """Keep a proved upper bound if it is the least, and mark a state that meets it as optimal.

        Raises:
            NoPossibleStateError: the bound is -inf.
        """
        if bound == -math.inf:
            raise NoPossibleStateError
        self.upper = min(self.upper, float(bound))
        found = self.states is not None and self.lower > -math.inf
        if found and self.upper - self.lower <= _ROUNDING * max(1.0, abs(self.lower)):
            self.exact, self.upper = True, self.lower


Method = Callable[[Query, Answer], object]
