"""`crab-plus`: rounds of fresh candidates, with max-product choosing among them.

A few plans are kept. In a round, each takes a short walk at a falling temperature, which gives
every gNB fresh beams. A gNB's candidates are then the mixtures of its beams in two of the plans,
and max-product finds the best joint choice. A closing round refines the best plan of all.
"""

import math
from collections import Counter
from collections.abc import Hashable

import numpy as np
from pydantic import Field

from crabpgm.planning.coordination import Coordinator, Step
from crabpgm.planning.graph import find_edges
from crabpgm.planning.memory_budget import Size, coordinators_that_fit, low_estimate
from crabpgm.planning.options import GraphOptions, SearchOptions
from crabpgm.planning.plan import InferenceReport, Marginal
from crabpgm.planning.planner import MethodOutput, PlanningTask, method, ranked_marginal
from crabpgm.planning.search import Search
from crabpgm.planning.walker import Walker
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.threads import thread_count

_MIX_SWEEPS, _CLOSING_SWEEPS = 3, 5
"""About what mixing, and the rest of the closing round, cost in sweeps."""

_USUAL_DEGREE = 12
"""Past this mean degree, the cost of mixing grows with it."""

_HOT_SHARE = 0.5
"""This much of the cooling goes to the first round, since a hot walk undoes what a mix gains."""

_MIX_SHARE = 0.12
"""Under a time limit, rounds are dropped if mixing would take more than this of what is left.

Where not even one mix comes within twice this share, the plans only walk.
"""

_CLOSING_HEATS = (0.0, 0.0, 0.0), (0.08, 0.03, 0.0)
"""The last sweeps of the best plan and of its scout, as shares of what a beam is worth."""

_SWEEPS_PER_PLAN, _MOST_PLANS = 250, 16
"""Under a time limit, each thread keeps another plan for each this many sweeps that fit."""


class CrabPlusOptions(SearchOptions, GraphOptions):
    candidates: int = Field(default=16, ge=2, le=32)
    plans: int | None = Field(default=None, ge=2, le=10**4)
    rounds: int | None = Field(default=None, ge=1, le=10**9)


def _precheck(network: Network, options: CrabPlusOptions) -> None:
    if options.time_limit_s is None and (size := low_estimate(network, options)):
        coordinators_that_fit(size, options.candidates, 1)


@method(CrabPlusOptions, central=True, starts=True, precheck=_precheck)
def crab_plus(task: PlanningTask, options: CrabPlusOptions) -> MethodOutput:
    search = Search(task, options)
    edges = find_edges(search.present, options)
    size = Size(len(task.scorer.network.gnb_ids), len(search.tables.links), len(edges.pairs))
    degree = 2 * len(edges.pairs) / max(len(task.scorer.network.gnb_ids), 1)
    mix_s = search.sweep_s * _MIX_SWEEPS * max(degree / _USUAL_DEGREE, 1)
    until_s = search.deadline_s(_CLOSING_SWEEPS)
    mixing = until_s is None or mix_s < 2 * _MIX_SHARE * (until_s - now_s())
    if until_s is not None and mixing:
        until_s -= mix_s
    plans, rounds = _effort(search, options, until_s)
    threads = coordinators_that_fit(size, options.candidates, min(plans, thread_count()))
    pairs = edges.pairs if mixing else edges.pairs[:0]
    coordinators = [Coordinator(search, pairs, options.candidates) for _ in range(threads)]
    population = _Population(search, options, search.walkers(plans), coordinators)
    with search.showing_progress():
        if mixing:
            done = population.evolve(rounds, mix_s * plans / threads, until_s)
        else:
            population.walk(0, 1, until_s)
            done = 0
        choice, step = population.close(mixing)
    names: dict[Hashable, str] = dict(enumerate(task.scorer.network.gnb_ids))
    traffic = sum((coordinator.traffic for coordinator in coordinators), Counter[str]())
    inference = InferenceReport(
        converged=step.result.converged,
        iterations=traffic["iterations"],
        pruned_edges=tuple((names[g], names[h]) for g, h in step.result.pruned_edges),
        edges=edges.named(task.scorer.network),
        rounds=done + 1,
        messages_sent=traffic["messages"],
        values_sent=traffic["values"],
    )
    return MethodOutput(choice, _marginals(task.scorer, step), inference)


