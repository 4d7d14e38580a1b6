"""Backtracking search for a joint state of non-zero probability, or a proof that there is none.

The depth-first search maintains arc consistency. It branches by the dom/wdeg heuristic, on the
variable with the fewest states for the failures that it has caused. It tries the incumbent's state
first, and restarts ever more rarely.

References:
    Boussemart, Hemery, Lecoutre and Sais, "Boosting systematic search by weighting constraints",
    ECAI 2004.
"""

import math

import numpy as np

from crabpgm.mrf.conditioning import NoPossibleStateError, propagate_zeros
from crabpgm.mrf.map_search.factor_arrays import FactorArrays, factor_arrays
from crabpgm.mrf.map_search.incumbent import CALL_WORK, STEP_WORK, Incumbent, Steps, best_states
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.jit.hints import optimise_for_size

_FIRST_FAILURES, _GROWTH = 30.0, 1.3
_SEARCHING, _FOUND, _NONE = range(3)
_NEVER = 2**62


def backtrack(best: Incumbent) -> Steps:
    """Search with restarts until some algorithm has found a joint state that meets no zero.

    Raises:
        NoPossibleStateError: the search tree is exhausted, so there is no such state.
    """
    graph, most_failures = best.graph, _FIRST_FAILURES
    arrays, hard = factor_arrays(graph), best.has_zeros[graph.table_of]
    count, first = graph.variable_count, graph.state_start[:-1]
    weights = np.bincount(graph.scope_variables, hard[graph.axis_factor], count).astype(float)
    node_work = (
        3 * len(graph.log_unary)
        + graph.factor_count
        + np.diff(graph.table_start).max(initial=0) * 50
    )
    nodes = int(STEP_WORK // node_work) + 1
    factors, digits = graph.axis_factor[arrays.incident], np.zeros_like(arrays.variables)
    flags, queue = np.zeros((2, max(len(hard), len(graph.log_unary))), np.bool_), hard * 0
    while best.answer.lower == -math.inf:
        # Each restart draws a new value ordering, which mostly follows the incumbent.
        preference = graph.log_unary + best.rng.gumbel(size=len(graph.log_unary))
        preference[(first + best.states)[best.rng.random(count) < 0.9]] = np.inf
        allowed, removed_at = np.ones(len(preference), np.bool_), np.full(len(preference), _NEVER)
        tree = allowed, graph.sizes.copy(), removed_at, np.empty((count + 1, 2), np.int64)
        depth, failures, outcome = 0, 0, _SEARCHING
        while outcome == _SEARCHING and failures < most_failures:
            outcome, depth, failed = _branch(
                arrays,
                factors,
                hard,
                flags,
                queue,
                digits,
                *tree,
                weights,
                preference,
                depth,
                nodes,
            )
            failures += failed
            if outcome == _NONE:
                raise NoPossibleStateError
            if outcome == _FOUND:
                best.propose(
                    best_states(graph, np.where(allowed, preference, -np.inf)), "backtracking"
                )
            yield CALL_WORK + nodes * node_work
            if best.answer.lower > -math.inf:
                return
        most_failures *= _GROWTH


@lean_kernel
def _branch(
    arrays: FactorArrays,
    factors: Ints,
    hard: Bools,
    flags: Bools,
    queue: Ints,
    digits: Ints,
    allowed: Bools,
    counts: Ints,
    removed_at: Ints,
    path: Ints,
    weights: Floats,
    preference: Floats,
    depth: int,
    nodes: int,
) -> tuple[int, int, int]:
    """Continue the depth-first search from `depth`, for about `nodes` more nodes of its tree.

    `path` holds the variable and state of the decision at each depth, and `removed_at` the depth at
    which each state was ruled out. `weights` counts the failures of each variable, and `preference`
    orders its states. `hard` marks the factors that have zeros.

    `allowed` marks the states that are left. `flags`, `queue` and `digits` are scratch space.

    Returns:
        The outcome, the depth to go on from, and the number of failures.
    """
    optimise_for_size()
    state_start, _, scope_start, variables, _, _, start, _, table_at, logs = arrays
    queued, supported, failures, emptied = flags[0], flags[1], 0, -1
    while nodes > 0 or emptied >= 0:
        if emptied >= 0:  # Undo the last decision, and rule its state out.
            if not depth:
                return _NONE, depth, failures
            weights[emptied] += 1.0
            variable, chosen, failures = path[depth, 0], path[depth, 1], failures + 1
            for factor in range(len(hard)):
                queued[factor] = False
            for other in range(len(counts)):
                counts[other] = 0
                for state in range(state_start[other], state_start[other + 1]):
                    removed_at[state] = _NEVER if removed_at[state] >= depth else removed_at[state]
                    allowed[state] = removed_at[state] == _NEVER and state != chosen
                    counts[other] += allowed[state]
            depth -= 1
        else:
            # Branch on the variable of highest wdeg/dom, and give it its preferred state.
            variable, chosen, priority = -1, -1, 0.0
            for other in range(len(counts)):
                if counts[other] > 1 and weights[other] > priority * counts[other]:
                    variable, priority = other, weights[other] / counts[other]
            if variable < 0:
                return _FOUND, depth, failures
            for state in range(state_start[variable], state_start[variable + 1]):
                if allowed[state] and (chosen < 0 or preference[state] > preference[chosen]):
                    chosen = state
                allowed[state] = False
            depth += 1
            allowed[chosen], counts[variable] = True, 1
            path[depth, 0], path[depth, 1] = variable, chosen

        # Restore arc consistency, starting from the hard factors of the changed variable.
        waiting, nodes = 0, nodes - 1
        for position in range(start[variable], start[variable + 1]):
            factor = factors[position]
            if hard[factor]:
                queued[factor], queue[waiting] = True, factor
                waiting += 1
        emptied = propagate_zeros(
            state_start, scope_start, variables, table_at, logs, start, factors, hard,
            queued, queue, waiting, digits, supported, allowed, counts,
        )  # fmt: skip
        for state in range(len(allowed)):
            removed_at[state] = min(removed_at[state], _NEVER if allowed[state] else depth)
    return _SEARCHING, depth, failures
