"""Checks belief propagation against exact marginals, on a model or on the parts of it that fit."""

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
from crabpgm.mrf.exact.ordering import min_fill
from crabpgm.mrf.inference import infer
from crabpgm.mrf.method import usable_bytes
from crabpgm.mrf.model.flat import Evidence, FlatModel
from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.mrf.pairwise import PairwiseMRF, flat_form, folded_factors_of
from crabpgm.mrf.reference.marginals import exact_marginals
from crabpgm.support.arrays import Floats, Ints

Reference = Literal["pgmpy", "junction-tree"]

_MOST_ENTRIES = 1e9
"""The part with loops may take this many table entries to eliminate, which is a few seconds."""
_MOST_ORDERING_WORK = 4e8
"""The search for that part stops after about this much work of min-fill, or two seconds."""
_WORK_PER_TRY = 1e5


@dataclass(frozen=True)
class Comparison:
    """How far belief propagation is from the exact marginals, on a model or on a part of it."""

    reference: Reference
    """Whose exact marginals: those of `exact_marginals`, or of the method `exact`."""
    edges_left_out: int
    converged: bool
    iterations: int
    max_abs_error: float
    mean_abs_error: float
    """The mean over the variables of each one's largest error."""
    worst_variable: str | None


@dataclass(frozen=True)
class Verification(Comparison):
    """The comparison that decides the verdict, and a second one if that had to drop the loops."""

    checked: Literal["tree", "loopy", "spanning-tree"]
    """The model itself, without or with loops, or a spanning forest in its place."""
    variables: int
    edges: int
    tolerance: float
    passed: bool | None
    """None with loops, where an approximation has nothing to pass."""
    loopy_part: Comparison | None
    """Beside a spanning forest, the largest part with loops that exact inference fits, if any."""


def verify(mrf: PairwiseMRF, evidence: Evidence | None, tolerance: float) -> Verification:
    """Compare belief propagation with exact marginals, on the whole model if those fit.

    Otherwise the verdict is that of the model's most significant spanning forest, where BP should
    be exact. BP's error is then also measured on the largest part with loops that fits.
    """
    flat = flat_form(mrf)
    is_forest = wire(flat)[1]
    checked: Literal["tree", "loopy", "spanning-tree"] = "tree" if is_forest else "loopy"
    loopy_part = None
    try:
        comparison = _compare(mrf, evidence, 0)
    except TooLargeError:
        if is_forest:
            raise
        logging.getLogger("crabpgm").info(
            "Exact inference on this model would not fit; checking parts of it instead."
        )
        significance = pruning.default_significance(flat, flat.log_unary_given(evidence))
        checked, removable = "spanning-tree", pruning.removal_order(flat, significance)
        comparison = _compare(_without_edges(mrf, removable), evidence, len(removable))
        loopy_part = _compare_on_loopy_part(mrf, evidence, removable)
    is_close = comparison.converged and comparison.max_abs_error <= tolerance
    return Verification(
        **vars(comparison),
        checked=checked,
        variables=len(flat.variables),
        edges=len(flat.edges),
        tolerance=tolerance,
        passed=None if checked == "loopy" else is_close,
        loopy_part=loopy_part,
    )


def _compare(mrf: PairwiseMRF, evidence: Evidence | None, edges_left_out: int) -> Comparison:
    """Measure BP's error on a model, or raise `TooLargeError` if exact inference does not fit.

    `edges_left_out` is only recorded in the result: how many of the user's edges `mrf` lacks.
    """
    reference, exact = _exact(mrf, evidence)
    result = belief_propagation(mrf, evidence=evidence)
    errors = {name: float(np.abs(result.marginals[name] - exact[name]).max()) for name in exact}
    return Comparison(
        reference=reference,
        edges_left_out=edges_left_out,
        converged=result.converged,
        iterations=result.iterations,
        max_abs_error=float(np.max([0.0, *errors.values()])),
        mean_abs_error=sum(errors.values()) / max(len(errors), 1),
        worst_variable=str(max(errors, key=errors.__getitem__)) if errors else None,
    )


