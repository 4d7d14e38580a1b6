"""This module sets up simulated annealing for `crab-plus` and `anneal`: model, schedule and time.

Under a time limit it also decides how much of the network the search can afford to model. A pass
takes time for each path, and for each pair of links that meet at a zone. Where too few passes would
fit, a zone keeps only its strongest links, and the rest count as steady noise.

References:
    Kirkpatrick, Gelatt and Vecchi, "Optimization by simulated annealing", Science, 1983.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pydantic import Field

from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.incremental.link_tables import LinkTables, build_link_tables
from crabpgm.planning.options import SearchOptions
from crabpgm.planning.planner import PlanningTask
from crabpgm.planning.search.metropolis import MetropolisChain
from crabpgm.radio.codebook import OFF
from crabpgm.radio.links import group_starts
from crabpgm.radio.position_error import SCENARIO_GROUP
from crabpgm.radio.scorer import Scorer
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.memory import how_many_fit, require_memory
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel, thread_count

_COLD_START_TEMPERATURE, _WARM_START_TEMPERATURE, _FINAL_TEMPERATURE = 0.1, 0.06, 0.002
"""Temperatures are relative to the mean utility of a beam, and were tuned on generated cities."""

_DEFAULT_PASSES, _MULTIPATH_PASSES = 76, 90
"""A run has half as many passes over a horizon, and a third as many under position error."""

_DEFAULT_GROUPS, _MOST_GROUPS = 4, 16
_HOT_CHAINS, _HOT_TIME = 2, 0.5
_COLD_SHARE, _COLD_PASSES = 0.12, 0.1
"""These shares of the temperature and of the passes are left for all the scenarios at once."""

_SMALL_LINKS = 4000
"""A network with a fraction of these links is cheap enough for a hotter, wider search."""

_THREADED_LINKS = 1000
"""With fewer links than this, handing work between threads costs more than it saves."""

_PROBE_STREAM = 2**32
_BYTES_PER_LINK, _BYTES_PER_CHAIN = 20, 100_000


class AnnealingOptions(SearchOptions):
    """The options that `crab-plus` and `anneal` share."""

    switch_cost: float = Field(default=0.0, ge=0, le=1e6)

    def recorded(self) -> dict[str, Any]:
        """Return the options as a plan stores them, leaving out a switch cost of zero."""
        return {
            name: value
            for name, value in super().recorded().items()
            if value or name != "switch_cost"
        }


class AnnealingRun:
    """The objective, cooling schedule and deadline that the Metropolis chains of one run share.

    One greedy pass from silence measures the mean utility of a beam, which scales the temperature,
    and the time of a pass. Chains start from its result unless the run was given a plan.
    """

    def __init__(self, task: PlanningTask, options: AnnealingOptions) -> None:
        self._task, self._options = task, options
        self._abandoned = threading.Event()
        self.numpy_lock = threading.Lock()
        """Threads hold this for runs of small NumPy calls, which would pass the GIL to and fro."""
        self._scored: dict[bytes, float] = {}
        self._advance: Callable[[float], None] = lambda _: None
        self._reached = 0.0
        self._scenarios = modelled = forecast_scenarios(
            task.scorer,
            options.horizon_s,
            options.position_error_m,
            options.seed,
            self._scenario_count(),
        )
        self.present = task.scorer
        """The network as it stands, with the links that the search models."""
        self._ends_s: float | None = None
        if options.time_limit_s is not None:
            self._ends_s = task.began_s + search_time_s(modelled, options.time_limit_s)
            each_s = options.time_limit_s / len(modelled)
            modelled = [without_weak_links(at, each_s) for at in modelled]
            self.present = (
                modelled[0] if len(modelled) == 1 else without_weak_links(task.scorer, each_s)
            )
        modelled = [without_weak_paths(at) for at in modelled]
        self.tables = build_link_tables(modelled, options.fairness)
        groups = [
            modelled[at : at + SCENARIO_GROUP]
            for at in range(0, len(modelled) - SCENARIO_GROUP + 1, SCENARIO_GROUP)
        ]
        subsets = [build_link_tables(one, options.fairness) for one in groups if len(groups) > 1]
        probed = subsets[0] if subsets else self.tables
        probe = MetropolisChain(
            probed, task.scorer.codebook.empty_assignment(), options.seed, _PROBE_STREAM
        )
        began_s = now_s()
        probe.run_pass(0.0, options.moves)
        self.pass_s = max(now_s() - began_s, 1e-6)
        self.mean_beam_utility = probe.utility / max(
            int(np.count_nonzero(probe.assignment != OFF)), 1
        )
        if task.start is not None:
            charged: dict[str, Any] = {
                "start_beams": task.start,
                "switch_cost": options.switch_cost,
            }
            self.tables, *subsets = (one._replace(**charged) for one in (self.tables, *subsets))
        self._starts = [probe.assignment if task.start is None else task.start]
        passes = _DEFAULT_PASSES if self.tables.is_simple else _MULTIPATH_PASSES
        self.passes = options.sweeps or passes // (3 if subsets else min(len(modelled), 2))
        default_temperature = (
            _COLD_START_TEMPERATURE if task.start is None else _WARM_START_TEMPERATURE
        )
        self.effort_factor = _effort_factor(len(probed.links))
        default_temperature *= math.sqrt(self.effort_factor)
        if task.start is not None:
            self.effort_factor = math.ceil(self.effort_factor / 2)
        self._first_temperature = default_temperature if options.heat is None else options.heat
        if subsets:
            self._anneal_on_subsets(subsets)

    def _scenario_count(self) -> int:
        """Return the number of position-error scenarios: more if cheap, or for a large error."""
        scorer, limit_s = self._task.scorer, self._options.time_limit_s
        if self._options.copies or not self._options.position_error_m:
            return self._options.copies or 1
        if limit_s is None:
            wide = math.sqrt(np.clip(self._options.position_error_m, 1, 4))
            return SCENARIO_GROUP * round(
                _DEFAULT_GROUPS * max(wide, _effort_factor(len(scorer.links.zone)))
            )
        fit = affordable_scenarios(scorer, limit_s)
        groups = min(fit, math.sqrt(SCENARIO_GROUP * fit), _MOST_GROUPS)
        return (
            SCENARIO_GROUP * round(groups) if groups > 1 else max(round(SCENARIO_GROUP * groups), 1)
        )

    def _anneal_on_subsets(self, subsets: list[LinkTables]) -> None:
        """Run the hot part of the annealing on a different few scenarios in each pass.

        That is cheap, and cannot overfit the scenarios. A short, cold run on all of them remains.
        """
        self._starts *= _HOT_CHAINS
        until_s = self.deadline_s(0)
        if until_s is not None:
            until_s -= (1 - _HOT_TIME) * (until_s - now_s())

        def cool(index: int, ends_s: float | None) -> None:
            """Anneal start plan `index`, on the next subset of the scenarios in each pass."""
            streams, assignment = itertools.count(_PROBE_STREAM + 1 + index, 2), self._starts[index]
            chains = itertools.cycle(
                MetropolisChain(one, assignment, self._options.seed, next(streams), self.is_over)
                for one in subsets
            )
            for temperature in self.cooling(0, 1 - _COLD_SHARE, self.passes, ends_s):
                chain = next(chains)
                chain.reset_to(self._starts[index])
                chain.run_pass(temperature, 2 * self._options.moves)
                self._starts[index] = chain.assignment

        with self.showing_progress("planning on a few scenarios at a time"):
            self.in_turns(cool, _HOT_CHAINS, until_s)
        self._first_temperature *= _COLD_SHARE
        self.passes = math.ceil(self.passes * _COLD_PASSES)
        self.pass_s *= len(subsets)

    @property
    def _chain_bytes(self) -> float:
        """The estimated memory of one Metropolis chain."""
        return float(_BYTES_PER_LINK * len(self.tables.links) + _BYTES_PER_CHAIN)

    def threads(self) -> int:
        """Return the core count, or less if the chains would take a quarter of the memory."""
        return how_many_fit(4 * self._chain_bytes, thread_count())

    def chains(self, count: int) -> list[MetropolisChain]:
        """Create `count` Metropolis chains at the run's starting assignments."""
        require_memory(count * self._chain_bytes, f"{count:,} plans at once", "keep fewer")
        return [
            MetropolisChain(self.tables, start, self._options.seed, stream, self.is_over)
            for stream, start in zip(range(count), itertools.cycle(self._starts))
        ]

    def deadline_s(self, spare_passes: float) -> float | None:
        """Return the clock time that is `spare_passes` before the time limit, if there is one."""
        return None if self._ends_s is None else self._ends_s - spare_passes * self.pass_s

    def is_over(self) -> bool:
        """Return whether the run was interrupted or has used up its time."""
        limit_s = self.deadline_s(0)
        return self._abandoned.is_set() or (limit_s is not None and now_s() > limit_s)

    def while_in_time(self, temperatures: Iterable[float]) -> Iterator[float]:
        """Yield the temperatures until the run is interrupted or out of time."""
        return itertools.takewhile(lambda _: not self.is_over(), temperatures)

    def cooling(
        self, begin: float, end: float, passes: int, until_s: float | None
    ) -> Iterator[float]:
        """Yield a temperature for each pass from progress `begin` to `end` of the schedule.

        The whole run goes from 0 to 1. There are `passes` passes, or as many as fit before
        `until_s`.
        """
        coldest = min(_FINAL_TEMPERATURE, self._first_temperature)
        shares = (
            _progress_by_count(passes)
            if until_s is None
            else _progress_by_clock(until_s, self.pass_s)
        )
        for share in self.while_in_time(shares):
            progress = begin + share * (end - begin)
            yield self.mean_beam_utility * (
                self._first_temperature + progress * (coldest - self._first_temperature)
            )
            self._advance(max(progress - self._reached, 0.0))
            self._reached = max(progress, self._reached)

    @contextlib.contextmanager
    def showing_progress(self, label: str = "planning") -> Iterator[None]:
        """Report the progress of the cooling under `label` while the block runs."""
        self._reached = 0.0
        with stage(label, 1.0) as self._advance:
            yield

    def in_turns(
        self,
        work: Callable[[int, float | None], None],
        count: int,
        until_s: float | None,
        threads: int | None = None,
    ) -> None:
        """Call `work(index, ends_s)` for `count` indices, sharing the time until `until_s`.

        With n threads, thread `index % n` makes the call. If one is interrupted, all stop cooling.
        """

        def take_turns(part: int, parts: int) -> None:
            """Call `work` for thread `part`'s indices, each with an equal share of the time."""
            turns = range(part, count, parts)
            for done, index in enumerate(turns):
                left = len(turns) - done
                work(index, None if until_s is None else now_s() + (until_s - now_s()) / left)

        is_tiny = until_s is None and len(self.tables.links) < _THREADED_LINKS
        in_parallel(
            take_turns, most=1 if is_tiny else threads or count, on_failure=self._abandoned.set
        )

    def best_of(self, assignments: Iterable[Ints]) -> Ints:
        """Return the best of these assignments and the start plan by the reference scorer.

        The first wins a tie.
        """
        given = [] if self._task.start is None else [self._task.start]
        return max([*assignments, *given], key=self._reference_utility)

    def _reference_utility(self, assignment: Ints) -> float:
        """Return an assignment's mean utility by the reference scorer, less its switch costs."""
        assignment, options = self._task.scorer.codebook.ordered(assignment), self._options
        if (key := assignment.tobytes()) not in self._scored:
            total = sum(at.metrics(assignment, options.fairness).utility for at in self._scenarios)
            is_kept = (assignment[:, :, None] == self.tables.start_beams[:, None]).any(axis=2)
            changes = np.count_nonzero(~is_kept & (assignment != OFF))
            self._scored[key] = total / len(self._scenarios) - self.tables.switch_cost * changes
        return round(self._scored[key], 9)


