"""Plans under position error, on traced paths, for several servers and for less ideal radios.

python benchmarks/real_street.py error --network centre.json
python benchmarks/real_street.py comp --network centre.json
python benchmarks/real_street.py radios --network centre.json
python benchmarks/real_street.py paths --network munich/network.json
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from planners import heading, row, timed_plan

import crabpgm

ERRORS_M = (0.5, 1, 2, 5)
LONG_RUN = {"method": "anneal", "copies": 64, "sweeps": 400}


def runs(network, seeds, **options):
    """The mean time, and the plans."""
    crabpgm.solve(network, **options | {"sweeps": 1})
    found = [timed_plan(network, seed=seed, **options) for seed in range(seeds)]
    return np.mean([seconds for seconds, _ in found]), [plan for _, plan in found]


def mean_utility(network, plans, error_m=0):
    scores = (crabpgm.evaluate(network, plan, position_error_m=error_m) for plan in plans)
    return np.mean([score.expected.utility for score in scores])


def error(network, arguments):
    columns = "planned without it", "planned for it", "time, in plain solves", "long annealing run"
    heading("Expected utility", "error, m", *columns)
    plain_s, plain = runs(network, arguments.seeds)
    baseline = [crabpgm.solve(network, "cawbm")]
    curves = [[mean_utility(network, plans) for plans in (plain, plain, baseline)]]
    for error_m in ERRORS_M:
        seconds, careful = runs(network, arguments.seeds, position_error_m=error_m)
        long = crabpgm.solve(network, position_error_m=error_m, **LONG_RUN)
        *values, best = (
            mean_utility(network, one, error_m) for one in (careful, plain, baseline, [long])
        )
        curves.append(values)
        row(
            error_m,
            f"{values[1]:.1f}",
            f"{values[0]:.1f}",
            f"{seconds / plain_s:.1f}",
            f"{best:.1f}",
        )
    if arguments.plot:
        draw(np.array(curves), arguments.plot)


def draw(curves, path):
    from matplotlib.figure import Figure

    axes = Figure(figsize=(6.4, 4), layout="constrained").add_subplot()
    labels = "crab-plus, planned for the error", "crab-plus, planned without it", "cawbm"
    for curve, label, style in zip(curves.T, labels, ("o-", "s--", "^:"), strict=True):
        axes.plot([0, *ERRORS_M], curve, style, label=label)
    axes.set(xlabel="Position error along each axis (m)", ylabel="Expected utility")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    axes.figure.savefig(path, dpi=110)


def changed(network, part, **settings):
    return replace(network, **{part: getattr(network, part).model_copy(update=settings)})


def compare(title, cases, seeds):
    heading(title, "planned on", "scored on", "utility", "s")
    for planned_on, scored_on, (source, target) in cases:
        seconds, plans = runs(source, seeds)
        row(planned_on, scored_on, f"{mean_utility(target, plans):.1f}", f"{seconds:.2f}")


def comp(network, arguments):
    two = changed(network, "radio", comp_gnbs=2)
    cases = [("one server", "two", (network, two)), ("two servers", "two", (two, two))]
    compare("CoMP", cases, arguments.seeds)


def radios(network, arguments):
    cases = []
    for setting in ({"sidelobe_floor_db": 25}, {"rate": "cqi-256"}):
        real = network.with_settings(**setting)
        cases += [("the defaults", setting, (network, real)), (setting, setting, (real, real))]
    compare("Less ideal radios", cases, arguments.seeds)


def paths(network, arguments):
    planar = changed(changed(network, "channel", coherent=False), "radio", geometry="planar")
    spatial = changed(planar, "radio", geometry="3d")
    direct = replace(changed(planar, "channel", model="direct"), paths=None)
    cases = [
        ("`direct`, planar", "the paths, planar", (direct, planar)),
        ("the paths, planar", "the paths, planar", (planar, planar)),
        ("the paths, planar", "the paths, 3d", (planar, spatial)),
        ("the paths, 3d", "the paths, 3d", (spatial, spatial)),
    ]
    compare("Traced paths", cases, arguments.seeds)


def main():
    parts = {part.__name__: part for part in (error, comp, paths, radios)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--network", type=crabpgm.load_network)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    parts[arguments.part](arguments.network or crabpgm.generate_city(seed=101, size=11), arguments)


if __name__ == "__main__":
    main()
