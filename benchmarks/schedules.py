"""The utility and the time of the methods that make schedules, and what a fusion move would add.

    python benchmarks/schedules.py [quality] [fusion] [scaling] [--network FILE]... [--seeds N]

Without `--network` it uses a generated city. Times are those of `crabpgm.schedule` with kernels
compiled, so they include the line-of-sight tests.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from planners import heading, row, side_by_side

import crabpgm
from crabpgm.planning.schedules import encode_schedule
from crabpgm.planning.scheduling.ascent import SlotAscent
from crabpgm.planning.scheduling.interference import model_interference, rate_steps, usable_links
from crabpgm.radio.scorer import IDLE, Scorer

FAIRNESS = 0.1


def timed(network, method, **options):
    """Return the seconds that a schedule takes on a freshly loaded network, and its metrics."""
    fresh = replace(network, buildings=replace(network.buildings))
    began = time.perf_counter()
    metrics = crabpgm.schedule(fresh, method, **options).metrics
    return time.perf_counter() - began, metrics.utility, metrics.total_rate_gbps, metrics.coverage


def with_demands(network):
    """Every twentieth zone is a bus, with weight 4 and 1000 Mb/s. The rest need 200 Mb/s."""
    bus = np.arange(len(network.zone_ids)) % 20 == 0
    return replace(
        network, demand_mbps=np.where(bus, 1000.0, 200.0), utility_weight=np.where(bus, 4.0, 1.0)
    )


def quality(name, network, seeds):
    heading(name, "radio", "method", "s", "utility", "Gb/s", "coverage")
    variants = {
        "ideal": network,
        "25 dB floor": network.with_settings(sidelobe_floor_db=25),
        "256-QAM": network.with_settings(rate="cqi-256"),
        "demands": with_demands(network),
        "3gpp": network.with_settings(model="3gpp"),
    }
    for label, variant in variants.items():
        methods = [("per-user", {}), ("coordinated", {})]
        if label == "ideal":
            methods += [("coordinated", {"time_limit_s": limit}) for limit in (0.2, 3)]
        for method, options in methods:
            timed(crabpgm.generate_city(size=2).with_settings(model=variant.channel.model), method)
            runs = np.array([timed(variant, method, seed=seed, **options) for seed in range(seeds)])
            seconds, utility, rate, coverage = runs.mean(axis=0)
            spread = f"{utility:.1f} ± {runs[:, 1].std():.1f}"
            shown = f"{method} {options or ''}"
            row(label, shown, f"{seconds:.2f}", spread, f"{rate:.1f}", f"{coverage:.3f}")


class SlotFusion:
    """The utility of every way to take each gNB's beams from one of two versions of a slot."""

    def __init__(self, network, model, coupling, versions, rate_mbps, slots):
        self.version, self.gnb, chain = np.nonzero(versions != IDLE)
        served = versions[self.version, self.gnb, chain]
        beams = (versions != IDLE).sum(axis=2)[self.version, self.gnb]
        # What each served vehicle hears from each beam, as a share of its own signal.
        self.heard = coupling[np.ix_(served, served)] * beams[:, None] / beams
        np.fill_diagonal(self.heard, beams * model.noise[served])
        self.steps, self.before = rate_steps(network), rate_mbps[model.links.zone[served]]
        self.slot_mhz = network.radio.bandwidth_hz / 1e6 / slots

    def utility(self, choices):
        """Return the slot's gain for each row of `choices`, which picks a version for each gNB."""
        on = choices[:, self.gnb] == self.version
        sinr = 1 / np.maximum(on @ self.heard.T, 1e-30)
        cqi = np.searchsorted(self.steps.lowest_sinr, sinr, "right") - 1
        added = on * self.slot_mhz * self.steps.efficiency[cqi]
        ratio = np.maximum(self.before + added, 1) / np.maximum(self.before, 1)
        return (added / 1e3 + FAIRNESS * np.log(ratio)).sum(axis=1)


