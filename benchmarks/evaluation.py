"""Prints the tables and draws the pictures of docs/evaluation.md.

python benchmarks/evaluation.py [NETWORK TRACE TRACE...] [--studies ...] [--duration S] [-o DIR]

Each trace is a traffic draw. Without files it runs on a generated city with five. Finished runs are
kept in DIR, so the same command resumes; delete DIR/runs after changing the package's code.
"""

import argparse
import copy
import itertools
import warnings
from pathlib import Path

import numpy as np

import crabpgm
from crabpgm.experiments.cluster import DaskExecutor
from crabpgm.experiments.estimates import choose_pairs, compare, estimate, estimates
from crabpgm.experiments.grid import build_grid, repeat_for_draws
from crabpgm.experiments.sweep import run_serially, sweep
from crabpgm.formats.outputs.sweep_files import RunFiles, format_estimate
from crabpgm.plots.connectivity import data_against_degree
from crabpgm.plots.saving import save_figure
from crabpgm.plots.tradeoff import data_against_coverage
from crabpgm.simulation.settings import parse_settings

COLUMNS = {
    "data_gbit": ("data, Gbit", ",.0f", 1),
    "coverage": ("coverage, %", ".1f", 100),
    "ever_served": ("ever served, %", ".1f", 100),
    "median_rate_mbps": ("median rate, Mb/s", ".0f", 1),
    "p5_rate_mbps": ("5th percentile, Mb/s", ".0f", 1),
    "beams_changed": ("beams changed", ",.0f", 1),
    "handovers": ("handovers", ",.0f", 1),
    "jain_index": ("Jain's index", ".2f", 1),
    "over_500_mbps": ("served vehicles over 500 Mb/s, %", ".0f", 100),
    "covered_per_beam": ("covered per beam", ".1f", 1),
    "served_per_beam": ("served per beam", ".1f", 1),
    "service_time_s": ("service time, s", ".2f", 1),
    "mean_degree": ("mean degree", ".1f", 1),
    "iterations": ("iterations per plan", ".1f", 1),
    "message_bytes": ("messages in all, MB", ".1f", 1e-6),
    "data_gain": ("data gain, %", "+.1f", 100),
    "coverage_gain": ("coverage gain, points", "+.1f", 100),
    "p5_rate_gain": ("5th percentile gain, %", "+.0f", 100),
    "mean_gnb_gain": ("mean gain of a gNB, %", "+.0f", 100),
    "median_gnb_gain": ("median gain of a gNB, %", "+.0f", 100),
    "gnbs_gaining": ("gNBs that gain, %", ".0f", 100),
    "gnbs_gaining_half": ("that gain half or more, %", ".0f", 100),
    "gnbs_doubling": ("that double, %", ".0f", 100),
}
MAIN = "data_gbit", "coverage"
GAINS = "data_gain", "coverage_gain"
BY_GNB = "mean_gnb_gain", "median_gnb_gain", "gnbs_gaining", "gnbs_gaining_half", "gnbs_doubling"
OVERHEAD = "iterations", "message_bytes"
RATES = "median_rate_mbps", "p5_rate_mbps"
STANDING_MPS = 0.1
CAWBM_FOR_DATA = {"cawbm-55": ("cawbm", {"min_snr_db": 55})}


