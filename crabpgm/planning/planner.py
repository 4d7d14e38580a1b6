"""The interface between `solve` and a planning method, whether built in or a user's own."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from crabpgm.planning.options import Options, OptionsT, parse_options
from crabpgm.planning.plan import InferenceReport, Marginal, Plan
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.network import Network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.clock import now_s


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a planner is told besides the network. It may use as little of this as it likes.

    >>> Context(seed=3).fairness
    0.1

    Attributes:
        seed: for any random choice. In a simulation, each period has its own.
        fairness: the weight of the vehicles' log rates in the utility.
        time_limit_s: how long the caller means to wait, or None. Nothing enforces it.
        horizon_s: how long the plan will be in force, while the vehicles keep moving.
        position_error_m: the standard deviation of the positions along each axis.
        previous: the plan to start from: in a simulation, this planner's last. Or None.
    """

    seed: int = 0
    fairness: float = DEFAULT_FAIRNESS
    time_limit_s: float | None = None
    horizon_s: float = 0.0
    position_error_m: float = 0.0
    previous: Plan | None = None
    _began_s: float = field(default_factory=now_s, repr=False, compare=False)
    _scorer: Scorer | None = field(default=None, repr=False, compare=False)
    """The caller's scorer, passed on so that the links are built only once."""


@runtime_checkable
class Planner(Protocol):
    """Any function of a network and a `Context` that returns beams by gNB id, or a `Plan`.

    A gNB that is left out is silent. Further arguments of the function are its options, which
    `solve` and `simulate` pass by keyword.

    >>> from crabpgm import Beam, generate_city, solve
    >>> def eastward(network, context, width=15):
    ...     return {gnb: [Beam(0, width)] for gnb in network.gnb_ids}
    >>> plan = solve(generate_city(size=3), eastward, width=10)
    >>> plan.method, plan.beams["g0"][0].width_deg
    ('eastward', 10.0)
    """

    def __call__(
        self, network: Network, context: Context, /
    ) -> Plan | Mapping[str, Iterable[Sequence[float]]]: ...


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
    """A planner, with what `solve` and `simulate` need to know of it."""

    name: str
    planner: Planner
    options: type[Options]
    """Its options. Those that `Context` also has reach the planner there, the rest by keyword."""
    starts: bool
    """Whether it can start from a plan."""
    central: bool | None = None
    """Whether one process must see the whole network. None where that is not known."""
    precheck: Callable[[Network, Any], None] | None = None
    """A check, run before any work, that refuses a network and options too large for memory."""


def method(
    options: type[OptionsT],
    *,
    central: bool,
    starts: bool = False,
    precheck: Callable[[Network, OptionsT], None] | None = None,
) -> Callable[[Callable[[PlanningTask, OptionsT], MethodOutput]], Method]:
    """Return a decorator that turns `NAME(task, options)` in `methods/NAME.py` into a `Method`."""

    def wrap(body: Callable[[PlanningTask, OptionsT], MethodOutput]) -> Method:
        name = body.__name__.replace("_", "-")

        def planner(network: Network, context: Context, /, **own: Any) -> Plan:
            shared = {key: getattr(context, key) for key in shared_options(options)}
            scorer = context._scorer or Scorer(network)
            start = scorer.codebook.encode(context.previous.beams) if context.previous else None
            task = PlanningTask(scorer, start, context._began_s)
            outcome = body(task, parse_options(options, shared | own, name))
            beams = scorer.codebook.decode(outcome.assignment)
            return Plan(beams=beams, marginals=outcome.marginals, inference=outcome.inference)

        return Method(name, planner, options, starts, central, precheck)

    return wrap


def shared_options(kind: type[Options]) -> list[str]:
    """Return the names of a method's options that reach it through the `Context`."""
    return [name for name in kind.model_fields if name in Context.__dataclass_fields__]


def ranked_marginal(codebook: Codebook, probabilities: Floats, configurations: Ints) -> Marginal:
    """Return one gNB's configurations paired with their probabilities, likeliest first."""
    return tuple(
        (float(probabilities[state]), codebook.configuration(configurations[state]))
        for state in np.argsort(-probabilities, kind="stable")
    )
