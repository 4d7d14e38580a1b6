"""Readers of the road networks and polygons of the SUMO traffic simulator, for `import-sumo`."""
