"""Every method as a parameter. The agents' kernels are compiled for their own tests only."""

import pytest

from crabpgm.planning.registry import METHODS

EVERY_METHOD = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in ("crab-distributed", "dsa")))
    for name in METHODS
]
