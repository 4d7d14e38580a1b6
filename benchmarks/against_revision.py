"""Times this working tree against a git revision: compiling, planning, and whole commands.

    python benchmarks/against_revision.py REVISION [--network FILE] [--repeats N] [--cache FOLDER]

Both versions run in this Python environment, in turns, each with a kernel cache of its own that
starts empty. Every warm figure is the median of the repeats. Use a quiet machine. With `--cache`
the kernels are kept in that folder, and a second run skips the compile times.
"""

import argparse
import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE, TOWN = ROOT / "examples" / "network.json", ROOT / "examples" / "town"

PLANNERS = [
    ("`crab-plus` under `3gpp`", "3gpp", "crab-plus", {}),
    ("`crab-plus` under `direct`", "direct", "crab-plus", {}),
    ("`crab-distributed`, 100 exchanges", "direct", "crab-distributed", {"exchanges": 100}),
]

# This runs in either version. It loads the network anew for each seed, so nothing is reused.
TIME_PLANNER = """
import json, sys, time
import crabpgm
path, method, options, seeds = json.loads(sys.argv[1])
runs = []
for seed in [seeds[0], *seeds]:
    network = crabpgm.load_network(path)
    began = time.perf_counter()
    plan = crabpgm.solve(network, method, seed=seed, **options)
    runs.append((time.perf_counter() - began, plan.metrics.utility))
print(json.dumps(runs[1:]))
"""

# This writes a grid model with random tables, which is too wide for exact inference.
WRITE_GRID = """
import numpy as np, crabpgm
nodes, rng = np.arange(900).reshape(30, 30), np.random.default_rng(0)
ends = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
edges = np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in ends])
tables = rng.normal(size=(len(edges), 3, 3))
crabpgm.write_uai(crabpgm.PairwiseMRF.from_arrays(np.zeros((900, 3)), edges, tables), "grid.uai")
"""

SOLVE = ["solve", EXAMPLE]
SIMULATE = ["simulate", "town.json", "--trace", TOWN / "gps.csv", "-o", "results"]
OTHER_METHODS = ("crab", "crab-distributed", "dsa", "cawbm", "dbscan")
LATER_COMMANDS = [
    *(["solve", EXAMPLE, "--method", method] for method in OTHER_METHODS),
    *(["solve", "small-3gpp.json", "--method", method] for method in ("crab-plus", *OTHER_METHODS)),
    SIMULATE,
    *(["infer", "grid.uai", "--task", task, "--time-limit", 2] for task in ("MAR", "MAP")),
    *(["infer", "grid.uai", "--schedule", name] for name in ("parallel", "sequential", "residual")),
]
"""These follow the first `solve`, and between them compile what both versions can do."""


class Version:
    """One copy of the package, with its own working folder and kernel cache."""

    def __init__(self, source, folder, cache):
        self.folder = folder
        self.environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)
        folder.mkdir()
        self.python("-m", "compileall", "-q", source / "crabpgm")

    def python(self, *arguments):
        """Run Python, and return its output, the wall seconds and the CPU seconds."""
        before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
        )
        wall_s, after = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
        if done.returncode:
            sys.exit(f"{arguments} failed:\n{done.stderr}")
        return done.stdout, wall_s, sum(after[:2]) - sum(before[:2])

    def command(self, arguments):
        """Run a `crabpgm` command, and return the wall seconds and the CPU seconds."""
        return self.python("-m", "crabpgm", *arguments)[1:]

    def write_inputs(self, network):
        """Write the files that the timed commands read."""
        for name, path in (("small", EXAMPLE), ("large", network)):
            document = json.loads(path.read_text("utf-8"))
            for model in ("direct", "3gpp"):
                document["channel"] = document.get("channel", {}) | {"model": model}
                (self.folder / f"{name}-{model}.json").write_text(json.dumps(document))
        self.python("-c", WRITE_GRID)
        sources = {"--gnbs": "sites.csv", "--buildings": "map.osm", "--zones": "gps.csv"}
        flags = [part for flag, name in sources.items() for part in (flag, TOWN / name)]
        self.command(["import", *flags, "-o", "town.json"])


def row(title, old_s, new_s, remark=""):
    """Print one row of the Markdown table."""
    ratios = f"{new_s / old_s:.2f} | {old_s / new_s:.2f}"
    print(f"| {title} | {old_s:.3g} | {new_s:.3g} | {ratios} | {remark} |", flush=True)


def time_compiling(versions):
    """Print the time of a first `solve`, and the CPU time of all compiling: cold less warm runs."""
    first = [version.command(SOLVE) for version in versions]
    row("first `solve`, with an empty cache", *(wall_s for wall_s, _ in first))
    totals_s = [
        cold[1] - version.command(SOLVE)[1] for cold, version in zip(first, versions, strict=True)
    ]
    row("its compiling, CPU time", *totals_s)
    for arguments in LATER_COMMANDS:
        for index, version in enumerate(versions):
            totals_s[index] += version.command(arguments)[1] - version.command(arguments)[1]
    row(f"compiling for {len(LATER_COMMANDS) + 1} commands in turn, CPU time", *totals_s)


def time_planners(versions, repeats):
    """Print each planner's time in Python, and the change in its mean utility over the seeds."""
    for title, model, method, options in PLANNERS:
        runs = [[], []]
        for turn in range(2):
            seeds = list(range(turn * repeats, (turn + 1) * repeats))
            task = json.dumps([f"large-{model}.json", method, options, seeds])
            for own, version in zip(runs, versions, strict=True):
                own += json.loads(version.python("-c", TIME_PLANNER, task)[0])
        old, new = (statistics.mean(utility for _, utility in own) for own in runs)
        seconds = (statistics.median(taken_s for taken_s, _ in own) for own in runs)
        row(title, *seconds, f"utility {old:.1f} to {new:.1f} ({new / old - 1:+.2%})")


def time_commands(versions, repeats):
    """Print the wall time of two whole commands, after one run of each that is not counted."""
    for title, arguments, count in (
        ("the README's `simulate` of the town", SIMULATE, repeats),
        ("`crabpgm solve examples/network.json`", SOLVE, 3 * repeats),
    ):
        turns = [[version.command(arguments)[0] for version in versions] for _ in range(count + 1)]
        row(title, *map(statistics.median, zip(*turns[1:], strict=True)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("revision", help="the git revision to compare with")
    parser.add_argument("--network", type=Path, default=EXAMPLE, help="a network for the planners")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cache", type=Path, help="keep the old source and both caches here")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        kept = (options.cache or Path(scratch) / "kept").resolve()
        is_cold = not (kept / "new-cache").exists()
        archive = subprocess.check_output(["git", "archive", options.revision, "crabpgm"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(kept / "source", filter="data")
        versions = [
            Version(source, Path(scratch) / name, kept / f"{name}-cache")
            for name, source in (("old", kept / "source"), ("new", ROOT))
        ]
        for version in versions:
            version.write_inputs(options.network)
        print(f"| seconds | {options.revision} | now | ratio | speed-up | |")
        print("|---|---:|---:|---:|---:|---|")
        if is_cold:
            time_compiling(versions)
        time_planners(versions, options.repeats)
        time_commands(versions, options.repeats)


if __name__ == "__main__":
    main()
