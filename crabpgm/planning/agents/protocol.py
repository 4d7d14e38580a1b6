"""Runs the agents in step, and reads off the beams that they end with. It decides nothing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from crabpgm.planning.agents.agent import Agent
from crabpgm.planning.agents.backhaul import Backhaul
from crabpgm.planning.agents.messages import Message
from crabpgm.planning.agents.options import AgentOptions
from crabpgm.planning.agents.sites import Site, sites_of
from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.plan import InferenceReport, message_counts
from crabpgm.planning.planner import MethodOutput, PlanningTask
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel

Kind = TypeVar("Kind", bound=AgentOptions)


def run(
    task: PlanningTask,
    options: Kind,
    make: Callable[[Site, Kind, Ints | None], Agent],
    rounds: Sequence[int] = (),
) -> MethodOutput:
    """`rounds` are the steps in which one begins. They are only counted."""
    names, down = task.scorer.network.gnb_ids, set(options.down)
    uncertain = options.position_error_m, options.seed, options.copies
    sites = sites_of(forecast_scenarios(task.scorer, options.horizon_s, *uncertain))
    agents = {
        gnb: make(site, options, None if task.start is None else task.start[gnb].copy())
        for gnb, site in enumerate(sites)
        if site.name not in down
    }
    backhaul = Backhaul(names, options.seed, options.loss, options.delay)
    outboxes = step_all(agents, {})
    before = choice = _held(agents, task)
    done = 0
    with stage("Exchanging messages", options.exchanges) as advance:
        for exchange in _exchanges(task, options):
            for gnb, outbox in outboxes.items():
                backhaul.post(gnb, outbox)
            outboxes = step_all(agents, backhaul.deliver(exchange))
            before, choice, done = choice, _held(agents, task), done + 1
            advance()
    inference = InferenceReport(
        converged=done > 0 and np.array_equal(before, choice),
        iterations=done,
        edges=tuple(
            (site.name, names[other])
            for site in sites
            for other in site.neighbours[site.neighbours > site.address].tolist()
        ),
        rounds=sum(step < done for step in rounds),
        **message_counts(names, backhaul.sent),
    )
    return MethodOutput(choice, inference=inference)


def _exchanges(task: PlanningTask, options: AgentOptions) -> Iterator[int]:
    """A time limit cuts the run short from outside, once an exchange is unlikely to fit."""
    limit_s, longest_s = options.time_limit_s or np.inf, 0.0
    for exchange in range(options.exchanges):
        if (began_s := now_s()) + longest_s > task.began_s + limit_s:
            return
        yield exchange
        longest_s = max(longest_s, now_s() - began_s)


def step_all(
    agents: Mapping[int, Agent], inboxes: Mapping[int, Sequence[Message]]
) -> dict[int, dict[int, Message]]:
    """Every agent's next messages. The agents share nothing, so any thread may run any of them."""
    outboxes: dict[int, dict[int, Message]] = {gnb: {} for gnb in agents}
    waiting = iter(agents)  # Steps differ in cost, so a thread takes the next when it is free.

    def work(part: int, parts: int) -> None:
        for gnb in waiting:
            outboxes[gnb] = agents[gnb].step(inboxes.get(gnb, ()))

    in_parallel(work, most=len(agents))
    return outboxes


def _held(agents: Mapping[int, Agent], task: PlanningTask) -> Ints:
    choice = task.scorer.codebook.empty_assignment()
    for gnb, agent in agents.items():
        choice[gnb] = agent.beams
    return choice
