"""All that belongs to one method of a simulation: its controller, scheduler and ledger."""

from collections.abc import Callable

from crabpgm.planning.plan import Plan
from crabpgm.radio.antenna import steering
from crabpgm.radio.codebook import Codebook
from crabpgm.radio.scorer import Scorer
from crabpgm.simulation.controller import Controller
from crabpgm.simulation.ledger import Ledger
from crabpgm.simulation.lobes import count_in_lobes
from crabpgm.simulation.motion import Fleet
from crabpgm.simulation.scheduler import Scheduler
from crabpgm.simulation.settings import Settings
from crabpgm.simulation.step import Step
from crabpgm.simulation.world import World
from crabpgm.support.arrays import Ints

PlanTaker = Callable[[str, int, Plan], None]


class Contender:
    """`settings` are those of its method alone."""

    def __init__(self, world: World, settings: Settings) -> None:
        network = world.network
        codebook = Codebook(network)
        self._world, self._error_m = world, settings.position_error_m
        self._controller = Controller(codebook, settings)
        self._scheduler = Scheduler(settings.memory_s, network.radio.comp_gnbs)
        self.name = settings.methods[0]
        self.ledger = Ledger(network, codebook)
        self.plans: list[Plan] = []

    def plan(self, fleet: Fleet, period: int, time_s: float, take: PlanTaker | None) -> None:
        present = self._world.as_planners_see(fleet, period, self._error_m)
        plan, planning_s = self._controller.plan(present, period)
        self.ledger.open_period(time_s, plan, planning_s)
        if take:
            take(self.name, period, plan)
        else:
            self.plans.append(plan)

    def transmit(self, scorer: Scorer, vehicle: Ints, square: Ints, length_s: float) -> None:
        choice = self._controller.choice(length_s)
        serving, _, efficiency = scorer.receive(choice)
        rate_gbps = scorer.network.radio.bandwidth_hz / 1e9 * efficiency
        share = self._scheduler.shares(vehicle, serving, rate_gbps, length_s)
        covered = count_in_lobes(scorer.links, steering(scorer.codebook, choice))
        step = Step(length_s, vehicle, square, choice, covered, serving, rate_gbps, share)
        self.ledger.record(step)
