"""Compare two methods on the moving traffic of a generated city, and write a report."""

import subprocess
import sys
import tempfile
from pathlib import Path

import crabpgm

with tempfile.TemporaryDirectory() as scratch:
    city, traffic = Path(scratch, "city.json"), Path(scratch, "traffic.csv")
    generate = ["generate", "--size", "4", "-o", city, "--trace", traffic]
    subprocess.run([sys.executable, "-m", "crabpgm", *generate], check=True, capture_output=True)

    network = crabpgm.load_network(city)
    trace = crabpgm.load_trace(traffic, network=network)
    simulation = crabpgm.simulate(
        network, trace, methods=["crab-plus", "dbscan"], channel="3gpp", duration_s=3
    )

for method, result in simulation.methods.items():
    data_gbit, coverage = result.metrics["data_gbit"], result.metrics["coverage"]
    print(f"{method}: {data_gbit:.0f} Gbit, with {coverage:.0%} of the vehicles served")

if len(sys.argv) > 1:
    crabpgm.save_simulation(simulation, sys.argv[1])
    print(f"Open {Path(sys.argv[1], 'report.html')}")
else:
    print("Name a folder after the script to get the report.")
