"""What the methods without a centre reach, and what they send.

    python benchmarks/agents.py [PART]... [--network FILE] [--large FILE] [--seeds N] [--plot FILE]

The parts are quality, faults, backhaul, scaling and models. Without `--network` it uses a generated
city, and without `--large`, which only scaling reads, one of four times the area. Times are those
of `crabpgm.solve` with kernels compiled.
"""

import argparse
import functools
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from planners import heading, row
from real_street import changed

import crabpgm
from crabpgm.planning.agents.agent import Agent
from crabpgm.planning.agents.messages import Backhaul
from crabpgm.planning.agents.sites import sites_of
from crabpgm.planning.methods.crab_distributed import CrabDistributedOptions, MaxProductAgent
from crabpgm.planning.methods.dsa import DsaOptions
from crabpgm.radio.network import subnetwork
from crabpgm.radio.scorer import Scorer

AGENTS = {"crab-distributed": (MaxProductAgent, CrabDistributedOptions), "dsa": (Agent, DsaOptions)}
EXCHANGES = (0, 1, 2, 5, 10, 20, 50, 100)


@functools.cache
def utilities(network, seeds, method, **options):
    plans = (crabpgm.solve(network, method, seed=seed, **options) for seed in range(seeds))
    return np.array([plan.metrics.utility for plan in plans])


def spread(values):
    return f"{np.mean(values):.1f} ± {np.std(values):.1f}"


def quality(network, arguments):
    seeds = arguments.seeds
    heading("Utility, mean ± s.d. over seeds", "exchanges", *AGENTS, "seeds ahead of dsa")
    curves = {method: [] for method in AGENTS}
    for exchanges in EXCHANGES:
        ours, baseline = (utilities(network, seeds, one, exchanges=exchanges) for one in AGENTS)
        row(exchanges, spread(ours), spread(baseline), f"{(ours > baseline).sum()} of {seeds}")
        for curve, values in zip(curves.values(), (ours, baseline), strict=True):
            curve.append(values)
    lines = {method: utilities(network, seeds, method) for method in ("crab-plus", "crab")}
    heading("Controls", "method", "utility")
    for method, values in lines.items():
        row(method, spread(values))
    for label, method, options in (
        ("crab-distributed, no max-product", "crab-distributed", {"iterations": 0}),
        ("dsa, three times the moves", "dsa", {"moves": 3 * DsaOptions().moves}),
    ):
        row(label, spread(utilities(network, seeds, method, **options)))
    if arguments.plot:
        draw(curves, lines, arguments.plot)


def draw(curves, lines, path):
    from matplotlib.figure import Figure

    from crabpgm.plots.saving import save_figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, first in zip(figure.subplots(1, 2), (0, EXCHANGES.index(10)), strict=True):
        counts = EXCHANGES[first:]
        for (method, runs), marker in zip(curves.items(), "os", strict=True):
            shown = np.array(runs[first:])
            axes.plot(counts, shown.mean(axis=1), marker=marker, markersize=4, label=method)
            axes.fill_between(counts, shown.min(axis=1), shown.max(axis=1), alpha=0.15)
        axes.axhline(lines["crab-plus"].mean(), c="black", ls="--", label="crab-plus (central)")
        axes.set_xscale("symlog", linthresh=1, linscale=0.35)
        axes.set_xticks(counts, map(str, counts))
        axes.minorticks_off()
        axes.set(xlabel="exchanges", ylabel="utility", xlim=(0.9 * counts[0], 1.1 * counts[-1]))
        axes.set_title("From 10 exchanges on, enlarged" if first else "Each point is a whole run")
        axes.grid(alpha=0.25)
        if not first:
            axes.axhline(lines["crab"].mean(), c="grey", ls=":", label="crab")
            axes.legend(loc="center right")
    save_figure(figure, path)


def faults(network, arguments):
    seeds, gnbs = arguments.seeds, len(network.gnb_ids)
    heading("100 exchanges: utility, and its change", "backhaul", *AGENTS)
    perfect = {method: utilities(network, seeds, method, exchanges=100) for method in AGENTS}

    def against(values, reference):
        return f"{spread(values)} ({np.mean(values) / np.mean(reference) - 1:+.1%})"

    row("perfect", *map(spread, perfect.values()))
    for loss, delay in ((0.1, 1), (0.3, 3)):
        runs = {one: utilities(network, seeds, one, loss=loss, delay=delay) for one in AGENTS}
        row(f"loss {loss}, delay {delay}", *(against(runs[one], perfect[one]) for one in AGENTS))
    runs = {method: [] for method in (*AGENTS, "crab-plus")}
    for seed in range(seeds):
        down, up = np.split(np.random.default_rng(seed).permutation(gnbs), [round(gnbs / 10)])
        without = subnetwork(network, np.sort(up), np.arange(len(network.zone_ids)))
        without = replace(without, buildings=network.buildings)
        runs["crab-plus"].append(crabpgm.solve(without, seed=seed).metrics.utility)
        for method in AGENTS:
            plan = crabpgm.solve(network, method, seed=seed, down=np.take(network.gnb_ids, down))
            runs[method].append(plan.metrics.utility)
    label = f"a tenth down, against crab-plus without them ({spread(runs['crab-plus'])})"
    row(label, *(against(runs[method], runs["crab-plus"]) for method in AGENTS))


