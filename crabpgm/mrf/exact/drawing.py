"""Draws joint states from the tables that elimination left, last variable first."""

import numpy as np

from crabpgm.mrf.exact.buckets import Buckets
from crabpgm.mrf.exact.rows import at
from crabpgm.mrf.exact.tiles import Store
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.compiled import lean_kernel


@lean_kernel
def draw(
    buckets: Buckets,
    store: Store,
    sequence: Ints,
    given_tables: int,
    uniforms: Floats,
    states: Ints,
    places: Ints,
    odds: Floats,
    log_score: Floats,
    log_chance: Floats,
) -> None:
    """Fill in `states[variable, draw]`, in proportion to the product of each variable's buckets.

    `uniforms` has a row for each of those variables; under 0 it asks for the most probable state.
    With logs, `log_score` gains the model's own tables, and `log_chance` the chance of the draw.
    `odds[0, state, draw]` is scratch for the former, and `odds[1]` for the messages.
    """
    arena, value_at, _, peak, _, _, plain = store
    variables, input_start, inputs, _, shifts, scope_start, scopes, _, sizes = buckets
    draws, drawn = at(len(places)), 0
    for turn in range(len(sequence)):
        bucket = sequence[turn]
        variable = variables[bucket]
        size = at(sizes[variable])
        if not turn or variables[sequence[turn - 1]] != variable:
            for state in range(size):
                for draw in range(draws):
                    odds[0, state, draw] = odds[1, state, draw] = 1.0 if plain else 0.0
        for slot in range(input_start[bucket], input_start[bucket + 1] - (shifts[bucket] >= 0)):
            table, stride, step = inputs[slot], 1, 0
            for draw in range(draws):
                places[draw] = value_at[table]
            for axis in range(scope_start[table + 1] - 1, scope_start[table] - 1, -1):
                other = at(scopes[axis])
                if scopes[axis] == variable:
                    step = stride
                else:
                    for draw in range(draws):
                        places[draw] += stride * states[other, draw]
                stride *= sizes[other]
            kind, scale = at(table >= given_tables), 1.0 / peak[table]
            for state in range(size):
                for draw in range(draws):
                    value, so_far = (
                        arena[at(places[draw]) + state * at(step)],
                        odds[kind, state, draw],
                    )
                    odds[kind, state, draw] = so_far * (value * scale) if plain else so_far + value
        if turn + 1 < len(sequence) and variables[sequence[turn + 1]] == variable:
            continue

        for draw in range(draws):
            best, top, total = at(0), -np.inf, 0.0
            for state in range(size):
                own, sent = odds[0, state, draw], odds[1, state, draw]
                value = odds[1, state, draw] = own * sent if plain else own + sent
                if value > top:
                    best, top = state, value
            if uniforms[drawn, draw] >= 0.0 and top > -np.inf:
                for state in range(size):
                    if not plain:
                        gap = odds[1, state, draw] - top
                        odds[1, state, draw] = np.exp(gap) if gap else 1.0
                    total += odds[1, state, draw]
                left = uniforms[drawn, draw] * total
                for state in range(size):
                    best = state if left >= 0.0 and odds[1, state, draw] > 0.0 else best
                    left -= odds[1, state, draw]
                log_chance[draw] += 0.0 if plain else np.log(odds[1, best, draw] / total)
            states[at(variable), draw] = best
            log_score[draw] += odds[0, best, draw]
        drawn += 1
