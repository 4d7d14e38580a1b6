"""Paths from a ray tracer: importers, and tracing with Sionna RT."""
