"""Random models, and the slow, obvious answers that the toolkit is checked against."""

import itertools
from dataclasses import dataclass, field

import numpy as np
from hypothesis import strategies as st

from crabpgm import PairwiseMRF

seeds = st.integers(0, 2**32)


@dataclass
class Spec:
    """A model as plain data: each variable's labels, and (scope, log table) pairs."""

    states: dict
    factors: list = field(default_factory=list)

    def build(self):
        mrf = PairwiseMRF()
        for variable, labels in self.states.items():
            mrf.add_variable(variable, labels)
        for scope, logs in self.factors:
            mrf.add_factor(scope, log_potential=logs)
        return mrf

    def joint(self, evidence=None):
        """The log score of every joint state, with an axis for each variable."""
        names = list(self.states)
        grid = np.indices([len(labels) for labels in self.states.values()], sparse=True)
        total = np.zeros([axis.size for axis in grid])
        for scope, logs in self.factors:
            total = total + logs[tuple(grid[names.index(name)] for name in scope)]
        for name, label in (evidence or {}).items():
            agrees = grid[names.index(name)] == self.states[name].index(label)
            total = np.where(agrees, total, -np.inf)
        return total

    def log_z(self, evidence=None):
        return np.logaddexp.reduce(self.joint(evidence), axis=None)

    def marginal(self, *scope, evidence=None):
        joint, names = self.joint(evidence), list(self.states)
        shares = np.exp(joint - joint.max())
        axes = [names.index(name) for name in scope]
        return np.einsum(shares / shares.sum(), range(len(names)), axes)

    def score(self, assignment):
        return self.joint()[tuple(own.index(assignment[v]) for v, own in self.states.items())]


def random_spec(seed, *, loops=0, scale=1.0, zeros=0.0, ties=False, larger=False, sizes=(1, 5)):
    """A forest of up to 7 variables with mixed names and sizes, plus `loops` random edges.

    One joint state always stays possible.
    """
    rng = np.random.default_rng(seed)
    names = ["a", 1, ("x", 2), "d", 2.5, frozenset({7}), "g"]
    names = [names[i] for i in rng.permutation(7)[: rng.integers(4 if loops else 1, 8)]]
    spec = Spec({v: [f"s{i}" for i in range(rng.integers(*sizes, endpoint=True))] for v in names})
    possible = {name: rng.integers(len(labels)) for name, labels in spec.states.items()}
    scopes, placed = [(name,) for name in names if rng.random() < 0.7], 1
    while placed < len(names):
        fresh = names[placed : placed + (rng.integers(1, 4) if larger else 1)]
        if loops or rng.random() < 0.85:
            scopes.append((names[rng.integers(placed)], *fresh))
        placed += len(fresh)
    pairs = [pair for pair in itertools.combinations(names, 2) if pair not in scopes]
    scopes += [pairs[i] for i in rng.permutation(len(pairs))[:loops]]
    for scope in scopes:
        scope = tuple(scope[i] for i in rng.permutation(len(scope)))
        shape = [len(spec.states[name]) for name in scope]
        logs = rng.integers(0, 2, shape) * 1.0 if ties else rng.uniform(-scale, scale, shape)
        ruled_out = rng.random(shape) < zeros
        ruled_out[tuple(possible[name] for name in scope)] = False
        spec.factors.append((scope, np.where(ruled_out, -np.inf, logs)))
    return spec


def possible_evidence(spec, seed):
    """Some of the states of a random joint state that is possible."""
    rng = np.random.default_rng(seed)
    state = rng.choice(np.argwhere(spec.joint() > -np.inf))
    chosen = zip(spec.states.items(), state, strict=True)
    return {name: labels[place] for (name, labels), place in chosen if rng.random() < 0.3}


forests = st.builds(
    random_spec,
    seeds,
    scale=st.sampled_from([1.0, 30.0, 690.0]),
    zeros=st.sampled_from([0.0, 0.4]),
    larger=st.booleans(),
)


def grid_edges(side):
    nodes = np.arange(side * side).reshape(side, side)
    across = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=-1).reshape(-1, 2)
    return np.concatenate([across, np.stack([nodes[:-1], nodes[1:]], axis=-1).reshape(-1, 2)])


def ising(fields, edges, couplings):
    spins = np.array([-1.0, 1.0])
    tables = np.multiply.outer(couplings, np.outer(spins, spins))
    return PairwiseMRF.from_arrays(np.outer(fields, spins), edges, tables)


def spin_glass(seed=6, size=8, strength=3.0):
    """A complete graph with couplings of either sign. On the default one, messages oscillate."""
    rng = np.random.default_rng(seed)
    edges = list(itertools.combinations(range(size), 2))
    return ising(rng.normal(0, 0.3, size), edges, rng.normal(0, strength, len(edges)))


def textbook_beliefs(spec, iterations, damping, mode="sum"):
    """Parallel belief propagation from its definition, with a dict of messages and no division."""
    unary = {name: np.zeros(len(labels)) for name, labels in spec.states.items()}
    tables = {}
    for scope, logs in spec.factors:
        if len(scope) == 1:
            unary[scope[0]] = unary[scope[0]] + logs
        else:
            tables[scope], tables[scope[::-1]] = logs, logs.T
    combine = np.logaddexp.reduce if mode == "sum" else np.max

    def normalised(logs):
        return logs - combine(logs)

    def belief(node, without=None):
        heard = [old for (i, j), old in messages.items() if j == node and i != without]
        return sum(heard, unary[node])

    def updated(sender, receiver):
        cavity = belief(sender, without=receiver)[:, None]
        new = normalised(combine(cavity + tables[sender, receiver], axis=0))
        old = messages[sender, receiver]
        if mode == "max":
            return damping * old + (1 - damping) * new
        return np.log(damping * np.exp(old) + (1 - damping) * np.exp(new))

    messages = {pair: normalised(np.zeros(table.shape[1])) for pair, table in tables.items()}
    for _ in range(iterations):
        messages = {pair: updated(*pair) for pair in messages}
    return {name: np.exp(belief(name) - np.logaddexp.reduce(belief(name))) for name in unary}


def assert_same_marginals(found, expected, within=1e-9):
    assert list(found) == list(expected)
    for name in expected:
        np.testing.assert_allclose(
            found[name], expected[name], rtol=0, atol=within, equal_nan=False
        )
