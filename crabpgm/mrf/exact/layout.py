"""Decides when each bucket of an exact elimination is done, and where its tables lie.

Buckets are done children first, subtree by subtree. A table that is needed only until its parent
is done then fits on one of two stacks, by whether its depth is odd or even. That holds for the
messages on the way to log Z, and, in the opposite order, for their marginals on the way back.

The way back also needs every message. If those do not fit, the sequence is cut into segments.
Only the messages that pass from one segment to another are kept, and each segment makes its own
again when its turn comes: less memory for one more forward pass.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.mrf.exact.buckets import CACHE_LINE, Buckets
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel


class MessageLayout(NamedTuple):
    """Places are for each bucket's message, as floats so that no sum of them overflows."""

    segments: list[Ints]
    value_at: Floats
    marginal_at: Floats | None
    entries: float
    """The memory that they take."""


def padded_to_cache_lines(entries: Floats) -> Floats:
    return (
        np.ceil(entries / CACHE_LINE) * CACHE_LINE
        if entries.max(initial=0) > 8 * CACHE_LINE
        else entries
    )


def plan_layout(buckets: Buckets, way_back: bool, marginals: bool, room: float) -> MessageLayout:
    """The quickest layout with at most `room` entries, or failing that the smallest."""
    count = len(buckets.variable)
    bucket_of = np.empty(count, np.int64)
    bucket_of[buckets.variable] = np.arange(count)
    lengths = padded_to_cache_lines(buckets.entries[buckets.message])
    sends = buckets.entries[buckets.message] > 1
    parent = np.full(count, count)
    parent[sends] = bucket_of[buckets.scopes[buckets.scope_start[buckets.message[sends]]]]
    turn, odd, stacked = (
        np.empty(count, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1),
    )
    _stack(
        parent, lengths, np.ones(count + 1, np.int64), np.zeros((2, count + 1)), turn, odd, stacked
    )
    is_odd, stacked = odd[:count] > 0, stacked[:count]
    stacked[is_odd] += (stacked + lengths)[~is_odd].max(initial=0.0)
    stacks = float((stacked + lengths).max(initial=0.0))
    sequence = np.empty(count, np.int64)
    sequence[turn] = np.arange(count)
    if not way_back:
        return MessageLayout([sequence], stacked, None, stacks)

    base, before = stacks * marginals, np.cumsum(lengths[sequence]) - lengths[sequence]
    best = MessageLayout([sequence], base + before[turn], stacked, base + float(lengths.sum()))
    for parts in (2, 3, 4, 6, 8, 12, 16, 24, 32, 64):
        if best.entries <= room:
            break
        segment = (before[turn] * (parts / lengths.sum())).astype(np.int64)
        kept = np.append(segment, -1)[parent] != segment
        value_at = np.empty(count)
        value_at[kept] = base + np.cumsum(lengths[kept]) - lengths[kept]
        segments = np.split(sequence, np.flatnonzero(np.diff(segment[sequence])) + 1)
        for members in segments:
            own = members[~kept[members]]
            value_at[own] = base + lengths[kept].sum() + np.cumsum(lengths[own]) - lengths[own]
        if (entries := float((value_at + lengths).max())) < best.entries:
            best = MessageLayout(segments, value_at, stacked, entries)
    return best if marginals else best._replace(marginal_at=None)


@lean_kernel
def _stack(
    parent: Ints, lengths: Floats, below: Ints, free: Floats, turn: Ints, odd: Ints, stacked: Floats
) -> None:
    """Give each bucket its turn, its stack and its place there. The roots' parent is the last."""
    count = len(parent)
    for bucket in range(count):
        below[parent[bucket]] += below[bucket]
    for bucket in range(count - 1, -1, -1):
        above = parent[bucket]
        free[0, bucket], free[1, bucket] = free[0, above], stacked[above]
        free[0, above] += below[bucket]
        turn[bucket], odd[bucket] = int(free[0, above]) - 1, 1 - odd[above]
        stacked[bucket] = free[1, above]
        free[1, above] += lengths[bucket]
