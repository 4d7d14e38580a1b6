"""Loopy belief propagation: the message-passing engine, its schedules, and edge pruning."""
