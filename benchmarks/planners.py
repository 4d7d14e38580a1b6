"""Quality against time for every planner, what belief propagation adds, and the gap to the optimum.

    python benchmarks/planners.py [quality] [optimum] [scaling] [--network FILE]... [--seeds N]

Without `--network` it uses two generated cities, one of them with no buildings. Times are those
of `crabpgm.solve` with kernels compiled, so they include the line-of-sight tests.
"""

import argparse
import itertools
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

import crabpgm
from crabpgm.planning.registry import METHODS
from crabpgm.radio.buildings import Buildings
from crabpgm.radio.scorer import Scorer
from crabpgm.radio.settings import RadioSettings

NO_EDGES = {"overlap": 1.0}
"""With no edges, max-product comes down to each gNB picking its own best candidate."""


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def timed_plan(network, method="crab-plus", **options):
    """The buildings are new, as in a freshly loaded file."""
    fresh = replace(network, buildings=replace(network.buildings))
    began = time.perf_counter()
    plan = crabpgm.solve(fresh, method, **options)
    return time.perf_counter() - began, plan


def timed(network, method, **options):
    """Seconds, utility, rate and coverage."""
    seconds, plan = timed_plan(network, method, **options)
    return seconds, plan.metrics.utility, plan.metrics.total_rate_gbps, plan.metrics.coverage


def quality(name, network, seeds, limits):
    heading(f"{name}: {network}", "method", "limit", "s", "utility", "Gb/s", "coverage")

    def measure(label, method, **options):
        runs = np.array([timed(network, method, seed=seed, **options) for seed in range(seeds)])
        seconds, utility, rate, coverage = runs.mean(axis=0)
        limit = f"{options['time_limit_s']:.2g} s" if "time_limit_s" in options else ""
        spread = f"{utility:.1f} ± {runs[:, 1].std():.1f}"
        row(label, limit, f"{seconds:.2f}", spread, f"{rate:.1f}", f"{coverage:.3f}")
        return seconds

    for method in ("dbscan", "cawbm", "crab"):
        measure(method, method)
    default_s = measure("crab-plus", "crab-plus")
    measure("crab-plus, each gNB alone", "crab-plus", **NO_EDGES)
    measure("anneal", "anneal", time_limit_s=default_s)
    for limit, method in itertools.product(limits, ("crab-plus", "anneal")):
        measure(method, method, time_limit_s=limit)


def true_optimum(network):
    scorer = Scorer(network)
    beams = range(-1, scorer.codebook.size)
    assignments = itertools.product(beams, repeat=len(network.gnb_ids))
    return max(scorer.metrics(np.array(one)[:, None], 0.1).utility for one in assignments)


def optimum(count):
    """Four gNBs with one beam out of twelve each: 13⁴ plans, all of which are scored."""
    radio = RadioSettings(max_beams=1, beamwidths_deg=(30,), direction_step_deg=30)
    cities = (crabpgm.generate_city(seed=seed, size=2, gnb_share=1) for seed in range(count))
    networks = [replace(city, radio=radio) for city in cities]
    best = np.array([true_optimum(network) for network in networks])
    heading(f"{count} small networks", "method", "optimal", "mean gap", "worst gap")
    for method in METHODS:
        gaps = 1 - np.array([timed(network, method)[1] for network in networks]) / best
        row(method, f"{(gaps < 1e-9).sum()} of {count}", f"{gaps.mean():.1%}", f"{gaps.max():.1%}")


def side_by_side(network, copies):
    """Copies of a network, too far apart to hear each other."""
    points = np.concatenate([network.gnb_xy, network.zone_xy, network.buildings.corners])
    shifts = np.outer(range(copies), [np.ptp(points[:, 0]) + 2 * network.radio.range_m, 0])
    outlines = network.buildings.outlines()
    return replace(
        network,
        gnb_ids=tuple(f"{copy}.{name}" for copy in range(copies) for name in network.gnb_ids),
        zone_ids=tuple(f"{copy}.{name}" for copy in range(copies) for name in network.zone_ids),
        gnb_xy=np.concatenate([network.gnb_xy + shift for shift in shifts]),
        zone_xy=np.concatenate([network.zone_xy + shift for shift in shifts]),
        vehicles=np.tile(network.vehicles, copies),
        velocity_mps=None,
        buildings=Buildings.from_outlines(ring + shift for shift in shifts for ring in outlines),
    )


def solve_copies(network, copies):
    crabpgm.solve(crabpgm.generate_city(size=3))
    seconds, utility, *_ = timed(side_by_side(network, copies), "crab-plus")
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, utility / copies


def scaling(name, network):
    heading(f"{name}, side by side", "copies", "s", "peak MB", "utility per copy")
    for copies in (1, 10):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh_process:
            seconds, peak_mb, utility = fresh_process.submit(solve_copies, network, copies).result()
        row(copies, f"{seconds:.2f}", f"{peak_mb:.0f}", f"{utility:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=["quality", "optimum", "scaling"])
    parser.add_argument("--network", action="append", type=Path, default=[])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--limits", type=float, nargs="*", default=[0.25, 1, 4], metavar="S")
    arguments = parser.parse_args()
    networks = {path.name: crabpgm.load_network(path) for path in arguments.network} or {
        "generated": crabpgm.generate_city(seed=101, size=11),
        "generated, open": crabpgm.generate_city(seed=102, size=10, buildings=False),
    }
    for method in METHODS:
        crabpgm.solve(crabpgm.generate_city(size=4), method)
    for name, network in networks.items():
        if "quality" in arguments.parts:
            quality(name, network, arguments.seeds, arguments.limits)
        if "scaling" in arguments.parts:
            scaling(name, network)
    if "optimum" in arguments.parts:
        optimum(20)


if __name__ == "__main__":
    main()
