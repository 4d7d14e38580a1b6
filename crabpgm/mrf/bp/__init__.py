"""Loopy belief propagation: the engine, its schedules, and pruning."""
