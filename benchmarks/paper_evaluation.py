"""The paper's evaluation over several seeds, as the tables of docs/evaluation.md.

python benchmarks/paper_evaluation.py [NETWORK TRACE] [--seeds N] [--duration S]

Without files it runs on a generated city.
"""

import argparse
import sys
import time

import numpy as np
import psutil

import crabpgm
from crabpgm.simulation.city import City
from crabpgm.simulation.estimates import estimate

METRICS = {
    "data_gbit": ("data, Gbit", 1, 0),
    "coverage": ("coverage, %", 100, 1),
    "ever_served": ("ever served, %", 100, 1),
    "median_rate_mbps": ("median rate, Mb/s", 1, 0),
    "jain_index": ("Jain's index", 1, 2),
    "covered_per_beam": ("vehicles covered per beam", 1, 1),
    "served_per_beam": ("vehicles served per beam", 1, 1),
    "service_time_s": ("service time, s", 1, 1),
    "iterations": ("iterations per plan", 1, 0),
    "message_bytes": ("messages in all, MB", 1e-6, 1),
    "planning_s": ("median time per plan, s", 1, 2),
}


def rows_of(simulation, method):
    """One seed's figures for one method: by title, the value and its decimals."""
    result = simulation.methods[method]
    rows = {
        title: (None if result.metrics[name] is None else scale * result.metrics[name], digits)
        for name, (title, scale, digits) in METRICS.items()
    }
    rates = result.vehicles["rate_mbps"]
    rows["served vehicles over 500 Mb/s, %"] = 100 * np.mean(rates[rates > 0] > 500), 0
    for baseline in ("dbscan", "cawbm"):
        other = simulation.methods[baseline]
        data, base = result.gnbs["data_gbit"], other.gnbs["data_gbit"]
        used = (data > 0) | (base > 0)
        against = {
            f"data over `{baseline}`, %": data.sum() / base.sum() - 1,
            f"gNBs that gain on `{baseline}`, %": np.mean((data > base)[used]),
            f"gNBs that double `{baseline}`, %": np.mean((data > 2 * base)[used]),
        }
        ours = method.startswith("crab")
        rows |= {title: (100 * share if ours else None, 0) for title, share in against.items()}
    return rows


def cell(samples):
    values, digits = [value for value, _ in samples], samples[0][1]
    if None in values:
        return ""
    found = estimate(values)
    margin = f" ± {found.margin:.{digits}f}" if round(found.margin, digits) else ""
    return f"{found.mean:,.{digits}f}{margin}"


def print_table(simulations):
    methods = list(simulations[0].methods)
    rows = {method: [rows_of(each, method) for each in simulations] for method in methods}
    print("| | " + " | ".join(f"`{method}`" for method in methods) + " |")
    print("|---|" + "---:|" * len(methods))
    for title in rows[methods[0]][0]:
        cells = (cell([seed[title] for seed in rows[method]]) for method in methods)
        print(f"| {title} | " + " | ".join(cells) + " |")


def peak_gb():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e9
    import resource

    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit_bytes / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", metavar="NETWORK TRACE")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--duration", type=float, default=10)
    parser.add_argument("--channels", nargs="+", default=["3gpp", "direct"])
    arguments = parser.parse_args()
    if len(arguments.files) == 2:
        network = crabpgm.load_network(arguments.files[0])
        trace = crabpgm.load_trace(arguments.files[1], network=network)
    elif arguments.files:
        parser.error("give both a network and a trace, or neither")
    else:
        network, trace = City().network(), City().trace(arguments.duration)

    for channel in arguments.channels:
        began_s = time.perf_counter()
        simulations = [
            crabpgm.simulate(
                network, trace, channel=channel, duration_s=arguments.duration, seed=seed
            )
            for seed in range(arguments.seeds)
        ]
        each_s = (time.perf_counter() - began_s) / arguments.seeds
        print(f"\n## The `{channel}` channel\n")
        print_table(simulations)
        print(
            f"\nVehicles are in range of a gNB {simulations[0].in_range:.1%} of the time. "
            f"A seed takes {each_s:.0f} s, and the process at most {peak_gb():.2f} GB.",
            flush=True,
        )


if __name__ == "__main__":
    main()
