"""Shortens the first run of `crab-plus` by compiling on two cores.

numba compiles one kernel at a time, when it is first called. So a second process compiles the
kernels that the planner needs last, and leaves them in the cache for it. If that process fails, or
cannot write the cache, the planner simply compiles them itself.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.core import event

from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.planning.incremental.candidates import make_candidate_tables
from crabpgm.planning.incremental.interaction import interactions, make_pair_workspace
from crabpgm.planning.incremental.link_tables import build_link_tables
from crabpgm.planning.incremental.state import make_state
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import Scorer
from crabpgm.support.threads import thread_count


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """Start the second process as soon as anything has to be compiled, and stop it at the end."""
    starter = _Starter()
    try:
        with event.install_listener("numba:compile", starter):
            yield
    finally:
        if starter.process is not None:
            starter.process.terminate()
            starter.process.wait()


class _Starter(event.Listener):  # type: ignore[misc]
    process: "subprocess.Popen[bytes] | None" = None

    def on_start(self, happening: Any) -> None:
        if self.process is None and thread_count() > 1:
            quiet = subprocess.DEVNULL
            with contextlib.suppress(OSError):
                command = [sys.executable, "-P", "-m", __name__]
                self.process = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)

    def on_end(self, happening: Any) -> None:
        """Nothing to do."""


def compile_late_kernels() -> None:
    """Call them on the smallest inputs that have the right types."""
    spot, one = np.zeros((1, 2)), np.ones(1, np.int64)
    scorer = Scorer(
        Network(gnb_ids=("g",), gnb_xy=spot, zone_ids=("z",), zone_xy=spot, vehicles=one)
    )
    tables = build_link_tables([scorer], 0.0)
    pairs = np.zeros((0, 2), np.int64)
    work = (
        make_state(tables),
        make_candidate_tables(tables, 2, 0.0),
        pairs,
        make_pair_workspace(tables, 2),
    )
    interactions(tables, *work, np.zeros((0, 2, 2)), np.zeros(0))
    logs = np.random.default_rng(0).normal(size=(3, 5, 5))
    loop = PairwiseMRF.from_arrays(logs[:, 0], np.array([[0, 1], [1, 2], [0, 2]]), logs)
    belief_propagation(loop, mode="max", max_iterations=1, prune="batch")
    scorer.receive(scorer.codebook.empty_assignment())


if __name__ == "__main__":
    compile_late_kernels()
