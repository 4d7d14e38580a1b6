"""Checks belief propagation against exact marginals."""

import contextlib
import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from crabpgm.errors import TooLargeError
from crabpgm.mrf.bp import pruning
from crabpgm.mrf.bp.kernels.wiring import wire
from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.inference import infer
from crabpgm.mrf.model.flat import Evidence
from crabpgm.mrf.pairwise import PairwiseMRF, flat_form, folded_factors_of
from crabpgm.mrf.reference.marginals import exact_marginals
from crabpgm.support.arrays import Floats

Reference = Literal["pgmpy", "junction-tree"]


@dataclass(frozen=True)
class Verification:
    """How far belief propagation is from the exact marginals."""

    checked: Literal["tree", "loopy", "spanning-tree"]
    """The model itself, without or with loops, or a spanning forest in its place."""
    reference: Reference
    """Whose exact marginals: those of `exact_marginals`, or of the method `exact`."""
    variables: int
    edges: int
    edges_left_out: int
    converged: bool
    iterations: int
    max_abs_error: float
    mean_abs_error: float
    """The mean over the variables of each one's largest error."""
    worst_variable: str | None
    tolerance: float
    passed: bool | None
    """None with loops, where an approximation has nothing to pass."""


def verify(mrf: PairwiseMRF, evidence: Evidence | None, tolerance: float) -> Verification:
    """Compare on the model, or on its most significant spanning forest if that alone fits."""
    flat = flat_form(mrf)
    is_forest = wire(flat)[1]
    checked: Literal["tree", "loopy", "spanning-tree"] = "tree" if is_forest else "loopy"
    left_out = 0
    try:
        reference, exact = _exact(mrf, evidence)
    except TooLargeError:
        if is_forest:
            raise
        logging.getLogger("crabpgm").info(
            "Exact inference on this model would not fit; checking a spanning tree of it instead."
        )
        checked, (mrf, left_out) = "spanning-tree", _spanning_forest(mrf, evidence)
        reference, exact = _exact(mrf, evidence)
    result = belief_propagation(mrf, evidence=evidence)
    errors = {name: float(np.abs(result.marginals[name] - exact[name]).max()) for name in exact}
    largest = float(np.max([0.0, *errors.values()]))
    return Verification(
        checked=checked,
        reference=reference,
        variables=len(errors),
        edges=len(flat.edges),
        edges_left_out=left_out,
        converged=result.converged,
        iterations=result.iterations,
        max_abs_error=largest,
        mean_abs_error=sum(errors.values()) / max(len(errors), 1),
        worst_variable=str(max(errors, key=errors.__getitem__)) if errors else None,
        tolerance=tolerance,
        passed=None if checked == "loopy" else result.converged and largest <= tolerance,
    )


def _exact(mrf: PairwiseMRF, evidence: Evidence | None) -> tuple[Reference, Mapping[Any, Floats]]:
    """Return exact marginals and their source: pgmpy if it fits, or else our junction tree."""
    with contextlib.suppress(TooLargeError):
        return "pgmpy", exact_marginals(mrf, evidence=evidence)
    return "junction-tree", infer(mrf, evidence=evidence, method="exact").marginals


def _spanning_forest(mrf: PairwiseMRF, evidence: Evidence | None) -> tuple[PairwiseMRF, int]:
    """Return the spanning forest that pruning would end with, and how many edges it lacks."""
    flat = flat_form(mrf)
    significance = pruning.default_significance(flat, flat.log_unary_given(evidence))
    removed = pruning.removal_order(flat, significance)
    own = removed < flat.own_edge_count
    gone = set(flat.edge_names(removed[own]))
    detached = defaultdict(set)
    for scope, variable in flat.edge_names(removed[~own]):
        detached[scope].add(variable)
    forest = PairwiseMRF()
    for variable, labels in zip(flat.variables, flat.states, strict=True):
        forest.add_variable(variable, labels)
    for scope, logs in folded_factors_of(mrf):
        if scope not in gone:
            axes = tuple(axis for axis, name in enumerate(scope) if name in detached[scope])
            rest = [name for name in scope if name not in detached[scope]]
            forest.add_factor(rest, log_potential=np.logaddexp.reduce(logs, axis=axes))
    return forest, len(removed)
