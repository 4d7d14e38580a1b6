"""Simulated annealing for MAP, with Gibbs updates, ejection chains and basin hopping.

The chains restart with ever longer cooling schedules. Plain Gibbs updates treat a zero as a mild
penalty that a hot chain can afford. The two compound moves treat it as a big-M penalty, and get
round it by changing several variables at once.

Each state's score given its neighbours, its *local field*, is kept up to date, so a variable that
stays as it is costs next to nothing. A Gibbs update takes the best state after adding Gumbel noise,
and so needs no exponentials.

References:
    Geman and Geman, "Stochastic relaxation, Gibbs distributions, and the Bayesian restoration of
    images", IEEE TPAMI 1984.
    Glover, "Ejection chains, reference structures and alternating path methods for traveling
    salesman problems", Discrete Applied Mathematics 1996.
    Wales and Doye, "Global optimization by basin-hopping and the lowest energy structures of
    Lennard-Jones clusters containing up to 110 atoms", Journal of Physical Chemistry A 1997.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.map_search.factor_arrays import FactorArrays, factor_arrays
from crabpgm.mrf.map_search.incumbent import CALL_WORK, STEP_WORK, Incumbent, Steps
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.jit.decorators import lean_helper, lean_kernel
from crabpgm.support.jit.hints import optimise_for_size
from crabpgm.support.threads import in_parallel

_CHAINS = 2
_FIRST_PASSES, _FIRST_HOPPING_PASSES, _GROWTH = 16.0, 2.0, 1.5
_QUENCH_PASSES = 3
_HOT, _COLD = (0.15, 0.8), 0.1
"""The first and last temperatures, as shares of a large and a small one-variable loss."""
_BIG_M = 1e4
_LEADERS_SHARE = 2.5
_NOISE_LENGTH, _ACCEPTANCE_OFFSET = 2**15, 2**12 + 3
GIBBS, EJECTION, BASIN_HOP = range(3)
_LONGEST_EJECTION = 12
_MOST_WORK = 2e7
"""After this much work a kernel call makes no more compound moves, so that it ends soon."""
_EJECTION_NOISE, _EJECTION_CUTOFF = 2.0, 4.0
"""The noise on a forbidden state's gain, and the loss past which it is skipped, in temperatures."""


class GibbsChain(NamedTuple):
    """The current joint state of one Markov chain, with the sums that make updates cheap."""

    states: Ints
    fields: Floats
    """The local field of every state of every variable, laid out like `log_unary`."""
    entries: Ints
    """Where in `logs` each factor's present entry is."""
    best: Ints
    gains: Floats
    """The gain in score since the start: at the current state, and at `best`."""
    undo: Ints
    """The variables of a compound move, their states before it, and a mark on each."""


def anneal(best: Incumbent) -> Steps:
    """Run an annealer for each kind of move in turn, giving most work to the most successful."""
    graph, first = best.graph, best.graph.state_start[:-1]
    tops, bottoms = (ends.reduceat(graph.log_unary, first) for ends in (np.maximum, np.minimum))
    spread = float(max(best.spreads.max(initial=0.0), (tops - bottoms).max())) or 1.0
    noise = best.rng.gumbel(size=_NOISE_LENGTH + graph.sizes.max())
    annealers, big_m = [_Annealer(best, best.softened(spread), noise, 0.0, GIBBS)], 0.0
    if best.has_zeros.any():
        big_m, floors = _BIG_M * spread, np.repeat(best.floors, np.diff(graph.table_start))
        graph = replace(graph, logs=np.maximum(graph.logs - floors, -big_m))
        annealers.append(_Annealer(best, graph, noise, big_m, EJECTION))
    annealers.append(_Annealer(best, graph, noise, big_m, BASIN_HOP))
    while True:
        annealer = min(annealers, key=lambda annealer: annealer.weighted_work)
        share = (
            _LEADERS_SHARE
            if annealer is max(annealers, key=lambda annealer: annealer.score)
            else 1.0
        )
        for work in annealer.restart():
            annealer.weighted_work += work / share
            yield work


