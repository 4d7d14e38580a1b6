"""`coordinated`: one planner chooses every zone's gNB and every slot's beams together.

It anneals the schedule slot by slot (see `ascent`). At first any gNB may serve any zone in any
slot, which relaxes the rule of one gNB for each zone. Stage by stage, each zone then keeps only the
gNBs that gave it the most, until one is left. The first stages work on a shorter cycle, which is
cheaper and settles the attachment almost as well.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import Field

from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.options import MAX_SLOTS, ScheduleOptions
from crabpgm.planning.planner import schedule_method
from crabpgm.planning.schedules import idle_table, resized_cycle
from crabpgm.planning.scheduling.ascent import SlotAscent
from crabpgm.planning.scheduling.interference import (
    CandidateLinks,
    model_interference,
    usable_links,
)
from crabpgm.radio.scorer import IDLE, Scorer
from crabpgm.support.arrays import Bools, Floats, Ints
from crabpgm.support.clock import now_s
from crabpgm.support.progress import stage as progress_stage


class _AnnealingStage(NamedTuple):
    """One stage of the annealing. Temperatures are shares of the utility of one turn."""

    gnbs_per_zone: int
    most_slots: int
    passes: int
    first_temperature: float
    last_temperature: float
    time_share: float
    """Its part of a time limit."""


_STAGES = (
    _AnnealingStage(12, 10, 4, 0.15, 0.1, 0.05),
    _AnnealingStage(12, 40, 3, 0.15, 0.08, 0.25),
    _AnnealingStage(4, MAX_SLOTS, 3, 0.08, 0.06, 0.2),
    _AnnealingStage(2, MAX_SLOTS, 3, 0.08, 0.06, 0.2),
    _AnnealingStage(1, MAX_SLOTS, 8, 0.06, 0.0, 0.3),
)

_USEFUL_SNR = 12.0
"""A link is a candidate if it reaches this SNR at full power, or a quarter of its zone's best."""

_SEARCH_SHARE = 0.92
"""The part of a time limit by which the search ends. The rest is for scoring the schedule."""


class CoordinatedOptions(ScheduleOptions):
    """The options of `coordinated`. `effort` multiplies the passes made without a time limit."""

    switch_cost: float = Field(default=0.0, ge=0, le=1e6)
    effort: float = Field(default=1.0, gt=0, le=1e4)


@schedule_method(CoordinatedOptions, central=True, starts=True)
def coordinated(
    scorer: Scorer, options: CoordinatedOptions, start: Ints | None, began_s: float
) -> Ints:
    """Return a slot table that maximises the utility, less `switch_cost` for each handover.

    `start` is a slot table to improve. A zone's gNB there is its *home*, from which handovers are
    counted. A time limit runs from `began_s`.
    """
    network, limit_s = scorer.network, options.time_limit_s
    scenarios = modelled = forecast_scenarios(
        scorer, options.horizon_s, options.position_error_m, options.seed
    )
    if limit_s is not None:
        from crabpgm.planning.search.annealing import without_weak_links

        modelled = [without_weak_links(one, limit_s / len(scenarios)) for one in scenarios]
    table = idle_table(network, options.slots) if start is None else start
    home = _attachment(table, len(network.zone_ids))
    links = _choose_candidates(usable_links(modelled), home)
    # A zone that its gNB can no longer reach has to move, so its handover is not charged.
    handover_cost = options.switch_cost * network.vehicles * _can_stay(links, home)
    model = model_interference(modelled, links)
    rng = np.random.default_rng(options.seed)
    stages = _STAGES if start is None else _STAGES[1:]
    ends_s = None if limit_s is None else began_s + _SEARCH_SHARE * limit_s
    search: SlotAscent | None = None
    with progress_stage("scheduling", len(stages)) as advance:
        for index, stage in enumerate(stages):
            if search is not None:
                if ends_s is not None and now_s() >= ends_s and stage is not stages[-1]:
                    continue
                kept, table = _most_used(search, stage.gnbs_per_zone, home), search.slot_table()
                search = None  # Its tables are freed before the next stage's are made.
                model = model.subset(kept)
            cycle = resized_cycle(table, min(options.slots, stage.most_slots))
            search = SlotAscent(network, model, options.fairness, cycle, rng)
            until_s = None if ends_s is None else _stage_deadline_s(stages[index:], ends_s)
            for temperature in _cooling(stage, options.effort, until_s):
                if options.switch_cost and stage.gnbs_per_zone > 1:
                    search.toll[:] = _handover_tolls(search, home, handover_cost)
                search.improve(temperature)
            advance()
    assert search is not None

    def net_utility(slot_table: Ints) -> float:
        """Return a slot table's mean utility over the scenarios, less the cost of its handovers."""
        attachment = _attachment(slot_table, len(home))
        cost = handover_cost[(attachment != home) & (attachment != IDLE)].sum()
        utilities = [one.metrics(slot_table, options.fairness).utility for one in scenarios]
        return float(np.mean(utilities) - cost)

    if start is None:
        return search.slot_table()
    return max(search.slot_table(), resized_cycle(start, options.slots), key=net_utility)


