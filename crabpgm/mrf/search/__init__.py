"""Anytime search for the most probable joint state."""
