"""The second process of a first `solve` compiles the very kernels that `crab-plus` will call."""

import pytest

from crabpgm import generate_city, solve
from crabpgm.planning.incremental.pair_terms import compute_pair_terms
from crabpgm.planning.precompile import compile_late_kernels
from crabpgm.radio.reception import accumulate_powers


@pytest.mark.slow
def test_the_tiny_inputs_have_the_types_of_real_ones():
    for model in ("direct", "3gpp"):
        solve(generate_city(size=2).with_settings(model=model))
    before = [list(kernel.signatures) for kernel in (compute_pair_terms, accumulate_powers)]
    for comp_gnbs in (1, 2):
        compile_late_kernels(comp_gnbs)
    assert [kernel.signatures for kernel in (compute_pair_terms, accumulate_powers)] == before