def _effort_factor(links: int) -> int:
    """Return the factor, from 1 to 4, by which a network with few links can afford more search."""
    return int(np.clip(_SMALL_LINKS // max(links, 1), 1, 4))


def _progress_by_count(passes: int) -> Iterator[float]:
    """Yield the share of the work that is done after each of `passes` passes."""
    return ((done + 1) / passes for done in range(passes))


def _progress_by_clock(until_s: float, pass_s: float) -> Iterator[float]:
    """Yield the share of the time used after each pass, while another fits before `until_s`."""
    began_s = now_s()
    while (time_s := now_s()) + pass_s / 2 < until_s:
        yield min((time_s + pass_s - began_s) / (until_s - began_s), 1.0)


_S_PER_LINK, _S_PER_FURTHER_PATH, _S_PER_LINK_PAIR = 3e-7, 6e-8, 1e-9
"""These estimate the cost of a pass on an ordinary core. They decide only the model's size."""

_WEAK_PATH_RATIO = 0.03
"""A path within 15 dB of its zone's strongest path is modelled, however weak both are."""

_WANTED_PASSES, _FEWEST_LINKS = 100, 12

_S_PER_SCORED_PATH, _CLOSING_SCORES, _MOST_CLOSING_SHARE = 7e-8, 4, 0.25


def search_time_s(scenarios: Sequence[Scorer], limit_s: float) -> float:
    """Return the time limit less the time that the final scoring of the plans will take."""
    paths = sum(len(at.links.amplitude) for at in scenarios)
    closing_s = _CLOSING_SCORES * _S_PER_SCORED_PATH * paths
    return limit_s - min(closing_s, _MOST_CLOSING_SHARE * limit_s)


def affordable_scenarios(scorer: Scorer, limit_s: float) -> float:
    """Return how many scenarios of the full network the time limit allows a search to use."""
    return limit_s / (_WANTED_PASSES * max(_estimated_pass_s(scorer, math.inf), 1e-9))


def _estimated_pass_s(scorer: Scorer, most: float) -> float:
    """Estimate the seconds that a pass takes if each zone keeps at most `most` links."""
    links = scorer.links
    kept = np.minimum(np.bincount(links.zone), most)
    further = len(links.amplitude) / max(len(links.zone), 1) - 1
    each_s = _S_PER_LINK + further * _S_PER_FURTHER_PATH
    return float(kept.sum() * each_s + np.square(kept).sum() * (1 + further) * _S_PER_LINK_PAIR)


def without_weak_paths(scorer: Scorer) -> Scorer:
    """Return a scorer without the paths that are too weak to serve a zone or to disturb it.

    Such a path stays below the noise even at full power with both arrays pointing along it, and
    is far weaker than its zone's strongest path. Coherent paths are all kept.
    """
    links, network = scorer.links, scorer.network
    if links.coherent:
        return scorer
    peak_gain = float(network.radio.vehicle_array * scorer.codebook.elements.max()) ** 2
    peak_snr = np.abs(links.amplitude) ** 2 * (network.radio.power_over_noise * peak_gain)
    strongest = np.zeros(len(network.zone_ids))
    np.maximum.at(strongest, links.zone, peak_snr[links.path_start[:-1]])
    least_snr = np.minimum(1.0, _WEAK_PATH_RATIO * strongest)[links.zone]
    is_kept = peak_snr >= np.repeat(least_snr, np.diff(links.path_start))
    kept_before = np.append(0, is_kept.cumsum())[links.path_start]
    is_linked = np.diff(kept_before) > 0
    angles = ("departure", "arrival", "departure_elevation", "arrival_elevation")
    columns: dict[str, Any] = {
        name: getattr(links, name).compress(is_kept, axis=-1)
        for name in ("amplitude", *(angles if links.spatial else angles[:2]))
    }
    few = links._replace(
        gnb_start=group_starts(links.gnb[is_linked], len(network.gnb_ids)),
        zone=links.zone[is_linked],
        path_start=np.append(0, kept_before[1:][is_linked]),
        **columns,
    )
    return Scorer(network, few)


def without_weak_links(scorer: Scorer, limit_s: float) -> Scorer:
    """Return a scorer with few enough links per zone for the time limit, or `scorer` if it fits.

    The links that are dropped raise their zone's noise instead.
    """
    links, radio = scorer.links, scorer.network.radio
    most = longest = int(np.bincount(links.zone).max(initial=0))
    while most > _FEWEST_LINKS and _WANTED_PASSES * _estimated_pass_s(scorer, most) > limit_s:
        most = max(most * 2 // 3, _FEWEST_LINKS)
    if most == longest:
        return scorer
    gain = np.add.reduceat(np.abs(links.amplitude) ** 2, links.path_start[:-1])
    order = np.argsort(links.zone * 2048.0 - np.log(np.maximum(gain, 1e-300)))
    first = group_starts(links.zone[order], len(scorer.network.zone_ids))
    kept = np.sort(order[np.arange(len(order)) - first[links.zone[order]] < most])
    # Over all bearings, an array of side N has a mean gain of about N / π. Beams point at
    # vehicles and not at random, so they are heard at about twice that.
    gain[kept] = 0
    antennas = 2 * scorer.codebook.elements.max() * radio.vehicle_array / math.pi**2
    noise = 1 + antennas * radio.power_over_noise * np.bincount(links.zone, gain)
    few = links.take_separately(kept, group_starts(links.gnb[kept], len(scorer.network.gnb_ids)))
    attenuation = np.repeat(noise[links.zone[kept]] ** -0.5, np.diff(few.path_start))
    few = few._replace(zone=links.zone[kept], amplitude=few.amplitude * attenuation)
    return Scorer(scorer.network, few)
