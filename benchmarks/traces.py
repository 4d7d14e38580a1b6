"""Measures the time and memory that long traces take to read.

    python benchmarks/traces.py [ROWS ...]

Writes a fleet's log of each length, sorted by vehicle: 2,000 vehicles, each on a clock of its own.
A fresh process loads it and makes one pass over its frames. The time is CPU time, also given as a
ratio to that of Python's `csv` module going through the same file. The memory is the process's
peak. Prints Markdown.
"""

import argparse
import csv
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

VEHICLES = 2000
START = np.datetime64("2025-05-14T08:00:00", "ms")


def write_log(path, rows, dated):
    draw = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,id,x,y,speed_kmh,heading\n")
        for vehicle in range(VEHICLES):
            ms = 1000 * np.arange(rows // VEHICLES) + draw.integers(1000)
            turn = ms / 30_000 + draw.uniform(0, 7)
            x, y = draw.uniform(0, 5000, (2, 1)) + 300 * np.array([-np.cos(turn), np.sin(turn)])
            times = (START + ms).astype(str if dated else np.int64)
            columns = (each.tolist() for each in (times, x, y, np.degrees(turn) % 360))
            line = "{},car" + str(vehicle) + ",{:.2f},{:.2f},36.0,{:.1f}\n"
            file.writelines(map(line.format, *columns))


def measure(path):
    from crabpgm import load_trace

    marks = [time.process_time()]
    with path.open() as file:
        rows = sum(1 for _ in csv.reader(file)) - 1
    marks.append(time.process_time())
    trace = load_trace(path)
    marks.append(time.process_time())
    samples = sum(len(frame.ids) for frame in trace)
    marks.append(time.process_time())
    if samples != rows:
        raise ValueError(f"{rows:,} rows gave {samples:,} samples")
    return *np.diff(marks), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", type=int, default=[200_000, 1_000_000, 5_000_000])
    print("| rows | times | file (MB) | load (s) | load / `csv` | a pass (s) | peak (MB) |")
    print("|---|---|---|---|---|---|---|")
    for rows in parser.parse_args().rows:
        for dated in (False, True):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "fleet.csv")
                write_log(path, rows, dated)
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    bare_s, load_s, pass_s, peak_mb = pool.apply(measure, [path])
                print(
                    f"| {rows:,} | {'ISO 8601' if dated else 'epoch ms'} "
                    f"| {path.stat().st_size / 2**20:.0f} | {load_s:.1f} | {load_s / bare_s:.0f} "
                    f"| {pass_s:.1f} | {peak_mb:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
