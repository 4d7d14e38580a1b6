"""What `crab-plus` and `anneal` share: the objective, the cooling, and a walker over plans."""

import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from crabpgm.planning.forecast import COPIES, forecast
from crabpgm.planning.incremental.link_tables import LinkTables, build_link_tables
from crabpgm.planning.incremental.state import State, make_state, move_to
from crabpgm.planning.incremental.view import View, adopt, commit, make_view, open_view
from crabpgm.planning.options import SearchOptions
from crabpgm.planning.task import Task
from crabpgm.planning.time_budget import affordable_copies, thinned
from crabpgm.planning.walk import walk
from crabpgm.radio.beams import OFF
from crabpgm.support.arrays import Ints
from crabpgm.support.clock import now_s
from crabpgm.support.compiled import lean_kernel
from crabpgm.support.memory import how_many_fit, require_memory
from crabpgm.support.progress import stage
from crabpgm.support.threads import in_parallel, thread_count

_COLD_START_HEAT, _WARM_START_HEAT, _FINAL_HEAT = 0.1, 0.06, 0.002
"""Temperatures, as shares of what a beam is worth. Tuned on generated cities."""

_DEFAULT_SWEEPS = 120
"""Halved over a horizon or a position error, where a sweep costs more."""

_FEWEST_COPIES, _MOST_COPIES = 2, 64

_LINKS_PER_PIECE = 30_000
"""A longer sweep goes in pieces, between which it can be stopped."""

_SMALL_LINKS = 4000
"""A network with a fraction of these links is cheap enough for a hotter, wider search."""

_PROBE_STREAM = 2**32
_BYTES_PER_LINK, _BYTES_PER_WALKER = 20, 100_000


