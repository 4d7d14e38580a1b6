"""The errors of belief propagation on UAI instances with published answers.

    python benchmarks/uai_accuracy.py FOLDER

FOLDER holds NAME.uai with NAME.uai.evid and some of NAME.uai.MAR, .PR and .MAP. Prints Markdown.
"""

import argparse
import math
import warnings
from pathlib import Path

import numpy as np

import crabpgm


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


def mean_hellinger(result: crabpgm.BPResult, rows: list[np.ndarray]) -> float:
    pairs = zip(result.marginals.values(), rows, strict=True)
    return float(np.mean([np.linalg.norm(np.sqrt(p) - np.sqrt(q)) for p, q in pairs]) / 2**0.5)


def outcome(result: crabpgm.BPResult) -> str:
    if not result.converged:
        return f"no, in {result.iterations}"
    pruned = f", {len(result.pruned_edges)} edges pruned" if result.pruned_edges else ""
    return f"in {result.iterations}{pruned}"


def runs(model: Path, mode: str):
    """The default run, and the pruned ones too if that does not converge."""
    mrf, evidence = crabpgm.read_uai(model), crabpgm.read_evidence(f"{model}.evid")
    for prune in (False, True, "batch"):
        result = crabpgm.belief_propagation(mrf, mode=mode, evidence=evidence, prune=prune)
        yield mrf, model.stem + (f", `prune={prune!r}`" if prune else ""), result
        if result.converged and not prune:
            return


def print_sum_product(models: list[Path]) -> None:
    print("| instance | converged | MAR: mean Hellinger | MAR: largest error | PR | published PR |")
    print("|---|---|---|---|---|---|")
    for model in models:
        rows, log10_z = published_marginals(model), published(model, "PR") or [math.nan]
        for _, name, result in runs(model, "sum") if rows else ():
            largest = max(np.abs(result.marginals[i] - row).max() for i, row in enumerate(rows))
            print(
                f"| {name} | {outcome(result)} | {mean_hellinger(result, rows):.5f} "
                f"| {largest:.4f} | {result.log_z / math.log(10):.3f} | {log10_z[0]:.3f} |"
            )


def print_max_product(models: list[Path]) -> None:
    print("| instance | converged | MAP: log10 score | that of the published state | differing |")
    print("|---|---|---|---|---|")
    for model in models:
        states = [int(state) for state in (published(model, "MAP") or [0])[1:]]
        for mrf, name, result in runs(model, "max") if states else ():
            best = mrf.log_score(dict(enumerate(states))) / math.log(10)
            print(
                f"| {name} | {outcome(result)} | {result.log_score / math.log(10):.3f} "
                f"| {best:.3f} | {np.sum(result.state_indices != states)} of {len(states)} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    models = sorted(parser.parse_args().folder.glob("*.uai"))
    if not models:
        parser.error("the folder holds no .uai file")
    warnings.simplefilter("ignore", crabpgm.ConvergenceWarning)
    print_sum_product(models)
    print()
    print_max_product(models)


if __name__ == "__main__":
    main()
