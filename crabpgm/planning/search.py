"""What `crab-plus` and `anneal` share: the objective, the cooling and the clock."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from crabpgm.planning.forecast import forecast_scenarios
from crabpgm.planning.incremental.link_tables import LinkTables, build_link_tables
from crabpgm.planning.options import SearchOptions
from crabpgm.planning.planner import PlanningTask
from crabpgm.planning.time_budget import affordable_copies, searching_s, thinned
from crabpgm.planning.walker import Walker
from crabpgm.radio.codebook import OFF
from crabpgm.radio.position_error import SCENARIO_GROUP
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.memory import how_many_fit, require_memory
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel, thread_count

_COLD_START_HEAT, _WARM_START_HEAT, _FINAL_HEAT = 0.1, 0.06, 0.002
"""Temperatures, as shares of what a beam is worth. Tuned on generated cities."""

_DEFAULT_SWEEPS = 120
"""Half as many over a horizon, and a third under position error, where a sweep costs more."""

_DEFAULT_GROUPS, _MOST_GROUPS = 4, 16
_HOT_CHAINS, _HOT_TIME = 2, 0.5
_COLD_SHARE, _COLD_SWEEPS = 0.12, 0.1
"""What is left for all the copies at once: shares of the temperature, and of the sweeps."""

_SMALL_LINKS = 4000
"""A network with a fraction of these links is cheap enough for a hotter, wider search."""

_PROBE_STREAM = 2**32
_BYTES_PER_LINK, _BYTES_PER_WALKER = 20, 100_000


class Search:
    """One run's objective and its scale of temperature.

    A greedy sweep from silence shows what a beam is worth on this network and how long a sweep
    takes, and is where walkers start unless the run was given a plan.
    """

    def __init__(self, task: PlanningTask, options: SearchOptions) -> None:
        self._task, self._options = task, options
        self._abandoned = threading.Event()
        self._scored: dict[bytes, float] = {}
        self._advance: Callable[[float], None] = lambda _: None
        self._reached = 0.0
        self._instants = modelled = forecast_scenarios(
            task.scorer, options.horizon_s, options.position_error_m, options.seed, self._copies()
        )
        self.present = task.scorer
        """The network as it stands, with the links that the search models."""
        self._ends_s: float | None = None
        if options.time_limit_s is not None:
            self._ends_s = task.began_s + searching_s(modelled, options.time_limit_s)
            each_s = options.time_limit_s / len(modelled)
            modelled = [thinned(at, each_s) for at in modelled]
            self.present = modelled[0] if len(modelled) == 1 else thinned(task.scorer, each_s)
        self.tables = build_link_tables(modelled, options.fairness)
        groups = [
            modelled[at : at + SCENARIO_GROUP]
            for at in range(0, len(modelled) - SCENARIO_GROUP + 1, SCENARIO_GROUP)
        ]
        samples = [build_link_tables(one, options.fairness) for one in groups if len(groups) > 1]
        probed = samples[0] if samples else self.tables
        probe = Walker(probed, task.scorer.codebook.empty_assignment(), options.seed, _PROBE_STREAM)
        began_s = now_s()
        probe.sweep(0.0, options.moves)
        self.sweep_s = max(now_s() - began_s, 1e-6)
        self.beam_worth = probe.utility / max(int(np.count_nonzero(probe.choice != OFF)), 1)
        self._starts = [probe.choice if task.start is None else task.start]
        self.sweeps = options.sweeps or _DEFAULT_SWEEPS // (3 if samples else min(len(modelled), 2))
        default_heat = _COLD_START_HEAT if task.start is None else _WARM_START_HEAT
        self.smallness = _smallness(len(probed.links))
        default_heat *= math.sqrt(self.smallness)
        self._heat = default_heat if options.heat is None else options.heat
        if samples:
            self._cool_on_samples(samples)

    def _copies(self) -> int:
        """Displaced copies of the network: more where they are cheap, or the error is wide."""
        scorer, limit_s = self._task.scorer, self._options.time_limit_s
        if self._options.copies or not self._options.position_error_m:
            return self._options.copies or 1
        if limit_s is None:
            wide = math.sqrt(np.clip(self._options.position_error_m, 1, 4))
            return SCENARIO_GROUP * round(
                _DEFAULT_GROUPS * max(wide, _smallness(len(scorer.links.zone)))
            )
        fit = affordable_copies(scorer, limit_s)
        groups = min(fit, math.sqrt(SCENARIO_GROUP * fit), _MOST_GROUPS)
        return (
            SCENARIO_GROUP * round(groups) if groups > 1 else max(round(SCENARIO_GROUP * groups), 1)
        )

    def _cool_on_samples(self, samples: list[LinkTables]) -> None:
        """Do the hot part of the cooling on a few copies at a time, others in each sweep.

        That costs little and cannot fit to them. What is left is short and cold, on all at once.
        """
        self._starts *= _HOT_CHAINS
        until_s = self.deadline_s(0)
        if until_s is not None:
            until_s -= (1 - _HOT_TIME) * (until_s - now_s())

        def cool(chain: int, ends_s: float | None) -> None:
            streams, choice = itertools.count(_PROBE_STREAM + 1 + chain, 2), self._starts[chain]
            walkers = itertools.cycle(
                Walker(one, choice, self._options.seed, next(streams), self.is_over)
                for one in samples
            )
            for temperature in self.cooling(0, 1 - _COLD_SHARE, self.sweeps, ends_s):
                walker = next(walkers)
                walker.go_to(self._starts[chain])
                walker.sweep(temperature, 2 * self._options.moves)
                self._starts[chain] = walker.choice

        with self.showing_progress("planning on a few copies at a time"):
            self.in_turns(cool, _HOT_CHAINS, until_s)
        self._heat *= _COLD_SHARE
        self.sweeps = math.ceil(self.sweeps * _COLD_SWEEPS)
        self.sweep_s *= len(samples)

    @property
    def _walker_bytes(self) -> float:
        return float(_BYTES_PER_LINK * len(self.tables.links) + _BYTES_PER_WALKER)

    def threads(self) -> int:
        """The cores, or fewer if a walker for each would take over a quarter of the memory."""
        return how_many_fit(4 * self._walker_bytes, thread_count())

    def walkers(self, count: int) -> list[Walker]:
        require_memory(count * self._walker_bytes, f"{count:,} plans at once", "keep fewer")
        return [
            Walker(self.tables, start, self._options.seed, stream, self.is_over)
            for stream, start in zip(range(count), itertools.cycle(self._starts))
        ]

    def deadline_s(self, spare_sweeps: float) -> float | None:
        """When to stop cooling, to leave that much of the time limit, if there is one."""
        return None if self._ends_s is None else self._ends_s - spare_sweeps * self.sweep_s

    def is_over(self) -> bool:
        """Whether the run was interrupted, or has used up its time."""
        limit_s = self.deadline_s(0)
        return self._abandoned.is_set() or (limit_s is not None and now_s() > limit_s)

    def while_in_time(self, temperatures: Iterable[float]) -> Iterator[float]:
        return itertools.takewhile(lambda _: not self.is_over(), temperatures)

    def cooling(
        self, begin: float, end: float, sweeps: int, until_s: float | None
    ) -> Iterator[float]:
        """A temperature for each sweep of one part of the run, which as a whole goes from 0 to 1.

        The part has `sweeps` sweeps, or with `until_s` as many as fit before then.
        """
        coldest = min(_FINAL_HEAT, self._heat)
        shares = _shares(sweeps) if until_s is None else _timed_shares(until_s, self.sweep_s)
        for share in self.while_in_time(shares):
            progress = begin + share * (end - begin)
            yield self.beam_worth * (self._heat + progress * (coldest - self._heat))
            self._advance(max(progress - self._reached, 0.0))
            self._reached = max(progress, self._reached)

    @contextlib.contextmanager
    def showing_progress(self, label: str = "planning") -> Iterator[None]:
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
        """Call `work(index, ends_s)` for each index, sharing out the time until `until_s`.

        With n threads, thread `index % n` makes the call. If one is interrupted, cooling stops in
        all of them.
        """

        def take_turns(part: int, parts: int) -> None:
            turns = range(part, count, parts)
            for done, index in enumerate(turns):
                left = len(turns) - done
                work(index, None if until_s is None else now_s() + (until_s - now_s()) / left)

        in_parallel(take_turns, most=threads or count, on_failure=self._abandoned.set)

    def best_of(self, choices: Iterable[Ints]) -> Ints:
        """By the full model, counting in the plan that the run was given. The first wins a tie."""
        given = [] if self._task.start is None else [self._task.start]
        return max([*choices, *given], key=self._true_utility)

    def _true_utility(self, choice: Ints) -> float:
        choice, fairness = self._task.scorer.codebook.ordered(choice), self._options.fairness
        if (key := choice.tobytes()) not in self._scored:
            self._scored[key] = sum(at.metrics(choice, fairness).utility for at in self._instants)
        return round(self._scored[key], 9)


def _smallness(links: int) -> int:
    return int(np.clip(_SMALL_LINKS // max(links, 1), 1, 4))


def _shares(sweeps: int) -> Iterator[float]:
    return ((sweep + 1) / sweeps for sweep in range(sweeps))


def _timed_shares(until_s: float, sweep_s: float) -> Iterator[float]:
    began_s = now_s()
    while (time_s := now_s()) + sweep_s / 2 < until_s:
        yield min((time_s + sweep_s - began_s) / (until_s - began_s), 1.0)
