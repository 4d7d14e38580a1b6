"""Block coordinate ascent on a schedule's utility, one slot at a time, with annealing.

Take one slot out of the cycle. The other slots fix each zone's rate so far, and so the exact gain
in utility for every CQI index that the zone could reach in this slot. Each RF chain of each gNB
then goes, in turn, to the candidate with the largest gain less the loss that its beam causes to the
slot's other vehicles, or stays idle. Adding Gumbel noise to those scores makes the choice a draw
from a Gibbs sampler, whose temperature the caller lowers to zero.

A *turn* is one RF chain of one gNB for one slot. A *candidate* is a gNB–zone link that may be given
turns: see `interference`.

The utility is that of proportional-fair scheduling (F. Kelly, A. Maulloo and D. Tan, Journal of the
Operational Research Society, 1998) plus the total rate. For annealed Gibbs sampling, see S. Geman
and D. Geman, IEEE Transactions on Pattern Analysis and Machine Intelligence, 1984.
"""

import math
from typing import NamedTuple

import numpy as np

from crabpgm.planning.scheduling.interference import InterferenceModel, Region, rate_steps
from crabpgm.radio.links import group_starts
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import IDLE
from crabpgm.support.arrays import Bools, Floats, Ints, Singles
from crabpgm.support.jit.decorators import lean_helper, lean_inline, lean_kernel
from crabpgm.support.threads import in_parallel

_BATCHES, _GROUPS = 5, 2
"""A pass above zero temperature takes the slots in batches, each split into groups that run at
once. A group does not see the others' changes to the rates until the batch ends. The counts are
fixed, so that the result does not depend on the number of cores."""

_TURNS_PER_THREAD = 300
"""A batch with fewer turns than this for each thread is not worth running in parallel."""

_GUMBEL_SAMPLES = 4096

_BUCKET_SHIFT = 20
"""A float32 shifted by this is its exponent and three bits: buckets of at most 0.52 dB."""

_INFINITY_BITS = 0x7F800000


class _SlotProblem(NamedTuple):
    """The kernels' input: an `InterferenceModel` as flat arrays, and the zones' utility terms.

    A *row* is an offset into `coupling`: `coupling[row + b]` is what the row's listener hears from
    candidate b. Each candidate has a row for its own gNB, and one for each other gNB that it hears.
    """

    gnb_start: Ints
    zone: Ints
    noise: Floats
    toll: Floats
    """The utility charged for each slot in which a candidate is served."""
    may_enter: Bools
    """Whether a candidate may be given a turn. If not, it keeps its turns until displaced."""
    coupling: Singles
    own_row: Ints
    interferer_start: Ints
    """Candidate c hears the gNBs `interferer[interferer_start[c]:interferer_start[c + 1]]`."""
    interferer: Ints
    interferer_row: Ints
    listener_start: Ints
    """Where each gNB's part of the workspace's `listener` begins."""
    slot_rate_mbps: Singles
    """By CQI index, what one slot adds to a zone's rate."""
    worst_inverse_sinr: Floats
    """By CQI index, the largest 1 / SINR that reaches it."""
    cqi_by_bucket: Ints
    """By the leading bits of 1 / SINR, the highest CQI index that such a value can reach."""
    vehicle_share: Singles
    """By zone, 1 over its number of vehicles."""
    demand_mbps: Singles
    weight: Singles
    """By zone, its utility weight times its number of vehicles."""
    fairness: float


class _Receivers(NamedTuple):
    """The served vehicles that one gNB's beams reach: other gNBs' first, and then its own."""

    candidate: Ints
    row: Ints
    floor: Floats
    """The inverse SINR of another gNB's vehicle if this gNB were silent."""
    inverse_sinr: Floats
    sensitivity: Floats
    """What a unit of coupling from a further beam would add to the inverse SINR."""
    headroom: Floats
    """The coupling from a further beam that the vehicle can bear at its CQI index."""
    gain: Floats
    """The utility that the slot adds for the vehicle's zone, at its present CQI index."""


class _SlotWorkspace(NamedTuple):
    """One thread's state of the slot that it is improving."""

    rate_mbps: Floats
    """By zone, the rate from all the other slots."""
    gain: Singles
    """Shape (zones, CQI indices): the utility that this slot would add."""
    server: Ints
    """By zone, the candidate that serves it in this slot, or `IDLE`."""
    beam_count: Ints
    """By gNB, the number of beams that it emits in this slot."""
    inverse_sinr: Floats
    """By candidate, kept up to date for those that are served."""
    sharing: Floats
    """By served candidate, the number of beams that share its gNB's power."""
    outside: Floats
    """By candidate, its noise and the other gNBs' interference; negative until it is needed."""
    listener_count: Ints
    listener: Ints
    """For each gNB, the other gNBs' candidates that hear it and have been served in this slot."""
    listener_row: Ints
    held_before: Ints
    """The candidates that the RF chains of the gNB being visited served before the visit."""
    receivers: _Receivers


