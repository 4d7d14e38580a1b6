"""The method `crab-plus` alternates simulated annealing with fusion moves solved by max-product.

It keeps a small population of plans, each a Metropolis chain. In a round, every chain anneals for a
few passes, and is then fused with another chain's plan. A closing round refines the best plan.
"""

import math
from collections import Counter
from collections.abc import Hashable

import numpy as np
from pydantic import Field

from crabpgm.planning.graph import find_edges
from crabpgm.planning.memory_budget import ProblemSize, fusers_that_fit, low_estimate
from crabpgm.planning.options import GraphOptions
from crabpgm.planning.plan import InferenceReport, Marginal
from crabpgm.planning.planner import MethodOutput, PlanningTask, method, ranked_marginal
from crabpgm.planning.search.annealing import AnnealingOptions, AnnealingRun
from crabpgm.planning.search.fusion import Fuser, FusionResult
from crabpgm.planning.search.metropolis import MetropolisChain
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.threads import thread_count

_FUSION_PASSES, _CLOSING_PASSES = 3, 5
"""A fusion move, and the rest of the closing round, each cost about this many passes."""

_USUAL_DEGREE = 12
"""Above this mean degree of the interaction graph, the cost of a fusion move grows with the degree.
"""

_HOT_SHARE = 0.5
"""The first round gets this share of the cooling, since hot annealing would undo a fusion's gains.
"""

_FUSION_SHARE = 0.12
"""Under a time limit, fusion moves may take up to this share of the remaining time.

If even one fusion move would take over twice this share, the method runs only simulated annealing.
"""

_CLOSING_TEMPERATURES = (0.0, 0.0, 0.0), (0.08, 0.03, 0.0)
"""The best plan and its perturbed copy make their last passes at these relative temperatures."""

_PASSES_PER_PLAN, _MOST_PLANS = 250, 16
"""Under a time limit, each thread keeps about the square root of (passes that fit / this) plans."""


class CrabPlusOptions(AnnealingOptions, GraphOptions):
    candidates: int = Field(default=16, ge=2, le=32)
    plans: int | None = Field(default=None, ge=2, le=10**4)
    rounds: int | None = Field(default=None, ge=1, le=10**9)


def _precheck(network: Network, options: CrabPlusOptions) -> None:
    """Raise `TooLargeError` early if not even one thread has the memory for a fusion move."""
    if options.time_limit_s is None and (size := low_estimate(network, options)):
        fusers_that_fit(size, options.candidates, 1)


@method(
    CrabPlusOptions, central=True, starts=True, precheck=_precheck, plans_for=("utility_weight",)
)
def crab_plus(task: PlanningTask, options: CrabPlusOptions) -> MethodOutput:
    """Anneal and fuse a population of plans, and return the best with its max-marginals."""
    search = AnnealingRun(task, options)
    edges = find_edges(search.present, options)
    size = ProblemSize(len(task.scorer.network.gnb_ids), len(search.tables.links), len(edges.pairs))
    degree = 2 * len(edges.pairs) / max(len(task.scorer.network.gnb_ids), 1)
    fusion_s = search.pass_s * _FUSION_PASSES * max(degree / _USUAL_DEGREE, 1)
    until_s = search.deadline_s(_CLOSING_PASSES)
    fusing = until_s is None or fusion_s < 2 * _FUSION_SHARE * (until_s - now_s())
    if until_s is not None and fusing:
        until_s -= fusion_s
    plans, rounds = _population_and_rounds(search, options, until_s)
    threads = fusers_that_fit(size, options.candidates, min(plans, thread_count()))
    pairs = edges.pairs if fusing else edges.pairs[:0]
    fusers = [Fuser(search, pairs, options.candidates) for _ in range(threads)]
    population = _Population(search, options, search.chains(plans), fusers)
    with search.showing_progress():
        if fusing:
            done = population.evolve(rounds, fusion_s * plans / threads, until_s)
        else:
            population.anneal(0, 1, until_s)
            done = 0
        assignment, step = population.finish(fusing)
    names: dict[Hashable, str] = dict(enumerate(task.scorer.network.gnb_ids))
    traffic = sum((fuser.traffic for fuser in fusers), Counter[str]())
    inference = InferenceReport(
        converged=step.result.converged,
        iterations=traffic["iterations"],
        pruned_edges=tuple((names[g], names[h]) for g, h in step.result.pruned_edges),
        edges=edges.named(task.scorer.network),
        rounds=done + 1,
        messages_sent=traffic["messages"],
        values_sent=traffic["values"],
    )
    return MethodOutput(assignment, _marginals(task.scorer, step), inference)


