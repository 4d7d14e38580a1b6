"""The method `graph-cut`: MAP by minimum cuts, for pairwise models whose edges favour agreement.

A *move* offers each variable one other state, and a minimum cut finds the best subset of variables
to switch, provided that each edge is submodular in that choice. For a binary submodular model, one
move therefore finds the MAP exactly. With more states, alpha-expansion offers each label in turn
to all variables, until no label helps.

An *energy* here is minus a log-potential, and a *label* is a position in a variable's states.

References:
    Greig, Porteous and Seheult, "Exact maximum a posteriori estimation for binary images",
    Journal of the Royal Statistical Society B 1989.
    Boykov, Veksler and Zabih, "Fast approximate energy minimization via graph cuts",
    IEEE TPAMI 2001.
    Kolmogorov and Zabih, "What energy functions can be minimized via graph cuts?",
    IEEE TPAMI 2004.
    Rother, Kumar, Kolmogorov and Blake, "Digital tapestry", CVPR 2005.
"""

import contextlib
import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from crabpgm.errors import InputError, TooLargeError
from crabpgm.mrf.bp.pruning import find_root
from crabpgm.mrf.exact.buckets import build_buckets
from crabpgm.mrf.exact.ordering import breadth_first_order
from crabpgm.mrf.map_search.incumbent import best_states, independent_maxima
from crabpgm.mrf.map_search.max_flow import BYTES_PER_EDGE, BYTES_PER_NODE, FlowNetwork, Indices
from crabpgm.mrf.method import Answer, Budget, Query
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.clock import OutOfTimeError
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.jit.hints import optimise_for_size
from crabpgm.support.progress import stage

_DEFAULT_EXPANSION_S = 30.0
"""The time that alpha-expansion gets when the caller sets no limit."""
_QUICK_FLOW_WORK = 5
"""A flow always gets this much work for each node and edge. It is as long as setting it up."""
_NARROW_ENTRIES = 50
"""A model is narrow if elimination takes this many table entries for each label, node and edge."""
_ROUNDING = 4 * float(np.finfo(float).eps)
_LEAST_GAIN = 1e-12
"""A move must gain this share of the potentials' log range, so that rounding cannot cycle."""


def graph_cut(query: Query, answer: Answer) -> None:
    """Find the MAP by a minimum cut, or a local optimum by alpha-expansion.

    Raises:
        InputError: the task is not MAP, or the model suits neither algorithm.
        TooLargeError: the flow network would not fit in memory.
    """
    if query.task != "MAP":
        raise InputError(f"method 'graph-cut' is for MAP; for {query.task}, use 'auto'")
    if not _fits(query.graph, query.budget):
        raise TooLargeError("graph cuts would need more memory than is allowed")
    if not try_graph_cuts(query, answer, unless_narrow=False):
        raise InputError(
            "method 'graph-cut' needs a pairwise model that is binary and submodular, or whose "
            "tables all favour equal states, as Potts tables do; for this one, use 'auto'"
        )


def try_graph_cuts(query: Query, answer: Answer, *, unless_narrow: bool = True) -> bool:
    """Run the graph-cut algorithm that suits the model, and return False if neither does.

    A finished minimum cut proves `answer`. Otherwise, it is left with a joint state and a bound.
    With `unless_narrow`, a model such as a chain is left to exact elimination, which takes linear
    time there, whereas long augmenting paths can make a flow quadratic.
    """
    graph, whole = query.graph, query.conditioned.whole
    if _is_pairwise(graph) and (graph.sizes == 2).all():
        start = _submodular_orientation(graph) if _fits(graph, query.budget) else None
        if start is not None:
            _solve_by_minimum_cut(graph, start, query.budget, answer, unless_narrow)
        return start is not None
    # Conditioning renumbers the states that are left, so labels only line up in the whole model.
    if not (_is_pairwise(whole) and _fits(whole, query.budget)):
        return False
    is_free = np.zeros(whole.variable_count, np.bool_)
    is_free[query.conditioned.free] = True
    tables = whole.table_of, whole.table_start, whole.logs, np.zeros(len(whole.table_start), bool)
    if not _is_semimetric(whole.sizes, whole.scope_variables, is_free, *tables):
        return False
    if unless_narrow and _is_narrow(graph):
        return False
    _expand_labels(query.within(_DEFAULT_EXPANSION_S), answer)
    return True


def _is_pairwise(graph: FactorGraph) -> bool:
    """Return whether no factor has more than two variables."""
    return len(graph.scope_variables) == 2 * graph.factor_count


def _fits(graph: FactorGraph, budget: Budget) -> bool:
    """Return whether a model's flow network, and a copy of its potentials, fit in memory."""
    network = BYTES_PER_NODE * graph.variable_count + BYTES_PER_EDGE * graph.factor_count
    return network + 16 * len(graph.log_unary) + 8 * len(graph.logs) <= budget.memory_bytes


