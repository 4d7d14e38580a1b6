"""`exact_marginals`: exact inference through pgmpy, as the reference for checking our methods."""

from collections.abc import Hashable, Mapping
from typing import Any, cast

import numpy as np

from crabpgm.mrf.model.checks import impossible_error
from crabpgm.mrf.model.factors import Factor, FactorSet
from crabpgm.mrf.pairwise import PairwiseMRF, factors_of, flat_form
from crabpgm.mrf.reference.ordering import plan_elimination
from crabpgm.support.arrays import Floats


def exact_marginals(
    mrf: PairwiseMRF, *, evidence: Mapping[Any, Hashable] | None = None
) -> dict[Any, Floats]:
    """Compute each variable's exact marginal, in state order, by variable elimination in pgmpy.

    The cost grows exponentially with the width of the graph, and is worked out beforehand.
    `infer` is far quicker and reaches further; this is the independent check on it.

    Args:
        mrf: the model, which is not changed.
        evidence: the observed state label of some variables.

    Returns:
        An array for each variable.

    Raises:
        ModelError: the evidence names a variable or a state that the model lacks.
        TooLargeError: the tables would not fit. Nothing has been allocated.
        ImpossibleModelError: no joint state is possible.

    Examples:
        >>> mrf = PairwiseMRF()
        >>> mrf.add_variable("a", 2)
        >>> mrf.add_variable("b", 2)
        >>> mrf.add_edge("a", "b", [[3, 1], [1, 3]])
        >>> exact_marginals(mrf, evidence={"a": 0})["b"]
        array([0.75, 0.25])
    """
    flat = flat_form(mrf)
    fixed = {node: 0 for node, labels in enumerate(flat.states) if len(labels) == 1}
    fixed |= flat.observed(evidence)
    free = _without_fixed(mrf, fixed, evidence)
    sizes = {cast(int, node): len(labels) for node, labels in free.states.items()}
    plan = plan_elimination(sizes, cast(Any, free.factors))

    from crabpgm.mrf.reference.pgmpy_inference import log_marginals

    found = log_marginals(list(free.factors.values()), plan)
    marginals = {}
    for node, variable in enumerate(flat.variables):
        if node in fixed:
            marginals[variable] = 1.0 * (np.arange(flat.sizes[node]) == fixed[node])
        elif found[node].max() == -np.inf:
            raise impossible_error([variable], evidence)
        else:
            shares = np.exp(found[node] - found[node].max())
            marginals[variable] = shares / shares.sum()
    return marginals


def _without_fixed(mrf: PairwiseMRF, fixed: dict[int, int], evidence: object) -> FactorSet:
    """Return the model's factors, by node number, sliced at the states of the `fixed` nodes.

    A factor that becomes all zeros raises `ImpossibleModelError`, which blames `evidence` if there
    is any.
    """
    flat, free = flat_form(mrf), FactorSet()
    for node, labels in enumerate(flat.states):
        if node not in fixed:
            free.states[node] = labels
            free.multiply(Factor((node,), np.zeros(len(labels))))
    for scope, logs in factors_of(mrf):
        nodes = [cast(int, flat.find(variable)) for variable in scope]
        rest = logs[tuple(fixed.get(node, slice(None)) for node in nodes)]
        if rest.max() == -np.inf:
            raise impossible_error(scope, evidence)
        if rest.ndim:
            free.multiply(Factor(tuple(n for n in nodes if n not in fixed), rest - rest.max()))
    return free
