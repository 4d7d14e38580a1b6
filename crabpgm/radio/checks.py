"""Validation of the arrays that make up a `Network`. Each check raises `InputError`."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from crabpgm.errors import InputError
from crabpgm.support.arrays import Bools, Floats, Ints


def unique_ids(name: str, column: Iterable[str]) -> tuple[str, ...]:
    """Return the ids as a tuple, after checking that none is repeated."""
    try:
        ids = tuple(column.tolist() if isinstance(column, np.ndarray) else column)
        distinct = len(set(ids))
    except TypeError:
        distinct = -1
    if distinct < 0 or isinstance(column, str):
        raise InputError(f"{name} must be a sequence of names")
    if distinct < len(ids):
        repeated, times = Counter(ids).most_common(1)[0]
        raise InputError(f"{name}: {repeated!r} is repeated ({times} times); ids must be unique")
    return ids


def shaped(name: str, column: Any, shape: tuple[int, ...], owners: str) -> Floats:
    """Return `column` as a float array of this shape. `owners` says what its rows stand for."""
    try:
        values = np.asarray(column, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers, of shape {shape}") from None
    if not values.size and not shape[0]:
        return values.reshape(shape)
    if values.shape != shape:
        raise InputError(f"{name} has shape {values.shape}, and {shape[0]} {owners} need {shape}")
    return values


def finite(name: str, column: Any, kind: str, ids: Sequence[object], *row_shape: int) -> Floats:
    """Return `column` as a float array with a row for each id, after checking that it is finite.

    `name` is the column's name and `kind` what a row stands for, such as "zone", in the
    `InputError`. `row_shape` is the shape of one row.
    """
    values = shaped(name, column, (len(ids), *row_shape), f"{kind}s")
    require(np.isfinite(values), name, values, kind, ids, "is not finite")
    return values


def counts(name: str, column: Any, kind: str, ids: Sequence[object]) -> Ints:
    """Return `column` as one non-negative integer for each id, or raise `InputError`.

    In the message, `name` is the column's name and `kind` what a row stands for, such as "zone".
    """
    values = finite(name, column, kind, ids)
    require(values >= 0, name, values, kind, ids, "is negative")
    require(values == np.floor(values), name, values, kind, ids, "is not a whole number")
    require(values < 2**53, name, values, kind, ids, "is too large")
    return np.asarray(column, np.int64).reshape(len(ids))


def demands(column: Any, zones: Sequence[str]) -> Floats:
    """Return a positive demand for each zone. NaN and None, like infinity, mean no limit."""
    values = shaped("demand_mbps", column, (len(zones),), "zones")
    require(~(values <= 0), "demand_mbps", values, "zone", zones, "is not positive")
    return np.where(np.isnan(values), np.inf, values)


def weights(column: Any, zones: Sequence[str]) -> Floats:
    """Return a positive, finite utility weight for each zone, or raise `InputError`."""
    values = finite("utility_weight", column, "zone", zones)
    require(values > 0, "utility_weight", values, "zone", zones, "is not positive")
    return values


def panels(column: Any, gnbs: Sequence[str]) -> tuple[tuple[float, ...], ...]:
    """Return each gNB's panel azimuths as a tuple of finite floats, or raise `InputError`."""
    try:
        azimuths = tuple(tuple(map(float, own)) for own in column)
    except (TypeError, ValueError):
        raise InputError("panels_deg must hold a list of azimuths for each gNB") from None
    if len(azimuths) not in (0, len(gnbs)):
        raise InputError(f"panels_deg has {len(azimuths)} entries, and there are {len(gnbs)} gNBs")
    for gnb, own in zip(gnbs, azimuths, strict=False):
        if not all(map(math.isfinite, own)):
            raise InputError(f"panels_deg of gNB {gnb!r} is not finite: {list(own)}")
    return azimuths


def require(
    good: Bools, name: str, values: Floats | Ints, kind: str, ids: Sequence[object], fault: str
) -> None:
    """Raise `InputError` naming the first row where `good` is false, with its id and value.

    The message reads "`name` of `kind` id `fault`: value".
    """
    if not good.all():
        row = int(np.argwhere(~good)[0, 0])
        raise InputError(f"{name} of {kind} {ids[row]!r} {fault}: {values[row].tolist()}")
