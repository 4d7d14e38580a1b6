"""Lays out bucket elimination: which tables each step multiplies, and the message that it makes.

References:
    Dechter, "Bucket elimination: a unifying framework for reasoning", Artificial Intelligence,
        1999.
    Dechter and Rish, "Mini-buckets: a general scheme for bounded inference", Journal of the ACM,
        2003.
"""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.mrf.model.graph import FactorGraph
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_helper, lean_kernel

TILE = 512
"""About how many entries, along a message's last variables, are made at once."""
CACHE_LINE = 8
"""The entries in a cache line. Tables that are not tiny begin at a multiple of it."""

_TOO_COSTLY, _OUT_OF_ROOM = -1, -2
_MAX_SCOPE_ENTRIES = 2**27


class Buckets(NamedTuple):
    """The buckets of an elimination, in order. Several in a row on one variable are mini-buckets.

    Tables go by number: each variable's unary, each factor, then those that the buckets make. A
    message's first variable is the next to be eliminated. Its last variables are those of its
    largest input where possible, and otherwise the variables that are eliminated latest.
    """

    variable: Ints
    """The variable that each bucket eliminates."""
    input_start: Ints
    inputs: Ints
    """Bucket `b` multiplies the tables `inputs[input_start[b]:input_start[b + 1]]`."""
    message: Ints
    """The table that each bucket makes."""
    reparameterisation: Ints
    """The table through which a mini-bucket shifts cost to its siblings; -1 for a whole bucket.

    It is the mini-bucket's last input, on the variables that all the siblings share.
    """
    scope_start: Ints
    scopes: Ints
    """Table `t` is on `scopes[scope_start[t]:scope_start[t + 1]]`, the last variable fastest."""
    entries: Floats
    """The size of each table."""
    sizes: Ints
    """The number of states of each variable."""


def bucket_entries(buckets: Buckets) -> Floats:
    """Return the size of each bucket's product, which is never stored but measures the work."""
    return buckets.entries[buckets.message] * buckets.sizes[buckets.variable]


def build_buckets(
    graph: FactorGraph, order: Ints, limit: float = math.inf, max_entries: float = math.inf
) -> Buckets | None:
    """Return the buckets of an elimination order, or None if they would be too costly.

    A bucket whose product would exceed `limit` entries is split into mini-buckets, none of which is
    larger than `limit` or its own largest input. They are too costly if all the products
    together exceed `max_entries`.
    """
    count, positions = graph.variable_count, len(graph.scope_variables)
    model_tables = count + graph.factor_count
    steps = count + (positions if limit < math.inf else 0)
    tables, room = model_tables + 2 * steps, 2 * (count + positions) + 4096
    rank = np.empty(count, np.int64)
    rank[order] = np.arange(count)
    while room <= _MAX_SCOPE_ENTRIES:
        lengths = (steps, steps + 1, tables, steps, steps, tables + 1, room)
        variable, input_start, inputs, message, reparameterisation, scope_start, scopes = (
            np.empty(length, np.int64) for length in lengths
        )
        scope_start[:count], scope_start[count : model_tables + 1] = (
            np.arange(count),
            graph.scope_start,
        )
        scope_start[count : model_tables + 1] += count
        scopes[:count], scopes[count : count + positions] = np.arange(count), graph.scope_variables
        whole = Buckets(
            variable, input_start, inputs, message, reparameterisation, scope_start, scopes,
            np.empty(tables), graph.sizes,
        )  # fmt: skip
        scratch = np.full((4, count), -1), np.empty((2, tables), np.int64)
        made = _assign_buckets(
            whole, order, rank, model_tables, float(limit), float(max_entries), *scratch
        )
        if made == _TOO_COSTLY:
            return None
        if made != _OUT_OF_ROOM:
            tables = int(message[made - 1]) + 1 if made else model_tables
            tables += int(np.count_nonzero(reparameterisation[:made] >= tables))
            return Buckets(
                variable[:made], input_start[: made + 1], inputs[: input_start[made]],
                message[:made], reparameterisation[:made], scope_start[: tables + 1],
                scopes[: scope_start[tables]], whole.entries[:tables], graph.sizes,
            )  # fmt: skip
        room *= 4
    return None


