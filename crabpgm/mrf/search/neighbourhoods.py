"""Large neighbourhood search: allow some variables some states, and eliminate them exactly.

A move frees connected cells of variables, whose borders stay as they are, so that the cells are
solved at once but apart. Each kind of move keeps its cells as large as elimination can afford.

References:
    Ouali et al., "Iterative decomposition guided variable neighborhood search".
    Lempitsky, Rother, Roth and Blake, "Fusion moves for Markov random field optimization".
"""

import itertools
from collections.abc import Generator

import numpy as np

from crabpgm.mrf.conditioning import condition
from crabpgm.mrf.exact.buckets import plan_buckets
from crabpgm.mrf.exact.junction_tree import JunctionTree
from crabpgm.mrf.exact.ordering import min_fill
from crabpgm.mrf.search.gibbs import start_chain
from crabpgm.mrf.search.incumbent import CALL_WORK, Incumbent, Steps, best_states
from crabpgm.mrf.search.wiring import Wiring, wire
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel

_LEAST_ENTRIES, _ENTRIES_PER_VARIABLE, _LEVELS = 3e5, 100, 6
_FAILURES_PER_LEVEL = 12
_MOST_FREE = 20_000
_FIRST_CELL = 30.0
_MOST_ORDERING_WORK = 2e7
_POLISH_FAILURES = 2


def improve(best: Incumbent) -> Steps:
    """Polish each proposal and fuse it with the best state. Between those, move from the best."""
    moves, failures = _Moves(best), 0
    kinds = itertools.cycle(moves.kinds)
    while best.affords(moves.overhead):
        before = best.score
        if best.proposals:
            other = best.proposals.pop(next(iter(best.proposals)))
            kept, score, misses = best.states, best.relaxed.score(other), 0
            while misses < _POLISH_FAILURES and not best.proposals:
                other = yield from moves.make(next(kinds), other, 0)
                score, last = best.offer(other, "neighbourhoods"), score
                misses += score <= last
            if (other != kept).any() and best.affords(moves.overhead):
                best.offer((yield from moves.fuse(kept, other)), "neighbourhoods")
        # Each level costs twice as much as the one below, and comes half as often.
        turn = failures // _FAILURES_PER_LEVEL + 1
        level = min((turn & -turn).bit_length() - 1, _LEVELS)
        best.offer((yield from moves.make(next(kinds), best.states, level)), "neighbourhoods")
        failures = 0 if best.score > before else failures + 1