class _Annealer:
    """Repeated annealing runs with one kind of move, each with a longer schedule than the last."""

    def __init__(
        self, best: Incumbent, graph: FactorGraph, noise: Floats, big_m: float, move: int
    ) -> None:
        self.best, self.arrays = best, factor_arrays(graph)
        self.noise, self.big_m, self.move = noise, big_m, move
        self.passes = _FIRST_HOPPING_PASSES if move == BASIN_HOP else _FIRST_PASSES
        self.weighted_work, self.score = 0.0, -np.inf
        self.losses: Floats | None = None

    def restart(self) -> Steps:
        """Make one annealing run on each chain, and submit each one's best state to the incumbent.

        The first run is only a greedy ascent from the incumbent, to calibrate the temperatures.
        """
        best, hot, cold = self.best, 0.0, 0.0
        starts = [best.states]
        if self.losses is not None:
            sizes = best.graph.sizes
            starts = [starts[0] if self.big_m else best.rng.integers(sizes) for _ in range(_CHAINS)]
            cold, hot = self.losses * (_COLD, np.exp(best.rng.uniform(*np.log(_HOT))))
            self.passes *= _GROWTH
        chains = []
        for states in starts:
            chain, work = start_chain(self.arrays, states)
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
            self.losses = self._typical_losses(chains[0])

    def _typical_losses(self, chain: GibbsChain) -> Floats:
        """Return the 10th and 90th percentiles of the least loss from changing each variable.

        The chain is at a local optimum, and big-M penalties are left out of the losses.
        """
        graph = self.best.graph
        first = graph.state_start[:-1]
        losses = np.repeat(chain.fields[first + chain.states], graph.sizes) - chain.fields
        if self.big_m:
            losses = np.abs(losses - self.big_m * np.rint(losses / self.big_m))
        losses[losses <= 1e-9 * max(np.abs(chain.fields).max(), self.big_m)] = np.inf
        least = np.minimum.reduceat(losses, first)
        return np.quantile(least[least < np.inf] if least.min() < np.inf else 1.0, (0.1, 0.9))

    def _cool(self, chains: list[GibbsChain], hot: float, cold: float) -> Steps:
        """Cool the chains geometrically from temperature `hot` to `cold`, and then quench them.

        The schedule speeds up if it would not end by the deadline.
        """
        best, count = self.best, self.best.graph.variable_count
        visits, quench_left = int(self.passes * count), _QUENCH_PASSES * count
        done, share, step, works = 0, 0.0, 64, np.empty(len(chains))
        began_s, allowed_s = now_s(), 0.85 * best.budget.left_s + 1e-9

        def run(part: int, parts: int, seeds: Ints, *span: float) -> None:
            """Advance thread `part`'s chains by `step` updates, cooling over the range `span`."""
            for at in range(part, len(chains), parts):
                own = self.arrays, chains[at], self.noise, self.big_m, self.move, seeds[at]
                works[at] = _gibbs_steps(*own, done, done + step, *span)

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


def start_chain(arrays: FactorArrays, states: Ints) -> tuple[GibbsChain, float]:
    """Return a chain at a joint state, with its local fields computed, and the work that took."""
    fields, entries = arrays.log_unary.copy(), arrays.table_at.copy()
    undo = np.zeros((3, len(states)), np.int64)
    chain = GibbsChain(states.copy(), fields, entries, states.copy(), np.zeros(2), undo)
    return chain, _fill_fields(arrays, states, entries, fields)


@lean_kernel
def _fill_fields(arrays: FactorArrays, states: Ints, entries: Ints, fields: Floats) -> float:
    """Point `entries` at each factor's current entry, and add the factors to the local `fields`.

    A variable's local field is the log score of each of its states, given its neighbours' `states`.
    Returns the work done.
    """
    optimise_for_size()
    state_start, _, _, variables, axis_factor, stride, _, _, _, logs = arrays
    work = 0
    for axis in range(len(variables)):
        entries[axis_factor[axis]] += stride[axis] * states[variables[axis]]
    for axis in range(len(variables)):
        variable = variables[axis]
        entry = entries[axis_factor[axis]] - stride[axis] * states[variable]
        for state in range(state_start[variable], state_start[variable + 1]):
            fields[state] += logs[entry]
            entry, work = entry + stride[axis], work + 2
    return float(work)


