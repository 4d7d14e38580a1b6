"""`infer_rows` beside pyAgrum, on three Bayesian networks that pgmpy ships.

    pip install pyagrum && python benchmarks/inference_rows.py [--rows 10000] [--observed 0.2]

Each row is a sample from the network, of which every cell is observed with the given probability.
pyAgrum runs one `LazyPropagation` engine, with new evidence for each row, on the first rows only.
Prints Markdown.
"""

import argparse
import gzip
import importlib.util
import tempfile
import time
from pathlib import Path

import numpy as np
import pyagrum

import crabpgm

NETWORKS = ("alarm", "andes", "pathfinder")


def load(name: str) -> tuple[crabpgm.PairwiseMRF, pyagrum.BayesNet]:
    """Read one network into both libraries."""
    path = Path(importlib.util.find_spec("pgmpy").origin).parent / "utils" / "example_models"
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, f"{name}.bif")
        plain.write_bytes(gzip.decompress((path / f"{name}.bif.gz").read_bytes()))
        return crabpgm.read_model(plain), pyagrum.loadBN(str(plain))


def rows_with_gaps(mrf: crabpgm.PairwiseMRF, count: int, observed: float, target: str) -> list:
    """Sample rows of evidence, in which the target is never observed."""
    rng, labels = np.random.default_rng(0), {name: mrf.states(name) for name in mrf.variables}
    return [
        {
            name: labels[name][state]
            for name, state, chance in zip(labels, states, rng.random(len(labels)), strict=True)
            if chance < observed and name != target
        }
        for states in crabpgm.sample(mrf, count)
    ]


def by_pyagrum(network: pyagrum.BayesNet, rows: list, targets: list) -> dict:
    """Return each target's posterior for each row."""
    engine, found = pyagrum.LazyPropagation(network), {name: [] for name in targets}
    if len(targets) == 1:
        engine.setTargets(set(targets))
    for row in rows:
        engine.setEvidence(row)
        engine.makeInference()
        for name in targets:
            found[name].append(engine.posterior(name).toarray())
    return found


def timed(function, *arguments):
    began_s = time.perf_counter()
    return function(*arguments), time.perf_counter() - began_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--peer-rows", type=int, default=100, help="how many pyAgrum answers")
    parser.add_argument("--observed", type=float, default=0.2, help="the share of cells observed")
    arguments = parser.parse_args()
    print("| network | marginals | `infer_rows`, ms a row | pyAgrum | times as fast | difference |")
    print("|---|---|---:|---:|---:|---:|")
    for name in NETWORKS:
        mrf, network = load(name)
        target = network.variable(network.topologicalOrder()[network.size() // 2]).name()
        rows = rows_with_gaps(mrf, arguments.rows, arguments.observed, target)
        few = rows[: arguments.peer_rows]
        for label, targets in (("all", mrf.variables), ("one", [target])):
            crabpgm.infer_rows(mrf, rows[:2], targets)  # Loads the kernels.
            ours, our_s = timed(crabpgm.infer_rows, mrf, rows, targets)
            theirs, their_s = timed(by_pyagrum, network, few, targets)
            our_ms, their_ms = 1e3 * our_s / len(rows), 1e3 * their_s / len(few)
            gap = max(np.abs(ours.marginals[v][: len(few)] - theirs[v]).max() for v in targets)
            print(
                f"| {name} | {label} | {our_ms:.2g} | {their_ms:.3g} | {their_ms / our_ms:.0f} "
                f"| {gap:.0e} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
