"""Runs one method through a simulation: it plans each period, and transmits in each step."""

import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.planning.plan import Plan
from crabpgm.planning.solver import option_names, solve
from crabpgm.radio.antenna import in_main_lobe, steering
from crabpgm.radio.codebook import OFF, Codebook
from crabpgm.radio.links import Links
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import Scorer
from crabpgm.simulation.environment import Environment
from crabpgm.simulation.metrics import MetricsAccumulator, StepRecord
from crabpgm.simulation.playback import Fleet
from crabpgm.simulation.scheduler import ProportionalFairScheduler
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.simulation.trace import TIME_TOLERANCE_S
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import kernel

_SEED_STRIDE = 1_000_003
"""A planner's seed advances by this much in each period."""
_DRAW_STREAM = 2
"""This number separates the random stream of `crab`'s beam draws from others with the same seed."""


class Controller:
    """A controller calls one method's planner each period, and gives the beams to use in each step.

    `settings` are those of that method. Nothing that the controller sees or draws depends on the
    other methods of the simulation.
    """

    def __init__(self, codebook: Codebook, settings: SimulationSettings) -> None:
        (spec,) = settings.specs
        self._method, self._codebook, self._settings = spec.method, codebook, settings
        decision = settings.options.get("decision", "sample")
        self._samples_marginals = spec.builtin == "crab" and decision in ("sample", "uniform")
        self._rng = np.random.default_rng([settings.seed, _DRAW_STREAM])
        self._plan: Plan | None = None
        self._states: Ints = codebook.empty_assignment()[:, None]
        self._thresholds: Floats = np.zeros((len(self._states), 0))
        self._assignment = codebook.empty_assignment()
        self._elapsed_s = self._redraw_at_s = 0.0
        if self._samples_marginals and (settings.redraw_s or math.inf) < settings.step_s:
            message = f"beams are redrawn at most once a step, which is {settings.step_s:g} s"
            warnings.warn(f"redraw_s: {message}", CrabWarning, stacklevel=2)

    def plan(self, present: Network, period: int) -> tuple[Plan, float]:
        """Plan a period from the network at its start; return the plan and the planning time."""
        settings = self._settings
        options: dict[str, Any] = settings.options | {
            "seed": (settings.seed + _SEED_STRIDE * period) % 2**63,
            "fairness": settings.fairness,
            "time_limit_s": settings.time_limit_s,
            "position_error_m": settings.position_error_m if settings.plan_for_error else 0.0,
        }
        if self._method.starts:
            options["start"] = self._plan if settings.warm_start else None
        if "horizon_s" in option_names(self._method):
            options["horizon_s"] = settings.period_s if settings.forecast else 0.0
        began_s = time.perf_counter()
        with warnings.catch_warnings():
            # Roads are empty now and then. The simulator warns if they always are.
            warnings.filterwarnings("ignore", ".*every gNB stays silent", CrabWarning)
            # Here the error is a fact of the scenario, and not a request that goes unmet.
            warnings.filterwarnings("ignore", ".*does not plan for position_error_m", CrabWarning)
            plan = solve(present, self._method, **options)
        taken_s = time.perf_counter() - began_s
        self._plan, self._elapsed_s, self._redraw_at_s = plan, 0.0, 0.0
        if self._samples_marginals:
            self._tabulate_marginals(plan, present.gnb_ids)
        else:
            self._assignment = self._codebook.encode(plan.beams)
        return plan, taken_s

    def assignment(self, length_s: float) -> Ints:
        """Return the beam assignment for the next step, which lasts `length_s`.

        It is the plan's, except that `crab` draws each gNB's beams from its marginal distribution.
        """
        now_s = self._elapsed_s + TIME_TOLERANCE_S
        if self._samples_marginals and now_s >= self._redraw_at_s:
            gnbs = len(self._states)
            state = (self._rng.random((gnbs, 1)) >= self._thresholds).sum(axis=1)
            self._assignment = self._states[np.arange(gnbs), state]
            if redraw_s := self._settings.redraw_s:
                self._redraw_at_s = (now_s // redraw_s + 1) * redraw_s
        self._elapsed_s += length_s
        return self._assignment

    def _tabulate_marginals(self, plan: Plan, gnb_ids: tuple[str, ...]) -> None:
        """Store each gNB's candidate beams and cumulative probabilities, for sampling."""
        marginals = [plan.marginals[name] for name in gnb_ids]
        number = functools.cache(self._codebook.number)
        most = max(map(len, marginals), default=1)
        self._states = np.full((len(gnb_ids), most, self._codebook.rf_chains), OFF, np.int64)
        self._thresholds = np.full((len(gnb_ids), most - 1), np.inf)
        for gnb, marginal in enumerate(marginals):
            probabilities = [probability for probability, _ in marginal]
            self._thresholds[gnb, : len(marginal) - 1] = np.cumsum(probabilities)[:-1]
            for state, (_, configuration) in enumerate(marginal):
                self._states[gnb, state, : len(configuration)] = list(map(number, configuration))


PlanCallback = Callable[[str, int, Plan], None]


class MethodRun:
    """A method run joins one method's controller, scheduler and metrics during a simulation."""

    def __init__(self, environment: Environment, settings: SimulationSettings) -> None:
        network = environment.network
        codebook = Codebook(network)
        self._environment, self._error_m = environment, settings.position_error_m
        self._controller = Controller(codebook, settings)
        self._scheduler = ProportionalFairScheduler(settings.memory_s, network.radio.comp_gnbs)
        self.name = settings.methods[0]
        self.accumulator = MetricsAccumulator(network, codebook)
        self.plans: list[Plan] = []

    def plan(self, fleet: Fleet, period: int, time_s: float, on_plan: PlanCallback | None) -> None:
        """Plan the period that starts at `time_s`, and pass the plan to `on_plan` or keep it."""
        present = self._environment.observed_network(fleet, period, self._error_m)
        plan, planning_s = self._controller.plan(present, period)
        self.accumulator.start_period(time_s, plan, planning_s)
        if on_plan:
            on_plan(self.name, period, plan)
        else:
            self.plans.append(plan)

    def transmit(self, scorer: Scorer, vehicle: Ints, square: Ints, length_s: float) -> None:
        """Score the current beams for one step, share their time among vehicles, and record the
        data.

        `vehicle` and `square` give each vehicle's number and the number of its map square.
        """
        assignment = self._controller.assignment(length_s)
        serving, _, efficiency = scorer.receive(assignment)
        rate_gbps = scorer.network.radio.bandwidth_hz / 1e9 * efficiency
        share = self._scheduler.shares(vehicle, serving, rate_gbps, length_s)
        covered = count_in_main_lobes(scorer.links, steering(scorer.codebook, assignment))
        step = StepRecord(length_s, vehicle, square, assignment, covered, serving, rate_gbps, share)
        self.accumulator.record(step)


@kernel
def count_in_main_lobes(links: Links, beams: Floats) -> Ints:
    """Count, for each beam, the zones in range whose strongest path lies in its main lobe.

    The result is indexed by `gnb × rf_chains + position`, and counts unserved zones too.
    """
    counts = np.zeros(beams.shape[0] * beams.shape[1], np.int64)
    for gnb in range(len(beams)):
        for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
            strongest = links.path_start[link]
            cos, sin = links.departure[0, strongest], links.departure[1, strongest]
            for position in range(beams.shape[1]):
                counts[gnb * beams.shape[1] + position] += in_main_lobe(
                    beams[gnb, position], cos, sin
                )
    return counts
