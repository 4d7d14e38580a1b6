"""Drives pgmpy's variable elimination around its limits.

`VariableElimination` answers one variable per query and works in plain numbers, so it is slow on
a long model and underflows on a strong one. For those, pgmpy's factor operations do the same
eliminations on logarithms, once towards the last node and once back.
"""

import functools
import math
import operator
from collections import defaultdict
from typing import Any

import numpy as np

from crabpgm.mrf.io.pgmpy_bridge import DiscreteFactor, VariableElimination, markov_network
from crabpgm.mrf.model.factors import Factor
from crabpgm.mrf.reference.ordering import ReferencePlan
from crabpgm.support.arrays import Floats

_MOST_QUERIES = 64
_MOST_QUERY_ENTRIES = 3e7
_SAFE_LOG_SHARE = -600.0


def log_marginals(factors: list[Factor], plan: ReferencePlan) -> dict[int, Floats]:
    """Return each node's unnormalised log marginal, computed by pgmpy.

    Every node must have a unary factor, and no log may be above 0.
    """
    with np.errstate(divide="ignore", under="ignore"):
        return _by_queries(factors, plan) or _in_logs(factors, plan.order)


def _by_queries(factors: list[Factor], plan: ReferencePlan) -> dict[int, Floats] | None:
    """Return log marginals by a pgmpy query for each node, or None if slow or underflowing."""
    sizes = [logs.size for scope, logs in factors if len(scope) == 1]
    if not 0 < len(sizes) <= _MOST_QUERIES or plan.entries * sum(sizes) > _MOST_QUERY_ENTRIES:
        return None
    plain = [_table(scope, np.exp(logs)) for scope, logs in factors]
    inference = VariableElimination(markov_network(plan.order, plain))
    least = _SAFE_LOG_SHARE + sum(map(math.log, sizes))
    found = {}
    for node in plan.order:
        others = [other for other in plan.order if other != node]
        answer = inference.query([node], elimination_order=others, show_progress=False)
        found[node] = np.log(answer.values)
        if not least < found[node].max() < np.inf:
            return None
    return found


def _in_logs(factors: list[Factor], order: list[int]) -> dict[int, Floats]:
    """Return log marginals by bucket-tree elimination, with pgmpy's factor operations on logs.

    `order` is the elimination order of the nodes.
    """
    rank = {node: place for place, node in enumerate(order)}
    buckets = defaultdict(list)
    for scope, logs in factors:
        table = _table(scope, logs)
        buckets[min(table.variables, key=rank.__getitem__)].append(table)
    children = defaultdict(list)
    # Upward pass: eliminate each node, and file its message in the bucket of the next to go.
    for node in order:
        joint = _product(buckets[node])
        if rest := set(joint.variables) - {node}:
            parent, upward = min(rest, key=rank.__getitem__), _eliminate(joint, node)
            buckets[parent].append(upward)
            children[parent].append((node, upward))
    # Downward pass: each bucket's posterior gives its marginal, and a message to each child.
    found = {}
    for node in reversed(order):
        # This is the bucket's posterior, so whatever underflows now is too rare to matter.
        posterior = _product(buckets.pop(node))
        posterior = _table(posterior.variables, np.exp(_max_normalised(posterior.values)))
        found[node] = _log_of_sum(posterior, {node}).values
        for child, upward in children.pop(node, []):
            buckets[child].append(_log_of_sum(posterior, set(upward.variables)) + _inverse(upward))
    return found


def _table(scope: Any, values: Floats) -> Any:
    """Wrap an array as a pgmpy `DiscreteFactor` on `scope`."""
    return DiscreteFactor(list(scope), values.shape, values)


def _product(tables: list[Any]) -> Any:
    """Multiply factors by adding their log tables, smallest first to keep the total small."""
    return functools.reduce(operator.add, sorted(tables, key=lambda table: table.values.size))


def _inverse(table: Any) -> Any:
    """Return the reciprocal of a log table, with its zeros left as zeros."""
    return _table(table.variables, np.where(table.values > -np.inf, -table.values, -np.inf))


def _eliminate(joint: Any, node: int) -> Any:
    """Return the pgmpy factor `joint`, which holds logs, with one node summed out.

    The result is shifted so that its largest log is 0.
    """
    tops = joint.maximize([node], inplace=False)
    weights = joint + _inverse(tops)
    weights.values = np.exp(weights.values)
    logs = _log_of_sum(weights, set(tops.variables)) + tops
    logs.values = _max_normalised(logs.values)
    return logs


def _log_of_sum(weights: Any, kept: set[int]) -> Any:
    """Marginalise a table of weights onto the `kept` nodes, and return the result as logs."""
    sums = weights.marginalize([node for node in weights.variables if node not in kept], False)
    return _table(sums.variables, np.log(sums.values))


def _max_normalised(logs: Floats) -> Floats:
    """Return logs shifted so that the largest is 0, unless all are -inf."""
    top = logs.max()
    return logs - top if top > -np.inf else logs
