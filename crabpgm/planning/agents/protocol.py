"""This module runs the agents in synchronous steps and collects their beams. It decides nothing."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from crabpgm.planning.agents.agent import Agent, AgentOptions
from crabpgm.planning.agents.messages import Backhaul, Messages
from crabpgm.planning.agents.sites import Site, sites_of
from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.plan import InferenceReport, message_counts
from crabpgm.planning.planner import MethodOutput, PlanningTask
from crabpgm.planning.search.annealing import without_weak_paths
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel

AgentOptionsT = TypeVar("AgentOptionsT", bound=AgentOptions)


def run_agents(
    task: PlanningTask,
    options: AgentOptionsT,
    make: Callable[[Site, AgentOptionsT, Ints | None], Agent],
    rounds: Sequence[int] = (),
) -> MethodOutput:
    """Create an agent per gNB with `make`, run the message exchanges, and return their final beams.

    `rounds` lists the steps at which fusion rounds begin, for the report only.
    """
    names, down = task.scorer.network.gnb_ids, set(options.down)
    uncertain = options.position_error_m, options.seed, options.copies
    scenarios = forecast_scenarios(task.scorer, options.horizon_s, *uncertain)
    sites = sites_of([without_weak_paths(scenario) for scenario in scenarios])
    agents = {
        gnb: make(site, options, None if task.start is None else task.start[gnb].copy())
        for gnb, site in enumerate(sites)
        if site.name not in down
    }
    backhaul = Backhaul(names, options.seed, options.loss, options.delay)
    outboxes = step_all(agents, {})
    before = assignment = _current_assignment(agents, task)
    done = 0
    with stage("Exchanging messages", options.exchanges) as advance:
        for exchange in _exchanges(task, options):
            backhaul.post(outboxes)
            outboxes = step_all(agents, backhaul.deliver(exchange))
            before, assignment, done = assignment, _current_assignment(agents, task), done + 1
            advance()
    inference = InferenceReport(
        converged=done > 0 and np.array_equal(before, assignment),
        iterations=done,
        edges=tuple(
            (site.name, names[other])
            for site in sites
            for other in site.neighbours[site.neighbours > site.address].tolist()
        ),
        rounds=sum(step < done for step in rounds),
        **message_counts(names, backhaul.sent),
    )
    return MethodOutput(assignment, inference=inference)


def _exchanges(task: PlanningTask, options: AgentOptions) -> Iterator[int]:
    """Yield the number of each exchange, while another is likely to fit in the time limit."""
    limit_s, longest_s = options.time_limit_s or np.inf, 0.0
    for exchange in range(options.exchanges):
        if (began_s := now_s()) + longest_s > task.began_s + limit_s:
            return
        yield exchange
        longest_s = max(longest_s, now_s() - began_s)


def step_all(agents: Mapping[int, Agent], inboxes: Mapping[int, Messages]) -> dict[int, Messages]:
    """Run one step of every agent on its inbox, on all cores, and return each one's outbox."""
    waiting = iter(agents.items())
    outboxes: dict[int, Messages] = {}

    def work(part: int, parts: int) -> None:
        """Step agents on this thread until none is left, since they differ in cost."""
        for gnb, agent in waiting:
            outboxes[gnb] = agent.step(inboxes.get(gnb))

    in_parallel(work, most=len(agents))
    return {gnb: outboxes[gnb] for gnb in agents}


def _current_assignment(agents: Mapping[int, Agent], task: PlanningTask) -> Ints:
    """Return the beams that the agents transmit now. A gNB with no agent is silent."""
    assignment = task.scorer.codebook.empty_assignment()
    for gnb, agent in agents.items():
        assignment[gnb] = agent.beams
    return assignment
