"""Plans every period, and scores the plans in short steps while the vehicles move."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from crabpgm.errors import CrabWarning, InputError
from crabpgm.planning.plan import Plan
from crabpgm.radio.antenna import steering
from crabpgm.radio.beams import Codebook
from crabpgm.radio.channels.direct import direct_links
from crabpgm.radio.channels.umi_fading import FadingChannel
from crabpgm.radio.network import Network
from crabpgm.radio.rates import DEFAULT_FAIRNESS
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import ChannelSettings
from crabpgm.simulation.accumulators import Squares
from crabpgm.simulation.controller import Controller
from crabpgm.simulation.ledger import Ledger, Step
from crabpgm.simulation.lobes import count_in_lobes
from crabpgm.simulation.motion import Fleet, Playback
from crabpgm.simulation.results import Simulation
from crabpgm.simulation.scheduler import Scheduler
from crabpgm.simulation.settings import PAPER_METHODS, Settings, parse_settings
from crabpgm.simulation.timeline import frames_needed, lay_timeline
from crabpgm.simulation.trace import Trace
from crabpgm.support.arrays import Ints
from crabpgm.support.threads import in_parallel

Progress = Callable[[int, int], None]
PlanTaker = Callable[[str, int, Plan], None]

_MAP_SQUARE_M = 25.0
_PATHS_PER_THREAD = 2000


def simulate(
    network: Network,
    trace: Trace,
    *,
    methods: str | Sequence[str] = PAPER_METHODS,
    channel: str | None = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    period_s: float = 1.0,
    step_s: float = 0.01,
    memory_s: float = 0.1,
    zone_size_m: float | None = None,
    seed: int = 0,
    fairness: float = DEFAULT_FAIRNESS,
    time_limit_s: float | None = None,
    options: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
    on_plan: PlanTaker | None = None,
) -> Simulation:
    """Run methods on the network's gNBs and buildings, with the trace's vehicles.

    Every `period_s` each method plans from the present positions, velocities and large-scale
    channel. Every `step_s` its beams are scored on the faded channel, and shared out by a
    proportional-fair scheduler that averages rates over `memory_s`. All methods meet the same
    traffic and the same channel, and none affects another.

    `channel` overrides the network's; `start_s` and `duration_s` pick a stretch of the trace.
    With `zone_size_m`, planners see the vehicles grouped into squares, and each vehicle is still
    scored where it is. `fairness`, `time_limit_s` and `options` go to `solve`: an option to each
    method that has it, or as `"crab.candidates"` to one.

    `progress(done, total)` counts steps. `on_plan(method, period, plan)` takes each plan as it is
    made; without it the result keeps them all.
    """
    if not isinstance(trace, Trace):
        raise InputError(f"trace must come from load_trace, and this is a {type(trace).__name__}")
    settings = parse_settings(
        methods=methods,
        channel=channel,
        start_s=start_s,
        duration_s=duration_s,
        period_s=period_s,
        step_s=step_s,
        memory_s=memory_s,
        zone_size_m=zone_size_m,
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
    """`simulate`, with its settings already checked."""
    network = with_channel(network, settings)
    timeline = lay_timeline(trace, settings)
    playback, world = Playback(frames_needed(trace, settings)), _World(network, settings)
    contenders = {method: _Contender(method, network, settings) for method in settings.methods}
    done = 0
    for period in range(timeline.periods):
        time_s = timeline.begin_s(period)
        present = world.as_planners_see(playback.at(time_s))
        for contender in contenders.values():
            contender.plan(present, period, time_s, on_plan)
        for middle_s, length_s in timeline.steps_of(period):
            world.play(playback.at(middle_s), length_s, list(contenders.values()))
            done += 1
            if progress:
                progress(done, timeline.steps)

    results = {
        method: contender.ledger.close(playback.ids, world.squares, contender.plans)
        for method, contender in contenders.items()
    }
    if not world.in_range_s:
        cause = (
            "no vehicle comes in range of a gNB; do the trace and the network share coordinates?"
        )
        warnings.warn(cause if world.present_s else "the trace has no vehicle", CrabWarning, 2)
    stretch = {"start_s": timeline.start_s, "duration_s": timeline.duration_s}
    return Simulation(
        methods=results,
        settings=settings.model_copy(update={"channel": network.channel.model, **stretch}),
        network=network,
        trace_path=trace.path,
        vehicles=len(results[settings.methods[0]].vehicles["vehicle"]),
        in_range=world.in_range_s / (world.present_s or 1),
        map_square_m=world.squares.side_m,
    )


def with_channel(network: Network, settings: Settings) -> Network:
    """The network on the simulation's channel. Seed 0 leaves it the network's own draws."""
    model = settings.channel or network.channel.model
    if model == "paths":
        raise InputError(
            "the simulator does not support the paths channel, whose paths hold only where they "
            "were traced; choose the direct or the 3gpp channel"
        )
    seed = (network.channel.seed + settings.seed) % 2**63
    return replace(network, channel=ChannelSettings(model=model, seed=seed), paths=None)


class _Contender:
    """All that belongs to one method."""

    def __init__(self, method: str, network: Network, settings: Settings) -> None:
        codebook = Codebook(network)
        self._method = method
        self._controller = Controller(method, codebook, settings)
        self._scheduler = Scheduler(settings.memory_s, network.radio.comp_gnbs)
        self.ledger = Ledger(network, codebook)
        self.plans: list[Plan] = []

    def plan(self, present: Network, period: int, time_s: float, take: PlanTaker | None) -> None:
        plan, planning_s = self._controller.plan(present, period)
        self.ledger.open_period(time_s, plan, planning_s)
        if take:
            take(self._method, period, plan)
        else:
            self.plans.append(plan)

    def transmit(self, scorer: Scorer, vehicle: Ints, square: Ints, length_s: float) -> None:
        choice = self._controller.choice()
        serving, _, efficiency = scorer.receive(choice)
        rate_gbps = scorer.network.radio.bandwidth_hz / 1e9 * efficiency
        share = self._scheduler.shares(vehicle, serving, rate_gbps, length_s)
        covered = count_in_lobes(scorer.links, steering(scorer.codebook, choice))
        step = Step(length_s, vehicle, square, choice, covered, serving, rate_gbps, share)
        self.ledger.record(step)


class _World:
    """All that the methods share: the traffic and the channel."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network, self._zone_size_m = network, settings.zone_size_m
        self._fading = FadingChannel(network) if network.channel.model == "3gpp" else None
        self.squares = Squares(settings.zone_size_m or _MAP_SQUARE_M)
        self.present_s = self.in_range_s = 0.0

    def as_planners_see(self, fleet: Fleet) -> Network:
        present = self._with(fleet)
        return present.grouped(self._zone_size_m) if self._zone_size_m else present

    def play(self, fleet: Fleet, length_s: float, contenders: Sequence[_Contender]) -> None:
        """One step of every method."""
        now = self._with(fleet)
        links = self._fading.advance(fleet.number, fleet.xy) if self._fading else direct_links(now)
        self.present_s += length_s * len(fleet.ids)
        self.in_range_s += length_s * np.count_nonzero(np.bincount(links.zone))
        scorer, square = Scorer(now, links), self.squares.of(fleet.xy)

        def transmit(part: int, parts: int) -> None:
            for contender in contenders[part::parts]:
                contender.transmit(scorer, fleet.number, square, length_s)

        in_parallel(transmit, most=min(len(contenders), len(links.amplitude) // _PATHS_PER_THREAD))

    def _with(self, fleet: Fleet) -> Network:
        return replace(
            self._network,
            zone_ids=fleet.ids,
            zone_xy=fleet.xy,
            vehicles=np.ones(len(fleet.ids), np.int64),
            velocity_mps=fleet.velocity_mps,
        )
