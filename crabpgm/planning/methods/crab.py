"""`crab`, as published: sum-product on χ, and each gNB draws from its marginal."""

from typing import Literal

import numpy as np
from pydantic import Field

from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.planning.compatibility import compile_network
from crabpgm.planning.memory_budget import precheck_chi
from crabpgm.planning.options import CompileOptions
from crabpgm.planning.plan import Inference
from crabpgm.planning.task import Outcome, Task, method, ranked


class CrabOptions(CompileOptions):
    decision: Literal["sample", "most-probable"] = "sample"
    damping: float = Field(default=0.5, ge=0, lt=1)
    max_iterations: int = Field(default=50, ge=1)


@method(CrabOptions, central=False, precheck=precheck_chi)
def crab(task: Task, options: CrabOptions) -> Outcome:
    network, codebook = task.scorer.network, task.scorer.codebook
    mrf, candidates, edges = compile_network(task.scorer, options)
    result = belief_propagation(
        mrf,
        protocol="paper",
        seed=options.seed,
        damping=options.damping,
        max_iterations=options.max_iterations,
        prune=True,
        significance=edges.significance,
    )
    rng = np.random.default_rng(options.seed)
    choice, marginals = codebook.silence(), {}
    for gnb, name in enumerate(network.gnb_ids):
        marginal = result.marginals[name]
        sampled = options.decision == "sample"
        state = rng.choice(len(marginal), p=marginal) if sampled else marginal.argmax()
        choice[gnb] = candidates.beams[gnb, state]
        marginals[name] = ranked(codebook, marginal, candidates.beams[gnb])
    inference = Inference(
        converged=result.converged,
        iterations=result.iterations,
        pruned_edges=tuple((str(g), str(h)) for g, h in result.pruned_edges),
        edges=edges.named(network),
        messages_sent=result.messages_sent,
        values_sent=result.values_sent,
    )
    return Outcome(choice, marginals, inference)
