"""Pairwise Markov random fields and belief propagation. Nothing here knows about radio."""
