"""The best joint state that `infer` and toulbar2 each find in a few seconds.

    python benchmarks/inference_map.py FOLDER [--seconds 5] [--seeds 1] [--made-up]

FOLDER is searched for NAME.uai.MAP, with NAME.uai or NAME.uai.gz and NAME.uai.evid beside it.
toulbar2 (`pip install pytoulbar2`) runs on one core, by its default branch and bound and by its
neighbourhood search. One function scores every state. Prints Markdown, with scores as log10.
"""

import argparse
import gzip
import importlib.util
import math
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
from map_models import FAMILIES

import crabpgm

LOG_10 = math.log(10)


def log10_score(mrf, states) -> float:
    return mrf.log_score(dict(enumerate(map(int, states)))) / LOG_10


def run_toulbar2(model: str, seconds: int, vns: int | None) -> tuple[list[int] | None, bool]:
    """Its best state, and whether branch and bound has proved it."""
    import pytoulbar2

    solver = pytoulbar2.CFN(resolution=7, vns=vns)
    solver.Read(model)
    found = solver.Solve(timeLimit=seconds)
    if not found:
        return None, False
    return list(found[0]), vns is None and solver.GetDDualBound() >= found[1]


def toulbar2(mrf, model: Path, seconds: float, vns: int | None) -> str:
    """In a process of its own, since its options and its timer are global."""
    if not importlib.util.find_spec("pytoulbar2"):
        return "not installed"
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        job = pool.apply_async(run_toulbar2, (str(model), math.ceil(seconds), vns))
        try:
            states, proved = job.get(60 + 10 * seconds)
        except multiprocessing.TimeoutError:
            states = None
    return f"{log10_score(mrf, states):.2f}{', proved' * proved}" if states else "none"


def print_row(name: str, published: str, model: Path, seconds: float, seeds: int) -> None:
    mrf, evidence, runs = crabpgm.read_uai(model), Path(f"{model}.evid"), []
    observed = crabpgm.read_evidence(evidence) if evidence.exists() else None
    for seed in range(seeds):
        began = time.perf_counter()
        result = crabpgm.infer(mrf, "MAP", observed, time_limit_s=seconds, seed=seed)
        runs.append((result, time.perf_counter() - began))
    worst = min((result for result, _ in runs), key=lambda result: result.log_score)
    cells = [
        name,
        f"{worst.log_score / LOG_10:.2f}",
        "proved" if worst.exact else f"{worst.upper_bound / LOG_10:.2f}",
        f"{max(took for _, took in runs):.2f}",
        toulbar2(mrf, model, seconds, None),
        toulbar2(mrf, model, seconds, -4),
        f"{log10_score(mrf, published.split()[2:]):.2f}" if published else "",
    ]
    print("|", " | ".join(cells), "|", flush=True)


def print_header() -> None:
    """Also compiles the kernels, so that no row's time counts that."""
    crabpgm.infer(FAMILIES[4](np.random.default_rng(0), 100), "MAP", time_limit_s=1)
    print("| model | `infer` | upper bound | seconds | toulbar2 | toulbar2, VNS | published |")
    print("|---|---|---|---|---|---|---|")


def print_map(folder: Path, seconds: float = 5.0, seeds: int = 1) -> None:
    """A row for each model with a published state. Of several seeds, the worst is shown."""
    print_header()
    for answer in sorted(folder.rglob("*.uai.MAP"), key=lambda path: path.name):
        source = answer.with_suffix("")
        packed, evidence = Path(f"{source}.gz"), Path(f"{source}.evid")
        with tempfile.TemporaryDirectory() as scratch:
            model = Path(scratch, source.name)
            text = source.read_bytes() if source.exists() else gzip.decompress(packed.read_bytes())
            model.write_bytes(text)
            if evidence.exists() and crabpgm.read_evidence(evidence):
                Path(f"{model}.evid").write_bytes(evidence.read_bytes())
            print_row(f"`{source.stem}`", answer.read_text(), model, seconds, seeds)


def print_made_up(seconds: float = 5.0, seeds: int = 1) -> None:
    print_header()
    for family in FAMILIES:
        with tempfile.TemporaryDirectory() as scratch:
            model = Path(scratch, "model.uai")
            crabpgm.write_uai(family(np.random.default_rng(0)), model)
            print_row(family.__name__.replace("_", " "), "", model, seconds, seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seconds", type=float, default=5.0)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--made-up", action="store_true", help="the models of map_models.py")
    options = parser.parse_args()
    if not options.made_up and not (options.folder and any(options.folder.rglob("*.uai.MAP"))):
        parser.error("give a folder that holds a .uai.MAP file, or --made-up")
    if options.folder:
        print_map(options.folder, options.seconds, options.seeds)
    if options.made_up:
        print_made_up(options.seconds, options.seeds)


if __name__ == "__main__":
    main()
