"""The method `crab` is the published rule: sum-product on χ, then a draw from each gNB's marginal.

The decisions `uniform` and `own-best` are controls, which use the same candidates and no messages.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.bp.result import run_behind
from crabpgm.planning.compatibility import (
    CandidateLists,
    ChiOptions,
    compile_network,
    list_states,
    mean_rates,
)
from crabpgm.planning.memory_budget import precheck_chi
from crabpgm.planning.plan import BYTES_PER_VALUE, InferenceReport, message_counts
from crabpgm.planning.planner import MethodOutput, PlanningTask, method, ranked_marginal
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats


class CrabOptions(ChiOptions):
    decision: Literal["sample", "most-probable", "uniform", "own-best"] = "sample"
    damping: float = Field(default=0.5, ge=0, lt=1)
    max_iterations: int = Field(default=50, ge=1)


@method(CrabOptions, central=False, precheck=precheck_chi)
def crab(task: PlanningTask, options: CrabOptions) -> MethodOutput:
    """Compute a distribution over each gNB's candidates, and draw from it or take its mode."""
    network, codebook = task.scorer.network, task.scorer.codebook
    weigh = (
        _marginals_without_messages
        if options.decision in ("uniform", "own-best")
        else _marginals_by_sum_product
    )
    candidates, probabilities, inference = weigh(task.scorer, options)
    rng, draws = np.random.default_rng(options.seed), options.decision in ("sample", "uniform")
    assignment, marginals = codebook.empty_assignment(), {}
    for gnb, (name, marginal) in enumerate(zip(network.gnb_ids, probabilities, strict=True)):
        state = rng.choice(len(marginal), p=marginal) if draws else marginal.argmax()
        assignment[gnb] = candidates.beams[gnb, state]
        marginals[name] = ranked_marginal(codebook, marginal, candidates.beams[gnb])
    return MethodOutput(assignment, marginals, inference)


def _marginals_by_sum_product(
    scorer: Scorer, options: CrabOptions
) -> tuple[CandidateLists, list[Floats], InferenceReport]:
    """Run the paper's belief propagation; return the candidates, marginals and a report."""
    mrf, candidates, edges = compile_network(scorer, options)
    result = belief_propagation(
        mrf,
        protocol="paper",
        seed=options.seed,
        damping=options.damping,
        max_iterations=options.max_iterations,
        prune=True,
        significance=edges.significance,
    )
    messages, values = run_behind(result).problem.sent_by.T
    sent = np.column_stack([messages, values, BYTES_PER_VALUE * values])
    inference = InferenceReport(
        converged=result.converged,
        iterations=result.total_iterations,
        pruned_edges=tuple((str(g), str(h)) for g, h in result.pruned_edges),
        edges=edges.named(scorer.network),
        **message_counts(scorer.network.gnb_ids, sent),
    )
    return candidates, [result.marginals[name] for name in scorer.network.gnb_ids], inference


def _marginals_without_messages(
    scorer: Scorer, options: CrabOptions
) -> tuple[CandidateLists, list[Floats], InferenceReport]:
    """Return the candidates, marginals and report of a baseline that passes no messages.

    The marginals are uniform, or all on the candidate with the best rate when the gNB emits alone.
    """
    candidates, edges, scenarios = list_states(scorer, options)
    if options.decision == "uniform":
        probabilities = [np.full(count, 1 / count) for count in candidates.counts]
    else:
        own, _ = mean_rates(scenarios, options, candidates, edges.pairs[:0])
        probabilities = [
            (np.arange(count) == rates[:count].argmax()).astype(np.float64)
            for rates, count in zip(own, candidates.counts, strict=True)
        ]
    return candidates, probabilities, InferenceReport(converged=True, iterations=0)
