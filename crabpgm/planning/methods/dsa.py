"""The method `dsa` is distributed stochastic search with a falling temperature.

References:
    Zhang, Wang, Xing and Wittenburg, "Distributed stochastic search and distributed breakout",
    Artificial Intelligence, 2005.
"""

from pydantic import Field

from crabpgm.planning.agents.agent import Agent, AgentOptions, check_down
from crabpgm.planning.agents.protocol import run_agents
from crabpgm.planning.planner import MethodOutput, PlanningTask, method


class DsaOptions(AgentOptions):
    moves: int = Field(default=800, ge=1, le=10**5)
    heat: float = Field(default=0.05, ge=0, le=100)


@method(DsaOptions, central=False, starts=True, precheck=check_down, plans_for=("utility_weight",))
def dsa(task: PlanningTask, options: DsaOptions) -> MethodOutput:
    """Plan with one `Agent` for each gNB."""
    return run_agents(task, options, Agent)
