"""Runs a user's own inference method and validates its reply, which is never taken as exact."""

import math
import numbers
import pkgutil
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from crabpgm.errors import InputError, ModelError
from crabpgm.mrf.method import Answer, Method, Query, Task
from crabpgm.mrf.model.checks import describe
from crabpgm.mrf.model.flat import VariableIndex
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.user_errors import wrap_user_errors


@dataclass(frozen=True)
class MethodContext:
    """The query that a user's inference method receives beside the model."""

    task: Task
    evidence: Mapping[Any, Hashable]
    time_limit_s: float | None
    seed: int


UserMethod = Callable[[PairwiseMRF, MethodContext], object]

_EXPECTED_REPLY = {
    "MAR": ("marginals", Mapping, "each variable's probabilities in a mapping"),
    "PR": ("log_z", numbers.Real, "log Z as a number"),
    "MAP": ("assignment", Mapping, "each variable's state in a mapping"),
}


def wrap_user_method(given: UserMethod | str, names: VariableIndex, seed: int) -> Method:
    """Adapt a user's function, or its name as `package.module:function`, to a `Method`."""
    name = given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)

    def method(query: Query, answer: Answer) -> None:
        """Call the user's function on the query, and record its validated reply in `answer`."""
        if query.task == "MMAP":
            raise InputError(f"method {name}: your own method can do MAR, PR or MAP, but not MMAP")
        assert query.mrf is not None
        limit_s = query.budget.left_s if query.budget.is_limit else None
        context = MethodContext(query.task, dict(query.evidence or {}), limit_s, seed)
        if isinstance(given, str):
            with wrap_user_errors("method", given):
                reply = pkgutil.resolve_name(given)(query.mrf, context)
        else:
            reply = given(query.mrf, context)
        attribute, kind, words = _EXPECTED_REPLY[query.task]
        found: Any = getattr(reply, attribute, reply)
        if not isinstance(found, kind):
            raise InputError(f"method {name}: return {words}, not a {type(reply).__name__}")
        try:
            if query.task == "MAP":
                answer.offer_states(_checked_states(found, query, names), name)
            elif query.task == "MAR":
                answer.marginals = _checked_marginals(found, query, names)
                answer.log_z = float(getattr(reply, "log_z", math.nan))
            else:
                answer.log_z = float(found)
        except ModelError as error:
            raise InputError(f"method {name}: {error}") from None
        answer.method = name

    return method


def _checked_states(assignment: Mapping[Any, Hashable], query: Query, names: VariableIndex) -> Ints:
    """Validate a user's MAP assignment, and return it as states of the conditioned model."""
    positions = names.observed({**(query.evidence or {}), **assignment})
    for node, variable in enumerate(names.variables):
        if node not in positions:
            raise ModelError(f"gave no state for {describe([variable])}")
        if not query.conditioned.allowed[names.span(node)][positions[node]]:
            raise ModelError(f"gave {describe([variable])} a state that is impossible")
    return query.conditioned.own_states(np.array([positions[node] for node in sorted(positions)]))


def _checked_marginals(marginals: Mapping[Any, Any], query: Query, names: VariableIndex) -> Floats:
    """Validate a user's marginals, restrict them to the possible states, and normalise them."""
    rows = []
    for node in query.conditioned.free.tolist():
        variable, allowed = names.variables[node], query.conditioned.allowed[names.span(node)]
        try:
            row = np.asarray(marginals[variable], np.float64).reshape(len(allowed))[allowed]
        except (KeyError, TypeError, ValueError):
            row = np.zeros(1)
        if not (row.min() >= 0 and 0 < row.sum() < math.inf):
            raise ModelError(f"gave no {len(allowed)} probabilities for {describe([variable])}")
        rows.append(row / row.sum())
    return np.concatenate(rows)
