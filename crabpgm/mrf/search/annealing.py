"""Simulated annealing by Gibbs sampling, restarted with ever longer schedules.

Each state's score given its neighbours is kept up to date, so a variable that stays as it is costs
next to nothing. A draw is the best state after Gumbel noise, which takes no exponentials.
"""

import numpy as np

from crabpgm.mrf.search.incumbent import CALL_WORK, STEP_WORK, Incumbent, Steps
from crabpgm.mrf.search.wiring import Wiring, wire
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.compiled import lean_helper, lean_kernel
from crabpgm.support.threads import in_parallel

_CHAINS = 2
_NOISE = 2**15
_FIRST_SWEEPS, _GROWTH = 16, 1.5
_QUENCH_SWEEPS = 4
_HOT, _COLD = (0.15, 0.8), 0.1
"""As shares of a large and of a small loss from changing one variable of a local optimum."""


def anneal(best: Incumbent) -> Steps:
    graph, rng = best.graph, best.rng
    # A zero is a wall that the chain can still cross while it is hot.
    spread = max(best.spreads.max(initial=0.0), np.median(np.abs(graph.log_unary)), 1.0)
    wiring = wire(best.softened(2.0 * spread))
    noise = rng.gumbel(size=_NOISE + graph.sizes.max())
    chains = [_Chain(wiring, best.states, noise)]
    yield from _cool(best, chains, 0.0, 0.0, _QUENCH_SWEEPS)
    held = np.repeat(chains[0].fields[graph.state_start[:-1] + chains[0].states], graph.sizes)
    losses = held - chains[0].fields
    losses[losses <= 1e-9 * np.abs(held).max()] = np.inf
    least = np.minimum.reduceat(losses, graph.state_start[:-1])
    small, large = (
        np.quantile(least[least < np.inf], (0.1, 0.8)) if least.min() < np.inf else (1, 1)
    )
    sweeps = float(_FIRST_SWEEPS)
    while True:
        chains = [_Chain(wiring, rng.integers(graph.sizes), noise) for _ in range(_CHAINS)]
        hot = large * np.exp(rng.uniform(*np.log(_HOT)))
        yield from _cool(best, chains, hot, _COLD * small, int(sweeps))
        sweeps *= _GROWTH


def local_scores(wiring: Wiring, states: Ints) -> tuple[Floats, Ints, float]:
    """Each state's score given all other variables, each factor's present entry, and the work."""
    fields, entries = wiring.log_unary.copy(), wiring.table_at.copy()
    return fields, entries, _start(wiring, states, entries, fields)


class _Chain:
    def __init__(self, wiring: Wiring, states: Ints, noise: Floats) -> None:
        self.wiring, self.noise = wiring, noise
        self.states, self.best = states.copy(), states.copy()
        self.fields, self.entries, self.work = local_scores(wiring, states)
        self.gains = np.zeros(2)
        """Since the start: now, and at `best`."""

    def run(self, first: int, last: int, hot: float, cold: float, seed: int) -> None:
        own = self.states, self.entries, self.fields, self.best, self.gains
        self.work = _sample(self.wiring, *own, self.noise, seed, first, last, hot, cold)


