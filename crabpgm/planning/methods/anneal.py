"""The `anneal` baseline: simulated annealing on the utility, a chain on each core."""

from pydantic import Field

from crabpgm.planning.options import SearchOptions
from crabpgm.planning.planner import MethodOutput, PlanningTask, method
from crabpgm.planning.search import Search

_UNTIMED_CHAINS = 2
_GREEDY_SWEEPS = 2


class AnnealOptions(SearchOptions):
    chains: int | None = Field(default=None, ge=1, le=10**4)


@method(AnnealOptions, central=True, starts=True)
def anneal(task: PlanningTask, options: AnnealOptions) -> MethodOutput:
    search = Search(task, options)
    until_s = search.deadline_s(_GREEDY_SWEEPS + 2)
    chains = options.chains or (_UNTIMED_CHAINS if until_s is None else search.threads())
    walkers = search.walkers(chains)

    def cool(chain: int, turn_ends_s: float | None) -> None:
        walker = walkers[chain]
        for temperature in search.cooling(0, 1, search.sweeps, turn_ends_s):
            walker.sweep(temperature, options.moves)
        walker.go_to(walker.best)
        for temperature in search.while_in_time([0.0] * _GREEDY_SWEEPS):
            walker.sweep(temperature, options.moves)

    with search.showing_progress():
        search.in_turns(cool, chains, until_s)
    return MethodOutput(search.best_of(walker.choice for walker in walkers))
