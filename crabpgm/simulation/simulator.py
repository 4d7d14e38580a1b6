"""Runs a simulation: methods plan once a period, and are scored in short steps as vehicles move."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from crabpgm.errors import CrabWarning, InputError
from crabpgm.radio.network import Network, require_network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.simulation.environment import Environment, StepBatch
from crabpgm.simulation.method_run import MethodRun, PlanCallback
from crabpgm.simulation.method_specs import Methods, MethodSpec
from crabpgm.simulation.playback import Playback
from crabpgm.simulation.results import Simulation
from crabpgm.simulation.settings import (
    PAPER_METHODS,
    SimulationSettings,
    parse_settings,
    settings_by_method,
)
from crabpgm.simulation.timeline import build_timeline, frames_in_window
from crabpgm.simulation.trace import Trace
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel

Progress = Callable[[int, int], None]
"""A progress callback takes the number of steps or runs done, and their total."""

_PATHS_PER_THREAD = 10_000
"""A batch needs this many propagation paths for each thread to repay the cost of starting it."""


def simulate(
    network: Network,
    trace: Trace,
    *,
    methods: Methods = PAPER_METHODS,
    channel: str | None = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    period_s: float = 1.0,
    step_s: float = 0.01,
    redraw_s: float | None = None,
    memory_s: float = 0.1,
    zone_size_m: float | None = None,
    position_error_m: float = 0.0,
    plan_for_error: bool = True,
    forecast: bool = True,
    warm_start: bool = True,
    seed: int = 0,
    fairness: float = DEFAULT_FAIRNESS,
    time_limit_s: float | None = None,
    options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    on_plan: PlanCallback | None = None,
) -> Simulation:
    """Simulate beam plans and schedules on a network's gNBs and buildings, with a trace's vehicles.

    Each method plans every period, from the present positions, velocities and large-scale channel.
    Its beams are scored every step on the faded channel. Held beams are shared out by a
    proportional-fair scheduler, and a schedule's beams track their vehicles. `per-user` decides
    afresh in every step. All methods meet the same traffic and channel, and none affects another.
    A method that takes longer than the period to plan gets a warning.

    Args:
        network: the gNBs, the buildings and the radio.
        trace: the vehicles, from `load_trace` or `generate_traffic`.
        methods: a list of what `solve` or `schedule` takes: built-in names, planners,
            "package.module:function", and stored plans or schedules, which stay as they are. Or a
            mapping to those from names of your choice.
        channel: "direct" or "3gpp" in place of the network's. Its given paths serve only vehicles
            that stand where they were traced.
        start_s: the trace's time to start at; by default its first.
        duration_s: by default to the trace's end.
        period_s: the time between plans.
        step_s: the time between scorings.
        redraw_s: the time between `crab`'s draws from its marginals; by default every step.
        memory_s: the time over which the scheduler averages a rate.
        zone_size_m: planners see the vehicles grouped into squares of this side.
        position_error_m: planners see each vehicle displaced by a Gaussian error of this standard
            deviation along each axis. It is served where it truly is.
        plan_for_error: whether planners are told `position_error_m`.
        forecast: whether planners that can look ahead plan for the motion of the period.
        warm_start: whether planners that can start from a plan are given their last.
        seed: determines the channel's draws, the position errors and the planners' choices.
        fairness: as in `solve`.
        time_limit_s: as in `solve`, for each plan.
        options: the methods' options, each for those that have it, or as "crab.candidates"
            for one. So may `fairness`, `time_limit_s`, `redraw_s`, `position_error_m`,
            `plan_for_error`, `forecast` and `warm_start` be set for one.
        progress: called with the steps done, and their total.
        on_plan: called with each method, period and plan. Without it the result keeps the plans.

    Returns:
        Each method's metrics, tables and plans, which `save_simulation` writes with a report.

    Raises:
        InputError: an unknown method or option, a value out of range, or a fault in the trace.
        InfeasiblePlanError: a plan, or a planner's answer, does not fit the network.
        TooLargeError: too many steps, or a method needs more memory than there is.

    Examples:
        >>> from crabpgm import Beam, generate_city, generate_traffic
        >>> def eastward(network, context):
        ...     return {gnb: [Beam(0, 15)] for gnb in network.gnb_ids}
        >>> city, traffic = generate_city(size=3), generate_traffic(2, size=3)
        >>> simulation = simulate(city, traffic, methods=[eastward, "dbscan"], step_s=0.1)
        >>> simulation.gains("dbscan", "eastward")["data_gain"] > 1
        True
    """
    require_network(network)
    if not isinstance(trace, Trace):
        raise InputError(f"trace must come from load_trace, and this is a {type(trace).__name__}")
    settings = parse_settings(
        methods,
        channel=channel,
        start_s=start_s,
        duration_s=duration_s,
        period_s=period_s,
        step_s=step_s,
        redraw_s=redraw_s,
        memory_s=memory_s,
        zone_size_m=zone_size_m,
        position_error_m=position_error_m,
        plan_for_error=plan_for_error,
        forecast=forecast,
        warm_start=warm_start,
        seed=seed,
        fairness=fairness,
        time_limit_s=time_limit_s,
        options=options or {},
    )
    simulation = run_simulation(network, trace, settings, progress, on_plan)
    warn_of_late_plans(simulation)
    return simulation


def run_simulation(
    network: Network,
    trace: Trace,
    settings: SimulationSettings,
    progress: Progress | None = None,
    on_plan: PlanCallback | None = None,
) -> Simulation:
    """Run a simulation as `simulate` does, from settings that are already validated."""
    environment = Environment(network, trace, settings)
    method_runs = [MethodRun(environment, own) for own in settings_by_method(settings)]
    timeline = build_timeline(trace, settings)
    environment.validate()
    playback, done = Playback(frames_in_window(trace, settings)), 0
    for period in range(timeline.periods):
        time_s = timeline.begin_s(period)
        for method_run in method_runs:
            with stage(f"planning: {method_run.name}"):
                method_run.plan(playback.at(time_s), period, time_s, on_plan)
        for batch in environment.batches(playback, *timeline.steps_of(period)):
            _transmit(batch, method_runs)
            done += len(batch.square)
            if progress:
                progress(done, timeline.steps)

    results = {
        each.name: each.accumulator.result(playback.ids, environment.squares, each.plans)
        for each in method_runs
    }
    if not environment.in_range_s:
        cause = (
            "no vehicle comes in range of a gNB; do the trace and the network share coordinates?"
        )
        warnings.warn(
            cause if environment.present_s else "the trace has no vehicle", CrabWarning, 2
        )
    window = {"start_s": timeline.start_s, "duration_s": timeline.duration_s}
    return Simulation(
        methods=results,
        settings=settings.model_copy(
            update={"channel": environment.network.channel.model, **window}
        ),
        network=environment.network,
        trace_path=trace.path,
        vehicles=len(results[settings.methods[0]].vehicles["vehicle"]),
        in_range=environment.in_range_s / (environment.present_s or 1),
        map_square_m=environment.squares.side_m,
    )


def _transmit(batch: StepBatch, method_runs: Sequence[MethodRun]) -> None:
    """Let every method transmit during a batch of steps, on several threads if that pays."""

    def transmit(part: int, parts: int) -> None:
        for method_run in method_runs[part::parts]:
            method_run.transmit(batch)

    threads = len(batch.scorer.links.amplitude) // _PATHS_PER_THREAD
    in_parallel(transmit, most=min(len(method_runs), threads))


def warn_of_late_plans(simulation: Simulation) -> None:
    """Warn of each method of a simulation that took longer than the period to make a plan."""
    for spec in simulation.settings.specs:
        longest_s = simulation.methods[spec.name].metrics["longest_planning_s"]
        warn_if_over_period(spec, longest_s or 0.0, simulation.settings.period_s)


def warn_if_over_period(spec: MethodSpec, longest_s: float, period_s: float) -> None:
    """Warn if a method's longest planning time exceeds the decision period."""
    if longest_s > period_s and not spec.stored:
        one_process = " for all gNBs in one process" * (spec.method.central is False)
        warnings.warn(
            f"{spec.name} took up to {longest_s:.3g} s to plan{one_process}, which is longer than "
            f"the period of {period_s:g} s; the simulation does not charge that delay",
            CrabWarning,
            stacklevel=4,
        )