class _Population:
    """The plans under search. What happens to one does not depend on the thread that runs it."""

    def __init__(
        self,
        search: Search,
        options: CrabPlusOptions,
        walkers: list[Walker],
        coordinators: list[Coordinator],
    ) -> None:
        self._search, self._options = search, options
        self.walkers, self._coordinators = walkers, coordinators

    def evolve(self, rounds: int, mix_s: float, until_s: float | None) -> int:
        """Walk and mix in turns, and return the rounds done. `mix_s` is a guess at a mix's time."""
        done, reached = 0, 0.0
        while done < rounds and (until_s is None or now_s() + mix_s < until_s):
            if until_s is not None and self._options.rounds is None:
                rounds = min(rounds, done + max(1, round(_MIX_SHARE * (until_s - now_s()) / mix_s)))
            goal, ends_s = max(reached, _HOT_SHARE), None
            goal += (1 - goal) / (rounds - done)
            if until_s is not None:
                walking_s = until_s - now_s() - (rounds - done) * mix_s
                ends_s = now_s() + walking_s * (goal - reached) / (1 - reached)
            self.walk(reached, goal, ends_s)
            began_s = now_s()
            self.mix(done)
            done, reached, mix_s = done + 1, goal, max(now_s() - began_s, 1e-6)
        return done

    def walk(self, begin: float, end: float, until_s: float | None) -> None:
        """Take every plan through a part of the cooling, which as a whole goes from 0 to 1."""
        sweeps = round(self._search.sweeps * end) - round(self._search.sweeps * begin)

        def one(member: int, ends_s: float | None) -> None:
            for temperature in self._search.cooling(begin, end, sweeps, ends_s):
                self.walkers[member].sweep(temperature, self._options.moves)

        self._search.in_turns(one, len(self.walkers), until_s)

    def mix(self, index: int) -> None:
        """Each plan takes what it can use from a partner, a different one from round to round."""
        plans: list[Ints] = [walker.choice for walker in self.walkers]

        def one(member: int, _: float | None) -> None:
            partner = plans[(member + 1 + index % (len(plans) - 1)) % len(plans)]
            self._coordinators[member % len(self._coordinators)].mix(self.walkers[member], partner)

        self._search.in_turns(one, len(plans), None, len(self._coordinators))

    def close(self, mixing: bool) -> tuple[Ints, Step]:
        """Polish the best plan of all and, if `mixing`, mix it with a fresh walk away from it."""
        leader, scout = self.walkers[:2]
        best = max(self.walkers, key=lambda walker: walker.best_utility).best

        def one(member: int, _: float | None) -> None:
            walker = self.walkers[member]
            walker.go_to(best)
            for heat in self._search.while_in_time(_CLOSING_HEATS[member]):
                walker.sweep(heat * self._search.beam_worth, self._options.moves)

        self._search.in_turns(one, 2, None)
        best = self._search.best_of([leader.choice, best])
        leader.go_to(best)
        partner = scout.choice if mixing and not self._search.is_over() else best
        step = self._coordinators[0].mix(leader, partner)
        return self._search.best_of([leader.choice, best]), step


def _effort(search: Search, options: CrabPlusOptions, until_s: float | None) -> tuple[int, int]:
    """How many plans to keep, and for how many rounds."""
    plans, sweeps = options.plans or 2 * search.smallness, float(search.sweeps)
    if until_s is not None:
        threads, fit = search.threads(), max(until_s - now_s(), 0.0) / search.sweep_s
        turns = max(1, round(math.sqrt(fit / _SWEEPS_PER_PLAN)))
        plans = options.plans or min(max(threads * turns, 2), max(_MOST_PLANS, threads))
        sweeps = fit / math.ceil(plans / threads)
    return plans, options.rounds or max(1, min(round(math.sqrt(sweeps / 3)), int(sweeps / 16)))


def _marginals(scorer: Scorer, step: Step) -> dict[str, Marginal]:
    """The closing round's max-marginals."""
    probabilities = np.asarray(step.result.marginal_array)
    return {
        name: ranked_marginal(
            scorer.codebook, probabilities[gnb, : step.counts[gnb]], step.candidates[gnb]
        )
        for gnb, name in enumerate(scorer.network.gnb_ids)
    }
