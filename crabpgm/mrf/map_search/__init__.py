"""Algorithms for the MAP task: the most probable joint state, and an upper bound on its score."""