class _Moves:
    def __init__(self, best: Incumbent) -> None:
        self.best, self.wiring = best, wire(best.relaxed)
        self.overhead = 8 * best.pass_work + 2.0 * len(best.graph.log_unary)
        """Of cutting a neighbourhood out of the model, however small it is."""
        self.kinds = ["all"] + ["likely", "expansion"] * bool(best.graph.sizes.max() > 5)
        self.cell = dict.fromkeys(self.kinds, _FIRST_CELL) | {"fusion": 10 * _FIRST_CELL}

    def make(self, kind: str, states: Ints, level: int) -> Generator[float, None, Ints]:
        """Allow all states, the two that each variable likes next best, or one common state."""
        graph, rng = self.best.graph, self.best.rng
        first, allowed = graph.state_start[:-1], np.full(len(graph.log_unary), kind == "all")
        if kind == "expansion":
            allowed[first + rng.integers(graph.sizes.max()) % graph.sizes] = True
        elif kind == "likely":
            chain, work = start_chain(self.wiring, states)
            scores = chain.fields
            yield work + 10.0 * len(scores)
            others = states
            for _ in range(2):
                scores[first + others] = -np.inf
                others = best_states(graph, scores)
                allowed[first + others] = True
        return (yield from self._solve(kind, states, allowed, level))

    def fuse(self, states: Ints, other: Ints) -> Generator[float, None, Ints]:
        """Take the better side of each connected region where two states differ, then mix."""
        graph = self.best.relaxed
        first, count = graph.state_start[:-1], graph.variable_count
        regions = self._cells(1 + (states != other), count, count, np.inf)
        gains = np.zeros(count + 1)
        of_factor = np.maximum.reduceat(regions[graph.scope_variables], graph.scope_start[:-1])
        for sign, side in ((-1, states), (1, other)):
            logs = graph.logs[start_chain(self.wiring, side)[0].entries]
            gains += sign * np.bincount(of_factor, logs, count + 1)
            gains += sign * np.bincount(regions, graph.log_unary[first + side], count + 1)
        allowed = np.zeros(len(graph.log_unary), np.bool_)
        allowed[first + other] = allowed[first + states] = True
        states = np.where(gains[regions] > 0, other, states)
        yield 6 * self.best.pass_work + 4.0 * graph.sizes[graph.scope_variables].sum()
        return (yield from self._solve("fusion", states, allowed, 2))

    def _cells(self, choices: Ints, size: int, most_free: int, most: float) -> Ints:
        """Each variable's cell, counting from 1, or 0 if it is in none."""
        count, rng = len(choices), self.best.rng
        cells, frontier = np.zeros((2, count), np.int64)
        draws = rng.permutation(count), rng.random(count)
        _grow(self.wiring, choices.copy(), *draws, size, most_free, most, frontier, cells)
        return cells

    def _solve(
        self, kind: str, states: Ints, allowed: Bools, level: int
    ) -> Generator[float, None, Ints]:
        best, graph = self.best, self.best.graph
        count, held = graph.variable_count, graph.state_start[:-1] + states
        allowed[held] = True
        choices = np.add.reduceat(allowed, graph.state_start[:-1], dtype=np.int64)
        most: float = min(
            (_LEAST_ENTRIES + _ENTRIES_PER_VARIABLE * min(count, _MOST_FREE)) * 2**level,
            best.budget.memory_bytes / 32,
        )
        # From a possible state, the zeros prune the neighbourhood. From another, they may empty it.
        if graph is not best.relaxed and graph.score(states) == -np.inf:
            graph = best.relaxed
        while True:
            if not best.affords(self.overhead):
                return states
            size = self.cell[kind] * 1.1**level
            free = self._cells(choices, int(size), _MOST_FREE, most) > 0
            mask = allowed & np.repeat(free, graph.sizes)
            mask[held] = True
            part = condition(graph, mask)
            sub, left = part.graph, part.graph.variable_count
            noise = np.exp(0.1 * best.rng.standard_normal(left))
            sizes = sub.sizes.astype(float)
            order, entries, work = min_fill(sub, sizes, noise, most, _MOST_ORDERING_WORK)
            yield self.overhead + 5.0 * (work + len(sub.logs))
            if len(order) == left:
                break
            self.cell[kind] = max(0.8 * min(self.cell[kind], int(free.sum())), 1.0)
            if size < 2:
                return states
        if entries < most / 3:
            self.cell[kind] = min(1.05 * self.cell[kind] + 0.2, count)
        if not left or not (buckets := plan_buckets(sub, order)):
            return states
        run = JunctionTree(sub, buckets, "MAP", best.budget.memory_bytes)
        run.forward(best.watch)
        found = run.draw(1, None, best.watch)[0]
        yield run.work + 12 * CALL_WORK
        return part.whole_states(found)


@lean_kernel
def _grow(
    wiring: Wiring,
    choices: Ints,
    seeds: Ints,
    uniforms: Floats,
    size: int,
    most_free: int,
    most: float,
    frontier: Ints,
    cells: Ints,
) -> None:
    """Grow cells at random among the variables that have a choice, while their tables are small.

    A variable is used up, by negating its `choices`, once it is in a cell or next to one.
    """
    _, _, scope_start, variables, axis_factor, _, start, incident, _, _ = wiring
    freed, entries = 0, 0.0
    for seed in seeds:
        if choices[seed] < 2 or freed > most_free or entries > most / 4:
            continue
        frontier[0], choices[seed], waiting, last = seed, -choices[seed], 1, freed + size
        while waiting and freed < last and entries < most / 2:
            drawn = int(uniforms[freed] * waiting)
            variable, frontier[drawn] = frontier[drawn], frontier[waiting - 1]
            cells[variable], freed, waiting = seed + 1, freed + 1, waiting - 1
            for place in range(start[variable], start[variable + 1]):
                factor, table = axis_factor[incident[place]], 1.0
                for slot in range(scope_start[factor], scope_start[factor + 1]):
                    other = variables[slot]
                    table *= -choices[other] if cells[other] else 1
                    if choices[other] > 1:
                        frontier[waiting], choices[other] = other, -choices[other]
                        waiting += 1
                entries += table