class Walker:
    """A plan that changes, with its utility under the search's model, and the best it has been.

    Each walker has its own memory and its own random stream, so threads need share nothing.
    """

    def __init__(
        self,
        tables: LinkTables,
        start: Ints,
        seed: int,
        stream: int,
        is_over: Callable[[], bool] = lambda: False,
    ) -> None:
        self.tables, self.state, self.view = tables, make_state(tables), make_view(tables)
        self._is_over = is_over
        self._random = np.random.default_rng([seed, stream])
        self.best, self.best_utility = start, -np.inf
        self.go_to(start)

    @property
    def choice(self) -> Ints:
        return self.state.choice.copy()

    def key(self) -> int:
        """A fresh seed for a kernel."""
        return int(self._random.integers(2**62))

    def go_to(self, choice: Ints) -> None:
        self._arrive(move_to(self.tables, self.state, choice, self.view.scratch))

    def sweep(self, temperature: float, moves: int) -> None:
        """Let each gNB in turn try some moves."""
        gained, key, gnbs = 0.0, self.key(), len(self.state.choice)
        step = max(gnbs * _LINKS_PER_PIECE // max(len(self.tables.links), 1), 1)
        for first in range(0, gnbs, step):
            piece = first, min(first + step, gnbs)
            gained += _sweep(self.tables, self.state, self.view, piece, moves, temperature, key)
            if self._is_over():
                break
        self._arrive(self.utility + gained)

    def take_gains(self, choice: Ints, groups: Ints) -> None:
        """Move each group of gNBs to `choice` in turn, and back again if the utility falls."""
        before = self.choice
        movers = np.flatnonzero((choice != before).any(axis=1))
        movers = movers[np.argsort(groups[movers], kind="stable")]
        for group in np.split(movers, np.flatnonzero(np.diff(groups[movers])) + 1):
            if _move(self.tables, self.state, self.view, group, choice) < 0:
                _move(self.tables, self.state, self.view, group, before)
        self.go_to(self.choice)

    def _arrive(self, utility: float) -> None:
        self.utility: float = utility
        if utility > self.best_utility:
            self.best, self.best_utility = self.choice, utility


@lean_kernel
def _sweep(
    tables: LinkTables,
    state: State,
    view: View,
    gnbs: tuple[int, int],
    moves: int,
    temperature: float,
    key: int,
) -> float:
    gained = 0.0
    for gnb in range(gnbs[0], gnbs[1]):
        open_view(tables, state, view, gnb)
        gained += walk(tables, view, gnb, moves, temperature, key + gnb)
        commit(tables, state, view, gnb)
    return gained


@lean_kernel
def _move(tables: LinkTables, state: State, view: View, gnbs: Ints, choice: Ints) -> float:
    gained = 0.0
    for gnb in gnbs:
        open_view(tables, state, view, gnb)
        gained += adopt(tables, view, gnb, choice[gnb])
        commit(tables, state, view, gnb)
    return gained


class Search:
    """One run's objective and its scale of temperature.

    A greedy sweep from silence shows what a beam is worth on this network and how long a sweep
    takes, and is where walkers start unless the run was given a plan.
    """

    def __init__(self, task: Task, options: SearchOptions) -> None:
        self._task, self._options = task, options
        self._abandoned = threading.Event()
        self._scored: dict[bytes, float] = {}
        self._advance: Callable[[float], None] = lambda _: None
        self._reached = 0.0
        self._instants = modelled = forecast(
            task.scorer, options.horizon_s, options.position_error_m, options.seed, self._copies()
        )
        self.present = task.scorer
        """The network as it stands, with the links that the search models."""
        if options.time_limit_s is not None:
            each_s = options.time_limit_s / len(modelled)
            modelled = [thinned(at, each_s) for at in modelled]
            self.present = modelled[0] if len(modelled) == 1 else thinned(task.scorer, each_s)
        self.tables = build_link_tables(modelled, options.fairness)
        probe = Walker(self.tables, task.scorer.codebook.silence(), options.seed, _PROBE_STREAM)
        began_s = now_s()
        probe.sweep(0.0, options.moves)
        self.sweep_s = max(now_s() - began_s, 1e-6)
        self.beam_worth = probe.utility / max(int(np.count_nonzero(probe.choice != OFF)), 1)
        self._start = probe.choice if task.start is None else task.start
        self.sweeps = options.sweeps or _DEFAULT_SWEEPS // min(len(self._instants), 2)
        default_heat = _COLD_START_HEAT if task.start is None else _WARM_START_HEAT
        self.smallness = int(np.clip(_SMALL_LINKS // max(len(self.tables.links), 1), 1, 4))
        default_heat *= math.sqrt(self.smallness)
        self._heat = default_heat if options.heat is None else options.heat

    def _copies(self) -> int:
        """Displaced copies of the network: more where they are cheap, so as not to fit to them."""
        scorer, limit_s = self._task.scorer, self._options.time_limit_s
        if self._options.copies or not self._options.position_error_m:
            return self._options.copies or 1
        if limit_s is None:
            return COPIES * int(np.clip(_SMALL_LINKS // max(len(scorer.links.zone), 1), 1, 4))
        fit = affordable_copies(scorer, limit_s)
        return round(np.clip(min(2 * fit, math.sqrt(COPIES * fit)), _FEWEST_COPIES, _MOST_COPIES))

    @property
    def _walker_bytes(self) -> float:
        return float(_BYTES_PER_LINK * len(self.tables.links) + _BYTES_PER_WALKER)

    def threads(self) -> int:
        """The cores, or fewer if a walker for each would take over a quarter of the memory."""
        return how_many_fit(4 * self._walker_bytes, thread_count())

    def walkers(self, count: int) -> list[Walker]:
        require_memory(count * self._walker_bytes, f"{count:,} plans at once", "keep fewer")
        shared = self.tables, self._start, self._options.seed
        return [Walker(*shared, stream, self.is_over) for stream in range(count)]

    def deadline_s(self, spare_sweeps: float) -> float | None:
        """When to stop cooling, to leave that much of the time limit, if there is one."""
        limit_s = self._options.time_limit_s
        if limit_s is None:
            return None
        return self._task.began_s + limit_s - spare_sweeps * self.sweep_s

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
    def showing_progress(self) -> Iterator[None]:
        with stage("planning", 1.0) as self._advance:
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


def _shares(sweeps: int) -> Iterator[float]:
    return ((sweep + 1) / sweeps for sweep in range(sweeps))


def _timed_shares(until_s: float, sweep_s: float) -> Iterator[float]:
    began_s = now_s()
    while (time_s := now_s()) + sweep_s / 2 < until_s:
        yield min((time_s + sweep_s - began_s) / (until_s - began_s), 1.0)
