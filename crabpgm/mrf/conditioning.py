"""Cuts a model down to the states that evidence and its own zeros leave possible."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crabpgm.mrf.model.flat import start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.memory import require_memory


class NoPossibleStateError(Exception):
    """Every joint state has probability zero. `infer` turns it into the error that users see."""

    def __init__(self, variable: int | None = None) -> None:
        self.variable = variable
        """One that was left with no state, if that is how it showed."""


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A model over the variables that have two or more states left, and the way back from it.

    `graph` has the scores and the partition function of `whole` over the states that are left.
    """

    whole: FactorGraph
    allowed: Bools
    """For each state of `whole`, whether it is left."""
    free: Ints
    """For each variable of `graph`, its number in `whole`."""
    graph: FactorGraph

    @cached_property
    def kept(self) -> Ints:
        """For each state of `graph`, its place in the `log_unary` of `whole`."""
        is_free = np.zeros(self.whole.variable_count, np.bool_)
        is_free[self.free] = True
        return np.flatnonzero(self.allowed & np.repeat(is_free, self.whole.sizes))

    def whole_states(self, states: Ints) -> Ints:
        """States of `graph`, along the last axis, as states of `whole`."""
        first = self.whole.state_start[:-1]
        left = np.flatnonzero(self.allowed)
        whole = np.empty((*states.shape[:-1], len(first)), np.int64)
        whole[...] = left[np.searchsorted(left, first)] - first
        whole[..., self.free] = self.kept[self.graph.state_start[:-1] + states] - first[self.free]
        return whole

    def own_states(self, states: Ints) -> Ints:
        """A state of `whole` as one of `graph`. A state that was removed becomes a near one."""
        first = self.graph.state_start[:-1]
        places = np.searchsorted(self.kept, self.whole.state_start[self.free] + states[self.free])
        own: Ints = np.minimum(places - first, self.graph.sizes - 1)
        return own

    def whole_marginals(self, marginals: Floats) -> Floats:
        """Probabilities of the states of `graph` as those of the states of `whole`."""
        if self.graph is self.whole:
            return marginals
        whole = self.allowed.astype(np.float64)
        whole[self.kept] = marginals
        return whole


def condition(whole: FactorGraph, allowed: Bools | None = None) -> Conditioned:
    """Keep the `allowed` states, less those that generalised arc consistency rules out.

    Raises:
        NoPossibleStateError: a variable is left with no state.
    """
    if whole.log_constant == -np.inf:
        raise NoPossibleStateError
    allowed = (
        whole.log_unary > -np.inf if allowed is None else allowed & (whole.log_unary > -np.inf)
    )
    if not whole.variable_count:
        return Conditioned(whole, allowed, np.empty(0, np.int64), whole)
    counts = np.add.reduceat(allowed, whole.state_start[:-1], dtype=np.int64)
    if not counts.all():
        raise NoPossibleStateError(int(counts.argmin()))
    if whole.logs.min(initial=0.0) == -np.inf:
        _make_consistent(whole, allowed, counts)
    free = np.flatnonzero(counts > 1)
    if len(free) == len(counts) and allowed.all():
        return Conditioned(whole, allowed, free, whole)
    return Conditioned(whole, allowed, free, _restricted(whole, allowed, counts))


def _make_consistent(graph: FactorGraph, allowed: Bools, counts: Ints) -> None:
    has_zeros = (np.minimum.reduceat(graph.logs, graph.table_start[:-1]) == -np.inf)[graph.table_of]
    start, slots = graph.incidence
    emptied = propagate_zeros(
        graph.state_start,
        graph.scope_start,
        graph.scope_variables,
        graph.table_start[graph.table_of],
        graph.logs,
        start,
        graph.axis_factor[slots],
        has_zeros,
        has_zeros.copy(),
        np.flatnonzero(has_zeros),
        int(has_zeros.sum()),
        np.zeros(len(graph.scope_variables), np.int64),
        np.zeros_like(allowed),
        allowed,
        counts,
    )
    if emptied >= 0:
        raise NoPossibleStateError(emptied)