@lean_kernel
def _assign_buckets(
    buckets: Buckets,
    order: Ints,
    rank: Ints,
    model_tables: int,
    limit: float,
    max_entries: float,
    by_variable: Ints,
    by_table: Ints,
) -> int:
    """Fill in `buckets` by simulating the elimination on scopes alone, and return their number.

    `rank` is each variable's position in the elimination `order`, and a bucket of over `limit`
    entries is split into mini-buckets.

    Returns `_TOO_COSTLY` past `max_entries`, and `_OUT_OF_ROOM` if `buckets.scopes` is too short.
    `by_variable` and `by_table` are scratch.
    """
    (
        variables,
        input_start,
        inputs,
        message,
        reparameterisation,
        scope_start,
        scopes,
        entries,
        sizes,
    ) = buckets
    head, seen_in, shared_by, times_shared = (
        by_variable[0],
        by_variable[1],
        by_variable[2],
        by_variable[3],
    )
    next_in_list, members = by_table[0], by_table[1]
    filed, tables, bucket, used, total = 0, model_tables, 0, 0, 0.0
    input_start[0] = 0
    for variable in order:
        # File each new table under the first of its variables to go.
        for table in range(filed, tables):
            first, entries[table] = len(order), 1.0
            for position in range(scope_start[table], scope_start[table + 1]):
                first = min(first, rank[scopes[position]])
                entries[table] *= sizes[scopes[position]]
            if first < len(order):
                next_in_list[table], head[order[first]] = head[order[first]], table
        # Collect this variable's tables, and if they may be split, sort them largest first.
        filed, waiting, table = tables, 0, head[variable]
        while table >= 0:
            members[waiting], table = table, next_in_list[table]
            waiting += 1
        for place in range(1, waiting if limit < np.inf else 0):
            table, before = members[place], place
            while before and entries[members[before - 1]] < entries[table]:
                members[before], members[before - 1] = members[before - 1], table
                before -= 1

        # Fill mini-buckets first-fit. With no limit, the first takes every table.
        first_bucket = bucket
        while waiting:
            begin = end = scope_start[tables]
            product, left, largest = float(sizes[variable]), 0, members[0]
            seen_in[variable] = bucket
            for place in range(waiting):
                table, grown = members[place], product
                if end + 2 * (scope_start[table + 1] - scope_start[table]) > len(scopes):
                    return _OUT_OF_ROOM
                for position in range(scope_start[table], scope_start[table + 1]):
                    grown *= 1 if seen_in[scopes[position]] == bucket else sizes[scopes[position]]
                if place and grown > max(limit, product):
                    members[left] = table
                    left += 1
                    continue
                if grown > max_entries:
                    return _TOO_COSTLY
                # Take the table, and insert its new variables in the message's scope by rank.
                product, inputs[used] = grown, table
                largest = table if entries[table] > entries[largest] else largest
                used += 1
                for position in range(scope_start[table], scope_start[table + 1]):
                    other = scopes[position]
                    if seen_in[other] != bucket:
                        earlier = times_shared[other] if shared_by[other] == variable else 0
                        seen_in[other], shared_by[other], times_shared[other] = (
                            bucket,
                            variable,
                            earlier + 1,
                        )
                        scopes[end], before = other, end
                        while before > begin and rank[scopes[before - 1]] > rank[other]:
                            scopes[before], scopes[before - 1] = scopes[before - 1], other
                            before -= 1
                        end += 1
            _align_scope_tail(scope_start, scopes, sizes, rank, largest, begin, end)
            total += product
            if total > max_entries:
                return _TOO_COSTLY
            used += left > 0 or bucket > first_bucket  # Room for a reparameterisation.
            variables[bucket], message[bucket], reparameterisation[bucket] = variable, tables, -1
            entries[tables] = product / sizes[variable]
            waiting, bucket, tables = left, bucket + 1, tables + 1
            input_start[bucket], scope_start[tables] = used, end

        # Give each mini-bucket a reparameterisation on the variables that all of them share.
        if bucket - first_bucket > 1:
            last = tables - 1
            for mini in range(first_bucket, bucket):
                end = scope_start[tables]
                if end + 1 + scope_start[last + 1] - scope_start[last] > len(scopes):
                    return _OUT_OF_ROOM
                scopes[end], entries[tables] = variable, sizes[variable]
                for position in range(scope_start[last], scope_start[last + 1]):
                    if times_shared[scopes[position]] == bucket - first_bucket:
                        end += 1
                        scopes[end] = scopes[position]
                        entries[tables] *= sizes[scopes[position]]
                reparameterisation[mini] = inputs[input_start[mini + 1] - 1] = tables
                tables += 1
                scope_start[tables] = end + 1
    return bucket


@lean_helper
def _align_scope_tail(
    scope_start: Ints, scopes: Ints, sizes: Ints, rank: Ints, table: int, begin: int, end: int
) -> None:
    """Reorder the message scope `scopes[begin:end]` so that it ends as the input `table` does.

    The input can then be read tile by tile with no index. If one of its tile's variables is the
    next to be eliminated, only those of its last cache line are moved, so that lines are read
    whole. `rank` is each variable's position in the elimination order.
    """
    first = last = line = scope_start[table + 1]
    tile, room, is_kept = 1, TILE, begin < end
    while is_kept and first > scope_start[table] and tile * sizes[scopes[first - 1]] <= TILE:
        is_kept = rank[scopes[first - 1]] > rank[scopes[begin]]
        if is_kept and tile < CACHE_LINE:
            line, room = first - 1, room // sizes[scopes[first - 1]]
        first, tile = first - 1, tile * sizes[scopes[first - 1]]
    if not is_kept:
        first = line
        while end > begin:
            size = sizes[scopes[end - 1]]
            for position in range(line, last):
                size = 1 if scopes[position] == scopes[end - 1] else size
            if size > room:
                break
            end, room = end - 1, room // size
    for position in range(first, last):
        for place in range(begin, end - 1):
            if scopes[place] == scopes[position]:
                scopes[place], scopes[place + 1] = scopes[place + 1], scopes[place]
