"""Plans bucket elimination: which tables each step multiplies, and the message that it makes.

References:
    Dechter, "Bucket elimination: a unifying framework for reasoning".
    Dechter and Rish, "Mini-buckets: a general scheme for bounded inference".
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
"""The entries in a line of the cache. Tables that are not tiny begin at a multiple of it."""

_TOO_DEAR, _OUT_OF_ROOM = -1, -2
_MOST_SCOPE_ENTRIES = 2**27


class Buckets(NamedTuple):
    """Buckets in the order of elimination. Several in a row on one variable are mini-buckets.

    Tables go by number: each variable's unary, each factor, then those that the buckets make. A
    message's first variable is the next to be eliminated. It ends as its largest input does, for as
    long as it can, and otherwise with the variables that will stay longest.
    """

    variable: Ints
    """The one that each bucket eliminates."""
    input_start: Ints
    inputs: Ints
    """Bucket `b` multiplies the tables `inputs[input_start[b]:input_start[b + 1]]`."""
    message: Ints
    """The table that each bucket makes."""
    reparameterisation: Ints
    """A mini-bucket's last input, on the variables that all of its bucket share; otherwise -1."""
    scope_start: Ints
    scopes: Ints
    """Table `t` is on `scopes[scope_start[t]:scope_start[t + 1]]`, the last variable fastest."""
    entries: Floats
    """The size of each table."""
    sizes: Ints
    """The number of states of each variable."""


def bucket_entries(buckets: Buckets) -> Floats:
    """The size of each bucket's product, which is never held whole, but is the work to do."""
    return buckets.entries[buckets.message] * buckets.sizes[buckets.variable]


def plan_buckets(
    graph: FactorGraph, order: Ints, limit: float = math.inf, most: float = math.inf
) -> Buckets | None:
    """The buckets of an order, split so that no product is larger than `limit` or its own factor.

    There are none if all the products together have more than `most` entries.
    """
    count, slots = graph.variable_count, len(graph.scope_variables)
    given = count + graph.factor_count
    steps = count + (slots if limit < math.inf else 0)
    tables, room = given + 2 * steps, 2 * (count + slots) + 4096
    rank = np.empty(count, np.int64)
    rank[order] = np.arange(count)
    while room <= _MOST_SCOPE_ENTRIES:
        lengths = (steps, steps + 1, tables, steps, steps, tables + 1, room)
        variable, input_start, inputs, message, reparameterisation, scope_start, scopes = (
            np.empty(length, np.int64) for length in lengths
        )
        scope_start[:count], scope_start[count : given + 1] = np.arange(count), graph.scope_start
        scope_start[count : given + 1] += count
        scopes[:count], scopes[count : count + slots] = np.arange(count), graph.scope_variables
        whole = Buckets(
            variable, input_start, inputs, message, reparameterisation, scope_start, scopes,
            np.empty(tables), graph.sizes,
        )  # fmt: skip
        scratch = np.full((4, count), -1), np.empty((2, tables), np.int64)
        made = _plan(whole, order, rank, given, float(limit), float(most), *scratch)
        if made == _TOO_DEAR:
            return None
        if made != _OUT_OF_ROOM:
            tables = int(message[made - 1]) + 1 if made else given
            tables += int(np.count_nonzero(reparameterisation[:made] >= tables))
            return Buckets(
                variable[:made], input_start[: made + 1], inputs[: input_start[made]],
                message[:made], reparameterisation[:made], scope_start[: tables + 1],
                scopes[: scope_start[tables]], whole.entries[:tables], graph.sizes,
            )  # fmt: skip
        room *= 4
    return None