def _restricted(whole: FactorGraph, allowed: Bools, counts: Ints) -> FactorGraph:
    """Tables that lose no state stay as they are, and so stay shared."""
    is_free = counts > 1
    of_free = np.repeat(is_free, whole.sizes)
    state_start, number = start_offsets(counts[is_free]), np.cumsum(is_free) - 1
    log_unary = whole.log_unary[allowed & of_free]
    log_constant = whole.log_constant + float(whole.log_unary[allowed & ~of_free].sum())

    variables, first_slot = whole.scope_variables, whole.scope_start[:-1]
    arity = np.add.reduceat(is_free[variables], first_slot, dtype=np.int64)
    is_cut = np.logical_or.reduceat(((counts < whole.sizes) | ~is_free)[variables], first_slot)
    entries = np.multiply.reduceat(counts[variables], first_slot)
    # Those that stay factors come first, then those that become unaries, then the constants.
    groups = [np.flatnonzero(is_cut & kind) for kind in (arity > 1, arity == 1, arity == 0)]
    cut = np.concatenate(groups)
    cut_start = start_offsets(entries[cut])
    require_memory(16.0 * cut_start[-1], "the tables given the evidence", "use a smaller model")
    logs = np.empty(cut_start[-1])
    if len(cut):
        tables = whole.table_start[whole.table_of], whole.logs
        digits = np.zeros(len(variables), np.int64)
        left = (
            start_offsets(counts),
            np.flatnonzero(allowed) - np.repeat(whole.state_start[:-1], counts),
        )
        _cut(whole.sizes, whole.scope_start, variables, *tables, *left, cut, digits, logs)
    unaries_at, constants_at = cut_start[np.cumsum([len(group) for group in groups[:2]])]
    lone = number[variables[is_free[variables] & (arity == 1)[whole.axis_factor]]]
    places = _ranges(state_start[lone], entries[groups[1]])
    log_unary += np.bincount(places, logs[unaries_at:constants_at], len(log_unary))

    used, table_of = np.zeros(len(whole.table_start) - 1, np.bool_), np.empty_like(whole.table_of)
    used[whole.table_of[~is_cut]] = True
    table_of[~is_cut] = (np.cumsum(used) - 1)[whole.table_of[~is_cut]]
    table_of[groups[0]] = used.sum() + np.arange(len(groups[0]))
    lengths = np.diff(whole.table_start)
    return FactorGraph(
        state_start,
        log_unary,
        start_offsets(arity[arity > 1]),
        number[variables[is_free[variables] & (arity > 1)[whole.axis_factor]]],
        table_of[arity > 1],
        start_offsets(np.concatenate((lengths[used], entries[groups[0]]))),
        np.concatenate((whole.logs[np.repeat(used, lengths)], logs[:unaries_at])),
        log_constant + float(logs[constants_at:].sum()),
    )


def _ranges(firsts: Ints, lengths: Ints) -> Ints:
    """`range(first, first + length)` for each pair, end to end."""
    ends = start_offsets(lengths)
    return np.repeat(firsts - ends[:-1], lengths) + np.arange(ends[-1])


@lean_kernel
def propagate_zeros(
    state_start: Ints,
    scope_start: Ints,
    variables: Ints,
    table_at: Ints,
    logs: Floats,
    incident_start: Ints,
    incident: Ints,
    has_zeros: Bools,
    queued: Bools,
    queue: Ints,
    waiting: int,
    digits: Ints,
    supported: Bools,
    allowed: Bools,
    counts: Ints,
) -> int:
    """AC-3 from the factors `waiting` in a ring. Gives a variable left with no state, or -1."""
    head = 0
    while waiting:
        factor = queue[head]
        head, waiting = (head + 1) % len(queue), waiting - 1
        first, last = scope_start[factor], scope_start[factor + 1]
        entry, slot = table_at[factor], last
        while slot >= first:
            possible = logs[entry] > -np.inf
            for slot in range(first, last):
                possible = possible and allowed[state_start[variables[slot]] + digits[slot]]
            if possible:
                for slot in range(first, last):
                    supported[state_start[variables[slot]] + digits[slot]] = True
            entry, slot = entry + 1, last - 1
            while slot >= first:
                digits[slot] += 1
                if state_start[variables[slot]] + digits[slot] < state_start[variables[slot] + 1]:
                    break
                digits[slot] = 0
                slot -= 1
        for slot in range(first, last):
            variable, left = variables[slot], 0
            for state in range(state_start[variable], state_start[variable + 1]):
                allowed[state], supported[state] = supported[state], False
                left += allowed[state]
            if not left:
                return int(variable)
            if left < counts[variable]:
                counts[variable] = left
                for place in range(incident_start[variable], incident_start[variable + 1]):
                    other = incident[place]
                    if has_zeros[other] and not queued[other]:
                        queued[other], queue[(head + waiting) % len(queue)] = True, other
                        waiting += 1
        queued[factor] = False
    return -1


@lean_kernel
def _cut(
    sizes: Ints,
    scope_start: Ints,
    variables: Ints,
    table_at: Ints,
    logs: Floats,
    left_start: Ints,
    left: Ints,
    factors: Ints,
    digits: Ints,
    kept: Floats,
) -> None:
    """Copy some factors' entries at the states that are `left` to each variable, end to end."""
    written = 0
    for factor in factors:
        first, last = scope_start[factor], scope_start[factor + 1]
        slot = last
        while slot >= first:
            entry = 0
            for slot in range(first, last):
                variable = variables[slot]
                entry = entry * sizes[variable] + left[left_start[variable] + digits[slot]]
            kept[written] = logs[table_at[factor] + entry]
            written, slot = written + 1, last - 1
            while slot >= first:
                digits[slot] += 1
                if left_start[variables[slot]] + digits[slot] < left_start[variables[slot] + 1]:
                    break
                digits[slot] = 0
                slot -= 1
