"""Simulated annealing, restarted with ever longer schedules.

Plain Gibbs draws take a zero as a penalty that a hot chain can afford. The compound moves take it
as a wall, which they get round by moving several variables at once.
"""

from dataclasses import replace

import numpy as np

from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.search.gibbs import DRAW, EJECT, HOP, NOISE, Chain, sample, start_chain
from crabpgm.mrf.search.incumbent import CALL_WORK, STEP_WORK, Incumbent, Steps
from crabpgm.mrf.search.wiring import wire
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.threads import in_parallel

_CHAINS = 2
_FIRST_SWEEPS, _FIRST_HOPPING_SWEEPS, _GROWTH = 16.0, 2.0, 1.5
_QUENCH_SWEEPS = 3
_HOT, _COLD = (0.15, 0.8), 0.1
"""As shares of a large and of a small loss from changing one variable of a local optimum."""
_WALL = 1e4
_LEADERS_SHARE = 2.5


def anneal(best: Incumbent) -> Steps:
    """The ways of moving take turns, and the one that has done best gets the most work."""
    graph, first = best.graph, best.graph.state_start[:-1]
    tops, bottoms = (ends.reduceat(graph.log_unary, first) for ends in (np.maximum, np.minimum))
    spread = float(max(best.spreads.max(initial=0.0), (tops - bottoms).max())) or 1.0
    noise = best.rng.gumbel(size=NOISE + graph.sizes.max())
    ways, wall = [_Annealer(best, best.softened(spread), noise, 0.0, DRAW)], 0.0
    if best.has_zeros.any():
        wall, floors = _WALL * spread, np.repeat(best.floors, np.diff(graph.table_start))
        graph = replace(graph, logs=np.maximum(graph.logs - floors, -wall))
        ways.append(_Annealer(best, graph, noise, wall, EJECT))
    ways.append(_Annealer(best, graph, noise, wall, HOP))
    while True:
        way = min(ways, key=lambda way: way.used)
        share = _LEADERS_SHARE if way is max(ways, key=lambda way: way.score) else 1.0
        for work in way.restart():
            way.used += work / share
            yield work


class _Annealer:
    def __init__(
        self, best: Incumbent, graph: FactorGraph, noise: Floats, wall: float, move: int
    ) -> None:
        self.best, self.wiring = best, wire(graph)
        self.noise, self.wall, self.move = noise, wall, move
        self.sweeps = _FIRST_HOPPING_SWEEPS if move == HOP else _FIRST_SWEEPS
        self.used, self.score = 0.0, -np.inf
        self.losses: Floats | None = None

    def restart(self) -> Steps:
        """The first run only climbs from the best state, to learn the model's temperatures."""
        best, hot, cold = self.best, 0.0, 0.0
        starts = [best.states]
        if self.losses is not None:
            sizes = best.graph.sizes
            starts = [starts[0] if self.wall else best.rng.integers(sizes) for _ in range(_CHAINS)]
            cold, hot = self.losses * (_COLD, np.exp(best.rng.uniform(*np.log(_HOT))))
            self.sweeps *= _GROWTH
        chains = []
        for states in starts:
            chain, work = start_chain(self.wiring, states)
            chains.append(chain)
            yield work
        yield from self._cool(chains, hot, cold)
        for number, chain in enumerate(chains):
            states = chain.best if chain.gains[1] > chain.gains[0] else chain.states
            score = best.propose(states, "annealing", number)
            if hot and not np.array_equal(states, starts[number]):
                self.score = max(self.score, score)
            yield best.pass_work
        if self.losses is None:
            self.losses = self._losses(chains[0])

    def _losses(self, chain: Chain) -> Floats:
        """A small and a large one among each variable's least loss from a change, walls aside."""
        graph = self.best.graph
        first = graph.state_start[:-1]
        losses = np.repeat(chain.fields[first + chain.states], graph.sizes) - chain.fields
        if self.wall:
            losses = np.abs(losses - self.wall * np.rint(losses / self.wall))
        losses[losses <= 1e-9 * max(np.abs(chain.fields).max(), self.wall)] = np.inf
        least = np.minimum.reduceat(losses, first)
        return np.quantile(least[least < np.inf] if least.min() < np.inf else 1.0, (0.1, 0.9))

    def _cool(self, chains: list[Chain], hot: float, cold: float) -> Steps:
        """A geometric schedule and a quench. It hurries where it would not end by the deadline."""
        best, count = self.best, self.best.graph.variable_count
        visits, quench_left = int(self.sweeps * count), _QUENCH_SWEEPS * count
        done, share, step, works = 0, 0.0, 64, np.empty(len(chains))
        began_s, allowed_s = now_s(), 0.85 * best.budget.left_s + 1e-9

        def run(part: int, parts: int, seeds: Ints, *span: float) -> None:
            for at in range(part, len(chains), parts):
                own = self.wiring, chains[at], self.noise, self.wall, self.move, seeds[at]
                works[at] = sample(*own, done, done + step, *span)

        while quench_left > 0:
            if share < 1.0 and hot:
                step = min(step, int((1.0 - share) * visits) + 1)
                span = [hot * (cold / hot) ** at for at in (share, share + step / visits)]
            else:
                step = min(step, quench_left)
                span, quench_left = [0.0, 0.0], quench_left - step
            in_parallel(run, best.rng.integers(2**62, size=len(chains)), *span, most=len(chains))
            share = max(share + step / visits, (now_s() - began_s) / allowed_s)
            done, step = done + step, max(1, int(step * min(8.0, STEP_WORK / works.max())))
            yield works.max() + 3 * CALL_WORK
