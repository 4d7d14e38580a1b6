"""Whether time limits are kept on a crowded network, and `dbscan` fits a crowd under a memory cap.

python benchmarks/limits.py
"""

import itertools
import multiprocessing
import resource
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from planners import heading, row, timed

import crabpgm

CAP_BYTES = 4 * 10**9


def time_limits():
    rng = np.random.default_rng(0)
    network = crabpgm.Network.from_tables(*np.split(rng.uniform(0, 600, (2100, 2)), [600]))
    columns = "method", "limit, s", "time over limit", "utility", "warned"
    heading("600 gNBs and 1,500 zones in a 600 m square", *columns)
    for method, limit_s in itertools.product(("crab-plus", "anneal"), (1, 2, 5, 20)):
        crabpgm.solve(crabpgm.generate_city(size=3), method)
        with warnings.catch_warnings(record=True) as caught:
            seconds, utility, *_ = timed(network, method, time_limit_s=limit_s)
        row(
            method, limit_s, f"{seconds / limit_s:.2f}", f"{utility:.0f}", "yes" if caught else "no"
        )


def capped_crowd(vehicles):
    resource.setrlimit(resource.RLIMIT_AS, (CAP_BYTES, CAP_BYTES))
    crowd = np.random.default_rng(0).uniform(20, 40, (vehicles, 2))
    crabpgm.solve(crabpgm.generate_city(size=3), "dbscan")
    seconds, *_ = timed(crabpgm.Network.from_tables([[0, 0]], crowd), "dbscan")
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def crowds():
    heading("dbscan on a crowd at one gNB, under a cap of 4 GB", "vehicles", "s", "peak MB")
    for vehicles in (30_000, 300_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh_process:
            seconds, peak_mb = fresh_process.submit(capped_crowd, vehicles).result()
        row(f"{vehicles:,}", f"{seconds:.1f}", f"{peak_mb:.0f}")


if __name__ == "__main__":
    crowds()
    time_limits()
