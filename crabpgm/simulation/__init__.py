"""One simulation over time: traces, the simulator, its metrics, and generated cities."""