def _is_narrow(graph: FactorGraph) -> bool:
    """Return whether the model's treewidth is so low that exact elimination rivals a max flow.

    The test uses a breadth-first elimination order.
    """
    size = graph.variable_count + graph.factor_count
    order = breadth_first_order(graph, np.arange(graph.variable_count))[::-1].copy()
    most_entries = _NARROW_ENTRIES * float(graph.sizes.max()) * size
    return build_buckets(graph, order, math.inf, most_entries) is not None


def _submodular_orientation(graph: FactorGraph) -> Ints | None:
    """Choose which state of each binary variable counts as 0, so that all edges are submodular.

    Swapping a variable's states turns its attractive edges into repulsive ones and back. So there
    is such a choice unless some cycle has an odd number of repulsive edges; then this returns None.
    """
    tables = graph.logs.reshape(-1, 4)
    # Arc consistency leaves no row or column of zeros, so at most one of these sums is -inf.
    coupling = (tables[:, 0] + tables[:, 3]) - (tables[:, 1] + tables[:, 2])
    magnitude = np.abs(tables).sum(axis=1)
    is_modular = (np.abs(coupling) <= _ROUNDING * magnitude) & (magnitude < np.inf)
    signs = np.where(is_modular, 0, np.sign(coupling)).astype(np.int64)
    start = np.zeros(graph.variable_count, np.int64)
    if signs.min(initial=0) >= 0:
        return start
    parent = np.arange(2 * graph.variable_count)
    is_balanced = _two_colour(graph.scope_variables, signs[graph.table_of], parent, start)
    return start if is_balanced else None


def _solve_by_minimum_cut(
    graph: FactorGraph, start: Ints, budget: Budget, answer: Answer, unless_narrow: bool
) -> None:
    """Find and prove the MAP of a binary model that is submodular when `start` counts as all 0.

    A slow flow is stopped at the deadline, or with `unless_narrow` if elimination would be faster.
    Its sink tree then still gives a joint state, and its value an upper bound.
    """
    quick_work = _QUICK_FLOW_WORK * (graph.variable_count + graph.factor_count)
    gives_way = functools.cache(lambda: unless_narrow and _is_narrow(graph))

    def stop_if_slow(work: float) -> None:
        """Raise `OutOfTimeError` once a long flow is late, or elimination would be faster."""
        if work > quick_work and (budget.spent or gives_way()):
            raise OutOfTimeError

    network = FlowNetwork(graph.variable_count, graph.scope_variables)
    _set_move(network, graph, start, 1 - start)
    with stage("finding a minimum cut"):
        try:
            network.maximise_flow(stop_if_slow)
        except (OutOfTimeError, KeyboardInterrupt) as interruption:
            answer.offer_states(start ^ network.sink_side(), "graph-cut")
            answer.offer_states(best_states(graph, graph.log_unary), "graph-cut")
            start_score, most_gain = graph.score(start), network.unused_sink_capacity()
            answer.offer_upper(start_score + most_gain + 1e-12 * (abs(start_score) + most_gain))
            if isinstance(interruption, KeyboardInterrupt):
                raise
            return
    answer.offer_upper(answer.offer_states(start ^ network.sink_side(), "graph-cut"))


def _expand_labels(query: Query, answer: Answer) -> None:
    """Run alpha-expansion from each variable's best unary state, until no label helps.

    `answer` gets the resulting joint state if it is the best so far, and a loose upper bound.
    """

    def check_deadline(work: float = 0.0) -> None:
        """Raise `OutOfTimeError` if the query's deadline has passed. `work` is ignored."""
        if query.budget.spent:
            raise OutOfTimeError

    conditioned, graph = query.conditioned, _with_big_m(query.conditioned.whole)
    first, label_count = graph.state_start[:-1], int(graph.sizes.max())
    states = best_states(graph, np.where(conditioned.allowed, graph.log_unary, -np.inf))
    network = FlowNetwork(graph.variable_count, graph.scope_variables)
    least_gain = _LEAST_GAIN * (_finite_range(graph.log_unary) + _finite_range(graph.logs))
    labels, failures = itertools.cycle(range(label_count)), 0
    with stage("alpha-expansion") as advance, contextlib.suppress(OutOfTimeError):
        try:
            while failures < label_count:
                check_deadline()
                label = next(labels)
                can_switch = conditioned.allowed.take(first + label, mode="clip")
                offered = np.where(can_switch & (label < graph.sizes), label, states)
                _set_move(network, graph, states, offered)
                network.maximise_flow(check_deadline)
                if network.unused_sink_capacity() > least_gain:
                    states, failures = np.where(network.sink_side(), offered, states), 0
                # Even after a gain, the same label cannot help again until another one has.
                failures += 1
                advance()
        finally:
            answer.offer_states(conditioned.own_states(states), "alpha-expansion")
            answer.offer_upper(independent_maxima(query.graph))


def _with_big_m(graph: FactorGraph) -> FactorGraph:
    """Return a model whose tables' zeros are penalties, larger than all else together can gain."""
    if graph.logs.min(initial=0.0) > -np.inf:
        return graph
    unaries = graph.variable_count * _finite_range(graph.log_unary)
    big_m = 1.0 + unaries + graph.factor_count * _finite_range(graph.logs)
    lowest = graph.logs.min(initial=0.0, where=graph.logs > -np.inf)
    return replace(graph, logs=np.maximum(graph.logs, lowest - big_m))


