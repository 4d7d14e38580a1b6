"""Plan the beams of a network with two methods, and score a plan of your own."""

from pathlib import Path

import crabpgm

network = crabpgm.load_network(Path(__file__).with_name("network.json"))
print(network)

for method in ("crab", "crab-plus"):
    plan = crabpgm.solve(network, method=method, seed=0)
    metrics = plan.metrics
    print(f"{method}: {metrics.total_rate_gbps:.0f} Gb/s, coverage {metrics.coverage:.0%}")

# A plan maps each gNB's id to its beams, so it is easy to change and score again.
print("g0 emits", plan.beams["g0"])
without_g0 = crabpgm.evaluate(network, {**plan.beams, "g0": []})
print(f"Switching g0 off costs {metrics.utility - without_g0.utility:.1f} in utility")