@lean_kernel
def _gibbs_steps(
    arrays: FactorArrays,
    chain: GibbsChain,
    noise: Floats,
    big_m: float,
    move: int,
    seed: int,
    first: int,
    last: int,
    hot: float,
    cold: float,
) -> float:
    """Make Gibbs updates number `first` to `last`, cycling over the variables, and return the work.

    The temperature falls linearly from `hot` to `cold`. A variable that its update leaves unchanged
    tries the compound `move`, unless that is `GIBBS`. For `EJECTION`, a zero must cost `big_m`,
    which dwarfs all else. `noise` is a pool of Gumbel variates, and `seed` decides where it is
    read.
    """
    optimise_for_size()
    states, fields, _, best, gains, _ = chain
    state_start, count = arrays.state_start, len(states)
    variable, work, temperature, cooling = first % count, 0, hot, (hot - cold) / (last - first)
    for _ in range(first, last):
        # A linear congruential generator picks a window of the precomputed Gumbel noise.
        seed = seed * 6364136223846793005 + 1442695040888963407
        begin, size = state_start[variable], state_start[variable + 1] - state_start[variable]
        at, top, drawn = (seed >> 40) & (_NOISE_LENGTH - 1), -np.inf, 0
        for state in range(size):
            value = fields[np.uint64(begin + state)] + temperature * noise[np.uint64(at + state)]
            if value > top:
                top, drawn = value, state
        if drawn != states[variable]:
            work += _set_state(arrays, chain, variable, drawn)
        elif move == BASIN_HOP and work < _MOST_WORK:
            work += _basin_hop(
                arrays, chain, noise, (seed >> 24) & (_NOISE_LENGTH - 1), temperature, variable
            )
        elif move == EJECTION and work < _MOST_WORK:
            at = (seed >> 24) & (_NOISE_LENGTH - 1)
            work += _ejection_chain(arrays, chain, noise, at, big_m, temperature, variable)
        variable, work, temperature = variable + 1, work + 5 + size, temperature - cooling
        # After each full pass, remember the state if it is the chain's best.
        if variable == count:
            variable = 0
            if gains[0] > gains[1]:
                gains[1] = gains[0]
                for other in range(count):
                    best[other] = states[other]
    return float(work)


@lean_helper
def _ejection_chain(
    arrays: FactorArrays,
    chain: GibbsChain,
    noise: Floats,
    at: int,
    big_m: float,
    temperature: float,
    variable: int,
) -> int:
    """Force a variable into a forbidden state, and repair each zero met by changing another one.

    No variable changes twice. The Metropolis rule then keeps or undoes the whole chain of changes.
    `at` is where to read `noise`. Returns the work done.
    """
    optimise_for_size()
    state_start, _, scope_start, variables, axis_factor, stride, start, incident, _, logs = arrays
    states, fields, entries, _, gains, undo = chain
    begin, size = state_start[variable], state_start[variable + 1] - state_start[variable]
    top, chosen, work = -np.inf, -1, 10 + 4 * size
    # Choose a forbidden state that meets few zeros, and would be promising without them.
    for state in range(size):
        gain = fields[begin + state] - fields[begin + states[variable]]
        zeros, gumbel = np.rint(-gain / big_m), noise[at + state]
        promise = (
            gain
            + zeros * big_m
            + temperature * (_EJECTION_NOISE * gumbel - zeros + _EJECTION_CUTOFF)
        )
        if zeros > 0 and promise > 0 and gumbel - zeros > top:
            top, chosen = gumbel - zeros, state
    before, length, repaired = gains[0], 0, 0
    while chosen >= 0 and length < _LONGEST_EJECTION:
        undo[0, length], undo[1, length], length = variable, states[variable], length + 1
        work += _set_state(arrays, chain, variable, chosen)
        top, chosen, violated = -np.inf, -1, -1
        # Find a factor that is now at a zero, beside a variable that has changed.
        while violated < 0 and repaired < length and gains[0] < before - big_m / 2:
            for place in range(start[undo[0, repaired]], start[undo[0, repaired] + 1]):
                if logs[entries[axis_factor[incident[place]]]] < -big_m / 2:
                    violated = axis_factor[incident[place]]
                work += 3
            repaired += violated < 0
        # Choose the best change of an unchanged variable that repairs that factor.
        for axis in range(scope_start[max(violated, 0)], scope_start[violated + 1]):
            other, moved = variables[axis], False
            for earlier in range(length):
                moved |= undo[0, earlier] == other
            begin, held, at = state_start[other], states[other], (at + 97) & (_NOISE_LENGTH - 1)
            for state in range(0 if moved else state_start[other + 1] - begin):
                value = (
                    fields[begin + state] - fields[begin + held] + temperature * noise[at + state]
                )
                if (
                    value > top
                    and logs[entries[violated] + stride[axis] * (state - held)] > -big_m / 2
                ):
                    top, chosen, variable = value, state, other
                work += 3
    return int(work) + _accept_or_undo(
        arrays, chain, length, before, temperature, noise[at ^ _ACCEPTANCE_OFFSET]
    )


