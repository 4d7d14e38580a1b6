"""The method `bp`, which adapts belief propagation to the interface in `method.py`."""

import contextlib
import warnings
from typing import Any

import numpy as np

from crabpgm.errors import ConvergenceWarning, InputError
from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.bp.result import BPResult, run_behind
from crabpgm.mrf.bp.settings import DEFAULT_ITERATIONS
from crabpgm.mrf.method import Answer, Query
from crabpgm.mrf.pairwise import from_graph
from crabpgm.support.clock import OutOfTimeError, now_s
from crabpgm.support.progress import stage

_LONGEST_CHUNK_S = 1.0


def propagate(query: Query, answer: Answer, **settings: Any) -> BPResult:
    """Run `belief_propagation` with any of its settings, and record its result in `answer`.

    The answer is exact if the model is a forest and the run converges.
    """
    if query.task == "MMAP":
        raise InputError("method 'bp' does not do MMAP; use 'auto', 'exact' or 'search'")
    mrf = from_graph(query.graph) if query.mrf is None else query.mrf
    max_iterations = settings.pop("max_iterations", DEFAULT_ITERATIONS["standard"])
    prune = settings.pop("prune", False)
    settings |= {"mode": "max" if query.task == "MAP" else "sum", "evidence": query.evidence}
    with stage("passing messages", max_iterations) as advance:

        def count(iteration: int, residual: float) -> None:
            """Report one more iteration to the progress display."""
            advance()

        def stop_if_late(iteration: int, residual: float) -> None:
            """Abort belief propagation if the query's deadline has passed."""
            if query.budget.spent:
                raise OutOfTimeError

        def run(iterations: int, **more: Any) -> BPResult:
            """Run belief propagation for some iterations, and record its result in `answer`."""
            result = belief_propagation(mrf, max_iterations=iterations, **settings, **more)
            _record(result, query, answer)
            return result

        if not query.budget.is_limit:
            return run(max_iterations, prune=prune, callback=count)
        # A run cannot be stopped and read, so go in chunks, each from where the last one ended.
        result, done, chunk = None, 0, 1
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            while result is None or (chunk > 0 and not result.converged):
                began_s = now_s()
                result, done = run(chunk, warm_start=result, callback=count), done + chunk
                affordable = min(
                    query.budget.left_s, max(_LONGEST_CHUNK_S, 4 * (now_s() - began_s))
                )
                chunk = min(
                    max_iterations - done, int(chunk * affordable / max(now_s() - began_s, 1e-6))
                )
            if prune and not result.converged and done == max_iterations:
                with contextlib.suppress(OutOfTimeError):
                    result = run(max_iterations, prune=prune, callback=stop_if_late)
    if not result.converged and settings.get("tolerance") != 0:
        warnings.warn(
            f"belief propagation did not converge in {done} iterations "
            f"(residual {result.residuals[-1]:.2g})",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _record(result: BPResult, query: Query, answer: Answer) -> None:
    """Copy a belief propagation result into `answer`, in the states of the conditioned model."""
    conditioned, graph = query.conditioned, query.graph
    proved = result.converged and run_behind(result).is_forest and not result.pruned_edges
    if query.task == "MAP":
        score = answer.offer_states(conditioned.own_states(result.state_indices), "bp")
        if proved:
            answer.offer_upper(score)
        return
    rows = result.marginal_array
    probabilities = rows[np.arange(rows.shape[1]) < conditioned.whole.sizes[:, None]][
        conditioned.kept
    ]
    probabilities = np.maximum(probabilities, np.finfo(float).tiny * (not proved))
    if len(probabilities):
        probabilities /= np.repeat(
            np.add.reduceat(probabilities, graph.state_start[:-1]), graph.sizes
        )
    answer.method, answer.marginals, answer.log_z = "bp", probabilities, result.log_z
    if query.mrf is not None:
        answer.bp_result = result
    if proved:
        answer.prove(result.log_z, "bp")
