"""`solve`, the entry point for every method that plans held beams."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from crabpgm.errors import InputError
from crabpgm.planning.input_warnings import warn_about, warn_if_late
from crabpgm.planning.options import Options, parse_options
from crabpgm.planning.plan import Plan
from crabpgm.planning.planner import Context, shared_options
from crabpgm.planning.registry import METHODS, MethodLike, find_method
from crabpgm.radio.channels.select import require_movable
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import Network, require_network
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
    """Choose every gNB's beams.

    >>> from crabpgm import generate_city
    >>> solve(generate_city(size=3), seed=1).metrics.coverage > 0.9
    True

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
        options: the method's own, as listed in docs/planners.md.

    Returns:
        The plan, with every gNB listed, and its metrics at the stated positions.

    Raises:
        InputError: an unknown method or option, or a value out of range.
        InfeasiblePlanError: `start`, or a planner's answer, does not fit the network.
        TooLargeError: the settings need more memory than there is.
    """
    found = find_method(method)
    given = options | {"seed": seed, "fairness": fairness, "time_limit_s": time_limit_s}
    given["position_error_m"] = position_error_m
    settings = check_options(found, given, starts=start is not None)
    if not isinstance(start, Plan | None):
        raise InputError("start must be a Plan; read a file with load_plan")
    require_network(network)
    began_s = now_s()
    if settings.position_error_m:
        require_movable(network)
    if found.precheck:
        found.precheck(network, settings)
    scorer = Scorer(network)
    warn_about(scorer, found.name, settings)
    if start is not None:
        scorer.codebook.encode(start.beams)
    shared = {name: getattr(settings, name) for name in shared_options(found.options)}
    own = {name: getattr(settings, name) for name in given.keys() - shared.keys()}
    # A user's planner gets copies: what it changes must not reach the caller or other methods.
    seen, previous = copy.deepcopy((network, start)) if found.central is None else (network, start)
    context = Context(**shared, previous=previous, _began_s=began_s, _scorer=scorer)
    answer = found.planner(seen, context, **own)
    assignment = _validated_assignment(answer, scorer.codebook, found.name)
    metrics = scorer.metrics(assignment, settings.fairness)
    warn_if_late(found.name, settings.time_limit_s, now_s() - began_s)
    return replace(
        answer if isinstance(answer, Plan) else Plan(beams={}),
        beams=scorer.codebook.decode(assignment),
        method=found.name,
        metrics=metrics,
        settings=settings.recorded(),
        crs=network.crs,
    )


def _validated_assignment(answer: object, codebook: Codebook, planner: str) -> Ints:
    """Convert what a planner returned to a beam assignment, naming the planner in any error."""
    beams = answer.beams if isinstance(answer, Plan) else answer
    if not isinstance(beams, Mapping):
        kind = "None" if beams is None else f"a {type(beams).__name__}"
        raise InputError(f"planner {planner} returned {kind}, not a Plan or beams by gNB id")
    try:
        return codebook.ordered(codebook.encode(beams))
    except InputError as error:
        raise type(error)(f"planner {planner}: {error}") from None


def option_names(method: MethodLike) -> tuple[str, ...]:
    """Return the keywords that `solve` takes for a method."""
    found = find_method(method)
    return (*found.options.model_fields, *(["start"] if found.starts else []))


def check_options(method: MethodLike, given: dict[str, Any], *, starts: bool = False) -> Options:
    """Validate and return a method's options. `starts` says that a start plan was given."""
    found = find_method(method)
    if starts and not found.starts:
        able = ", ".join(name for name in METHODS if find_method(name).starts)
        raise InputError(f"{found.name} cannot start from a plan; these can: {able}")
    return parse_options(found.options, given, found.name)