class _Population:
    """The Metropolis chains of one `crab-plus` run, which give one result on any threads."""

    def __init__(
        self,
        search: AnnealingRun,
        options: CrabPlusOptions,
        chains: list[MetropolisChain],
        fusers: list[Fuser],
    ) -> None:
        self._search, self._options = search, options
        self.chains, self._fusers = chains, fusers

    def evolve(self, rounds: int, fusion_s: float, until_s: float | None) -> int:
        """Alternate annealing and fusion, and return the number of rounds done.

        `fusion_s` is a first estimate of the time that a round's fusion moves take.
        """
        done, reached = 0, 0.0
        while done < rounds and (until_s is None or now_s() + fusion_s < until_s):
            if until_s is not None and self._options.rounds is None:
                rounds = min(
                    rounds, done + max(1, round(_FUSION_SHARE * (until_s - now_s()) / fusion_s))
                )
            goal, ends_s = max(reached, _HOT_SHARE), None
            goal += (1 - goal) / (rounds - done)
            if until_s is not None:
                annealing_s = until_s - now_s() - (rounds - done) * fusion_s
                ends_s = now_s() + annealing_s * (goal - reached) / (1 - reached)
            self.anneal(reached, goal, ends_s)
            began_s = now_s()
            self.fuse(done)
            done, reached, fusion_s = done + 1, goal, max(now_s() - began_s, 1e-6)
        return done

    def anneal(self, begin: float, end: float, until_s: float | None) -> None:
        """Run every chain through the cooling schedule, from progress `begin` to `end`."""
        passes = round(self._search.passes * end) - round(self._search.passes * begin)

        def work(index: int, ends_s: float | None) -> None:
            """Run chain `index` through its passes, or for as many as fit before `ends_s`."""
            for temperature in self._search.cooling(begin, end, passes, ends_s):
                self.chains[index].run_pass(temperature, self._options.moves)

        self._search.in_turns(work, len(self.chains), until_s)

    def fuse(self, round_number: int) -> None:
        """Fuse each chain with the plan of a partner, which changes from round to round."""
        plans: list[Ints] = [chain.assignment for chain in self.chains]

        def work(index: int, _: float | None) -> None:
            """Fuse chain `index` with its partner for this round."""
            partner = plans[(index + 1 + round_number % (len(plans) - 1)) % len(plans)]
            self._fusers[index % len(self._fusers)].fuse(self.chains[index], partner)

        self._search.in_turns(work, len(plans), None, len(self._fusers))

    def finish(self, fusing: bool) -> tuple[Ints, FusionResult]:
        """Polish the best plan, fuse it with a perturbed copy if `fusing`, and return it."""
        leader, explorer = self.chains[:2]
        best = max(self.chains, key=lambda chain: chain.best_utility).best

        def work(index: int, _: float | None) -> None:
            """Restart chain `index` at the best plan, and run its closing passes."""
            chain = self.chains[index]
            chain.reset_to(best)
            for temperature in self._search.while_in_time(_CLOSING_TEMPERATURES[index]):
                chain.run_pass(temperature * self._search.mean_beam_utility, self._options.moves)

        self._search.in_turns(work, 2, None)
        best = self._search.best_of([leader.assignment, best])
        leader.reset_to(best)
        partner = explorer.assignment if fusing and not self._search.is_over() else best
        step = self._fusers[0].fuse(leader, partner)
        return self._search.best_of([leader.assignment, best]), step


def _population_and_rounds(
    search: AnnealingRun, options: CrabPlusOptions, until_s: float | None
) -> tuple[int, int]:
    """Return how many plans to keep and how many rounds to run, given the options and the time."""
    plans, passes = options.plans or 2 * search.effort_factor, float(search.passes)
    if until_s is not None:
        threads, fit = search.threads(), max(until_s - now_s(), 0.0) / search.pass_s
        turns = max(1, round(math.sqrt(fit / _PASSES_PER_PLAN)))
        plans = options.plans or min(max(threads * turns, 2), max(_MOST_PLANS, threads))
        passes = fit / math.ceil(plans / threads)
    return plans, options.rounds or max(1, min(round(math.sqrt(passes / 3)), int(passes / 16)))


def _marginals(scorer: Scorer, step: FusionResult) -> dict[str, Marginal]:
    """Return each gNB's max-marginal over its candidates in the closing fusion move."""
    probabilities = np.asarray(step.result.marginal_array)
    return {
        name: ranked_marginal(
            scorer.codebook, probabilities[gnb, : step.counts[gnb]], step.candidates[gnb]
        )
        for gnb, name in enumerate(scorer.network.gnb_ids)
    }
