"""One entry point for every planning method."""

import difflib
import importlib
from typing import Any

from crabpgm.errors import InputError
from crabpgm.planning import options as kinds
from crabpgm.planning.input_warnings import warn_about
from crabpgm.planning.memory_budget import refuse_early
from crabpgm.planning.options import Options, SearchOptions, parse_options
from crabpgm.planning.plan import Plan
from crabpgm.planning.task import Outcome, Task
from crabpgm.radio.network import Network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.radio.scorer import Scorer
from crabpgm.support.clock import now_s

_OPTIONS: dict[str, type[Options]] = {
    "crab": kinds.CrabOptions,
    "crab-plus": kinds.CrabPlusOptions,
    "dbscan": kinds.DbscanOptions,
    "cawbm": kinds.CawbmOptions,
    "anneal": kinds.AnnealOptions,
}
METHODS = tuple(_OPTIONS)
"""Each is a function `(Task, options) -> Outcome`, in the module of the same name."""


def solve(
    network: Network,
    method: str = "crab-plus",
    *,
    seed: int = 0,
    fairness: float = DEFAULT_FAIRNESS,
    time_limit_s: float | None = None,
    start: Plan | None = None,
    **options: Any,
) -> Plan:
    """Choose every gNB's beams.

    >>> from crabpgm import generate_city
    >>> solve(generate_city(size=3), seed=1).metrics.coverage > 0.9
    True

    Args:
        method: "crab-plus", "crab" (the published rule), or a baseline: "dbscan", "cawbm" or
            "anneal".
        seed: the same seed gives the same plan, on any number of cores, unless time is limited.
        fairness: the weight of the log rates in the utility. `crab-plus` and `anneal` maximise
            the utility; the other methods only report it.
        time_limit_s: `crab-plus` and `anneal` search for this long instead of a fixed amount of
            work. The other methods make one pass whatever the limit.
        start: a plan for `crab-plus` or `anneal` to improve.
        options: the method's own, as listed in docs/planners.md.

    Raises:
        InputError: an unknown method or option, or a value out of range.
        InfeasiblePlanError: `start` does not fit the network.
        TooLargeError: the settings need more memory than there is.
    """
    given = options | {"seed": seed, "fairness": fairness, "time_limit_s": time_limit_s}
    settings = check_options(method, given, starts=start is not None)
    if not isinstance(start, Plan | None):
        raise InputError("start must be a Plan; read a file with load_plan")
    refuse_early(network, settings)
    name = method.replace("-", "_")
    planner = getattr(importlib.import_module(f"{__package__}.methods.{name}"), name)
    began_s = now_s()
    scorer = Scorer(network)
    warn_about(scorer, method)
    task = Task(scorer, None if start is None else scorer.codebook.encode(start.beams), began_s)
    outcome: Outcome = planner(task, settings)
    choice = scorer.codebook.ordered(outcome.choice)
    return Plan(
        beams=scorer.codebook.decode(choice),
        method=method,
        metrics=scorer.metrics(choice, settings.fairness),
        marginals=outcome.marginals,
        inference=outcome.inference,
        settings=settings.model_dump(mode="json", exclude_none=True),
        crs=network.crs,
    )


def option_names(method: str) -> tuple[str, ...]:
    """The keywords that `solve` takes for a method."""
    kind = _options_of(method)
    return (*kind.model_fields, *(["start"] if issubclass(kind, SearchOptions) else []))


def check_options(method: str, given: dict[str, Any], *, starts: bool = False) -> Options:
    if starts and "start" not in option_names(method):
        raise InputError(f"{method} cannot start from a plan; crab-plus and anneal can")
    return parse_options(_options_of(method), given, method)


def _options_of(method: str) -> type[Options]:
    if method not in METHODS:
        close = difflib.get_close_matches(str(method).lower(), METHODS, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(METHODS)}"
        raise InputError(f"unknown method {method!r}; {hint}")
    return _OPTIONS[method]
