"""The interface between `solve` or `schedule` and a method, whether built in or a user's own."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from crabpgm.planning.options import (
    DEFAULT_SLOTS,
    HorizonOptions,
    Options,
    OptionsT,
    ScheduleOptions,
    parse_options,
)
from crabpgm.planning.plan import InferenceReport, Marginal, Plan
from crabpgm.planning.schedules import Schedule, Slot, encode_schedule
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import Network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a planner is told besides the network. It may use as little of this as it likes.

    Attributes:
        seed: for any random choice. In a simulation, each period has its own.
        fairness: the weight of the vehicles' log rates in the utility.
        time_limit_s: how long the caller means to wait, or None. Nothing enforces it.
        horizon_s: how long the plan will be in force, while the vehicles keep moving.
        position_error_m: the standard deviation of the positions along each axis.
        previous: the plan or schedule to start from, or None. In a simulation it is the last one.
        slots: how many slots the caller wants, if the planner makes a schedule.

    Examples:
        >>> Context(seed=3).fairness
        0.1
    """

    seed: int = 0
    fairness: float = DEFAULT_FAIRNESS
    time_limit_s: float | None = None
    horizon_s: float = 0.0
    position_error_m: float = 0.0
    previous: Plan | Schedule | None = None
    slots: int = DEFAULT_SLOTS
    _began_s: float = field(default_factory=now_s, repr=False, compare=False)
    _scorer: Scorer | None = field(default=None, repr=False, compare=False)
    """The caller's scorer, passed on so that the links are built only once."""


@runtime_checkable
class Planner(Protocol):
    """Any function of a network and a `Context` that returns a plan or a schedule.

    A plan is a `Plan`, or beams by gNB id. A schedule is a `Schedule`, or a list of slots that each
    hold zone ids by gNB id. A gNB that is left out is silent. Further arguments of the function are
    its options, which `solve`, `schedule` and `simulate` pass by keyword.

    Examples:
        >>> from crabpgm import Beam, generate_city, solve
        >>> def eastward(network, context, width=15):
        ...     return {gnb: [Beam(0, width)] for gnb in network.gnb_ids}
        >>> plan = solve(generate_city(size=3), eastward, width=10)
        >>> plan.method, plan.beams["g0"][0].width_deg
        ('eastward', 10.0)
    """

    def __call__(
        self, network: Network, context: Context, /
    ) -> Plan | Mapping[str, Iterable[Sequence[float]]] | Schedule | Sequence[Slot]: ...


ZONE_NEEDS = ("demand_mbps", "utility_weight")
"""What a zone may ask for, which a method may or may not plan for."""


@dataclass(frozen=True)
class PlanningTask:
    """The input of a built-in method, which works on beam numbers instead of `Beam`s."""

    scorer: Scorer
    start: Ints | None
    """The beam assignment to start from, if there is one."""
    began_s: float
    """When `solve` was called, by `clock.now_s`. A time limit counts from here."""


@dataclass(frozen=True)
class MethodOutput:
    """The result of a built-in method: a beam assignment, and what inference found on the way."""

    assignment: Ints
    marginals: Mapping[str, Marginal] = field(default_factory=dict)
    inference: InferenceReport | None = None


@dataclass(frozen=True)
class Method:
    """A planner, with what `solve`, `schedule` and `simulate` need to know of it."""

    name: str
    planner: Callable[..., object]
    """A `Planner`. A built-in method of making schedules returns a slot table instead."""
    options: type[Options]
    """Its options. Those that `Context` also has reach the planner there, the rest by keyword."""
    starts: bool
    """Whether it can start from a plan."""
    central: bool | None = None
    """Whether one process must see the whole network. None where that is not known."""
    precheck: Callable[[Network, Any], None] | None = None
    """A check, run before any work, that refuses a network and options too large for memory."""
    makes: Literal["plan", "schedule"] | None = None
    """What it returns. None for a user's function, which may return either."""
    plans_for: Collection[str] = ZONE_NEEDS
    """Those of `ZONE_NEEDS` that it takes into account. The user is warned of the others."""


def method(
    options: type[OptionsT],
    *,
    central: bool,
    starts: bool = False,
    precheck: Callable[[Network, OptionsT], None] | None = None,
    plans_for: Collection[str] = (),
) -> Callable[[Callable[[PlanningTask, OptionsT], MethodOutput]], Method]:
    """Return a decorator that turns `NAME(task, options)` in `methods/NAME.py` into a `Method`.

    The arguments become the `Method`'s attributes: `central` says that it must see the whole
    network, and `starts` that it can start from a plan.
    """

    def wrap(body: Callable[[PlanningTask, OptionsT], MethodOutput]) -> Method:
        name = body.__name__.replace("_", "-")

        def planner(network: Network, context: Context, /, **own: Any) -> Plan:
            """Run the method with the context's options and its `own`, and return its `Plan`."""
            shared = {key: getattr(context, key) for key in shared_options(options)}
            scorer = context._scorer or Scorer(network)
            previous = context.previous
            start = scorer.codebook.encode(previous.beams) if isinstance(previous, Plan) else None
            task = PlanningTask(scorer, start, context._began_s)
            outcome = body(task, parse_options(options, shared | own, name))
            beams = scorer.codebook.decode(outcome.assignment)
            return Plan(beams=beams, marginals=outcome.marginals, inference=outcome.inference)

        return Method(name, planner, options, starts, central, precheck, "plan", plans_for)

    return wrap


def schedule_method(
    options: type[OptionsT], *, central: bool, starts: bool = False
) -> Callable[[Callable[[Scorer, OptionsT, Ints | None, float], Ints]], Method]:
    """Return a decorator that turns a function in `scheduling/` into a `Method`.

    The function takes a scorer, its options, a slot table to start from or None, and the time of
    the call by `clock.now_s`. It returns a slot table. `central` says that the method must see the
    whole network, and `starts` that it can start from a schedule.
    """

    def wrap(body: Callable[[Scorer, OptionsT, Ints | None, float], Ints]) -> Method:
        name = body.__name__.replace("_", "-")

        def planner(network: Network, context: Context, /, **own: Any) -> Ints:
            """Run the method with the context's options and its `own`; return a slot table."""
            shared = {key: getattr(context, key) for key in shared_options(options)}
            scorer, previous = context._scorer or Scorer(network), context.previous
            start = encode_schedule(network, previous) if isinstance(previous, Schedule) else None
            return body(scorer, parse_options(options, shared | own, name), start, context._began_s)

        return Method(name, planner, options, starts, central, makes="schedule")

    return wrap


def shared_options(kind: type[Options]) -> list[str]:
    """Return the names of a method's options that reach it through the `Context`.

    A user's function may have an argument `slots` of its own, which is passed by keyword.
    """
    common = ScheduleOptions if issubclass(kind, ScheduleOptions) else HorizonOptions
    return [name for name in kind.model_fields if name in common.model_fields]


def ranked_marginal(codebook: Codebook, probabilities: Floats, configurations: Ints) -> Marginal:
    """Return one gNB's configurations paired with their probabilities, likeliest first."""
    return tuple(
        (float(probabilities[state]), codebook.configuration(configurations[state]))
        for state in np.argsort(-probabilities, kind="stable")
    )