class Study:
    """One sweep, whose tables are printed as Markdown."""

    def __init__(self, bench, methods, *, stretch=1, axes=None, **settings):
        """`methods` maps a name to a method, or to a method and its options."""
        pairs = {n: (m, {}) if isinstance(m, str) else m for n, m in methods.items()}
        options = {f"{n}.{key}": v for n, (_, own) in pairs.items() for key, v in own.items()}
        settings = {"channel": "direct", "step_s": bench.step} | settings
        named = {name: method for name, (method, _) in pairs.items()}
        base = parse_settings(
            named, options=options, duration_s=stretch * bench.duration, **settings
        )
        self.runs = repeat_for_draws(
            build_grid(base, [0], **axes or {}), [None] * len(bench.traces)
        )
        executor = DaskExecutor(workers=bench.workers) if bench.workers else run_serially
        store = RunFiles(bench.output / "runs")
        self.outcomes = sweep(bench.network, bench.traces, self.runs, store, executor)
        self.means = estimates(self.runs, self.outcomes)

    def table(self, columns, against=None):
        """A row for each point. Gains are on the method `against`."""
        pairs = choose_pairs(self.runs, against) if against else []
        gains = {pair[0]: g for pair, g in compare(self.runs, self.outcomes, pairs).items()}
        print(f"\n| {f'against `{against}`' if against else ''} |", end="")
        print("".join(f" {COLUMNS[name][0]} |" for name in columns))
        print("|---|" + "---:|" * len(columns))
        for point, found in self.means.items():
            found = found | gains.get(point, {})
            cells = (format_estimate(found.get(name), *COLUMNS[name][1:]) for name in columns)
            graph = point.graph if "mean_degree" in columns else ""
            name = " ".join(filter(None, [f"`{point.method}`", graph, point.setting]))
            print(f"| {name} | {' | '.join(cells)} |".replace("± +", "± "), flush=True)

    def data_by_draw(self, method):
        pairs = zip(self.runs, self.outcomes, strict=True)
        return np.array([o.metrics["data_gbit"] for run, o in pairs if run.point.method == method])


def plain(*methods):
    return {method: method for method in methods}


def with_settings(bench, **changes):
    changed = copy.copy(bench)
    changed.network = bench.network.with_settings(**changes)
    return changed


def operator(bench):
    """Each method against per-user steering, with ideal and real antennas and positions.

    A tracking overhead scales a schedule's data by one minus itself, and leaves held beams as they
    are. So they break even at one minus the ratio of their data.
    """
    for floor_db, error_m in itertools.product((None, 25), (0, 2)):
        print(f"\n### side-lobe floor {floor_db} dB, position error {error_m} m")
        planned = ("coordinated", "crab-plus", "crab")
        methods = plain("per-user") | {n: (n, {"position_error_m": error_m}) for n in planned}
        study = Study(with_settings(bench, sidelobe_floor_db=floor_db), methods)
        study.table([*MAIN, *RATES, *GAINS, "beams_changed", "handovers"], "per-user")
        for schedule in ("per-user", "coordinated"):
            overhead = estimate(1 - study.data_by_draw("crab-plus") / study.data_by_draw(schedule))
            shown = format_estimate(overhead, ".1f", 100)
            print(f"`crab-plus` equals `{schedule}` at a tracking overhead of {shown}%")


def switching(bench):
    """What `switch_cost` saves in changed beams and handovers, and what it costs in data."""
    for method, cost in ("coordinated", 0.1), ("crab-plus", 0.2):
        methods = plain(method) | {f"cost-{cost}": (method, {"switch_cost": cost})}
        columns = ["data_gbit", "data_gain", "p5_rate_mbps", "beams_changed", "handovers"]
        Study(bench, methods).table(columns, method)


def standing(bench):
    """The vehicles of each draw, and the share of them that stand still, which held beams like."""
    for draw, trace in enumerate(bench.traces):
        speeds_mps = [np.hypot(*frame.velocity_mps.T) for frame in trace]
        share = np.mean(np.concatenate(speeds_mps) < STANDING_MPS)
        vehicles = np.mean(list(map(len, speeds_mps)))
        print(f"draw {draw}: {vehicles:,.0f} vehicles, of which {share:.0%} stand still")


def headline(bench):
    methods = plain("per-user", "coordinated", "crab-plus", "crab-distributed", "dsa", "crab")
    study = Study(bench, methods | CAWBM_FOR_DATA | plain("cawbm", "dbscan"))
    study.table([*MAIN, *RATES, *GAINS, *OVERHEAD], "per-user")
    for baseline in ("cawbm", "cawbm-55", "crab-plus", "dsa"):
        study.table(GAINS, baseline)