def watch(network, method, exchanges):
    """One run on one thread: each step's slowest gNB, the bytes by step and gNB, and utilities."""
    scorer, (make, kind) = Scorer(network), AGENTS[method]
    agents = [make(site, kind(exchanges=exchanges), None) for site in sites_of([scorer])]
    backhaul = Backhaul(network.gnb_ids, 0, 0.0, 0)
    seconds, sent, utility = np.zeros((exchanges + 1, len(agents))), [], []
    for now in range(exchanges + 1):
        inboxes = backhaul.deliver(now - 1)
        _, _, sizes = backhaul.sent.T
        sent.append(sizes.copy())
        outboxes = {}
        for gnb, agent in enumerate(agents):
            began = time.thread_time()
            outboxes[gnb] = agent.step(inboxes.get(gnb))
            seconds[now, gnb] = time.thread_time() - began
        backhaul.post(outboxes)
        utility.append(scorer.metrics(np.array([agent.beams for agent in agents]), 0.1).utility)
    return seconds.max(axis=1), np.diff(sent, axis=0), np.array(utility)


def backhaul(network, arguments):
    columns = "s", "CPU s", "messages", "MB", "busiest gNB: messages", "its kB"
    heading("Seed 0", "method", "exchanges", *columns)
    runs = [(method, {"exchanges": count}) for method in AGENTS for count in (20, 100)]
    for method, options in [*runs, ("crab", {}), ("crab", {"damping": 0})]:
        crabpgm.solve(network, method, **options | ({"exchanges": 10} if method in AGENTS else {}))
        began, cpu = time.perf_counter(), time.process_time()
        run = crabpgm.solve(network, method, **options).inference
        times = f"{time.perf_counter() - began:.1f}", f"{time.process_time() - cpu:.1f}"
        total = f"{run.messages_sent:,}", f"{run.bytes_sent / 1e6:.1f}"
        busiest = f"{run.busiest_messages:,}", f"{run.busiest_bytes / 1e3:,.0f}"
        label = f"{method}, undamped" if "damping" in options else method
        row(label, run.iterations, *times, *total, *busiest)
    columns = "computing, ms", "sending, kB", "latency at 100 Mb/s, ms", "at 1 Gb/s", "stopped at"
    heading("One second, if each step waits for its slowest gNB", "method", "exchanges", *columns)
    for method, options in runs:
        count = options["exchanges"]
        seconds, sent, utility = watch(network, method, count)
        size = sent.max(axis=1).sum()
        left = (f"{1e3 * (1 - seconds.sum() - 8 * size / rate) / count:.1f}" for rate in (1e8, 1e9))
        stops = ", ".join(f"{at}: {utility[at]:.0f}" for at in (count // 10, count // 2, count))
        row(method, count, f"{1e3 * seconds.sum():.0f}", f"{size / 1e3:,.0f}", *left, stops)


def scaling(network, arguments):
    large = crabpgm.generate_city(size=14)
    if arguments.large:
        large = crabpgm.load_network(arguments.large)
    columns = "gNBs", "neighbours, mean", "kB a gNB", "kB a neighbour", "busiest gNB, kB", "utility"
    heading("crab-distributed, 100 exchanges, seed 0", *columns, "crab-plus")
    for one in (network, large):
        plan = crabpgm.solve(one, "crab-distributed")
        run, gnbs = plan.inference, len(one.gnb_ids)
        shares = (f"{run.bytes_sent / 1e3 / count:,.0f}" for count in (gnbs, 2 * len(run.edges)))
        utility = (f"{each.metrics.utility:.1f}" for each in (plan, crabpgm.solve(one)))
        degree, busiest = 2 * len(run.edges) / gnbs, run.busiest_bytes / 1e3
        row(gnbs, f"{degree:.1f}", *shares, f"{busiest:,.0f}", *utility)


def models(network, arguments):
    """With `--network` on given paths, the channel stays and there is no position error."""
    heading(f"Utility at {arguments.exchanges} exchanges", "model", *AGENTS, "crab-plus", "MB sent")
    cases = [("as given", network, 0), ("3d", changed(network, "radio", geometry="3d"), 0)]
    cases.append(("comp_gnbs 2", changed(network, "radio", comp_gnbs=2), 0))
    if network.paths is None:
        cases += [
            ("3gpp", changed(network, "channel", model="3gpp"), 0),
            ("1 m of error", network, 1),
        ]
    for label, case, error_m in cases:
        cells, sent = [], []
        for method in (*AGENTS, "crab-plus"):
            options = {"exchanges": arguments.exchanges} if method in AGENTS else {}
            plans = [
                crabpgm.solve(case, method, seed=seed, position_error_m=error_m, **options)
                for seed in range(arguments.seeds)
            ]
            scores = (crabpgm.evaluate(case, plan, position_error_m=error_m) for plan in plans)
            cells.append(spread([score.expected.utility for score in scores]))
            sent.append(f"{plans[0].inference.bytes_sent / 1e6:.1f}")
        row(label, *cells, " and ".join(sent[:2]))


def main():
    parts = {part.__name__: part for part in (quality, faults, backhaul, scaling, models)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--network", type=Path)
    parser.add_argument("--large", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--exchanges", type=int, default=20, help="for the part models")
    parser.add_argument("--plot", type=Path, help="draw utility against exchanges")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    network = crabpgm.generate_city()
    if arguments.network:
        network = crabpgm.load_network(arguments.network)
    print(network)
    for name in arguments.parts or parts:
        parts[name](network, arguments)


if __name__ == "__main__":
    main()
