"""The method `bp`: belief propagation behind the interface of `method.py`."""

import contextlib
import warnings
from typing import Any

import numpy as np

from crabpgm.errors import ConvergenceWarning
from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.bp.result import BPResult, run_behind
from crabpgm.mrf.bp.settings import DEFAULT_ITERATIONS
from crabpgm.mrf.method import Answer, Query
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage

_LONGEST_LEG_S = 1.0


class _OutOfTimeError(Exception):
    pass


def propagate(query: Query, answer: Answer, **settings: Any) -> BPResult:
    """Run `belief_propagation`, with any of its settings. It is exact on a forest."""
    most = settings.pop("max_iterations", DEFAULT_ITERATIONS["standard"])
    prune = settings.pop("prune", False)
    settings |= {"mode": "max" if query.task == "MAP" else "sum", "evidence": query.evidence}
    with stage("passing messages", most) as advance:

        def count(iteration: int, residual: float) -> None:
            advance()

        def count_or_stop(iteration: int, residual: float) -> None:
            if query.budget.spent:
                raise _OutOfTimeError

        def run(iterations: int, **more: Any) -> BPResult:
            result = belief_propagation(query.mrf, max_iterations=iterations, **settings, **more)
            _record(result, query, answer)
            return result

        if not query.budget.is_limit:
            return run(most, prune=prune, callback=count)
        # A run cannot be stopped and read, so go in legs, each from where the last one ended.
        result, done, leg = None, 0, 1
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            while result is None or (leg > 0 and not result.converged):
                began_s = now_s()
                result, done = run(leg, warm_start=result, callback=count), done + leg
                affordable = min(query.budget.left_s, max(_LONGEST_LEG_S, 4 * (now_s() - began_s)))
                leg = min(most - done, int(leg * affordable / max(now_s() - began_s, 1e-6)))
            if prune and not result.converged and done == most:
                with contextlib.suppress(_OutOfTimeError):
                    result = run(most, prune=prune, callback=count_or_stop)
    if not result.converged and settings.get("tolerance") != 0:
        warnings.warn(
            f"belief propagation did not converge in {done} iterations "
            f"(residual {result.residuals[-1]:.2g})",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _record(result: BPResult, query: Query, answer: Answer) -> None:
    conditioned, graph = query.conditioned, query.graph
    proved = result.converged and run_behind(result).is_forest and not result.pruned_edges
    if query.task == "MAP":
        score = answer.offer_states(conditioned.own_states(result.state_indices), "bp")
        if proved:
            answer.offer_upper(score)
        return
    rows = result.marginal_array
    shares = rows[np.arange(rows.shape[1]) < conditioned.whole.sizes[:, None]][conditioned.kept]
    shares = np.maximum(shares, np.finfo(float).tiny * (not proved))
    if len(shares):
        shares /= np.repeat(np.add.reduceat(shares, graph.state_start[:-1]), graph.sizes)
    answer.method, answer.marginals, answer.log_z = "bp", shares, result.log_z
    if proved:
        answer.prove(result.log_z, "bp")
