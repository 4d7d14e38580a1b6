"""A frustrated model on which messages oscillate for ever, and the pruning that stops them."""

import itertools
import warnings

import numpy as np

import crabpgm

# Eight spins, every pair strongly coupled, some to agree and some to differ.
rng, spins = np.random.default_rng(6), np.array([-1, 1])
edges = list(itertools.combinations(range(8), 2))
fields, couplings = rng.normal(0, 0.3, 8), rng.normal(0, 3, len(edges))
mrf = crabpgm.PairwiseMRF.from_arrays(
    np.outer(fields, spins), edges, np.multiply.outer(couplings, np.outer(spins, spins))
)

warnings.simplefilter("ignore", crabpgm.ConvergenceWarning)
print("The belief that spin 0 is up never settles:")
for iterations in range(5000, 5030, 5):
    stuck = crabpgm.belief_propagation(mrf, max_iterations=iterations)
    print(f"  after {iterations} iterations: {stuck.marginals[0][1]:.3f}")

pruned = crabpgm.belief_propagation(mrf, prune=True)
print(f"With pruning it converges in {pruned.iterations} iterations, without these edges:")
for edge in pruned.pruned_edges:
    print(f"  {edge}, coupling {couplings[edges.index(edge)]:+.2f}")

exact = crabpgm.exact_marginals(mrf)[0][1]
print(f"The belief is then {pruned.marginals[0][1]:.3f}. The exact probability is {exact:.3f}.")
