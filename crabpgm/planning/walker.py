"""A plan under search, which sweeps over its gNBs and moves groups of them."""

from collections.abc import Callable

import numpy as np

from crabpgm.planning.incremental.link_tables import LinkTables
from crabpgm.planning.incremental.state import State, make_state, move_to
from crabpgm.planning.incremental.view import View, adopt, commit, make_view, open_view
from crabpgm.planning.walk import walk
from crabpgm.support.arrays import Ints
from crabpgm.support.jit.decorators import lean_kernel

_LINKS_PER_PIECE = 30_000
"""A longer sweep goes in pieces, between which it can be stopped."""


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
