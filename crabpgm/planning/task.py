"""What every method is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from crabpgm.planning.plan import Inference, Marginal
from crabpgm.radio.beams import Codebook
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Task:
    scorer: Scorer
    start: Ints | None
    """The choice to start from."""
    began_s: float
    """When `solve` was called, by `clock.now_s`. A time limit counts from here."""


@dataclass(frozen=True)
class Outcome:
    choice: Ints
    marginals: Mapping[str, Marginal] = field(default_factory=dict)
    inference: Inference | None = None


def ranked(codebook: Codebook, probabilities: Floats, configurations: Ints) -> Marginal:
    """One gNB's marginal, likeliest first."""
    return tuple(
        (float(probabilities[state]), codebook.configuration(configurations[state]))
        for state in np.argsort(-probabilities, kind="stable")
    )