def _compare_on_loopy_part(
    mrf: PairwiseMRF, evidence: Evidence | None, removable: Ints
) -> Comparison | None:
    """Measure BP's error on the largest part with loops that fits, or return None if none does.

    `removable` lists the edges outside the spanning forest, the least significant first.
    """
    most_entries = min(_MOST_ENTRIES, usable_bytes() / 16)
    while most_entries >= 1:
        removed = _edges_that_do_not_fit(flat_form(mrf), evidence, removable, most_entries)
        if len(removed) == len(removable):
            break
        with contextlib.suppress(TooLargeError):
            return _compare(_without_edges(mrf, removed), evidence, len(removed))
        most_entries /= 16
    return None


def _edges_that_do_not_fit(
    flat: FlatModel, evidence: Evidence | None, removable: Ints, most_entries: float
) -> Ints:
    """Put `removable` edges back into a spanning forest while it fits, and return those left out.

    The most significant go first, in batches that double while they fit and halve when they do not.
    A single edge that does not fit is skipped. The largest such part is NP-hard to find, so this
    greedy one stands in for it.
    """
    # An observed variable cuts every loop through it, so its edges cost nothing.
    is_free = np.ones(len(flat.sizes), np.bool_)
    is_free[list(flat.observed(evidence))] = False
    is_costly = is_free[flat.edges[:, 0]] & is_free[flat.edges[:, 1]]
    is_kept = np.ones(len(flat.edges), np.bool_)
    is_kept[removable] = ~is_costly[removable]
    waiting, batch, spent = removable[is_costly[removable]][::-1], 1, 0.0
    while len(waiting) and spent < _MOST_ORDERING_WORK:
        is_kept[waiting[:batch]] = True
        fits, work = _elimination_fits(flat, flat.edges[is_kept & is_costly], most_entries)
        is_kept[waiting[:batch]], spent = fits, spent + work + _WORK_PER_TRY
        if fits or batch == 1:
            waiting = waiting[batch:]
        batch = 2 * batch if fits else max(batch // 2, 1)
    return removable[~is_kept[removable]]


def _elimination_fits(flat: FlatModel, edges: Ints, most_entries: float) -> tuple[bool, int]:
    """Return whether min-fill orders these edges' graph within `most_entries`, and its work."""
    no_tables = np.zeros(len(edges), np.int64), np.zeros(1, np.int64), np.empty(0)
    scope_start = 2 * np.arange(len(edges) + 1)
    structure = FactorGraph(
        flat.state_start, flat.log_unary, scope_start, edges.ravel(), *no_tables
    )
    weights, noise = flat.sizes.astype(float), np.ones(len(flat.sizes))
    order, _, work = min_fill(structure, weights, noise, most_entries, _MOST_ORDERING_WORK / 10)
    return len(order) == len(flat.sizes), work


def _exact(mrf: PairwiseMRF, evidence: Evidence | None) -> tuple[Reference, Mapping[Any, Floats]]:
    """Return exact marginals and their source: pgmpy if it fits, or else our junction tree."""
    with contextlib.suppress(TooLargeError):
        return "pgmpy", exact_marginals(mrf, evidence=evidence)
    return "junction-tree", infer(mrf, evidence=evidence, method="exact").marginals


def _without_edges(mrf: PairwiseMRF, removed: Ints) -> PairwiseMRF:
    """Return a copy of a model without the edges of its flat form numbered in `removed`.

    Removing the edge between a larger factor and a variable sums that variable out of the factor.
    """
    flat = flat_form(mrf)
    own = removed < flat.own_edge_count
    gone = set(flat.edge_names(removed[own]))
    detached = defaultdict(set)
    for scope, variable in flat.edge_names(removed[~own]):
        detached[scope].add(variable)
    part = PairwiseMRF()
    for variable, labels in zip(flat.variables, flat.states, strict=True):
        part.add_variable(variable, labels)
    for scope, logs in folded_factors_of(mrf):
        if scope not in gone:
            axes = tuple(axis for axis, name in enumerate(scope) if name in detached[scope])
            rest = [name for name in scope if name not in detached[scope]]
            part.add_factor(rest, log_potential=np.logaddexp.reduce(logs, axis=axes))
    return part
