"""Conditions a factor graph on evidence, and removes the states that its zeros rule out.

References:
    Mackworth, "Consistency in networks of relations", Artificial Intelligence, 1977.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crabpgm.mrf.model.flat import concatenated_ranges, start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.memory import require_memory


class NoPossibleStateError(Exception):
    """Every joint state has probability zero. `infer` turns it into the error that users see."""

    def __init__(self, variable: int | None = None) -> None:
        self.variable = variable
        """The variable that was left with no state, if the cause is known."""


@dataclass(frozen=True, eq=False)
class Conditioned:
    """A model restricted to its possible states, with the maps to and from the whole model.

    `graph` has the scores and the partition function of `whole` over the states that are left.
    """

    whole: FactorGraph
    allowed: Bools
    """For each state of `whole`, whether it is left."""
    free: Ints
    """For each variable of `graph`, its number in `whole`."""
    graph: FactorGraph
    """The restricted model. It has only the variables that have two or more states left."""

    @cached_property
    def kept(self) -> Ints:
        """For each state of `graph`, its place in the `log_unary` of `whole`."""
        is_free = np.zeros(self.whole.variable_count, np.bool_)
        is_free[self.free] = True
        return np.flatnonzero(self.allowed & np.repeat(is_free, self.whole.sizes))

    def whole_states(self, states: Ints) -> Ints:
        """Convert joint states of `graph`, along the last axis, to joint states of `whole`."""
        first = self.whole.state_start[:-1]
        left = np.flatnonzero(self.allowed)
        whole = np.empty((*states.shape[:-1], len(first)), np.int64)
        whole[...] = left[np.searchsorted(left, first)] - first
        whole[..., self.free] = self.kept[self.graph.state_start[:-1] + states] - first[self.free]
        return whole

    def own_states(self, states: Ints) -> Ints:
        """Convert a joint state of `whole` to one of `graph`, with near states for removed ones."""
        first = self.graph.state_start[:-1]
        places = np.searchsorted(self.kept, self.whole.state_start[self.free] + states[self.free])
        own: Ints = np.minimum(places - first, self.graph.sizes - 1)
        return own

    def whole_marginals(self, marginals: Floats) -> Floats:
        """Expand marginals of `graph` to `whole`, with 0 at removed states and 1 at fixed ones."""
        if self.graph is self.whole:
            return marginals
        whole = self.allowed.astype(np.float64)
        whole[self.kept] = marginals
        return whole


def condition(whole: FactorGraph, allowed: Bools | None = None) -> Conditioned:
    """Restrict a model to the `allowed` states that also survive generalised arc consistency.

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
        _enforce_arc_consistency(whole, allowed, counts)
    free = np.flatnonzero(counts > 1)
    if len(free) == len(counts) and allowed.all():
        return Conditioned(whole, allowed, free, whole)
    return Conditioned(whole, allowed, free, _restrict_to_allowed(whole, allowed, counts))


def _enforce_arc_consistency(graph: FactorGraph, allowed: Bools, counts: Ints) -> None:
    """Clear in `allowed` every state that has no support in some factor, and update `counts`.

    Raises:
        NoPossibleStateError: a variable is left with no state.
    """
    has_zeros = (np.minimum.reduceat(graph.logs, graph.table_start[:-1]) == -np.inf)[graph.table_of]
    start, positions = graph.incidence
    emptied = propagate_zeros(
        graph.state_start,
        graph.scope_start,
        graph.scope_variables,
        graph.table_start[graph.table_of],
        graph.logs,
        start,
        graph.axis_factor[positions],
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


def _restrict_to_allowed(whole: FactorGraph, allowed: Bools, counts: Ints) -> FactorGraph:
    """Build the factor graph over the allowed states, absorbing variables that have only one.

    `counts` holds each variable's number of allowed states. Tables that lose no state stay as they
    are, and so stay shared.
    """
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
        _copy_allowed_entries(
            whole.sizes, whole.scope_start, variables, *tables, *left, cut, digits, logs
        )
    unaries_at, constants_at = cut_start[np.cumsum([len(group) for group in groups[:2]])]
    lone = number[variables[is_free[variables] & (arity == 1)[whole.axis_factor]]]
    places = concatenated_ranges(state_start[lone], entries[groups[1]])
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
    """Enforce generalised arc consistency by AC-3, updating `allowed` and `counts` in place.

    `queue` is a ring buffer whose first `waiting` items are the factors to revise. Returns a
    variable that is left with no state, or -1. `queued` marks the factors in it, `incident` lists
    each variable's factors, and `table_at` is where each factor's table begins in `logs`. `digits`
    and `supported` are scratch.
    """
    head = 0
    while waiting:
        factor = queue[head]
        head, waiting = (head + 1) % len(queue), waiting - 1
        first, last = scope_start[factor], scope_start[factor + 1]
        # Mark the states of each entry that is non-zero and allowed. `digits` is an odometer.
        entry, position = table_at[factor], last
        while position >= first:
            possible = logs[entry] > -np.inf
            for position in range(first, last):
                possible = possible and allowed[state_start[variables[position]] + digits[position]]
            if possible:
                for position in range(first, last):
                    supported[state_start[variables[position]] + digits[position]] = True
            entry, position = entry + 1, last - 1
            while position >= first:
                digits[position] += 1
                if (
                    state_start[variables[position]] + digits[position]
                    < state_start[variables[position] + 1]
                ):
                    break
                digits[position] = 0
                position -= 1
        for position in range(first, last):
            # Keep only the supported states, and queue the factors of a variable that lost some.
            variable, left = variables[position], 0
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
def _copy_allowed_entries(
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
    """Copy the entries of some factors at the allowed states into `kept`, table after table.

    The allowed states of variable `v` are `left[left_start[v]:left_start[v + 1]]`. `table_at` is
    where each factor's table begins in `logs`, and `digits` is scratch.
    """
    written = 0
    for factor in factors:
        first, last = scope_start[factor], scope_start[factor + 1]
        position = last
        while position >= first:
            entry = 0
            for position in range(first, last):
                variable = variables[position]
                entry = entry * sizes[variable] + left[left_start[variable] + digits[position]]
            kept[written] = logs[table_at[factor] + entry]
            written, position = written + 1, last - 1
            while position >= first:
                digits[position] += 1
                if (
                    left_start[variables[position]] + digits[position]
                    < left_start[variables[position] + 1]
                ):
                    break
                digits[position] = 0
                position -= 1