def fuse(slot_fusion, pairs, gnbs, scale):
    """Return max-product's choice and its seconds, and the choice of each gNB on its own."""
    singles = np.eye(gnbs, dtype=int)
    base = slot_fusion.utility(np.zeros((1, gnbs), int))[0]
    alone = slot_fusion.utility(singles) - base
    joint = slot_fusion.utility(singles[pairs].sum(axis=1)) - base - alone[pairs].sum(axis=1)
    live = np.abs(joint) > 1e-3 * scale
    edges = np.zeros((live.sum(), 2, 2))
    edges[:, 1, 1] = joint[live] / scale
    began = time.perf_counter()
    nodes = np.column_stack([np.zeros(gnbs), alone / scale])
    mrf = crabpgm.PairwiseMRF.from_arrays(nodes, pairs[live], edges)
    result = crabpgm.belief_propagation(mrf, mode="max", damping=0.3, prune="batch")
    return np.array(result.state_indices), time.perf_counter() - began, (alone > 0).astype(int)


def fusion(name, network):
    """Fuse each slot of a finished schedule with a reheated version of it, by max-product.

    The time counts only the reheating and the engine, as if the pair terms were free. Zones must
    hold one vehicle each, with no demands or weights.
    """
    scorer, rng = Scorer(network), np.random.default_rng(0)
    table, links = encode_schedule(network, crabpgm.schedule(network)), usable_links([scorer])
    attached = links.subset(np.isin(np.arange(len(links.zone)), links.encode(table)))
    model = model_interference([scorer], attached)
    coupling, start = np.zeros((len(model.noise),) * 2), model.gnb_start
    joined = np.zeros((len(model.blocks),) * 2, bool)
    for gnb, block in enumerate(model.blocks):
        coupling[block.listeners, start[gnb] : start[gnb + 1]] = block.coupling
        joined[gnb, attached.gnb[block.listeners]] = True
    pairs = np.argwhere(np.triu(joined | joined.T, 1))

    def annealed(temperatures):
        search = SlotAscent(network, model, FAIRNESS, table, rng)
        began = time.perf_counter()
        for temperature in temperatures:
            search.improve(temperature)
        return search, time.perf_counter() - began

    def report(label, served, seconds):
        gain = scorer.metrics(attached.decode(served), FAIRNESS).utility - base
        row(label, f"{gain:+.2f}", f"{seconds:.3f}")

    heading(f"{name}: after the default schedule", "step", "utility added", "s")
    base = scorer.metrics(table, FAIRNESS).utility
    other, reheating_s = annealed([0.06, 0.0])
    for label in ("fusion by max-product", "fusion by each gNB alone"):
        served, seconds = annealed([])[0].served, reheating_s
        for slot in range(len(served)):
            without = attached.decode(served)
            without[slot] = IDLE
            versions = np.stack([served[slot], other.served[slot]])
            rate_mbps = scorer.rates_bps(without) / 1e6
            both = SlotFusion(network, model, coupling, versions, rate_mbps, len(served))
            choice, engine_s, alone = fuse(both, pairs, len(joined), other.turn_utility / 10)
            choice, seconds = (alone, seconds) if "alone" in label else (choice, seconds + engine_s)
            if np.diff(both.utility(np.stack([0 * choice, choice])))[0] > 0:
                served[slot] = versions[choice, np.arange(len(choice))]
        report(label, served, seconds)
    for passes in (2, 8, 16):
        search, seconds = annealed(np.linspace(0.04, 0, passes))
        report(f"{passes} more passes", search.served, seconds)


def schedule_copies(network, copies):
    crabpgm.schedule(crabpgm.generate_city(size=3))
    seconds, utility, *_ = timed(side_by_side(network, copies), "coordinated")
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, utility / copies


def scaling(name, network):
    heading(f"Copies of {name}", "copies", "s", "peak MB", "utility per copy")
    for copies in (1, 4, 10):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak_mb, utility = process.submit(schedule_copies, network, copies).result()
        row(copies, f"{seconds:.2f}", f"{peak_mb:.0f}", f"{utility:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=["quality"])
    parser.add_argument("--network", action="append", type=Path, default=[])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    networks = {path.stem: crabpgm.load_network(path) for path in arguments.network}
    for name, network in (networks or {"blocks": crabpgm.generate_city(size=11)}).items():
        if "quality" in arguments.parts:
            quality(name, network, arguments.seeds)
        if "fusion" in arguments.parts:
            fusion(name, network)
        if "scaling" in arguments.parts:
            scaling(name, network)


if __name__ == "__main__":
    main()
