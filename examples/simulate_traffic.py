"""Compare two methods on the moving traffic of a generated city, and write a report."""

import sys
from pathlib import Path

import crabpgm

network, trace = crabpgm.generate_city(size=4), crabpgm.generate_traffic(3, size=4)
simulation = crabpgm.simulate(network, trace, methods=["crab-plus", "dbscan"], channel="3gpp")

for method, result in simulation.methods.items():
    data_gbit, coverage = result.metrics["data_gbit"], result.metrics["coverage"]
    print(f"{method}: {data_gbit:.0f} Gbit, with {coverage:.0%} of the vehicles served")

if len(sys.argv) > 1:
    crabpgm.save_simulation(simulation, sys.argv[1])
    print(f"Open {Path(sys.argv[1], 'report.html')}")
else:
    print("Name a folder after the script to get the report.")
