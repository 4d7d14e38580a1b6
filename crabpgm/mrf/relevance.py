"""Drops the parts of a factor graph that cannot affect the marginals of some target variables.

A variable is *barren* if it is in at most one factor, and summing it out of that factor and its own
unary leaves a constant. That holds for an unobserved leaf of a Bayesian network, and removing one
can make its parents barren in turn. The test is on the numbers, so it needs no edge directions.
Once the barren variables are gone, only the connected components of the targets matter.

References:
    Shachter, "Evaluating influence diagrams", Operations Research, 1986.
"""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.model.flat import concatenated_ranges, start_offsets
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

EXACT_TOLERANCE = 1e-9
"""Sums count as constant if their logs differ by no more than this."""
ROUNDED_TOLERANCE = 1e-3
"""The same for probabilities that were rounded when they were written, at the cost of exactness."""


class Subgraph(NamedTuple):
    """A part of a factor graph, with its variables numbered anew in the same order."""

    variables: Ints
    """The number that each variable of `graph` has in the graph that it was taken from."""
    graph: FactorGraph

    @classmethod
    def whole(cls, graph: FactorGraph) -> "Subgraph":
        """Return the part that is the whole graph."""
        return cls(np.arange(graph.variable_count), graph)


class Pruned(NamedTuple):
    """What is left of a factor graph once its barren variables are summed out."""

    has_variable: Bools
    has_factor: Bools
    log_constant: float
    """The graph's own constant, plus the logs of all that was summed out."""
    barren: Ints
    """The variables that were removed, leaves first."""


class _Structure(NamedTuple):
    """The arrays of a `FactorGraph` that the kernels read."""

    state_start: Ints
    log_unary: Floats
    scope_start: Ints
    scope_variables: Ints
    table_of: Ints
    table_start: Ints
    logs: Floats
    axis_factor: Ints
    axis_stride: Ints
    incident_start: Ints
    incident_axes: Ints


class _LogSums(NamedTuple):
    """The logs of what summing a variable out leaves, kept from one pruning to the next."""

    of_unary: Floats
    """For each variable, the sum of its unary alone."""
    of_axis: Floats
    """For each axis, the result of `_constant_log_sum`, or NaN until that is needed."""
    spread: Floats
    """For each axis whose sums count as constant, how far they lie from that constant."""
    tolerance: float


class Relevance:
    """Prunes one factor graph for any number of sets of targets, testing each table only once."""

    def __init__(self, graph: FactorGraph, tolerance: float = EXACT_TOLERANCE) -> None:
        self._graph = graph
        self._structure = _Structure(
            graph.state_start, graph.log_unary, graph.scope_start, graph.scope_variables,
            graph.table_of, graph.table_start, graph.logs, graph.axis_factor, graph.axis_stride,
            *graph.incidence,
        )  # fmt: skip
        self._sums = _LogSums(
            np.logaddexp.reduceat(graph.log_unary, graph.state_start[:-1]),
            np.full(len(graph.scope_variables), np.nan),
            np.zeros(len(graph.scope_variables)),
            tolerance,
        )
        # Evidence can leave a constant table, which would hide that its variables are barren.
        high, low = (
            extreme.reduceat(graph.logs, graph.table_start[:-1])[graph.table_of]
            for extreme in (np.maximum, np.minimum)
        )
        self._is_informative = high != low
        self._log_constant = graph.log_constant + float(high[high == low].sum())

    @property
    def log_z_error(self) -> float:
        """The most by which the prunings so far can have changed log Z."""
        return float(self._sums.spread.sum())

    def prune(self, keep: Bools) -> Pruned:
        """Sum out every barren variable that is not marked in `keep`."""
        graph = self._graph
        has_variable = np.ones(graph.variable_count, np.bool_)
        has_factor = self._is_informative.copy()
        in_use = graph.scope_variables[has_factor[graph.axis_factor]]
        degree = np.bincount(in_use, minlength=graph.variable_count)
        queue = np.empty(2 * graph.variable_count, np.int64)
        count, log_sum = _remove_barren(
            self._structure, self._sums, keep, degree, has_variable, has_factor, queue
        )
        return Pruned(has_variable, has_factor, self._log_constant + log_sum, queue[:count])

    def without_barren(self, keep: Bools) -> Subgraph:
        """Return the graph less the barren variables not marked in `keep`, with the same log Z."""
        return self._subgraph(*self.prune(keep)[:3])

    def split(self, is_target: Bools) -> tuple[Subgraph, FactorGraph]:
        """Return the part of the graph that can affect the targets, and the other components.

        Neither has barren variables. Their partition functions multiply to that of the graph.
        """
        has_variable, has_factor, log_constant, _ = self.prune(is_target)
        reached, other_factors = is_target.copy(), has_factor.copy()
        _reach(self._structure, reached, other_factors, np.empty(len(reached), np.int64))
        relevant = self._subgraph(reached, has_factor & ~other_factors, log_constant)
        return relevant, self._subgraph(has_variable & ~reached, other_factors, 0.0).graph

    def _subgraph(self, has_variable: Bools, has_factor: Bools, log_constant: float) -> Subgraph:
        """Copy some variables, and some factors that are on those alone, into a new graph."""
        graph = self._graph
        if has_variable.all() and has_factor.all() and log_constant == graph.log_constant:
            return Subgraph.whole(graph)
        tables, table_of = np.unique(graph.table_of[has_factor], return_inverse=True)
        lengths = graph.table_start[tables + 1] - graph.table_start[tables]
        new_number = np.cumsum(has_variable) - 1
        part = FactorGraph(
            start_offsets(graph.sizes[has_variable]),
            graph.log_unary[np.repeat(has_variable, graph.sizes)],
            start_offsets(np.diff(graph.scope_start)[has_factor]),
            new_number[graph.scope_variables[has_factor[graph.axis_factor]]],
            table_of,
            start_offsets(lengths),
            graph.logs[concatenated_ranges(graph.table_start[tables], lengths)],
            log_constant,
        )
        return Subgraph(np.flatnonzero(has_variable), part)