def _cool(best: Incumbent, chains: list[_Chain], hot: float, cold: float, sweeps: int) -> Steps:
    """A geometric schedule and a quench. It hurries where it would not end by the deadline."""
    count = best.graph.variable_count
    visits, done, share, step = sweeps * count, 0, 0.0, min(1024, sweeps * count)
    began_s, allowed_s = now_s(), 0.9 * best.budget.left_s + 1e-9
    yield chains[0].work * len(chains)

    def run(part: int, parts: int, seeds: Ints, *span: float) -> None:
        for chain, seed in zip(chains[part::parts], seeds[part::parts], strict=True):
            chain.run(done, done + step, span[0], span[1], seed)

    quench_left = _QUENCH_SWEEPS * count
    while quench_left > 0:
        if share < 1.0 and hot:
            step = min(step, int((1.0 - share) * visits) + 1)
            span = [hot * (cold / hot) ** at for at in (share, share + step / visits)]
        else:
            step = min(step, quench_left)
            span, quench_left = [0.0, 0.0], quench_left - step
        in_parallel(run, best.rng.integers(2**62, size=len(chains)), *span, most=len(chains))
        done, work = done + step, max(chain.work for chain in chains)
        share = max(share + step / visits, (now_s() - began_s) / allowed_s)
        step = max(1, int(step * min(4.0, STEP_WORK / work)))
        yield work + 3 * CALL_WORK
    for number, chain in enumerate(chains):
        best.propose(chain.best if chain.gains[1] > chain.gains[0] else chain.states, "annealing")
        best.proposals[f"annealing {number}"] = best.proposals.pop("annealing")
    yield best.pass_work * len(chains)


@lean_kernel
def _start(wiring: Wiring, states: Ints, entries: Ints, fields: Floats) -> float:
    """Move `entries` to each factor's present one, and add the factors to the `fields`."""
    state_start, _, _, variables, slot_factor, stride, _, _, _, logs = wiring
    work = 0
    for slot in range(len(variables)):
        entries[slot_factor[slot]] += stride[slot] * states[variables[slot]]
    for slot in range(len(variables)):
        variable = variables[slot]
        entry = entries[slot_factor[slot]] - stride[slot] * states[variable]
        for state in range(state_start[variable], state_start[variable + 1]):
            fields[state] += logs[entry]
            entry, work = entry + stride[slot], work + 2
    return float(work)


@lean_kernel
def _sample(
    wiring: Wiring,
    states: Ints,
    entries: Ints,
    fields: Floats,
    best: Ints,
    gains: Floats,
    noise: Floats,
    seed: int,
    first: int,
    last: int,
    hot: float,
    cold: float,
) -> float:
    """Visit the variables in turn, from visit `first` to `last`, cooling evenly. Gives the work."""
    state_start, count = wiring.state_start, len(states)
    variable, work, temperature, cooling = first % count, 0, hot, (hot - cold) / (last - first)
    for _ in range(first, last):
        seed = seed * 6364136223846793005 + 1442695040888963407
        begin, size = state_start[variable], state_start[variable + 1] - state_start[variable]
        at, top, drawn = (seed >> 40) & (_NOISE - 1), -np.inf, 0
        for state in range(size):
            value = fields[np.uint64(begin + state)] + temperature * noise[np.uint64(at + state)]
            if value > top:
                top, drawn = value, state
        if drawn != states[variable]:
            gains[0] += fields[begin + drawn] - fields[begin + states[variable]]
            work += _change(wiring, states, entries, fields, variable, drawn)
        variable, work, temperature = variable + 1, work + 5 + size, temperature - cooling
        if variable == count:
            variable = 0
            if gains[0] > gains[1]:
                gains[1] = gains[0]
                for other in range(count):
                    best[other] = states[other]
    return float(work)


@lean_helper
def _change(
    wiring: Wiring, states: Ints, entries: Ints, fields: Floats, variable: int, state: int
) -> int:
    state_start, _, scope_start, variables, slot_factor, stride, start, incident, _, logs = wiring
    work = 20
    for place in range(start[variable], start[variable + 1]):
        own = incident[place]
        factor, shift = slot_factor[own], stride[own] * (state - states[variable])
        for slot in range(scope_start[factor], scope_start[factor + 1]):
            if slot != own:
                other, step = variables[slot], stride[slot]
                entry = entries[factor] - step * states[other]
                for field in range(state_start[other], state_start[other + 1]):
                    change = logs[np.uint64(entry + shift)] - logs[np.uint64(entry)]
                    fields[np.uint64(field)] += change
                    entry += step
                work += 12 + 2 * (state_start[other + 1] - state_start[other])
        entries[factor] += shift
    states[variable] = state
    return work
