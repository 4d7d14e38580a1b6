"""What is kept of one run of a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

from crabpgm.simulation.comparison import Scores


class Outcome(NamedTuple):
    metrics: Scores
    """Empty if the run failed."""
    by_gnb: Sequence[float] | None = None
    """The data that each gNB delivered."""
    warnings: Sequence[str] = ()
    failure: str | None = None
    """Why it did not finish."""
