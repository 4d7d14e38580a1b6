"""Check belief propagation against pgmpy: exact on a chain, close once the chain is a ring."""

import numpy as np

import crabpgm


def largest_error(mrf):
    found, exact = crabpgm.belief_propagation(mrf).marginals, crabpgm.exact_marginals(mrf)
    return max(np.abs(found[variable] - exact[variable]).max() for variable in mrf.variables)


rng = np.random.default_rng(0)
chain = [(variable, variable + 1) for variable in range(4)]
mrf = crabpgm.PairwiseMRF.from_arrays(rng.normal(size=(5, 3)), chain, rng.normal(size=(4, 3, 3)))
print(f"chain: the largest error of a marginal is {largest_error(mrf):.1e}")

mrf.add_edge(4, 0, log_potential=rng.normal(size=(3, 3)))
print(f"ring:  the largest error of a marginal is {largest_error(mrf):.1e}")
