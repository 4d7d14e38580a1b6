"""Plans every period, and scores the plans in short steps while the vehicles move."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from crabpgm.errors import CrabWarning, InputError
from crabpgm.radio.network import Network, require_network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.simulation.contender import Contender, PlanTaker
from crabpgm.simulation.entrants import Methods
from crabpgm.simulation.motion import Fleet, Playback
from crabpgm.simulation.results import Simulation
from crabpgm.simulation.settings import PAPER_METHODS, Settings, apart, parse_settings
from crabpgm.simulation.timeline import frames_needed, lay_timeline
from crabpgm.simulation.trace import Trace
from crabpgm.simulation.world import World
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel

Progress = Callable[[int, int], None]

_PATHS_PER_THREAD = 2000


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
    on_plan: PlanTaker | None = None,
) -> Simulation:
    """Run methods on the network's gNBs and buildings, with the trace's vehicles.

    Each method plans every period, from the present positions, velocities and large-scale channel.
    Its beams are scored every step on the faded channel, and shared out by a proportional-fair
    scheduler. All methods meet the same traffic and the same channel, and none affects another.

    >>> from crabpgm import Beam, generate_city, generate_traffic
    >>> def eastward(network, context):
    ...     return {gnb: [Beam(0, 15)] for gnb in network.gnb_ids}
    >>> city, traffic = generate_city(size=3), generate_traffic(2, size=3)
    >>> simulation = simulate(city, traffic, methods=[eastward, "dbscan"], step_s=0.1)
    >>> simulation.gains("dbscan", "eastward")["data_gain"] > 1
    True

    Args:
        network: the gNBs, the buildings and the radio.
        trace: the vehicles, from `load_trace` or `generate_traffic`.
        methods: a list of what `solve` takes: our names, planners, "package.module:function" and
            plans, which stay as they are. Or a mapping to those from names of your choice.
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
        seed: settles the channel's draws, the position errors and the planners' choices.
        fairness: as in `solve`.
        time_limit_s: as in `solve`, for each plan.
        options: options of `solve`, each for the methods that have it, or as "crab.candidates"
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
    return run(network, trace, settings, progress, on_plan)


def run(
    network: Network,
    trace: Trace,
    settings: Settings,
    progress: Progress | None = None,
    on_plan: PlanTaker | None = None,
) -> Simulation:
    """`simulate`, with its settings already parsed."""
    world = World(network, settings)
    contenders = [Contender(world, own) for own in apart(settings)]
    timeline = lay_timeline(trace, settings)
    world.check(trace)
    playback, done = Playback(frames_needed(trace, settings)), 0
    for period in range(timeline.periods):
        time_s = timeline.begin_s(period)
        for contender in contenders:
            with stage(f"planning: {contender.name}"):
                contender.plan(playback.at(time_s), period, time_s, on_plan)
        for middle_s, length_s in timeline.steps_of(period):
            _play(world, playback.at(middle_s), length_s, contenders)
            done += 1
            if progress:
                progress(done, timeline.steps)

    results = {
        each.name: each.ledger.close(playback.ids, world.squares, each.plans) for each in contenders
    }
    if not world.in_range_s:
        cause = (
            "no vehicle comes in range of a gNB; do the trace and the network share coordinates?"
        )
        warnings.warn(cause if world.present_s else "the trace has no vehicle", CrabWarning, 2)
    stretch = {"start_s": timeline.start_s, "duration_s": timeline.duration_s}
    return Simulation(
        methods=results,
        settings=settings.model_copy(update={"channel": world.network.channel.model, **stretch}),
        network=world.network,
        trace_path=trace.path,
        vehicles=len(results[settings.methods[0]].vehicles["vehicle"]),
        in_range=world.in_range_s / (world.present_s or 1),
        map_square_m=world.squares.side_m,
    )


def _play(world: World, fleet: Fleet, length_s: float, contenders: Sequence[Contender]) -> None:
    """One step of every method."""
    scorer, square = world.advance(fleet, length_s), world.squares.of(fleet.xy)

    def transmit(part: int, parts: int) -> None:
        for contender in contenders[part::parts]:
            contender.transmit(scorer, fleet.number, square, length_s)

    threads = len(scorer.links.amplitude) // _PATHS_PER_THREAD
    in_parallel(transmit, most=min(len(contenders), threads))
