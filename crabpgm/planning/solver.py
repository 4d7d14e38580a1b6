"""The entry points of every method: `solve` for held beams, and `schedule` for time slots."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.errors import InfeasiblePlanError, InputError
from crabpgm.planning.input_warnings import warn_about, warn_if_late
from crabpgm.planning.options import DEFAULT_SLOTS, Options, ScheduleOptions, parse_options
from crabpgm.planning.plan import Plan
from crabpgm.planning.planner import Context, Method, shared_options
from crabpgm.planning.registry import METHODS, SCHEDULE_METHODS, MethodLike, find_method
from crabpgm.planning.schedules import (
    Schedule,
    absent_zones,
    as_schedule,
    decode_schedule,
    encode_schedule,
    holds_slots,
    refuse_comp,
)
from crabpgm.radio.channels.select import require_movable
from crabpgm.radio.network import Network, recorded_settings, require_network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s


def solve(
    network: Network,
    method: MethodLike = "crab-plus",
    *,
    seed: int = 0,
    fairness: float = DEFAULT_FAIRNESS,
    time_limit_s: float | None = None,
    start: Plan | None = None,
    position_error_m: float = 0.0,
    **options: Any,
) -> Plan:
    """Choose the beams that every gNB holds for a decision period.

    For beams that steer to other vehicles in every time slot, see `schedule`.

    Args:
        network: the gNBs, the vehicles and the buildings.
        method: "crab-plus"; without a centre, "crab-distributed" or "crab" (the published rule);
            or a baseline: "dsa", "dbscan", "cawbm" or "anneal". Or your own `Planner`, its name
            as "package.module:function", or a `Plan`.
        seed: the same seed gives the same plan, on any number of cores, unless time is limited.
        fairness: the weight of the log rates in the utility. `crab-plus`, `crab-distributed`,
            `dsa` and `anneal` maximise the utility. `crab`, `dbscan` and `cawbm` only report it.
        time_limit_s: `crab-plus` and `anneal` search for this long instead of a fixed amount of
            work, and agents stop exchanging by then. If even a first plan takes longer, it is
            returned with a warning.
        start: a plan to improve. A planner finds it as `context.previous`.
        position_error_m: the standard deviation, along each axis, of every zone's position. The
            plan is then made for the mean over that error, which `evaluate` can report.
        **options: the method's own, as listed in docs/planners.md.

    Returns:
        The plan, with every gNB listed, and its metrics at the stated positions.

    Raises:
        InputError: an unknown method or option, or a value out of range.
        InfeasiblePlanError: `start`, or a planner's answer, does not fit the network.
        TooLargeError: the settings need more memory than there is.

    Examples:
        >>> from crabpgm import generate_city
        >>> solve(generate_city(size=3), seed=1).metrics.coverage > 0.9
        True
    """
    options |= {"seed": seed, "fairness": fairness, "time_limit_s": time_limit_s}
    options["position_error_m"] = position_error_m
    plan = _run(network, find_method(method), start, options, "plan")
    assert isinstance(plan, Plan)
    return plan


def schedule(
    network: Network,
    method: MethodLike = "coordinated",
    *,
    slots: int = DEFAULT_SLOTS,
    seed: int = 0,
    fairness: float = DEFAULT_FAIRNESS,
    time_limit_s: float | None = None,
    start: Schedule | None = None,
    **options: Any,
) -> Schedule:
    """Choose each zone's gNB, and which zones every gNB steers to in each slot of a cycle.

    Args:
        network: the gNBs, the vehicles and the buildings.
        method: "coordinated", which plans all gNBs together, or "per-user", the baseline in which
            each gNB steers alone. Or your own `Planner`, its name as "package.module:function",
            or a `Schedule`.
        slots: the number of slots in the cycle. A planner finds it as `context.slots`.
        seed: the same seed gives the same schedule, on any number of cores, unless time is limited.
        fairness: the weight of the log rates in the utility, which both methods maximise.
        time_limit_s: `coordinated` searches for this long instead of a fixed amount of work.
        start: a schedule to improve. A planner finds it as `context.previous`.
        **options: the method's own, such as `horizon_s`, `position_error_m` and `switch_cost`.

    Returns:
        The schedule, with its attachment and its metrics.

    Raises:
        InputError: an unknown method or option, a value out of range, or a network with CoMP.
        InfeasiblePlanError: `start`, or a planner's answer, does not fit the network. The message
            names the slot, the gNB and the rule.
        TooLargeError: the settings need more memory than there is.

    Examples:
        >>> network = Network.from_tables([[0, 0]], [[50, 0], [0, 50]])
        >>> def in_turn(network, context):
        ...     return [{"g0": [zone]} for zone in network.zone_ids]
        >>> cycle = schedule(network, in_turn)
        >>> cycle.attachment, round(cycle.metrics.total_rate_gbps, 2)
        ({'z0': 'g0', 'z1': 'g0'}, 2.11)
    """
    found = find_method(method)
    slots = parse_options(ScheduleOptions, {"slots": slots}, found.name).slots
    options |= {"seed": seed, "fairness": fairness, "time_limit_s": time_limit_s}
    if "slots" in found.options.model_fields:
        options["slots"] = slots
    result = _run(network, found, start, options, "schedule", slots)
    assert isinstance(result, Schedule)
    return result


def run_method(
    network: Network, method: MethodLike, *, start: Plan | Schedule | None = None, **options: Any
) -> Plan | Schedule:
    """Run any method as `solve` or `schedule` would, and return whichever of the two it makes."""
    return _run(network, find_method(method), start, options, None)


def _run(
    network: Network,
    method: Method,
    start: Plan | Schedule | None,
    option_values: dict[str, Any],
    wanted: str | None,
    slots: int = DEFAULT_SLOTS,
) -> Plan | Schedule:
    """Check a method's input, run it, and check and score its answer.

    `wanted` is "plan", "schedule", or None if the caller accepts either.
    """
    require_kind(method.name, method.makes, wanted)
    settings = check_options(method, option_values, starts=start is not None)
    kind = wanted or method.makes
    if kind and not isinstance(start, (Plan if kind == "plan" else Schedule) | None):
        raise InputError(f"start must be a {kind.title()}; read a file with load_{kind}")
    require_network(network)
    began_s = now_s()
    if kind == "schedule":
        refuse_comp(network)
    if settings.position_error_m:
        require_movable(network)
    if method.precheck:
        method.precheck(network, settings)
    scorer = Scorer(network)
    warn_about(scorer, method, settings)
    if isinstance(start, Plan):
        scorer.codebook.encode(start.beams)

    shared = {name: getattr(settings, name) for name in shared_options(method.options)}
    own = {name: getattr(settings, name) for name in option_values.keys() - shared.keys()}
    # A user's planner gets copies: what it changes must not reach the caller or other methods.
    seen, previous = copy.deepcopy((network, start)) if method.makes is None else (network, start)
    shared.setdefault("slots", slots)
    context = Context(**shared, previous=previous, _began_s=began_s, _scorer=scorer)
    answer = method.planner(seen, context, **own)

    result, decision = _validated(answer, scorer, method, wanted, start)
    metrics = scorer.metrics(decision, settings.fairness)
    warn_if_late(method.name, settings.time_limit_s, now_s() - began_s)
    return replace(
        result,
        method=method.name,
        metrics=metrics,
        settings=settings.recorded(),
        network_settings=recorded_settings(network),
    )


def _validated(
    answer: Any, scorer: Scorer, method: Method, wanted: str | None, start: Plan | Schedule | None
) -> tuple[Plan | Schedule, Ints]:
    """Return a planner's answer as a plan and its assignment, or a schedule and its slot table.

    `wanted` is "plan", "schedule", or None for either. An answer that is malformed, infeasible or
    of the wrong kind raises an `InputError` that names the planner.
    """
    network, codebook = scorer.network, scorer.codebook
    if method.makes == "schedule" and isinstance(answer, np.ndarray):
        return decode_schedule(network, answer), answer
    # Where a schedule will do, even a malformed list is read as one, so that its fault is named.
    is_schedule = holds_slots(answer, network) or (
        wanted != "plan"
        and isinstance(answer, list)
        and (not answer or isinstance(answer[0], Mapping))
    )
    if not is_schedule and not isinstance(answer, Plan | Mapping):
        found = "None" if answer is None else f"a {type(answer).__name__}"
        forms = {"plan": "a Plan or beams by gNB id", "schedule": "a Schedule or a list of slots"}
        expected = forms[wanted] if wanted else ", nor ".join(forms.values())
        raise InputError(f"planner {method.name} returned {found}, not {expected}")
    if wanted == "schedule" and not is_schedule and _is_one_slot(answer):
        raise InputError(
            f"planner {method.name} returned one slot; put even a single slot in a list"
        )
    require_kind(method.name, "schedule" if is_schedule else "plan", wanted)
    try:
        if is_schedule:
            cycle = as_schedule(answer)
            table = encode_schedule(network, cycle)
            # A stored or kept schedule may outlast its vehicles. Any other unknown id is a mistake.
            kept = start.attachment if isinstance(start, Schedule) else {}
            for zone in absent_zones(network, cycle) if method.makes is None else ():
                if zone not in kept:
                    raise InfeasiblePlanError(f"zone {zone!r} is not in the network")
            return cycle, table
        plan = answer if isinstance(answer, Plan) else Plan(beams=answer)
        assignment = codebook.ordered(codebook.encode(plan.beams))
        return replace(plan, beams=codebook.decode(assignment), crs=network.crs), assignment
    except InputError as error:
        raise type(error)(f"planner {method.name}: {error}") from None


def _is_one_slot(answer: object) -> bool:
    """Return whether a planner's answer maps gNB ids to lists of zone ids, and not to beams."""
    lists = answer.values() if isinstance(answer, Mapping) else ()
    return any(
        isinstance(one, str) for each in lists if isinstance(each, list | tuple) for one in each
    )


def require_kind(method: str, makes: str | None, wanted: str | None) -> None:
    """Raise `InputError`, naming the right entry point, if a method makes the wrong kind."""
    if makes and wanted and makes != wanted:
        entry = "solve" if makes == "plan" else "schedule"
        raise InputError(
            f"{method} makes a {makes}, not a {wanted}; use `crabpgm {entry}`, or in Python "
            f"crabpgm.{entry}"
        )


def option_names(method: MethodLike) -> tuple[str, ...]:
    """Return the keywords that `solve` or `schedule` takes for a method."""
    found = find_method(method)
    return (*found.options.model_fields, *(["start"] if found.starts else []))


def check_options(
    method: MethodLike, option_values: dict[str, Any], *, starts: bool = False
) -> Options:
    """Validate and return a method's options. `starts` says that a start plan was given."""
    found = find_method(method)
    if starts and not found.starts:
        peers = METHODS if found.makes == "plan" else SCHEDULE_METHODS
        able = ", ".join(name for name in peers if find_method(name).starts)
        raise InputError(f"{found.name} cannot start from a {found.makes}; these can: {able}")
    return parse_options(found.options, option_values, found.name)
