"""Large neighbourhood search and fusion moves, each solved exactly by variable elimination.

A move frees connected *cells* of variables, and allows each of them some states. The borders of the
cells stay fixed, so the cells are independent and one elimination solves them all. Each kind of
move adapts its cell size to the largest that elimination can afford.

References:
    Ouali et al., "Iterative decomposition guided variable neighborhood search for graphical model
    energy minimization", UAI 2017.
    Lempitsky, Rother, Roth and Blake, "Fusion moves for Markov random field optimization",
    IEEE TPAMI 2010.
"""

import itertools
from collections.abc import Generator

import numpy as np

from crabpgm.mrf.conditioning import condition
from crabpgm.mrf.exact.buckets import build_buckets
from crabpgm.mrf.exact.junction_tree import JunctionTree
from crabpgm.mrf.exact.ordering import min_fill
from crabpgm.mrf.map_search.annealing import start_chain
from crabpgm.mrf.map_search.factor_arrays import FactorArrays, factor_arrays
from crabpgm.mrf.map_search.incumbent import CALL_WORK, Incumbent, Steps, best_states
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel
from crabpgm.support.jit.hints import optimise_for_size

_LEAST_ENTRIES, _ENTRIES_PER_VARIABLE, _LEVELS = 3e5, 100, 6
_FAILURES_PER_LEVEL = 12
_MOST_FREE = 20_000
_FIRST_CELL = 30.0
_MOST_ORDERING_WORK = 2e7
_POLISH_FAILURES = 2


def search_neighbourhoods(best: Incumbent) -> Steps:
    """Improve the incumbent by neighbourhood moves, and by fusing it with each proposal."""
    moves, failures = _NeighbourhoodMoves(best), 0
    kinds = itertools.cycle(moves.kinds)
    while best.affords(moves.overhead):
        before = best.score
        if best.proposals:
            # Take the oldest proposal to a local optimum, and then fuse it with the incumbent.
            other = best.proposals.pop(next(iter(best.proposals)))
            kept, score, misses = best.states, best.relaxed.score(other), 0
            while misses < _POLISH_FAILURES and not best.proposals:
                other = yield from moves.move(next(kinds), other, 0)
                score, last = best.offer(other, "neighbourhoods"), score
                misses += score <= last
            if (other != kept).any() and best.affords(moves.overhead):
                best.offer((yield from moves.fuse(kept, other)), "neighbourhoods")
        # Each level costs twice as much as the one below, and comes half as often.
        turn = failures // _FAILURES_PER_LEVEL + 1
        level = min((turn & -turn).bit_length() - 1, _LEVELS)
        best.offer((yield from moves.move(next(kinds), best.states, level)), "neighbourhoods")
        failures = 0 if best.score > before else failures + 1