def _attachment(slot_table: Ints, zones: int) -> Ints:
    """Return the gNB that serves each zone in a slot table, or `IDLE` for a zone with no turn."""
    attachment = np.full(zones, IDLE, np.int64)
    attachment[slot_table[slot_table != IDLE]] = np.nonzero(slot_table != IDLE)[1]
    return attachment


def _can_stay(links: CandidateLinks, home: Ints) -> Bools:
    """Return, for each zone, whether `links` include the one to its `home` gNB.

    `home` is the gNB that served each zone in the previous schedule.
    """
    return np.bincount(links.zone, links.gnb == home[links.zone], len(home)) > 0


def _choose_candidates(links: CandidateLinks, home: Ints) -> CandidateLinks:
    """Return each zone's strongest useful links, and always the link to its `home` gNB.

    `home` is the gNB that served each zone in the previous schedule.
    """
    best_snr = np.zeros(len(home))
    np.maximum.at(best_snr, links.zone, links.snr)
    at_home = links.gnb == home[links.zone]
    useful = at_home | (links.snr >= np.minimum(_USEFUL_SNR, best_snr[links.zone] / 4))
    return links.subset(useful & (links.rank_in_zone(at_home) < _STAGES[0].gnbs_per_zone))


def _most_used(search: SlotAscent, gnbs_per_zone: int, home: Ints) -> Bools:
    """Mark the `gnbs_per_zone` candidates of each zone that gave it the highest rates in `search`.

    Ties go to the zone's `home` gNB, and then to the higher SNR. Once the stages begin to narrow
    the choice, a served zone also loses every candidate that gave it nothing.
    """
    links, rate_mbps = search.model.links, search.rates_mbps()
    rank = links.rank_in_zone(rate_mbps, links.gnb == home[links.zone])
    if gnbs_per_zone == _STAGES[0].gnbs_per_zone:
        return rank < gnbs_per_zone
    zone_is_served = np.bincount(links.zone, rate_mbps)[links.zone] > 0
    return (rank < gnbs_per_zone) & ((rate_mbps > 0) | ~zone_is_served)


def _handover_tolls(search: SlotAscent, home: Ints, handover_cost: Floats) -> Floats:
    """Return the utility to charge each gNB–zone link for every slot in which it is served.

    That is its zone's `handover_cost` over the zone's number of slots. A link to the zone's
    previous gNB, `home`, is free, and so are all links of a zone that has lost that gNB.
    """
    links = search.model.links
    charged = (links.gnb != home[links.zone]) & _can_stay(links, home)[links.zone]
    turns = np.maximum(np.bincount(links.zone, search.turns())[links.zone], 1)
    return np.asarray(handover_cost[links.zone] / turns * charged)


def _stage_deadline_s(remaining: Sequence[_AnnealingStage], ends_s: float) -> float:
    """Return when the first of the `remaining` stages must end, for the last to end at `ends_s`."""
    share = remaining[0].time_share / sum(stage.time_share for stage in remaining)
    return now_s() + share * (ends_s - now_s())


def _cooling(stage: _AnnealingStage, effort: float, until_s: float | None) -> Iterator[float]:
    """Yield the temperature of each pass of a stage: by count, or by the clock until `until_s`.

    `effort` multiplies the count. A stage always makes its last pass. The first stage makes all of
    its passes however short the time, since they are cheap and it starts from an empty schedule.
    """
    first, last = stage.first_temperature, stage.last_temperature
    if until_s is None or stage is _STAGES[0]:
        yield from np.linspace(first, last, round(stage.passes * effort))[:-1].tolist()
    if until_s is not None:
        began_s, passes, pass_s = now_s(), 0, 0.0
        while now_s() + 2 * pass_s < until_s:
            yield first + (last - first) * (now_s() - began_s) / (until_s - began_s)
            passes += 1
            pass_s = (now_s() - began_s) / passes
    yield last
