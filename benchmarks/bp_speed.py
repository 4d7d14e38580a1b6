"""Times sum-product in crabpgm beside batched NumPy, and beside PGMax where that is installed.

    python benchmarks/bp_speed.py [--pgmax-python PATH] [--scaling] [--potts]

Each contender runs 50 parallel iterations at damping 0.5, with a table per edge, in a process of
its own. The time is the best of several warm calls, from a built model to marginals. The memory is
the process's peak, which includes the arrays that the model was built from. Prints Markdown.

PGMax needs an environment of its own:

    python -m venv pgmax && pgmax/bin/pip install jax==0.7.2 jaxlib==0.7.2 numba scipy
    pgmax/bin/pip install --no-deps pgmax==0.6.1
"""

import argparse
import importlib.util
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ITERATIONS, DAMPING, REPEATS = 50, 0.5, 5
# NumPy makes the same updates as crabpgm. PGMax damps logarithms, in single precision, so it
# reaches the same fixed point by another path.
AGREEMENT = {"numpy": 1e-9, "pgmax": 1e-3}


def grid(side):
    nodes = np.arange(side * side).reshape(side, side)
    ends = [(nodes[:, :-1], nodes[:, 1:]), (nodes[:-1], nodes[1:])]
    return side * side, np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in ends])


def random_graph(nodes, edges):
    pairs = np.stack(np.triu_indices(nodes, 1), axis=1)
    return nodes, np.random.default_rng(0).choice(pairs, edges, replace=False)


MODELS = {
    "100 × 100 grid, 2 states": (grid(100), 2),
    "50 × 50 grid, 16 states": (grid(50), 16),
    "50 nodes, 150 edges, 256 states": (random_graph(50, 150), 256),
}


def random_logs(graph, states):
    (nodes, edges), rng = graph, np.random.default_rng(0)
    return rng.normal(size=(nodes, states)), edges, rng.normal(size=(len(edges), states, states))


def with_crabpgm(log_unary, edges, log_pairwise):
    import crabpgm

    mrf = crabpgm.PairwiseMRF.from_arrays(log_unary, edges, log_pairwise)
    options = {"damping": DAMPING, "max_iterations": ITERATIONS, "tolerance": 0}
    return lambda: crabpgm.belief_propagation(mrf, **options).marginal_array


def with_numpy(log_unary, edges, log_pairwise):
    from scipy.sparse import csr_array

    count, states = len(edges), log_unary.shape[1]
    tables, ones = np.exp(log_pairwise), np.ones(states)
    receivers = edges.T.ravel()
    inboxes = csr_array(
        (np.ones(2 * count), (receivers, np.arange(2 * count))), (len(log_unary), 2 * count)
    )

    def beliefs(messages):
        logs = log_unary + inboxes @ np.log(messages)
        # Across a short last axis, a reduction is far slower than a product or a transposed copy.
        return np.exp(logs - np.ascontiguousarray(logs.T).max(axis=0)[:, None])

    def run():
        messages, fresh = np.full((2 * count, states), 1 / states), np.empty((2 * count, states))
        for _ in range(ITERATIONS):
            cavities = beliefs(messages).take(receivers, axis=0) / messages
            np.matmul(tables, cavities[count:, :, None], out=fresh[:count, :, None])
            np.matmul(cavities[:count, None, :], tables, out=fresh[count:, None, :])
            fresh *= ((1 - DAMPING) / (fresh @ ones))[:, None]
            messages *= DAMPING
            messages += fresh
        final = beliefs(messages)
        return final / (final @ ones)[:, None]

    return run


def with_pgmax(log_unary, edges, log_pairwise):
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # XLA complains at length about compiling slowly.
    import jax
    from pgmax import fgraph, fgroup, infer, vgroup

    variables = vgroup.NDVarArray(num_states=log_unary.shape[1], shape=(len(log_unary),))
    graph = fgraph.FactorGraph(variable_groups=variables)
    pairs = [[variables[row], variables[column]] for row, column in edges.tolist()]
    graph.add_factors(fgroup.PairwiseFactorGroup(pairs, log_potential_matrix=log_pairwise))
    solver = infer.build_inferer(graph.bp_state, backend="bp")
    start = solver.init(evidence_updates={variables: log_unary})

    @jax.jit
    def marginals(arrays):
        arrays = solver.run(arrays, num_iters=ITERATIONS, damping=DAMPING, temperature=1.0)
        return infer.get_marginals(solver.get_beliefs(arrays))[variables]

    return lambda: np.asarray(marginals(start))


CONTENDERS = {"crabpgm": with_crabpgm, "numpy": with_numpy, "pgmax": with_pgmax}


