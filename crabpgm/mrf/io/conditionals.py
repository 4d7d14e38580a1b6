"""Checks that a Bayesian network's tables are conditional distributions, or makes them so."""

import warnings
from collections.abc import Iterable

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.mrf.model.checks import describe
from crabpgm.mrf.model.factors import Factor
from crabpgm.support.arrays import Floats
from crabpgm.support.writing import PathLike

_TOLERANCE = 1e-3
_ROUNDING = 0.025


def checked_conditionals(path: PathLike, tables: list[Factor], normalise: bool) -> list[Factor]:
    """Return a Bayesian network's tables with their rows normalised, or else as they are.

    If they are left as they are and a row does not sum to one, a warning names the likely cause.
    """
    if normalise:
        return [_normalised(table) if table.scope else table for table in tables]
    _warn_unless_conditional(path, tables)
    return tables


def warn_of_pyagrum_order(path: PathLike) -> None:
    """Warn that a Bayesian network's tables are read in pyAgrum's order, not the format's own."""
    warnings.warn(
        f"{path}: was written by pyAgrum, so its tables are read with the first parent changing "
        "fastest, as pyAgrum 3.3 writes them and unlike other tools; to be sure, save it as BIF",
        CrabWarning,
        stacklevel=5,
    )


def nothing_to_normalise(path: PathLike) -> InputError:
    """Return the error for asking to normalise a model that is not a Bayesian network."""
    return InputError(f"{path}: is not a Bayesian network, so it has no rows to normalise")


def _normalised(table: Factor) -> Factor:
    """Return a table scaled to sum to one over its last variable. Rows of zeros become uniform."""
    logs = np.where(np.isneginf(table.logs).all(-1, keepdims=True), 0.0, table.logs)
    return Factor(table.scope, logs - np.logaddexp.reduce(logs, -1, keepdims=True))


def _warn_unless_conditional(path: PathLike, tables: Iterable[Factor]) -> None:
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
            stacklevel=6,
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
    return (
        "the entries may be the potentials of a MARKOV model, or else counts or percentages, "
        "which --normalise (normalise=True in Python) turns into probabilities"
    )


def _distance_from_one(sums: Floats) -> float:
    """Return the largest absolute difference between any of `sums` and one."""
    return float(np.abs(sums - 1).max())
