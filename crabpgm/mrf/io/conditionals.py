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
    """Warn once if, in some tables, the shares of the last variable's states do not sum to one."""
    with np.errstate(over="ignore", under="ignore"):
        faulty = [t for t in tables if t.scope and _error(np.exp(t.logs).sum(-1)) > _TOLERANCE]
        if not faulty:
            return
        shares = np.exp(faulty[0].logs)
        sums = shares.sum(-1).ravel()
        others = f" and of {len(faulty) - 1:,} more" if len(faulty) > 1 else ""
        warnings.warn(
            f"{path}: in the table of {describe(faulty[0].scope[-1:])}{others}, rows do not sum "
            f"to one (one sums to {sums[np.abs(sums - 1).argmax()]:.4g}), and are used as they "
            f"stand; {_likely_cause(shares)}",
            CrabWarning,
            stacklevel=3,
        )


def _likely_cause(shares: Floats) -> str:
    sums = shares.sum(-1)
    if _error(sums) <= _ROUNDING:
        return "the entries were probably rounded"
    if shares.ndim > 1 and any(
        _error(shares.reshape(size, -1).sum(0)) <= _TOLERANCE
        for size in (shares.shape[-1], shares.shape[0])
    ):
        return (
            "its columns do, so the table is probably in another order, with the child changing "
            "slowest instead of fastest, as pgmpy's UAIWriter writes it"
        )
    if sums.max() <= 1 + _TOLERANCE:
        return "entries may be missing, or evidence may have been multiplied in"
    return "the entries may be counts, percentages or the potentials of a MARKOV model"


def _error(sums: Floats) -> float:
    return float(np.abs(sums - 1).max())