def best_ms_per_iteration(run):
    """The best of a few calls, fewer if they are slow."""
    times = []
    while len(times) < REPEATS and (len(times) < 2 or sum(times) < 10):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return 1e3 * min(times) / ITERATIONS


def measure_here(contender, model, output):
    arrays = random_logs(*MODELS[model])
    run = CONTENDERS[contender](*arrays)
    marginals, ms = run(), best_ms_per_iteration(run)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mb = peak / 1e6 * (1 if sys.platform == "darwin" else 1024)
    np.savez(output, marginals=marginals, ms=ms, peak_mb=peak_mb, tables_mb=arrays[2].nbytes / 1e6)


def measure(python, contender, model):
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "measured.npz"
        subprocess.run([python, __file__, "--measure", contender, model, output], check=True)
        with np.load(output) as measured:
            return dict(measured)


def compare(pgmax_python):
    rivals = {"numpy": sys.executable} | ({"pgmax": pgmax_python} if pgmax_python else {})
    print("| model | crabpgm, ms | NumPy, ms | PGMax, ms | faster by | peak MB | tables MB |")
    print("|---|---|---|---|---|---|---|")
    for model in MODELS:
        measure(sys.executable, "crabpgm", model)  # So that the compiler's memory does not count.
        ours = measure(sys.executable, "crabpgm", model)
        theirs = {name: measure(python, name, model) for name, python in rivals.items()}
        for name, other in theirs.items():
            gap = np.abs(other["marginals"] - ours["marginals"]).max()
            if not gap < AGREEMENT[name]:
                sys.exit(f"{model}: the marginals of {name} differ from ours by {gap:.2g}")
        times = [f"{theirs[name]['ms']:.2f}" if name in theirs else "absent" for name in AGREEMENT]
        ratio = min(other["ms"] for other in theirs.values()) / ours["ms"]
        print(
            f"| {model} | {ours['ms']:.2f} | {' | '.join(times)} | {ratio:.1f} × "
            f"| {ours['peak_mb']:.0f} | {ours['tables_mb']:.0f} |",
            flush=True,
        )


def scaling():
    with_crabpgm(*random_logs(grid(3), 2))()
    print("| binary grid | build, s | ms per iteration | ns per edge |\n|---|---|---|---|")
    for side in (125, 250, 500, 1000):
        arrays, start = random_logs(grid(side), 2), time.perf_counter()
        run = with_crabpgm(*arrays)
        build_s, ms = time.perf_counter() - start, best_ms_per_iteration(run)
        print(f"| {side} × {side} | {build_s:.2f} | {ms:.2f} | {1e6 * ms / len(arrays[1]):.1f} |")


def image_model(states, reach):
    """A 128 × 128 grid with one table: Potts at a reach of 1, and truncated-linear beyond."""
    import crabpgm

    (nodes, edges), labels = grid(128), np.arange(states)
    table = -2.0 * np.minimum(np.abs(labels[:, None] - labels) / reach, 1)
    unary = np.random.default_rng(0).normal(size=(nodes, states))
    return crabpgm.PairwiseMRF.from_arrays(unary, edges, table)


def potts(iterations=20, rounds=3):
    """Prints how the time grows from 32 states to 256. Linear is 8 times, and quadratic 64."""
    import crabpgm

    def ms_per_iteration(mrf, mode):
        start = time.perf_counter()
        result = crabpgm.belief_propagation(mrf, mode=mode, max_iterations=iterations, tolerance=0)
        _ = result.state_indices
        return 1e3 * (time.perf_counter() - start) / iterations

    print("| 128 × 128 grid | mode | 32 states, ms | 256 states, ms | ratio |")
    print("|---|---|---|---|---|")
    for name, reach in [("Potts", 1), ("truncated linear", 8)]:
        models = [image_model(states, reach) for states in (32, 256)]
        for mode in ("sum", "max"):
            ms_per_iteration(models[0], mode)
            times = [[ms_per_iteration(mrf, mode) for mrf in models] for _ in range(rounds)]
            few, many = np.min(times, axis=0)
            print(f"| {name} | {mode} | {few:.1f} | {many:.1f} | {many / few:.1f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    here = sys.executable if importlib.util.find_spec("pgmax") else None
    parser.add_argument("--pgmax-python", default=here, help="a Python that has PGMax")
    parser.add_argument("--scaling", action="store_true", help="time growing grids instead")
    parser.add_argument("--potts", action="store_true", help="time grids of many states instead")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure_here(*options.measure)
    elif options.potts:
        potts()
    elif options.scaling:
        scaling()
    else:
        compare(options.pgmax_python)


if __name__ == "__main__":
    main()
