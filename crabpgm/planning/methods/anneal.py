"""The `anneal` baseline maximises the utility by simulated annealing, with a chain on each core."""

from pydantic import Field

from crabpgm.planning.planner import MethodOutput, PlanningTask, method
from crabpgm.planning.search.annealing import AnnealingOptions, AnnealingRun

_UNTIMED_CHAINS = 2
_GREEDY_PASSES = 2


class AnnealOptions(AnnealingOptions):
    chains: int | None = Field(default=None, ge=1, le=10**4)


@method(AnnealOptions, central=True, starts=True, plans_for=("utility_weight",))
def anneal(task: PlanningTask, options: AnnealOptions) -> MethodOutput:
    """Cool several independent Metropolis chains, and return the best of their polished plans."""
    search = AnnealingRun(task, options)
    until_s = search.deadline_s(_GREEDY_PASSES + 2)
    count = options.chains or (_UNTIMED_CHAINS if until_s is None else search.threads())
    chains = search.chains(count)

    def cool(index: int, turn_ends_s: float | None) -> None:
        """Anneal chain `index` until `turn_ends_s`, and then polish its best plan greedily."""
        chain = chains[index]
        for temperature in search.cooling(0, 1, search.passes, turn_ends_s):
            chain.run_pass(temperature, options.moves)
        chain.reset_to(chain.best)
        for temperature in search.while_in_time([0.0] * _GREEDY_PASSES):
            chain.run_pass(temperature, options.moves)

    with search.showing_progress():
        search.in_turns(cool, count, until_s)
    return MethodOutput(search.best_of(chain.assignment for chain in chains))
