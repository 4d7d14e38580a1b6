"""Marginal MAP on random grids where elimination with the targets last does not fit.

    python benchmarks/marginal_map.py [--seconds 3]

The baseline takes the targets' states from the MAP of all variables. Both assignments are scored by
the task PR, which is exact unless the figure is marked with ~. Prints Markdown, in natural logs.
"""

import argparse

import numpy as np

import crabpgm

CASES = [(20, 2, 200), (20, 2, 80), (15, 4, 67), (40, 2, 16), (100, 2, 5000)]
"""Each grid's side, the states of its variables, and the number of targets."""


def random_grid(side: int, states: int, rng: np.random.Generator) -> crabpgm.PairwiseMRF:
    """Return a grid whose log-potentials are Gaussian, with a table of its own for each edge."""
    nodes = np.arange(side * side).reshape(side, side)
    pairs = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
    edges = np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in pairs])
    log_unary = rng.normal(0, 0.5, (side * side, states))
    tables = rng.normal(size=(len(edges), states, states))
    return crabpgm.PairwiseMRF.from_arrays(log_unary, edges, tables)


def scored(mrf: crabpgm.PairwiseMRF, assignment: dict, seconds: float) -> str:
    """Format the log of the sum over all the variables that an assignment leaves open."""
    result = crabpgm.infer(mrf, "PR", assignment, time_limit_s=seconds)
    return f"{'' if result.exact else '~'}{result.log_z:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=3.0)
    seconds = parser.parse_args().seconds
    print("| grid | targets | from the MAP | `MMAP` | `log_score` | `upper_bound` |")
    print("|---|---:|---:|---:|---:|---:|")
    for side, states, count in CASES:
        rng = np.random.default_rng(0)
        mrf, targets = random_grid(side, states, rng), rng.permutation(side * side)[:count].tolist()
        found = crabpgm.infer(mrf, "MMAP", time_limit_s=seconds, targets=targets)
        most_probable = crabpgm.infer(mrf, "MAP", time_limit_s=seconds).assignment
        baseline = scored(mrf, {target: most_probable[target] for target in targets}, seconds)
        print(
            f"| {side} × {side}, {states} states | {count} | {baseline} "
            f"| {scored(mrf, found.assignment, seconds)} | {found.log_score:.2f} "
            f"| {found.upper_bound:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