@lean_kernel
def _remove_barren(
    graph: _Structure,
    sums: _LogSums,
    keep: Bools,
    degree: Ints,
    has_variable: Bools,
    has_factor: Bools,
    queue: Ints,
) -> tuple[int, float]:
    """Clear the barren variables and their factors from the two masks, from the leaves inwards.

    `degree` counts each variable's factors. Returns how many variables were removed, which `queue`
    then lists, and the log of the product of their sums. A variable is barren if it is in at most
    one factor, and summing it out leaves a constant. Those marked in `keep` stay.
    """
    head = tail = removed = 0
    total = 0.0
    for variable in range(len(keep)):
        if degree[variable] <= 1 and not keep[variable]:
            queue[tail] = variable
            tail += 1
    while head < tail:
        variable = queue[head]
        head += 1
        if not has_variable[variable]:
            continue
        # Find the variable's one remaining factor, if it has one, and sum the variable out.
        factor, log_sum = -1, sums.of_unary[variable]
        for place in range(graph.incident_start[variable], graph.incident_start[variable + 1]):
            axis = graph.incident_axes[place]
            if has_factor[graph.axis_factor[axis]]:
                if math.isnan(sums.of_axis[axis]):
                    sums.of_axis[axis] = _constant_log_sum(graph, sums, axis)
                factor, log_sum = graph.axis_factor[axis], sums.of_axis[axis]
        if log_sum == np.inf:
            continue
        has_variable[variable], queue[removed] = False, variable
        removed, total = removed + 1, total + log_sum
        if factor < 0:
            continue
        # The factor's other variables may now be barren too.
        has_factor[factor] = False
        for axis in range(graph.scope_start[factor], graph.scope_start[factor + 1]):
            other = graph.scope_variables[axis]
            degree[other] -= 1
            if degree[other] <= 1 and has_variable[other] and not keep[other]:
                queue[tail] = other
                tail += 1
    return removed, total


@lean_helper
def _constant_log_sum(graph: _Structure, sums: _LogSums, axis: int) -> float:
    """Sum a factor times one variable's unary over that variable, and return the sum's log.

    Returns infinity if the sum is zero, or depends on the states of the factor's other variables.
    `axis` picks the factor and the variable, as a position in `graph.scope_variables`.
    """
    variable, stride = graph.scope_variables[axis], graph.axis_stride[axis]
    table, unary = graph.table_of[graph.axis_factor[axis]], graph.state_start[variable]
    size, first_sum, spread = graph.state_start[variable + 1] - unary, np.nan, 0.0
    for block in range(graph.table_start[table], graph.table_start[table + 1], stride * size):
        for entry in range(block, block + stride):
            peak, total = -np.inf, 0.0
            for state in range(size):
                value = graph.logs[entry + state * stride] + graph.log_unary[unary + state]
                peak = value if value > peak else peak
            for state in range(size):
                value = graph.logs[entry + state * stride] + graph.log_unary[unary + state]
                total += math.exp(value - peak)
            log_sum = peak + math.log(total)
            first_sum = log_sum if math.isnan(first_sum) else first_sum
            gap = abs(log_sum - first_sum)
            if not gap <= sums.tolerance:
                return np.inf
            spread = gap if gap > spread else spread
    sums.spread[axis] = spread
    return first_sum


@lean_kernel
def _reach(graph: _Structure, reached: Bools, unvisited: Bools, stack: Ints) -> None:
    """Extend `reached` to every variable connected to it, clearing the factors in `unvisited`.

    Only the factors marked in `unvisited` connect variables, and `stack` is scratch.
    """
    count = 0
    for variable in range(len(reached)):
        stack[count] = variable
        count += reached[variable]
    while count:
        count -= 1
        variable = stack[count]
        for place in range(graph.incident_start[variable], graph.incident_start[variable + 1]):
            factor = graph.axis_factor[graph.incident_axes[place]]
            if unvisited[factor]:
                unvisited[factor] = False
                for axis in range(graph.scope_start[factor], graph.scope_start[factor + 1]):
                    other = graph.scope_variables[axis]
                    if not reached[other]:
                        reached[other], stack[count] = True, other
                        count += 1
