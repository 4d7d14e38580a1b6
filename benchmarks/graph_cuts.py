"""MAP on images: the whole `infer` call against PyMaxflow, on models that this script generates.

    pip install PyMaxflow && python benchmarks/graph_cuts.py [--seeds 3] [--repeats 3]

PyMaxflow is under the GPL, so only this benchmark uses it. Its time includes building its graph,
as that of `infer` does. For stereo, `infer` gets a time limit of twice PyMaxflow's time, and the
method `graph-cut`, which stops when alpha-expansion does, is timed too. One function computes
every energy. Prints Markdown.
"""

import argparse
import time

import maxflow
import numpy as np

import crabpgm


def grid_edges(height: int, width: int) -> np.ndarray:
    """Return the pairs of pixels that are neighbours in a row or in a column."""
    pixels = np.arange(height * width).reshape(height, width)
    pairs = [(pixels[:, :-1], pixels[:, 1:]), (pixels[:-1], pixels[1:])]
    return np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in pairs])


def denoising(seed: int, side: int = 512, noise: float = 1.5) -> tuple[np.ndarray, np.ndarray]:
    """Return the pixel costs and the Potts costs of a binary image under Gaussian noise."""
    y, x = np.mgrid[:side, :side]
    clean = np.sin(x / 23) + np.cos(y / 31) + np.sin((x + y) / 47) > 0
    seen = clean + np.random.default_rng(seed).normal(0, noise, clean.shape)
    return (seen[..., None] - [0, 1]) ** 2 / (2 * noise**2), 1.2 * (1 - np.eye(2))


def stereo(seed: int, height: int = 144, width: int = 192) -> tuple[np.ndarray, np.ndarray]:
    """Return the matching costs of 16 disparities and the Potts costs, for 8 textured boxes."""
    rng, labels, disparity = np.random.default_rng(seed), 16, np.full((height, width), 2)
    for _ in range(8):
        top, left = rng.integers(0, height - 20), rng.integers(0, width - 20)
        value = rng.integers(3, labels)
        tall, wide = rng.integers(15, height // 2), rng.integers(15, width // 2)
        disparity[top : top + tall, left : left + wide] = value
    texture = rng.uniform(0, 255, (height // 4 + 1, (width + labels) // 4 + 1))
    right_view, (y, x) = np.kron(texture, np.ones((4, 4))), np.mgrid[:height, :width]
    left_view = right_view[y, x + labels - disparity] + rng.normal(0, 10, (height, width))
    shifted = np.stack([right_view[y, x + labels - shift] for shift in range(labels)], axis=-1)
    return np.minimum(np.abs(left_view[..., None] - shifted), 30), 20 * (1 - np.eye(labels))


def energy(costs: np.ndarray, pair_costs: np.ndarray, labels: np.ndarray) -> float:
    """Return the sum of the pixel costs and the pair costs of a labelling."""
    labels = np.ravel(labels).astype(int)
    first, second = labels[grid_edges(*costs.shape[:2])].T
    own = costs.reshape(len(labels), -1)[np.arange(len(labels)), labels]
    return float(own.sum() + pair_costs[first, second].sum())


def as_mrf(costs: np.ndarray, pair_costs: np.ndarray) -> crabpgm.PairwiseMRF:
    """Return the model whose log-potentials are minus the costs."""
    edges = grid_edges(*costs.shape[:2])
    return crabpgm.PairwiseMRF.from_arrays(-costs.reshape(-1, costs.shape[2]), edges, -pair_costs)


def pymaxflow_labels(costs: np.ndarray, pair_costs: np.ndarray) -> np.ndarray:
    """Label an image by PyMaxflow: by one cut if it is binary, or else by alpha-expansion."""
    if costs.shape[2] > 2:
        return maxflow.fastmin.aexpansion_grid(costs, pair_costs)
    pixels = costs[..., 0].size
    graph = maxflow.Graph[float](pixels, 2 * pixels)
    nodes = graph.add_grid_nodes(costs.shape[:2])
    right_and_down = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    graph.add_grid_edges(nodes, pair_costs[0, 1], right_and_down, symmetric=True)
    graph.add_grid_tedges(nodes, costs[..., 1], costs[..., 0])
    graph.maxflow()
    return graph.get_grid_segments(nodes)


def fastest(repeats: int, function, *arguments, **options):
    """Return a function's last result, and the least of its times in seconds."""
    times_s = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        result = function(*arguments, **options)
        times_s.append(time.perf_counter() - began_s)
    return result, min(times_s)


def print_rows(name: str, costs: np.ndarray, pair_costs: np.ndarray, repeats: int) -> None:
    """Print a row for each way of calling `infer` on one model."""
    labels, peer_s = fastest(repeats, pymaxflow_labels, costs, pair_costs)
    mrf, peer_energy = as_mrf(costs, pair_costs), energy(costs, pair_costs, labels)
    calls = {"defaults": {}}
    if costs.shape[2] > 2:
        calls = {"`graph-cut`": {"method": "graph-cut"}, "2 × limit": {"time_limit_s": 2 * peer_s}}
    for call, options in calls.items():
        result, own_s = fastest(repeats, crabpgm.infer, mrf, "MAP", **options)
        own_energy = energy(costs, pair_costs, result.state_indices)
        print(
            f"| {name} | {call} | {own_energy:.4f}{', proved' * result.exact} | {peer_energy:.4f} "
            f"| {own_s:.3f} | {peer_s:.3f} | {own_s / peer_s:.2f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    crabpgm.infer(as_mrf(*stereo(0, 40, 40)), "MAP", time_limit_s=1)  # Loads the kernels.
    print("| model | call | energy | PyMaxflow's | `infer`, s | PyMaxflow, s | ratio |")
    print("|---|---|---:|---:|---:|---:|---:|")
    for family in (denoising, stereo):
        for seed in range(options.seeds):
            print_rows(f"{family.__name__} {seed}", *family(seed), options.repeats)


if __name__ == "__main__":
    main()
