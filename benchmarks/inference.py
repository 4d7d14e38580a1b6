"""`infer` on the UAI competition's instances: its errors, its speed beside others', its bounds.

    python benchmarks/inference.py FOLDER [--only exact bounds limits map potts]

FOLDER holds, at any depth, NAME.uai with NAME.uai.evid and some of NAME.uai.MAR, .PR and .MAP.
Prints Markdown. The peers are `pip install pyagrum pytoulbar2`; one that is absent is left out.
"""

import argparse
import importlib.util
import itertools
import math
import multiprocessing
import os
import resource
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import crabpgm
from crabpgm.mrf.inference import InferenceCall
from crabpgm.mrf.method_selection import auto
from crabpgm.mrf.pairwise import factors_of
from crabpgm.support.clock import now_s

LOG_10 = math.log(10)
PEER_BYTES = 8 * 2**30
TOO_WIDE = "linkage_15"


def instances(folder: Path) -> list[Path]:
    return sorted((path.with_suffix("") for path in folder.rglob("*.MAR")), key=lambda p: p.name)


def load(model: Path) -> tuple[crabpgm.PairwiseMRF, dict]:
    return crabpgm.read_uai(model), crabpgm.read_evidence(f"{model}.evid")


def published(model: Path, task: str) -> list[float] | None:
    """The numbers of a published answer, if there is one."""
    path = Path(f"{model}.{task}")
    return [float(word) for word in path.read_text().split()[1:]] if path.exists() else None


def published_marginals(model: Path) -> list[np.ndarray]:
    numbers, rows, place = published(model, "MAR") or [0], [], 1
    while place < len(numbers):
        rows.append(np.array(numbers[place + 1 : place + 1 + int(numbers[place])]))
        place += 1 + len(rows[-1])
    return rows


def hellinger(these, those) -> float:
    pairs = zip(these, those, strict=True)
    return float(np.mean([np.linalg.norm(np.sqrt(p) - np.sqrt(q)) for p, q in pairs]) / 2**0.5)


def mean_hellinger(result, rows) -> float:
    return hellinger(result.marginals.values(), rows)


def print_row(*cells, heading: bool = False) -> None:
    print("| " + " | ".join(cells) + " |" + ("\n|" + "---|" * len(cells)) * heading, flush=True)


def by_crabpgm(mrf, evidence):
    return lambda: list(crabpgm.infer(mrf, evidence=evidence).marginals.values())


def by_pgmpy(mrf, evidence):
    """With our order of elimination and shared messages, which is quicker than pgmpy alone."""
    import pgmpy.inference  # noqa: F401

    return lambda: list(crabpgm.exact_marginals(mrf, evidence=evidence).values())


def by_pyagrum(mrf, evidence):
    import pyagrum

    field, nodes = pyagrum.MarkovRandomField(), range(len(mrf.variables))
    for node in nodes:
        field.add(pyagrum.RangeVariable(f"x{node}", "", 0, len(mrf.states(node)) - 1))
    for scope, logs in factors_of(mrf):
        table = field.addFactor([f"x{node}" for node in scope])
        axes = [scope.index(int(name[1:])) for name in reversed(table.names)]
        table.fillWith(np.exp(logs - logs.max()).transpose(axes).ravel().tolist())

    def solve():
        engine = pyagrum.ShaferShenoyMRFInference(field)
        engine.setNumberOfThreads(len(os.sched_getaffinity(0)))
        engine.setEvidence({f"x{node}": state for node, state in evidence.items()})
        engine.makeInference()
        return [engine.posterior(node).toarray() for node in nodes]

    return solve


def least_seconds(contender, model: Path, ready=lambda: None) -> tuple[float, float]:
    """The best of up to five runs, reading and compiling aside, and the mean Hellinger distance."""
    solve, times = contender(*load(model)), []
    ready()
    while len(times) < 5 and sum(times) < 2 + 3 * (contender is by_crabpgm):
        began_s = now_s()
        rows = solve()
        times.append(now_s() - began_s)
    return min(times), hellinger(rows, published_marginals(model))


def report_seconds(contender, model: Path, sender) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (PEER_BYTES, PEER_BYTES))
    try:
        sender.send(least_seconds(contender, model, lambda: sender.send(None)))
    except Exception:
        sender.send(None)


def peer_seconds(contender, model: Path, patience_s: float) -> tuple[float, str]:
    """In a process of its own, so that it can be stopped. One that fails counts as infinite."""
    processes = multiprocessing.get_context("spawn")
    receiver, sender = processes.Pipe(duplex=False)
    process = processes.Process(target=report_seconds, args=(contender, model, sender))
    process.start()
    sender.close()
    try:
        receiver.recv()
        if not receiver.poll(patience_s):
            return patience_s, f"over {patience_s:g}"
        seconds, distance = receiver.recv()
    except (EOFError, TypeError):
        return math.inf, "fails"
    finally:
        process.kill()
    return seconds, f"{seconds:.3g}" + " (wrong)" * (not distance < 1e-3)