def _finite_range(logs: Floats) -> float:
    """Return the width of the smallest interval that holds 0 and all the finite `logs`."""
    return float(logs.max(initial=0.0) - logs.min(initial=0.0, where=logs > -np.inf))


def _set_move(network: FlowNetwork, graph: FactorGraph, states: Ints, offered: Ints) -> None:
    """Set the capacities of `network` for a move in which variables may switch to `offered`.

    A variable keeps its state in `states` unless it is on the sink side. A cut costs that change of
    energy plus a constant: the total capacity into the sink. So after a maximum flow, the sink
    capacity that is left unused is the gain of the best move.
    """
    _fill_capacities(
        graph.state_start, graph.log_unary, graph.scope_variables, graph.table_of,
        graph.table_start, graph.logs, states, offered,
        network.arc_of_edge, network.reverse, network.capacity, network.terminal,
    )  # fmt: skip


@lean_kernel
def _fill_capacities(
    state_start: Ints,
    log_unary: Floats,
    ends: Ints,
    table_of: Ints,
    table_start: Ints,
    logs: Floats,
    states: Ints,
    offered: Ints,
    arc_of_edge: Indices,
    reverse: Indices,
    capacity: Floats,
    terminal: Floats,
) -> None:
    """Write the arc and terminal capacities for a move from `states` to `offered`.

    An edge that is not submodular for this move is truncated: the energy of switching only one of
    its ends is overstated. The move that the cut finds can then still not raise the true energy.
    Each variable either keeps its state or takes its `offered` one. `capacity` (by arc) and
    `terminal` (by node) are the outputs.
    """
    optimise_for_size()
    for node in range(len(states)):
        first = state_start[node]
        terminal[node] = log_unary[first + states[node]] - log_unary[first + offered[node]]
    for edge in range(len(table_of)):
        row, column = np.uint64(ends[2 * edge]), np.uint64(ends[2 * edge + 1])
        width = state_start[ends[2 * edge + 1] + 1] - state_start[column]
        table = table_start[np.uint64(table_of[edge])]
        old_row, new_row = table + states[row] * width, table + offered[row] * width

        # Find the edge's change of energy if its row, its column, or both switch.
        now = logs[np.uint64(old_row + states[column])]
        row_only = now - logs[np.uint64(new_row + states[column])]
        column_only = now - logs[np.uint64(old_row + offered[column])]
        both = now - logs[np.uint64(new_row + offered[column])]

        # Split `both` between the two nodes, as evenly as keeps the two arcs non-negative.
        column_share = min(max(0.5 * both, both - row_only), column_only)
        terminal[row] += both - column_share
        terminal[column] += column_share
        capacity[arc_of_edge[edge]] = column_only - column_share
        capacity[reverse[arc_of_edge[edge]]] = max(row_only - (both - column_share), 0.0)


@lean_kernel
def _two_colour(ends: Ints, signs: Ints, parent: Ints, colours: Ints) -> bool:
    """Colour the nodes 0 or 1, alike across edges of sign 1 and unlike across those of sign -1.

    `parent` is a union-find forest with an element for each colour of each node. Returns False if
    there is no such colouring. Edge `e` joins `ends[2 * e]` and `ends[2 * e + 1]`, and the result
    goes to `colours`.
    """
    optimise_for_size()
    for edge in range(len(signs)):
        if signs[edge]:
            first, second = 2 * ends[2 * edge], 2 * ends[2 * edge + 1] + (signs[edge] < 0)
            for colour in range(2):
                parent[find_root(parent, first ^ colour)] = find_root(parent, second ^ colour)
            if find_root(parent, first) == find_root(parent, first ^ 1):
                return False
    for node in range(len(colours)):
        colours[node] = find_root(parent, 2 * node) > find_root(parent, 2 * node + 1)
    return True


@lean_kernel
def _is_semimetric(
    sizes: Ints,
    ends: Ints,
    is_free: Bools,
    table_of: Ints,
    table_start: Ints,
    logs: Floats,
    is_checked: Bools,
) -> bool:
    """Return whether every edge between free variables favours equal labels.

    That is E(a, a) + E(b, b) ≤ E(a, b) + E(b, a) for all labels that both its ends have, with a
    finite left side. Metrics pass, and so do semimetrics such as a truncated quadratic. Edge `e`
    joins `ends[2 * e]` and `ends[2 * e + 1]`, and `is_checked` is scratch that marks the tables
    already tested.
    """
    optimise_for_size()
    for edge in range(len(table_of)):
        row, column, table = ends[2 * edge], ends[2 * edge + 1], table_of[edge]
        if is_checked[table] or not (is_free[row] and is_free[column]):
            continue
        is_checked[table], first, width = True, table_start[table], sizes[column]
        for a in range(min(sizes[row], width)):
            for b in range(a):
                equal = logs[first + a * width + a] + logs[first + b * width + b]
                unequal = logs[first + a * width + b] + logs[first + b * width + a]
                if equal == -np.inf or equal < unequal - _ROUNDING * abs(equal):
                    return False
    return True
