"""The published log Z of `linkage_15` lies under our lower bound. Plain NumPy shows which is right.

Potentials are not negative, so the sum over any subset of the joint states is at most Z. Our code
only picks the subset here. The file is read, and the sum is taken, without it.
"""

import itertools
import math

import networkx as nx
import numpy as np
import pytest

from benchmarks.inference import load, published
from crabpgm import infer
from crabpgm.mrf.inference import InferenceCall
from crabpgm.mrf.minibucket.blocked_gibbs import BlockedGibbs
from tests.mrf.test_minibucket import ignore_work


def factors_within(path, allowed):
    """Scopes and tables, cut down to the allowed states. A variable with one state is dropped."""
    words = iter(path.read_text().split()[1:])

    def counted(kind):
        return [kind(word) for word in itertools.islice(words, int(next(words)))]

    sizes = counted(int)
    states = [np.flatnonzero(own) for own in np.split(allowed, np.cumsum(sizes)[:-1])]
    for scope in [counted(int) for _ in range(int(next(words)))]:
        table = np.reshape(counted(float), [sizes[node] for node in scope])
        table = table[np.ix_(*(states[node] for node in scope))]
        yield [node for node in scope if len(states[node]) > 1], table.squeeze()


def log10_sum(factors):
    """Variable elimination, always of the variable that adds the fewest edges."""
    graph, total = nx.Graph(), 0.0
    for scope, _ in factors:
        graph.update(itertools.combinations(scope, 2), scope)

    def fill(node):
        return sum(v not in graph[u] for u, v in itertools.combinations(graph[node], 2))

    while graph:
        node = min(graph, key=fill)
        axes = [*graph[node], node]
        product = np.ones([1] * len(axes))
        for scope, table in (factor for factor in factors if node in factor[0]):
            spread = table.reshape(*table.shape, *[1] * (len(axes) - len(scope)))
            product = product * np.moveaxis(spread, range(len(scope)), [*map(axes.index, scope)])
        message = product.sum(axis=-1)
        total += math.log10(message.max())
        factors = [factor for factor in factors if node not in factor[0]]
        factors.append((axes[:-1], message / message.max()))
        graph.add_edges_from(itertools.combinations(axes[:-1], 2))
        graph.remove_node(node)
    return total + sum(math.log10(table) for _, table in factors)


@pytest.mark.slow
def test_a_part_of_the_sum_already_passes_the_published_whole(data_dir):
    path = data_dir / "uai" / "mar" / "linkage_15.uai"
    mrf, evidence = load(path)
    query = InferenceCall(mrf, "MAR", evidence, None, 0).query
    graph, whole = query.graph, query.conditioned
    found = infer(mrf, evidence=evidence, time_limit_s=5)
    beliefs = np.concatenate(list(found.marginals.values()))[whole.kept]
    start = whole.own_states(infer(mrf, "MAP", evidence, time_limit_s=5).state_indices)
    chain, blocks = BlockedGibbs(graph, start, query.rng, ignore_work), []
    for _ in range(60):
        chain.step(beliefs, 3e6, 1e9)
        loss = -np.log(np.maximum(beliefs[graph.state_start[:-1] + chain._states], 1e-9))
        if block := chain._plan_block(loss, 0.0, "PR", 3e7, 1e9):
            blocks.append((block[1].forward(ignore_work) / math.log(10), block[0]))
    ours, rest = max(blocks, key=lambda block: block[0])
    allowed = whole.allowed.copy()
    allowed[whole.kept] = rest.allowed

    part = log10_sum(list(factors_within(path, allowed)))
    assert part == pytest.approx(ours)
    assert published(path, "PR")[0] < part < found.upper_bound / math.log(10)
