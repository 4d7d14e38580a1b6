"""Independent draws of random trips on a SUMO network, as traces for evaluation.py.

python benchmarks/traffic_draws.py centre.net.xml.gz [--draws 5] [--period S] [-o DIR]

Needs `pip install eclipse-sumo`. Each trace holds the ten seconds after ten minutes of driving.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import sumo

HOME = Path(sumo.SUMO_HOME)


def draw(net: Path, seed: int, period_s: float, trace: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        trips = [sys.executable, HOME / "tools" / "randomTrips.py", "-o", "trips.xml", "--validate"]
        trips += ["--period", period_s, "--min-distance", 500]
        drive = [HOME / "bin" / "sumo", "-r", "trips.xml", "--time-to-teleport", 120]
        drive += ["--device.fcd.begin", 600, "--fcd-output", trace.resolve(), "--no-warnings"]
        for command in (trips, drive):
            words = map(str, [*command, "-n", net.resolve(), "--end", 610, "--seed", seed])
            subprocess.run(list(words), cwd=folder, check=True, stdout=subprocess.DEVNULL)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("net", type=Path)
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--period", type=float, default=0.3, help="seconds between departures")
    parser.add_argument("--output", "-o", type=Path, default=Path("draws"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for seed in range(arguments.draws):
        draw(arguments.net, seed, arguments.period, arguments.output / f"draw-{seed}.fcd.xml.gz")


if __name__ == "__main__":
    main()