class SlotAscent:
    """A search that improves a schedule, one pass over its slots at a time.

    It starts from the turns of `slot_table` whose links are candidates of `model`.

    Attributes:
        served: the candidate that each RF chain serves, shape (slots, gNBs, RF chains), or `IDLE`.
        noise: each candidate's noise, which the caller may change between passes.
        toll: likewise, the utility charged for each slot in which a candidate is served.
        may_enter: likewise, whether a candidate may be given turns that it does not hold.
        credit_mbps: likewise, a rate by zone that counts as already received.
        turn_utility: the scale of temperatures: what one turn at the best CQI index is worth.
    """

    def __init__(
        self,
        network: Network,
        model: InterferenceModel,
        fairness: float,
        slot_table: Ints,
        rng: np.random.Generator,
    ) -> None:
        self.model, self._rng = model, rng
        served = model.links.encode(slot_table)
        self.served = np.take_along_axis(served, np.argsort(served == IDLE, 2, "stable"), 2)
        self._problem = problem = _flatten(network, model, fairness, len(served))
        self.noise, self.toll, self.may_enter = problem.noise, problem.toll, problem.may_enter
        self._workspaces = [_allocate(problem, served.shape[2]) for _ in range(_GROUPS)]
        self._gumbel = rng.gumbel(size=_GUMBEL_SAMPLES + np.diff(problem.gnb_start).max(initial=0))
        self._regions = model.regions()
        self.credit_mbps = np.zeros(len(problem.weight))
        self.turn_utility = _turn_utility(problem, served.size)
        # A pass that visits no gNB only measures the rates.
        self._turn_rates_mbps = np.zeros(served.shape)
        self._improve_batch([np.arange(len(served))], np.zeros(0, np.int64), self._gumbel)

    def slot_table(self) -> Ints:
        """Return the schedule as zone indices, shape (slots, gNBs, RF chains)."""
        return self.model.links.decode(self.served)

    def turns(self) -> Floats:
        """Return the number of slots in which each candidate is served."""
        return self._sum_by_candidate(np.ones(self.served.shape))

    def rates_mbps(self) -> Floats:
        """Return the rate that each candidate delivers over the cycle, by the model."""
        return self._sum_by_candidate(self._turn_rates_mbps)

    def _sum_by_candidate(self, values: Floats) -> Floats:
        """Add up `values`, which has the shape of `served`, for each candidate."""
        sums = np.bincount(self.served.ravel() + 1, values.ravel(), len(self.noise) + 1)
        return np.asarray(sums[1:], np.float64)

    def improve(self, temperature: float) -> None:
        """Re-choose the zone that each RF chain serves in every slot, to raise the utility.

        The choices are random above a `temperature` of 0. It is a share of `turn_utility`, the
        typical utility of one RF chain for one slot.
        """
        gumbel = self._gumbel * (temperature * self.turn_utility)
        slots = self._rng.permutation(len(self.served))
        gnbs = np.unique(self.model.links.gnb[self.may_enter])
        batches, groups = (_BATCHES, _GROUPS) if temperature else (1, 1)
        for batch in np.array_split(slots, min(batches, len(slots))):
            self._improve_batch(np.array_split(batch, groups), self._rng.permutation(gnbs), gumbel)

    def _improve_batch(self, groups: list[Ints], gnbs: Ints, gumbel: Floats) -> None:
        """Re-choose the beams of `gnbs` in several groups of slots, with a thread for each group.

        Every group starts from the zones' present rates. `gumbel` is the pool of random additions
        to the candidates' scores.
        """
        problem, served, turn_rates = self._problem, self.served, self._turn_rates_mbps
        rate_mbps = np.bincount(problem.zone, self.rates_mbps(), len(problem.weight))
        seeds = self._rng.integers(2**31, size=len(groups)).tolist()
        visits = [gnbs[np.isin(gnbs, region.gnbs)] for region in self._regions]

        def improve_groups(part: int, parts: int) -> None:
            """Improve the groups of slots that fall to thread `part` of `parts`."""
            for index in range(part, len(groups), parts):
                work, slots = self._workspaces[index], groups[index]
                work.rate_mbps[:] = rate_mbps + self.credit_mbps
                for region, visited in zip(self._regions, visits, strict=True):
                    turns = served, turn_rates, slots
                    _improve_slots(problem, work, region, *turns, visited, gumbel, seeds[index])

        size = sum(map(len, groups)) * served[0].size
        in_parallel(improve_groups, most=min(len(groups), size // _TURNS_PER_THREAD))


def _turn_utility(problem: _SlotProblem, turns: int) -> float:
    """Estimate the utility of one turn at the best CQI index, in a cycle of `turns` turns.

    A turn is one RF chain for one slot. The estimate assumes that the vehicles share the turns
    equally.
    """
    zones = np.unique(problem.zone)
    weight = problem.weight[zones].astype(np.float64)
    if not weight.size:
        return 0.0
    per_vehicle = np.median(weight * problem.vehicle_share[zones])
    rate_gbps = float(problem.slot_rate_mbps[-1]) / 1e3
    return float(per_vehicle * rate_gbps + problem.fairness * weight.sum() / turns)


def _flatten(
    network: Network, model: InterferenceModel, fairness: float, slots: int
) -> _SlotProblem:
    """Return the flat arrays that the kernels read, for a cycle of `slots` slots.

    The model's blocks of coupling are laid end to end, and their rows are indexed by listener.
    """
    gnb_start, count, gnbs = model.gnb_start, len(model.noise), len(model.blocks)
    listener = np.concatenate([np.zeros(0, np.int64), *(one.listeners for one in model.blocks)])
    source = np.repeat(np.arange(gnbs), [len(one.listeners) for one in model.blocks])
    width = np.diff(gnb_start)[source]
    row = np.cumsum(width) - width - gnb_start[source]
    own = model.links.gnb[listener] == source
    own_row = np.zeros(count, np.int64)
    own_row[listener[own]] = row[own]
    foreign = np.flatnonzero(~own & (width > 0))
    by_listener = foreign[np.argsort(listener[foreign], kind="stable")]

    radio, steps = network.radio, rate_steps(network)
    slot_mhz = radio.bandwidth_hz / 1e6 * (1 - radio.tracking_overhead) / slots
    worst_inverse_sinr = np.append(np.inf, 1 / steps.lowest_sinr[1:])
    bucket_bits = np.arange(0, _INFINITY_BITS + 1, 1 << _BUCKET_SHIFT)
    bucket_floors = bucket_bits.astype(np.uint32).view(np.float32)
    return _SlotProblem(
        gnb_start=gnb_start,
        zone=model.links.zone,
        noise=model.noise.copy(),
        toll=np.zeros(count),
        may_enter=np.ones(count, bool),
        coupling=np.concatenate(
            [np.zeros(0, np.float32), *(one.coupling.ravel() for one in model.blocks)]
        ),
        own_row=own_row,
        interferer_start=group_starts(listener[by_listener], count),
        interferer=source[by_listener],
        interferer_row=row[by_listener],
        listener_start=group_starts(source[foreign], gnbs),
        slot_rate_mbps=(slot_mhz * steps.efficiency).astype(np.float32),
        worst_inverse_sinr=worst_inverse_sinr,
        cqi_by_bucket=np.searchsorted(-worst_inverse_sinr, -bucket_floors, "right") - 1,
        vehicle_share=(1 / np.maximum(network.vehicles, 1)).astype(np.float32),
        demand_mbps=np.minimum(network.zone_demands_mbps, 1e30).astype(np.float32),
        weight=(network.zone_weights * network.vehicles).astype(np.float32),
        fairness=float(fairness),
    )


def _allocate(problem: _SlotProblem, rf_chains: int) -> _SlotWorkspace:
    """Return an empty workspace that is large enough for any slot of the problem."""
    zones, candidates, gnbs = len(problem.weight), len(problem.zone), len(problem.gnb_start) - 1
    most = int(np.diff(problem.listener_start).max(initial=0)) + rf_chains
    return _SlotWorkspace(
        rate_mbps=np.zeros(zones),
        gain=np.zeros((zones, len(problem.slot_rate_mbps)), np.float32),
        server=np.full(zones, IDLE, np.int64),
        beam_count=np.zeros(gnbs, np.int64),
        inverse_sinr=np.zeros(candidates),
        sharing=np.zeros(candidates),
        outside=np.zeros(candidates),
        listener_count=np.zeros(gnbs, np.int64),
        listener=np.zeros(len(problem.interferer), np.int64),
        listener_row=np.zeros(len(problem.interferer), np.int64),
        held_before=np.zeros(rf_chains, np.int64),
        receivers=_Receivers(*np.zeros((2, most), np.int64), *np.zeros((5, most))),
    )


@lean_kernel
def _improve_slots(
    problem: _SlotProblem,
    work: _SlotWorkspace,
    region: Region,
    served: Ints,
    turn_rates_mbps: Floats,
    slots: Ints,
    gnbs: Ints,
    gumbel: Floats,
    seed: int,
) -> None:
    """Re-choose the beams of `gnbs` in each of `slots`, updating `served` and the turns' rates.

    All of `gnbs` lie in `region`, and nothing outside it is touched.
    `gumbel` is a pool of random numbers, already scaled by the temperature, to add to the
    candidates' scores. `seed` decides where in the pool each choice reads.
    """
    for zone in region.zones:
        _tabulate_gains(problem, work, zone)
    for index in slots:
        slot, rates_mbps = served[index], turn_rates_mbps[index]
        # Count each gNB's beams, which fill its RF chains from the front.
        for gnb in region.gnbs:
            work.beam_count[gnb] = work.listener_count[gnb] = 0
            for chain in range(slot.shape[1]):
                work.beam_count[gnb] += slot[gnb, chain] != IDLE

        # Take the slot out of the zones' rates, and find the SINR of each of its vehicles.
        for gnb in region.gnbs:
            beams = work.beam_count[gnb]
            for chain in range(beams):
                candidate = slot[gnb, chain]
                zone = problem.zone[candidate]
                work.rate_mbps[zone] -= rates_mbps[gnb, chain]
                _tabulate_gains(problem, work, zone)
                work.server[zone], work.sharing[candidate] = candidate, beams
                outside = _outside_disturbance(problem, work, slot, candidate)
                own = _coupling_sum(problem, problem.own_row[candidate], slot[gnb], beams, chain)
                work.inverse_sinr[candidate] = beams * outside + own
                _register_listener(problem, work, candidate)

        for gnb in gnbs:
            seed = _improve_gnb(problem, work, slot, gnb, gumbel, seed)

        # Put the new slot back into the rates.
        for gnb in region.gnbs:
            for chain in range(work.beam_count[gnb]):
                candidate = slot[gnb, chain]
                zone, cqi = problem.zone[candidate], _cqi(problem, work.inverse_sinr[candidate])
                rates_mbps[gnb, chain] = problem.slot_rate_mbps[cqi]
                work.rate_mbps[zone] += rates_mbps[gnb, chain]
                _tabulate_gains(problem, work, zone)
                work.server[zone] = IDLE


@lean_helper
def _improve_gnb(
    problem: _SlotProblem, work: _SlotWorkspace, slot: Ints, gnb: int, gumbel: Floats, seed: int
) -> int:
    """Re-choose each of a gNB's beams in a slot, and try one more. Return the next random seed.

    `slot` holds each gNB's served candidates, and is changed in place. `gumbel` is the pool of
    random additions to the scores. A candidate is a gNB–zone link.
    """
    own, beams, receivers = slot[gnb], work.beam_count[gnb], work.receivers
    first, last = problem.gnb_start[gnb], problem.gnb_start[gnb + 1]

    # List the other gNBs' vehicles that hear this one, with its interference taken out.
    foreign = 0
    for entry in range(work.listener_count[gnb]):
        listener = work.listener[problem.listener_start[gnb] + entry]
        if work.server[problem.zone[listener]] == listener:
            row = work.listener_row[problem.listener_start[gnb] + entry]
            heard = _coupling_sum(problem, row, own, beams, IDLE) / max(beams, 1)
            floor = work.inverse_sinr[listener] - work.sharing[listener] * heard
            receivers.candidate[foreign], receivers.row[foreign] = listener, row
            receivers.floor[foreign] = max(floor, 0.0)
            foreign += 1
    for candidate in range(first, last):
        work.outside[candidate] = -1.0
    for chain in range(len(own)):
        work.held_before[chain] = own[chain]
        if chain < beams:
            work.outside[own[chain]] = _outside_disturbance(problem, work, slot, own[chain])

    # Release the first chain and put its successor last, until every chain has had its turn.
    for turn in range(min(beams + 1, len(own))):
        held = work.held_before[turn]
        if held != IDLE:
            beams -= 1
            for chain in range(beams):
                own[chain] = own[chain + 1]
            own[beams] = work.server[problem.zone[held]] = IDLE
        # A further beam must at least make up for the power that it takes from the others.
        power_loss = _assess_receivers(problem, work, own, beams, foreign, beams)
        power_loss -= _assess_receivers(problem, work, own, beams, foreign, beams + 1)
        seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
        draws = gumbel[(seed >> 8) % _GUMBEL_SAMPLES :]
        chosen = _best_candidate(problem, work, slot, gnb, beams, foreign, held, power_loss, draws)
        if chosen != IDLE:
            own[beams] = work.server[problem.zone[chosen]] = chosen
            beams += 1

    # Store every affected SINR, and make the new vehicles known to the gNBs that they hear.
    work.beam_count[gnb] = beams
    _assess_receivers(problem, work, own, beams, foreign, beams)
    for index in range(foreign + beams):
        work.inverse_sinr[receivers.candidate[index]] = receivers.inverse_sinr[index]
    for chain in range(beams):
        work.sharing[own[chain]], is_new = beams, True
        for earlier in range(len(own)):
            is_new &= work.held_before[earlier] != own[chain]
        if is_new:
            _register_listener(problem, work, own[chain])
    return seed


@lean_inline
def _best_candidate(
    problem: _SlotProblem,
    work: _SlotWorkspace,
    slot: Ints,
    gnb: int,
    beams: int,
    foreign: int,
    held: int,
    idle_score: float,
    draws: Floats,
) -> int:
    """Return the candidate that a gNB's free RF chain should serve, or `IDLE` to leave it idle.

    A candidate is a gNB–zone link. Its score is the utility that it adds plus its Gumbel noise in
    `draws`, less its handover charge and the other vehicles' losses. Each step lowers an upper
    bound on the score, so few candidates reach the costly ones.

    The gNB already emits `beams` beams, which `foreign` vehicles of other gNBs hear. `held` is the
    candidate that the chain served until now, and `idle_score` the score to beat.
    """
    own, receivers, first = slot[gnb], work.receivers, problem.gnb_start[gnb]
    best, best_score = IDLE, idle_score + 1e-9
    if held != IDLE and not problem.may_enter[held]:
        best_score = -math.inf
    # The chain's last holder goes first, as it usually sets a high bar.
    for position in range(first - (held != IDLE), problem.gnb_start[gnb + 1]):
        candidate = held if position < first else position
        zone, bonus = problem.zone[candidate], draws[candidate - first] - problem.toll[candidate]
        # Bound 1: the best CQI index, and no loss to anyone.
        if work.gain[zone, work.gain.shape[1] - 1] + bonus <= best_score:
            continue
        if work.server[zone] != IDLE or not (problem.may_enter[candidate] or position < first):
            continue
        # Bound 2: the CQI index that the gNB's own beams leave. A useless beam is never drawn.
        cross_talk = _coupling_sum(problem, problem.own_row[candidate], own, beams, IDLE)
        gain = work.gain[zone, _cqi(problem, cross_talk + (beams + 1) * problem.noise[candidate])]
        if gain + bonus <= best_score or (gain <= 0 and problem.may_enter[candidate]):
            continue
        # Bound 3: less the losses of the vehicles that it pushes to a lower CQI index.
        for index in range(foreign + beams - 1, -1, -1):
            coupling = problem.coupling[receivers.row[index] + candidate]
            if coupling > receivers.headroom[index]:
                disturbed = receivers.inverse_sinr[index] + receivers.sensitivity[index] * coupling
                victim = problem.zone[receivers.candidate[index]]
                bonus -= receivers.gain[index] - work.gain[victim, _cqi(problem, disturbed)]
                if gain + bonus <= best_score:
                    break
        if gain + bonus <= best_score:
            continue
        # The exact score: with the other gNBs' interference as well.
        if work.outside[candidate] < 0:
            work.outside[candidate] = _outside_disturbance(problem, work, slot, candidate)
        gain = work.gain[zone, _cqi(problem, cross_talk + (beams + 1) * work.outside[candidate])]
        if gain + bonus > best_score:
            best, best_score = candidate, gain + bonus
    return best


@lean_inline
def _assess_receivers(
    problem: _SlotProblem, work: _SlotWorkspace, own: Ints, beams: int, foreign: int, sharing: int
) -> float:
    """Evaluate the vehicles that hear one gNB in a slot, and return the utility that they add.

    The gNB emits the first `beams` of its candidates `own`, each at 1 / `sharing` of its power. The
    first `foreign` receivers are other gNBs' vehicles, and the gNB's own are added after them. For
    each, `work.receivers` gets its inverse SINR, that utility (`gain`), and the further
    interference that it can bear before its CQI index drops (`headroom`).
    """
    receivers, total = work.receivers, 0.0
    for index in range(foreign + beams):
        chain = index - foreign
        if chain < 0:
            candidate, floor = receivers.candidate[index], receivers.floor[index]
            sensitivity = work.sharing[candidate] / max(sharing, 1)
        else:
            candidate = receivers.candidate[index] = own[chain]
            receivers.row[index] = problem.own_row[candidate]
            floor, sensitivity = sharing * work.outside[candidate], 1.0
        heard = _coupling_sum(problem, receivers.row[index], own, beams, chain)
        inverse_sinr = floor + sensitivity * heard
        cqi = _cqi(problem, inverse_sinr)
        receivers.inverse_sinr[index], receivers.sensitivity[index] = inverse_sinr, sensitivity
        receivers.headroom[index] = (problem.worst_inverse_sinr[cqi] - inverse_sinr) / sensitivity
        receivers.gain[index] = work.gain[problem.zone[candidate], cqi]
        total += receivers.gain[index]
    return total


@lean_inline
def _outside_disturbance(
    problem: _SlotProblem, work: _SlotWorkspace, slot: Ints, candidate: int
) -> float:
    """Return a candidate's noise plus its interference from the other gNBs' beams in a slot.

    A candidate is a gNB–zone link. The result is a fraction of its signal at full power.
    """
    total = problem.noise[candidate]
    first, last = problem.interferer_start[candidate], problem.interferer_start[candidate + 1]
    for entry in range(first, last):
        gnb, row = problem.interferer[entry], problem.interferer_row[entry]
        beams = work.beam_count[gnb]
        total += _coupling_sum(problem, row, slot[gnb], beams, IDLE) / max(beams, 1)
    return float(total)


@lean_inline
def _coupling_sum(problem: _SlotProblem, row: int, own: Ints, beams: int, skipped: int) -> float:
    """Return the interference at one vehicle from a gNB's first `beams` RF chains.

    `row` is the vehicle's offset into `problem.coupling`, `own` lists the link that each RF chain
    serves, and the chain `skipped` is left out.
    """
    total = 0.0
    for chain in range(beams):
        if chain != skipped:
            total += problem.coupling[row + own[chain]]
    return total


@lean_inline
def _register_listener(problem: _SlotProblem, work: _SlotWorkspace, candidate: int) -> None:
    """Record a newly served link, `candidate`, with every other gNB that interferes with it."""
    first, last = problem.interferer_start[candidate], problem.interferer_start[candidate + 1]
    for entry in range(first, last):
        gnb = problem.interferer[entry]
        place = problem.listener_start[gnb] + work.listener_count[gnb]
        work.listener[place], work.listener_row[place] = candidate, problem.interferer_row[entry]
        work.listener_count[gnb] += 1


@lean_inline
def _cqi(problem: _SlotProblem, inverse_sinr: float) -> int:
    """Return the CQI index at 1 / SINR. Its bits pick a bucket that holds at most one threshold."""
    cqi = problem.cqi_by_bucket[np.float32(inverse_sinr).view(np.uint32) >> _BUCKET_SHIFT]
    return int(cqi - (inverse_sinr > problem.worst_inverse_sinr[cqi]))


@lean_helper
def _tabulate_gains(problem: _SlotProblem, work: _SlotWorkspace, zone: int) -> None:
    """Write to `work.gain[zone]` the utility of one more slot for a zone, at each CQI index."""
    share, demand, gains = problem.vehicle_share[zone], problem.demand_mbps[zone], work.gain[zone]
    weight, fairness, one = problem.weight[zone], np.float32(problem.fairness), np.float32(1)
    rate = np.float32(work.rate_mbps[zone]) * share
    before = min(rate, demand)
    for cqi in range(len(gains)):
        after = min(rate + problem.slot_rate_mbps[cqi] * share, demand)
        # ln x = 8 atanh((r − 1) / (r + 1)) for the fourth root r. Unlike log, a series vectorises.
        root = np.sqrt(np.sqrt(max(after, one) / max(before, one)))
        t = (root - one) / (root + one)
        log_ratio = t * (np.float32(8) + t * t * (np.float32(8 / 3) + t * t * np.float32(8 / 5)))
        gains[cqi] = weight * ((after - before) * np.float32(1e-3) + fairness * log_ratio)
