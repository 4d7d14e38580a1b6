"""Puts a plan's held beams or a schedule's slots on the air, and finds what they deliver."""

import functools
import itertools
import math
import warnings

import numpy as np

from crabpgm.errors import CrabWarning
from crabpgm.planning.plan import Plan
from crabpgm.planning.schedules import Schedule, decode_schedule, encode_schedule
from crabpgm.radio.antenna import in_main_lobe, steering
from crabpgm.radio.codebook import OFF, Codebook
from crabpgm.radio.geometry import pairs_in_range
from crabpgm.radio.links import Links
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import IDLE, Scorer, SlotReception, sum_by_zone
from crabpgm.simulation.environment import StepBatch
from crabpgm.simulation.metrics import BeamUse, Delivery
from crabpgm.simulation.scheduler import ProportionalFairScheduler
from crabpgm.simulation.settings import SimulationSettings
from crabpgm.simulation.trace import TIME_TOLERANCE_S
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.jit.decorators import lean_kernel

_DRAW_STREAM = 2
"""This number separates the random stream of `crab`'s beam draws from others with the same seed."""


class HeldBeams:
    """This transmitter emits a plan's beams, and shares their time by proportional fair.

    For `crab` it draws each gNB's beams from the plan's marginals, as the CRAB paper does.
    `settings` are those of one method.
    """

    def __init__(self, network: Network, settings: SimulationSettings) -> None:
        self._gnb_ids, self._codebook = network.gnb_ids, Codebook(network)
        self._scheduler = ProportionalFairScheduler(settings.memory_s, network.radio.comp_gnbs)
        decision = settings.options.get("decision", "sample")
        self._samples = settings.specs[0].builtin == "crab" and decision in ("sample", "uniform")
        self._rng = np.random.default_rng([settings.seed, _DRAW_STREAM])
        self._beam_number = functools.cache(self._codebook.number)
        self._assignment = self._codebook.empty_assignment()
        self._states: Ints = self._assignment[:, None]
        self._thresholds: Floats = np.zeros((len(self._states), 0))
        self._on_air: Ints | None = None
        self._redraw_s = settings.redraw_s
        self._elapsed_s = self._redraw_at_s = 0.0
        if self._samples and (settings.redraw_s or math.inf) < settings.step_s:
            message = f"beams are redrawn at most once a step, which is {settings.step_s:g} s"
            warnings.warn(f"redraw_s: {message}", CrabWarning, stacklevel=2)

    def start_period(self, plan: Plan) -> None:
        """Switch to a new plan, whose beams are emitted from the next step until the next plan."""
        self._elapsed_s = self._redraw_at_s = 0.0
        if self._samples:
            self._tabulate_marginals(plan)
        else:
            self._assignment = self._codebook.encode(plan.beams)

    def transmit(self, batch: StepBatch) -> Delivery:
        """Return what the beams deliver in each step of a batch."""
        (steps, vehicles), scorer = batch.square.shape, batch.scorer
        by_step = self._assignments(steps, batch.length_s)
        assignment = by_step.reshape(-1, self._codebook.rf_chains)
        serving, _, efficiency = scorer.receive(assignment)
        full_gbps = scorer.network.radio.bandwidth_hz / 1e9 * efficiency
        share = self._scheduler.shares(
            batch.fleet.number,
            serving.reshape(steps, vehicles, serving.shape[1]),
            full_gbps.reshape(steps, vehicles),
            batch.length_s,
            batch.weight,
            batch.demand_mbps / 1e3,
        )
        rate_gbps = full_gbps * share.ravel()

        # With CoMP a vehicle counts for each of its beams, and they split its data equally.
        used = (serving >= 0) & (full_gbps > 0)[:, None]
        zone, beam = np.nonzero(used)[0], serving[used]
        carried_gbps = np.bincount(beam, rate_gbps[zone] / used.sum(axis=1)[zone], assignment.size)
        active, beams_per_gnb = np.flatnonzero(assignment != OFF), steps * assignment.shape[1]
        beams = BeamUse(
            gnb=active // beams_per_gnb,
            number=assignment.ravel()[active],
            on_share=np.ones(len(active)),
            rate_gbps=np.asarray(carried_gbps[active], np.float64),
            covered=_covered_zones(scorer, assignment).ravel()[active],
            served=np.bincount(beam, minlength=assignment.size)[active],
        )
        gnb = np.where(used[:, 0], serving[:, 0] // beams_per_gnb, -1).reshape(share.shape)
        return Delivery(rate_gbps.reshape(share.shape), share, gnb, beams, self._changes(by_step))

    def _assignments(self, steps: int, length_s: float) -> Ints:
        """Return the beam numbers to emit in the next `steps` steps: (gNBs, steps, RF chains).

        They are the plan's beams, or for `crab` random draws from its marginals.
        """
        if not self._samples:
            return np.repeat(self._assignment[:, None], steps, axis=1)
        redraws = np.zeros(steps, np.int64)
        for step in range(steps):
            now_s = self._elapsed_s + TIME_TOLERANCE_S
            if now_s >= self._redraw_at_s:
                redraws[step] = 1
                if self._redraw_s:
                    self._redraw_at_s = (now_s // self._redraw_s + 1) * self._redraw_s
            self._elapsed_s += length_s
        gnbs = len(self._states)
        state = (self._rng.random((redraws.sum(), gnbs, 1)) >= self._thresholds).sum(axis=2)
        drawn = np.concatenate([self._assignment[None], self._states[np.arange(gnbs), state]])
        self._assignment = drawn[-1]
        return np.ascontiguousarray(drawn[redraws.cumsum()].swapaxes(0, 1))

    def _changes(self, by_step: Ints) -> Ints:
        """Count, for each gNB, the beams that it emits in a step and did not in the step before.

        `by_step` holds beam numbers, in shape (gNBs, steps, RF chains).
        """
        first = by_step[:, :1] if self._on_air is None else self._on_air
        before, self._on_air = np.concatenate([first, by_step[:, :-1]], axis=1), by_step[:, -1:]
        is_new = by_step != OFF
        for rf_chain in range(before.shape[2]):
            is_new &= by_step != before[:, :, rf_chain, None]
        return np.asarray(is_new.sum(axis=(1, 2)))

    def _tabulate_marginals(self, plan: Plan) -> None:
        """Store each gNB's candidate beams and cumulative probabilities, for sampling."""
        marginals = [plan.marginals[name] for name in self._gnb_ids]
        most = max(map(len, marginals), default=1)
        self._states = np.full((len(marginals), most, self._codebook.rf_chains), OFF, np.int64)
        self._thresholds = np.full((len(marginals), most - 1), np.inf)
        for gnb, marginal in enumerate(marginals):
            probabilities = [probability for probability, _ in marginal]
            self._thresholds[gnb, : len(marginal) - 1] = np.cumsum(probabilities)[:-1]
            for state, (_, beams) in enumerate(marginal):
                self._states[gnb, state, : len(beams)] = list(map(self._beam_number, beams))


class ScheduledBeams:
    """This transmitter repeats a schedule's cycle, with each beam tracking its vehicle.

    A step is scored with the whole cycle, at the vehicles' true positions. A vehicle that the
    schedule does not name is not served. `settings` are those of one method.
    """

    def __init__(self, settings: SimulationSettings) -> None:
        self._settings = settings
        self._schedule = Schedule([{}])
        self._encoded: tuple[Network, Ints] | None = None

    def start_period(self, schedule: Schedule, present: Network, seed: int) -> None:
        """Switch to a new schedule, which was made for the network `present` with this `seed`."""
        self._schedule, self._encoded = schedule, None

    @property
    def current(self) -> Schedule:
        """The schedule that is being transmitted, from which the next search can start."""
        return self._schedule

    def transmit(self, batch: StepBatch) -> Delivery:
        """Return what the schedule delivers in each step of a batch."""
        steps = [_deliver_cycle(scorer, *self._cycle(scorer)) for scorer in batch.step_scorers()]
        rate_gbps, share, gnb, beams, _ = zip(*steps, strict=True)
        every_beam = BeamUse._make(map(np.concatenate, zip(*beams, strict=True)))
        return Delivery(np.vstack(rate_gbps), np.vstack(share), np.vstack(gnb), every_beam, None)

    def _cycle(self, scorer: Scorer) -> tuple[Ints, SlotReception]:
        """Return the slot table of the step that `scorer` stands for, and its reception."""
        network = scorer.network
        if self._encoded is None or self._encoded[0].zone_ids != network.zone_ids:
            self._encoded = network, encode_schedule(network, self.current)
        return self._encoded[1], scorer.receive_slots(self._encoded[1])


class CoordinatedBeams(ScheduledBeams):
    """This transmitter follows a `coordinated` schedule, and adapts it between two plans.

    A vehicle that comes onto the road or into range, or whose gNB can no longer point at it, is
    admitted at once by its strongest gNB. One that is left without turns waits for the next plan.
    """

    def start_period(self, schedule: Schedule, present: Network, seed: int) -> None:
        """Switch to a new schedule, and note which vehicles were in range when it was made."""
        super().start_period(schedule, present, seed)
        _, in_range = pairs_in_range(present.gnb_xy, present.zone_xy, present.radio.range_m)
        self._considered = {present.zone_ids[zone] for zone in np.unique(in_range).tolist()}

    @property
    def current(self) -> Schedule:
        """The schedule with the admissions so far, and without the vehicles that have left."""
        return self._schedule if self._encoded is None else decode_schedule(*self._encoded)

    def _cycle(self, scorer: Scorer) -> tuple[Ints, SlotReception]:
        """Return the step's slot table and reception, after admitting the vehicles that need it."""
        from crabpgm.planning.scheduling.arrivals import admit

        (table, reception), ids = super()._cycle(scorer), scorer.network.zone_ids
        has_turns = sum_by_zone(table, table != IDLE, len(ids)) > 0
        linked = scorer.links.zone
        if scorer.network.panels_deg:
            linked = linked[scorer.tracking_beams() != OFF]
        has_link = np.bincount(linked, minlength=len(ids)) > 0
        # A vehicle that no gNB can point at, or that has left, is a newcomer when that changes.
        self._considered.intersection_update(itertools.compress(ids, has_link))
        waiting = [
            zone
            for zone in np.flatnonzero(has_link & (reception.beam == OFF)).tolist()
            if has_turns[zone] or ids[zone] not in self._considered
        ]
        if not waiting:
            return table, reception
        self._considered.update(ids[zone] for zone in waiting)
        table = admit(scorer, table, np.array(waiting, np.int64), self._settings.fairness)
        self._encoded = scorer.network, table
        return table, scorer.receive_slots(table)


class PerUserBeams(ScheduledBeams):
    """This transmitter runs `per-user` afresh in every step, on the channel as it is measured."""

    def start_period(self, schedule: Schedule, present: Network, seed: int) -> None:
        """Start the period's sequence of seeds. The schedule gives the length of the cycle."""
        super().start_period(schedule, present, seed)
        self._seeds = itertools.count(seed)

    def _cycle(self, scorer: Scorer) -> tuple[Ints, SlotReception]:
        """Return a new slot table for the step that `scorer` stands for, and its reception."""
        from crabpgm.planning.scheduling.per_user import schedule_per_user

        slots, fairness = len(self._schedule.slots), self._settings.fairness
        table = schedule_per_user(scorer, slots, fairness, next(self._seeds))
        return table, scorer.receive_slots(table)


def _deliver_cycle(scorer: Scorer, table: Ints, reception: SlotReception) -> Delivery:
    """Return what one step of a slot table delivers, as a delivery without the axis of steps.

    Each vehicle's tracking beam counts as one beam, which is on for the share of its turns.
    """
    rate_gbps = scorer.slot_rates_bps(table, reception) / 1e9
    emitted = reception.beam != OFF
    share = emitted * sum_by_zone(table, table != IDLE, len(emitted)) / len(table)
    gnb = reception.serving // reception.assignment.shape[1]
    beams = BeamUse(
        gnb=gnb[emitted],
        number=reception.beam[emitted],
        on_share=share[emitted],
        rate_gbps=rate_gbps[emitted],
        covered=_covered_zones(scorer, reception.assignment).ravel()[reception.serving[emitted]],
        served=(rate_gbps[emitted] > 0).astype(np.int64),
    )
    return Delivery(rate_gbps, share, np.where(rate_gbps > 0, gnb, -1), beams, None)


def _covered_zones(scorer: Scorer, assignment: Ints) -> Ints:
    """Count, for each beam of an assignment, the zones in range and inside its main lobe."""
    counts = np.zeros(assignment.shape, np.int64)
    _count_in_main_lobes(scorer.links, steering(scorer.codebook, assignment), counts)
    return counts


@lean_kernel
def _count_in_main_lobes(links: Links, beams: Floats, counts: Ints) -> None:
    """Add to `counts` the links whose strongest path leaves within each beam's main lobe."""
    for gnb in range(len(beams)):
        for link in range(links.gnb_start[gnb], links.gnb_start[gnb + 1]):
            strongest = links.path_start[link]
            cos, sin = links.departure[0, strongest], links.departure[1, strongest]
            for rf_chain in range(beams.shape[1]):
                counts[gnb, rf_chain] += in_main_lobe(beams[gnb, rf_chain], cos, sin)