@lean_helper
def _basin_hop(
    arrays: FactorArrays,
    chain: GibbsChain,
    noise: Floats,
    at: int,
    temperature: float,
    variable: int,
) -> int:
    """Force a variable into a random state, and let the change spread by greedy updates.

    Each neighbour of a changed variable takes its best state, and changes at most once. The
    Metropolis rule then keeps or undoes the whole move. Returns the work done. `at` is where to
    read `noise`, a pool of Gumbel variates.
    """
    optimise_for_size()
    state_start, _, scope_start, variables, axis_factor, _, start, incident, _, _ = arrays
    states, fields, _, _, gains, undo = chain
    size, before = state_start[variable + 1] - state_start[variable], gains[0]
    undo[0, 0], undo[1, 0], undo[2, variable], length, done = variable, states[variable], 1, 1, 0
    work = _set_state(arrays, chain, variable, (states[variable] + 1 + at % (size - 1)) % size)
    # The undo log doubles as the queue of changed variables whose neighbours are to be updated.
    while done < length:
        for place in range(start[undo[0, done]], start[undo[0, done] + 1]):
            factor = axis_factor[incident[place]]
            for axis in range(scope_start[factor], scope_start[factor + 1]):
                other = variables[axis]
                if undo[2, other]:
                    continue
                begin, chosen = state_start[other], states[other]
                top = fields[begin + chosen] + 1e-3 * temperature + 1e-9
                for state in range(state_start[other + 1] - begin):
                    if fields[np.uint64(begin + state)] > top:
                        top, chosen = fields[begin + state], state
                work += 8 + state_start[other + 1] - begin
                if chosen != states[other]:
                    undo[0, length], undo[1, length], undo[2, other] = other, states[other], 1
                    work, length = work + _set_state(arrays, chain, other, chosen), length + 1
        done += 1
    for done in range(length):
        undo[2, undo[0, done]] = 0
    return work + _accept_or_undo(
        arrays, chain, length, before, temperature, noise[at ^ _ACCEPTANCE_OFFSET]
    )


@lean_helper
def _accept_or_undo(
    arrays: FactorArrays,
    chain: GibbsChain,
    length: int,
    before: float,
    temperature: float,
    gumbel: float,
) -> int:
    """Keep or undo the `length` changes of a compound move by the Metropolis rule; return the work.

    `before` is the chain's gain before the move, and `gumbel` a standard Gumbel variate.
    """
    optimise_for_size()
    gains, undo, work = chain.gains, chain.undo, 0
    if gains[0] - before < -temperature * np.exp(-gumbel):
        for earlier in range(length - 1, -1, -1):
            work += _set_state(arrays, chain, undo[0, earlier], undo[1, earlier])
        gains[0] = before
    return work


@lean_helper
def _set_state(arrays: FactorArrays, chain: GibbsChain, variable: int, state: int) -> int:
    """Set one variable's state, update its neighbours' local fields, and return the work done."""
    optimise_for_size()
    state_start, _, scope_start, variables, axis_factor, stride, start, incident, _, logs = arrays
    states, fields, entries, _, gains, _ = chain
    begin, work = state_start[variable], 20
    gains[0] += fields[begin + state] - fields[begin + states[variable]]
    for place in range(start[variable], start[variable + 1]):
        own = incident[place]
        factor, offset = axis_factor[own], stride[own] * (state - states[variable])
        for axis in range(scope_start[factor], scope_start[factor + 1]):
            if axis != own:
                other, step = variables[axis], stride[axis]
                entry = entries[factor] - step * states[other]
                for field in range(state_start[other], state_start[other + 1]):
                    change = logs[np.uint64(entry + offset)] - logs[np.uint64(entry)]
                    fields[np.uint64(field)] += change
                    entry += step
                work += 12 + 2 * (state_start[other + 1] - state_start[other])
        entries[factor] += offset
    states[variable] = state
    return work
