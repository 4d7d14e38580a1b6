"""How our own methods become planners. Inside, they work on beam numbers instead of beams."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from crabpgm.planning.options import Kind, Options, parse_options
from crabpgm.planning.plan import Inference, Marginal, Plan
from crabpgm.planning.planner import Context, Planner
from crabpgm.radio.beams import Codebook
from crabpgm.radio.network import Network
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


@dataclass(frozen=True)
class Method:
    """A planner, with what `solve` and `simulate` need to know of it."""

    name: str
    planner: Planner
    options: type[Options]
    """Those named as in `Context` reach the planner there, and the rest by keyword."""
    starts: bool
    """Whether it can start from a plan."""
    central: bool | None = None
    """Whether one process must see the whole network. None where that is not known."""
    precheck: Callable[[Network, Any], None] | None = None
    """Given the options, refuses early a network that would not fit."""


def method(
    options: type[Kind],
    *,
    central: bool,
    starts: bool = False,
    precheck: Callable[[Network, Kind], None] | None = None,
) -> Callable[[Callable[[Task, Kind], Outcome]], Method]:
    """Make `NAME(task, options)`, in `methods/NAME.py`, the method of that name."""

    def wrap(body: Callable[[Task, Kind], Outcome]) -> Method:
        name = body.__name__.replace("_", "-")

        def planner(network: Network, context: Context, /, **own: Any) -> Plan:
            shared = {key: getattr(context, key) for key in shared_options(options)}
            scorer = context._scorer or Scorer(network)
            start = scorer.codebook.encode(context.previous.beams) if context.previous else None
            task = Task(scorer, start, context._began_s)
            outcome = body(task, parse_options(options, shared | own, name))
            beams = scorer.codebook.decode(outcome.choice)
            return Plan(beams=beams, marginals=outcome.marginals, inference=outcome.inference)

        return Method(name, planner, options, starts, central, precheck)

    return wrap


def shared_options(kind: type[Options]) -> list[str]:
    """The options that travel in the `Context`."""
    return [name for name in kind.model_fields if name in Context.__dataclass_fields__]


def ranked(codebook: Codebook, probabilities: Floats, configurations: Ints) -> Marginal:
    """One gNB's marginal, likeliest first."""
    return tuple(
        (float(probabilities[state]), codebook.configuration(configurations[state]))
        for state in np.argsort(-probabilities, kind="stable")
    )
