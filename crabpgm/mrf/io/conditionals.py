"""Checks that the tables of a Bayesian network are conditional distributions."""

import warnings
from collections.abc import Iterable

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.mrf.model.checks import describe
from crabpgm.mrf.model.factors import Factor
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_TOLERANCE = 1e-3
_ROUNDING = 0.025


def warn_unless_conditional(path: PathLike, tables: Iterable[Factor]) -> None:
    """Warn once if any table does not sum to one over its last variable, which is the child."""
    with np.errstate(over="ignore", under="ignore"):
        faulty = [
            t for t in tables if t.scope and _distance_from_one(np.exp(t.logs).sum(-1)) > _TOLERANCE
        ]
        if not faulty:
            return
        probabilities = np.exp(faulty[0].logs)
        sums = probabilities.sum(-1).ravel()
        others = f" and of {len(faulty) - 1:,} more" if len(faulty) > 1 else ""
        warnings.warn(
            f"{path}: in the table of {describe(faulty[0].scope[-1:])}{others}, rows do not sum "
            f"to one (one sums to {sums[np.abs(sums - 1).argmax()]:.4g}), and are used as they "
            f"stand; {_likely_cause(probabilities)}",
            CrabWarning,
            stacklevel=3,
        )


def _likely_cause(probabilities: Floats) -> str:
    """Return a phrase that says why the rows of a conditional table may not sum to one."""
    sums = probabilities.sum(-1)
    if _distance_from_one(sums) <= _ROUNDING:
        return "the entries were probably rounded"
    if probabilities.ndim > 1 and any(
        _distance_from_one(probabilities.reshape(size, -1).sum(0)) <= _TOLERANCE
        for size in (probabilities.shape[-1], probabilities.shape[0])
    ):
        return (
            "its columns do, so the table is probably in another order, with the child changing "
            "slowest instead of fastest, as pgmpy's UAIWriter writes it"
        )
    if sums.max() <= 1 + _TOLERANCE:
        return "entries may be missing, or evidence may have been multiplied in"
    return "the entries may be counts, percentages or the potentials of a MARKOV model"


def _distance_from_one(sums: Floats) -> float:
    """Return the largest absolute difference between any of `sums` and one."""
    return float(np.abs(sums - 1).max())
