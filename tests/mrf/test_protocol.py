"""The paper's protocol, against a node-by-node simulation of its description."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crabpgm import ConvergenceWarning, belief_propagation
from crabpgm.mrf.bp.result import run_behind
from tests.mrf.models import assert_same_marginals, random_spec, seeds, spin_glass


def simulate(mrf, seed, damping):
    """The marginals, iterations, and messages sent by each variable."""
    rng, last = np.random.default_rng(seed), {}
    for first, second in mrf.edges:
        for sender, receiver in ((second, first), (first, second)):
            values = 1 - rng.random(len(mrf.states(receiver)))
            last[sender, receiver] = values / values.sum()

    def belief(node, without=None):
        heard = [values for (i, j), values in last.items() if j == node and i != without]
        return np.prod([mrf.potential(node), *heard], axis=0)

    sent, iterations, changed = Counter(sender for sender, _ in last), 0, True
    while changed:
        fresh = {(i, j): belief(i, without=j) @ mrf.potential(i, j) for i, j in last}
        fresh = {pair: values / values.sum() for pair, values in fresh.items()}
        changed = {}
        for pair, values in fresh.items():
            least = min(other.min() for (sender, _), other in fresh.items() if sender == pair[0])
            if np.abs(values - last[pair]).max() > 1e-5 * least:
                changed[pair] = damping * last[pair] + (1 - damping) * values
        last |= changed
        sent, iterations = sent + Counter(sender for sender, _ in changed), iterations + 1
    return {v: belief(v) / belief(v).sum() for v in mrf.variables}, iterations, sent


@given(seeds, st.integers(0, 3), st.sampled_from([0.0, 0.5]))
def test_the_run_is_the_one_that_the_paper_describes(seed, loops, damping):
    mrf = random_spec(seed, loops=loops, scale=0.5).build()
    marginals, iterations, sent = simulate(mrf, seed, damping)
    result = belief_propagation(mrf, protocol="paper", seed=seed, damping=damping)
    assert (result.converged, result.iterations) == (True, iterations)
    assert result.messages_sent == sent.total()
    assert run_behind(result).problem.sent_by[:, 0].tolist() == [sent[v] for v in mrf.variables]
    assert_same_marginals(result.marginals, marginals, 1e-12)


def test_it_gives_up_after_fifty_iterations():
    with pytest.warns(ConvergenceWarning):
        assert belief_propagation(spin_glass(), protocol="paper").iterations == 50


def test_the_seed_decides_the_run():
    mrf = spin_glass(strength=0.1)
    runs = [belief_propagation(mrf, protocol="paper", seed=seed).residuals[0] for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]
