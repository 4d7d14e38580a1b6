"""`evaluate`: the total rate, coverage and utility of a plan on a network."""

from collections.abc import Iterable, Mapping, Sequence
from typing import overload

import numpy as np
from pydantic import Field

from crabpgm.errors import InputError
from crabpgm.planning.options import Options, parse_options
from crabpgm.planning.plan import Plan
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import Network
from crabpgm.radio.position_error import MetricsUnderError, metrics_under_error
from crabpgm.radio.rates import DEFAULT_FAIRNESS, Metrics, check_fairness
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints

PlanLike = Plan | Mapping[str, Iterable[Sequence[float]]]

_LINKS_TO_DRAW, _FEWEST_DRAWS, _MOST_DRAWS = 10**6, 30, 1000


class _Options(Options):
    draws: int | None = Field(default=None, ge=1, le=10**6)


@overload
def evaluate(network: Network, plan: PlanLike, *, fairness: float = ...) -> Metrics: ...


@overload
def evaluate(
    network: Network,
    plan: PlanLike,
    *,
    fairness: float = ...,
    position_error_m: float | None,
    draws: int | None = ...,
    seed: int = ...,
) -> MetricsUnderError: ...


def evaluate(
    network: Network,
    plan: PlanLike,
    *,
    fairness: float = DEFAULT_FAIRNESS,
    position_error_m: float | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Metrics:
    """Score a plan.

    >>> network = Network.from_tables({"id": ["g"], "x": [0], "y": [0]}, [[50, 0]])
    >>> evaluate(network, {"g": [(0, 5)]}).coverage
    1.0
    >>> round(evaluate(network, {"g": [(0, 5)]}, position_error_m=5).expected.coverage, 1)
    0.3

    Args:
        network: the gNBs, the vehicles and the buildings.
        plan: a `Plan`, or by gNB id a list of `Beam`s or of (direction, width) pairs in degrees.
        fairness: the weight of the log rates in the utility.
        position_error_m: the standard deviation, along each axis, of every zone's position.
        draws: how many sets of true positions to average. By default 30 to 1,000, by size.
        seed: for those draws.

    Returns:
        The metrics at the stated positions. With `position_error_m` they also hold `expected` and
        `spread`: the same three metrics' mean and standard deviation over the error.

    Raises:
        InfeasiblePlanError: the gNBs cannot form the beams. It names the gNB and the rule.
        InputError: a value out of range, or position error on given paths.
    """
    fairness, assignment = check_fairness(fairness), assignment_of(network, plan)
    scorer = Scorer(network)
    if position_error_m is None:
        if draws is not None:
            raise InputError("draws are of the position error; give that too")
        return scorer.metrics(assignment, fairness)
    given = {"position_error_m": position_error_m, "draws": draws, "seed": seed}
    options = parse_options(_Options, given, "evaluate")
    if not options.position_error_m:
        nominal = scorer.metrics(assignment, fairness)
        still = Metrics(0.0, 0.0, 0.0)
        return MetricsUnderError(
            **vars(nominal), position_error_m=0.0, draws=1, expected=nominal, spread=still
        )
    affordable = _LINKS_TO_DRAW // max(len(scorer.links.amplitude), 1)
    count = options.draws or int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
    return metrics_under_error(
        scorer, assignment, fairness, options.position_error_m, count, options.seed
    )


def assignment_of(network: Network, plan: PlanLike) -> Ints:
    """Convert a `Plan`, or beams by gNB id, to a beam assignment, checking that it is feasible."""
    codebook, beams = Codebook(network), plan.beams if isinstance(plan, Plan) else plan
    if not isinstance(beams, Mapping) or ("gnbs" in beams and "gnbs" not in network.gnb_ids):
        raise InputError("plan must be a Plan; read a file, or its JSON object, with load_plan")
    return codebook.encode(beams)
