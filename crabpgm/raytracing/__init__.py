"""Propagation paths from ray tracers: tracing with Sionna RT, and importing traced paths."""