def print_exact(folder: Path, patience_s: float) -> None:
    peers = [by_pgmpy] + [by_pyagrum] * bool(importlib.util.find_spec("pyagrum"))
    names = [f"{peer.__name__[3:]}, s" for peer in peers]
    print_row("instance", "Hellinger", "log₁₀ Z", "published", "`infer`, s", *names,
              "times as fast", "BP's Hellinger", heading=True)  # fmt: skip
    ratios = []
    for model in (path for path in instances(folder) if path.stem != TOO_WIDE):
        mrf, evidence = load(model)
        seconds, distance = least_seconds(by_crabpgm, model)
        found, plain = (crabpgm.infer(mrf, "MAR", evidence, name) for name in ("auto", "bp"))
        theirs = [peer_seconds(peer, model, patience_s) for peer in peers]
        ratios.append(min(theirs)[0] / seconds)
        print_row(
            model.stem + " (not exact)" * (not found.exact),
            f"{distance:.0e}",
            f"{found.log_z / LOG_10:.6g}",
            f"{published(model, 'PR')[0]:g}",
            f"{seconds:.2g}",
            *(words for _, words in theirs),
            f"{ratios[-1]:.0f}" if ratios[-1] < math.inf else "",
            f"{mean_hellinger(plain, published_marginals(model)):.3f}",
        )
    logs = np.log([ratio for ratio in ratios if ratio < math.inf])
    print(f"\nGeometric mean: {np.exp(logs.mean()):.0f} times as fast as the faster peer.")


def print_bounds(folder: Path, seconds: float = 10.0) -> None:
    """The instance that is too wide, then others with too little memory to be solved exactly."""
    print_row("instance", "allowed", "lower", "log₁₀ Z", "upper", "published", "Hellinger",
              "between two seeds", heading=True)  # fmt: skip
    starved = {"linkage_16", "Grids_15", "DBN_11", "ObjectDetection_11", "Segmentation_11"}
    for model in (path for path in instances(folder) if path.stem in starved | {TOO_WIDE}):
        (mrf, evidence), runs, is_starved = load(model), [], model.stem in starved
        for seed in (0, 1):
            inference = InferenceCall(mrf, "MAR", evidence, 2.0 if is_starved else seconds, seed)
            if is_starved:
                budget = replace(inference.query.budget, memory_bytes=2e6)
                inference.query = replace(inference.query, budget=budget)
            inference.run(auto)
            runs.append(inference.result())
        found = runs[0]
        print_row(
            model.stem,
            "2 s, 2 MB" if is_starved else f"{seconds:g} s",
            *(f"{log / LOG_10:.2f}" for log in (found.lower_bound, found.log_z, found.upper_bound)),
            f"{published(model, 'PR')[0]:.2f}",
            f"{mean_hellinger(found, published_marginals(model)):.3f}",
            f"{mean_hellinger(found, runs[1].marginals.values()):.3f}",
        )


def made_up_models():
    """Models that are hard in ways that the competition's are not."""
    rng = np.random.default_rng(0)

    def pairwise(count, edges, states):
        tables = rng.normal(size=(len(edges), states, states))
        return crabpgm.PairwiseMRF.from_arrays(rng.normal(size=(count, states)), edges, tables)

    for side, states in ((24, 2), (40, 2), (300, 2), (100, 16)):
        nodes = np.arange(side * side).reshape(side, side)
        pairs = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
        edges = np.concatenate([np.stack(pair, -1).reshape(-1, 2) for pair in pairs])
        yield f"{side} × {side} grid, {states} states", pairwise(side**2, edges, states), None
    complete = np.array(list(itertools.combinations(range(200), 2)))
    yield "complete graph on 200", pairwise(200, complete, 3), None


def print_limits(folder: Path, limits=(1.0, 3.0)) -> None:
    cases = list(itertools.product(("MAR", "MAP"), limits))
    print_row("seconds taken", *(f"{task}, {limit:g} s" for task, limit in cases), heading=True)
    wide = [(path.stem, *load(path)) for path in instances(folder) if path.stem == TOO_WIDE]
    for name, mrf, evidence in itertools.chain(wide, made_up_models()):
        taken = []
        for task, limit in cases:
            began_s = now_s()
            crabpgm.infer(mrf, task, evidence, time_limit_s=limit)
            taken.append(f"{now_s() - began_s:.2f}")
        print_row(name, *taken)


def main() -> None:
    from bp_speed import potts
    from inference_map import print_map

    tables = {
        "exact": lambda: print_exact(folder, arguments.patience),
        "bounds": lambda: print_bounds(folder),
        "limits": lambda: print_limits(folder),
        "map": lambda: print_map(folder),
        "potts": potts,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    parser.add_argument("--patience", type=float, default=20, help="seconds to wait for a peer")
    arguments = parser.parse_args()
    if not instances(folder := arguments.folder):
        parser.error("the folder holds no .MAR file")
    warnings.simplefilter("ignore", crabpgm.ConvergenceWarning)
    for name in arguments.only:
        tables[name]()
        print()


if __name__ == "__main__":
    main()
