"""The kernel that brings the mini-buckets of each variable to agree, on the way forward."""

import numpy as np

from crabpgm.mrf.exact import tiles
from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.vector_ops import at, log_from_one
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

_LEAST_BELIEF, _LEAST_LOG_MESSAGE = 1e-30, -30.0


@lean_kernel
def match(
    buckets: Buckets,
    store: tiles.TableStore,
    scratch: tiles.TileScratch,
    numbers: Ints,
    splits: Ints,
    weights: Floats,
    step: float,
    is_bound: bool,
    is_ready: bool,
) -> float:
    """Change the shifts of each split `(done, first, last)`: the buckets from `first` to `last`.

    Unless it `is_ready`, first go forward from `done` with the new weights, and find its beliefs.
    Gives what propagation counts too often in log Z.
    """
    arena, overcount = store.arena, 0.0
    for split in range(len(splits)):
        done, first, last = splits[split, 0], splits[split, 1], splits[split, 2]
        for bucket in range(done, first):
            store.weight[bucket] = weights[bucket]
        for turn in range(0 if is_ready else 2):
            some = numbers[first:last] if turn else numbers[done:first]
            mode = tiles.BACKWARD_TO_REPARAMETERISATION if turn else tiles.FORWARD
            tiles.run(buckets, store, scratch, some, mode, 0, 1, 0, 1)
        # The shifts of one variable lie side by side, and so do their beliefs.
        table, count = buckets.reparameterisation[first], last - first
        shifts, beliefs = store.value_at[table], store.marginal_at[table]
        pitch, length = store.value_at[table + 1] - shifts, int(buckets.entries[table])
        block = 1 if is_bound else length // buckets.sizes[buckets.variable[first]]
        for row in range(beliefs, beliefs + count * pitch, pitch):
            _to_logs(arena, row, length // block, block)
        if is_bound:
            _tighten(arena, shifts, beliefs, pitch, length, store.weight[first:last], step)
        else:
            overcount += _tell(arena, shifts, beliefs, pitch, count, length // block, block, step)
    return overcount


@lean_helper
def _to_logs(arena: Floats, row: int, length: int, block: int) -> None:
    """Sum a row in blocks, and leave the logs of their shares, plus a constant, at its start."""
    total = 0.0
    for place in range(length):
        part = 0.0
        for entry in range(row + place * block, row + (place + 1) * block):
            part += arena[at(entry)]
        arena[at(row + place)], total = part, total + part
    scale = 1 / (total * _LEAST_BELIEF) if _LEAST_BELIEF < total < np.inf else 0.0
    for j in range(at(length)):
        share = arena[at(row) + j] * scale
        arena[at(row) + j] = log_from_one(share if share > 1.0 else 1.0)


@lean_helper
def _tighten(
    arena: Floats, shifts: int, logs: int, pitch: int, length: int, weights: Floats, step: float
) -> None:
    """Move each belief towards their weighted geometric mean. The shifts sum to 0."""
    whole, last = 0.0, len(weights) - 1
    for weight in weights:
        whole += weight
    for place in range(length):
        mean = others = 0.0
        for mini in range(last + 1):
            mean += weights[at(mini)] * arena[at(logs + mini * pitch + place)]
        for mini in range(last):
            own = mini * pitch + place
            gap = mean / whole - arena[at(logs + own)]
            arena[at(shifts + own)] += step * weights[at(mini)] * gap
            others += arena[at(shifts + own)]
        arena[at(shifts + last * pitch + place)] = -others


@lean_helper
def _tell(
    arena: Floats,
    shifts: int,
    logs: int,
    pitch: int,
    count: int,
    size: int,
    block: int,
    step: float,
) -> float:
    """Move each shift towards the product of what the others say of the variable."""
    end = count * pitch
    for state in range(size):
        said = 0.0
        for row in range(0, end, pitch):
            arena[at(logs + row + state)] -= arena[at(shifts + row + state * block)]
            said += arena[at(logs + row + state)]
        for row in range(logs + state, logs + end, pitch):
            arena[at(row)] = said - arena[at(row)]
    for row in range(0, end, pitch):
        top = -np.inf
        for state in range(size):
            top = max(top, arena[at(logs + row + state)])
        for state in range(size):
            told = max(arena[at(logs + row + state)] - top, _LEAST_LOG_MESSAGE)
            first = shifts + row + state * block
            shift = arena[at(first)] + step * (told - arena[at(first)])
            for entry in range(first, first + block):
                arena[at(entry)] = shift
    total = 0.0
    for state in range(size):
        belief = 0.0
        for row in range(shifts + state * block, shifts + end, pitch):
            belief += arena[at(row)]
        total += np.exp(belief / (count - 1))
    return float((count - 1) * np.log(total))
