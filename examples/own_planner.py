"""From two DataFrames to a comparison of your own planner with ours, a table and a map.

Writes comparison.png and vehicles.csv into the working folder.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import crabpgm


def busiest_sectors(network, context):
    """Each gNB lights the four 15° sectors that hold most of the vehicles nearest to it."""
    offset = network.zone_xy[None] - network.gnb_xy[:, None]
    nearest = np.linalg.norm(offset, axis=2).argmin(axis=0)
    sector = np.rint(np.degrees(np.arctan2(offset[..., 1], offset[..., 0])) / 15).astype(int) % 24
    beams = {}
    for g, gnb in enumerate(network.gnb_ids):
        load = np.bincount(sector[g], network.vehicles * (nearest == g), minlength=24)
        beams[gnb] = [crabpgm.Beam(15 * s, 15) for s in np.argsort(-load)[:4] if load[s]]
    return beams


# Four streets that cross, a gNB at a corner of each junction, and a block between them.
rng = np.random.default_rng(0)
along, across = rng.uniform(-80, 280, 120), rng.choice([0, 200], 120) + rng.uniform(-5, 5, 120)
eastward = rng.random(120) < 0.5
vehicles = pd.DataFrame({"id": [f"car {n}" for n in range(120)]})
vehicles["x"], vehicles["y"] = np.where(eastward, along, across), np.where(eastward, across, along)
gnbs = pd.DataFrame({"id": list("ABCD"), "x": [-9, 209, 209, -9], "y": [-9, -9, 209, 209]})
block = [(15, 15), (185, 15), (185, 185), (15, 185)]
network = crabpgm.Network.from_tables(gnbs, vehicles, buildings=[block])

methods = [busiest_sectors, "crab-plus", "cawbm", "dbscan"]
plans = [crabpgm.solve(network, method) for method in methods]
print(pd.DataFrame({plan.method: plan.metrics.to_dict() for plan in plans}).T.round(2))

table = pd.DataFrame(crabpgm.evaluate_zones(network, plans[0]))
print(table["status"].value_counts())
table.to_csv("vehicles.csv", index=False)

figure, panels = plt.subplots(2, 2, figsize=(13, 12), layout="constrained")
for plan, ax in zip(plans, panels.flat, strict=True):
    crabpgm.plot_plan(network, plan, ax=ax)
figure.savefig("comparison.png", dpi=90)
