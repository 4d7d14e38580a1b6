"""`evaluate`: the total rate, coverage and utility of a plan or a schedule on a network."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import overload

import numpy as np
from pydantic import Field

from crabpgm.errors import CrabWarning, InputError
from crabpgm.planning.options import Options, parse_options
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import (
    Schedule,
    Slot,
    absent_zones,
    as_schedule,
    encode_schedule,
    holds_slots,
)
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import Network, recorded_settings, require_network
from crabpgm.radio.position_error import MetricsUnderError, metrics_under_error
from crabpgm.radio.rates import DEFAULT_FAIRNESS, Metrics, check_fairness
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import SETTING_DEFAULTS
from crabpgm.support.arrays import Ints

PlanLike = Plan | Mapping[str, Iterable[Sequence[float]]] | Schedule | Sequence[Slot]
"""A plan or a schedule, as an object or as the plain data that it holds."""

_LINKS_TO_DRAW, _FEWEST_DRAWS, _MOST_DRAWS = 10**6, 30, 1000


class _SamplingOptions(Options):
    """The arguments of `evaluate` that control the sampling of position error."""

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
    """Score a plan or a schedule.

    It warns if the plan records other radio or channel settings than the network has.

    Args:
        network: the gNBs, the vehicles and the buildings.
        plan: a `Plan`, or by gNB id a list of `Beam`s or of (direction, width) pairs in degrees.
            Or a `Schedule`, or its list of slots.
        fairness: the weight of the log rates in the utility.
        position_error_m: the standard deviation, along each axis, of every zone's position.
        draws: how many sets of true positions to average. By default 30 to 1,000, by size.
        seed: for those draws.

    Returns:
        The metrics at the stated positions. With `position_error_m` they also hold `expected` and
        `spread`: the same metrics' mean and standard deviation over the error.

    Raises:
        InfeasiblePlanError: the gNBs cannot form the beams. The message names the gNB and the
            rule, and for a schedule the slot.
        InputError: a value out of range, position error on given paths, or a schedule with CoMP.

    Examples:
        >>> network = Network.from_tables({"id": ["g"], "x": [0], "y": [0]}, [[50, 0]])
        >>> evaluate(network, {"g": [(0, 5)]}).coverage
        1.0
        >>> round(evaluate(network, {"g": [(0, 5)]}, position_error_m=5).expected.coverage, 1)
        0.3
    """
    fairness = check_fairness(fairness)
    require_network(network)
    warn_if_settings_differ(network, plan)
    decision, scorer = encode_decision(network, plan), Scorer(network)
    if position_error_m is None:
        if draws is not None:
            raise InputError("draws are of the position error; give that too")
        return scorer.metrics(decision, fairness)
    given = {"position_error_m": position_error_m, "draws": draws, "seed": seed}
    options = parse_options(_SamplingOptions, given, "evaluate")
    affordable = _LINKS_TO_DRAW // max(len(scorer.links.amplitude), 1)
    count = options.draws or int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
    return metrics_under_error(
        scorer, decision, fairness, options.position_error_m, count, options.seed
    )


def encode_decision(network: Network, plan: PlanLike) -> Ints:
    """Convert a plan to a beam assignment, or a schedule to a slot table, if it is feasible.

    A schedule's zones that the network lacks count as having left, with a warning.
    """
    require_network(network)
    if holds_slots(plan, network):
        schedule = as_schedule(plan)
        table = encode_schedule(network, schedule)
        if absent := absent_zones(network, schedule):
            warnings.warn(
                f"the network lacks {len(absent):,} of the schedule's {len(schedule.attachment):,} "
                f"zones, such as {absent[0]!r}; they count as having left, and get no beam",
                CrabWarning,
                stacklevel=3,
            )
        return table
    beams = plan.beams if isinstance(plan, Plan) else plan
    if not isinstance(beams, Mapping) or ("gnbs" in beams and "gnbs" not in network.gnb_ids):
        raise InputError(
            "plan must be a Plan or a Schedule; read a file, or its JSON object, with load_plan "
            "or load_schedule"
        )
    return Codebook(network).encode(beams)


def warn_if_settings_differ(network: Network, plan: PlanLike) -> None:
    """Warn if a plan or schedule was made under other radio or channel settings than these."""
    if not isinstance(plan, Plan | Schedule) or not plan.network_settings:
        return
    now = recorded_settings(network)
    without_effect = {
        "seed": network.channel.model != "3gpp",
        "elevations_deg": not network.radio.spatial,
        "tracking_overhead": isinstance(plan, Plan),
    }
    changes = []
    for name, default in SETTING_DEFAULTS.items():
        before, after = (
            _as_typed(each.get(name, default)) for each in (plan.network_settings, now)
        )
        # The order in which the widths or the tilts are listed makes no difference.
        if set(before.split(",")) != set(after.split(",")) and not without_effect.get(name):
            changes.append((f"{name}={before}", f"{name}={after}"))
    if changes:
        made, scored = (", ".join(side) for side in zip(*changes, strict=True))
        kind = "plan" if isinstance(plan, Plan) else "schedule"
        message = f"the {kind} was made with {made}, and is scored with {scored}"
        warnings.warn(message, CrabWarning, stacklevel=3)


def _as_typed(value: object) -> str:
    """Return a setting's value as a user would type it after `--set NAME=`."""
    if isinstance(value, list | tuple):
        return ",".join(map(_as_typed, value))
    return f"{value:.15g}" if isinstance(value, float) else str(value).lower()
