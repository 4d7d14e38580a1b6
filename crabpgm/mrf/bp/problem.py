"""What all the runs of one call share."""

import math
from functools import cached_property

import numpy as np

from crabpgm.errors import ImpossibleModelError
from crabpgm.mrf.bp.kernels.messages import ROOM_ROWS
from crabpgm.mrf.bp.kernels.readout import fill_shares
from crabpgm.mrf.bp.kernels.wiring import wire
from crabpgm.mrf.model.checks import impossible_error
from crabpgm.mrf.model.flat import Evidence, FlatModel
from crabpgm.support.arrays import Floats, Ints
from crabpgm.support.memory import require_memory

_CACHE_LINE_FLOATS = 8


class Problem:
    """A model with its evidence, the traffic spent on it, and the best assignment decoded."""

    def __init__(self, flat: FlatModel, evidence: Evidence | None) -> None:
        if flat.log_constant == -math.inf:
            raise impossible_error((), None)
        self.flat, self.evidence = flat, evidence
        self.log_unary = flat.log_unary_given(evidence)
        self.wiring, self.is_forest = wire(flat)
        self.iterations = self.messages_sent = self.values_sent = 0
        self.sent_by = np.zeros((len(flat.sizes), 2), np.int64)
        """Each node's messages and values. Only the paper's protocol keeps this count."""
        self.best_states: Ints | None = None
        self.best_score = -math.inf
        values = int(self.wiring.message_start[-1])
        require_memory(16.0 * values, "the messages", "use fewer edges or states")

    def scratch(self) -> Floats:
        """The `room` that kernels work in, with margins that keep threads off each other's."""
        return np.zeros((ROOM_ROWS + 1, self._scratch_lines * _CACHE_LINE_FLOATS))

    def shares(self, logs: Floats) -> Floats:
        """Each node's `logs` as probabilities."""
        shares = np.empty(len(logs))
        if not fill_shares(self.flat.state_start, logs, shares):
            raise self.impossible(logs)
        return shares

    def impossible(self, logs: Floats) -> ImpossibleModelError:
        """The error that names the first node whose `logs` are all -inf."""
        tops = np.maximum.reduceat(logs, self.flat.state_start[:-1])
        return self.flat.impossible(int(tops.argmin()), self.evidence)

    @cached_property
    def _scratch_lines(self) -> int:
        return int(self.flat.sizes.max(initial=1)) // _CACHE_LINE_FLOATS + 3