class _NeighbourhoodMoves:
    """The kinds of neighbourhood move on one model, each with its current cell size."""

    def __init__(self, best: Incumbent) -> None:
        self.best, self.arrays = best, factor_arrays(best.relaxed)
        self.overhead = 8 * best.pass_work + 2.0 * len(best.graph.log_unary)
        """The work of cutting a neighbourhood out of the model, however small it is."""
        self.kinds = ["all"] + ["likely", "expansion"] * bool(best.graph.sizes.max() > 5)
        self.cell_size = dict.fromkeys(self.kinds, _FIRST_CELL) | {"fusion": 10 * _FIRST_CELL}

    def move(self, kind: str, states: Ints, level: int) -> Generator[float, None, Ints]:
        """Return the best joint state in a random neighbourhood of `states`.

        A freed variable may take any state if `kind` is "all", its two next best states if
        "likely", or one state common to all variables if "expansion". A higher `level` frees more.
        """
        graph, rng = self.best.graph, self.best.rng
        first, allowed = graph.state_start[:-1], np.full(len(graph.log_unary), kind == "all")
        if kind == "expansion":
            allowed[first + rng.integers(graph.sizes.max()) % graph.sizes] = True
        elif kind == "likely":
            chain, work = start_chain(self.arrays, states)
            scores = chain.fields
            yield work + 10.0 * len(scores)
            others = states
            for _ in range(2):
                scores[first + others] = -np.inf
                others = best_states(graph, scores)
                allowed[first + others] = True
        return (yield from self._solve_neighbourhood(kind, states, allowed, level))

    def fuse(self, states: Ints, other: Ints) -> Generator[float, None, Ints]:
        """Make a fusion move, in which each variable keeps its state in `states` or in `other`.

        Each connected region where the two differ first takes its better side as a whole.
        Elimination then mixes the sides within cells.
        """
        graph = self.best.relaxed
        first, count = graph.state_start[:-1], graph.variable_count
        regions = self._draw_cells(1 + (states != other), count, count, np.inf)
        gains = np.zeros(count + 1)
        of_factor = np.maximum.reduceat(regions[graph.scope_variables], graph.scope_start[:-1])
        for sign, side in ((-1, states), (1, other)):
            logs = graph.logs[start_chain(self.arrays, side)[0].entries]
            gains += sign * np.bincount(of_factor, logs, count + 1)
            gains += sign * np.bincount(regions, graph.log_unary[first + side], count + 1)
        allowed = np.zeros(len(graph.log_unary), np.bool_)
        allowed[first + other] = allowed[first + states] = True
        states = np.where(gains[regions] > 0, other, states)
        yield 6 * self.best.pass_work + 4.0 * graph.sizes[graph.scope_variables].sum()
        return (yield from self._solve_neighbourhood("fusion", states, allowed, 2))

    def _draw_cells(self, choices: Ints, size: int, most_free: int, most_entries: float) -> Ints:
        """Return each variable's cell number, or 0, for random connected cells that do not touch.

        A cell is a set of up to `size` variables to re-optimise. `choices` is the number of states
        that each variable is allowed. Growth stops at `most_free` variables in all, or when their
        tables near `most_entries` entries.
        """
        count, rng = len(choices), self.best.rng
        cells, frontier = np.zeros((2, count), np.int64)
        draws = rng.permutation(count), rng.random(count)
        _grow_cells(
            self.arrays, choices.copy(), *draws, size, most_free, most_entries, frontier, cells
        )
        return cells

    def _solve_neighbourhood(
        self, kind: str, states: Ints, allowed: Bools, level: int
    ) -> Generator[float, None, Ints]:
        """Return the best joint state that differs from `states` only within random cells.

        A freed variable takes one of its `allowed` states. Each `level` doubles the table entries
        that the elimination may have. A cell is a connected set of freed variables, whose size is
        tuned for each `kind` of move. The generator yields its work as it goes.
        """
        best, graph = self.best, self.best.graph
        count, held = graph.variable_count, graph.state_start[:-1] + states
        allowed[held] = True
        choices = np.add.reduceat(allowed, graph.state_start[:-1], dtype=np.int64)
        most_entries: float = min(
            (_LEAST_ENTRIES + _ENTRIES_PER_VARIABLE * min(count, _MOST_FREE)) * 2**level,
            best.budget.memory_bytes / 32,
        )
        # From a possible state, the zeros prune the neighbourhood. From another, they may empty it.
        if graph is not best.relaxed and graph.score(states) == -np.inf:
            graph = best.relaxed
        # Shrink the cells until min-fill finds an order that fits.
        while True:
            if not best.affords(self.overhead):
                return states
            size = self.cell_size[kind] * 1.1**level
            free = self._draw_cells(choices, int(size), _MOST_FREE, most_entries) > 0
            mask = allowed & np.repeat(free, graph.sizes)
            mask[held] = True
            part = condition(graph, mask)
            sub, left = part.graph, part.graph.variable_count
            noise = np.exp(0.1 * best.rng.standard_normal(left))
            sizes = sub.sizes.astype(float)
            order, entries, work = min_fill(sub, sizes, noise, most_entries, _MOST_ORDERING_WORK)
            yield self.overhead + 5.0 * (work + len(sub.logs))
            if len(order) == left:
                break
            self.cell_size[kind] = max(0.8 * min(self.cell_size[kind], int(free.sum())), 1.0)
            if size < 2:
                return states
        # Let the next move's cells grow if these were cheap, and solve these exactly.
        if entries < most_entries / 3:
            self.cell_size[kind] = min(1.05 * self.cell_size[kind] + 0.2, count)
        if not left or not (buckets := build_buckets(sub, order)):
            return states
        run = JunctionTree(sub, buckets, "MAP", best.budget.memory_bytes)
        run.forward(best.check_deadline)
        found = run.draw(1, None, best.check_deadline)[0]
        yield run.work + 12 * CALL_WORK
        return part.whole_states(found)


@lean_kernel
def _grow_cells(
    arrays: FactorArrays,
    choices: Ints,
    seeds: Ints,
    uniforms: Floats,
    size: int,
    most_free: int,
    most_entries: float,
    frontier: Ints,
    cells: Ints,
) -> None:
    """Grow cells from random seeds, and write the cell number of each freed variable to `cells`.

    A variable with two or more `choices` can be freed. Its `choices` is negated once it is in a
    cell or next to one, so that cells never touch. Growth stops at `size` variables in a cell,
    `most_free` in all, or when the freed tables near `most_entries`.

    `uniforms` are random numbers in [0, 1), and `frontier` is scratch space.
    """
    optimise_for_size()
    _, _, scope_start, variables, axis_factor, _, start, incident, _, _ = arrays
    freed, entries = 0, 0.0
    for seed in seeds:
        if choices[seed] < 2 or freed > most_free or entries > most_entries / 4:
            continue
        frontier[0], choices[seed], waiting, last = seed, -choices[seed], 1, freed + size
        while waiting and freed < last and entries < most_entries / 2:
            # Free a random variable of the frontier, and add its neighbours to the frontier.
            drawn = int(uniforms[freed] * waiting)
            variable, frontier[drawn] = frontier[drawn], frontier[waiting - 1]
            cells[variable], freed, waiting = seed + 1, freed + 1, waiting - 1
            for place in range(start[variable], start[variable + 1]):
                factor, table = axis_factor[incident[place]], 1.0
                for axis in range(scope_start[factor], scope_start[factor + 1]):
                    other = variables[axis]
                    table *= -choices[other] if cells[other] else 1
                    if choices[other] > 1:
                        frontier[waiting], choices[other] = other, -choices[other]
                        waiting += 1
                entries += table
