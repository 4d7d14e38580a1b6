"""Schedules the buckets of a junction tree, and places their messages in memory.

Buckets are processed children first, subtree by subtree. A table that is needed only until its
parent is done then fits on one of two stacks, by whether its depth is odd or even. That holds for
the messages of the forward pass, and, in the opposite order, for their marginals in the backward
pass.

The backward pass also needs every message. If those do not fit, the sequence is cut into segments,
as in checkpointing. Only the messages that pass from one segment to another are kept, and each
segment recomputes its own when its turn comes: less memory for one more forward pass.
"""

from typing import NamedTuple

import numpy as np

from crabpgm.mrf.exact.buckets import CACHE_LINE, Buckets
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel


class MessageLayout(NamedTuple):
    """The order of the buckets, and the offsets of each one's message and that message's marginal.

    Offsets are floats, so that no sum of them overflows.
    """

    segments: list[Ints]
    value_at: Floats
    marginal_at: Floats | None
    entries: float
    """The number of floats that all the messages and marginals take."""


def padded_to_cache_lines(entries: Floats) -> Floats:
    """Round table sizes up to whole cache lines, unless all the tables are tiny."""
    return (
        np.ceil(entries / CACHE_LINE) * CACHE_LINE
        if entries.max(initial=0) > 8 * CACHE_LINE
        else entries
    )


def parent_buckets(buckets: Buckets) -> Ints:
    """Return the bucket that receives each bucket's message, or for a root the bucket count."""
    count = len(buckets.variable)
    bucket_of, parent = np.empty(count, np.int64), np.full(count, count)
    bucket_of[buckets.variable] = np.arange(count)
    sends = buckets.entries[buckets.message] > 1
    parent[sends] = bucket_of[buckets.scopes[buckets.scope_start[buckets.message[sends]]]]
    return parent


def lay_out_messages(
    buckets: Buckets, backward_pass: bool, marginals: bool, room: float
) -> MessageLayout:
    """Return the fastest message layout with at most `room` entries, or else the smallest.

    `backward_pass` says that the messages will be read again, and `marginals` that their marginals
    need room too.
    """
    count = len(buckets.variable)
    parent, lengths = (
        parent_buckets(buckets),
        padded_to_cache_lines(buckets.entries[buckets.message]),
    )
    turn, odd, stacked = (
        np.empty(count, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1),
    )
    _assign_stacks(
        parent, lengths, np.ones(count + 1, np.int64), np.zeros((2, count + 1)), turn, odd, stacked
    )
    is_odd, stacked = odd[:count] > 0, stacked[:count]
    stacked[is_odd] += (stacked + lengths)[~is_odd].max(initial=0.0)
    stacks = float((stacked + lengths).max(initial=0.0))
    sequence = np.empty(count, np.int64)
    sequence[turn] = np.arange(count)
    if not backward_pass:
        return MessageLayout([sequence], stacked, None, stacks)

    base, before = stacks * marginals, np.cumsum(lengths[sequence]) - lengths[sequence]
    best = MessageLayout([sequence], base + before[turn], stacked, base + float(lengths.sum()))
    # Cut the sequence into ever more segments until the layout fits.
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
def _assign_stacks(
    parent: Ints,
    lengths: Floats,
    subtree_size: Ints,
    free: Floats,
    turn: Ints,
    odd: Ints,
    stacked: Floats,
) -> None:
    """Give each bucket its post-order `turn`, its stack (`odd`) and its offset there (`stacked`).

    The parent of a root is the extra index `len(parent)`. `subtree_size` and `free` are scratch.
    `lengths` is the size of each bucket's message. Messages at odd and even depths of the tree go
    on separate stacks.
    """
    count = len(parent)
    for bucket in range(count):
        subtree_size[parent[bucket]] += subtree_size[bucket]
    for bucket in range(count - 1, -1, -1):
        above = parent[bucket]
        free[0, bucket], free[1, bucket] = free[0, above], stacked[above]
        free[0, above] += subtree_size[bucket]
        turn[bucket], odd[bucket] = int(free[0, above]) - 1, 1 - odd[above]
        stacked[bucket] = free[1, above]
        free[1, above] += lengths[bucket]
