"""Traffic over time: traces, generated cities, the simulator and sweeps."""
