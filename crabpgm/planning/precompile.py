"""This module shortens the first run of `crab-plus` by compiling its kernels on two cores.

numba compiles one kernel at a time, when it is first called. So a second process compiles the
kernels that the planner needs last, and leaves them in the cache. If that process fails, or cannot
write the cache, the planner compiles them itself.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from crabpgm.mrf.bp.propagation import belief_propagation
from crabpgm.mrf.pairwise import PairwiseMRF
from crabpgm.planning.incremental.link_tables import build_link_tables
from crabpgm.planning.incremental.pair_terms import (
    compute_pair_terms,
    make_candidate_tables,
    make_pair_workspace,
)
from crabpgm.planning.incremental.state import make_state
from crabpgm.radio.network import Network
from crabpgm.radio.scorer import Scorer
from crabpgm.support.jit.events import on_compile
from crabpgm.support.threads import thread_count


@contextlib.contextmanager
def compiling_ahead(network: Network) -> Iterator[None]:
    """Return a context in which a second process compiles kernels that `crab-plus` needs later.

    The process starts at the first compilation in the context, and is stopped at its end.
    """
    radio = network.radio
    is_simple = network.channel.model == "direct" and not radio.spatial and radio.comp_gnbs == 1
    command = [sys.executable, "-P", "-m", __name__, "1" if is_simple else "2"]
    processes: list[subprocess.Popen[bytes]] = []

    def start(_kernel: str) -> None:
        """Start the second process, unless it is running or there is only one core."""
        if not processes and thread_count() > 1:
            quiet = subprocess.DEVNULL
            with contextlib.suppress(OSError):
                processes.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        with on_compile(start):
            yield
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def compile_late_kernels(comp_gnbs: int) -> None:
    """Compile the kernels that `crab-plus` needs after annealing, by calling them on tiny inputs.

    With `comp_gnbs` above 1 they are compiled for multipath networks, and otherwise for simple
    ones. The order leaves the first process time to cache the helpers that both need.
    """
    spot, one = np.zeros((1, 2)), np.ones(1, np.int64)
    network = Network(gnb_ids=("g",), gnb_xy=spot, zone_ids=("z",), zone_xy=spot, vehicles=one)
    scorer = Scorer(network.with_settings(comp_gnbs=comp_gnbs))
    scorer.receive(scorer.codebook.empty_assignment())

    tables = build_link_tables([scorer], 0.0)
    state, candidates = make_state(tables), make_candidate_tables(tables, 2, 0.0)
    no_pairs, workspace = np.zeros((0, 2), np.int64), make_pair_workspace(tables, 2)
    results = np.zeros((0, 2, 2)), np.zeros(0)
    compute_pair_terms(tables, state, candidates, no_pairs, workspace, *results)

    logs = np.random.default_rng(0).normal(size=(3, 5, 5))
    loop = PairwiseMRF.from_arrays(logs[:, 0], np.array([[0, 1], [1, 2], [0, 2]]), logs)
    belief_propagation(loop, mode="max", max_iterations=1, prune="batch")


if __name__ == "__main__":
    compile_late_kernels(int(sys.argv[1]))
