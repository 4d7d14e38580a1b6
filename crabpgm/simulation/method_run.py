"""Runs one method through a simulation: it plans each period, and transmits in each step."""

import warnings
from collections.abc import Callable
from typing import Any

from crabpgm.errors import CrabWarning, InputError
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import Schedule
from crabpgm.planning.solver import option_names, run_method
from crabpgm.simulation.environment import Environment, StepBatch
from crabpgm.simulation.metrics import MetricsAccumulator
from crabpgm.simulation.playback import Fleet
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.simulation.transmission import (
    CoordinatedBeams,
    HeldBeams,
    PerUserBeams,
    ScheduledBeams,
)
from crabpgm.support.clock import now_s

PlanCallback = Callable[[str, int, Plan | Schedule], None]

_SEED_STRIDE = 1_000_003
"""A planner's seed advances by this much in each period."""
_SCHEDULE_TRANSMITTERS = {"coordinated": CoordinatedBeams, "per-user": PerUserBeams}
"""These methods act between two plans. Any other schedule stays as it was made."""


class MethodRun:
    """A method run joins one method's planner, transmitter and metrics during a simulation.

    `settings` are those of that method. Nothing that it sees or draws depends on other methods.
    """

    def __init__(self, environment: Environment, settings: SimulationSettings) -> None:
        (spec,) = settings.specs
        self._environment, self._settings, self._method = environment, settings, spec.method
        self._held_beams = HeldBeams(environment.network, settings)
        transmitter = _SCHEDULE_TRANSMITTERS.get(spec.builtin or "", ScheduledBeams)
        self._scheduled_beams = transmitter(settings)
        # `per-user` works from measurements, and never uses the reported positions.
        self._error_m = 0.0 if spec.builtin == "per-user" else settings.position_error_m
        self._previous: Plan | Schedule | None = None
        self.name = spec.name
        self.accumulator = MetricsAccumulator(environment.network, bool(self._method.central))
        self.plans: list[Plan | Schedule] = []

    def plan(self, fleet: Fleet, period: int, time_s: float, on_plan: PlanCallback | None) -> None:
        """Plan the period that starts at `time_s`, and pass the plan to `on_plan` or keep it."""
        settings = self._settings
        present = self._environment.observed_network(fleet, period, self._error_m)
        # A schedule's beams track single vehicles, so its method does not see them grouped.
        if settings.zone_size_m and self._method.makes != "schedule":
            present = present.grouped(settings.zone_size_m)
        options = self._options(period)
        # This clock stands still while kernels are compiled or loaded.
        began_s = now_s()
        with warnings.catch_warnings():
            # Roads are empty now and then. The simulator warns if they always are.
            warnings.filterwarnings("ignore", ".*every gNB stays silent", CrabWarning)
            # Here the error is a fact of the scenario, and not a request that goes unmet.
            warnings.filterwarnings("ignore", ".*does not plan for position_error_m", CrabWarning)
            plan = self._previous = run_method(present, self._method, **options)
        self.accumulator.start_period(time_s, plan, now_s() - began_s)
        if isinstance(plan, Plan):
            self._held_beams.start_period(plan)
        elif settings.zone_size_m and self._method.makes is None:
            raise InputError(
                f"zone_size_m: planner {self.name} returned a schedule of grouped zones, and a "
                "schedule's beams track single vehicles; leave the zone size out"
            )
        else:
            self._scheduled_beams.start_period(plan, present, options["seed"])
        if on_plan:
            on_plan(self.name, period, plan)
        else:
            self.plans.append(plan)

    def transmit(self, batch: StepBatch) -> None:
        """Transmit during a batch of steps, and record what is delivered."""
        beams = self._held_beams if isinstance(self._previous, Plan) else self._scheduled_beams
        self.accumulator.record(batch, beams.transmit(batch))

    def _options(self, period: int) -> dict[str, Any]:
        """Return the options of the planner in one period: the user's, and the simulator's."""
        settings = self._settings
        options: dict[str, Any] = settings.options | {
            "seed": (settings.seed + _SEED_STRIDE * period) % 2**63,
            "fairness": settings.fairness,
            "time_limit_s": settings.time_limit_s,
            "position_error_m": self._error_m if settings.plan_for_error else 0.0,
        }
        if self._method.starts:
            scheduled = isinstance(self._previous, Schedule)
            last = self._scheduled_beams.current if scheduled else self._previous
            options["start"] = last if settings.warm_start else None
        if "horizon_s" in option_names(self._method):
            options["horizon_s"] = settings.period_s if settings.forecast else 0.0
        return options