@lean_kernel
def _plan(
    plan: Buckets,
    order: Ints,
    rank: Ints,
    given: int,
    limit: float,
    most: float,
    by_variable: Ints,
    by_table: Ints,
) -> int:
    """Fill `plan` in, and give the number of buckets. Mini-buckets are filled first-fit."""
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
    ) = plan
    head, seen_in, shared_by, tally = by_variable[0], by_variable[1], by_variable[2], by_variable[3]
    following, members = by_table[0], by_table[1]
    filed, tables, bucket, used, total = 0, given, 0, 0, 0.0
    input_start[0] = 0
    for variable in order:
        # File each new table under the first of its variables to go.
        for table in range(filed, tables):
            first, entries[table] = len(order), 1.0
            for slot in range(scope_start[table], scope_start[table + 1]):
                first = min(first, rank[scopes[slot]])
                entries[table] *= sizes[scopes[slot]]
            if first < len(order):
                following[table], head[order[first]] = head[order[first]], table
        filed, waiting, table = tables, 0, head[variable]
        while table >= 0:
            members[waiting], table = table, following[table]
            waiting += 1
        for place in range(1, waiting if limit < np.inf else 0):
            table, before = members[place], place
            while before and entries[members[before - 1]] < entries[table]:
                members[before], members[before - 1] = members[before - 1], table
                before -= 1

        first_bucket = bucket
        while waiting:
            begin = end = scope_start[tables]
            product, left, largest = float(sizes[variable]), 0, members[0]
            seen_in[variable] = bucket
            for place in range(waiting):
                table, grown = members[place], product
                if end + 2 * (scope_start[table + 1] - scope_start[table]) > len(scopes):
                    return _OUT_OF_ROOM
                for slot in range(scope_start[table], scope_start[table + 1]):
                    grown *= 1 if seen_in[scopes[slot]] == bucket else sizes[scopes[slot]]
                if place and grown > max(limit, product):
                    members[left] = table
                    left += 1
                    continue
                if grown > most:
                    return _TOO_DEAR
                product, inputs[used] = grown, table
                largest = table if entries[table] > entries[largest] else largest
                used += 1
                for slot in range(scope_start[table], scope_start[table + 1]):
                    other = scopes[slot]
                    if seen_in[other] != bucket:
                        earlier = tally[other] if shared_by[other] == variable else 0
                        seen_in[other], shared_by[other], tally[other] = (
                            bucket,
                            variable,
                            earlier + 1,
                        )
                        scopes[end], before = other, end
                        while before > begin and rank[scopes[before - 1]] > rank[other]:
                            scopes[before], scopes[before - 1] = scopes[before - 1], other
                            before -= 1
                        end += 1
            _end_alike(scope_start, scopes, sizes, rank, largest, begin, end)
            total += product
            if total > most:
                return _TOO_DEAR
            used += left > 0 or bucket > first_bucket  # A place for the shift.
            variables[bucket], message[bucket], reparameterisation[bucket] = variable, tables, -1
            entries[tables] = product / sizes[variable]
            waiting, bucket, tables = left, bucket + 1, tables + 1
            input_start[bucket], scope_start[tables] = used, end

        if bucket - first_bucket > 1:
            last = tables - 1
            for mini in range(first_bucket, bucket):
                end = scope_start[tables]
                if end + 1 + scope_start[last + 1] - scope_start[last] > len(scopes):
                    return _OUT_OF_ROOM
                scopes[end], entries[tables] = variable, sizes[variable]
                for slot in range(scope_start[last], scope_start[last + 1]):
                    if tally[scopes[slot]] == bucket - first_bucket:
                        end += 1
                        scopes[end] = scopes[slot]
                        entries[tables] *= sizes[scopes[slot]]
                reparameterisation[mini] = inputs[input_start[mini + 1] - 1] = tables
                tables += 1
                scope_start[tables] = end + 1
    return bucket


@lean_helper
def _end_alike(
    scope_start: Ints, scopes: Ints, sizes: Ints, rank: Ints, table: int, begin: int, end: int
) -> None:
    """Move the variables of a table's tile to the end of a scope, unless one is about to go.

    If one is, those of a line of the cache stay within the new tile, so that lines are read whole.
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
            for slot in range(line, last):
                size = 1 if scopes[slot] == scopes[end - 1] else size
            if size > room:
                break
            end, room = end - 1, room // size
    for slot in range(first, last):
        for place in range(begin, end - 1):
            if scopes[place] == scopes[slot]:
                scopes[place], scopes[place + 1] = scopes[place + 1], scopes[place]