def paper(bench):
    methods = plain("crab", "crab-plus", "dbscan", "cawbm") | CAWBM_FOR_DATA
    study = Study(bench, methods, channel="3gpp", step_s=0.01)
    study.table([*MAIN, "ever_served", "median_rate_mbps", "jain_index", *OVERHEAD])
    study.table(["over_500_mbps", "covered_per_beam", "served_per_beam", "service_time_s"])
    for baseline in ("dbscan", "cawbm", "cawbm-55"):
        study.table([*GAINS, *BY_GNB], baseline)


def curves(bench):
    vary = {
        "crab.candidates": [4, 12, 32],
        "crab-plus.fairness": [0, 0.01, 0.1, 1],
        "coordinated.fairness": [0, 0.01, 0.1, 1],
        "per-user.fairness": [0, 0.01, 0.1, 1],
        "dbscan.min_snr_db": [25, 35, 45, 50, 55, 65],
        "cawbm.min_snr_db": [30, 40, 45, 50, 55, 60, 70],
    }
    methods = plain(*(key.partition(".")[0] for key in vary))
    study = Study(bench, methods, axes={"vary": vary})
    study.table(MAIN)
    save_figure(data_against_coverage(study.means), bench.output / "data-against-coverage.png")


def controls(bench):
    methods = {
        "crab": "crab",
        "uniform": ("crab", {"decision": "uniform"}),
        "own-best": ("crab", {"decision": "own-best"}),
        "most-probable": ("crab", {"decision": "most-probable"}),
        "undamped": ("crab", {"damping": 0}),
        "shannon": ("crab", {"chi": "shannon"}),
    }
    study = Study(bench, methods)
    study.table([*MAIN, *GAINS, *OVERHEAD], "crab")
    study.table(GAINS, "uniform")
    study.table(GAINS, "own-best")


def redraw(bench):
    study = Study(bench, plain("crab"), step_s=0.01, axes={"vary": {"redraw_s": [0.01, 0.1, 1]}})
    study.table([*MAIN, "ever_served", "median_rate_mbps", "jain_index"])


def advantages(bench):
    """Twice as long, since the first period has no plan to start from."""
    methods = {
        "crab-plus": "crab-plus",
        "no-warm-start": ("crab-plus", {"warm_start": False}),
        "no-forecast": ("crab-plus", {"forecast": False}),
        "neither": ("crab-plus", {"forecast": False, "warm_start": False}),
        "cawbm": "cawbm",
    }
    study = Study(bench, methods, stretch=2)
    study.table([*MAIN, *GAINS], "cawbm")
    study.table(GAINS, "crab-plus")


def connectivity(bench):
    axes = {"overlaps": [0.02, 0.15, 0.5], "distances_m": [150, 400, 700]}
    study = Study(bench, plain("crab"), stretch=0.5, axes=axes)
    study.table(["mean_degree", "data_gbit", *GAINS[:1], "iterations"], "crab")
    save_figure(data_against_degree(study.means), bench.output / "data-against-degree.png")


STUDIES = (
    *(operator, switching, standing, headline, curves),
    *(paper, controls, redraw, advantages, connectivity),
)


def main():
    studies = {study.__name__: study for study in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", metavar="NETWORK TRACE")
    parser.add_argument("--duration", type=float, default=2)
    parser.add_argument("--step", type=float, default=0.1, help="seconds between scorings")
    parser.add_argument("--studies", nargs="+", choices=studies, default=studies)
    parser.add_argument("--workers", type=int, default=0, help="Dask workers; 0 runs serially")
    parser.add_argument("--output", "-o", type=Path, default=Path("evaluation"))
    bench = parser.parse_args()
    warnings.filterwarnings("ignore", ".*longer than the period")
    if len(bench.files) == 1:
        parser.error("give a network and its traces, or no file")
    if bench.files:
        bench.network = crabpgm.load_network(bench.files[0])
        bench.traces = [crabpgm.load_trace(file, network=bench.network) for file in bench.files[1:]]
    else:
        bench.network = crabpgm.generate_city()
        bench.traces = [crabpgm.generate_traffic(2 * bench.duration, draw=n) for n in range(5)]
    for name in bench.studies:
        print(f"\n## {name}", flush=True)
        studies[name](bench)


if __name__ == "__main__":
    main()
