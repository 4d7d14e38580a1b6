"""Made-up models, one for each of several families that MAP competitions draw on."""

import itertools

import numpy as np

from crabpgm import PairwiseMRF

SPINS = np.array([[1.0, -1.0], [-1.0, 1.0]])


def build(unaries, factors) -> PairwiseMRF:
    mrf = PairwiseMRF()
    for variable, logs in enumerate(unaries):
        mrf.add_variable(variable, len(logs), log_potential=logs)
    for scope, logs in factors:
        mrf.add_factor([int(variable) for variable in scope], log_potential=logs)
    return mrf


def random_pairs(rng, count, share):
    return [pair for pair in itertools.combinations(range(count), 2) if rng.random() < share]


def spin_glass(rng, side=40):
    """A torus with strong couplings of either sign."""
    nodes = np.arange(side * side).reshape(side, side)
    edges = [
        e for axis in (0, 1) for e in zip(nodes.flat, np.roll(nodes, 1, axis).flat, strict=True)
    ]
    fields = rng.uniform(-1, 1, (side * side, 1)) * SPINS[0]
    return build(fields, [(edge, rng.uniform(-10, 10) * SPINS) for edge in edges])


def colouring(rng, count=250, colours=5):
    """Too few colours, and a cost for each clash."""
    clash = -np.log(10) * np.eye(colours)
    return build(np.zeros((count, colours)), [(e, clash) for e in random_pairs(rng, count, 0.1)])


def max_sat(rng, count=250, clauses=1500):
    """Weighted clauses of three literals."""
    tables = np.zeros((clauses, 8))
    tables[range(clauses), rng.integers(8, size=clauses)] = -rng.integers(1, 10, clauses)
    factors = [(rng.permutation(count)[:3], table.reshape(2, 2, 2)) for table in tables]
    return build(np.zeros((count, 2)), factors)


def independent_set(rng, count=300):
    """The heaviest set of vertices with no edge in it."""
    apart, weights = np.array([[0, 0], [0, -np.inf]]), rng.integers(1, 200, (count, 1)) / 20
    return build(weights * [0, 1], [(edge, apart) for edge in random_pairs(rng, count, 0.1)])


def photographs(rng, count=400):
    """Each takes one of a satellite's three cameras, or the outer two, or is lost at a cost."""
    sizes, factors = rng.choice([2, 4], count), []
    costs = rng.choice([0.01, 0.02, 0.05, 10, 20], count, p=[0.3, 0.3, 0.2, 0.1, 0.1])
    cameras = {2: np.array([[1, 0, 1], [0, 0, 0]]), 4: np.eye(4, 3)}
    for i, j in itertools.combinations(range(count), 2):
        if rng.random() < 0.9 * np.exp((i - j) / 25):
            clash = cameras[sizes[i]] @ cameras[sizes[j]].T
            factors.append(((i, j), np.where(clash, -np.inf, 0.0)))
    return build([-c * np.eye(size)[-1] for c, size in zip(costs, sizes, strict=True)], factors)


def frequencies(rng, count=100, channels=30):
    """Radio links that are near each other pay unless their channels are far apart."""
    tuned, places = rng.choice(400, channels, replace=False), rng.random((count, 2))
    gaps = np.abs(tuned[:, None] - tuned)
    factors = [
        ((i, j), -rng.choice([0.01, 0.1, 1, 10]) * (gaps <= rng.integers(5, 90)))
        for i, j in itertools.combinations(range(count), 2)
        if np.hypot(*(places[i] - places[j])) < 0.3
    ]
    return build(np.zeros((count, channels)), factors)


def warehouses(rng, count=50):
    """Each costs to open, and as many shops each pay to be served by one that is open."""
    opening, serving = rng.uniform(10, 30, (count, 1)) * [0, 1], rng.uniform(2, 20, (count, count))
    factors = []
    for house in range(count):
        table = np.zeros((2, count))
        table[0, house] = -np.inf
        factors += [((house, count + shop), table) for shop in range(count)]
    return build([*-opening, *-serving], factors)


FAMILIES = [spin_glass, colouring, max_sat, independent_set, photographs, frequencies, warehouses]
